"""The kinds of value that options take: how each is checked, described and typed as a flag."""

import argparse
import math
import os
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass
from numbers import Real
from typing import Any, Generic, Literal, SupportsIndex, TypeAlias, TypeVar, cast

from ..io import limits
from ..io.errors import OptionError, wrong_value
from ..signal import units
from ..types import HyperSpySignal, PathLike, Quantity
from . import checks, words
from .checks import Chunks as Chunks
from .checks import Distance as Distance
from .checks import Region as Region
from .checks import Regions as Regions

Value = TypeVar("Value")
Value_co = TypeVar("Value_co", covariant=True)

Point: TypeAlias = tuple[float, float]
EnergyAxis: TypeAlias = tuple[Quantity, Quantity] | PathLike | HyperSpySignal
"""The width of a channel and the energy of channel 0, or a spectrum that has them."""


@dataclass(frozen=True)
class Kind(Generic[Value_co]):
    """A kind of value."""

    description: str
    """Its type, as a docstring gives it."""
    check: Callable[[object, str], Value_co]
    """Takes a value and the option's name. Returns the value to use, or raises `OptionError`."""
    flag: dict[str, Any] | None
    """The arguments for argparse, or None if a command line cannot spell the value."""
    choices: tuple[str, ...] = ()
    continues: Callable[[str, str], bool] | None = None
    """For a flag whose one word has values between commas, which may also be separate words: given
    its first word and a later one, whether that is such a value."""


def _as_whole(value: object) -> int | None:
    """Return a value as an integer, or None if it is no whole number."""
    if isinstance(value, bool) or getattr(value, "shape", ()) != ():
        return None
    if not getattr(value, "unitless", True):  # pint would drop the unit
        return None
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, SupportsIndex):
        try:
            return value.__index__()
        except TypeError:  # an array of one float
            return None
    return None


def integer(value: object, name: str) -> int:
    """Return an option that must be a whole number."""
    number = _as_whole(value)
    if number is None:
        raise wrong_value(name, "a whole number", value)
    return number


def positive_integer(value: object, name: str) -> int:
    """Return an option that must be a whole number of 1 or more."""
    number = _as_whole(value)
    if number is None or number < 1:
        raise wrong_value(name, "a whole number of 1 or more", value)
    return number


def one_of(value: object, choices: tuple[object, ...], name: str) -> None:
    """Refuse an option that is none of `choices`."""
    is_array = getattr(value, "shape", ()) != ()
    if is_array or value not in choices:
        raise wrong_value(name, f"one of {', '.join(map(repr, choices))}", value)


def _items_of(value: object) -> list[object] | None:
    """Return the items of a tuple, a list or an array, or None for any other value."""
    is_scalar = isinstance(value, str | bytes) or getattr(value, "shape", None) == ()
    if is_scalar or isinstance(value, Mapping | set) or not isinstance(value, Sized):
        return None
    try:
        return list(cast(Sequence[object], value))
    except TypeError:  # a pint quantity has a length even if it is one number
        return None


def _check_pair(value: object, name: str, form: str) -> tuple[object, object]:
    items = _items_of(value)
    if items is None or len(items) != 2:
        raise wrong_value(name, form, value)
    return items[0], items[1]


def frame_shape(value: object, name: str = "frame_shape") -> tuple[int, int]:
    """Return an option that is ``(height, width)``."""
    height, width = _check_pair(value, name, "(height, width)")
    shape = (positive_integer(height, name), positive_integer(width, name))
    if max(shape) > limits.FRAME_SIDE:
        raise OptionError(name, f"{name} has a side over the limit of {limits.FRAME_SIDE} pixels")
    return shape


def _check_scan_shape(value: object, name: str) -> tuple[int, ...] | None:
    sizes = _items_of(value)
    if sizes is None:
        sizes = [value]
    if sizes and _as_whole(sizes[-1]) == -1:
        return (*(positive_integer(size, name) for size in sizes[:-1]), -1)
    return tuple(positive_integer(size, name) for size in sizes) or None


def _check_number(value: object, name: str) -> float:
    number = value
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        number = value.item()
    if not isinstance(number, Real) or math.isnan(number):
        raise OptionError(name, f"{name} takes plain numbers, not {value!r}")
    return cast(float, number)  # an integer stays one, since a float would round a large one


def positive_number(value: object, name: str) -> float:
    """Return an option that must be a finite number above 0."""
    number = _check_number(value, name)
    if not 0 < number < math.inf:
        raise wrong_value(name, "finite and positive", value)
    return float(number)


def _leave_unchecked(value: object, name: str) -> object:
    return value


def _check_truth_or_period(value: object, name: str) -> bool | int:
    if isinstance(value, bool) or getattr(value, "dtype", None) == "bool":
        return checks.check_truth(value, name)
    period = _as_whole(value)
    if period is None or period < 1:
        raise wrong_value(name, "True, False or a whole number of 1 or more", value)
    return period


