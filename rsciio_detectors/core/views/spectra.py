"""Spectra of events or particles: of the whole detector, or of each pixel."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..events.pipeline import selected_pieces
from ..events.selection import Selection, Window, measure_named
from ..events.source import EventSource, Measure
from ..frames.layout import frame_axes, note_geometry
from ..frames.recording import Recording
from ..frames.stack import is_too_large
from ..frames.sums import scatter_add, type_holding
from ..io import limits
from ..io.chunking import navigation_chunks
from ..io.errors import FormatError, warn
from ..io.workers import ONE_THREAD, Workers
from ..options import kinds
from ..options.given import Options
from ..signal import units
from ..signal.axes import Axis
from ..signal.dictionary import navigator, signal_dict
from ..signal.metadata import NAVIGATOR, set_item
from ..types import Array, Quantity, Tree
from .image import Image

_MOST_BINS = 2**22
_CHUNK_BYTES = 256 * limits.MiB


@dataclass(frozen=True)
class Bins:
    """Bins of equal width. Bin k holds the values from ``origin + k * width``."""

    measure: Measure
    width: float
    origin: float
    window: Window

    @classmethod
    def make(cls, measure: Measure, bin_width: Quantity, window: Window) -> Self:
        """Check the user's width: a quantity for a measure with a unit, and otherwise a number."""
        width: float = 1
        if bin_width is not None and measure.unit:
            width = units.magnitude(bin_width, measure.unit, "bin_width")
        elif bin_width is not None and measure.is_whole:
            width = kinds.positive_integer(bin_width, f"bin_width of {measure.name}")
        elif bin_width is not None:
            width = kinds.positive_number(bin_width, f"bin_width of {measure.name}")
        origin = window[0] or 0
        return cls(measure, width, math.ceil(origin) if measure.is_whole else origin, window)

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
        measure = self.measure
        centre = (self.width - 1) / 2 if measure.is_whole else self.width / 2
        offset = units.tidy(self.origin + first * self.width + centre)
        return Axis(measure.name, count, float(self.width), offset, measure.unit, is_binned=True)


@dataclass(frozen=True)
class _Samples:
    """The selected events, as their places in an image and their bins."""

    source: EventSource
    selection: Selection
    image: Image
    bins: Bins

    def pieces(self, workers: Workers) -> Iterator[tuple[Array, Array]]:
        column = self.bins.measure.column
        wanted = self.image.wanted | {column}
        for events in selected_pieces(self.source, self.selection, wanted, workers):
            yield self.image.places(events), self.bins.of(events[column])

    def histogram(self, workers: Workers) -> tuple[int, Array, Array]:
        """Return the first bin, the counts from there, and the events of each pixel."""
        first, counts = 0, np.zeros(0, np.int64)
        image = np.zeros(self.image.shape, np.int64)

        def cover(low: int, stop: int) -> None:
            nonlocal first, counts
            before, after = max(0, first - low), max(0, stop - first - len(counts))
            if (size := before + len(counts) + after) > _MOST_BINS:
                cause = f"the spectrum would have {size} bins; give a window or a larger bin_width"
                raise FormatError(self.source.path, cause)
            first, counts = first - before, np.pad(counts, (before, after))

        cover(0, self.bins.least())
        for places, found in self.pieces(workers):
            if len(found):
                cover(int(found.min()), int(found.max()) + 1)
                scatter_add(counts, found - first)
                scatter_add(image, places)
        return first, counts, image


@dataclass(frozen=True)
class _Rows:
    """Makes the spectra of a range of rows, which counts on through the chips."""

    samples: _Samples
    first: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __call__(self, start: int, stop: int, workers: Workers = ONE_THREAD) -> Array:
        width, depth = self.shape[-2:]
        out = np.zeros(((stop - start) * width, depth), self.dtype)
        for places, found in self.samples.pieces(workers):
            slots = places.astype(np.int64) - start * width
            scatter_add(out, found - self.first, slots=np.where(slots < len(out), slots, -1))
        return out.reshape(-1, width, depth)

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


def spectrum_bins(source: EventSource, selection: Selection, options: Options) -> Bins:
    """Return the bins that the options ask for."""
    measure = source.best_measure or measure_named(source, "value", "a spectrum")
    return Bins.make(measure, options.bin_width, selection.window_on(measure.column))


def spectrum_range(
    source: EventSource, selection: Selection, options: Options
) -> tuple[Bins, int, int]:
    """Return the bins, the first and how many. Unless a window sets them, that takes a pass."""
    bins = spectrum_bins(source, selection, options)
    if None not in bins.window and bins.least() <= _MOST_BINS:
        return bins, 0, bins.least()
    samples = _Samples(source, selection, Image(source.detector, None), bins)
    first, counts, _ = samples.histogram(options.workers)
    return bins, first, len(counts)


def load_spectra(recording: Recording, selection: Selection, options: Options, lazy: bool) -> Tree:
    """Return the signal dictionary of the view "spectrum" or "spectrum_image"."""
    source, metadata = recording.source, recording.metadata
    bins = spectrum_bins(source, selection, options)
    image = replace(Image.of(source, options), weight=None)
    if options.view == "spectrum_image":
        if (coarser := image.binned(options.binning)) is None:
            pixels = f"the {image.shape[-2:]} pixels of a spectrum image"
            raise ValueError(f"binning={options.binning} must divide {pixels}")
        image = coarser
    samples = _Samples(source, selection, image, bins)
    first, counts, per_pixel = samples.histogram(options.workers)
    axis = bins.axis(first, len(counts))
    set_item(metadata, "Signal.quantity", "Counts")
    note_geometry(metadata, options)
    if options.view == "spectrum":
        data: Any = counts
        if lazy:
            import dask.array as da

            data = da.from_array(counts, options.chunks)
        return signal_dict(data, [axis], metadata, recording.original_metadata)

    axes = frame_axes(replace(recording, upsampling=image.upsampling), options)
    axes = [replace(each, navigate=True) for each in axes]
    dtype = type_holding(np.uint16, int(per_pixel.max()), 1)
    rows = _Rows(samples, first, (*image.shape, len(counts)), dtype)
    size = math.prod(rows.shape) * dtype.itemsize
    if is_too_large(size, lazy, source.path):
        warn(
            f"the spectra would take {size / 2**30:.1f} GiB, so the signal is lazy; "
            "a window, bin_width or binning makes it smaller"
        )
        lazy = True
    if lazy:
        data = rows.lazy(options.chunks)
        if len(axes) == 2:
            set_item(metadata, NAVIGATOR, navigator("Counts", per_pixel, axes))
    else:
        data = rows(0, math.prod(image.shape[:-1]), options.workers).reshape(rows.shape)
    return signal_dict(data, [*axes, axis], metadata, recording.original_metadata)
