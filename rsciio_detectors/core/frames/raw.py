"""Raw arrays: a file, an offset, a type and a shape."""

import math
import uuid
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..io.chunking import navigation_chunks
from ..io.errors import FormatError, salvage_or_raise
from ..io.files import PADDING, DataFile
from ..io.limits import MiB
from ..io.scratch import aligned_bytes
from ..io.workers import Workers
from ..types import Array
from .source import DenseSource, frame_index

_READ_BYTES = 16 * MiB


@dataclass(frozen=True)
class RawArray:
    """An array in a file. Indexing it reads only that part."""

    file: DataFile
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    transposed: bool = False
    """Whether each image is stored column by column."""

    @property
    def ndim(self) -> int:
        """The number of dimensions."""
        return len(self.shape)

    @property
    def end(self) -> int:
        """The size that the file should have."""
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    @property
    def _stored_shape(self) -> tuple[int, ...]:
        return (*self.shape[:-2], *self.shape[:-3:-1]) if self.transposed else self.shape

    def size_error(self) -> FormatError:
        """Return the error for a file of another size than the header says."""
        cause = f"the header calls for {self.end} bytes, but the file has {self.file.size}"
        return FormatError(self.file.path, cause, f"byte {min(self.end, self.file.size)}")

    def present(self, salvage: bool, frame_dimensions: int) -> Self:
        """Return the array if the file holds all of it, or with `salvage` its whole frames.

        Frames that do not complete one step of the first axis are kept only if there is no such
        step: the result has to be a box.
        """
        if self.file.size >= self.end:
            return self
        shape = list(self.shape)
        room = max(0, self.file.size - self.offset) // self.dtype.itemsize
        navigated = max(0, self.ndim - frame_dimensions)
        intact = 0
        for axis in range(navigated):
            steps = room // math.prod(shape[axis + 1 :])
            shape[axis] = max(1, steps)
            if steps:
                intact = math.prod(shape[:navigated])
                break
        salvage_or_raise(self.size_error(), salvage, intact)
        return replace(self, shape=tuple(shape))

    def read(self, workers: Workers) -> Array:
        """Return the whole array."""
        if self.transposed:
            source = self.frames()
            out = np.empty((len(source), *source.shape), self.dtype)

            def turn(batch: tuple[int, RawFrames]) -> None:
                out[batch[0] : batch[0] + len(batch[1])] = batch[1].read()

            workers.run(turn, source.batches())
            return out.reshape(self.shape)

        content = aligned_bytes(self.end - self.offset, self.offset)
        with workers.bar(self.file.path, len(content)) as advance:

            def fill(start: int) -> None:
                piece = content[start : start + _READ_BYTES]
                with self.file.open() as handle:
                    self.file.fill(handle, self.offset + start, piece)
                advance(len(piece))

            workers.run(fill, range(0, len(content), _READ_BYTES))
        return content.view(self.dtype).reshape(self.shape)

    def __getitem__(self, key: Any) -> Array:
        with self.file.open() as handle:
            stored = np.memmap(handle, self.dtype, "r", self.offset, self._stored_shape or (1,))
            array = stored.swapaxes(-1, -2) if self.transposed else stored.reshape(self.shape)
            part = array[key]
            if not (isinstance(part, np.memmap) and part.flags.c_contiguous and part.size):
                return np.array(part, self.dtype, order="C")
            # Reading is quicker than faulting the pages in, and a failing disk raises an error.
            start = self.offset + part.ctypes.data - stored.ctypes.data
            content = aligned_bytes(part.nbytes, start)
            self.file.fill(handle, start, content)
            return content.view(self.dtype).reshape(part.shape)

    def lazy(self, chunks: Any, frame_dimensions: int) -> Any:
        """Return the array as a dask array."""
        import dask.array as da

        split = max(0, self.ndim - frame_dimensions)
        if math.prod(self.shape[split:]) * self.dtype.itemsize > 256 * MiB:
            split = self.ndim
        return da.from_array(
            self,
            navigation_chunks(chunks, self.shape[:split], self.shape[split:], self.dtype),
            name=f"rsciio-detectors-{uuid.uuid4().hex}",
            meta=np.empty((0,) * self.ndim, self.dtype),
        )

    def frames(self) -> "RawFrames":
        """Return the images of the array as a frame source."""
        size = math.prod(self.shape[-2:]) * self.dtype.itemsize
        starts = self.offset + size * np.arange(math.prod(self.shape[:-2]))
        return RawFrames.at(self.file, starts, self.shape[-2:], self.dtype, self.transposed)


@dataclass(frozen=True, kw_only=True, eq=False)
class RawFrames(DenseSource):
    """Uncompressed frames, anywhere in a file."""

    file: DataFile
    stored_type: np.dtype[Any]
    transposed: bool = False

    @classmethod
    def at(
        cls,
        file: DataFile,
        starts: Array,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        transposed: bool = False,
    ) -> Self:
        """Return the source of the frames that begin at `starts`."""
        return cls(
            path=file.path,
            index=frame_index(starts, starts + math.prod(shape) * dtype.itemsize),
            shape=shape,
            dtype=dtype.newbyteorder("="),
            file=file,
            stored_type=dtype,
            transposed=transposed,
        )

    def dense(self) -> Array:
        return self.read(reuse=True)

    def read(self, reuse: bool = False) -> Array:
        content = self.file.joined(self.index["start"], self.index["stop"], reuse)[:-PADDING]
        values = content.view(self.stored_type)
        if self.transposed:
            return values.reshape(-1, *self.shape[::-1]).swapaxes(1, 2)
        return values.reshape(-1, *self.shape)
