"""The pixel map: from the stored pixels of a frame to those of the result."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..frames.corrections import Turn
from ..signal.axes import Axis, shape_of
from ..types import Array


class Position(NamedTuple):
    """A place on a frame, in stored pixels. A pixel's centre is a whole number."""

    y: float
    x: float


class PixelSize(NamedTuple):
    """The size of a stored pixel."""

    x: float
    y: float
    unit: str


@dataclass(frozen=True)
class PixelMap:
    """Stored pixels are upsampled to a grid, which is then turned, and last of all binned."""

    stored_axes: list[Axis]
    """The axes of a stored frame, with the user's calibration and origin."""
    upsampling: int = 1
    binning: int = 1
    turn: Turn = field(default_factory=Turn)
    beam: Position | None = None
    """Where the user or an earlier load has put the beam. It is the origin of the axes."""
    given_size: PixelSize | None = None
    """The user's own calibration."""

    @property
    def is_turned(self) -> bool:
        """Whether the orientation changes."""
        return self.turn != Turn()

    @property
    def keeps_pixels(self) -> bool:
        """Whether each stored pixel stays where it is."""
        return self.upsampling == self.binning == 1 and not self.is_turned

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape in which the data arrive: upsampled, but not yet turned or binned."""
        *chips, height, width = shape_of(self.stored_axes)
        return (*chips, height * self.upsampling, width * self.upsampling)

    @property
    def area(self) -> float:
        """How many stored pixels one pixel of the result covers."""
        return (self.binning / self.upsampling) ** 2

    @property
    def centre(self) -> Position:
        """The beam, or else the middle of the frame."""
        height, width = shape_of(self.stored_axes[-2:])
        return self.beam or Position((height - 1) / 2, (width - 1) / 2)

    @property
    def axes(self) -> list[Axis]:
        """The axes of an image of the result."""
        if self.keeps_pixels:
            return self.stored_axes
        *chips, y, x = self.stored_axes
        if self.turn.transposed:
            rows = replace(x, name=y.name)
            columns = replace(y, name=x.name)
        else:
            rows = y
            columns = x
        if self.beam and self.turn.reverse_rows:
            rows = _mirror_origin(rows)
        if self.beam and self.turn.reverse_columns:
            columns = _mirror_origin(columns)
        return [*chips, self._resample(rows), self._resample(columns)]

    def _resample(self, axis: Axis) -> Axis:
        if self.upsampling == self.binning == 1:
            return axis
        size = axis.size * self.upsampling // self.binning
        return axis.rescale(self.binning / self.upsampling, size)

    def move_pixels(self, on_grid: Array) -> Array:
        """Return the rows and columns of the result that hold some rows and columns of the grid."""
        shape = self.grid[-2:]
        moved = self.turn.move({"y": on_grid[:, 0], "x": on_grid[:, 1]}, shape)
        binned = np.stack([moved["y"], moved["x"]], 1) // self.binning
        is_inside = (binned < shape_of(self.axes[-2:])).all(1)
        unique: Array = np.unique(binned[is_inside], axis=0).astype(np.int32)
        return unique


def _mirror_origin(axis: Axis) -> Axis:
    """Return a reversed axis whose origin has stayed on the same stored pixel."""
    return axis.centre_on(axis.size - 1 + axis.offset / axis.scale)


def refine_pixels(pixels: Array, factor: int) -> Array:
    """Return the rows and columns that some pixels cover on a grid `factor` times as fine."""
    within = np.indices((factor, factor), pixels.dtype).reshape(2, -1).T
    finer: Array = (pixels[:, None] * factor + within).reshape(-1, 2)
    return finer
