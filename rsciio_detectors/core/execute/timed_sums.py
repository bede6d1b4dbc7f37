"""Summing timed events into all their images at once, in the order of the file.

Frames that are decoded one by one need an index of where each time lies. This needs none, so it
can run during the pass that makes the index.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..events.columns import row_count
from ..events.pipeline import reduce
from ..events.selection import Selection
from ..events.source import Measure, TimedEvents, Wanted, bound_ticks
from ..events.times.timing import Folded, Regular, Stretches, Timing, slots_by_time
from ..frames.sums import EvenSlots, add_into, scatter_add
from ..io.files import DataFile
from ..io.index_cache import recall_or_make
from ..io.workers import Workers
from ..maps.frame_map import FrameMap
from ..types import Array, Columns
from ..views.frame_views import FrameView
from ..views.image import Image

_PIECES_AHEAD = 8
_ROOM_BYTES = 2**21
_MOST_SUM_BYTES = 2**22
_MOST_SUM_BYTES_PER_EVENT = 32
"""Where a thread's sums would pass both, it hands over its events, which take less memory."""


@dataclass(frozen=True)
class Totals:
    """The view that counts a frame's events, and sums the sizes of their values."""

    summed_column: str | None
    shape = (2,)
    dtype = np.dtype(np.float64)

    @classmethod
    def for_weight(cls, weight: Measure | None) -> Self:
        """Return the view that bounds the frames of a weight. Floats need no bound."""
        if weight and weight.is_whole:
            return cls(weight.column)
        return cls(None)

    @property
    def wanted(self) -> Wanted:
        """The columns that it needs."""
        return frozenset(filter(None, [self.summed_column]))

    def add(self, out: Array, slots: Array, events: Columns) -> None:
        """Add each event into its frame."""
        scatter_add(out, np.zeros(len(slots), np.uint8), None, slots)
        if self.summed_column:
            sizes = np.abs(events[self.summed_column].astype(np.float64))
            scatter_add(out, np.ones(len(slots), np.uint8), sizes, slots)


@dataclass
class _ThreadSums:
    """One thread's sums for some images of the result. Those from `stop` on are still empty."""

    first: int
    stop: int
    sums: Array

    def has_room(self, first: int, stop: int) -> bool:
        return self.first <= first and stop <= self.first + len(self.sums)


class _Counts(NamedTuple):
    """The flat places of some events, counted from image `first` of the result."""

    first: int
    cells: Array


_Part = _ThreadSums | _Counts | Columns


class Reach(NamedTuple):
    """The images that some events reach, and each event's slot counted from the first of them."""

    first: int
    stop: int
    slots: Any


