"""Finding the lines of a text that salvage has to skip."""

from collections.abc import Callable
from typing import NamedTuple

from ..io import limits
from ..io.errors import SALVAGED, FormatError, warn
from ..io.workers import Workers
from .characters import TextError, TextFile

_BLOCK = limits.MiB // 8
_LISTED = 20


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
    """Return the bad lines, given a function that checks a range of whole lines.

    A last line without a line end is not among them: there the file is cut short.
    """

    def in_block(span: tuple[int, int]) -> list[BadLine]:
        position, stop = span
        found: list[BadLine] = []
        while position < stop and isinstance(fault := first_fault(position, stop), TextError):
            before = text.read(position, fault.position - position)
            line = position + max(before.rfind(b"\n"), before.rfind(b"\r")) + 1
            position = text.next_line(fault.position)
            if text.read(position - 1, 1) not in b"\r\n" or len(found) > limits.BAD_LINES:
                break
            found.append(BadLine(line, position, fault.cause))
        return found

    lines: list[BadLine] = []
    for found in workers.map(in_block, list(text.blocks(start, _BLOCK))):
        lines += found
        if len(lines) > limits.BAD_LINES:
            break
    return lines[: limits.BAD_LINES]


def warn_of_bad_lines(text: TextFile, lines: list[BadLine]) -> None:
    """Name the first of the lines that were skipped, and count them all."""
    for line in lines[:_LISTED]:
        warn(f"{text.error(line.start, '').place}: {line.cause}")
    if lines:
        warn(f"{SALVAGED} the rest, and left out {len(lines)} bad lines")
