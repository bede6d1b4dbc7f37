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
from ..frames.sums import add_into, scatter_add
from ..io.errors import warn
from ..io.files import DataFile
from ..io.kept import kept
from ..io.workers import Workers
from ..types import Array, Columns
from .columns import row_count
from .frames import View
from .pipeline import reduce, selected_pieces
from .selection import Selection
from .source import Measure, Reduction, TimedEvents, Wanted
from .timing import Timing, slots_by_time


class FrameSums:
    """The reduction of timed events to a view of each frame."""

    def __init__(self, view: View, timing: Timing, groups: Groups) -> None:
        self.view, self.groups, self.wanted = view, groups, view.wanted | {"tick"}
        self.total = np.zeros((groups.count, *view.shape), view.dtype)
        self._starts, self._stops = timing.edges(groups.start, groups.stop)
        self._slots = groups.slots()

    def run(self, source: TimedEvents, selection: Selection, workers: Workers) -> None:
        """Sum a file that has been indexed, reading only the stretch of time that is needed."""
        start, stop = int(self._starts[0]), int(self._stops[-1])
        if selection.needs_clusters:
            selection = replace(
                selection, start=max(start, selection.start), stop=min(stop, selection.stop)
            )
        else:
            source = source.between(start, stop)
        reduce(source, selection, self, workers)

    def partial(self, pieces: Iterator[Columns]) -> list[tuple[int, Array]]:
        return [self._sum(events) for events in pieces if len(events["tick"])]

    def _sum(self, events: Columns) -> tuple[int, Array]:
        """Return the first frame that some events reach, and their sums from there."""
        ticks = events["tick"]
        span = int(ticks.min()), int(ticks.max())
        after_low, after_high = self._starts.searchsorted(span, "right")
        near = slice(max(0, after_low - 1), after_high)
        slots = self._slots[near]
        first = int(slots.min(initial=len(self.total), where=slots >= 0))
        sums = np.zeros_like(self.total[first : slots.max(initial=-1) + 1])
        if len(sums):
            slots = np.maximum(slots - first, -1)
            found = slots_by_time(ticks, self._starts[near], self._stops[near], slots, span)
            self.view.add(sums, found, events)
        return first, sums

    def merge(self, partial: list[tuple[int, Array]]) -> None:
        for first, sums in partial:
            add_into(self.total[first : first + len(sums)], sums)


def warn_of_early_events(source: TimedEvents, timing: Timing, workers: Workers) -> None:
    """Say if events are in no frame only because their time is negative."""
    if timing.offset or not (source.index["low"] < 0).any():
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

    pieces = hashlib.sha256(source.index.tobytes()).digest()
    return kept(DataFile.at(source.path), ("totals", pieces, timing, count, totals), make)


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
