"""Uncompressed frames as a source."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..io import limits
from ..io.files import PADDING, DataFile
from ..io.raw_array import RawArray
from ..types import Array, DType
from .source import DenseSource, frame_index


@dataclass(frozen=True, kw_only=True, eq=False)
class RawFrames(DenseSource):
    """Uncompressed frames, anywhere in a file."""

    file: DataFile
    stored_type: DType
    transposed: bool = False

    @classmethod
    def at(
        cls,
        file: DataFile,
        starts: Array,
        shape: tuple[int, ...],
        dtype: DType,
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

    @classmethod
    def of(cls, raw: RawArray) -> Self:
        """Return the source of the images that the last two axes of a raw array make."""
        count = math.prod(raw.shape[:-2])
        limits.require_at_most(count, limits.FRAMES, "the number of frames", raw.file.path)
        image_bytes = math.prod(raw.shape[-2:]) * raw.dtype.itemsize
        starts = raw.offset + image_bytes * np.arange(count)
        return cls.at(raw.file, starts, raw.shape[-2:], raw.dtype, raw.transposed)

    def dense(self) -> Array:
        return self.read(reuse=True)

    def read(self, reuse: bool = False) -> Array:
        content = self.file.joined(self.index["start"], self.index["stop"], reuse)[:-PADDING]
        values = content.view(self.stored_type)
        if self.transposed:
            return values.reshape(-1, *self.shape[::-1]).swapaxes(1, 2)
        return values.reshape(-1, *self.shape)
