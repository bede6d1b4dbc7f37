"""The option ``mask``: pixels to leave out."""

import math
import os
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self, cast

import numpy as np

from ..io import limits
from ..io.errors import FormatError, excerpt, is_path, unusable_option, warn
from ..io.files import DataFile, extension_of
from ..text import characters
from ..types import Array, ImageLike, PathLike
from .source import Pixels

_LONGEST_LINE = 1000
_COLUMNS_WITH_VALUE = 3
_HOW_TO_LIST = (
    "you can also list the pixels, as x and y in a text file or as an array like hot_pixels"
)
_PAIR = re.compile(r"\W*(x\W+y|y\W+x|row\W+col|col\w*\W+row)", re.IGNORECASE)


@dataclass(frozen=True)
class Mask:
    """The masked pixels of a detector, as bits so that it is quick to send to a worker."""

    bits: bytes
    shape: tuple[int, ...]

    @classmethod
    def of(cls, given: ImageLike, values: Array, shape: tuple[int, ...]) -> Self:
        """Return the mask that the `values` of the user's option mean, for frames of `shape`."""
        masked = values
        if values.dtype != bool:
            masked = values == 0
        if masked.shape not in (shape, (1, *shape)):
            cause = f"the mask has {masked.shape} pixels, but the data have {shape}"
            raise unusable_option("mask", given, f"{cause}; {_HOW_TO_LIST}")
        if values.dtype != bool and masked.mean() > 0.5:
            warn(f"the mask hides {masked.mean():.0%} of the pixels, since 0 marks a masked one")
        return cls(np.packbits(masked).tobytes(), shape)

    def pixels(self) -> Array:
        """Return True for each masked pixel."""
        return _unpack(self)

    def __call__(self, frames: Array) -> Array:
        """Set the masked pixels to zero, in frames that may be on a finer grid."""
        *chips, height, width = self.shape
        fineness = frames.shape[-1] // width
        cells = frames.reshape(len(frames), *chips, height, fineness, width, fineness)
        np.copyto(cells, frames.dtype.type(0), where=self.pixels()[..., None, :, None])
        return cells.reshape(frames.shape)

    def refine(self, factor: int) -> Array:
        """Return True for each masked pixel of a grid `factor` times as fine."""
        if factor == 1:
            return self.pixels()
        return self.pixels().repeat(factor, -1).repeat(factor, -2)

    def on_pixels(self, pixels: Pixels, shape: tuple[int, ...]) -> Pixels:
        """Take the masked pixels out of their frames."""
        places = pixels.places
        fineness = shape[-1] // self.shape[-1]
        if fineness > 1:
            y, x = np.divmod(places, shape[-1])
            places = y // fineness * self.shape[-1] + x // fineness
        is_masked = self.pixels().reshape(-1)[places]
        return pixels._replace(slots=np.where(is_masked, -1, pixels.slots))

    def result(self, shape: tuple[int, ...], dtype: Any) -> tuple[tuple[int, ...], Any]:
        """Return the shape and type that a frame has afterwards."""
        return shape, dtype


@lru_cache(maxsize=2)
def _unpack(mask: Mask) -> Array:
    bits = np.unpackbits(np.frombuffer(mask.bits, np.uint8), count=math.prod(mask.shape))
    return bits.view(bool).reshape(mask.shape)


def mark_listed_pixels(
    values: Array, shape: tuple[int, ...], option: str, given: ImageLike
) -> Array | None:
    """Return True at the pixels that an array lists, or None if it is no such list.

    A list has the form of ``hot_pixels`` and ``defects`` in the metadata: integers, with any chip,
    the row and the column of one pixel in each row. `given` is the value of the user's `option`.
    """
    is_text = is_path(given) and extension_of(cast(PathLike, given)) != "npy"
    if is_text or values.shape in (shape, (1, *shape)):
        return None
    marked = np.zeros(shape, bool)
    if values.shape in ((0,), (0, len(shape))):
        return marked
    if values.dtype.kind not in "iu" or values.shape[1:] != (len(shape),):
        return None
    is_outside = ((values < 0) | (values >= shape)).any(axis=1)
    if is_outside.any():
        pixel = tuple(values[is_outside][0].tolist())
        cause = f"{option} lists the pixel {pixel}, with its column last, but the data have {shape}"
        raise unusable_option(option, given, cause)
    marked[tuple(values.T)] = True
    return marked


