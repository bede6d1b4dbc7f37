"""Grouping frames by the dose that each group should get."""

import math
import re

from ..core.events.source import EVERY_COLUMN
from ..core.signal import units
from ..core.signal.axes import Axis
from ..core.signal.metadata import get_number
from ..core.types import Quantity
from .movie import Movie

_PER = re.compile(r"(?:1|e[-⁻]?|electrons?)?/(?:(px|pixel)|(\w+?)(?:\*\*2|\^2|²|2))")
_ANGSTROM = ("A", "\u00c5", "\u212b", "angstrom")
_COUNTED_FRAMES = 16


def frames_per_group(movie: Movie, group_dose: Quantity, axes: list[Axis]) -> int:
    """Return the number of frames whose dose is nearest to `group_dose`."""
    value, unit = units.split(group_dose, "group_dose", "e/Å^2")
    per = _PER.fullmatch(unit.replace(" ", ""))
    if per is None or not 0 < value < math.inf:
        raise ValueError(f"group_dose must be like '1 e/Å^2' or '0.5 e/pixel', not {group_dose!r}")
    if length := per[2]:
        if not all(units.converts(axis.units, "nm") for axis in axes):
            raise ValueError("a dose per area needs pixel_size, which the file does not state")
        side = 0.1 if length in _ANGSTROM else units.convert(1.0, length, "nm")
        value *= math.prod(units.convert(axis.scale, str(axis.units), "nm") / side for axis in axes)
    dose = _dose_per_frame(movie)
    if dose <= 0:
        raise ValueError("group_dose needs a movie with events")
    return max(1, round(min(value / dose, 2.0**62)))


def _dose_per_frame(movie: Movie) -> float:
    """Return the electrons per sensor pixel, as the file states or else as some frames have."""
    if (total := get_number(movie.node, "acquisition.totalDose")) and total > 0:
        return total / movie.recorded_frames
    some = movie.source.take(slice(None, None, math.ceil(len(movie.source) / _COUNTED_FRAMES)))
    return len(some.read(EVERY_COLUMN)["frame"]) / len(some) / math.prod(some.detector.shape)
