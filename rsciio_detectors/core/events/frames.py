"""The third stage: events assigned to frames, which a view then reduces."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from ..frames.source import FrameSource, Pixels, frame_index
from ..io import limits
from ..io.chunking import split_by_cost
from ..types import Array, Columns
from .pipeline import selected, tasks_of
from .selection import Selection
from .source import FramedEvents, TimedEvents, Wanted
from .timing import Timing, slots_by_time
from .triggers import Edge

_BYTES_PER_EVENT = 16
_LONGEST_CLUSTER = 2**16
"""In cluster windows. A frame carries the pieces of so much time after its end."""


class View(Protocol):
    """What the events of a frame are reduced to, such as an image."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result for one frame."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """A type that holds any sum."""

    @property
    def wanted(self) -> Wanted:
        """The columns that it needs."""

    def add(self, out: Array, slots: Array, events: Columns) -> None:
        """Add each event into ``out[slot]``. A negative slot leaves it out."""


@dataclass(frozen=True)
class Steps:
    """What is done to the events of every frame."""

    selection: Selection
    view: Any
    """A `View`. Only the image can also list its pixels, and be binned."""
    fold: Edge | None = None
    """The triggers, if frames are cut by the delay since them."""


@dataclass(frozen=True, kw_only=True, eq=False)
class _EventFrames(FrameSource):
    """Frames that are made of events as they are needed."""

    shared: Steps

    is_sparse: ClassVar[bool] = True

    @abstractmethod
    def assigned(self, slots: Array, wanted: Wanted) -> Iterator[tuple[Columns, Array]]:
        """Yield the selected events in pieces, with the slot of each one's frame."""

    def add_to(self, out: Array, slots: Array) -> None:
        view, first = self.shared.view, slots[0]
        for events, found in self.assigned(slots - first, view.wanted):
            view.add(out[first : slots[-1] + 1], found, events)

    def listed(self, slots: Array) -> Iterator[Pixels]:
        for events, found in self.assigned(slots, self.shared.view.wanted):
            yield self.shared.view.pixels(found, events)


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredFrames(_EventFrames):
    """The frames of a format that stores its events in frames."""

    events: FramedEvents
    short_cut: bool
    """Whether the format adds whole frames to an image itself."""

    @classmethod
    def of(
        cls,
        events: FramedEvents,
        steps: Steps,
        dtype: Any,
        peak: int | None,
        short_cut: bool = False,
    ) -> Self:
        """Return the frames, whose pixels are of a type and hold at most `peak`."""
        return cls(
            path=events.path,
            index=events.index,
            shape=steps.view.shape,
            dtype=dtype,
            peak=peak,
            shared=steps,
            events=events,
            short_cut=short_cut,
        )

    def take(self, rows: Any) -> Self:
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
        if self.short_cut:
            self.events.add_to(out, slots)  # type: ignore[attr-defined]
        else:
            super().add_to(out, slots)

    def assigned(self, slots: Array, wanted: Wanted) -> Iterator[tuple[Columns, Array]]:
        numbers = self.index["number"]  # which have gaps after salvage
        by_number = np.full(numbers[-1] - numbers[0] + 1, -1, np.int32)
        by_number[numbers - numbers[0]] = slots
        for task in tasks_of(self.events, self.shared.selection):
            events = selected(*task, wanted | {"frame"})
            frames = events["frame"]
            if len(frames) and frames[0] == frames[-1]:  # as for the large frames of a movie
                yield events, np.full(len(frames), by_number[frames[0] - numbers[0]])
            else:
                yield events, by_number[frames - numbers[0]]


@dataclass(frozen=True, kw_only=True, eq=False)
class TimeSlices(_EventFrames):
    """Frames that are stretches of time. It keeps only the pieces that its frames may need."""

    events: TimedEvents
    folds: bool
    """Whether the time is that since the latest trigger."""

    batch_bytes: ClassVar[int] = 4 * limits.MiB

    @classmethod
    def of(
        cls,
        events: TimedEvents,
        steps: Steps,
        timing: Timing,
        counts: Array,
        dtype: Any,
        peak: int | None,
    ) -> Self:
        """Return the frames that have about `counts` events."""
        return cls(
            path=events.path,
            index=frame_index(*timing.edges(0, len(counts)), events=counts),
            shape=steps.view.shape,
            dtype=dtype,
            peak=peak,
            shared=replace(steps, fold=timing.edge if timing.folds else None),
            events=replace(events, edge=None),
            folds=timing.folds,
        )

    def take(self, rows: Any) -> Self:
        index, selection = self.index[rows].copy(), self.shared.selection
        if not len(index) or self.folds:
            return replace(self, index=index)
        start, stop = int(index["start"][0]), int(index["stop"][-1])
        if selection.needs_clusters:
            start, stop = start - selection.reach, stop + _LONGEST_CLUSTER * (selection.reach + 1)
        stop = min(stop, self.events.horizon)
        events = replace(self.events.between(start, stop), horizon=stop)
        return replace(self, index=index, events=events)

    def binned(self, factor: int) -> Self | None:
        if (view := self.shared.view.binned(factor)) is None:
            return None
        # `peak` bounds the total of a frame, so it holds for larger pixels too.
        return replace(self, shape=view.shape, shared=replace(self.shared, view=view))

    def stored_bytes(self) -> Array:
        sizes: Array = self.index["events"] * _BYTES_PER_EVENT
        return sizes

    def costs(self) -> Array:
        # Any frame of delays needs the whole file, so as many as possible are made at once.
        return np.ones(len(self), np.int64) if self.folds else super().costs()

    def navigator_values(self) -> tuple[str, Array]:
        return "Hits", self.index["events"]

    def assigned(self, slots: Array, wanted: Wanted) -> Iterator[tuple[Columns, Array]]:
        selection, fold = self.shared.selection, self.shared.fold
        start, stop = selection.start, selection.stop
        if not fold:
            start = max(int(self.index["start"][0]), start)
            stop = min(int(self.index["stop"][-1]), stop)
        for part, stretch in tasks_of(self.events, replace(selection, start=start, stop=stop)):
            # Single events outside the frames get no slot, so they need not be sorted out before.
            events = selected(
                part, stretch if stretch.counting else selection, wanted | {"tick"}, borrow=True
            )
            ticks = fold.since(events["tick"])[1] if fold else events["tick"]
            yield events, slots_by_time(ticks, self.index["start"], self.index["stop"], slots)
