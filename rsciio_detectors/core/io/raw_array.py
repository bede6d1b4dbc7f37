"""The one proxy for data that lie unread in a file: an offset, a type and a shape."""

import math
import uuid
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..types import Array, DType
from .chunking import navigation_chunks
from .errors import FormatError, salvage_or_raise
from .files import PADDING, DataFile
from .limits import MiB
from .scratch import aligned_bytes
from .workers import Workers

_READ_BYTES = 16 * MiB
_TRANSPOSED_BYTES = 2 * MiB
"""This much stays in the cache while its images are transposed."""
_LARGEST_WHOLE_FRAME = 256 * MiB


@dataclass(frozen=True)
class RawArray:
    """An uncompressed array in a file, which holds no open file and so can be pickled.

    It has an array's ``shape``, ``dtype`` and ``ndim``. Indexing it reads only that part, into a
    new C-ordered array. Any read raises `FormatError` if the file has changed since it was opened.
    """

    file: DataFile
    offset: int
    dtype: DType
    shape: tuple[int, ...]
    transposed: bool = False
    """Whether each image is stored column by column."""

    @property
    def path(self) -> str:
        """The path of the file."""
        return self.file.path

    @property
    def ndim(self) -> int:
        """The number of dimensions."""
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        """The size of the values."""
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def end(self) -> int:
        """The size that the file should have."""
        return self.offset + self.nbytes

    @property
    def _stored_shape(self) -> tuple[int, ...]:
        if not self.transposed:
            return self.shape
        *others, height, width = self.shape
        return (*others, width, height)

    def size_error(self) -> FormatError:
        """Return the error for a file of another size than the header says."""
        cause = f"the header calls for {self.end} bytes, but the file has {self.file.size}"
        return FormatError(self.file.path, cause, f"byte {min(self.end, self.file.size)}")

    def fit_to_file(self, salvage: bool, frame_dimensions: int) -> Self:
        """Return the array if the file holds all of it, or with `salvage` its whole frames.

        Frames that do not complete one step of the first axis are kept only if there is no such
        step: the result has to be a box.
        """
        if self.file.size >= self.end:
            return self
        shape = list(self.shape)
        present = max(0, self.file.size - self.offset) // self.dtype.itemsize
        navigated = max(0, self.ndim - frame_dimensions)
        intact = 0
        for axis in range(navigated):
            steps = present // math.prod(shape[axis + 1 :])
            shape[axis] = max(1, steps)
            if steps:
                intact = math.prod(shape[:navigated])
                break
        salvage_or_raise(self.size_error(), salvage, intact)
        return replace(self, shape=tuple(shape))

    def read(self, workers: Workers) -> Array:
        """Return the whole array."""
        if self.transposed:
            return self._read_transposed(workers)
        content = aligned_bytes(self.nbytes, self.offset)
        with workers.bar(self.file.path, len(content)) as advance:

            def fill(start: int) -> None:
                block = content[start : start + _READ_BYTES]
                with self.file.open() as handle:
                    self.file.fill(handle, self.offset + start, block)
                advance(len(block))

            workers.run(fill, range(0, len(content), _READ_BYTES))
        return content.view(self.dtype).reshape(self.shape)

    def _read_transposed(self, workers: Workers) -> Array:
        height, width = self.shape[-2:]
        images = np.empty((math.prod(self.shape[:-2]), height, width), self.dtype)
        step = max(1, _TRANSPOSED_BYTES // images[0].nbytes)

        def fill(first: int) -> None:
            batch = images[first : first + step]
            start = self.offset + first * images[0].nbytes
            content = self.file.padded(start, start + batch.nbytes, reuse=True)[:-PADDING]
            batch[:] = content.view(self.dtype).reshape(-1, width, height).swapaxes(1, 2)

        workers.run(fill, range(0, len(images), step))
        return images.reshape(self.shape)

    def __getitem__(self, key: Any) -> Array:
        with self.file.open() as handle:
            stored = np.memmap(handle, self.dtype, "r", self.offset, self._stored_shape or (1,))
            if self.transposed:
                wanted = stored.swapaxes(-1, -2)[key]
            else:
                wanted = stored.reshape(self.shape)[key]
            if not (isinstance(wanted, np.memmap) and wanted.flags.c_contiguous and wanted.size):
                return np.array(wanted, self.dtype, order="C")
            # Reading is quicker than faulting the pages in, and a failing disk raises an error.
            start = self.offset + wanted.ctypes.data - stored.ctypes.data
            content = aligned_bytes(wanted.nbytes, start)
            self.file.fill(handle, start, content)
            return content.view(self.dtype).reshape(wanted.shape)

    def to_dask(self, chunks: object, frame_dimensions: int) -> Any:
        """Return a dask array, whose chunks by default keep the last dimensions whole."""
        import dask.array as da

        split = max(0, self.ndim - frame_dimensions)
        if math.prod(self.shape[split:]) * self.dtype.itemsize > _LARGEST_WHOLE_FRAME:
            split = self.ndim
        return da.from_array(
            self,
            navigation_chunks(chunks, self.shape[:split], self.shape[split:], self.dtype),
            name=f"rsciio-detectors-{uuid.uuid4().hex}",
            meta=np.empty((0,) * self.ndim, self.dtype),
        )
