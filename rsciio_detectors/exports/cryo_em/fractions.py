"""What RELION asks about fractions, worked out from the signals that were written."""

import math
from collections import Counter
from dataclasses import dataclass
from enum import Enum

import numpy as np

from ...core.describe.history import HISTORY
from ...core.signal import units
from ...core.signal.exposures import DOSE, FRAMES, SPECIMEN_DOSE, SUMMED_FRAMES, read_exposures
from ...core.signal.metadata import get_item, get_number
from ...core.signal.microscope import TEM
from ...core.types import Array, Tree

_BEAM_ENERGY = f"{TEM}.beam_energy"
_PER_SQUARE_ANGSTROM = ("e/Å^2", "e/Å²")


class DoseKind(Enum):
    """Which electrons a dose counts, in the words of the summary."""

    SPECIMEN = "on the specimen"
    GIVEN = "by the total dose that was given"
    DETECTED = "only detected, which is less than on the specimen"


@dataclass(frozen=True)
class Fractions:
    """The facts of one written movie. What is not known is empty or None."""

    pixel_sizes: tuple[float, ...]
    """The height and the width of a pixel, in Å."""
    voltage: float | None
    """In kV."""
    frames: int | None
    """The number of camera frames that most fractions have."""
    other_frames: frozenset[int]
    """The numbers of frames in the other fractions, such as one that has the remainder."""
    dose: float | None
    """The e/Å² in a fraction of `frames` frames."""
    dose_kind: DoseKind


def measure_fractions(signal: Tree) -> Fractions | None:
    """Return the facts of a signal dictionary, or None if it is no movie and no sum of one."""
    axes = signal["axes"]
    if len(axes) not in (2, 3) or axes[0].get("name") == "tilt":
        return None
    metadata = signal["metadata"]
    count = math.prod(signal["data"].shape[:-2])
    held = read_exposures(metadata, count)
    frames = np.broadcast_to(held.frames, count)
    sizes = _count_sizes(metadata, frames)
    pixel_sizes = _read_pixel_sizes(axes[-2:])
    kind = _choose_dose_kind(metadata)

    if kind is DoseKind.SPECIMEN:
        doses = np.broadcast_to(held.specimen_dose, count)
    else:
        doses = np.broadcast_to(held.dose, count) / _find_dose_area(metadata, pixel_sizes)
    usual = None
    dose = math.nan
    if sizes:
        usual = sizes.most_common(1)[0][0]
        dose = float(doses[frames == usual].mean())
    return Fractions(
        pixel_sizes=pixel_sizes,
        voltage=_read_voltage(metadata),
        frames=usual,
        other_frames=frozenset(size for size in sizes if size != usual),
        dose=dose if dose > 0 else None,
        dose_kind=kind,
    )


def _count_sizes(metadata: Tree, frames: Array) -> Counter[int]:
    """Return how many fractions have each number of frames."""
    if get_number(metadata, FRAMES) is None and get_number(metadata, SUMMED_FRAMES) is None:
        return Counter()  # an image of another program's file may be a sum of any number
    return Counter(frames[frames > 0].astype(int).tolist())


def _read_pixel_sizes(axes: list[Tree]) -> tuple[float, ...]:
    if not all(axis.get("scale") and units.converts(axis.get("units"), "Å") for axis in axes):
        return ()
    return tuple(abs(units.convert(axis["scale"], axis["units"], "Å")) for axis in axes)


def _read_voltage(metadata: Tree) -> float | None:
    energy = get_number(metadata, _BEAM_ENERGY)
    unit = str(get_item(metadata, f"{_BEAM_ENERGY}_units", "keV"))
    if not energy or not units.converts(unit, "keV"):
        return None
    return float(units.convert(energy, unit, "keV"))


def _choose_dose_kind(metadata: Tree) -> DoseKind:
    """Prefer the user's dose to the microscope's, and that to the camera's count."""
    history = get_item(metadata, HISTORY)
    given = None
    if isinstance(history, list):
        for load in history:
            given = get_item(load, "options.total_dose", given)
    if given not in (None, "auto"):
        return DoseKind.GIVEN
    unit = get_item(metadata, f"{SPECIMEN_DOSE}_units")
    if get_number(metadata, SPECIMEN_DOSE) and unit in _PER_SQUARE_ANGSTROM:
        return DoseKind.SPECIMEN
    if given:
        return DoseKind.GIVEN
    return DoseKind.DETECTED


def _find_dose_area(metadata: Tree, pixel_sizes: tuple[float, ...]) -> float:
    """Return the Å² that the detector's dose is stated for, or NaN."""
    unit = get_item(metadata, f"{DOSE}_units")
    if unit in _PER_SQUARE_ANGSTROM:
        return 1.0
    if unit == "e/pixel" and pixel_sizes:
        return math.prod(pixel_sizes)
    return math.nan
