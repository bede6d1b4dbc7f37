"""Sources of frames that are made as they are needed: from events, or as a view of other frames."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np

from ..events.pipeline import divide_into_tasks, read_selected
from ..events.selection import Selection
from ..events.source import FramedEvents, TimedEvents, Wanted
from ..events.times.timing import Folded, Stretches, slots_by_time
from ..frames.source import FrameSource, Pixels, Rows
from ..frames.sums import add_grouped, add_into
from ..io import limits
from ..io.chunking import split_by_cost
from ..types import Array, Columns
from ..views.frame_views import FrameView
from ..views.image import Image

_BYTES_PER_EVENT = 16
_LONGEST_CLUSTER = 2**16
"""In cluster windows. A frame carries the pieces of this much time after its end."""


@dataclass(frozen=True)
class EventWork:
    """What all frames of events need alike. It travels to each dask worker once."""

    selection: Selection
    view: Image | FrameView
    folded: Folded | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class _EventFrames(FrameSource):
    """Frames that are made of events."""

    shared: EventWork

    is_sparse: ClassVar[bool] = True

    @abstractmethod
    def assign_events(self, slots: Array, wanted: Wanted) -> Iterator[tuple[Columns, Array]]:
        """Yield the selected events in batches, with the slot of each one's frame."""

    def add_to(self, out: Array, slots: Array) -> None:
        view = self.shared.view
        first = slots.min()
        reached = out[first : slots.max() + 1]  # a view's work grows with its slots
        for events, event_slots in self.assign_events(slots - first, view.wanted):
            view.add(reached, event_slots, events)

    def listed(self, slots: Array) -> Iterator[Pixels]:
        image = self.shared.view
        assert isinstance(image, Image)
        for events, event_slots in self.assign_events(slots, image.wanted):
            yield image.pixels(event_slots, events)


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredFrames(_EventFrames):
    """The frames of a format that stores its events in frames."""

    events: FramedEvents
    fast_path: bool = False
    """Whether the format adds whole frames to an image itself."""

    def take(self, rows: Rows) -> Self:
        events = self.events.take(rows)
        return replace(self, events=events, index=events.index)

    def stored_bytes(self) -> Array:
        return self.events.stored_bytes()

    def navigator_values(self) -> tuple[str, Array] | None:
        return self.events.navigator_values()

    def batches(self) -> Iterator[tuple[int, Self]]:
        for start, stop in split_by_cost(self.costs(), self.events.batch_bytes):
            yield start, self.take(slice(start, stop))

    def add_to(self, out: Array, slots: Array) -> None:
        if self.fast_path:
            self.events.add_to(out, slots)  # type: ignore[attr-defined]
        elif not self._add_in_any_order(out, slots):
            super().add_to(out, slots)

    def _add_in_any_order(self, out: Array, slots: Array) -> bool:
        """Add a view of plain counts by the format's fast path, and tell whether that was done."""
        view = self.shared.view
        selection = self.shared.selection
        takes_all = selection.keeps_unmasked and selection.mask is None
        if not (takes_all and isinstance(view, FrameView) and view.only_counts_pixels):
            return False
        first = slots.min()
        parts = self.events.list_pixels(slots - first)
        if parts is None:
            return False
        reached = out[first : slots.max() + 1]
        for pixels in parts:
            view.add_pixels(reached, pixels)
        return True

    def assign_events(self, slots: Array, wanted: Wanted) -> Iterator[tuple[Columns, Array]]:
        numbers = self.index["number"]  # which may have gaps
        slot_by_number = np.full(numbers[-1] - numbers[0] + 1, -1, np.int32)
        slot_by_number[numbers - numbers[0]] = slots
        for source, selection in divide_into_tasks(self.events, self.shared.selection):
            events = read_selected(source, selection, wanted | {"frame"})
            frames = events["frame"]
            if len(frames) and frames[0] == frames[-1]:  # as for the large frames of a movie
                yield events, np.full(len(frames), slot_by_number[frames[0] - numbers[0]])
            else:
                yield events, slot_by_number[frames - numbers[0]]


