"""The hits of some segments of a file, as columns: placed, masked and calibrated."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...core.events.clustering import holding_pixel
from ...core.events.columns import runs_of, take
from ...core.frames.mask import Mask
from ...core.io.errors import FormatError
from ...core.io.files import changed_error
from ...core.types import Array, Columns
from ..pixet.calibration import Calibration
from ..pixet.layout import Layout
from ..pixet.metadata import CHIP_SIDE
from .clock import NEVER, NS_PER_TICK, ticks_of
from .records import Records, are_hits, as_words
from .rollover import wraps_of

_TYPES = {
    "run": np.int32,
    "chip": np.int32,
    "y": np.int32,
    "x": np.int32,
    "time": np.float64,
    "toa": np.int64,
    "ftoa": np.int32,
    "tot": np.int32,
}


@dataclass(frozen=True, eq=False)
class Hits:
    """Segments of a file, and what is known of the detector."""

    records: Records
    segments: Array
    period: int | None
    """Where the ToA rolls over, if it is to be unwrapped."""
    chips: int
    layout: Layout | None = None
    mask: Mask | None = None
    calibration: Calibration | None = None
    markers: bool = False
    """Whether marker rows are kept, with the column ``overflow``."""
    horizon: int = NEVER
    """The tick after which segments have been left out."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The pixels of an image."""
        if self.layout:
            return self.layout.shape
        return (self.chips,) * (self.chips > 1) + (CHIP_SIDE, CHIP_SIDE)

    @property
    def counts(self) -> Array:
        """The rows that each segment gives before the mask."""
        segments = self.segments
        return segments["last_row"] - segments["first_row"] if self.markers else segments["hits"]

    def take(self, rows: Any) -> Self:
        """Return the hits of some segments."""
        return replace(self, segments=self.segments[rows].copy())

    def in_time_order(self) -> Self:
        """Return the hits prepared for `between`."""
        segments = self.segments[self.segments["hits"] > 0]
        segments["latest"] = np.maximum.accumulate(segments["high"])
        segments["earliest"] = np.minimum.accumulate(segments["low"][::-1])[::-1]
        return replace(self, segments=segments)

    def between(self, start: int, stop: int) -> Self:
        """Return the segments that may have hits from tick `start` up to tick `stop`."""
        if stop > self.horizon:
            cause = "a cluster never ends: mask the noisy pixels, or shorten cluster_window"
            raise FormatError(self.records.file.path, cause)
        first = np.searchsorted(self.segments["latest"], start)
        near = self.segments[first : np.searchsorted(self.segments["earliest"], stop)]
        return replace(self, segments=near[(near["high"] >= start) & (near["low"] < stop)])

    def places(self, events: Columns, binning: int = 1) -> Array:
        """Return the flat place in the image of each hit, or of each particle's centroid."""
        y, x = holding_pixel(events["y"]), holding_pixel(events["x"])
        if len(self.shape) == 3:
            y = y + events["chip"] * CHIP_SIDE
        if binning > 1:
            y, x = y // binning, x // binning
        places: Array = y * (self.shape[-1] // binning) + x
        return places

    def empty(self) -> Columns:
        """Return columns with room for the rows of all segments."""
        types = _TYPES | ({"overflow": np.int32} if self.markers else {})
        return {name: np.empty(self.counts.sum(), kind) for name, kind in types.items()}

    def fill(self, out: Columns) -> None:
        """Read the rows into columns from `empty`, as the file has them but for the rollover."""
        from . import kernels

        edges = np.append(0, np.cumsum(self.counts))
        blocks = set(runs_of(self.segments["start"])[1].tolist())
        for k, segment in enumerate(self.segments):
            if k in blocks:
                block = self.records.read(int(segment["start"]), int(segment["stop"]))
            rows = block.rows[segment["first_row"] : segment["last_row"]]
            if not self.markers and len(rows) != segment["hits"]:
                rows = rows[are_hits(rows)]
            part = take(out, slice(edges[k], edges[k + 1]))
            if len(rows) != len(part["x"]):
                raise changed_error(self.records.file.path)
            small = tuple(part[name] for name in ("chip", "y", "x", "ftoa", "tot"))
            kernels.spread(as_words(rows), small, part["toa"], part["time"])
            part["run"][:] = segment["run"]
            if self.markers:
                part["overflow"][:] = rows["overflow"]
            if self.period:
                is_hit = part["overflow"] == part["chip"] if self.markers else slice(None)
                wraps = wraps_of(part["toa"][is_hit], segment["wraps"], self.period)
                part["toa"][is_hit] += wraps * self.period
                part["time"][is_hit] = ticks_of(part)[is_hit] * float(NS_PER_TICK)

    def finish(self, hits: Columns) -> Columns:
        """Place, mask and calibrate the columns that `fill` has read."""
        if self.layout:
            index = (hits["chip"] * CHIP_SIDE + hits["y"]) * CHIP_SIDE + hits["x"]
            hits["y"], hits["x"] = np.divmod(self.layout.places()[index], self.shape[1])
        if self.mask:
            hits = take(hits, ~self.mask.pixels().reshape(math.prod(self.shape))[self.places(hits)])
        if self.calibration:
            hits["energy"] = self.calibration.energy(
                hits["tot"], self.places(hits), self.shape, self.layout
            )
        return hits

    def read(self) -> Columns:
        """Return the hits, in the order of the file."""
        hits = self.empty()
        self.fill(hits)
        return self.finish(hits)
