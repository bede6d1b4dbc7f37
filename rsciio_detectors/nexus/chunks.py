"""Datasets of one dimension whose chunks are shuffled and deflated here, and not by HDF5.

That lets threads share the work, and no damaged chunk ever reaches a filter of HDF5.
"""

from __future__ import annotations

import io
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from ..core.io.errors import FormatError
from ..core.io.files import PADDING, DataFile
from ..core.io.hdf5 import find_dataset
from ..core.io.scratch import scratch
from ..core.types import Array, DType

if TYPE_CHECKING:
    import h5py

CHUNK = 2**16
"""The values in a chunk."""
_SHUFFLE_THEN_DEFLATE = [2, 1]
"""HDF5's codes for the filters."""


def create_column(group: h5py.Group, name: str, dtype: DType) -> h5py.Dataset:
    """Return a new, empty dataset for `append_chunk`."""
    filters = {"shuffle": True, "compression": "gzip", "compression_opts": 1}
    stored_type = dtype.newbyteorder("<")
    return group.create_dataset(
        name, (0,), stored_type, maxshape=(None,), chunks=(CHUNK,), **filters
    )


def pack_chunk(values: Array) -> bytes:
    """Return up to `CHUNK` values as HDF5's filters would store them."""
    from imagecodecs import deflate_encode

    stored = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    planes = np.zeros((stored.itemsize, CHUNK), np.uint8)
    planes[:, : len(stored)] = stored.view(np.uint8).reshape(-1, stored.itemsize).T
    return bytes(deflate_encode(planes.tobytes(), level=1))


def append_chunk(dataset: h5py.Dataset, content: bytes, count: int) -> None:
    """Add a packed chunk of `count` values. Only the last one may be short."""
    start = len(dataset)
    dataset.resize((start + count,))
    dataset.id.write_direct_chunk((start,), content)


def write_column(group: h5py.Group, name: str, values: Array) -> h5py.Dataset:
    """Write a whole array."""
    dataset = create_column(group, name, values.dtype)
    for start in range(0, len(values), CHUNK):
        some = values[start : start + CHUNK]
        append_chunk(dataset, pack_chunk(some), len(some))
    return dataset


@dataclass(frozen=True, eq=False)
class Column:
    """Where the chunks of a dataset lie. Reading them needs no HDF5."""

    file: DataFile
    name: str
    dtype: DType
    size: int
    chunks: Array
    """The first byte and the size of each."""

    @classmethod
    def find(cls, group: h5py.Group | None, name: str, file: DataFile) -> Self:
        """Return the dataset at the path `name`, given its group, once its form is checked."""
        _, _, leaf = name.rpartition("/")
        dataset = find_dataset(group, leaf)
        if dataset is None:
            raise FormatError(file.path, "the dataset is missing, or in another file", name)
        properties = dataset.id.get_create_plist()
        filters = [properties.get_filter(k)[0] for k in range(properties.get_nfilters())]
        is_as_written = dataset.chunks == (CHUNK,) and filters == _SHUFFLE_THEN_DEFLATE
        dtype = dataset.dtype
        is_plain = dtype.kind in "iuf" and dtype.itemsize in (1, 2, 4, 8) and dtype.str[0] != ">"
        if not (is_as_written and is_plain):
            cause = (
                f"an event store must hold numbers in chunks of {CHUNK}, with only the shuffle "
                "and gzip filters"
            )
            raise FormatError(file.path, cause, name)
        found: list[h5py.h5d.StoreInfo] = []
        dataset.id.chunk_iter(found.append)
        (size,) = dataset.shape
        starts = [chunk.chunk_offset[0] for chunk in found]
        if len(starts) != -(-size // CHUNK) or starts != list(range(0, size, CHUNK)):
            raise FormatError(file.path, "chunks are missing or out of place", name)
        if any(each.filter_mask or each.byte_offset + each.size > file.size for each in found):
            raise FormatError(file.path, "a chunk is uncompressed, or outside the file", name)
        chunks = np.array([(chunk.byte_offset, chunk.size) for chunk in found], np.int64)
        return cls(file, name, dtype, size, chunks)

    def read_all(self) -> Array:
        """Return every value."""
        # Opening a store calls this, and should not wait for Numba to start.
        value_bytes = np.empty((self.size, self.dtype.itemsize), np.uint8)
        for number, start in enumerate(range(0, self.size, CHUNK)):
            value_bytes[start : start + CHUNK] = self._unpack(number).T[: self.size - start]
        values = value_bytes.view(self.dtype).reshape(-1)
        return values.astype(self.dtype.newbyteorder("="), copy=False)

    def read(self, spans: Iterable[tuple[int, int]]) -> Array:
        """Return the values of some rising spans of rows, end to end."""
        from . import kernels

        spans = [(start, stop) for start, stop in spans if stop > start]
        bits = np.empty(sum(stop - start for start, stop in spans), f"u{self.dtype.itemsize}")
        filled = 0
        unpacked = -1
        with self.file.open() as handle:
            for start, stop in spans:
                for number in range(start // CHUNK, -(-stop // CHUNK)):
                    if number != unpacked:
                        planes = self._unpack(number, handle)
                        unpacked = number
                    first = max(start - number * CHUNK, 0)
                    count = min(stop - number * CHUNK, CHUNK) - first
                    kernels.unshuffle(planes, first, bits[filled : filled + count])
                    filled += count
        return bits.view(self.dtype.newbyteorder("="))

    def _unpack(self, number: int, handle: io.FileIO | None = None) -> Array:
        """Return a chunk with a row for each byte of a value. It is valid until the next call."""
        from imagecodecs import DeflateError, deflate_decode

        offset, size = self.chunks[number].tolist()
        full_size = CHUNK * self.dtype.itemsize
        packed = self.file.padded(offset, offset + size, reuse=True, handle=handle)[:-PADDING]
        planes = scratch("planes", full_size, np.uint8)
        try:
            unpacked_size = len(deflate_decode(packed.data, out=planes.data))  # type: ignore[arg-type]
        except DeflateError:
            unpacked_size = 0
        if unpacked_size != full_size:
            place = f"{self.name}, chunk {number} (byte {offset})"
            raise FormatError(self.file.path, "the compressed data are damaged", place)
        return planes.reshape(-1, CHUNK)
