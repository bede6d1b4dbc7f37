"""The user's doses: that of the whole movie, and that which each group of frames should get."""

import math
import re
from typing import NamedTuple

from ..core.events.source import EVERY_COLUMN
from ..core.io.errors import OptionError
from ..core.plan.plan import Dose
from ..core.plan.recording import Recording
from ..core.signal import units
from ..core.signal.axes import Axis
from ..core.signal.exposures import SPECIMEN_DOSE
from ..core.signal.metadata import get_item, get_number
from ..core.types import Quantity
from .movie import Movie

_UNIT = re.compile(r"(?:1|e[-⁻]?|electrons?)?/(?:px|pixel|(?P<length>\w+?)(?:\*\*2|\^2|²|2))")
_COUNTED_FRAMES = 16


class _Electrons(NamedTuple):
    value: float
    is_per_area: bool
    """Whether it is per Å², and not per pixel."""


def _parse_dose(dose: Quantity, name: str) -> _Electrons:
    value, unit = units.split(dose, name, "e/Å^2")
    match = _UNIT.fullmatch(unit.replace(" ", ""))
    is_length = match and (not match["length"] or units.converts(match["length"], "Å"))
    if not (match and is_length and 0 < value < math.inf):
        raise OptionError(name, f"{name} must be like '1 e/Å^2' or '0.5 e/pixel', not {dose!r}")
    if not match["length"]:
        return _Electrons(value, is_per_area=False)
    return _Electrons(value / units.convert(1.0, match["length"], "Å") ** 2, is_per_area=True)


def _pixel_area(axes: list[Axis]) -> float | None:
    """Return the Å² of a pixel, if the axes are lengths."""
    if not all(units.converts(axis.units, "Å") for axis in axes):
        return None
    return float(math.prod(units.convert(axis.scale, str(axis.units), "Å") for axis in axes))


def find_stated_dose(recording: Recording, movie: Movie) -> str:
    """Return the dose on the specimen during the whole movie, as `total_dose` takes it."""
    dose = get_number(recording.metadata, SPECIMEN_DOSE)
    if dose is None or dose <= 0:
        cause = (
            "no mdoc or XML of this movie states its dose; give total_dose as a dose, such as "
            "'50 e/Å^2'"
        )
        raise OptionError("total_dose", cause)
    # A sidecar's totals include the frames that salvage has left out.
    frames = recording.frame_count if recording.sidecar else len(movie.source)
    unit = get_item(recording.metadata, f"{SPECIMEN_DOSE}_units", "e/Å^2")
    return f"{dose * movie.recorded_frames / frames:.15g} {unit}"


def read_total_dose(total_dose: Quantity, movie: Movie, axes: list[Axis]) -> Dose:
    """Return the user's dose for the frames that are there: per pixel if that is known."""
    given = _parse_dose(total_dose, "total_dose")
    # The beam is steady, so a truncated movie has had its frames' part of the dose.
    value = given.value * (len(movie.source) / movie.recorded_frames)
    if not given.is_per_area:
        return Dose(value, "e/pixel")
    if area := _pixel_area(axes):
        return Dose(units.tidy(value * area), "e/pixel")
    return Dose(value, "e/Å^2")


def count_frames_per_group(
    group_dose: Quantity, total_dose: Quantity | None, movie: Movie, axes: list[Axis]
) -> int:
    """Return the number of frames whose dose is nearest to `group_dose`."""
    wanted = _parse_dose(group_dose, "group_dose")
    if total_dose is None:
        per_frame = _Electrons(_detected_per_frame(movie), is_per_area=False)
    else:
        total = _parse_dose(total_dose, "total_dose")
        per_frame = total._replace(value=total.value / movie.recorded_frames)
    value = wanted.value
    if wanted.is_per_area != per_frame.is_per_area:
        area = _pixel_area(axes)
        if area is None:
            cause = "a dose per area needs pixel_size, which the file does not state"
            raise OptionError("pixel_size", cause)
        value = value * area if wanted.is_per_area else value / area
    if per_frame.value <= 0:
        raise OptionError("group_dose", "group_dose needs a movie with events")
    return max(1, round(min(value / per_frame.value, 2.0**62)))


def _detected_per_frame(movie: Movie) -> float:
    """Return the electrons per sensor pixel, as the file states or else as some frames have."""
    total = get_number(movie.node, "acquisition.totalDose")
    if total and total > 0:
        return total / movie.recorded_frames
    step = math.ceil(len(movie.source) / _COUNTED_FRAMES)
    some = movie.source.take(slice(None, None, step))
    events = len(some.read(EVERY_COLUMN)["frame"])
    return events / len(some) / math.prod(some.detector.shape)
