"""Running a job on each window of a tpx3 file as soon as the scan has been through it."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...core.io.limits import MiB
from ...core.plan.recording import FusedJob
from ...core.types import Array
from ..pixet.clock import TICKS_PER_TOA
from . import kernels
from .scan import Scan, tabulate_pieces
from .source import Stream
from .triggers import EDGE, EDGES, RUN, TIME
from .windows import Window

_BACKLOG_BYTES = 32 * MiB
"""Hits wait this far at most for the next trigger, which shows that none before it is to come."""


class _Scanned(NamedTuple):
    """A window, and its pieces with their guessed times."""

    window: Window
    pieces: Array


class FusedScan:
    """A job that follows a scan. It guesses that the clock goes on from passage to passage."""

    def __init__(self, job: FusedJob, scan: Scan) -> None:
        source = job.source
        assert isinstance(source, Stream)
        self._job = job
        self._source = source
        self._scan = scan
        self._piece_count = 0
        self._trigger_count = 0
        self._shifts: list[int] = []
        """The rollovers that are guessed for each passage, in ToA."""
        self._is_abandoned = False

    def iter_scanned(self, windows: Iterable[Window]) -> Iterator[_Scanned]:
        """Yield the windows that the scan has been through, each once its triggers are known."""
        backlog: deque[_Scanned] = deque()
        for window in windows:
            # A hit of another chip would have no place in the sums.
            self._is_abandoned |= self._scan.chips > self._source.placed_chips
            if self._is_abandoned:
                continue
            self._guess_shifts()
            self._feed_triggers()
            if len(pieces := self._take_pieces()):
                backlog.append(_Scanned(window, pieces))
            while backlog and self._is_ready(backlog[0]):
                yield backlog.popleft()
        yield from backlog

    def sum_window(self, scanned: _Scanned) -> Any:
        """Return the job's partial result for a window, on any thread."""
        source = self._source
        chips = source.placed_chips
        source = replace(source, index=scanned.pieces, window=scanned.window, chips=chips)
        reduction = self._job.reduction
        return reduction.partial(iter([source.read(reduction.wanted, borrow=True)]))

    def find_clock_shift(self) -> int | None:
        """Return the ticks that every time of the job lacked, once the passages have been placed.

        Return None if the job has missed hits, or if the guess has moved some against others.
        """
        scan = self._scan
        if self._is_abandoned or self._piece_count < len(scan.pieces):
            return None
        if "tick" not in self._job.reduction.wanted:
            return 0
        used = {piece.run for piece in scan.pieces}
        used |= {int(triggers[0, RUN]) for triggers in scan.triggers}
        if self._trigger_count < len(scan.triggers):
            return None
        errors = {scan.passages[number].shift - self._shifts[number] for number in used}
        if len(errors) > 1:
            return None
        return TICKS_PER_TOA * next(iter(errors), 0)

    def _guess_shifts(self) -> None:
        """Place each new passage next to the one before it.

        Unlike `Passage.place_near`, this also moves one that begins with a global time, because
        the guesses count from the first passage, whose own rollovers are not known yet.
        """
        passages = self._scan.passages
        for number in range(len(self._shifts), len(passages) + 1):
            passage = passages[number] if number < len(passages) else self._scan.open_passage()
            if number == len(passages) and number and not passage.words:
                return  # its first word is still to come
            shift = 0
            if number:
                clock = passages[number - 1].last + self._shifts[-1]
                rollovers = (clock - passage.first + kernels.TOA_PERIOD // 2) // kernels.TOA_PERIOD
                shift = rollovers * kernels.TOA_PERIOD
            self._shifts.append(shift)

    def _take_pieces(self) -> Array:
        """Return the pieces that the scan has added since the last call."""
        new = self._scan.pieces[self._piece_count :]
        self._piece_count += len(new)
        pieces = tabulate_pieces(new)
        ticks = [TICKS_PER_TOA * self._shifts[piece.run] for piece in new]
        pieces["low"] += np.array(ticks, np.int64)
        pieces["high"] += np.array(ticks, np.int64)
        return pieces

    def _feed_triggers(self) -> None:
        """Give the job the triggers that the scan has added since the last call."""
        new = self._scan.triggers[self._trigger_count :]
        self._trigger_count += len(new)
        feed = self._job.triggers
        if feed is None or not new:
            return
        rows = np.concatenate(new)
        rows = rows[rows[:, TIME] != kernels.FAILED]
        if not len(rows):
            return
        first = rows[0, RUN]
        shifts = np.array(self._shifts[first:])[rows[:, RUN] - first]
        times = rows[:, TIME] + kernels.STEPS_PER_TOA * shifts
        edge = EDGES.index(feed.name)
        feed.add(times[rows[:, EDGE] == edge], opposite=times[rows[:, EDGE] == edge ^ 1])

    def _is_ready(self, scanned: _Scanned) -> bool:
        feed = self._job.triggers
        if feed is None or self._scan.position - scanned.window.stop > _BACKLOG_BYTES:
            return True
        return feed.has_passed(int(scanned.pieces["high"].max()))
