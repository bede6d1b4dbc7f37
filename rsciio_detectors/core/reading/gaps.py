"""Frames that salvage has lost, as empty ones that keep the later frames in their places."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..events.columns import take
from ..events.source import FramedEvents, Measure, Wanted
from ..frames.ranges import rearranges
from ..frames.recording import Recording
from ..frames.source import FrameSource, Pixels, Source, frame_index
from ..io.errors import SALVAGED, warn
from ..options.given import Options
from ..signal.metadata import DETECTOR, copy_of, of_selected_frames, set_item
from ..types import Array, Columns


def with_lost_frames(recording: Recording, options: Options) -> Recording:
    """List the lost frames, and give them empty places if anything goes by a frame's place."""
    intact, source = recording.intact, recording.source
    if intact is None or intact.all():
        return replace(recording, intact=None)
    recording = replace(recording, new_metadata=copy_of(recording.new_metadata))
    set_item(recording.new_metadata, f"{DETECTOR}.lost_frames", np.flatnonzero(~intact))
    is_placed = rearranges(options) or options.frame_time is not None or options.view != "image"
    if not (is_placed or recording.sidecar or recording.implied_options):
        if intact[: len(source)].all():
            return replace(recording, intact=None)
        warn(f"{SALVAGED} frames close up in a plain stack; first_frame=0 keeps lost ones empty")
        return replace(recording, intact=None, starts=None)

    index = frame_index(np.zeros(len(intact)), 0, intact=intact)
    fields: Any = {"path": source.path, "index": index}
    if isinstance(source, FramedEvents):
        fields |= {"detector": source.detector, "measures": source.measures}
        source = _EventsWithGaps(whole=source, example=source.take(slice(1)), **fields)
    else:
        fields |= {"shape": source.shape, "dtype": source.dtype, "peak": source.peak}
        source = _FramesWithGaps(whole=source, **fields)
    metadata = of_selected_frames(recording.metadata, int(intact.sum()), len(intact))
    return replace(recording, source=source, metadata=metadata, starts=_starts(recording, intact))


def _starts(recording: Recording, intact: Array) -> Array | None:
    """Return the starts of all frames. The lost ones lie on the line through the others."""
    known, places = recording.starts, np.flatnonzero(intact)
    if known is None or len(known) < 2 or not (np.abs(known) < 1e100).all():
        return None
    period = (known[-1] - known[0]) / (places[-1] - places[0])
    starts: Array = known[0] + (np.arange(len(intact)) - places[0]) * period
    starts[places] = known
    return starts


@dataclass(frozen=True, kw_only=True, eq=False)
class _WithGaps(Source):
    """The column ``intact`` of the index says which rows are the frames of `whole`."""

    whole: Any

    @property
    def _intact(self) -> Array:
        return self.index["intact"].astype(bool)

    def take(self, rows: Any) -> Self:
        own_rows = (np.cumsum(self._intact) - 1)[rows][self._intact[rows]]
        return replace(self, index=self.index[rows].copy(), whole=self.whole.take(own_rows))

    def _spread(self, values: Array, for_lost: int) -> Array:
        spread = np.full(len(self), for_lost, values.dtype)
        spread[self._intact] = values
        return spread

    def stored_bytes(self) -> Array:
        return self._spread(self.whole.stored_bytes() if len(self.whole) else np.zeros(0, int), 0)

    def costs(self) -> Array:
        return self._spread(self.whole.costs() if len(self.whole) else np.zeros(0, int), 1)

    def navigator_values(self) -> tuple[str, Array] | None:
        figure = self.whole.navigator_values() if len(self.whole) else None
        return figure and (figure[0], self._spread(figure[1], 0))


@dataclass(frozen=True, kw_only=True, eq=False)
class _FramesWithGaps(_WithGaps, FrameSource):
    @property
    def is_sparse(self) -> bool:  # type: ignore[override]
        return bool(self.whole.is_sparse)

    def add_to(self, out: Array, slots: Array) -> None:
        if len(self.whole):
            self.whole.add_to(out, slots[self._intact])

    def listed(self, slots: Array) -> Iterator[Pixels]:
        if len(self.whole):
            yield from self.whole.listed(slots[self._intact])


@dataclass(frozen=True, kw_only=True, eq=False)
class _EventsWithGaps(_WithGaps, FramedEvents):
    example: FramedEvents
    """One intact frame, which shows the columns where a stretch has none."""

    def __post_init__(self) -> None:
        for name in ("batch_bytes", "counted", "stores_clusters", "least_columns"):
            object.__setattr__(self, name, getattr(self.example, name))

    def pixel_bounds(self, weight: Measure | None, counting: bool) -> tuple[Any, int]:
        return (self.whole if len(self.whole) else self.example).pixel_bounds(weight, counting)

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        if not len(self.whole):
            return take(self.example.read(wanted), slice(0))
        self.whole.index["number"] = self.index["number"][self._intact]
        events: Columns = self.whole.read(wanted, borrow)
        return events
