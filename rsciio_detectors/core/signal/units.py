"""Quantities given by users, and conversion between units."""

import math
import re
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from ..io.errors import OptionError
from ..types import Quantity

# Pint takes a third of a second to start, longer than most loads, so plain SI prefixes skip it.
_PREFIXES = {"p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "c": -2, "": 0, "k": 3, "M": 6}
_PLAIN_UNIT = re.compile(f"(?P<prefix>[{''.join(_PREFIXES)}]?)(?P<base>m|s|eV|V|Hz)")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_QUANTITY = re.compile(rf"\s*(?P<number>{_NUMBER})\s*(?P<unit>\S.*?)\s*")
_ONE_WORD = re.compile(r"[^\W\d]{1,32}")
_RECIPROCAL = re.compile(
    r"1? ?/ ?(?P<divisor>[^\W\d]+)|(?P<base>[^\W\d]+?) ?(?:\^-1|\*\* ?-1|-1|⁻¹)"
)
"""Such as 1/nm and /nm, or nm^-1, nm**-1, nm-1 and nm⁻¹."""
_DOSE = re.compile(r"e/(?P<length>[^\W\d]+)\^2")
_ANGSTROM = "\N{LATIN CAPITAL LETTER A WITH RING ABOVE}"
# Pint takes A for the ampere, and px for 1/96 inch.
_SPELLINGS = dict.fromkeys(("A", "\N{ANGSTROM SIGN}", "Ang", "angstrom", "Angstrom"), _ANGSTROM)
_SPELLINGS |= {"um": "µm", "urad": "µrad", "μrad": "µrad", "°": "deg", "degree": "deg"}
_PYXEM_UNITS = {
    "nm^-1": "1/nm",
    "A^-1": f"1/{_ANGSTROM}",
    "nm$^{-1}$": "1/nm",
    r"$\AA^{-1}$": f"1/{_ANGSTROM}",
}
"""pyxem converts a reciprocal length only if it has one of these spellings."""
PIXELS = ("px", "pixel", "pixels")
_RADIANS = {"rad": 1.0, "mrad": 1e-3, "µrad": 1e-6, "deg": math.pi / 180}


class NumberAndUnit(NamedTuple):
    """A quantity, taken apart."""

    value: float
    unit: str


def spelled(unit: str) -> str:
    """Return the usual spelling of a spatial unit, such as Å for A or 1/nm for nm^-1."""
    if unit in _PYXEM_UNITS:
        return _PYXEM_UNITS[unit]
    reciprocal = _RECIPROCAL.fullmatch(unit)
    if reciprocal:
        denominator = reciprocal["divisor"] or reciprocal["base"]
        return f"1/{spelled(denominator)}"
    return _SPELLINGS.get(unit, unit)


def is_of_diffraction(unit: str | None) -> bool:
    """Tell whether a unit is a reciprocal length or an angle."""
    return converts(unit, "1/nm") or spelled(unit or "") in _RADIANS


def convert(value: Any, unit: str, target: str) -> Any:
    """Convert a number or an array. Raise `ValueError` if the units do not convert."""
    if unit == target:
        return value
    converted = value * _find_factor(unit, target)
    if isinstance(converted, float):
        return tidy(converted)
    return converted


def converts(unit: str | None, target: str) -> bool:
    """Tell whether `unit` measures the same thing as `target`."""
    try:
        convert(1, unit or "", target)
    except ValueError:
        return False
    return True


def tidy(value: float, digits: int = 15) -> float:
    """Drop the binary noise of a conversion: 10 us are 10000 ns, not 9999.999999999998."""
    return float(f"{value:.{digits}g}")


@cache
def _find_factor(unit: str, target: str) -> float:
    """Return the number of `target` in one `unit`. Raise `ValueError` if they do not convert."""
    unit = spelled(unit)
    target = spelled(target)
    if unit.startswith("1/") and target.startswith("1/"):
        length_unit = unit.removeprefix("1/")
        if converts(length_unit, "nm"):
            return _find_factor(target.removeprefix("1/"), length_unit)
    given_dose = _DOSE.fullmatch(unit)
    wanted_dose = _DOSE.fullmatch(target)
    if given_dose and wanted_dose:
        return tidy(_find_factor(wanted_dose["length"], given_dose["length"]) ** 2)
    if unit in _RADIANS and target in _RADIANS:
        return _RADIANS[unit] / _RADIANS[target]
    if unit == _ANGSTROM:
        return tidy(0.1 * _find_factor("nm", target))
    if target == _ANGSTROM:
        return tidy(10 * _find_factor(unit, "nm"))
    given = _PLAIN_UNIT.fullmatch(unit)
    wanted = _PLAIN_UNIT.fullmatch(target)
    if given and wanted:
        if given["base"] == wanted["base"]:
            exponent = _PREFIXES[given["prefix"]] - _PREFIXES[wanted["prefix"]]
            return float(f"1e{exponent}")
    # Pint evaluates expressions, and units also come from files: give it single words only.
    elif _ONE_WORD.fullmatch(unit) and unit not in PIXELS:
        import pint

        try:
            registry: Any = pint.get_application_registry()  # type: ignore[no-untyped-call]
            return tidy(registry.Quantity(1.0, unit).to(target).magnitude)
        except (pint.PintError, ValueError):
            pass
    raise ValueError(f"pint cannot convert {unit!r} to {target}")


def split(quantity: Quantity, name: str, example: str) -> NumberAndUnit:
    """Return the number and the unit of the option `name`, given as text or as a pint quantity.

    `example` is the unit that an error suggests.
    """
    if hasattr(quantity, "magnitude") and hasattr(quantity, "units"):
        with suppress(TypeError):  # of an array, or of a complex number
            return NumberAndUnit(float(quantity.magnitude), f"{quantity.units:~C}")
    match = _QUANTITY.fullmatch(quantity) if isinstance(quantity, str) else None
    if match:
        unit = match["unit"]
        # The pattern also matches a bare "25", as 2 of the unit "5".
        is_reciprocal = unit.replace(" ", "").startswith("1/")
        if is_reciprocal or not unit[0].isdigit():
            return NumberAndUnit(float(match["number"]), unit)
    raise OptionError(
        name, f"{name} needs a number and a unit, such as '1 {example}', not {quantity!r}"
    )


def magnitude(quantity: Quantity, unit: str, name: str, *, positive: bool = True) -> float:
    """Return the option `name` as a number of `unit`."""
    try:
        given = split(quantity, name, example=unit)
        value = float(convert(given.value, given.unit, unit))
    except ValueError:
        wanted = f"a number and a unit that converts to {unit}, such as '1 {unit}'"
        raise OptionError(name, f"{name} needs {wanted}, not {quantity!r}") from None
    if not math.isfinite(value) or (positive and value <= 0):
        wanted = "finite and positive" if positive else "finite"
        raise OptionError(name, f"{name} must be {wanted}, not {quantity!r}")
    return value


def spatial(quantity: Quantity, name: str) -> NumberAndUnit:
    """Return the number and the unit of a length, a reciprocal length or an angle."""
    value, unit = split(quantity, name, example="nm")
    # "0.51/nm" may be 0.5 or 0.51 per nm.
    if isinstance(quantity, str) and re.search(r"\d1/", quantity):
        raise OptionError(name, f"{name}={quantity!r} is ambiguous: put a space before its unit")
    if not (converts(unit, "nm") or is_of_diffraction(unit)):
        examples = "'1 nm', '0.05 1/nm' or '0.3 mrad'"
        raise OptionError(
            name, f"{name} needs a number and a unit, such as {examples}, not {quantity!r}"
        )
    if unit in _PYXEM_UNITS:
        return NumberAndUnit(value, unit)
    return NumberAndUnit(value, spelled(unit))
