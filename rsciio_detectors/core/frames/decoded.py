"""Dense frames from a plain function that decodes a range of bytes, such as compressed ones."""

import io
import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..io.errors import FormatError
from ..io.workers import Workers
from ..types import Array, DType
from .pieces import Piece, PieceFunction, group_by_piece, raise_fault, share_bytes
from .source import DenseSource


class _Decoded(NamedTuple):
    content: Array | FormatError

    @property
    def nbytes(self) -> int:
        return getattr(self.content, "nbytes", 0)


@dataclass(frozen=True, kw_only=True, eq=False)
class DecodedFrames(DenseSource):
    """Frames in pieces of one or several. The index is that of `index_frames`."""

    function: PieceFunction
    stored_type: DType
    """The type of a pixel where the function returns bytes."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"function": self.function.narrow(self.index["piece"])}

    def stored_bytes(self) -> Array:
        return share_bytes(self.index)

    def read(self) -> Array:
        frames = np.empty((len(self), *self.shape), self.dtype)
        self.put(frames)
        return frames

    def put(self, out: Array) -> None:
        for piece, rows, handle in self.function.visit(self.index):
            within = self.index["within"][rows]
            is_shared = len(within) < piece.frames
            content = self._recall_or_decode(piece, keep=is_shared, handle=handle)
            if isinstance(content, FormatError):
                raise_fault(content, "frames")
            if is_shared:
                out[rows] = content[within]
            else:
                out[rows] = content

    def find_damage(self, workers: Workers) -> dict[int, FormatError]:
        """Decode everything, and return the fault of each damaged piece by its number."""

        def find_fault(piece: Piece) -> FormatError | None:
            content = self._recall_or_decode(piece, keep=True)
            return content if isinstance(content, FormatError) else None

        pieces = [piece for piece, _ in group_by_piece(self.index)]
        faults = zip(pieces, workers.map(find_fault, pieces), strict=True)
        return {piece.number: fault for piece, fault in faults if fault}

    def _recall_or_decode(
        self, piece: Piece, keep: bool, handle: io.FileIO | None = None
    ) -> Array | FormatError:
        decode = partial(self._decode, piece, keep, handle)
        return self.function.cache.recall_or_decode(piece.number, decode, keep).content

    def _decode(self, piece: Piece, copy: bool, handle: io.FileIO | None) -> _Decoded:
        found = self.function.call(piece, handle)
        if isinstance(found, FormatError):
            return _Decoded(found)
        try:
            return _Decoded(self._check_frames(found, piece.frames, copy))
        except ValueError as error:
            return _Decoded(FormatError(self.path, str(error), piece.place))

    def _check_frames(self, found: Any, count: int, copy: bool) -> Array:
        """Return what the function gave as `count` frames, or raise `ValueError`."""
        shape = (count, *self.shape)
        if isinstance(found, bytes | bytearray):
            needed = math.prod(shape) * self.stored_type.itemsize
            if len(found) != needed:
                raise ValueError(f"it decodes to {len(found)} bytes, but its frames need {needed}")
            found = np.frombuffer(found, self.stored_type)
        values = np.asarray(found)
        is_flat = values.shape == (math.prod(shape),)
        if not is_flat and values.squeeze().shape != tuple(side for side in shape if side > 1):
            raise ValueError(f"it decodes to the shape {values.shape} instead of {shape}")
        with np.errstate(all="ignore"):
            frames = values.astype(self.dtype, copy=copy)
        may_differ = not np.can_cast(values.dtype, self.dtype)
        if may_differ and not np.array_equal(frames, values, equal_nan=True):
            raise ValueError(f"it decodes to values that {self.dtype} does not hold")
        return frames.reshape(shape)
