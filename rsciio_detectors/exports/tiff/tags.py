"""The calibration of a TIFF file, as ImageJ, HyperSpy and the programs for cryo-EM each take it."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from ...core.io.export_marks import MULTIPLIERS, QUANTITY_TAG, REVERSED_ROWS, SOFTWARE
from ...core.signal import units
from ...core.signal.axes import Axis, shape_of
from ...core.signal.dictionary import Signal
from ...core.signal.metadata import get_item
from ...core.types import Tree
from ..lengths import is_length, warn_of_dropped_calibration

# A resolution is a fraction of two 32-bit integers.
_LARGEST_TERM = 2**32 - 1
_FEWEST_PIXELS_PER_UNIT = 1e-4

# DigitalMicrograph's tags, from which HyperSpy takes a calibration. The first three are for x,
# and each is followed by those for y and z.
_UNITS_TAG = 65003
_OFFSET_TAG = 65006
_SCALE_TAG = 65009


class _ExtraTag(NamedTuple):
    """A tag as tifffile's ``extratags`` takes it."""

    code: int
    dtype: str
    length: int
    value: float | bytes
    first_page_only: bool = True


class _Rational(NamedTuple):
    numerator: int
    denominator: int


def describe_stored(signal: Signal, *, is_gain: bool) -> Tree:
    """Return tifffile's keywords for images in stored order."""
    axes = signal.axes
    keywords: Tree = {"software": SOFTWARE}
    if volume := _convert_volume(axes):
        # ImageJ and HyperSpy take the resolution to be in the unit that the description names.
        axes = volume
        unit = str(axes[-1].units)
        keywords |= {"resolution": _find_resolution(axes, unit), "resolutionunit": "NONE"}
        keywords |= {"description": _describe_for_imagej(axes, unit, []), "metadata": None}
    else:
        metadata = {"axes": "ZYX"} if len(axes) == 3 else {}
        if is_gain:
            metadata["label"] = MULTIPLIERS
        keywords |= _describe_resolution(axes) | {"metadata": metadata}
    quantity = get_item(signal.metadata, "Signal.quantity")
    return keywords | {"extratags": _make_calibration_tags(axes, quantity)}


def describe_for_cryo_em(signal: Signal, *, is_gain: bool) -> Tree:
    """Return tifffile's keywords for images with reversed rows.

    They have no private tags, of which libtiff warns whenever it reads the directory. The
    resolution is per centimetre, since RELION takes no unit from a description.
    """
    axes = signal.axes
    warn_of_dropped_calibration(axes, "a TIFF file for cryo-EM")
    unit = "cm" if _find_resolution(axes, "cm") else None
    marks = [REVERSED_ROWS]
    if is_gain:
        marks.append(f"label={MULTIPLIERS}")
    description = _describe_for_imagej(axes, unit, marks)
    keywords = {"software": SOFTWARE, "description": description, "metadata": None}
    return keywords | _describe_resolution(axes)


def _is_volume(axes: list[Axis]) -> bool:
    return len(axes) == 3 and axes[0].size > 1 and all(map(is_length, axes))


def _convert_volume(axes: list[Axis]) -> list[Axis] | None:
    """Return the axes of a volume in one unit in which TIFF can state them, or else None."""
    # HyperSpy would take the steps from the resolution, which has no sign.
    if not _is_volume(axes) or min(axes[-2].scale, axes[-1].scale) < 0:
        return None
    for unit in (str(axes[-1].units), "nm"):
        if _find_resolution(axes, unit):
            return [_convert_axis(axis, unit) for axis in axes]
    return None


def _convert_axis(axis: Axis, unit: str) -> Axis:
    scale = units.convert(axis.scale, str(axis.units), unit)
    offset = units.convert(axis.offset, str(axis.units), unit)
    return replace(axis, scale=scale, offset=offset, units=unit)


def _describe_for_imagej(axes: list[Axis], unit: str | None, marks: list[str]) -> str:
    """Return the description from which ImageJ takes the shape, the unit and the slice spacing."""
    leading = shape_of(axes[:-2])
    lines = ["ImageJ=1.11a", f"images={math.prod(leading)}"]
    if leading:
        lines.append(f"slices={leading[-1]}")
    if len(leading) > 1:
        lines.append(f"frames={math.prod(leading[:-1])}")
    if unit:
        lines.append(f"unit={_spell_for_imagej(unit)}")
    if unit and _is_volume(axes):
        lines.append(f"spacing={_convert_axis(axes[0], unit).scale!r}")
    return "\n".join([*lines, *marks, ""])


def _spell_for_imagej(unit: str) -> str:
    """Return a unit in ASCII, with Java's escapes for other characters."""
    if units.convert(1.0, unit, "µm") == 1:
        return "micron"
    letters = units.spelled(unit)
    return "".join(each if each.isascii() else f"\\u{ord(each):04X}" for each in letters)


def _describe_resolution(axes: list[Axis]) -> Tree:
    """Return tifffile's keywords for the pixels per centimetre, or for no unit if unknown."""
    if resolution := _find_resolution(axes, "cm"):
        return {"resolution": resolution, "resolutionunit": "CENTIMETER"}
    return {"resolution": (1, 1), "resolutionunit": "NONE"}


def _find_resolution(axes: list[Axis], unit: str) -> tuple[_Rational, _Rational] | None:
    """Return the pixels per `unit` along x and y, or None unless TIFF can state both."""
    x = _find_pixels_per_unit(axes[-1], unit)
    y = _find_pixels_per_unit(axes[-2], unit)
    if x is None or y is None:
        return None
    return x, y


def _find_pixels_per_unit(axis: Axis, unit: str) -> _Rational | None:
    if not is_length(axis):
        return None
    step = abs(_convert_axis(axis, unit).scale)
    if not 1 / _LARGEST_TERM < step < 1 / _FEWEST_PIXELS_PER_UNIT:
        return None
    # The nearest fraction whose terms fit gives a step such as 0.3 back exactly.
    largest_numerator = int(_LARGEST_TERM / max(1.0, step)) - 1
    nearest = Fraction(step).limit_denominator(largest_numerator)
    return _Rational(numerator=nearest.denominator, denominator=nearest.numerator)


def _make_calibration_tags(axes: list[Axis], quantity: object) -> list[_ExtraTag]:
    """Return the tags for the quantity, and for the scale, offset and unit of x, y and any z."""
    calibrated = axes if len(axes) == 3 else axes[-2:]
    tags = []
    for number, axis in enumerate(reversed(calibrated)):
        tags.append(_ExtraTag(_SCALE_TAG + number, dtype="d", length=1, value=axis.scale))
        tags.append(_ExtraTag(_OFFSET_TAG + number, dtype="d", length=1, value=axis.offset))
        if axis.units:
            tags.append(_make_text_tag(_UNITS_TAG + number, axis.units))
    if quantity:
        tags.append(_make_text_tag(QUANTITY_TAG, str(quantity)))
    return tags


def _make_text_tag(code: int, text: str) -> _ExtraTag:
    # tifffile works out the length of a text.
    return _ExtraTag(code, dtype="s", length=0, value=text.encode())
