"""The option ``mask``: pixels to leave out."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...timepix import config
from ...timepix.pixet.layout import Layout
from ..io.errors import is_path, unusable, warn
from ..io.files import extension_of
from ..text.characters import TextFile
from ..text.tables import Table
from ..types import Array

_NEARLY_ALL = 0.99


@dataclass(frozen=True)
class Mask:
    """The masked pixels of a frame, as bits so that a dask task stays small."""

    bits: bytes
    shape: tuple[int, ...]

    @classmethod
    def make(
        cls, mask: Any, shape: tuple[int, ...], chip: str | None, layout: Layout | None = None
    ) -> Self | None:
        """Read a mask matrix, a bpc, a signal or an array, for frames of `shape`."""
        if mask is None:
            return None
        is_boolean = False
        if is_path(mask) and extension_of(mask) == "bpc":
            masked = _of_configuration(mask, chip)
        elif is_path(mask):
            masked = Table.sniff(TextFile.at(mask)).matrix() == 0
        else:
            values = np.asarray(mask.data if hasattr(mask, "axes_manager") else mask)
            is_boolean = values.dtype == bool
            masked = values if is_boolean else values == 0
        if masked.ndim == 3 and len(shape) == 2:
            if layout is not None and len(masked) == len(layout.chips):
                masked = layout.assemble(masked)
            elif len(masked) == 1:
                masked = masked[0]
        if masked.shape != shape:
            cause = f"the mask has {masked.shape} pixels, and the data have {shape}"
            raise unusable(mask, cause)
        if masked.mean() > 0.5 and not is_boolean:
            warn(f"the mask hides {masked.mean():.0%} of the pixels, since 0 marks a masked one")
        return cls(np.packbits(masked).tobytes(), shape)

    def pixels(self) -> Array:
        """Return True for each masked pixel."""
        bits = np.unpackbits(np.frombuffer(self.bits, np.uint8), count=int(np.prod(self.shape)))
        return bits.view(bool).reshape(self.shape)

    def __call__(self, frames: Array) -> Array:
        """Set the masked pixels to zero."""
        frames[:, self.pixels()] = 0
        return frames

    def result(self, shape: tuple[int, ...], dtype: Any) -> tuple[tuple[int, ...], Any]:
        """Return the shape and type that a frame has afterwards."""
        return shape, dtype


def _of_configuration(path: Any, chip: str | None) -> Array:
    masked: Array = config.decode(path, chip if chip in config.FIELDS else "Timepix")["mask"] == 0
    if masked.mean() > _NEARLY_ALL:
        warn("the bpc would mask nearly every pixel, so its mask bit is taken the other way round")
        return ~masked
    return masked
