"""Where each pixel lies from the beam, and which pixels a virtual detector covers.

All of it is laid out on the grid on which the data arrive: in stored order, upsampled but not yet
binned or turned. So events need not be moved, and a mask takes no extra work.
"""

import math
from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass, replace
from numbers import Real
from typing import cast

import numpy as np

from ..frames.images import image_values
from ..frames.mask import Mask
from ..io.errors import OptionError, unusable_option
from ..maps.pixel_map import PixelMap
from ..options.kinds import Distance, Region, Regions
from ..signal import units
from ..signal.axes import shape_of
from ..types import Array, HyperSpySignal, Quantity

Y = 0
X = 1
Ring = tuple[Distance | None, Distance | None]

_PIXELS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Geometry:
    """Distances and regions on the frames of a pixel map."""

    pixels: PixelMap

    @property
    def shape(self) -> tuple[int, ...]:
        """The grid on which the data arrive."""
        return self.pixels.grid

    @property
    def binning(self) -> int:
        """How many steps of that grid make one pixel of the result."""
        return self.pixels.binning

    def is_reversed(self, axis: int) -> bool:
        """Tell whether the turn reverses stored `Y` or stored `X`."""
        turn = self.pixels.turn
        becomes_rows = (axis == Y) != turn.transposed
        return turn.reverse_rows if becomes_rows else turn.reverse_columns

    def _result_pixels(self, axis: int) -> Array:
        """Return the pixel of the result that each step along a stored axis falls in."""
        steps = np.arange(self.shape[axis - 2])
        if self.is_reversed(axis):
            steps = steps[::-1]
        return steps // self.binning

    def find_columns(self) -> Array:
        """Return the column of the result for each flat pixel. Some may lie beyond its edge."""
        if self.pixels.turn.transposed:
            columns = self._result_pixels(Y)[:, None]
        else:
            columns = self._result_pixels(X)
        return np.broadcast_to(columns.astype(np.int32), self.shape).flatten()

    def positions(self, axis: int) -> Array:
        """Return the centre of that pixel for each step, in stored pixels."""
        centres = self._result_pixels(axis) * self.binning + (self.binning - 1) / 2
        if self.is_reversed(axis):
            centres = self.shape[axis - 2] - 1 - centres
        positions: Array = (centres + 0.5) / self.pixels.upsampling - 0.5
        return positions

    def require_one_image(self, what: str) -> None:
        """Refuse what needs distances on chips that no layout has placed."""
        if len(self.shape) > 2:
            cause = f"{what} needs one image: give layout= to assemble the chips"
            raise OptionError("layout", cause)

    def in_pixels(self, distance: Distance, name: str) -> float:
        """Return a number of stored pixels, or a quantity as the pixels that it spans along x."""
        if isinstance(distance, Real):
            return float(distance)
        quantity = cast(Quantity, distance)
        value, unit = units.split(quantity, name, "px")
        if unit in units.PIXELS:
            return value
        y, x = self.pixels.stored_axes[-2:]
        if not (x.units and units.converts(unit, x.units) and units.converts(y.units, x.units)):
            held = f"are in {x.units}" if x.units else "have no unit"
            cause = f"{name} is in {unit}, but the axes of the frames {held}"
            advice = "give it in pixels"
            if units.converts(unit, "nm") or units.is_of_diffraction(unit):
                advice += f", or give pixel_size in {unit}"
            raise OptionError(name, f"{cause}; {advice}")
        length = units.magnitude(quantity, x.units, name, positive=False)
        return units.tidy(length / abs(x.scale), 12)

    def squared_radii(self, to_scale: bool) -> Iterator[tuple[slice, Array]]:
        """Yield some rows at a time, with each pixel's squared distance from the beam.

        That is in pixels. `to_scale` measures y too in pixels of x, where the two differ.
        """
        dy = self.positions(Y) - self.pixels.centre.y
        dx = self.positions(X) - self.pixels.centre.x
        if to_scale:
            y, x = self.pixels.stored_axes
            dy *= abs(units.convert(y.scale, str(y.units), str(x.units)) / x.scale)
        step = max(1, _PIXELS_AT_ONCE // len(dx))
        across = dx**2
        for first in range(0, len(dy), step):
            rows = slice(first, first + step)
            yield rows, np.add.outer(dy[rows] ** 2, across)

    def weigh_detectors(self, given: Regions | None, mask: Mask | None) -> list[Array]:
        """Return the weights of each detector: truth values where that is all they need."""
        regions: list[Region | None]
        if isinstance(given, Mapping):
            regions = list(given.values())
        else:
            regions = [given]
        if not regions:
            raise OptionError("detector", "the dictionary of detectors is empty")
        detectors = [self._weigh(region) for region in regions]
        height, width = (side // self.binning for side in self.shape[-2:])
        for weights in detectors:
            # Binning leaves out the edges that fill no block.
            weights[..., self._result_pixels(Y) >= height, :] = 0
            weights[..., self._result_pixels(X) >= width] = 0
            if mask is not None:
                np.copyto(weights, weights.dtype.type(0), where=mask.refine(self.pixels.upsampling))
        return detectors

    def _weigh(self, region: Region | None) -> Array:
        if region is None:
            return np.ones(self.shape, bool)
        if ring := as_ring(region):
            return self._weigh_ring(*ring)
        values = image_values(region)
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            cause = "detector must be (inner, outer), or an image of finite weights"
            raise unusable_option("detector", region, cause)
        is_plain = values.dtype == bool or ((values == 0) | (values == 1)).all()
        dtype = bool if is_plain else np.float64
        return self._lay_on_grid(values.astype(dtype), region)

    def _lay_on_grid(self, values: Array, region: Region) -> Array:
        """Return weights for the pixels of the result, or for the stored ones, on the grid."""
        as_stored = replace(self.pixels, binning=self.pixels.upsampling)
        result_shape = shape_of(self.pixels.axes)
        stored_shape = shape_of(as_stored.axes)
        if values.shape not in (result_shape, stored_shape):
            fitting = " or ".join(map(str, dict.fromkeys((result_shape, stored_shape))))
            cause = f"detector has the shape {values.shape}; it must be (inner, outer)"
            raise unusable_option("detector", region, f"{cause}, or have the shape {fitting}")
        if values.shape == self.shape == result_shape and not self.pixels.is_turned:
            return values
        geometry = self
        if values.shape != result_shape:
            # A stored pixel's weight covers its finer pixels, whatever they are binned with.
            geometry = Geometry(as_stored)
        if self.pixels.turn.transposed:
            values = values.swapaxes(-1, -2)
        rows = np.minimum(geometry._result_pixels(Y), values.shape[-2] - 1)
        columns = np.minimum(geometry._result_pixels(X), values.shape[-1] - 1)
        return np.ascontiguousarray(values[..., rows[:, None], columns])

    def _weigh_ring(self, inner: Distance | None, outer: Distance | None) -> Array:
        self.require_one_image("a detector of two radii")
        low = 0 if inner is None else self.in_pixels(inner, "detector")
        high = math.inf if outer is None else self.in_pixels(outer, "detector")
        if not 0 <= low < high:
            cause = f"detector needs 0 <= inner < outer, not {(inner, outer)}"
            raise OptionError("detector", cause)
        ring = np.empty(self.shape, bool)
        for rows, squares in self.squared_radii(is_quantity(inner) or is_quantity(outer)):
            np.logical_and(squares >= low**2, squares < high**2, out=ring[rows])
        return ring


def as_ring(region: Region) -> Ring | None:
    """Return the inner and the outer radius of a region, or None if it is an image."""
    if isinstance(region, str | HyperSpySignal) or not isinstance(region, Sized):
        return None
    if len(region) != 2:
        return None
    inner, outer = cast(Ring, region)
    if all(isinstance(end, str) or not np.ndim(cast(float, end)) for end in (inner, outer)):
        return inner, outer
    return None


def is_quantity(distance: Distance | None) -> bool:
    """Tell whether a distance has a unit other than pixels."""
    if distance is None or isinstance(distance, Real):
        return False
    _, unit = units.split(cast(Quantity, distance), "detector", "px")
    return unit not in units.PIXELS
