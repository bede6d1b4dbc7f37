"""The views that reduce a frame to a few sums for each detector, from its pixels or its array."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ..frames.source import Pixels
from ..frames.sums import add_into, kernel_slots, scatter_add, total, widen_half_floats
from ..io.errors import OptionError
from ..types import Array
from .geometry import Geometry

_MOST_BINS = 2**22
_DETECTORS_PER_SET = 8
"""One for each bit of a byte."""


def _find_runs(weights: Array) -> Array:
    """Return the start and the stop, as flat places, of each span of a row that has weight."""
    has_weight = weights.reshape(-1, weights.shape[-1]) != 0
    row, column = np.nonzero(np.diff(has_weight, prepend=False, append=False))
    runs: Array = (row * has_weight.shape[1] + column).reshape(-1, 2)
    return runs


def _view_as_numbers(weights: Array) -> Array:
    """Return truth values as bytes, which a kernel adds without first comparing them to 0."""
    if weights.dtype == bool:
        return weights.view(np.uint8)
    return weights


def require_in_range(in_range: bool) -> None:
    """Raise if a kernel has reported a pixel that it could not place."""
    if not in_range:
        raise IndexError("a pixel lies outside its frames")


def list_cells(pixels: Pixels, shape: tuple[int, int], cell_of_pixel: Array | None) -> Array:
    """Return where pixels lie in a flat array of `shape`, which is (frames, cells of each).

    A pixel whose cell is negative is left out. Without `cell_of_pixel`, each pixel is a cell.
    """
    from . import kernels

    dtype = np.uint32 if math.prod(shape) < 2**32 else np.int64
    cells = np.empty(len(pixels.places), dtype)
    slots, clock = kernel_slots(pixels.slots)
    count = kernels.list_cells(cells, shape, slots, clock, pixels.places, cell_of_pixel)
    require_in_range(count >= 0)
    return cells[:count]


class Projection(ABC):
    """A linear map from a frame to an array with a row for each detector."""

    def __init__(self, detectors: list[Array], depth: int, source_type: np.dtype[Any]) -> None:
        """Take an image of weights for each detector, and the number of sums that each gives."""
        self.shape = (len(detectors), depth)
        self.detectors = [weights.reshape(-1) for weights in detectors]
        self.are_plain = all(weights.dtype == bool for weights in detectors)
        """Whether every detector is a boolean mask."""
        self.dtype: np.dtype[Any]
        if source_type.kind == "f" or not self.are_plain:
            self.dtype = np.dtype(np.float64)
        elif source_type == np.uint64:
            self.dtype = np.dtype(np.uint64)
        else:
            self.dtype = np.dtype(np.int64)
        self._width = detectors[0].shape[-1]
        self._runs: list[Array] = []

    @abstractmethod
    def add_pixels(self, out: Array, pixels: Pixels) -> None:
        """Add listed pixels into the sums of their frames."""

    def of_frames(self, frames: Array) -> Array:
        """Return the sums of dense frames, with the shape ``(frames, detectors, depth)``."""
        out = np.zeros((len(frames), *self.shape), self.dtype)
        flat = frames.reshape(len(frames), -1)
        # The kernels take no half floats, no other byte order, and no array that is read-only.
        flat = np.require(flat, widen_half_floats(flat.dtype), ["C", "W"])
        if flat.shape[1] != len(self.detectors[0]):
            raise ValueError("the frames are not those that the detectors were made for")
        if not self._runs:
            self._runs = [_find_runs(each.reshape(-1, self._width)) for each in self.detectors]
        for k, detector in enumerate(self.detectors):
            weights = None if detector.dtype == bool else detector
            out[:, k] = self._sum_flat_frames(flat, weights, self._runs[k], k)
        return out

    @abstractmethod
    def _sum_flat_frames(self, frames: Array, weights: Array | None, runs: Array, k: int) -> Array:
        """Return the sums of detector `k`, which covers `runs`. A mask has no `weights`."""


class Virtual(Projection):
    """The sum over each detector."""

    def __init__(self, detectors: list[Array], source_type: np.dtype[Any]) -> None:
        super().__init__(detectors, depth=1, source_type=source_type)
        self._regions = _divide_into_regions(self.detectors) if self.are_plain else []
        self._table = self.detectors[0]
        if len(detectors) > 1 and not self.are_plain:
            self._table = np.stack(self.detectors, axis=1, dtype=np.float64)

    def add_pixels(self, out: Array, pixels: Pixels) -> None:
        from . import kernels

        out = out.reshape(len(out), -1)
        # Regions are for several detectors, and for sums of integers, which have to be checked.
        if not self.are_plain or (len(self.detectors) == 1 and pixels.values is None):
            sums = out.reshape(-1, *self._table.shape[1:])
            table = _view_as_numbers(self._table)
            slots, clock = kernel_slots(pixels.slots)
            in_range = kernels.weigh_pixels(sums, slots, clock, pixels.places, pixels.values, table)
            require_in_range(in_range)
            return
        # However many detectors there are, an event goes to one region. They sum their regions.
        are_counts = pixels.values is None and len(pixels.places) < 2**32
        sum_type = np.uint32 if are_counts else self.dtype
        for first, region_of_pixel, covered in self._regions:
            sums = np.zeros((len(out), len(covered)), sum_type)
            scatter_add(sums, pixels.places, pixels.values, pixels.slots, cells=region_of_pixel)
            detector_sums = out[:, first : first + covered.shape[1]]
            if are_counts:  # as floats, whose product is quick, and exact for such numbers
                detector_sums += (sums @ covered.astype(np.float64)).astype(out.dtype)
                continue
            for column, regions in zip(detector_sums.T, covered.T, strict=True):
                add_into(column, total(sums[:, regions], axis=1, dtype=self.dtype))

    def _sum_flat_frames(self, frames: Array, weights: Array | None, runs: Array, k: int) -> Array:
        from . import kernels

        if self.dtype.kind != "f" and frames.dtype.itemsize == 8:  # only such sums can wrap
            sums = total(frames[:, self.detectors[k]], axis=1, dtype=self.dtype)
        else:
            sums = np.empty(len(frames), self.dtype)
            kernels.sum_runs(frames, runs, weights, sums)
        return sums[:, None]


class _Regions(NamedTuple):
    """A division of the frame for one set of consecutive detectors."""

    first_detector: int
    region_of_pixel: Array
    covered: Array
    """Whether each region (a row) is covered by each detector of the set (a column)."""


def _divide_into_regions(detectors: list[Array]) -> list[_Regions]:
    """Divide the frame into regions, each of which every detector covers wholly or not at all.

    The detectors are flat boolean masks. There is one division for each set of eight.
    """
    if len(detectors) == 1:  # the regions are its outside and its inside
        covered = np.array([[False], [True]])
        return [_Regions(0, detectors[0].view(np.uint8), covered)]
    divisions = []
    for first in range(0, len(detectors), _DETECTORS_PER_SET):
        masks = detectors[first : first + _DETECTORS_PER_SET]
        patterns = np.zeros(len(masks[0]), np.uint8)  # bit k says that detector k covers the pixel
        for bit, mask in enumerate(masks):
            patterns |= mask.view(np.uint8) << bit
        # Each pattern that occurs is a region.
        counts = np.zeros(2**_DETECTORS_PER_SET, np.int64)
        scatter_add(counts, patterns)
        pattern_of_region = np.flatnonzero(counts)
        region_of_pattern = (np.cumsum(counts > 0) - 1).astype(np.uint8)
        bits = (pattern_of_region[:, None] >> np.arange(len(masks))) & 1
        divisions.append(_Regions(first, region_of_pattern[patterns], covered=bits > 0))
    return divisions


class Moments(Projection):
    """The sum over each detector, and the sums weighted by y and by x in stored pixels."""

    def __init__(self, detectors: list[Array], geometry: Geometry) -> None:
        geometry.require_one_image("a centre of mass")
        super().__init__(detectors, depth=3, source_type=np.dtype(np.float64))
        self._y = geometry.positions(0)
        self._x = geometry.positions(1)
        self._is_even = geometry.binning == 1 and self.are_plain and min(geometry.shape) > 1

    def add_pixels(self, out: Array, pixels: Pixels) -> None:
        from ..jit import reciprocal
        from . import kernels

        inverse_width = reciprocal(self._width)
        are_counts = pixels.values is None and len(pixels.places) < 2**kernels.COUNT_BITS
        for k, detector in enumerate(self.detectors):
            weights = _view_as_numbers(detector)
            if are_counts and self._is_even:
                self._add_counts(out[:, k], pixels, weights, inverse_width)
                continue
            sums = np.ascontiguousarray(out[:, k])
            slots, clock = kernel_slots(pixels.slots)
            in_range = kernels.moments_of_pixels(
                sums,
                slots,
                clock,
                pixels.places,
                pixels.values,
                weights,
                self._y,
                self._x,
                inverse_width,
            )
            require_in_range(in_range)
            out[:, k] = sums

    def _add_counts(self, out: Array, pixels: Pixels, covered: Array, inverse_width: Any) -> None:
        """Add plain counts in integers, which is quicker. The positions must be evenly spaced."""
        from . import kernels

        packed = np.zeros(2 * len(out), np.uint64)  # two words hold the three sums of a frame
        slots, clock = kernel_slots(pixels.slots)
        in_range = kernels.moments_of_counts(
            packed, slots, clock, pixels.places, covered, inverse_width
        )
        require_in_range(in_range)
        y0, y1 = self._y[:2]
        x0, x1 = self._x[:2]
        origins_and_steps = (y0, y1 - y0, x0, x1 - x0)
        kernels.unpack_moments(packed, self._width, origins_and_steps, out)

    def _sum_flat_frames(self, frames: Array, weights: Array | None, runs: Array, k: int) -> Array:
        from . import kernels

        sums = np.zeros((len(frames), 3))
        kernels.moments_of_runs(frames, runs, weights, self._y, self._x, sums)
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
        """Add listed pixels into the sums of their frames. `bins` may give each its own bin."""
        for k, weights in enumerate(self.detectors):
            slots, places, values = pixels
            if len(self.detectors) > 1:
                # Each frame has a row for each detector. A negative slot stays negative.
                slots = np.asarray(slots).astype(np.int64) * len(self.detectors) + k
            if not self._cover_all[k]:
                pixel_weights = weights[places]
                slots = np.where(pixel_weights != 0, slots, -1)
                if weights.dtype != bool:
                    values = pixel_weights if values is None else pixel_weights * values
            rows = out.reshape(-1, self.shape[1])
            places_or_bins = places if bins is None else bins
            scatter_add(rows, places_or_bins, values, slots, cells=self._bins)

    def _sum_flat_frames(self, frames: Array, weights: Array | None, runs: Array, k: int) -> Array:
        assert self._bins is not None
        sums = np.zeros((len(frames), self.shape[1]), self.dtype)
        covered: Array | slice = slice(None)
        if not self._cover_all[k]:
            covered = np.flatnonzero(self.detectors[k])
        bins = self._bins[covered]
        factors = None if weights is None else weights[covered]
        for frame, row in zip(frames, sums, strict=True):
            values = frame[covered] if factors is None else frame[covered] * factors
            scatter_add(row, bins, values)
        return sums


def radial_bins(geometry: Geometry, width: float, to_scale: bool) -> Array:
    """Return for each flat pixel the bin k for which k * width <= r < (k + 1) * width."""
    geometry.require_one_image("a radial profile")
    if not 0 < width < math.inf:
        raise OptionError("bin_width", "bin_width must be finite and positive")
    bins = np.empty(geometry.shape, np.int32)
    for rows, squares in geometry.squared_radii(to_scale):
        radii = np.sqrt(squares)
        steps = np.floor(radii / width)
        if steps.max() >= _MOST_BINS:
            cause = f"the profile would have over {_MOST_BINS} bins"
            advice = "give a larger bin_width, or a beam_center near the frame"
            raise OptionError("bin_width", f"{cause}; {advice}")
        # The division may round across an edge.
        is_too_low = radii >= (steps + 1) * width
        is_too_high = radii < steps * width
        bins[rows] = steps + is_too_low - is_too_high
    return bins.reshape(-1)
