"""Defects as RELION lists them: x, y, width and height on each line, counting from 0."""

import re
from typing import Any

import numpy as np

from ..core.frames.images import image_values
from ..core.io.errors import FormatError, excerpt, is_path, unusable, warn
from ..core.io.files import DataFile, extension_of
from ..core.text import characters
from ..core.types import Array, PathLike
from .gain import is_mrc, other_image, read_gain


def read_defects(given: Any, sensor: tuple[int, ...]) -> Array:
    """Return True at each defect of a list, or of a mask."""
    if is_path(given) and extension_of(given) in ("txt", "csv", "dat", ""):
        if (listed := _listed(given, sensor)) is not None:
            return listed
        values = image_values(given)
    elif is_path(given):
        other = None if is_mrc(given) else other_image(given)
        values = read_gain(given)[0] if other is None else other
    else:
        values = image_values(given)
    if values.shape != sensor:
        raise unusable(
            "defects", given, f"the defects have {values.shape} pixels, and the frames {sensor}"
        )
    marked: Array = values != 0
    # Programs differ on whether 0 or 1 marks a defect, but defects are always the fewer pixels.
    return ~marked if values.dtype != bool and marked.mean() > 0.5 else marked


def _listed(path: PathLike, sensor: tuple[int, ...]) -> Array | None:
    """Return the defects of a list, or None for a matrix."""
    defects, seen = np.zeros(sensor, bool), False
    lines = characters.lines(characters.decode(DataFile.at(path).read_all(2**28)))
    for number, line in enumerate(lines, start=1):
        cells = re.findall(r'[^\s,;"]+', line.partition("#")[0])
        if not cells or not (seen or characters.is_number(cells[0])):
            continue
        if not seen and len(cells) == sensor[1] != 4:
            return None
        if len(cells) != 4 or not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
            cause = f"the reader expected x, y, width and height, and found {excerpt(line)}"
            raise FormatError(path, cause, f"line {number}")
        x, y, width, height = map(int, cells)
        if x + width > sensor[1] or y + height > sensor[0]:
            warn("a listed defect reaches outside the sensor, whose pixels the list must be in")
        defects[y : y + height, x : x + width], seen = True, True
    return defects


def as_list(defects: Array) -> bytes:
    """Return the text that lists defects, as rectangles that do not overlap."""
    edges = np.diff(np.pad(defects, ((0, 0), (1, 1))).view(np.int8))
    (rows, starts), stops = np.nonzero(edges > 0), np.nonzero(edges < 0)[1]
    boxes: list[list[int]] = []
    latest: dict[tuple[int, int], list[int]] = {}
    for y, x, stop in zip(rows.tolist(), starts.tolist(), stops.tolist(), strict=True):
        if (box := latest.get((x, stop))) and box[1] + box[3] == y:
            box[3] += 1
        else:
            boxes.append([x, y, stop - x, 1])
            latest[x, stop] = boxes[-1]
    return "".join(f"{x} {y} {width} {height}\n" for x, y, width, height in boxes).encode()
