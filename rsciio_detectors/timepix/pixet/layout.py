"""Placing and turning several chips into one image."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self
from xml.etree.ElementTree import Element

import numpy as np

from ...core.events.detector import Gaps
from ...core.io import limits
from ...core.io.errors import FormatError, OptionError, warn
from ...core.io.files import DataFile, extension_of
from ...core.text.markup import parse_xml
from ...core.types import Array, PathLike
from .metadata import CHIP_SIDE
from .serval_layout import read_placed_chips

_MOST_SHOWN = 20
"""An error lists no more chips or angles than this."""


@dataclass(frozen=True)
class Layout:
    """A grid of chips. For each position, row by row: its chip and its quarter turns clockwise."""

    rows: int
    columns: int
    chips: tuple[int, ...]
    turns: tuple[int, ...]
    mirrored: frozenset[int] = frozenset()
    """The chips whose x is reversed before they are turned."""
    gap: int = 0
    """The number of empty pixels between two chips."""

    @classmethod
    def checked(
        cls, rows: int, columns: int, chips: list[int], turns: list[int], path: PathLike
    ) -> Self:
        """Return the layout that a file states. Its `turns` may be quarter turns or degrees."""
        count = rows * columns
        limits.require_at_most(count, limits.CHIPS, "the number of chips", path)
        limits.require_frame_shape((rows * CHIP_SIDE, columns * CHIP_SIDE), path)
        if sorted(chips) != list(range(count)) or len(turns) != count:
            shown = chips[:_MOST_SHOWN]
            cause = f"the layout of {columns} x {rows} does not place each chip once: {shown}"
            raise FormatError(path, cause)
        if set(turns) <= {0, 90, 180, 270}:
            turns = [angle // 90 for angle in turns]
        if not set(turns) <= {0, 1, 2, 3}:
            cause = f"the layout's angles {turns[:_MOST_SHOWN]} are not quarter turns"
            raise FormatError(path, cause)
        return cls(rows, columns, tuple(chips), tuple(turns))

    @classmethod
    def from_device(cls, root: Element, path: PathLike) -> Self | None:
        """Return the layout in a device's XML, if it has one."""
        node = root.find(".//Layout")
        if node is None:
            return None
        rows, *_ = _parse_integers(node, "Height", path)
        columns, *_ = _parse_integers(node, "Width", path)
        chips = _parse_integers(node, "Chips", path)
        turns = _parse_integers(node, "Angles", path)
        return cls.checked(rows, columns, chips, turns, path)

    @classmethod
    def from_serval(cls, file: DataFile) -> Self:
        """Return the layout in a JSON file of Serval."""
        placed = read_placed_chips(file)
        rows = placed[-1].row + 1
        columns = placed[-1].column + 1
        chips = [each.chip for each in placed]
        turns = [each.orientation.turns for each in placed]
        mirrored = frozenset(each.chip for each in placed if each.orientation.mirrored)
        return replace(cls.checked(rows, columns, chips, turns, file.path), mirrored=mirrored)

    @property
    def gaps(self) -> Gaps | None:
        """The empty rows and columns of the image, if it has any."""
        return Gaps(CHIP_SIDE, self.gap) if self.gap else None

    @property
    def shape(self) -> tuple[int, int]:
        """The height and width of the image."""
        step = CHIP_SIDE + self.gap
        return self.rows * step - self.gap, self.columns * step - self.gap

    def assemble(self, tiles: Array, fill: int = 0) -> Array:
        """Turn an array that ends in (chip, y, x) into one that ends in the image.

        Any gaps get the value `fill`.
        """
        shape = (*tiles.shape[:-3], self.rows * CHIP_SIDE, self.columns * CHIP_SIDE)
        image = np.empty(shape, tiles.dtype)
        for position, (chip, turns) in enumerate(zip(self.chips, self.turns, strict=True)):
            row, column = divmod(position, self.columns)
            y = row * CHIP_SIDE
            x = column * CHIP_SIDE
            tile = tiles[..., chip, :, :]
            if chip in self.mirrored:
                tile = tile[..., ::-1]
            # NumPy turns anticlockwise.
            turned = np.rot90(tile, -turns, axes=(-2, -1))
            image[..., y : y + CHIP_SIDE, x : x + CHIP_SIDE] = turned
        return self.insert_gaps(image, fill)

    def insert_gaps(self, image: Array, fill: int = 0) -> Array:
        """Move apart the chips of an image that lacks only the gaps. Any other stays as it is."""
        gaps = self.gaps
        if gaps is None or image.shape[-2:] != (self.rows * CHIP_SIDE, self.columns * CHIP_SIDE):
            return image
        spread = np.full((*image.shape[:-2], *self.shape), fill, image.dtype)
        rows, columns = gaps.index_chips(self.shape)
        spread[..., rows, columns] = image
        return spread

    def places(self) -> Array:
        """Return the flat place in the image of each matrix index."""
        return _tabulate_places(self)


