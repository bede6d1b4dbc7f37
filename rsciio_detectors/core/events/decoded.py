"""Events from a plain function that decodes a range of bytes, as other packages supply them.

Nothing that the function returns is trusted, since kernels go on to use it without checks.
"""

import hashlib
import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..frames.source import frame_index
from ..io.errors import FormatError, salvage_or_raise
from ..io.files import DataFile
from ..io.index_cache import recall_or_make
from ..io.workers import Workers
from ..types import Array, Columns
from .columns import concatenate, row_count, take
from .detector import Detector
from .source import TIMED_FIELDS, FramedEvents, Measure, PixelBounds, Reduction, TimedEvents, Wanted

_LATEST_TICK = 2**61
_MEASURES = {"value": "Value", "tot": "ToT"}


class _Piece(NamedTuple):
    events: Columns
    value_type: Any
    fault: FormatError | None
    is_lost: bool = False
    """Whether it could not be decoded at all."""


@dataclass(frozen=True)
class Decoder:
    """A format's function, and what its events must keep to."""

    file: DataFile
    function: Callable[..., Mapping[str, Any]]
    columns: tuple[str, ...]
    detector: Detector
    contexts: Sequence[Any] | None = None
    """The second argument of the function, for each piece."""

    @property
    def measured(self) -> str | None:
        """The column with the value of an event."""
        return next((name for name in _MEASURES if name in self.columns), None)

    def decode_piece(self, number: int, start: int, stop: int) -> _Piece:
        """Return the sound events in a range of bytes, and the first fault among the others."""
        place = f"bytes {start} to {stop}"
        content = self.file.read(start, stop - start)
        context = () if self.contexts is None else (self.contexts[number],)
        try:
            found = self.function(content, *context)
        except MemoryError:
            raise
        except Exception as error:
            cause = str(error)
            if not isinstance(error, ValueError):
                cause = f"{type(error).__name__}: {error}"
            return self.nothing(FormatError(self.file.path, cause, place))
        events = {name: np.asarray(found[name]) for name in self.columns if name != "frame"}
        if len({values.shape for values in events.values()}) > 1 or events["x"].ndim != 1:
            raise TypeError("the plugin's decode must return columns of one length")
        fault = None
        for name, (low, high) in self._bounds().items():
            values = events[name]
            allowed_kinds = "iuf" if name == self.measured else "iu"
            if values.dtype.kind not in allowed_kinds:
                raise TypeError(f"the plugin's decode must return {name} as whole numbers")
            is_sound = (values >= np.int64(low)) & (values < np.int64(high))
            if not is_sound.all():
                row = int(is_sound.argmin())
                cause = f"event {row} has {name} = {values[row]}, outside {low} to {high - 1}"
                fault = fault or FormatError(self.file.path, cause, place)
                events = take(events, is_sound)
        value_type = events[self.measured].dtype if self.measured else None
        return _Piece(self._in_common_types(events), value_type, fault)

    def nothing(self, fault: FormatError | None = None) -> _Piece:
        """Return a piece without events."""
        events = {name: np.zeros(0, np.int64) for name in self.columns if name != "frame"}
        return _Piece(self._in_common_types(events), None, fault, is_lost=fault is not None)

    def _bounds(self) -> dict[str, tuple[int, int]]:
        *chips, height, width = self.detector.shape
        bounds = {"y": (0, height), "x": (0, width), "chip": (0, math.prod(chips))}
        bounds |= dict.fromkeys(("time", *_MEASURES), (-_LATEST_TICK, _LATEST_TICK))
        return {name: bounds[name] for name in self.columns if name in bounds}

    def _in_common_types(self, events: Columns) -> Columns:
        found: Columns = {}
        for name, values in events.items():
            if name in ("chip", "y", "x"):
                found[name] = values.astype(np.int32)
            elif name == self.measured and values.dtype.kind == "f":
                found[name] = values.astype(np.float64)
            elif name == self.measured:
                found[name] = values.astype(np.int64)
            elif name == "time":
                tick = self.detector.tick
                found["time"] = values.astype(np.float64) * tick.numerator / tick.denominator
                found["tick"] = values.astype(np.int64)
            else:
                found[name] = values.copy()
        return found

    def read(self, index: Array) -> Columns:
        """Return the events of the pieces in an index."""
        pieces = index[index["events"] > 0]
        spans = pieces[["piece", "start", "stop"]].tolist()
        return concatenate(
            [self.decode_piece(*span).events for span in spans] or [self.nothing().events]
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class _Timed(TimedEvents):
    decoder: Decoder

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        return self.decoder.read(self.index)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Framed(FramedEvents):
    decoder: Decoder
    value_type: Any

    @property
    def stores_clusters(self) -> bool:  # type: ignore[override]
        return "cluster" in self.decoder.columns

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        frame = np.repeat(self.index["number"], self.index["events"])
        return {"frame": frame} | self.decoder.read(self.index)

    def pixel_bounds(self, weight: Measure | None, counting: bool) -> PixelBounds:
        events = max(1, int(self.index["events"].max()))
        if weight is None or not weight.is_whole:
            return PixelBounds(np.uint8, events)
        return PixelBounds(self.value_type, events * (np.iinfo(self.value_type).max + 1))


def _summarise(events: Columns) -> dict[str, int]:
    found = dict.fromkeys(("low", "high", "fall"), 0)
    if len(ticks := events.get("tick", ())):
        fall = (np.maximum.accumulate(ticks) - ticks).max()
        found = {"low": np.min(ticks), "high": np.max(ticks), "fall": fall}
    return found | {"events": row_count(events)}


def _empty_index(starts: Any, stops: Any) -> Array:
    unknown = dict.fromkeys((*TIMED_FIELDS[2:], "fall", "lost"), 0)
    return frame_index(starts, stops, piece=np.arange(len(starts)), **unknown)


def guess_source(decoder: Decoder, pieces: Sequence[tuple[int, int]]) -> TimedEvents | FramedEvents:
    """Return a source without events, with the type of the first piece's values."""
    value_type = decoder.decode_piece(0, *pieces[0]).value_type if len(pieces) else None
    if decoder.measured and value_type is None:
        raise ValueError("no piece tells the type of the values")
    return _make_source(decoder, _empty_index([], []), value_type or np.uint8)


def index_pieces(
    decoder: Decoder,
    pieces: Sequence[tuple[int, int]],
    fault: FormatError | None,
    salvage: bool,
    reduction: Reduction | None,
    workers: Workers,
) -> tuple[TimedEvents | FramedEvents, bool]:
    """Index the pieces in one pass, and give them to a reduction on the way.

    `fault` is what the format found wrong after the last piece. Return the source, and whether the
    pass was made: an earlier call may have left its index.
    """
    passes = []

    def make() -> tuple[Array, Any]:
        passes.append(reduction)
        return _make_pass(decoder, pieces, fault, salvage, reduction, workers)

    try:
        described = hashlib.sha256(pickle.dumps((decoder, pieces, fault))).digest()
    except (AttributeError, pickle.PicklingError):  # then nothing tells it from another function
        index, value_type = make()
    else:
        index, value_type = recall_or_make(decoder.file, (described, salvage), make)
    return _make_source(decoder, index, value_type, fault), bool(passes)


def _make_pass(
    decoder: Decoder,
    pieces: Sequence[tuple[int, int]],
    fault: FormatError | None,
    salvage: bool,
    reduction: Reduction | None,
    workers: Workers,
) -> tuple[Array, Any]:
    path = decoder.file.path
    starts, stops = np.array(pieces, np.int64).reshape(-1, 2).T
    if ((starts < 0) | (stops < starts) | (stops > decoder.file.size)).any():
        cause = f"the file is cut short: its events reach to byte {stops.max()}"
        raise FormatError(path, cause, f"byte {decoder.file.size}")
    index = _empty_index(starts, stops)

    def visit(row: int) -> tuple[dict[str, int], Any, FormatError | None, Any]:
        piece = decoder.decode_piece(row, int(starts[row]), int(stops[row]))
        partial = reduction.partial(iter([piece.events])) if reduction else None
        summary = _summarise(piece.events) | {"lost": piece.is_lost}
        return summary, piece.value_type, piece.fault, partial

    faults = []
    types = {np.dtype(np.uint8)}
    with workers.bar(path, len(index), "piece") as advance:
        results = workers.map(visit, range(len(index)))
        for row, (summary, value_type, damage, partial) in enumerate(results):
            for name, value in summary.items():
                index[name][row] = value
            if value_type:
                types.add(value_type)
            if damage:
                faults.append(damage)
            if reduction:
                reduction.merge(partial)
            advance(1)
    if fault:
        faults.append(fault)
    if faults:
        salvage_or_raise(faults, salvage, int(index["events"].sum()), "events")
    return index, np.result_type(*types)


def _make_source(
    decoder: Decoder, index: Array, value_type: Any, fault: FormatError | None = None
) -> TimedEvents | FramedEvents:
    measures = {}
    if name := decoder.measured:
        measure = Measure(name, _MEASURES[name], is_whole=np.dtype(value_type).kind != "f")
        measures = {"value": measure, name: measure}
    fields: Any = {"path": decoder.file.path, "index": index, "detector": decoder.detector}
    fields |= {"measures": measures, "decoder": decoder, "value_type": value_type}
    if "frame" in decoder.columns:
        return _Framed(**fields)
    return _Timed(fault=fault, disorder=2 * int(index["fall"].max(initial=0)), **fields)
