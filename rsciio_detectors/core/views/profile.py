"""The view that sums each frame over y, as behind a spectrometer."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..frames.source import Pixels
from ..frames.sums import scatter_add
from ..types import Array, DType
from .geometry import Geometry
from .projections import Histogram, list_cells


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

    @cached_property
    def _cells_of_pixels(self) -> list[Array]:
        """For each detector, the flat place of each pixel among a frame's sums, or -1."""
        depth = self.shape[1]
        # The table of a large frame outgrows the cache, so a small type is quicker.
        columns = self._columns.astype(np.min_scalar_type(-math.prod(self.shape) - 1))
        return [
            np.where(covered, columns + k * depth, -1) for k, covered in enumerate(self.detectors)
        ]

    def list_cells(self, pixels: Pixels, frame_count: int) -> Iterator[Array]:
        """Yield for each boolean detector the flat places that pixels have in the frames' sums."""
        shape = (frame_count, math.prod(self.shape))
        for cell_of_pixel in self._cells_of_pixels:
            yield list_cells(pixels, shape, cell_of_pixel)

    def add_pixels(self, out: Array, pixels: Pixels, bins: Array | None = None) -> None:
        if pixels.values is not None or not self.are_plain:
            super().add_pixels(out, pixels)
            return
        for cells in self.list_cells(pixels, len(out)):
            scatter_add(out, cells)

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
