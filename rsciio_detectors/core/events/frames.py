"""The third stage: events assigned to frames, which a view then reduces."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from ..frames.source import FrameSource
from ..frames.sums import type_holding
from ..io import limits
from ..io.chunking import split_by_cost
from ..io.errors import warn
from ..io.workers import Workers
from ..types import Array, Columns
from .pipeline import reduce, selected, tasks_of
from .selection import Selection
from .source import FramedEvents, Measure, TimedEvents, Wanted
from .timing import Timing, slots_by_time

_BYTES_PER_EVENT = 16
_LONGEST_CLUSTER = 2**16
"""In cluster windows. A frame carries the pieces of so much time after its end."""


class View(Protocol):
    """What the events of a frame are reduced to, such as an image."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result for one frame."""

    @property
    def weight(self) -> Measure | None:
        """What is summed for each event. None counts them."""

    @property
    def wanted(self) -> Wanted:
        """The columns that it needs."""

    def add(self, out: Array, slots: Array | None, events: Columns) -> None:
        """Add each event into ``out[slot]``, or without slots into `out`. Slot -1 is none."""

    def binned(self, factor: int) -> "View | None":
        """Return the view whose pixels are so many times as wide, if there is one."""


@dataclass(frozen=True)
class Steps:
    """What is done to the events of every frame."""

    selection: Selection
    view: View


@dataclass(frozen=True, kw_only=True, eq=False)
class _EventFrames(FrameSource):
    """Frames that are made of events as they are needed."""

    shared: Steps

    @abstractmethod
    def assigned(self, slots: Array, wanted: Wanted) -> Iterator[tuple[Columns, Array]]:
        """Yield the selected events in pieces, with the slot of each one's frame."""

    def add_to(self, out: Array, slots: Array) -> None:
        view = self.shared.view
        for events, found in self.assigned(slots, view.wanted):
            view.add(out, found, events)


def _frame_type(least: Any, peak: int, weight: Measure | None) -> dict[str, Any]:
    is_whole = weight is None or weight.is_whole
    return {"dtype": type_holding(least, peak, 1) if is_whole else np.dtype(float), "peak": peak}


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredFrames(_EventFrames):
    """The frames of a format that stores its events in frames."""

    events: FramedEvents
    short_cut: bool
    """Whether the format adds whole frames to an image itself."""

    @classmethod
    def of(cls, events: FramedEvents, steps: Steps, short_cut: bool) -> Self:
        """Return the frames, in a type that holds them."""
        weight = steps.view.weight
        return cls(
            path=events.path,
            index=events.index,
            shape=steps.view.shape,
            shared=steps,
            events=events,
            short_cut=short_cut,
            **_frame_type(*events.pixel_bounds(weight, steps.selection.counting), weight),
        )

    def take(self, rows: Any) -> Self:
        events = self.events.take(rows)
        return replace(self, events=events, index=events.index)

    def stored(self) -> Array:
        return self.events.stored()

    def activity(self) -> tuple[str, Array] | None:
        return self.events.activity()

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
        by_number = np.full(numbers[-1] - numbers[0] + 1, -1)
        by_number[numbers - numbers[0]] = slots
        for task in tasks_of(self.events, self.shared.selection):
            events = selected(*task, wanted | {"frame"})
            yield events, by_number[events["frame"] - numbers[0]]


@dataclass(frozen=True, kw_only=True, eq=False)
class TimeSlices(_EventFrames):
    """Frames that are stretches of time. It keeps only the pieces that its frames may need."""

    events: TimedEvents

    batch_bytes: ClassVar[int] = 4 * limits.MiB

    @classmethod
    def of(
        cls, events: TimedEvents, steps: Steps, timing: Timing, count: int, workers: Workers
    ) -> Self:
        """Return `count` frames, in a type that holds them. Finding that takes a pass."""
        weight = steps.view.weight
        summed = weight.column if weight and weight.is_whole else None
        totals = _FrameTotals(timing.index(count), summed)
        reduce(events, Selection(), totals, workers)
        if totals.early and not timing.offset:
            warn(
                f"{totals.early} hits have a time below 0, and are in no frame; "
                "time_offset can include them"
            )
        index, least, peak = totals.frames, np.uint8, int(totals.frames["events"].max())
        if summed:
            bounds, peak = np.iinfo(events.value_type), int(totals.sums.max())
            least = np.int8 if bounds.min else np.uint8  # type: ignore[assignment]
            if steps.selection.counting:
                # A particle lies in the frame of its first event, but has the sum of later ones.
                peak = (bounds.max + 1) * int(events.index["events"].sum())
        return cls(
            path=events.path,
            index=index,
            shape=steps.view.shape,
            shared=steps,
            events=events,
            **_frame_type(least, max(1, peak), weight),
        )

    def take(self, rows: Any) -> Self:
        index, selection = self.index[rows].copy(), self.shared.selection
        if not len(index):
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

    def stored(self) -> Array:
        sizes: Array = self.index["events"] * _BYTES_PER_EVENT
        return sizes

    def activity(self) -> tuple[str, Array]:
        return "Hits", self.index["events"]

    def assigned(self, slots: Array, wanted: Wanted) -> Iterator[tuple[Columns, Array]]:
        selection = self.shared.selection
        start = max(int(self.index["start"][0]), selection.start)
        stop = min(int(self.index["stop"][-1]), selection.stop)
        for part, stretch in tasks_of(self.events, replace(selection, start=start, stop=stop)):
            # Single events outside the frames get no slot, so they need not be sorted out before.
            events = selected(part, stretch if stretch.counting else selection, wanted | {"tick"})
            yield events, slots_by_time(events["tick"], self.index, slots)


class _FrameTotals:
    """The number of events in each frame, and the sum of the sizes of their values."""

    def __init__(self, frames: Array, summed: str | None) -> None:
        self.frames, self.sums, self.early = frames, np.zeros(len(frames)), 0
        self.wanted = frozenset({"tick", summed or "tick"})
        self._summed = summed

    def partial(self, pieces: Iterator[Columns]) -> list[tuple[int, Array, Any, int]]:
        found = []
        for events in pieces:
            rows = slots_by_time(events["tick"], self.frames, self.frames["number"])
            inside = rows >= 0
            first = int(rows.min(initial=len(self.frames), where=inside))
            rows = rows[inside] - first
            sums: Any = 0.0
            if self._summed:
                sums = np.bincount(rows, np.abs(events[self._summed][inside].astype(float)))
            early = np.count_nonzero(events["tick"] < self.frames["start"][0])
            found.append((first, np.bincount(rows), sums, int(early)))
        return found

    def merge(self, partial: list[tuple[int, Array, Any, int]]) -> None:
        for first, counts, sums, early in partial:
            self.frames["events"][first : first + len(counts)] += counts
            self.sums[first : first + len(counts)] += sums
            self.early += early
