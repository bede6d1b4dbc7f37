"""Checking the events that a plain function decodes from a range of bytes.

Nothing that the function returns is trusted, since kernels go on to use it without checks.
"""

import io
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..frames.pieces import Piece, PieceFunction
from ..io import limits
from ..io.errors import FormatError
from ..types import Columns
from .columns import row_count, take
from .detector import Detector
from .source import EVERY_COLUMN, Wanted

MEASURES = {"value": "Value", "tot": "ToT"}
"""The columns that can hold the value of an event, with the name of each one's quantity."""


class DecodedPiece(NamedTuple):
    """The sound events of a piece, and the first fault among the others."""

    events: Columns
    value_type: Any = None
    """The type in which the function gave the values, if there were any."""
    fault: FormatError | None = None
    is_lost: bool = False
    """Whether it could not be decoded at all."""

    @property
    def nbytes(self) -> int:
        """The size of its columns."""
        return sum(values.nbytes for values in self.events.values())


@dataclass(frozen=True)
class Decoder:
    """A format's function, and what its events must keep to."""

    function: PieceFunction
    columns: tuple[str, ...]
    """Those that the function returns. ``frame`` counts from the first frame of the piece."""
    detector: Detector
    subpixels: int = 1
    """How many steps of the function's y or x make one pixel."""

    @property
    def path(self) -> str:
        """The name of the file."""
        return self.function.file.path

    @property
    def measured(self) -> str | None:
        """The column with the value of an event."""
        return next((name for name in MEASURES if name in self.columns), None)

    @property
    def has_own_columns(self) -> bool:
        """Whether any column is passed on in a type that only the function knows."""
        return not {"frame", "chip", "y", "x", "time", self.measured}.issuperset(self.columns)

    def recall_or_decode(
        self, piece: Piece, keep: bool, handle: io.FileIO | None = None
    ) -> DecodedPiece:
        """Return the events of a piece, whose columns the caller must not alter."""
        decode = partial(self._decode, piece, handle)
        return self.function.cache.recall_or_decode(piece.number, decode, keep)

    def decode_for_sum(self, piece: Piece, wanted: Wanted) -> DecodedPiece:
        """Return the events of a piece that is not to be kept, without columns that no sum needs.

        Copying those into fresh memory takes about as long as decoding them.
        """
        decode = partial(self._decode, piece, None, wanted)
        return self.function.cache.recall_or_decode(piece.number, decode, keep=False)

    def make_empty(self) -> Columns:
        """Return the columns without any event."""
        return self._in_common_types({name: np.zeros(0, np.int64) for name in self.columns})

    def coarsen(self, events: Columns) -> Columns:
        """Return decoded events on the grid of the detector's fineness."""
        factor = self.subpixels // self.detector.fineness
        if factor == 1:
            return events
        return events | {"y": events["y"] // factor, "x": events["x"] // factor}

    def require_values_fit(
        self, decoded: DecodedPiece, piece: Piece, value_type: Any, peak: int = 0
    ) -> None:
        """Refuse values that the type of a result, chosen for `value_type`, might not hold.

        Larger ones will do while the whole piece sums to no more than `peak`.
        """
        expected = np.dtype(value_type)
        if decoded.value_type is None or expected.kind == "f":
            return
        if np.can_cast(decoded.value_type, expected):
            return
        assert self.measured
        values = decoded.events[self.measured]
        bounds = np.iinfo(expected)
        least = values.min(initial=0).item()
        if values.dtype.kind != "f" and (least >= 0 or bounds.min < 0):
            if bounds.min <= least and values.max(initial=0).item() <= bounds.max:
                return
            if np.abs(values).sum(dtype=np.float64) <= peak:
                return
        cause = f"its values do not fit {expected}: the plugin must state another value_type"
        raise FormatError(self.path, cause, piece.place)

    def _decode(
        self, piece: Piece, handle: io.FileIO | None, wanted: Wanted = EVERY_COLUMN
    ) -> DecodedPiece:
        found = self.function.call(piece, handle)
        if isinstance(found, FormatError):
            return DecodedPiece(self.make_empty(), fault=found, is_lost=True)
        events = self._check_columns(found)
        if not row_count(events):  # whose types may be those of an empty list
            return DecodedPiece(self.make_empty())
        fault = None
        for name, (low, high) in self._bounds(piece).items():
            values = events[name]
            allowed_kinds = "iuf" if name == self.measured else "iu"
            if values.dtype.kind not in allowed_kinds:
                raise TypeError(f"the plugin's decode must return {name} as whole numbers")
            if not len(values) or (low <= values.min().item() and values.max().item() < high):
                continue
            is_sound = (values >= np.int64(low)) & (values < np.int64(high))
            row = int(is_sound.argmin())
            cause = f"event {row} has {name} = {values[row]}, outside {low} to {high - 1}"
            fault = fault or FormatError(self.path, cause, piece.place)
            events = take(events, is_sound)
        if "frame" in events and (events["frame"][1:] < events["frame"][:-1]).any():
            events = take(events, np.argsort(events["frame"], kind="stable"))
        value_type = events[self.measured].dtype if self.measured else None
        return DecodedPiece(self._in_common_types(events, wanted), value_type, fault)

    def _check_columns(self, found: Mapping[str, Any]) -> Columns:
        events = {}
        for name in self.columns:
            try:
                events[name] = np.asarray(found[name])
            except (LookupError, TypeError, ValueError):
                raise TypeError(f"the plugin's decode must return the column {name}") from None
        if len({values.shape for values in events.values()}) > 1 or events["x"].ndim != 1:
            raise TypeError("the plugin's decode must return columns of one length")
        return events

    def _bounds(self, piece: Piece) -> dict[str, tuple[int, int]]:
        *chips, height, width = self.detector.grid(self.subpixels)
        bounds = {"y": (0, height), "x": (0, width), "chip": (0, math.prod(chips))}
        bounds["frame"] = (0, piece.frames)
        bounds |= dict.fromkeys(("time", *MEASURES), (-limits.TICKS, limits.TICKS))
        return {name: bounds[name] for name in self.columns if name in bounds}

    def _in_common_types(self, events: Columns, wanted: Wanted = EVERY_COLUMN) -> Columns:
        found: Columns = {}
        for name, values in events.items():
            is_wanted = name in wanted or wanted >= EVERY_COLUMN
            if name in ("chip", "y", "x"):
                found[name] = values.astype(np.int32)
            elif name == self.measured and values.dtype.kind == "f":
                found[name] = values.astype(np.float64)
            elif name in (self.measured, "frame"):
                found[name] = values.astype(np.int64)
            elif name == "time":
                if is_wanted:
                    tick = self.detector.tick
                    found["time"] = values.astype(np.float64) * tick.numerator / tick.denominator
                found["tick"] = values.astype(np.int64)
            elif is_wanted:
                # Numba, pandas and Arrow need this machine's byte order.
                found[name] = values.astype(values.dtype.newbyteorder("="))
        return found
