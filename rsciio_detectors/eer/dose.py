"""Grouping frames by the dose that each group should get."""

import math
import re

from ..core.events.source import EVERY_COLUMN
from ..core.options.given import Options
from ..core.signal import units
from ..core.signal.axes import Axis
from ..core.signal.metadata import get_number
from ..core.types import Quantity
from .movie import Movie

_PER = re.compile(r"(?:1|e[-⁻]?|electrons?)?/(?:(px|pixel)|(\w+?)(?:\*\*2|\^2|²|2))")
_COUNTED_FRAMES = 16


def _in_square_angstroms(dose: Quantity, name: str) -> tuple[float, bool]:
    """Return a dose, and whether it is per Å² and not per pixel."""
    value, unit = units.split(dose, name, "e/Å^2")
    per = _PER.fullmatch(unit.replace(" ", ""))
    if per is None or not 0 < value < math.inf:
        raise ValueError(f"{name} must be like '1 e/Å^2' or '0.5 e/pixel', not {dose!r}")
    return (value / units.convert(1.0, per[2], "Å") ** 2, True) if per[2] else (value, False)


def _pixel_area(axes: list[Axis]) -> float | None:
    if not all(units.converts(axis.units, "Å") for axis in axes):
        return None
    return float(math.prod(units.convert(axis.scale, str(axis.units), "Å") for axis in axes))


def given_dose(total_dose: Quantity, axes: list[Axis]) -> tuple[float, str]:
    """Return the user's total dose and its unit: per pixel, as files have it, if that is known."""
    value, is_per_area = _in_square_angstroms(total_dose, "total_dose")
    if is_per_area and (area := _pixel_area(axes)):
        return units.tidy(value * area), "e/pixel"
    return value, "e/Å^2" if is_per_area else "e/pixel"


def frames_per_group(movie: Movie, options: Options, axes: list[Axis]) -> int:
    """Return the number of frames whose dose is nearest to ``group_dose``."""
    value, is_per_area = _in_square_angstroms(options.group_dose, "group_dose")
    if options.total_dose is None:
        dose, known_per_area = _dose_per_frame(movie), False
    else:
        total, known_per_area = _in_square_angstroms(options.total_dose, "total_dose")
        dose = total / movie.recorded_frames
    if is_per_area != known_per_area:
        if (area := _pixel_area(axes)) is None:
            raise ValueError("a dose per area needs pixel_size, which the file does not state")
        value = value * area if is_per_area else value / area
    if dose <= 0:
        raise ValueError("group_dose needs a movie with events")
    return max(1, round(min(value / dose, 2.0**62)))


def _dose_per_frame(movie: Movie) -> float:
    """Return the electrons per sensor pixel, as the file states or else as some frames have."""
    if (total := get_number(movie.node, "acquisition.totalDose")) and total > 0:
        return total / movie.recorded_frames
    some = movie.source.take(slice(None, None, math.ceil(len(movie.source) / _COUNTED_FRAMES)))
    return len(some.read(EVERY_COLUMN)["frame"]) / len(some) / math.prod(some.detector.shape)
