"""The option ``mask``: pixels to leave out."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from ..io import limits
from ..io.errors import FormatError, excerpt, is_path, unusable, warn
from ..io.files import DataFile, extension_of
from ..text import characters
from ..types import Array
from .source import Pixels

_PAIR = re.compile(r"\W*(x\W+y|y\W+x|row\W+col|col\w*\W+row)", re.IGNORECASE)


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
            raise unusable("mask", given, cause)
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

    def finer(self, factor: int) -> Array:
        """Return True for each masked pixel of a grid so many times as fine."""
        return self.pixels().repeat(factor, -1).repeat(factor, -2) if factor > 1 else self.pixels()

    def on_pixels(self, pixels: Pixels, shape: tuple[int, ...]) -> Pixels:
        """Take the masked pixels out of their frames."""
        places, fineness = pixels.places, shape[-1] // self.shape[-1]
        if fineness > 1:
            y, x = np.divmod(places, shape[-1])
            places = y // fineness * self.shape[-1] + x // fineness
        return pixels._replace(slots=np.where(self.pixels().reshape(-1)[places], -1, pixels.slots))

    def result(self, shape: tuple[int, ...], dtype: Any) -> tuple[tuple[int, ...], Any]:
        """Return the shape and type that a frame has afterwards."""
        return shape, dtype


@lru_cache(maxsize=2)
def _unpacked(mask: Mask) -> Array:
    bits = np.unpackbits(np.frombuffer(mask.bits, np.uint8), count=math.prod(mask.shape))
    return bits.view(bool).reshape(mask.shape)


def listed_pixels(given: Any, shape: tuple[int, ...]) -> Array | None:
    """Return True at the pixels that a text file lists, or None if it is no such list.

    Each line has an index, or x and y. A title such as ``row col`` names the other order.
    """
    if not is_path(given) or extension_of(given) in ("npy", "bpc") or shape[-1] <= 2:
        return None
    lines = characters.lines(characters.decode(DataFile.at(given).read_all(limits.XML_BYTES)))
    masked, y_first, columns, named = np.zeros(shape, bool), False, 0, 0
    for number, line in enumerate(lines, start=1):
        text = line.partition("#")[0][:1000]
        cells = re.findall(r'[^\s,;"()\[\]]+', text)
        while cells and not re.search(r"\d", cells[-1]) and characters.is_number(cells[0]):
            cells.pop()  # a remark
        if not columns and not (cells and characters.is_number(cells[0])):
            if _PAIR.match(line):
                named, y_first = 2, bool(re.match(r"\W*(y|row)", line, re.IGNORECASE))
            elif cells and len(cells) <= 3 and (named or cells[-1].isdigit()):
                warn(f"{excerpt(line)} in the mask is left out as a title, but may be a pixel")
        elif cells:
            if (columns := columns or max(named, len(cells))) > 2:
                return None
            sides = (masked.size,) if columns == 1 else shape if y_first else shape[::-1]
            place = list(map(_whole, cells))
            if len(place) != len(sides) or not all(
                0 <= k < n for k, n in zip(place, sides, strict=True)
            ):
                cause = f"{excerpt(line)} is no pixel of {' x '.join(map(str, shape[::-1]))}"
                raise FormatError(given, cause, f"line {number}")
            grid = masked.reshape(-1) if columns == 1 else masked
            grid[tuple(place if y_first else place[::-1])] = True
    return masked if columns or any(line.lstrip().startswith("#") for line in lines) else None


def _whole(cell: str) -> int:
    """Return the whole number in a cell, as `numpy.savetxt` may spell it, or else -1."""
    value = characters.to_float(cell) if characters.is_number(cell) else math.nan
    return int(value) if value.is_integer() else -1
