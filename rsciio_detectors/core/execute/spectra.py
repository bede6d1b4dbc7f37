"""From a plan to a spectrum, or to a spectrum for each pixel."""

import math
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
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
_LEAST_TYPE = np.dtype(np.uint16)


class Spectrum(NamedTuple):
    """The spectrum of all selected events."""

    bins: BinRange
    counts: Array
    per_pixel: Array
    """How many of the events each pixel has. It is empty unless each pixel gets a spectrum."""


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

    def extend(low: int, stop: int) -> None:
        nonlocal first, counts
        before = max(0, first - low)
        after = max(0, stop - first - len(counts))
        size = before + len(counts) + after
        if size > MOST_BINS:
            cause = f"the spectrum would have over {MOST_BINS} bins"
            raise OptionError("bin_width", f"{cause}; give a larger bin_width or a narrower window")
        if view.per_pixel:
            least_bytes = math.prod(view.image.shape) * size * _LEAST_TYPE.itemsize
            limits.require_possible_result(least_bytes, plan.source.path)
        if before or after:
            first -= before
            counts = np.pad(counts, (before, after))

    extend(0, view.bins.count_in_window())
    shape = view.image.shape if view.per_pixel else (0,)
    per_pixel = np.zeros(shape, np.int64)
    for places, bins in _Events(events_of(plan), plan.selection, view).read(plan.workers):
        if len(bins):
            extend(int(bins.min()), int(bins.max()) + 1)
            scatter_add(counts, bins - first)
            if view.per_pixel:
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
        return self._make_spectra(0, self.shape, workers)

    def make_dask_array(self, chunks: Chunks) -> Any:
        """Return a dask array. Each chunk reads the whole file, so there are few."""
        import dask.array as da

        row_count = math.prod(self.shape[:-2])
        width, depth = self.shape[-2:]
        pixels_per_chunk = max(1, _CHUNK_BYTES // (depth * self.dtype.itemsize))
        # A chunk has whole rows, or a part of one. Rows count on through the chips.
        sizes = (max(1, pixels_per_chunk // width), min(width, pixels_per_chunk), depth)
        own_chunks = da.core.normalize_chunks(sizes, (row_count, width, depth))
        name = f"rsciio-detectors-{uuid.uuid4().hex}"
        graph = {}
        for row, column, _ in np.ndindex(*map(len, own_chunks)):
            first_pixel = row * sizes[0] * width + column * sizes[1]
            shape = (own_chunks[0][row], own_chunks[1][column], depth)
            task = partial(self._make_spectra, first_pixel, shape, ONE_THREAD)
            graph[name, row, column, 0] = (task,)
        meta = np.empty((0, 0, 0), self.dtype)
        data = da.Array(graph, name, own_chunks, meta=meta).reshape(self.shape)
        if chunks == "auto":
            return data
        return data.rechunk(navigation_chunks(chunks, self.shape[:-1], self.shape[-1:], self.dtype))

    def _make_spectra(self, first_pixel: int, shape: tuple[int, ...], workers: Workers) -> Array:
        """Return the spectra of as many consecutive pixels as fill a shape."""
        out = np.zeros((math.prod(shape[:-1]), shape[-1]), self.dtype)
        for places, bins in self._events.read(workers):
            slots = places.astype(np.int64) - first_pixel
            scatter_add(out, bins - self._first_bin, slots=np.where(slots < len(out), slots, -1))
        return out.reshape(shape)


def prepare_spectrum_image(plan: Plan, view: Spectra, spectrum: Spectrum) -> SpectrumImage:
    """Return the spectra of the pixels, given their sum, which decides their bins and type."""
    events = _Events(events_of(plan), plan.selection, view)
    dtype = choose_sum_type(_LEAST_TYPE, int(spectrum.per_pixel.max()), terms=1)
    shape = (*view.image.shape, spectrum.bins.size)
    return SpectrumImage(events, spectrum.bins.first, shape, dtype)
