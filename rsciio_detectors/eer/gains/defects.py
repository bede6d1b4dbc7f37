"""The option ``defects``, and RELION's lists: x, y, width and height on each line, from 0."""

import os
import re
from dataclasses import dataclass

import numpy as np

from ...core.frames.images import image_values
from ...core.frames.mask import mark_listed_pixels
from ...core.io.errors import FormatError, excerpt, unusable_option, warn
from ...core.io.files import DataFile, extension_of
from ...core.io.limits import MiB
from ...core.text import characters
from ...core.types import Array, ImageLike, PathLike
from .reference import read_defect_xml, read_gain, read_other_format

_TEXT_EXTENSIONS = ("txt", "csv", "dat", "")
_MOST_TEXT_BYTES = 256 * MiB
_LIST_COLUMNS = 4


@dataclass(slots=True)
class _Rectangle:
    x: int
    y: int
    width: int
    height: int


def read_defects(given: ImageLike, sensor: tuple[int, ...]) -> Array:
    """Return an image of the `sensor`'s shape that is True at each defect.

    `given` is a text file that lists rectangles, the camera's XML, an array of rows and columns,
    or a mask: a file, a signal or an array.
    """
    if not isinstance(given, str | os.PathLike):
        values = image_values(given)
    elif extension_of(given) == "xml":
        return read_defect_xml(given, sensor)
    elif extension_of(given) in _TEXT_EXTENSIONS:
        listed = _read_list(given, sensor)
        if listed is not None:
            return listed
        values = image_values(given)
    else:
        values = _read_mask_image(given)
    listed = mark_listed_pixels(values, sensor, "defects", given)
    if listed is not None:
        return listed
    if values.shape != sensor:
        cause = f"the mask of defects has {values.shape} pixels, but the frames have {sensor}"
        raise unusable_option("defects", given, cause)
    marked: Array = values != 0
    # Programs differ on whether 0 or 1 marks a defect, but defects are always the fewer pixels.
    if values.dtype != bool and marked.mean() > 0.5:
        return ~marked
    return marked


def _read_mask_image(path: PathLike) -> Array:
    """Return the image of a file in any format that a gain may have."""
    image = read_other_format(path)
    if image is None:
        return read_gain(path).values
    return image


def _read_list(path: PathLike, sensor: tuple[int, ...]) -> Array | None:
    """Return True at each defect that a text file lists, or None if the text is a matrix."""
    sensor_height, sensor_width = sensor
    defects = np.zeros(sensor, bool)
    text = characters.decode(DataFile.at(path).read_all(_MOST_TEXT_BYTES))
    in_header = True
    for number, line in enumerate(characters.lines(text), start=1):
        content, _, _ = line.partition("#")
        cells = re.findall(r'[^\s,;"]+', content)
        if not cells:
            continue
        if in_header:
            if not characters.is_number(cells[0]):
                continue
            if len(cells) == sensor_width and len(cells) != _LIST_COLUMNS:
                return None
            in_header = False
        are_whole = all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells)
        if len(cells) != _LIST_COLUMNS or not are_whole:
            cause = f"the reader expected x, y, width and height, and found {excerpt(line)}"
            raise FormatError(path, cause, f"line {number}")
        x, y, width, height = map(int, cells)
        if x + width > sensor_width or y + height > sensor_height:
            warn("a listed defect reaches outside the sensor; list the defects in sensor pixels")
        defects[y : y + height, x : x + width] = True
    return defects


def render_defect_list(defects: Array) -> bytes:
    """Return the text that lists the defects of a mask, as rectangles that do not overlap."""
    padded = np.pad(defects, ((0, 0), (1, 1)))
    edges = np.diff(padded.view(np.int8))
    rows, starts = np.nonzero(edges > 0)
    _, stops = np.nonzero(edges < 0)
    rectangles: list[_Rectangle] = []
    # A run of defects extends the rectangle just above it, if that has the same columns.
    lowest_by_columns: dict[tuple[int, int], _Rectangle] = {}
    for y, start, stop in zip(rows.tolist(), starts.tolist(), stops.tolist(), strict=True):
        above = lowest_by_columns.get((start, stop))
        if above is not None and above.y + above.height == y:
            above.height += 1
        else:
            rectangle = _Rectangle(start, y, width=stop - start, height=1)
            rectangles.append(rectangle)
            lowest_by_columns[start, stop] = rectangle
    lines = [f"{each.x} {each.y} {each.width} {each.height}\n" for each in rectangles]
    return "".join(lines).encode()
