"""The layout of the chips as ASI's Serval states it in JSON."""

from typing import Any, NamedTuple

from ...core.io import limits
from ...core.io.errors import FormatError, OptionError, excerpt
from ...core.io.files import DataFile
from ...core.text.markup import parse_json
from ...core.types import PathLike, Tree
from .metadata import CHIP_SIDE


class Orientation(NamedTuple):
    """How a chip lies in the image."""

    mirrored: bool
    """Whether its x is reversed, before it is turned."""
    turns: int
    """Quarter turns clockwise, with row 0 at the top."""


# A name says which way the chip's x runs, and then its y. Serval's Y points up, so "bottom to
# top" is towards higher rows.
_ORIENTATIONS = {
    "LtRBtT": Orientation(mirrored=False, turns=0),
    "BtTRtL": Orientation(mirrored=False, turns=1),
    "RtLTtB": Orientation(mirrored=False, turns=2),
    "TtBLtR": Orientation(mirrored=False, turns=3),
    "RtLBtT": Orientation(mirrored=True, turns=0),
    "TtBRtL": Orientation(mirrored=True, turns=1),
    "LtRTtB": Orientation(mirrored=True, turns=2),
    "BtTLtR": Orientation(mirrored=True, turns=3),
}


class PlacedChip(NamedTuple):
    """A chip, and its position in a grid of chips."""

    row: int
    column: int
    chip: int
    orientation: Orientation


def read_placed_chips(file: DataFile) -> list[PlacedChip]:
    """Return the chips of Serval's JSON, row by row. They fill a rectangle."""
    path = file.path
    canvas = _find_canvas(parse_json(file.read_all(limits.HEADER_BYTES), path), path)
    entries = canvas["Chips"]
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise FormatError(path, "the layout's Chips is not a list of chips")
    limits.require_at_most(len(entries), limits.CHIPS, "the number of chips", path)
    rows = _count_chips(canvas, "Height", path)
    columns = _count_chips(canvas, "Width", path)
    placed = sorted(_parse_chip(entry, path) for entry in entries)
    positions = [(chip.row, chip.column) for chip in placed]
    fills_grid = placed and rows * columns == len(placed)
    if not fills_grid or positions != [divmod(k, columns) for k in range(len(placed))]:
        size = f"{canvas['Width']} x {canvas['Height']}"
        cause = f"the layout's {len(placed)} chips do not cover each of its {size} pixels once"
        raise FormatError(path, cause)
    return placed


def _find_canvas(node: Any, path: PathLike) -> Tree:
    """Return the object that lists the chips, in a document that begins at any level above it."""
    for key in ("Detector", "Layout", "Rotated", "Original"):
        if isinstance(node, dict) and node.get(key) is not None:
            node = node[key]
    if not isinstance(node, dict) or "Chips" not in node:
        raise OptionError("layout", "the JSON has no Layout with Chips", path)
    return node


def _parse_chip(entry: Tree, path: PathLike) -> PlacedChip:
    chip = _get_whole_number(entry, "Chip", path)
    place = f"chip {chip}"
    name = str(entry.get("Orientation"))
    if name not in _ORIENTATIONS:
        cause = f"the layout's Orientation {excerpt(name)} is not one of {', '.join(_ORIENTATIONS)}"
        raise FormatError(path, cause, place)
    row = _count_chips(entry, "Y", path, place)
    column = _count_chips(entry, "X", path, place)
    return PlacedChip(row, column, chip, _ORIENTATIONS[name])


def _count_chips(node: Tree, key: str, path: PathLike, place: str | None = None) -> int:
    """Return a number of pixels as a number of whole chips."""
    pixels = _get_whole_number(node, key, path, place)
    if pixels % CHIP_SIDE:
        cause = f"the layout's {key} is {pixels}, which is not a multiple of {CHIP_SIDE}"
        raise FormatError(
            path, f"{cause}; leave any gap out of the file, and give chip_gap=", place
        )
    return pixels // CHIP_SIDE


def _get_whole_number(node: Tree, key: str, path: PathLike, place: str | None = None) -> int:
    value = node.get(key)
    if type(value) is not int or not 0 <= value <= limits.FRAME_SIDE:
        cause = f"the layout's {key} is not a whole number from 0 to {limits.FRAME_SIDE}"
        raise FormatError(path, cause, place)
    return value
