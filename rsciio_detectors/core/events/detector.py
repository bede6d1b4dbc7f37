"""What the pipeline knows of a detector."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from ..signal.axes import Axis, image_axes
from ..types import Array, Columns


@dataclass(frozen=True)
class Gaps:
    """The empty rows and columns between the chips of an image. Pixels touch across them."""

    chip_side: int
    width: int

    def close(self, positions: Array) -> Array:
        """Return the rows or the columns that some pixels would have without the gaps."""
        chips_before = positions // (self.chip_side + self.width)
        closed: Array = positions - self.width * chips_before
        return closed

    def index_chips(self, shape: tuple[int, ...]) -> tuple[Array, ...]:
        """Return the index that takes all but the gaps from an image."""
        step = self.chip_side + self.width
        rows, columns = (np.arange(size) % step < self.chip_side for size in shape)
        return np.ix_(rows, columns)


@dataclass(frozen=True)
class Detector:
    """A detector's pixels and its clock."""

    shape: tuple[int, ...]
    """The height and width. Chips that no layout has placed come before them."""
    pitch: float | None = None
    unit: str | None = None
    tick: Fraction = Fraction(1)
    """The unit of time, in ns. Times are whole ticks, so that every comparison is exact."""
    fineness: int = 1
    """How many steps of an event's y or x make one pixel."""
    gaps: Gaps | None = None

    @property
    def has_chip_axis(self) -> bool:
        """Whether the column ``chip`` is part of an event's position."""
        return len(self.shape) == 3

    def axes(self) -> list[Axis]:
        """Return the axes of an image."""
        chips = [Axis("chip", size, navigate=True) for size in self.shape[:-2]]
        return chips + image_axes(self.shape, self.pitch, self.unit)

    def grid(self, upsampling: int = 1, binning: int = 1) -> tuple[int, ...]:
        """Return the shape of an image that is upsampled, and then binned."""
        *chips, height, width = self.shape
        return (*chips, height * upsampling // binning, width * upsampling // binning)

    def places(self, events: Columns, upsampling: int = 1, binning: int = 1) -> Array:
        """Return the flat place in that image of each event, or of each particle's centroid."""
        if "pixel" in events and upsampling == 1:
            if binning == 1:
                return events["pixel"]
            return _map_to_binned(self.shape, binning)[events["pixel"]]
        *_, height, width = self.grid(upsampling, binning)
        y = self._find_pixel(events["y"], upsampling)
        x = self._find_pixel(events["x"], upsampling)
        if binning > 1:
            y = y // binning
            x = x // binning
        if self.has_chip_axis:
            y = y + events["chip"].astype(np.int64) * height
        places: Array = y * np.int64(width) + x
        return places

    def _find_pixel(self, position: Array, upsampling: int) -> Array:
        """Return the row or the column of the upsampled image that holds each y or x."""
        if position.dtype.kind == "f":  # a centroid, where a pixel's centre is a whole number
            position = np.floor((position + 0.5) * upsampling).astype(np.int64)
        elif upsampling < self.fineness:
            position = position // (self.fineness // upsampling)
        return position


@lru_cache(maxsize=2)
def _map_to_binned(shape: tuple[int, ...], binning: int) -> Array:
    """Return the flat place of each pixel in an image whose pixels are `binning` times as wide."""
    *chips, height, width = shape
    binned_rows = np.arange(math.prod(chips) * height, dtype=np.int32) // binning
    binned_columns = np.arange(width, dtype=np.int32) // binning
    row_starts = binned_rows * (width // binning)
    return np.add.outer(row_starts, binned_columns).reshape(-1)
