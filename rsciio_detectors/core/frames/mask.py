"""The option ``mask``: pixels to leave out."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from ..io.errors import is_path, unusable, warn
from ..text.characters import TextFile
from ..text.tables import Table
from ..types import Array


def mask_values(given: Any) -> Array:
    """Return the values of a text matrix, a signal or an array."""
    if is_path(given):
        return Table.sniff(TextFile.at(given)).matrix()
    return np.asarray(given.data if hasattr(given, "axes_manager") else given)


@dataclass(frozen=True)
class Mask:
    """The masked pixels of a detector, as bits so that it is quick to send to a worker."""

    bits: bytes
    shape: tuple[int, ...]

    @classmethod
    def of(cls, given: Any, values: Array, shape: tuple[int, ...]) -> Self:
        """Return the mask that the `values` of the user's option mean, for frames of `shape`."""
        masked = values if values.dtype == bool else values == 0
        if masked.shape not in (shape, (1, *shape)):
            cause = f"the mask has {masked.shape} pixels, and the data have {shape}"
            raise unusable(given, cause)
        if values.dtype != bool and masked.mean() > 0.5:
            warn(f"the mask hides {masked.mean():.0%} of the pixels, since 0 marks a masked one")
        return cls(np.packbits(masked).tobytes(), shape)

    def pixels(self) -> Array:
        """Return True for each masked pixel."""
        return _unpacked(self)

    def __call__(self, frames: Array) -> Array:
        """Set the masked pixels to zero, in frames that may be on a finer grid."""
        *chips, height, width = self.shape
        fineness = frames.shape[-1] // width
        cells = frames.reshape(len(frames), *chips, height, fineness, width, fineness)
        np.copyto(cells, frames.dtype.type(0), where=self.pixels()[..., None, :, None])
        return cells.reshape(frames.shape)

    def result(self, shape: tuple[int, ...], dtype: Any) -> tuple[tuple[int, ...], Any]:
        """Return the shape and type that a frame has afterwards."""
        return shape, dtype


@lru_cache(maxsize=2)
def _unpacked(mask: Mask) -> Array:
    bits = np.unpackbits(np.frombuffer(mask.bits, np.uint8), count=math.prod(mask.shape))
    return bits.view(bool).reshape(mask.shape)