class TimedSums:
    """The reduction of timed events to a view of each image of a frame map."""

    def __init__(self, view: Image | FrameView | Totals, frames: FrameMap) -> None:
        self.view = view
        self.wanted = view.wanted
        self.total = np.zeros((frames.image_count, *view.shape), view.dtype)
        self._timing = timing = frames.timing
        if timing is None:  # all events are in one frame
            return
        self.wanted |= {"tick"}
        self._start = int(timing.stretches(frames.start, frames.start + 1).starts[0])
        self._stop = int(timing.stretches(frames.stop - 1, frames.stop).stops[0])
        self._even_period = _even_period(timing, frames)
        if not self._even_period:
            self._stretches = timing.stretches(frames.start, frames.stop)
            self._slots = frames.slots()

    def run(self, source: TimedEvents, selection: Selection, workers: Workers) -> Array:
        """Sum a file that has been indexed, reading only the stretch of time that is needed."""
        is_one_stretch = self._timing is not None and not isinstance(self._timing, Folded)
        if is_one_stretch and selection.needs_clusters:
            start = max(self._start, selection.start)
            stop = min(self._stop, selection.stop)
            selection = replace(selection, start=start, stop=stop)
        elif is_one_stretch:
            source = source.between(self._start, self._stop)
        reduce(source, selection, self, workers)
        return self.total

    def partial(self, pieces: Iterator[Columns]) -> list[_Part]:
        found: list[_Part] = []
        own = None
        for events in filter(row_count, pieces):
            first, stop, slots = self._find_slots(events)
            if stop <= first:
                continue
            if isinstance(self.view, FrameView):
                if listed := self.view.list_counts(slots, events, stop - first):
                    found += [_Counts(first, cells) for cells in listed]
                    continue
            most_bytes = max(_MOST_SUM_BYTES, _MOST_SUM_BYTES_PER_EVENT * row_count(events))
            if self.total[first:stop].nbytes > most_bytes:
                own = None
                if isinstance(self.view, Image) and not self.view.weight:
                    found.append(_Counts(first, self.view.list_counts(slots, events, stop - first)))
                    continue
                # The columns of a piece are valid only until the next is read.
                found.append({name: column.copy() for name, column in events.items()})
                continue
            if not (own and own.has_room(first, stop)):
                # Room for the next pieces spares the threads from taking turns at many small sums.
                room = min((stop - first) * _PIECES_AHEAD, _ROOM_BYTES // self.total[0].nbytes)
                shape = self.total[first : stop + room].shape
                own = _ThreadSums(first, stop, np.zeros(shape, self.total.dtype))
                found.append(own)
            own.stop = max(own.stop, stop)
            self.view.add(own.sums[first - own.first : stop - own.first], slots, events)
        return found

    def merge(self, partial: list[_Part]) -> None:
        for own in partial:
            if isinstance(own, _ThreadSums):
                add_into(self.total[own.first : own.stop], own.sums[: own.stop - own.first])
                continue
            if isinstance(own, _Counts):
                scatter_add(self.total[own.first :], own.cells)
                continue
            first, stop, slots = self._find_slots(own)
            if first < stop:
                self.view.add(self.total[first:stop], slots, own)

    def _find_slots(self, events: Columns) -> Reach:
        if self._timing is None:
            return Reach(0, 1, np.zeros(row_count(events), np.int32))
        ticks = events["tick"]
        if isinstance(self._timing, Folded):
            ticks, span = self._timing.edge.find_delays(ticks, at_least=self._start - 1)
        else:
            span = bound_ticks(events)
        if period := self._even_period:
            low, high = span
            first = max(0, (low - self._start) // period)
            stop = min((high - self._start) // period + 1, len(self.total))
            origin = self._start + first * period
            return Reach(first, stop, EvenSlots(ticks, origin, period, stop - first))
        return find_reach(ticks, span, self._stretches, self._slots)


def find_reach(ticks: Array, span: tuple[int, int], frames: Stretches, slots: Array) -> Reach:
    """Return the images that some ticks within a span reach, given the slot of each frame."""
    after_low, after_high = frames.starts.searchsorted(span, "right")
    near = slice(max(0, after_low - 1), after_high)
    slots = slots[near]
    stop = int(slots.max(initial=-1)) + 1
    first = int(slots.min(initial=stop, where=slots >= 0))
    own_slots = np.maximum(slots - first, -1)
    stretches = Stretches(frames.starts[near], frames.stops[near])
    return Reach(first, stop, slots_by_time(ticks, stretches, own_slots, span))


def _even_period(timing: Timing, frames: FrameMap) -> int:
    """Return the ticks of each image if a kernel can find an event's image by dividing, or 0."""
    if isinstance(timing, Folded):
        timing = timing.delays
    if not isinstance(timing, Regular) or timing.flyback or not frames.is_even:
        return 0
    period = timing.period * frames.frames_per_image
    if period.denominator == 1 and EvenSlots.can_hold(int(period), frames.image_count):
        return int(period)
    return 0


def each_frame(timing: Timing, count: int) -> FrameMap:
    """Return the map whose images are the first `count` frames of a timing."""
    return FrameMap(count, 0, count, timing=timing)


def sum_totals(
    source: TimedEvents, timing: Timing, count: int, totals: Totals, workers: Workers
) -> Array:
    """Return the `Totals` of the first `count` frames, before any selection."""

    def make() -> Array:
        return TimedSums(totals, each_frame(timing, count)).run(source, Selection(), workers)

    if not isinstance(timing, Regular):  # its triggers would stay in memory as part of the key
        return make()
    purpose = ("totals", source.digest_times(), timing, count, totals)
    return recall_or_make(DataFile.at(source.path), purpose, make)
