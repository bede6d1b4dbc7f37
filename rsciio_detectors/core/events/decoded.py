"""The sources of events that a plain function decodes, a piece at a time and only on demand."""

import io
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..frames.pieces import Piece, raise_fault, share_bytes
from ..io.errors import FormatError
from ..types import Array, Columns
from .columns import row_count, take
from .decoder import DecodedPiece, Decoder
from .source import (
    EVERY_COLUMN,
    EventSource,
    FramedEvents,
    Measure,
    PixelBounds,
    TimedEvents,
    Wanted,
)

_LEAST_BYTES_PER_EVENT = 4
"""The cost of an event, where a piece is compressed or has no bytes of its own."""
_MOST_EVENTS_IN_CLUSTER = 2**32 - 1


@dataclass(frozen=True, kw_only=True, eq=False)
class DecodedEvents(EventSource):
    """What the sources of a `Decoder` have in common."""

    decoder: Decoder
    value_type: Any = np.uint8
    sample: Piece | None = None
    """A piece with events, which shows the types of the columns."""
    is_salvaged: bool = False
    """Whether the faults of its pieces have been reported, so that reading passes over them."""

    def __getstate__(self) -> dict[str, Any]:
        if not len(self):  # a source that wraps this one holds the index, and may need any piece
            return vars(self)
        numbers = self.index["piece"]
        if self.sample:
            numbers = np.append(numbers, self.sample.number)
        decoder = replace(self.decoder, function=self.decoder.function.narrow(numbers))
        return vars(self) | {"decoder": decoder}

    @property
    def subpixels(self) -> int:
        return self.decoder.subpixels

    def upsample(self, factor: int) -> Self:
        """Return the events on a grid that is `factor` times finer than the pixels."""
        detector = replace(self.detector, fineness=factor)
        return replace(self, detector=detector, decoder=replace(self.decoder, detector=detector))

    def _decode(self, piece: Piece, keep: bool, handle: io.FileIO) -> DecodedPiece:
        decoded = self.decoder.recall_or_decode(piece, keep, handle)
        if decoded.fault and not self.is_salvaged:
            raise_fault(decoded.fault, "events")
        return decoded

    def _join(self, tables: Iterable[Columns], wanted: Wanted) -> Columns:
        """Return the events of some pieces in new columns, since the cache may hold theirs."""
        filled = list(filter(row_count, tables)) or [self._make_empty(wanted)]
        events = {name: np.concatenate([table[name] for table in filled]) for name in filled[0]}
        measured = self.decoder.measured
        if measured and np.dtype(self.value_type).kind == "f":
            events[measured] = events[measured].astype(np.float64, copy=False)
        return self.decoder.coarsen(events)

    def _make_empty(self, wanted: Wanted) -> Columns:
        if self.sample and wanted >= EVERY_COLUMN and self.decoder.has_own_columns:
            return take(self.decoder.recall_or_decode(self.sample, keep=True).events, slice(0))
        return self.decoder.make_empty()


@dataclass(frozen=True, kw_only=True, eq=False)
class DecodedTimedEvents(DecodedEvents, TimedEvents):
    """Timed events. The index also has the columns ``piece`` and ``frames`` of a `Piece`."""

    def costs(self) -> Array:
        costs: Array = np.maximum(super().costs(), self.index["events"] * _LEAST_BYTES_PER_EVENT)
        return costs

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        index = self.index[self.index["events"] > 0]
        tables = []
        for piece, rows, handle in self.decoder.function.visit(index):
            # Frames and clusters reach over the ends of pieces, so other tasks need them too.
            decoded = self._decode(piece, keep=True, handle=handle)
            self._require_as_indexed(decoded.events["tick"], index[rows.start], piece)
            self.decoder.require_values_fit(decoded, piece, self.value_type)
            tables.append(decoded.events)
        return self._join(tables, wanted)

    def _require_as_indexed(self, ticks: Array, row: Any, piece: Piece) -> None:
        if len(ticks) != row["events"]:
            cause = f"it has {len(ticks)} events, but should have {row['events']}"
        elif ticks.min() < row["low"] or ticks.max() > row["high"]:
            cause = (
                f"its times run from {ticks.min()} to {ticks.max()}, "
                f"outside the stated {row['low']} to {row['high']}"
            )
        else:
            return
        raise_fault(FormatError(self.path, cause, piece.place), "events")


@dataclass(frozen=True, kw_only=True, eq=False)
class DecodedFramedEvents(DecodedEvents, FramedEvents):
    """Events in frames. The index is that of `index_frames`."""

    most_per_pixel: int
    """The most events in one pixel of one frame, which decides the type of the frames."""

    @property
    def stores_clusters(self) -> bool:  # type: ignore[override]
        return "cluster" in self.decoder.columns

    def stored_bytes(self) -> Array:
        return share_bytes(self.index)

    def pixel_bounds(self, weight: Measure | None, counting: bool) -> PixelBounds:
        events = self.most_per_pixel
        if counting:  # a pixel then gets whole clusters
            events = _MOST_EVENTS_IN_CLUSTER
        if weight is None or not weight.is_whole:
            return PixelBounds(np.uint8, events)
        limits = np.iinfo(self.value_type)
        return PixelBounds(self.value_type, events * max(limits.max, -limits.min))

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        tables = []
        counts = []
        peak = self.pixel_bounds(self.measures.get("value"), counting=False).peak
        for piece, rows, handle in self.decoder.function.visit(self.index):
            is_shared = rows.stop - rows.start < piece.frames
            decoded = self._decode(piece, keep=is_shared, handle=handle)
            self.decoder.require_values_fit(decoded, piece, self.value_type, peak)
            events = decoded.events
            if "frame" in events:
                events, sizes = _pick_frames(events, self.index["within"][rows])
            else:
                sizes = [row_count(events)]
            if max(sizes) > self.most_per_pixel:
                self._require_room(events, piece)
            tables.append(events)
            counts += sizes
        frame = np.repeat(self.index["number"], np.array(counts, np.int64))
        joined = self._join(tables, wanted)
        joined.pop("frame", None)
        return {"frame": frame} | joined

    def _require_room(self, events: Columns, piece: Piece) -> None:
        """Refuse more events in a pixel than the type of the frames was chosen for."""
        finest = replace(self.detector, fineness=self.decoder.subpixels)
        places = finest.places(events)
        if "frame" in events:
            places = places + events["frame"] * np.prod(self.detector.shape)
        places = np.sort(places)
        most = self.most_per_pixel
        if (places[most:] == places[:-most]).any():
            cause = f"a pixel has over {most} events in one frame: the plugin must state a larger"
            raise FormatError(self.path, f"{cause} most_per_pixel", piece.place)


def _pick_frames(events: Columns, frames: Array) -> tuple[Columns, list[int]]:
    """Return the events of some rising frames of a piece, and how many each of those has."""
    starts = np.searchsorted(events["frame"], frames)
    stops = np.searchsorted(events["frame"], frames, "right")
    sizes = stops - starts
    events = take(events, slice(starts[0], stops[-1]))
    if row_count(events) > sizes.sum():
        events = take(events, np.isin(events["frame"], frames))
    return events, sizes.tolist()
