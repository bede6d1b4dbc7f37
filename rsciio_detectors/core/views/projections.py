"""The views that reduce a frame to a few sums for each detector, from its pixels or its array."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..frames.source import Pixels
from ..frames.sums import add_into, kernel_slots, scatter_add, total
from ..types import Array
from .geometry import Geometry

_MOST_BINS = 2**22


def _runs(weights: Array) -> Array:
    """Return the range of flat places of each stretch of a row that has weight."""
    rows = weights.reshape(-1, weights.shape[-1]) != 0
    line, column = np.nonzero(np.diff(rows, prepend=False, append=False))
    runs: Array = (line * rows.shape[1] + column).reshape(-1, 2)
    return runs


def _for_kernels(pixels: Pixels) -> tuple[Any, Any, Array, Array | None]:
    return *kernel_slots(pixels.slots), pixels.places, pixels.values


def _as_numbers(weights: Array) -> Array:
    """Return truth values as bytes, which a kernel adds without first comparing them to 0."""
    return weights.view(np.uint8) if weights.dtype == bool else weights


def _require_in_range(all_were: bool) -> None:
    if not all_were:
        raise IndexError("a pixel lies outside its frames")


class Projection(ABC):
    """A linear map from a frame to an array with a row for each detector."""

    def __init__(self, detectors: list[Array], depth: int, source_type: np.dtype[Any]) -> None:
        self.shape = len(detectors), depth
        self.detectors = [weights.reshape(-1) for weights in detectors]
        self.are_plain = all(weights.dtype == bool for weights in detectors)
        self.dtype: np.dtype[Any] = np.dtype(np.uint64 if source_type == np.uint64 else np.int64)
        if source_type.kind == "f" or not self.are_plain:
            self.dtype = np.dtype(np.float64)
        self._width = detectors[0].shape[-1]
        self._runs: list[Array] = []

    @abstractmethod
    def add_pixels(self, out: Array, pixels: Pixels) -> None:
        """Add listed pixels into the sums of their frames."""

    def of_frames(self, frames: Array) -> Array:
        """Return the sums of dense frames."""
        out = np.zeros((len(frames), *self.shape), self.dtype)
        flat = frames.reshape(len(frames), -1)
        # The kernels take neither another byte order nor an array that is read-only.
        flat = np.require(flat, flat.dtype.newbyteorder("="), ["C", "W"])
        if flat.shape[1] != len(self.detectors[0]):
            raise ValueError("the frames are not those that the detectors were made for")
        if not self._runs:
            self._runs = [_runs(each.reshape(-1, self._width)) for each in self.detectors]
        for k, (weights, runs) in enumerate(zip(self.detectors, self._runs, strict=True)):
            out[:, k] = self._of_flat_frames(
                flat, None if weights.dtype == bool else weights, runs, k
            )
        return out

    @abstractmethod
    def _of_flat_frames(self, frames: Array, weights: Array | None, runs: Array, k: int) -> Array:
        """Return the sums of detector `k`."""


class Virtual(Projection):
    """The sum over each detector."""

    def __init__(self, detectors: list[Array], source_type: np.dtype[Any]) -> None:
        super().__init__(detectors, 1, source_type)
        self._regions = _regions(self.detectors) if self.are_plain else []
        self._table = self.detectors[0]
        if len(detectors) > 1 and not self.are_plain:
            self._table = np.stack(self.detectors, 1, dtype=np.float64)

    def add_pixels(self, out: Array, pixels: Pixels) -> None:
        from . import kernels

        out = out.reshape(len(out), -1)
        # Regions are for several detectors, and for sums of integers, which have to be checked.
        if not self.are_plain or (len(self.detectors) == 1 and pixels.values is None):
            sums, table = out.reshape(-1, *self._table.shape[1:]), _as_numbers(self._table)
            _require_in_range(kernels.weigh_pixels(sums, *_for_kernels(pixels), table))
            return
        # However many detectors there are, an event goes to one region. They sum their regions.
        for first, cells, covered in self._regions:
            counts = pixels.values is None and len(pixels.places) < 2**32
            sums = np.zeros((len(out), len(covered)), np.uint32 if counts else self.dtype)
            scatter_add(sums, pixels.places, pixels.values, pixels.slots, cells)
            own = out[:, first : first + covered.shape[1]]
            if counts:  # as floats, whose product is quick, and exact for such numbers
                own += (sums @ covered.astype(np.float64)).astype(out.dtype)
                continue
            for column, regions in zip(own.T, covered.T, strict=True):
                add_into(column, total(sums[:, regions], 1, self.dtype))

    def _of_flat_frames(self, frames: Array, weights: Array | None, runs: Array, k: int) -> Array:
        from . import kernels

        if self.dtype.kind != "f" and frames.dtype.itemsize == 8:  # only such sums can wrap
            return total(frames[:, self.detectors[k]], 1, self.dtype)[:, None]
        sums = np.empty(len(frames), self.dtype)
        kernels.sum_runs(frames, runs, weights, sums)
        return sums[:, None]


def _regions(detectors: list[Array]) -> list[tuple[int, Array, Array]]:
    """Divide the frame into regions, each of which every detector covers wholly or not at all.

    That is done for eight detectors at a time. Return for each set its first detector, the region
    of each pixel, and whether each region is covered by each detector.
    """
    if len(detectors) == 1:
        return [(0, detectors[0].view(np.uint8), np.array([[False], [True]]))]
    found = []
    for first in range(0, len(detectors), 8):
        some = detectors[first : first + 8]
        patterns = np.zeros(len(some[0]), np.uint8)  # bit k says that detector k covers the pixel
        for bit, covers in enumerate(some):
            patterns |= covers.view(np.uint8) << bit
        counts = np.zeros(256, np.int64)
        scatter_add(counts, patterns)
        present = np.flatnonzero(counts)
        numbers = (np.cumsum(counts > 0) - 1).astype(np.uint8)
        found.append((first, numbers[patterns], present[:, None] >> np.arange(len(some)) & 1 > 0))
    return found


class Moments(Projection):
    """The sum over each detector, and the sums weighted by y and by x in stored pixels."""

    def __init__(self, detectors: list[Array], geometry: Geometry) -> None:
        geometry.require_one_image("a centre of mass")
        super().__init__(detectors, 3, np.dtype(np.float64))
        self._positions = geometry.positions(0), geometry.positions(1)
        self._is_even = geometry.binning == 1 and self.are_plain and min(geometry.shape) > 1

    def add_pixels(self, out: Array, pixels: Pixels) -> None:
        from ..jit import reciprocal
        from . import kernels

        inverse = reciprocal(self._width)
        are_counts = pixels.values is None and len(pixels.places) < 2**kernels.COUNT_BITS
        for k, weights in enumerate(map(_as_numbers, self.detectors)):
            if are_counts and self._is_even:
                self._add_counts(out[:, k], pixels, weights, inverse)
                continue
            sums = np.ascontiguousarray(out[:, k])
            _require_in_range(
                kernels.moments_of_pixels(
                    sums, *_for_kernels(pixels), weights, *self._positions, inverse
                )
            )
            out[:, k] = sums

    def _add_counts(self, out: Array, pixels: Pixels, covered: Array, inverse: Any) -> None:
        """Add plain counts in integers, which is quicker. The positions must be evenly spaced."""
        from . import kernels

        sums = np.zeros(2 * len(out), np.uint64)
        _require_in_range(
            kernels.moments_of_counts(sums, *_for_kernels(pixels)[:3], covered, inverse)
        )
        (y0, y1), (x0, x1) = (positions[:2] for positions in self._positions)
        kernels.unpack_moments(sums, self._width, (y0, y1 - y0, x0, x1 - x0), out)

    def _of_flat_frames(self, frames: Array, weights: Array | None, runs: Array, k: int) -> Array:
        from . import kernels

        sums = np.zeros((len(frames), 3))
        kernels.moments_of_runs(frames, runs, weights, *self._positions, sums)
        return sums


class Histogram(Projection):
    """The sums over each detector, divided into bins."""

    def __init__(
        self, detectors: list[Array], depth: int, source_type: np.dtype[Any], bins: Array | None
    ) -> None:
        """`bins` has the bin of each pixel. Without it, each event comes with its own."""
        super().__init__(detectors, depth, source_type)
        self._bins = bins
        self._cover_all = [weights.dtype == bool and weights.all() for weights in self.detectors]

    def add_pixels(self, out: Array, pixels: Pixels, bins: Array | None = None) -> None:
        for k, weights in enumerate(self.detectors):
            slots, places, values = pixels
            if len(self.detectors) > 1:
                slots = (
                    np.asarray(slots).astype(np.int64) * len(self.detectors) + k
                )  # still negative if it was
            if not self._cover_all[k]:
                own = weights[places]
                slots = np.where(own != 0, slots, -1)
                if weights.dtype != bool:
                    values = own if values is None else own * values
            rows = out.reshape(-1, self.shape[1])
            scatter_add(rows, places if bins is None else bins, values, slots, self._bins)

    def _of_flat_frames(self, frames: Array, weights: Array | None, runs: Array, k: int) -> Array:
        assert self._bins is not None
        sums = np.zeros((len(frames), self.shape[1]), self.dtype)
        covered: Any = slice(None) if self._cover_all[k] else np.flatnonzero(self.detectors[k])
        bins, factors = self._bins[covered], None if weights is None else weights[covered]
        for frame, row in zip(frames, sums, strict=True):
            scatter_add(row, bins, frame[covered] if factors is None else frame[covered] * factors)
        return sums


def radial_bins(geometry: Geometry, width: float, to_scale: bool) -> Array:
    """Return for each flat pixel the bin k for which k * width <= r < (k + 1) * width."""
    geometry.require_one_image("a radial profile")
    if not 0 < width < math.inf:
        raise ValueError("bin_width must be finite and positive")
    bins = np.empty(geometry.shape, np.int32)
    for rows, squares in geometry.squared_radii(to_scale):
        radii = np.sqrt(squares)
        steps = np.floor(radii / width)
        if steps.max() >= _MOST_BINS:
            cause = f"the profile would have over {_MOST_BINS} bins"
            raise ValueError(f"{cause}; give a larger bin_width, or a beam_center near the frame")
        # The division may round across an edge.
        bins[rows] = steps + (radii >= (steps + 1) * width) - (radii < steps * width)
    return bins.reshape(-1)
