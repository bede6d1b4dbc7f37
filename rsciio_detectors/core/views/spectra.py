"""Spectra of hits or particles: of the whole detector, or of each pixel."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...timepix.pixet.metadata import LENGTH_UNIT, pixel_axes
from ..frames.stack import is_too_large
from ..frames.sums import binned, scatter_add, type_holding
from ..io import limits
from ..io.chunking import navigation_chunks
from ..io.errors import FormatError, warn
from ..io.workers import ONE_THREAD, Workers
from ..options.given import FrameOptions, positive_integer, window_option
from ..signal import units
from ..signal.axes import Axis, with_pixel_size
from ..signal.dictionary import navigator, signal_dict
from ..signal.metadata import NAVIGATOR, set_item
from ..types import Array, Quantity, Tree

VIEWS = ("image", "spectrum", "spectrum_image")
Samples = Callable[[Workers], Iterator[tuple[Array, Array]]]
"""Yields the flat place and the ToT or energy of each event. It can be pickled."""

_MOST_BINS = 2**22
_CHUNK_BYTES = 256 * limits.MiB


def quantity_window(window: Any, unit: str, name: str) -> tuple[float | None, float | None]:
    """Return a pair of quantities as numbers of `unit`."""
    low, high = (
        None if end is None else units.magnitude(end, unit, name, positive=False)
        for end in window_option(window, name)
    )
    return low, high


@dataclass(frozen=True)
class Bins:
    """Bins of equal width. Bin k holds the values from ``origin + k * width``."""

    is_energy: bool
    width: float
    origin: float
    window: tuple[Any, Any]

    @classmethod
    def make(cls, is_energy: bool, bin_width: Quantity, window: tuple[Any, Any]) -> Self:
        """Check the user's width: an energy, or a whole number of ToT counts."""
        width: float
        if is_energy:
            width = 1.0 if bin_width is None else units.magnitude(bin_width, "keV", "bin_width")
        else:
            width = positive_integer(1 if bin_width is None else bin_width, "bin_width of ToT")
        origin = window[0] or 0
        return cls(is_energy, width, origin if is_energy else math.ceil(origin), window)

    def of(self, values: Array) -> Array:
        """Return the bin of each value, far beyond the limit for an absurd one."""
        steps = np.floor((values - np.float64(self.origin)) / self.width).clip(-(2**40), 2**40)
        # The division may round across an edge.
        steps += values >= self.origin + (steps + 1) * self.width
        steps -= values < self.origin + steps * self.width
        return steps.astype(np.int64)

    def least(self) -> int:
        """Return the number of bins that the window spans, or 1 if it is open."""
        if self.window[1] is None:
            return 1
        return max(1, math.ceil(units.tidy((self.window[1] - self.origin) / self.width, 12)))

    def axis(self, first: int, count: int) -> Axis:
        """Return the axis of the bins' centres."""
        centre = self.width / 2 if self.is_energy else (self.width - 1) / 2
        name, unit = ("Energy", "keV") if self.is_energy else ("ToT", None)
        offset = units.tidy(self.origin + first * self.width + centre)
        return Axis(name, count, float(self.width), offset, unit, is_binned=True)


def _histogram(
    samples: Samples, bins: Bins, pixels: int, path: str, workers: Workers
) -> tuple[int, Array, Array]:
    """Return the first bin, the counts from there, and the events of each pixel."""
    first, counts, image = 0, np.zeros(0, np.int64), np.zeros(pixels, np.int64)

    def cover(low: int, stop: int) -> None:
        nonlocal first, counts
        before, after = max(0, first - low), max(0, stop - first - len(counts))
        if (size := before + len(counts) + after) > _MOST_BINS:
            cause = f"the spectrum would have {size} bins; give a window or a larger bin_width"
            raise FormatError(path, cause)
        first, counts = first - before, np.pad(counts, (before, after))

    cover(0, bins.least())
    for places, values in samples(workers):
        if len(values):
            found = bins.of(values)
            cover(int(found.min()), int(found.max()) + 1)
            counts += np.bincount(found - first, minlength=len(counts))
            np.add.at(image, places, 1)
    return first, counts, image


