"""The pixels of plain frames as events, so that they can be counted, selected and listed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..frames.source import FrameSource, Rows
from ..io.errors import FormatError
from ..types import Array, Columns
from .columns import concatenate
from .source import FramedEvents, Measure, PixelBounds, Wanted


@dataclass(frozen=True, kw_only=True, eq=False)
class PixelsOfFrames(FramedEvents):
    """Each pixel that is not zero is an event. The index has its own frame numbers."""

    frames: FrameSource
    energy: Callable[[Array, Array], Array] | None = None
    """Gives the keV of values at flat places."""

    @classmethod
    def of(cls, frames: FrameSource, **fields: Any) -> Self:
        """Return the events of frames, given their ``detector``, ``measures`` and ``energy``."""
        index = frames.index.copy()
        index["number"] = range(len(index))
        return cls(path=frames.path, index=index, frames=frames, **fields)

    def take(self, rows: Rows) -> Self:
        return replace(self, index=self.index[rows].copy(), frames=self.frames.take(rows))

    def stored_bytes(self) -> Array:
        return self.frames.stored_bytes()

    def costs(self) -> Array:
        return self.frames.costs()

    def navigator_values(self) -> tuple[str, Array] | None:
        return self.frames.navigator_values()

    def pixel_bounds(self, weight: Measure | None, counting: bool) -> PixelBounds:
        shape = self.frames.shape
        dtype = self.frames.dtype
        if weight is None or dtype.kind == "f":
            # Rings around one centre are the most particles that can share a centroid.
            return PixelBounds(np.uint16, max(shape))
        largest = np.iinfo(dtype).max
        if counting:
            # At worst, one particle covers the whole frame.
            largest = (largest + 1) * math.prod(shape)
        return PixelBounds(dtype, largest)

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        listed = self.frames.listed(np.arange(len(self)))
        pixels = concatenate([each._asdict() for each in listed])
        rows = np.flatnonzero(pixels["values"])
        values = pixels["values"][rows]
        places = pixels["places"][rows]
        if values.dtype == np.uint64 and values.max(initial=0) >= 2**63:
            raise FormatError(
                self.path, "its values exceed 63 bits, so its pixels cannot be read as events"
            )
        y, x = np.divmod(places.astype(np.int32), np.int32(self.frames.shape[1]))
        events = {"frame": self.index["number"][pixels["slots"][rows]], "y": y, "x": x}
        if values.dtype.kind == "f":
            events["value"] = values.astype(np.float64)
        else:
            events["value"] = values.astype(np.int64)
        if self.energy:
            events["energy"] = self.energy(events["value"], places)
        return events