def _check_text(value: object, name: str) -> str:
    if not isinstance(value, str):
        raise wrong_value(name, "text", value)
    return value


def _check_point(value: object, name: str) -> Point | Literal["auto"]:
    if isinstance(value, str) and value == "auto":
        return "auto"
    given_x, given_y = _check_pair(value, name, '(x, y) in pixels, or "auto"')
    x = float(_check_number(given_x, name))
    y = float(_check_number(given_y, name))
    if not math.isfinite(x + y):
        raise wrong_value(name, "finite", value)
    return x, y


def _check_quantity(value: object, name: str) -> Quantity:
    """Return a number with a unit. Which units fit is left to the code that uses it."""
    units.split(cast(Quantity, value), name, "nm")
    return cast(Quantity, value)


def _check_steps(value: object, name: str) -> tuple[Quantity, Quantity]:
    x = y = value
    if _items_of(value) is not None:
        x, y = _check_pair(value, name, "one size or (x, y)")
    steps = _check_quantity(x, name), _check_quantity(y, name)
    for step in steps:
        units.magnitude(step, "nm", name)
    return steps


def _check_sizes(value: object, name: str) -> Quantity | tuple[Quantity, ...]:
    if (sizes := _items_of(value)) is not None:
        return tuple(_check_quantity(size, name) for size in sizes)
    return _check_quantity(value, name)


def _check_distance(value: object, name: str) -> Distance:
    if isinstance(value, Real) and not isinstance(value, bool):
        return cast(float, value)
    try:
        return _check_quantity(value, name)
    except OptionError:
        raise wrong_value(name, "a number, or a number and a unit", value) from None


def _check_energy_axis(value: object, name: str) -> EnergyAxis:
    if isinstance(value, os.PathLike | HyperSpySignal):
        return value
    if isinstance(value, str) and (os.path.exists(value) or not _is_energy(value)):
        return value
    form = (
        "a spectrum, or both the width of a channel and the energy of channel 0, which is seldom "
        "0, as in ('10 eV', '-200 eV')"
    )
    width, zero = _check_pair(value, name, form)
    if not (_is_energy(width) and _is_energy(zero)):
        raise wrong_value(name, "two energies with units, as in ('10 eV', '-200 eV')", value)
    pair = cast(tuple[Quantity, Quantity], (width, zero))
    units.magnitude(pair[0], "eV", name)  # which refuses a width of 0 or less
    return pair


def _is_energy(value: object) -> bool:
    try:
        units.magnitude(cast(Quantity, value), "eV", "energy", positive=False)
    except OptionError:
        return False
    return True


def from_words(kind: Kind[object], typed: list[str], name: str) -> object:
    """Return the value that the boxes of a form spell, as the same words would after a flag."""
    flag = kind.flag or {}
    if flag.get("action") is words.OneOrTwo:
        if not typed[-1]:
            typed = typed[:1]
        return words.parse_values_or_named([word or "0" for word in typed])
    parse = flag.get("type", str)
    try:
        values = tuple(parse(word or "none") for word in typed)
    except ValueError:
        if parse is not int:
            raise OptionError(name, f"{name} must be a number") from None
        if len(typed) > 1:
            raise OptionError(name, f"{name} must be two whole numbers") from None
        raise OptionError(name, f"{name} must be a whole number") from None
    if len(typed) > 1:
        return values
    return values[0]


def or_switch(kind: Kind[Value]) -> Kind[Value | bool]:
    """Return the kind that also takes True and False."""

    def check(value: object, name: str) -> Value | bool:
        try:
            return checks.check_truth(value, name)
        except OptionError:
            return kind.check(value, name)

    return Kind(f"bool or {kind.description}", check, kind.flag, kind.choices)


def or_word(word: str, kind: Kind[Value]) -> Kind[Value | str]:
    """Return the kind that also takes one word, such as "auto"."""

    def check(value: object, name: str) -> Value | str:
        return word if isinstance(value, str) and value == word else kind.check(value, name)

    return Kind(f'{kind.description}, or "{word}"', check, kind.flag)


def choice(*choices: str, any_case: bool = False) -> Kind[str]:
    """Return the kind that is one of some words."""

    def check(value: object, name: str) -> str:
        if any_case:
            spellings = {word.lower(): word for word in choices}
            value = spellings.get(str(value).lower(), value)
        one_of(value, choices, name)
        return str(value)

    flag: dict[str, Any] = {"choices": choices}
    if any_case:
        flag = {"metavar": "{" + ",".join(choices) + "}"}
    listed = ", ".join(f'"{word}"' for word in choices)
    return Kind(f"{{{listed}}}", check, flag, choices)


def quantity(unit: str, metavar: str, *, positive: bool) -> Kind[Quantity]:
    """Return the kind that is a number with a unit like `unit`."""

    def check(value: object, name: str) -> Quantity:
        units.magnitude(cast(Quantity, value), unit, name, positive=positive)
        return cast(Quantity, value)

    return Kind("str or pint.Quantity", check, {"metavar": metavar})