@dataclass(frozen=True, kw_only=True, eq=False)
class TimeSlices(_EventFrames):
    """Frames that are stretches of time, whose ticks are the index's ``start`` and ``stop``.

    It keeps only the pieces of the file that its frames may need.
    """

    events: TimedEvents
    are_delays: bool
    """Whether the time is that since a trigger, so that any frame needs the whole file."""
    are_counted: bool = True
    """Whether the index has the true number of events, and not one that only divides the work."""

    batch_bytes: ClassVar[int] = 4 * limits.MiB

    def take(self, rows: Rows) -> Self:
        index = self.index[rows].copy()
        if not len(index) or self.are_delays:
            return replace(self, index=index)
        start = int(index["start"][0])
        stop = int(index["stop"][-1])
        selection = self.shared.selection
        if selection.needs_clusters:
            start -= selection.reach
            stop += _LONGEST_CLUSTER * (selection.reach + 1)
        stop = min(stop, self.events.horizon)
        events = replace(self.events.between(start, stop), horizon=stop)
        return replace(self, index=index, events=events)

    def batches(self) -> Iterator[tuple[int, Self]]:
        """Yield batches that do not reach over whole pieces in which none of their frames lie."""
        costs = self.costs()
        for first, last in pairwise([0, *self._gaps().tolist(), len(self)]):
            for start, stop in split_by_cost(costs[first:last], self.batch_bytes):
                yield first + start, self.take(slice(first + start, first + stop))

    def _gaps(self) -> Array:
        """Return the rows that begin more than a piece after the row before has ended."""
        if self.are_delays:
            return np.zeros(0, np.int64)
        rows = 1 + np.flatnonzero(np.diff(self.index["number"]) > 1)
        piece_ends = self.events.index["latest"]
        piece_before = np.searchsorted(piece_ends, self.index["stop"][rows - 1])
        piece_after = np.searchsorted(piece_ends, self.index["start"][rows])
        return rows[piece_after - piece_before > 1]

    def bin_pixels(self, factor: int) -> Self | None:
        image = self.shared.view
        coarser = image.bin_pixels(factor) if isinstance(image, Image) else None
        if coarser is None:
            return None
        # `peak` bounds the total of a frame, so it holds for larger pixels too.
        return replace(self, shape=coarser.shape, shared=replace(self.shared, view=coarser))

    def stored_bytes(self) -> Array:
        sizes: Array = self.index["events"] * _BYTES_PER_EVENT
        return sizes

    def costs(self) -> Array:
        if self.are_delays:  # as many as possible are then made in each pass over the file
            return np.ones(len(self), np.int64)
        return super().costs()

    def navigator_values(self) -> tuple[str, Array] | None:
        if not self.are_counted:
            return None
        return "Hits", self.index["events"]

    def assign_events(self, slots: Array, wanted: Wanted) -> Iterator[tuple[Columns, Array]]:
        frames = Stretches(self.index["start"], self.index["stop"])
        selection = self.shared.selection
        within_frames = selection
        if not self.are_delays:
            start = max(int(frames.starts[0]), selection.start)
            stop = min(int(frames.stops[-1]), selection.stop)
            within_frames = replace(selection, start=start, stop=stop)
        for source, task_selection in divide_into_tasks(self.events, within_frames):
            if not selection.needs_clusters:
                # Single events outside the frames get no slot, so they need not be sorted out.
                task_selection = selection
            events = read_selected(source, task_selection, wanted | {"tick"}, borrow=True)
            ticks = events["tick"]
            if self.shared.folded:
                ticks, _ = self.shared.folded.edge.find_delays(ticks)
            yield events, slots_by_time(ticks, frames, slots)


@dataclass(frozen=True, kw_only=True, eq=False)
class ReducedFrames(FrameSource):
    """The view of each frame of a source that is not one of events."""

    frames: FrameSource
    shared: FrameView

    def take(self, rows: Rows) -> Self:
        frames = self.frames.take(rows)
        return replace(self, frames=frames, index=frames.index)

    def stored_bytes(self) -> Array:
        return self.frames.stored_bytes()

    def costs(self) -> Array:
        return self.frames.costs()

    def batches(self) -> Iterator[tuple[int, Self]]:
        costs = self.costs()
        if not self.frames.is_sparse:  # each frame gets its own sums, which may be the larger
            costs = np.maximum(costs, math.prod(self.shape) * self.dtype.itemsize)
        for start, stop in split_by_cost(costs, self.batch_bytes):
            yield start, self.take(slice(start, stop))

    def navigator_values(self) -> tuple[str, Array] | None:
        return self.frames.navigator_values()

    def add_to(self, out: Array, slots: Array) -> None:
        first = slots.min()
        reached = out[first : slots.max() + 1]
        slots = slots - first
        if self.frames.is_sparse:
            for pixels in self.frames.listed(slots):
                self.shared.add_pixels(reached, pixels)
            return
        sums = self.shared.reduce_frames(self.frames.dense())
        if np.array_equal(slots, np.arange(len(reached))):
            add_into(reached, sums)
        else:
            add_grouped(reached, slots, sums)
