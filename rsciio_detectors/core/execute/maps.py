"""Making the spectra of a map from a raw array, a band of rows at a time."""

import math
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..frames.mask import Mask
from ..frames.source import no_overflow
from ..frames.sums import add_into, choose_sum_type, total
from ..io.chunking import CHUNK_BYTES, navigation_chunks
from ..io.raw_array import RawArray
from ..io.scratch import scratch
from ..io.workers import ONE_THREAD, Workers
from ..options.kinds import Chunks
from ..plan.plan import Plan
from ..signal.axes import shape_of
from ..types import Array, DType
from ..views.maps import MapView

_CACHE_LINE = 64
_TILE_CHANNELS = 128
"""This number of images are transposed together, so that whole cache lines are written."""
_ANY_FLOATS = np.errstate(all="ignore")
"""NaN and infinity are data like any other."""


@dataclass(frozen=True)
class MapSpectra:
    """What it takes to read the spectra of a map. It holds no open file, so it can be pickled."""

    raw: RawArray
    """Its shape is (channel, y, x) if it is stored by image, and otherwise (y, x, channel)."""
    by_image: bool
    mask: Mask | None
    binning: int

    @classmethod
    def of(cls, plan: Plan, view: MapView) -> Self:
        """Return the spectra of a plan's map."""
        assert isinstance(plan.source, RawArray)
        positions = shape_of(plan.pixels.stored_axes)
        shape = (*positions, view.channels.size)
        if view.by_image:
            shape = (view.channels.size, *positions)
        raw = plan.source
        if raw.ndim < len(shape):
            raw = replace(raw, shape=shape)
        return cls(raw, view.by_image, plan.selection.mask, plan.pixels.binning)

    @property
    def _stored_shape(self) -> tuple[int, ...]:
        """The rows, columns and channels before binning."""
        if self.by_image:
            channels, height, width = self.raw.shape
            return height, width, channels
        return self.raw.shape

    @property
    def shape(self) -> tuple[int, int, int]:
        """The rows, columns and channels of the result."""
        height, width, channels = self._stored_shape
        return height // self.binning, width // self.binning, channels

    @property
    def dtype(self) -> DType:
        """A type in which binning cannot overflow."""
        return choose_sum_type(self.raw.dtype, None, self.binning**2)

    @property
    def sum_type(self) -> DType:
        """The type of the summed spectrum."""
        height, width, _ = self._stored_shape
        return choose_sum_type(self.raw.dtype, None, height * width)

    def make_array(self, workers: Workers, first: int = 0, last: int | None = None) -> Array:
        """Return the spectra of the result's rows from `first` up to `last`."""
        rows = range(self.shape[0])[first:last]
        spectra = np.empty((len(rows), *self.shape[1:]), self.dtype)
        row_bytes = self.raw.nbytes // self.shape[0]
        with no_overflow(self.raw), workers.bar(self.raw.path, len(rows) * row_bytes) as advance:

            def fill(band: range) -> None:
                self._fill(spectra[band.start - first : band.stop - first], band)
                advance(len(band) * row_bytes)

            workers.run(fill, _split(rows, row_bytes))
        return spectra

    @_ANY_FLOATS
    def _fill(self, spectra: Array, rows: range) -> None:
        """Put the spectra of some rows of the result into an array."""
        if self.binning == 1:
            self._read_masked(spectra, rows)
            return
        stored_rows = range(rows.start * self.binning, rows.stop * self.binning)
        stored = np.empty((len(stored_rows), *self._stored_shape[1:]), self.raw.dtype)
        self._read_masked(stored, stored_rows)
        _, width, channels = self.shape
        whole_bins = stored[:, : width * self.binning]
        bins = whole_bins.reshape(len(rows), self.binning, width, self.binning, channels)
        spectra[:] = total(total(bins, 1, self.dtype), 2, self.dtype)

    def _read_masked(self, spectra: Array, rows: range) -> None:
        """Put the spectra of some stored rows into an array, with zeros where they are masked."""
        if self.by_image:
            self._transpose_images(spectra, rows)
        else:
            spectra[:] = self.raw[rows.start : rows.stop]
        if self.mask:
            spectra[self.mask.pixels()[rows.start : rows.stop]] = 0

    def _transpose_images(self, spectra: Array, rows: range) -> None:
        channels = spectra.shape[-1]
        by_position = spectra.reshape(-1, channels)
        for first in range(0, channels, _TILE_CHANNELS):
            group = range(first, min(first + _TILE_CHANNELS, channels))
            by_position[:, group.start : group.stop] = self._read_tile(group, rows).T

    def _read_tile(self, channels: range, rows: range) -> Array:
        """Return some rows of some images, each as one line. It is valid until the next call."""
        raw = self.raw
        if raw.transposed:
            part = raw[channels.start : channels.stop, rows.start : rows.stop]
            return part.reshape(len(channels), -1)
        _, height, width = raw.shape
        row_bytes = width * raw.dtype.itemsize
        line_bytes = len(rows) * row_bytes
        # Lines that lie a power of two apart would compete for the same places in the cache.
        stride = (math.ceil(line_bytes / _CACHE_LINE) | 1) * _CACHE_LINE
        lines = scratch("map tile", len(channels) * stride, np.uint8).reshape(-1, stride)
        tile = lines[:, :line_bytes]
        with raw.file.open() as handle:
            for channel, line in zip(channels, tile, strict=True):
                start = raw.offset + (channel * height + rows.start) * row_bytes
                raw.file.fill(handle, start, line)
        return tile.view(raw.dtype)

    @_ANY_FLOATS
    def sum_spectra(self, workers: Workers) -> Array:
        """Return the sum over all positions that are not masked. It reads the file in order."""
        spectrum = np.zeros(self.shape[-1], self.sum_type)
        length = self.raw.shape[0]
        step_bytes = self.raw.nbytes // length
        spans = list(_split(range(length), step_bytes))
        with no_overflow(self.raw), workers.bar(self.raw.path, self.raw.nbytes) as advance:
            for span, sums in zip(spans, workers.map(self._sum_span, spans), strict=True):
                if self.by_image:
                    spectrum[span.start : span.stop] = sums
                else:
                    add_into(spectrum, sums)
                advance(len(span) * step_bytes)
        return spectrum

    @_ANY_FLOATS
    def _sum_span(self, span: range) -> Array:
        """Return the sums over the positions for a span of the file's first axis."""
        values = self.raw[span.start : span.stop]
        if self.by_image:
            if self.mask:
                values = self.mask(values)
            return total(values.reshape(len(span), -1), 1, self.sum_type)
        if self.mask:
            values[self.mask.pixels()[span.start : span.stop]] = 0
        return total(values.reshape(-1, self.shape[-1]), 0, self.sum_type)

    def make_dask_array(self, chunks: Chunks, shape: tuple[int, ...]) -> Any:
        """Return the spectra as a dask array of `shape`, which a line has without its y."""
        import dask.array as da

        def make_band(block_info: Any) -> Array:
            first, last = block_info[None]["array-location"][0]
            return self.make_array(ONE_THREAD, first, last)

        _, width, channels = self.shape
        wanted = navigation_chunks(chunks, shape[:-1], shape[-1:], self.dtype)
        heights = wanted[0] if len(shape) == len(self.shape) else (1,)
        bands = da.map_blocks(
            make_band,
            chunks=(heights, (width,), (channels,)),
            meta=np.empty((0, 0, 0), self.dtype),
            name=f"rsciio-detectors-{uuid.uuid4().hex}",
        )
        return bands.reshape(shape).rechunk(wanted)

    def make_dask_sum(self, workers: Workers) -> Any:
        """Return the summed spectrum as a dask array."""
        import dask.array as da
        from dask.delayed import delayed

        summing: Any = delayed(self.sum_spectra, pure=False, traverse=False)
        return da.from_delayed(summing(workers), self.shape[-1:], self.sum_type)


def _split(items: range, item_bytes: int) -> Iterator[range]:
    """Divide rows or images into spans that each take about a chunk of memory."""
    step = max(1, CHUNK_BYTES // item_bytes)
    for start in range(0, len(items), step):
        yield items[start : start + step]
