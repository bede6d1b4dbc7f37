"""Placing and turning several chips into one image."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Self
from xml.etree.ElementTree import Element

import numpy as np

from ...core.io import limits
from ...core.io.errors import FormatError, warn
from ...core.io.files import DataFile
from ...core.text.markup import parse_xml
from ...core.types import Array, PathLike
from .metadata import CHIP_SIDE


@dataclass(frozen=True)
class Layout:
    """A grid of chips. For each position, row by row: its chip and its quarter turns clockwise."""

    rows: int
    columns: int
    chips: tuple[int, ...]
    turns: tuple[int, ...]

    @classmethod
    def checked(
        cls, rows: int, columns: int, chips: list[int], turns: list[int], path: PathLike
    ) -> Self:
        """Return the layout that a file states."""
        count = rows * columns
        limits.require_at_most(count, limits.CHIPS, "the number of chips", path)
        limits.require_frame_shape((rows * CHIP_SIDE, columns * CHIP_SIDE), path)
        if sorted(chips) != list(range(count)) or len(turns) != count:
            cause = f"the layout of {columns} x {rows} does not place each chip once: {chips[:20]}"
            raise FormatError(path, cause)
        if set(turns) <= {0, 90, 180, 270}:
            turns = [angle // 90 for angle in turns]
        if not set(turns) <= {0, 1, 2, 3}:
            raise FormatError(path, f"the layout's angles {turns[:20]} are not quarter turns")
        return cls(rows, columns, tuple(chips), tuple(turns))

    @classmethod
    def of_device(cls, root: Element, path: PathLike) -> Self | None:
        """Return the layout in a device's XML, if it has one."""
        if (node := root.find(".//Layout")) is None:
            return None
        fields = []
        for name in ("Height", "Width", "Chips", "Angles"):
            tokens = re.split(r"[\s,;]+", (node.findtext(name) or "").strip(" \t\r\n,;"))
            if not all(re.fullmatch("[0-9]{1,9}", token) for token in tokens):
                raise FormatError(path, f"the layout's {name} is no list of whole numbers")
            fields.append(list(map(int, tokens)))
        return cls.checked(fields[0][0], fields[1][0], fields[2], fields[3], path)

    @property
    def shape(self) -> tuple[int, int]:
        """The height and width of the image."""
        return self.rows * CHIP_SIDE, self.columns * CHIP_SIDE

    def assemble(self, tiles: Array) -> Array:
        """Turn an array that ends in (chip, y, x) into one that ends in the image."""
        image = np.empty((*tiles.shape[:-3], *self.shape), tiles.dtype)
        for position, (chip, turns) in enumerate(zip(self.chips, self.turns, strict=True)):
            y, x = (CHIP_SIDE * k for k in divmod(position, self.columns))
            turned = np.rot90(tiles[..., chip, :, :], -turns, (-2, -1))
            image[..., y : y + CHIP_SIDE, x : x + CHIP_SIDE] = turned
        return image

    def places(self) -> Array:
        """Return the flat place in the image of each matrix index."""
        return _places(self)


@lru_cache(maxsize=2)
def _places(layout: Layout) -> Array:
    indices = np.arange(len(layout.chips) * CHIP_SIDE**2, dtype=np.int32)
    places = np.empty_like(indices)
    places[layout.assemble(indices.reshape(-1, CHIP_SIDE, CHIP_SIDE)).ravel()] = indices
    return places


def read_device(file: DataFile) -> Element:
    """Parse the XML file that Pixet keeps for a device."""
    return parse_xml(file.read_all(limits.XML_BYTES), file.path)


def read_layout(path: PathLike) -> Layout:
    """Return the layout in a device's XML file, or that of ASI's four chips for "quad"."""
    if path == "quad":
        return Layout(2, 2, chips=(3, 0, 2, 1), turns=(0, 0, 2, 2))
    if (layout := Layout.of_device(read_device(DataFile.at(path)), path)) is None:
        raise FormatError(path, "the XML has no Layout")
    return layout


def whole_chips(last_row: int, last_column: int) -> tuple[int, int]:
    """Return the frame that holds the largest positions, for a file that states no size."""
    height, width = ((last // CHIP_SIDE + 1) * CHIP_SIDE for last in (last_row, last_column))
    if (height, width) != (CHIP_SIDE, CHIP_SIDE):
        warn(
            f"the file states no size, and its pixels need {width} x {height}; frame_shape= sets it"
        )
    return height, width
