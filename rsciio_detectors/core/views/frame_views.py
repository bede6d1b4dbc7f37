"""The views of each frame: virtual images, the centre of mass, radial profiles and spectra."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..events.source import Wanted
from ..frames.corrections import Correction
from ..frames.source import Pixels
from ..maps.pixel_map import PixelSize
from ..options.kinds import Regions
from ..signal.axes import Axis
from ..types import Array, Columns, DType
from .geometry import Geometry, X, Y
from .image import Image
from .profile import Profile
from .projections import Histogram, Moments, Projection
from .spectra import Bins


@dataclass(frozen=True, kw_only=True, eq=False)
class FrameView:
    """Reduces each frame to a few sums for each detector, from its events or from its array."""

    name: str
    geometry: Geometry
    projection: Projection
    regions: Regions | None
    """The detectors as the user gave them."""
    corrections: tuple[Correction, ...]
    image: Image | None
    """Where events land, and what they weigh. Plain frames have none."""
    axis: Axis | None = None
    """That of a profile or a spectrum."""
    bins: Bins | None = None
    first_bin: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        """The detectors, and the sums of each."""
        return self.projection.shape

    @property
    def dtype(self) -> DType:
        """A type that holds any sum."""
        return self.projection.dtype

    @property
    def has_named_detectors(self) -> bool:
        """Whether the result has a leading axis over the detectors."""
        return isinstance(self.regions, Mapping)

    @property
    def step(self) -> PixelSize:
        """What one stored pixel is in a centre of mass."""
        return self.geometry.pixels.given_size or PixelSize(1.0, 1.0, "px")

    @property
    def wanted(self) -> Wanted:
        """The columns that it needs."""
        assert self.image is not None
        if self.bins:
            return self.image.wanted | {self.bins.measure.column}
        return self.image.wanted

    @property
    def only_counts_pixels(self) -> bool:
        """Whether its sums are exact in any order, and need no more of an event than its pixel."""
        assert self.image is not None
        is_on_sensor = self.wanted == {"pixel"} and self.image.binning == 1
        return is_on_sensor and self.projection.are_plain and not self.corrections

    def add(self, out: Array, slots: Array, events: Columns) -> None:
        """Add each event into the sums of its frame."""
        assert self.image is not None
        pixels = self.image.pixels(slots, events)
        if self.bins and isinstance(self.projection, Histogram):
            bins = self.bins.bin_of(events[self.bins.measure.column]) - self.first_bin
            # A value on the edge of a window may round into the next bin.
            self.projection.add_pixels(out, pixels, bins.clip(0, self.shape[1] - 1))
        else:
            self.add_pixels(out, pixels)

    def list_counts(self, slots: Array, events: Columns, frame_count: int) -> list[Array] | None:
        """Return the flat places in the sums of some frames at which `add` would each add one.

        Only a profile of plain counts has these. Its sums are far larger than such a list.
        """
        assert self.image is not None
        if not (isinstance(self.projection, Profile) and self.projection.are_plain):
            return None
        if self.image.weight or self.corrections:
            return None
        return list(self.projection.list_cells(self.image.pixels(slots, events), frame_count))

    def add_pixels(self, out: Array, pixels: Pixels) -> None:
        """Add listed pixels into the sums of their frames."""
        for correction in self.corrections:
            pixels = correction.on_pixels(pixels, self.geometry.shape)
        if pixels.values is not None:  # which also spares compiling each kernel for every type
            pixels = pixels._replace(values=np.require(pixels.values, self.dtype, ["C", "W"]))
        self.projection.add_pixels(out, pixels)

    def reduce_frames(self, frames: Array) -> Array:
        """Return the sums of dense frames."""
        for correction in self.corrections:
            frames = correction(frames)
        return self.projection.of_frames(frames)

    def finish(self, sums: Any) -> Any:
        """Return the values of the result, given a NumPy or dask array of ``(*scan, *shape)``.

        They have the axes ``([detector], [component], *scan, [bin])``, and never none at all.
        """
        if self.has_named_detectors:
            values = np.moveaxis(sums, -2, 0)
        else:
            values = sums[..., 0, :]
        if isinstance(self.projection, Moments):
            return self._centres_of_mass(values)
        if self.axis is None and values.ndim > 1:
            return values[..., 0]
        return values

    def _centres_of_mass(self, moments: Any) -> Any:
        """Return x and y from the beam, as the turned frames have them. Empty frames give NaN."""
        pixels = self.geometry.pixels
        weight = moments[..., 0]
        weight = np.where(weight == 0, np.nan, weight)
        shifts = {}
        for axis, step in ((Y, self.step.y), (X, self.step.x)):
            shift = moments[..., 1 + axis] / weight
            shift -= pixels.centre[axis]
            shift *= -step if self.geometry.is_reversed(axis) else step
            shifts[axis] = shift
        components = [shifts[X], shifts[Y]]
        if pixels.turn.transposed:
            components.reverse()
        return np.stack(components, axis=int(self.has_named_detectors))
