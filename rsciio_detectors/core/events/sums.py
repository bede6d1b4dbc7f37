"""Summing timed events into all their frames at once, in the order of the file.

Frames that are decoded one by one need an index of where each time lies. This needs none, so it
can run during the pass that makes the index.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..frames.ranges import Groups
from ..frames.sums import EvenSlots, add_into, scatter_add
from ..io.errors import warn
from ..io.files import DataFile
from ..io.index_cache import recall_or_make
from ..io.workers import Workers
from ..types import Array, Columns
from .columns import row_count
from .frames import View
from .pipeline import reduce, selected_pieces
from .selection import Selection
from .source import Bounded, Measure, Reduction, TimedEvents, Wanted
from .timing import Timing, slots_by_time

_PIECES_AHEAD, _ROOM_BYTES = 8, 2**21


@dataclass
class _Window:
    """One thread's sums for some frames of the result. Those from `stop` on are still empty."""

    first: int
    stop: int
    sums: Array

    def holds(self, first: int, stop: int) -> bool:
        return self.first <= first and stop <= self.first + len(self.sums)


class FrameSums:
    """The reduction of timed events to a view of each frame."""

    def __init__(self, view: View, timing: Timing | None, groups: Groups) -> None:
        """Without `timing`, all events are in one frame."""
        self.view, self.groups, self.wanted, self._is_timed = (
            view,
            groups,
            view.wanted,
            bool(timing),
        )
        self.total = np.zeros((groups.count, *view.shape), view.dtype)
        if timing is None:
            return
        self.wanted |= {"tick"}
        self._fold = timing.edge if timing.folds else None
        self._start = int(timing.edges(groups.start, groups.start + 1)[0][0])
        self._stop = int(timing.edges(groups.stop - 1, groups.stop)[1][0])
        period = timing.period * groups.per_result
        is_plain = groups.repeats == 1 and groups.left_out is None and not groups.extra
        is_plain = is_plain and not timing.flyback and timing.edge is None
        is_even = (
            is_plain and period.denominator == 1 and not groups.scan_frames % groups.per_result
        )
        self._period = (
            int(period) if is_even and EvenSlots.can_hold(int(period), groups.count) else 0
        )
        if not self._period:
            self._edges, self._slots = timing.edges(groups.start, groups.stop), groups.slots()

    def run(self, source: TimedEvents, selection: Selection, workers: Workers) -> None:
        """Sum a file that has been indexed, reading only the stretch of time that is needed."""
        is_a_stretch = self._is_timed and not self._fold
        if is_a_stretch and selection.needs_clusters:
            start, stop = max(self._start, selection.start), min(self._stop, selection.stop)
            selection = replace(selection, start=start, stop=stop)
        elif is_a_stretch:
            source = source.between(self._start, self._stop)
        reduce(source, selection, self, workers)

    def partial(self, pieces: Iterator[Columns]) -> list[_Window]:
        windows: list[_Window] = []
        for events in filter(row_count, pieces):
            first, stop, slots = self._slots_of(events)
            if stop <= first:
                continue
            if not (windows and windows[-1].holds(first, stop)):
                # Room for the next pieces spares the threads from taking turns at many small sums.
                room = min((stop - first) * _PIECES_AHEAD, _ROOM_BYTES // self.total[0].nbytes)
                windows.append(
                    _Window(
                        first,
                        stop,
                        np.zeros(self.total[first : stop + room].shape, self.total.dtype),
                    )
                )
            window = windows[-1]
            window.stop = max(window.stop, stop)
            self.view.add(window.sums[first - window.first : stop - window.first], slots, events)
        return windows

    def _slots_of(self, events: Columns) -> tuple[int, int, Any]:
        """Return the range of frames that some events reach, and each one's slot from its start."""
        if not self._is_timed:
            return 0, 1, np.zeros(row_count(events), np.int32)
        ticks = events["tick"]
        if self._fold:
            delays = self._fold.since(ticks)[1].clip(self._start - 1, self._stop)
            return self._any_slots(delays, (int(delays.min()), int(delays.max())))
        span = events.span if isinstance(events, Bounded) else (int(ticks.min()), int(ticks.max()))
        return (self._even_slots if self._period else self._any_slots)(ticks, span)

    def _even_slots(self, ticks: Array, span: tuple[int, int]) -> tuple[int, int, Any]:
        first, last = ((tick - self._start) // self._period for tick in span)
        first, stop = max(0, first), min(last + 1, len(self.total))
        origin = self._start + first * self._period
        return first, stop, EvenSlots(ticks, origin, self._period, stop - first)

    def _any_slots(self, ticks: Array, span: tuple[int, int]) -> tuple[int, int, Any]:
        starts, stops = self._edges
        after_low, after_high = starts.searchsorted(span, "right")
        near = slice(max(0, after_low - 1), after_high)
        slots = self._slots[near]
        first = int(slots.min(initial=len(self.total), where=slots >= 0))
        found = slots_by_time(ticks, starts[near], stops[near], np.maximum(slots - first, -1), span)
        return first, int(slots.max(initial=-1)) + 1, found

    def merge(self, partial: list[_Window]) -> None:
        for window in partial:
            add_into(
                self.total[window.first : window.stop], window.sums[: window.stop - window.first]
            )


def warn_of_early_events(source: TimedEvents, timing: Timing, workers: Workers) -> None:
    """Say if events are in no frame only because their time is negative."""
    if timing.offset or timing.edge or not (source.index["low"] < 0).any():
        return
    pieces = selected_pieces(source, Selection(stop=0), frozenset({"tick"}), workers)
    if early := sum(map(row_count, pieces)):
        warn(f"{early} hits have a time below 0, and are in no frame; time_offset can include them")


@dataclass(frozen=True)
class Totals:
    """The view that counts a frame's events, and sums the sizes of their values."""

    summed: str | None
    shape = (2,)
    dtype = np.dtype(np.float64)

    @classmethod
    def of(cls, weight: Measure | None) -> Self:
        """Return the view that bounds the frames of a weight. Floats need no bound."""
        return cls(weight.column if weight and weight.is_whole else None)

    @property
    def wanted(self) -> Wanted:
        """The columns that it needs."""
        return frozenset({self.summed} if self.summed else ())

    def add(self, out: Array, slots: Array, events: Columns) -> None:
        """Add each event into its frame."""
        scatter_add(out, np.zeros(len(slots), np.uint8), None, slots)
        if self.summed:
            sizes = np.abs(events[self.summed].astype(np.float64))
            scatter_add(out, np.ones(len(slots), np.uint8), sizes, slots)


def frame_totals(
    source: TimedEvents, timing: Timing, count: int, totals: Totals, workers: Workers
) -> Array:
    """Return the `Totals` of the first `count` frames, before any selection."""

    def make() -> Array:
        sums = FrameSums(totals, timing, Groups(0, count, 1))
        sums.run(source, Selection(), workers)
        return sums.total

    if timing.edge:  # whose triggers would stay in memory as part of the key
        return make()
    pieces = hashlib.sha256(source.index.tobytes()).digest()
    return recall_or_make(DataFile.at(source.path), ("totals", pieces, timing, count, totals), make)


class Together:
    """Two reductions that share a pass."""

    def __init__(self, first: Reduction, second: Reduction) -> None:
        self._both, self.wanted = (first, second), first.wanted | second.wanted

    def partial(self, pieces: Iterator[Columns]) -> list[list[Any]]:
        return [[each.partial(iter([piece])) for each in self._both] for piece in pieces]

    def merge(self, partial: list[list[Any]]) -> None:
        for parts in partial:
            for each, part in zip(self._both, parts, strict=True):
                each.merge(part)
