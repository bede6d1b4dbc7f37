"""From a plan to a spectrum, or to a spectrum for each pixel."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..events.pipeline import iter_selected
from ..events.selection import Selection
from ..events.source import EventSource, FramedEvents
from ..frames.sums import choose_sum_type, scatter_add
from ..io import limits
from ..io.chunking import navigation_chunks
from ..io.errors import OptionError
from ..io.workers import ONE_THREAD, Workers
from ..options.kinds import Chunks
from ..plan.plan import Plan
from ..types import Array, DType
from ..views.spectra import MOST_BINS, BinRange, Spectra
from .tables import events_of

_CHUNK_BYTES = 256 * limits.MiB


class Spectrum(NamedTuple):
    """The spectrum of all selected events."""

    bins: BinRange
    counts: Array
    per_pixel: Array
    """How many of the events each pixel has."""


@dataclass(frozen=True)
class _Events:
    """The selected events, as their places in an image and their bins."""

    source: EventSource
    selection: Selection
    view: Spectra

    def read(self, workers: Workers) -> Iterator[tuple[Array, Array]]:
        if isinstance(self.source, FramedEvents) and not len(self.source):
            return
        column = self.view.bins.measure.column
        wanted = self.view.image.wanted | {column}
        for events in iter_selected(self.source, self.selection, wanted, workers):
            yield self.view.image.places(events), self.view.bins.bin_of(events[column])


def make_spectrum(plan: Plan, view: Spectra) -> Spectrum:
    """Return the spectrum, whose bins reach over the window and over every event."""
    first = 0
    counts = np.zeros(0, np.int64)
    per_pixel = np.zeros(view.image.shape, np.int64)

    def extend(low: int, stop: int) -> None:
        nonlocal first, counts
        before = max(0, first - low)
        after = max(0, stop - first - len(counts))
        size = before + len(counts) + after
        if size > MOST_BINS:
            cause = f"the spectrum would have {size} bins; give a window or a larger bin_width"
            raise OptionError("bin_width", cause)
        first -= before
        counts = np.pad(counts, (before, after))

    extend(0, view.bins.count_in_window())
    for places, bins in _Events(events_of(plan), plan.selection, view).read(plan.workers):
        if len(bins):
            extend(int(bins.min()), int(bins.max()) + 1)
            scatter_add(counts, bins - first)
            scatter_add(per_pixel, places)
    return Spectrum(BinRange(first, len(counts)), counts, per_pixel)


@dataclass(frozen=True)
class SpectrumImage:
    """A spectrum for each pixel, none of which is made yet."""

    _events: _Events
    _first_bin: int
    shape: tuple[int, ...]
    dtype: DType

    @property
    def nbytes(self) -> int:
        """The size of the whole result."""
        return math.prod(self.shape) * self.dtype.itemsize

    def make_array(self, workers: Workers) -> Array:
        """Return all spectra."""
        return self._make_rows(0, math.prod(self.shape[:-2]), workers).reshape(self.shape)

    def make_dask_array(self, chunks: Chunks) -> Any:
        """Return a dask array. Each chunk reads the whole file, so there are few."""
        import dask.array as da
        from dask.delayed import delayed

        row_count = math.prod(self.shape[:-2])
        row_shape = self.shape[-2:]
        step = max(1, _CHUNK_BYTES // (math.prod(row_shape) * self.dtype.itemsize))
        make_rows: Any = delayed(self._make_rows, pure=False)
        arrays = []
        for start in range(0, row_count, step):
            stop = min(row_count, start + step)
            rows = make_rows(start, stop, ONE_THREAD)
            arrays.append(da.from_delayed(rows, (stop - start, *row_shape), self.dtype))
        data = da.concatenate(arrays).reshape(self.shape)
        if chunks == "auto":
            return data
        return data.rechunk(navigation_chunks(chunks, self.shape[:-1], self.shape[-1:], self.dtype))

    def _make_rows(self, start: int, stop: int, workers: Workers) -> Array:
        """Return the spectra of some rows of pixels, which count on through the chips."""
        width, depth = self.shape[-2:]
        out = np.zeros(((stop - start) * width, depth), self.dtype)
        for places, bins in self._events.read(workers):
            slots = places.astype(np.int64) - start * width
            scatter_add(out, bins - self._first_bin, slots=np.where(slots < len(out), slots, -1))
        return out.reshape(-1, width, depth)


def prepare_spectrum_image(plan: Plan, view: Spectra, spectrum: Spectrum) -> SpectrumImage:
    """Return the spectra of the pixels, given their sum, which decides their bins and type."""
    events = _Events(events_of(plan), plan.selection, view)
    dtype = choose_sum_type(np.uint16, int(spectrum.per_pixel.max()), terms=1)
    shape = (*view.image.shape, spectrum.bins.size)
    return SpectrumImage(events, spectrum.bins.first, shape, dtype)
