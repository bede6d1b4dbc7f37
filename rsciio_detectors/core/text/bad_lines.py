"""Finding the lines of a text that salvage has to skip."""

from collections.abc import Callable
from typing import NamedTuple

from ..io import limits
from ..io.errors import SALVAGED, FormatError, warn
from ..io.workers import Workers
from .characters import TextError, TextFile

_BLOCK = limits.MiB // 8
"""Small, since the rest of a block is parsed again after each bad line."""
_LISTED_LINES = 20


class BadLine(NamedTuple):
    """A line with its line end, and what is wrong with it."""

    start: int
    stop: int
    cause: str


def bad_lines(
    text: TextFile,
    start: int,
    first_fault: Callable[[int, int], FormatError | None],
    workers: Workers,
) -> list[BadLine]:
    """Return the bad lines from the offset `start` on, in order and at most `limits.BAD_LINES`.

    `first_fault` is given the start and stop of some whole lines, and returns their first fault or
    None. A last line without a line end is never listed: there the file is truncated.
    """

    def search_block(block: tuple[int, int]) -> list[BadLine]:
        position, stop = block
        found: list[BadLine] = []
        while position < stop:
            fault = first_fault(position, stop)
            if not isinstance(fault, TextError):
                break
            line_start = text.find_line_start(fault.position, earliest=position)
            line_stop = text.next_line(fault.position)
            has_line_end = text.read(line_stop - 1, 1) in b"\r\n"
            if not has_line_end or len(found) > limits.BAD_LINES:
                break
            found.append(BadLine(line_start, line_stop, fault.cause))
            position = line_stop
        return found

    lines: list[BadLine] = []
    for found in workers.map(search_block, list(text.blocks(start, _BLOCK))):
        lines += found
        if len(lines) > limits.BAD_LINES:
            break
    return lines[: limits.BAD_LINES]


def warn_of_bad_lines(text: TextFile, lines: list[BadLine]) -> None:
    """Name the first of the lines that were skipped, and count them all."""
    for line in lines[:_LISTED_LINES]:
        fault = text.error(line.start, line.cause)
        warn(f"{fault.place}: {fault.cause}")
    if lines:
        warn(f"{SALVAGED} the rest, and left out {len(lines)} bad lines")
