"""Going on after a bad line of a log, without giving its pixels to the wrong frame."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.io import limits
from ...core.io.workers import Workers
from ...core.text.bad_lines import BadLine, bad_lines, warn_of_bad_lines
from ...core.text.characters import TextError, TextFile
from ...core.types import Array
from .log import LONGEST_HEADER, Log

_BLOCK = limits.MiB
_LIKE_A_HEADER = re.compile(rb"[()]|rame", re.IGNORECASE)
_SHORTEST_HEADER = 12


class SalvagedLog(NamedTuple):
    """A log whose bad lines read as blank."""

    log: Log
    lost: Array
    """For each frame that was dropped, the offset of the bad line that took its header."""


class _Headers(NamedTuple):
    """The intact headers of a log."""

    positions: Array
    frame_numbers: Array


def blank_bad_lines(log: Log, shape: tuple[int, int], workers: Workers) -> SalvagedLog:
    """Blank the bad lines of a log, and warn of them.

    A bad line of pixels drops its cluster. A bad header drops everything up to the next header.
    """
    text = log.text
    unchanged = SalvagedLog(log, lost=np.zeros(0, np.int64))
    # To give each fault its line number would take reading the file again for each.
    uncounted = replace(log, text=replace(text, counts_lines=False))

    def find_first_fault(start: int, stop: int) -> TextError | None:
        return uncounted.parse(start, stop, shape).fault

    lines = bad_lines(text, log.start, find_first_fault, workers)
    if not lines:
        return unchanged
    spans = list(text.blocks(log.start, _BLOCK))
    headers = _read_headers(_blank_lines(uncounted, lines), spans, shape, workers)
    if not len(headers.positions):
        return unchanged
    skipped: list[BadLine] = []
    lost: list[int] = []
    for line in lines:
        if skipped and line.start < skipped[-1].stop:
            continue  # it is in a frame that is dropped already
        following = int(np.searchsorted(headers.positions, line.start))
        frame_stop = text.size
        if following < len(headers.positions):
            frame_stop = int(headers.positions[following])
        lost_count = _count_lost_frames(text, line, headers.frame_numbers, following, frame_stop)
        if lost_count:
            skipped.append(line._replace(stop=frame_stop))
            lost += [line.start] * lost_count
        else:
            skipped.append(line)
    warn_of_bad_lines(text, skipped)
    return SalvagedLog(_blank_lines(log, skipped), np.array(lost, np.int64))


def _read_headers(
    log: Log, spans: list[tuple[int, int]], shape: tuple[int, int], workers: Workers
) -> _Headers:
    """Return the headers in some spans of whole lines."""
    positions = []
    frame_numbers = []
    for parsed in workers.map(lambda span: log.parse(*span, shape), spans):
        numbers, _, _ = parsed.headers.T
        positions.append(parsed.positions)
        frame_numbers.append(numbers)
    return _Headers(np.concatenate(positions), np.concatenate(frame_numbers))


def _count_lost_frames(
    text: TextFile, line: BadLine, frame_numbers: Array, following: int, frame_stop: int
) -> int:
    """Return the number of headers that are lost between a bad line and the offset `frame_stop`.

    `following` is the index in `frame_numbers` of the first intact header after the line.
    """
    if following == 0:
        return 1  # a log starts with a header, so this line was one or follows one
    if following < len(frame_numbers):
        # A gap in the numbering counts only if the text has room for that many headers.
        gap = int(frame_numbers[following] - frame_numbers[following - 1]) - 1
        room = (frame_stop - line.start) // _SHORTEST_HEADER
        if 0 < gap <= min(room, limits.FRAMES):
            return gap
    content = text.read(line.start, min(LONGEST_HEADER, line.stop - line.start))
    if _LIKE_A_HEADER.search(content):
        return 1
    return 0


def _blank_lines(log: Log, lines: list[BadLine]) -> Log:
    """Return the log with these lines read as spaces."""
    blanks = tuple((line.start, line.stop) for line in lines)
    return replace(log, text=replace(log.text, blanks=blanks))