def read_pixel_list(given: ImageLike, shape: tuple[int, ...]) -> Array | None:
    """Return True at the pixels that a text file lists, or None if `given` is no such list.

    Each line has an index, or x and y, or those and a value as a sparse frame does. A title such
    as ``row col`` names the other order.
    """
    if not isinstance(given, str | os.PathLike) or extension_of(given) in ("npy", "bpc"):
        return None
    if shape[-1] <= 2:  # a matrix of such frames looks like a list
        return None
    lines = characters.lines(characters.decode(DataFile.at(given).read_all(limits.XML_BYTES)))
    masked = np.zeros(shape, bool)
    has_title = False
    y_first = False
    columns = 0
    values_are_zero = set()
    for number, line in enumerate(lines, start=1):
        cells = _split_cells(line)
        is_before_pixels = not columns and not (cells and characters.is_number(cells[0]))
        if is_before_pixels and _PAIR.match(line):
            has_title = True
            y_first = bool(re.match(r"\W*(y|row)", line, re.IGNORECASE))
        elif is_before_pixels:
            if cells and len(cells) <= 3 and (has_title or cells[-1].isdigit()):
                warn(f"{excerpt(line)} in the mask is skipped as a header line, but may be a pixel")
        elif cells:
            if not columns:
                columns = max(len(cells), 2 * has_title)
            is_narrow_matrix = columns == shape[-1] and not has_title
            if columns > _COLUMNS_WITH_VALUE or is_narrow_matrix:
                return None
            if not _mark_pixel(masked, cells, columns, y_first):
                raise _no_such_pixel(given, line, number, shape)
            if columns == _COLUMNS_WITH_VALUE:
                values_are_zero.add(_parse_whole(cells[-1]) == 0)
    if len(values_are_zero) > 1:
        cause = "some of its pixels have the value 0 and others do not; list only the masked ones"
        raise FormatError(given, cause)
    if values_are_zero and masked.mean() > 0.5:  # as when a mask of 0 and 1 is saved sparse
        warn(f"the mask hides {masked.mean():.0%} of the pixels, since each listed one is masked")
    has_comments = any(line.lstrip().startswith("#") for line in lines)
    if columns or has_comments:
        return masked
    return None


def _split_cells(line: str) -> list[str]:
    """Return the cells of a line, without its comment and any remark after its numbers."""
    text = line.partition("#")[0][:_LONGEST_LINE]
    cells = re.findall(r'[^\s,;"()\[\]]+', text)
    while cells and not re.search(r"\d", cells[-1]) and characters.is_number(cells[0]):
        cells.pop()
    return cells


def _mark_pixel(masked: Array, cells: list[str], columns: int, y_first: bool) -> bool:
    """Mark the pixel that some cells name. Return whether there is such a pixel."""
    grid = masked
    if columns == 1:
        grid = masked.reshape(-1)
    if len(cells) != columns:
        return False
    place = list(map(_parse_whole, cells[:2]))
    if not y_first:
        place.reverse()
    if len(place) != grid.ndim:
        return False
    if not all(0 <= index < size for index, size in zip(place, grid.shape, strict=True)):
        return False
    grid[tuple(place)] = True
    return True


def _no_such_pixel(path: PathLike, line: str, number: int, shape: tuple[int, ...]) -> FormatError:
    cause = f"{excerpt(line)} is not a pixel of the {' x '.join(map(str, shape[::-1]))} frame"
    return FormatError(path, cause, f"line {number}")


def _parse_whole(cell: str) -> int:
    """Return the whole number in a cell, as `numpy.savetxt` may spell it, or else -1."""
    if characters.is_number(cell) and (value := characters.to_float(cell)).is_integer():
        return int(value)
    return -1