_NAMED = {
    "quad": Layout(rows=2, columns=2, chips=(3, 0, 2, 1), turns=(0, 0, 2, 2)),
    "row": Layout(rows=1, columns=4, chips=(1, 2, 3, 0), turns=(0, 0, 0, 0)),
}
"""The two ways in which ASI's cameras have four chips."""


def _parse_integers(layout: Element, name: str, path: PathLike) -> list[int]:
    """Return the numbers in a child of the XML's Layout. There is at least one."""
    text = layout.findtext(name, default="").strip(" \t\r\n,;")
    tokens = re.split(r"[\s,;]+", text)
    if not all(re.fullmatch("[0-9]{1,9}", token) for token in tokens):
        raise FormatError(path, f"the layout's {name} is not a list of whole numbers")
    return list(map(int, tokens))


@lru_cache(maxsize=2)
def _tabulate_places(layout: Layout) -> Array:
    # An image of the matrix indices says which one lands on each place. This is its inverse.
    indices = np.arange(len(layout.chips) * CHIP_SIDE**2, dtype=np.int32)
    index_by_place = layout.assemble(indices.reshape(-1, CHIP_SIDE, CHIP_SIDE), fill=-1).ravel()
    on_chips = np.flatnonzero(index_by_place >= 0)
    places = np.empty_like(indices)
    places[index_by_place[on_chips]] = on_chips
    return places


def read_device(file: DataFile) -> Element:
    """Return the root of the XML file that Pixet keeps for a device."""
    return parse_xml(file.read_all(limits.XML_BYTES), file.path)


def read_layout(path: PathLike) -> Layout:
    """Return the layout in a device's XML or Serval's JSON, or the one named "quad" or "row"."""
    if isinstance(path, str) and path in _NAMED:
        return _NAMED[path]
    if extension_of(path) == "json":
        return Layout.from_serval(DataFile.at(path))
    root = read_device(DataFile.at(path))
    layout = Layout.from_device(root, path)
    if layout is None:
        raise OptionError("layout", "the XML has no Layout", path)
    return layout


def add_gap(layout: Layout | None, gap: int) -> Layout:
    """Return a layout with the option ``chip_gap``."""
    if not 0 <= gap <= CHIP_SIDE:
        raise OptionError("chip_gap", f"chip_gap must be 0 to {CHIP_SIDE} pixels, not {gap}")
    if layout is None:
        raise OptionError("chip_gap", "chip_gap needs layout= to assemble the chips")
    layout = replace(layout, gap=gap)
    if max(layout.shape) > limits.FRAME_SIDE:
        raise OptionError(
            "chip_gap", f"chip_gap={gap} exceeds the limit of {limits.FRAME_SIDE} pixels a side"
        )
    return layout


def round_up_to_chips(last_row: int, last_column: int) -> tuple[int, int]:
    """Return the least shape of whole chips that holds a pixel, for a file that states no size."""
    height = (last_row // CHIP_SIDE + 1) * CHIP_SIDE
    width = (last_column // CHIP_SIDE + 1) * CHIP_SIDE
    if (height, width) != (CHIP_SIDE, CHIP_SIDE):
        warn(
            f"the file states no size, and its pixels need {width} x {height}; frame_shape= sets it"
        )
    return height, width
