"""Going on after a bad line of a log, without giving its pixels to the wrong frame."""

import re
from dataclasses import replace

import numpy as np

from ...core.io import limits
from ...core.io.workers import Workers
from ...core.text.bad_lines import BadLine, bad_lines, warn_of_bad_lines
from ...core.text.characters import TextError
from ...core.types import Array
from .log import Log

_LIKE_A_HEADING = re.compile(rb"[()]|rame", re.IGNORECASE)
_SHORTEST_HEADING = 12


def without_bad_lines(log: Log, shape: tuple[int, int], workers: Workers) -> tuple[Log, Array]:
    """Return the log with its bad lines blank, and for each lost frame about where it was.

    A bad line costs its cluster. A bad heading costs all up to the next heading.
    """
    text, quick = log.text, replace(log, text=replace(log.text, counts_lines=False))

    def first_fault(start: int, stop: int) -> TextError | None:
        return quick.parse(start, stop, shape).fault

    if not (lines := bad_lines(text, log.start, first_fault, workers)):
        return log, np.zeros(0, np.int64)
    blank = _with_blanks(quick, lines)
    parts = workers.map(lambda span: blank.parse(*span, shape), list(text.blocks(log.start, 2**20)))
    found = [(part.positions, part.headings[:, 0]) for part in parts]
    positions, numbers = (np.concatenate(column) for column in zip(*found, strict=True))
    if not len(positions):
        return log, np.zeros(0, np.int64)
    skipped: list[BadLine] = []
    lost: list[int] = []
    for line in lines:
        if skipped and line.start < skipped[-1].stop:
            continue
        after = int(np.searchsorted(positions, line.start))
        stop = int(positions[after]) if after < len(positions) else text.size
        missing = int(numbers[after] - numbers[after - 1]) - 1 if 0 < after < len(numbers) else 0
        if not 0 < missing <= min((stop - line.start) // _SHORTEST_HEADING, limits.FRAMES):
            is_heading = _LIKE_A_HEADING.search(
                text.read(line.start, min(300, line.stop - line.start))
            )
            missing = int(bool(is_heading) or not after)
        skipped.append(line._replace(stop=stop) if missing else line)
        lost += [line.start] * missing
    warn_of_bad_lines(text, skipped)
    return _with_blanks(log, skipped), np.array(lost, np.int64)


def _with_blanks(log: Log, lines: list[BadLine]) -> Log:
    return replace(log, text=replace(log.text, blanks=tuple(line[:2] for line in lines)))