@dataclass(frozen=True)
class _Rows:
    """Makes the spectra of a range of rows, which counts on through the chips."""

    samples: Samples
    bins: Bins
    first: int
    stored: tuple[int, ...]
    binning: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __call__(self, start: int, stop: int, workers: Workers = ONE_THREAD) -> Array:
        height, width, depth = self.shape[-3:]
        out = np.zeros((stop - start, width, depth), self.dtype)
        for places, values in self.samples(workers):
            line, x = np.divmod(places, self.stored[-1])
            chip, y = np.divmod(line, self.stored[-2])
            y, x = y // self.binning, x // self.binning
            row = chip * height + y
            kept = (y < height) & (x < width) & (row >= start) & (row < stop)
            cells = ((row[kept] - start) * width + x[kept]).astype(np.int64) * depth
            scatter_add(out, cells + self.bins.of(values[kept]) - self.first, np.ones(len(cells)))
        return out

    def lazy(self, chunks: Any) -> Any:
        """Return a dask array. Each chunk reads the whole file, so there are few."""
        import dask.array as da
        from dask.delayed import delayed

        rows, tail = math.prod(self.shape[:-2]), self.shape[-2:]
        step = max(1, _CHUNK_BYTES // (math.prod(tail) * self.dtype.itemsize))
        spans = [(start, min(rows, start + step)) for start in range(0, rows, step)]
        task: Any = delayed(self.__call__, pure=False)
        parts = [da.from_delayed(task(a, b), (b - a, *tail), self.dtype) for a, b in spans]
        data = da.concatenate(parts).reshape(self.shape)
        if chunks == "auto":
            return data
        return data.rechunk(navigation_chunks(chunks, self.shape[:-1], self.shape[-1:], self.dtype))


def load_spectra(
    view: str,
    samples: Samples,
    bins: Bins,
    shape: tuple[int, ...],
    path: str,
    trees: tuple[Tree, Tree],
    options: FrameOptions,
    lazy: bool,
) -> Tree:
    """Return the signal dictionary of the view "spectrum" or "spectrum_image"."""
    if options.rearranges or options.frame_time is not None:
        raise ValueError(f"view={view!r} has no frames to cut, sum or arrange")
    first, counts, image = _histogram(samples, bins, math.prod(shape), path, options.workers)
    axis, (metadata, original) = bins.axis(first, len(counts)), trees
    if view == "spectrum":
        data: Any = counts
        if lazy:
            import dask.array as da

            data = da.from_array(counts, options.chunks)
        return signal_dict(data, [axis], metadata, original)

    factor = options.binning
    if factor > min(shape[-2:]) or any(side % factor for side in shape[-2:]):
        raise ValueError(
            f"binning={factor} must divide the {shape[-2:]} pixels of a spectrum image"
        )
    image = binned(image.reshape(shape), factor, image.dtype)
    axes = with_pixel_size(pixel_axes(shape), options.pixel_size, LENGTH_UNIT)
    axes[-2:] = [each.rescaled(factor, each.size // factor) for each in axes[-2:]]
    axes = [replace(each, navigate=True) for each in axes]
    dtype = type_holding(np.uint16, int(image.max()), 1)
    rows = _Rows(samples, bins, first, shape, factor, (*image.shape, len(counts)), dtype)
    size = image.size * len(counts) * dtype.itemsize
    if is_too_large(size, lazy, path):
        warn(
            f"the spectra would take {size / 2**30:.1f} GiB, so the signal is lazy; "
            "a window, bin_width or binning makes it smaller"
        )
        lazy = True
    if lazy:
        data = rows.lazy(options.chunks)
        if len(axes) == 2:
            set_item(metadata, NAVIGATOR, navigator("Counts", image, axes))
    else:
        data = rows(0, math.prod(image.shape[:-1]), options.workers).reshape(rows.shape)
    return signal_dict(data, [*axes, axis], metadata, original)
