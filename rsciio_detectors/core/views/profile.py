"""The view that sums each frame over y, as behind a spectrometer."""

import numpy as np

from ..frames.source import Pixels
from ..frames.sums import kernel_slots
from ..types import Array, DType
from .geometry import Geometry
from .projections import Histogram, require_in_range


class Profile(Histogram):
    """The sums over each detector, with a bin for each column of the result."""

    def __init__(self, detectors: list[Array], geometry: Geometry, source_type: DType) -> None:
        geometry.require_one_image("a profile")
        depth = geometry.pixels.axes[-1].size
        # No detector covers the columns that binning leaves out, so any bin will do for them.
        self._columns = geometry.find_columns().clip(max=depth - 1)
        super().__init__(detectors, depth, source_type, self._columns)
        self._binning = geometry.binning
        self._is_turned = geometry.pixels.is_turned

    def add_pixels(self, out: Array, pixels: Pixels, bins: Array | None = None) -> None:
        from . import kernels

        if pixels.values is not None or not self.are_plain:
            super().add_pixels(out, pixels)
            return
        slots, clock = kernel_slots(pixels.slots)
        for k, detector in enumerate(self.detectors):
            covered = detector.view(np.uint8)
            in_range = kernels.count_in_columns(
                out, k, slots, clock, pixels.places, self._columns, covered
            )
            require_in_range(in_range)

    def _sum_flat_frames(self, frames: Array, weights: Array | None, runs: Array, k: int) -> Array:
        from . import kernels

        may_wrap = self.dtype.kind != "f" and frames.dtype.itemsize == 8
        if may_wrap or self._is_turned:
            return super()._sum_flat_frames(frames, weights, runs, k)
        sums = np.zeros((len(frames), self._width), self.dtype)
        kernels.sum_columns(frames, runs, weights, sums)
        if self._binning == 1:
            return sums
        depth = self.shape[1]
        blocks = sums[:, : depth * self._binning].reshape(len(frames), depth, self._binning)
        binned: Array = blocks.sum(axis=2)
        return binned