def window(end: Kind[Value]) -> Kind[tuple[Value | None, Value | None]]:
    """Return the kind that is a pair of limits, either of which may be None."""

    def check_end(value: object, name: str) -> Value | None:
        if value is None:
            return None
        return end.check(value, name)

    def check(value: object, name: str) -> tuple[Value | None, Value | None]:
        low, high = _check_pair(value, name, "a pair (low, high)")
        return check_end(low, name), check_end(high, name)

    flag = {"type": words.parse_number_or_text, "nargs": 2, "metavar": ("LOW", "HIGH")}
    return Kind(f"pair of {end.description}", check, flag)


def free(description: str, metavar: str | None = None, **flag: Any) -> Kind[object]:
    """Return a kind that only the format can check. Without `metavar` it has no flag."""
    if metavar is None:
        return Kind(description, _leave_unchecked, None)
    return Kind(description, _leave_unchecked, {"metavar": metavar, **flag})


_WHOLE_FLAG = {"type": int, "metavar": "N"}
_ONE_OR_TWO = {"action": words.OneOrTwo, "nargs": "+"}

SWITCH = Kind("bool", checks.check_truth, {"action": "store_true"})
YES_OR_NO = Kind("bool", checks.check_truth, {"action": argparse.BooleanOptionalAction})
INTEGER = Kind("int", integer, _WHOLE_FLAG)
COUNT = Kind("int", positive_integer, _WHOLE_FLAG)
NUMBER = Kind("float", _check_number, {"type": float, "metavar": "VALUE"})
TEXT = Kind("str", _check_text, {"metavar": "NAME"})
PATH = Kind("str or pathlib.Path", checks.check_path, {"metavar": "PATH"})
IMAGE = Kind("str, pathlib.Path, signal or array", checks.check_image, {"metavar": "PATH"})
TYPE = Kind("numpy.dtype or str", checks.check_type, {"metavar": "NAME"})
CALIBRATION = Kind(
    "str, pathlib.Path or tuple",
    _leave_unchecked,
    {"metavar": "PATH", "type": words.parse_path_or_numbers},
    continues=words.continues_numbers,
)
DURATION = quantity("ns", "TIME", positive=True)
TIME = quantity("ns", "TIME", positive=False)
ENERGY = quantity("keV", "ENERGY", positive=False)
SIZES = Kind(
    "str, pint.Quantity or tuple",
    _check_sizes,
    {"metavar": "SIZE", "type": words.parse_one_or_several},
    continues=words.continues_sizes,
)
WIDTH = Kind(
    "str, pint.Quantity or number",
    _check_distance,
    {"metavar": "WIDTH", "type": words.parse_number_or_text},
)
CHUNKS = Kind(
    "tuple, int or str",
    checks.check_chunks,
    {"metavar": "N,...", "type": words.parse_chunks},
    continues=words.continues_numbers,
)
FRAME_SHAPE = Kind(
    "pair of int", frame_shape, {"type": int, "nargs": 2, "metavar": ("HEIGHT", "WIDTH")}
)
SCAN_SHAPE = Kind(
    "tuple of int", _check_scan_shape, {"type": int, "nargs": 2, "metavar": ("NX", "NY")}
)
POINT = Kind('pair of float, or "auto"', _check_point, _ONE_OR_TWO | {"metavar": ("X", "Y")})
STEPS = Kind("str, pint.Quantity or pair", _check_steps, _ONE_OR_TWO | {"metavar": ("X", "Y")})
REGIONS = Kind(
    "pair, array or dict", checks.check_regions, _ONE_OR_TWO | {"metavar": ("INNER", "OUTER")}
)
ENERGY_AXIS = Kind(
    "pair of quantities, str, pathlib.Path or signal",
    _check_energy_axis,
    _ONE_OR_TWO | {"metavar": ("WIDTH_OR_FILE", "ZERO")},
)
SWITCH_OR_PERIOD = Kind(
    "bool or int",
    _check_truth_or_period,
    {"type": words.parse_number_or_text, "nargs": "?", "const": True, "metavar": "TICKS"},
)

BY_NAME: dict[str, Kind[object]] = {
    "switch": SWITCH,
    "yes_or_no": YES_OR_NO,
    "integer": INTEGER,
    "number": NUMBER,
    "text": free("str", "NAME"),
    "name": TEXT,
    "path": free("str or pathlib.Path", "PATH"),
    "image": IMAGE,
    "dose": free("str or pint.Quantity", "DOSE"),
    "encoding": Kind("str", checks.check_encoding, {"metavar": "NAME"}),
    "dictionary": Kind("dict", checks.check_mapping, None),
    "object": free("object"),
}
"""The kinds that a specification may give its options."""
