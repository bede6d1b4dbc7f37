"""Where each pixel lies from the beam, and which pixels a virtual detector covers.

All of it is laid out on the grid on which the data arrive: in stored order, upsampled but not yet
binned or turned. So events need not be moved, and a mask costs nothing.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from ..frames.corrections import Turn
from ..frames.images import image_values
from ..frames.layout import frame_axes, stored_axes
from ..frames.mask import Mask
from ..frames.recording import Recording
from ..io.errors import FormatError, unusable
from ..options.given import Options
from ..signal import units
from ..signal.axes import Axis
from ..signal.metadata import DETECTOR, get_item
from ..types import Array

_BLOCK_PIXELS = 2**16


@dataclass(frozen=True)
class Geometry:
    """The frames of a recording, and the beam's place on them."""

    axes: list[Axis]
    """Those of a stored frame."""
    upsampling: int
    binning: int
    turn: Turn
    centre: tuple[float, float]
    """y and x, in stored pixels."""
    path: str

    @classmethod
    def of(cls, recording: Recording, options: Options) -> Self:
        """Take the user's centre, or one that was exported with the data, or else the middle."""
        frame_axes(recording, options)  # which checks the binning
        axes = stored_axes(recording, options)
        y, x = ((axis.size - 1) / 2 for axis in axes[-2:])
        if options.beam_center is not None:
            x, y = options.beam_center
        elif get_item(recording.metadata, f"{DETECTOR}.beam_center") is not None:
            # The origin of the axes has followed any binning or cropping since, and the item not.
            y, x = (units.tidy(-axis.offset / axis.scale, 12) for axis in recording.axes[-2:])
        turn, path = recording.turn or Turn(), recording.source.path
        return cls(axes, recording.upsampling, options.binning, turn, (y, x), path)

    @property
    def shape(self) -> tuple[int, ...]:
        """The grid on which the data arrive."""
        *chips, height, width = (axis.size for axis in self.axes)
        return (*chips, height * self.upsampling, width * self.upsampling)

    def is_reversed(self, axis: int) -> bool:
        """Tell whether the turn reverses stored y (0) or stored x (1)."""
        becomes_rows = (axis == 0) != self.turn.transposed
        return self.turn.reverse_rows if becomes_rows else self.turn.reverse_columns

    def _bins(self, axis: int) -> Array:
        """Return the pixel of the result that each step along a stored axis falls in."""
        steps = np.arange(self.shape[axis - 2])
        return (steps[::-1] if self.is_reversed(axis) else steps) // self.binning

    def positions(self, axis: int) -> Array:
        """Return the centre of that pixel for each step, in stored pixels."""
        centres = self._bins(axis) * self.binning + (self.binning - 1) / 2
        if self.is_reversed(axis):
            centres = self.shape[axis - 2] - 1 - centres
        positions: Array = (centres + 0.5) / self.upsampling - 0.5
        return positions

    def require_one_image(self, what: str) -> None:
        """Refuse what needs distances on chips that no layout has placed."""
        if len(self.axes) > 2:
            cause = f"{what} needs one image: give layout= to assemble the chips"
            raise FormatError(self.path, cause)

    def in_pixels(self, distance: Any, name: str) -> float:
        """Return a number of stored pixels, or a quantity as the pixels that it spans along x."""
        if isinstance(distance, Real):
            return float(distance)
        value, unit = units.split(distance, name, "px")
        if unit in units.PIXELS:
            return value
        x = self.axes[-1]
        if not (
            x.units
            and units.converts(unit, x.units)
            and units.converts(self.axes[-2].units, x.units)
        ):
            held = f"are in {x.units}" if x.units else "have no unit"
            raise ValueError(
                f"{name} is in {unit}, but the axes of the frames {held}; "
                f"give it in pixels, or give pixel_size in {unit}"
            )
        return units.tidy(
            units.magnitude(distance, x.units, name, positive=False) / abs(x.scale), 12
        )

    def squared_radii(self, to_scale: bool) -> Iterator[tuple[slice, Array]]:
        """Yield some rows at a time, with each pixel's squared distance from the beam.

        That is in pixels. `to_scale` measures y too in pixels of x, where the two differ.
        """
        dy, dx = (self.positions(axis) - self.centre[axis] for axis in (0, 1))
        if to_scale:
            y, x = self.axes
            dy *= abs(units.convert(y.scale, str(y.units), str(x.units)) / x.scale)
        step, across = max(1, _BLOCK_PIXELS // len(dx)), dx**2
        for first in range(0, len(dy), step):
            yield slice(first, first + step), np.add.outer(dy[first : first + step] ** 2, across)

    def detectors(self, given: Any, mask: Mask | None) -> list[Array]:
        """Return the weights of each detector: truth values where that is all they need."""
        if isinstance(given, Mapping) and not given:
            raise ValueError("the dictionary of detectors is empty")
        found = [
            self._weights(each)
            for each in (given.values() if isinstance(given, Mapping) else [given])
        ]
        height, width = (side // self.binning for side in self.shape[-2:])
        for weights in found:
            weights[..., self._bins(0) >= height, :] = weights[..., self._bins(1) >= width] = 0
            if mask is not None:
                np.copyto(weights, weights.dtype.type(0), where=mask.finer(self.upsampling))
        return found

    def _weights(self, given: Any) -> Array:
        if given is None:
            return np.ones(self.shape, bool)
        if is_ring(given):
            return self._ring(*given)
        values = image_values(given)
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise unusable(
                "detector", given, "detector must be (inner, outer), or an image of finite weights"
            )
        is_plain = values.dtype == bool or ((values == 0) | (values == 1)).all()
        return self._on_grid(values.astype(bool if is_plain else np.float64), given)

    def _on_grid(self, values: Array, given: Any) -> Array:
        """Return weights for the pixels of the result, or for the stored ones, on the grid."""
        *chips, height, width = (axis.size for axis in self.axes)
        sides = (width, height) if self.turn.transposed else (height, width)
        stored = (*chips, *sides)
        result = (*chips, *(side * self.upsampling // self.binning for side in sides))
        if values.shape not in (result, stored):
            fitting = " or ".join(map(str, dict.fromkeys((result, stored))))
            cause = f"detector has the shape {values.shape}"
            raise unusable(
                "detector",
                given,
                f"{cause}; it must be (inner, outer), or have the shape {fitting}",
            )
        if values.shape == self.shape == result and self.turn == Turn():
            return values
        # A stored pixel's weight covers its finer pixels, whatever they are binned with.
        grid = self if values.shape == result else replace(self, binning=self.upsampling)
        values = values.swapaxes(-1, -2) if self.turn.transposed else values
        rows, columns = (np.minimum(grid._bins(k), values.shape[k - 2] - 1) for k in (0, 1))
        return np.ascontiguousarray(values[..., rows[:, None], columns])

    def _ring(self, inner: Any, outer: Any) -> Array:
        self.require_one_image("a detector of two radii")
        low = 0 if inner is None else self.in_pixels(inner, "detector")
        high = math.inf if outer is None else self.in_pixels(outer, "detector")
        if not 0 <= low < high:
            raise ValueError(f"detector needs 0 <= inner < outer, not {(inner, outer)}")
        ring = np.empty(self.shape, bool)
        for rows, squares in self.squared_radii(is_quantity(inner) or is_quantity(outer)):
            np.logical_and(squares >= low**2, squares < high**2, out=ring[rows])
        return ring


def is_ring(given: Any) -> bool:
    """Tell whether a detector is a pair of radii, and no image."""
    if not hasattr(given, "__len__") or isinstance(given, str) or hasattr(given, "axes_manager"):
        return False
    return len(given) == 2 and all(isinstance(end, str) or not np.ndim(end) for end in given)


def is_quantity(distance: Any) -> bool:
    """Tell whether a distance has a unit other than pixels."""
    if distance is None or isinstance(distance, Real):
        return False
    return units.split(distance, "a distance", "px")[1] not in units.PIXELS
