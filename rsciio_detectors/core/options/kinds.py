"""The kinds of value that options take: how each is checked, described and typed as a flag."""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ..io.errors import OptionError
from ..signal import units


@dataclass(frozen=True)
class Kind:
    """A kind of value."""

    description: str
    """Its type, as a docstring gives it."""
    check: Callable[[Any, str], Any]
    """Takes a value and the option's name. Returns the value to use, or raises `ValueError`."""
    flag: dict[str, Any] | None
    """The arguments for argparse, or None if a command line cannot spell the value."""
    choices: tuple[str, ...] = ()


def _is_whole(value: Any) -> bool:
    if isinstance(value, bool):
        return False
    return hasattr(value, "__index__") or (isinstance(value, float) and value.is_integer())


def integer(value: Any, name: str) -> int:
    """Return an option that must be a whole number."""
    if not _is_whole(value):
        raise OptionError(name, f"{name} must be a whole number, not {value!r}")
    return int(value)


def positive_integer(value: Any, name: str) -> int:
    """Return an option that must be a whole number of 1 or more."""
    if not _is_whole(value) or value < 1:
        raise OptionError(name, f"{name} must be a whole number of 1 or more, not {value!r}")
    return int(value)


def one_of(value: Any, choices: tuple[Any, ...], name: str) -> None:
    """Refuse an option that is none of `choices`."""
    if value not in choices:
        raise OptionError(
            name, f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}"
        )


def _pair(value: Any, name: str, form: str) -> tuple[Any, Any]:
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise OptionError(name, f"{name} must be {form}, not {value!r}")
    return value[0], value[1]


def frame_shape(value: Any, name: str = "frame_shape") -> tuple[int, int]:
    """Return an option that is ``(height, width)``."""
    height, width = _pair(value, name, "(height, width)")
    return positive_integer(height, name), positive_integer(width, name)


def _scan_shape(value: Any, name: str) -> tuple[int, ...] | None:
    sizes = value if hasattr(value, "__len__") else (value,)
    return tuple(positive_integer(size, name) for size in sizes) or None


def _number(value: Any, name: str) -> Any:
    number = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, Real) or math.isnan(number):
        raise OptionError(name, f"{name} takes plain numbers, not {value!r}")
    return value


def positive_number(value: Any, name: str) -> float:
    """Return an option that must be a finite number above 0."""
    if not 0 < _number(value, name) < math.inf:
        raise OptionError(name, f"{name} must be finite and positive, not {value!r}")
    return float(value)


def _unchanged(value: Any, name: str) -> Any:
    return value


def _truth(value: Any, name: str) -> bool:
    return bool(value)


def _truth_or_period(value: Any, name: str) -> bool | int:
    return value if isinstance(value, bool) else positive_integer(value, name)


def _number_or_text(word: str) -> Any:
    """Read a number, a quantity, a truth value, or "none" for the open end of a window."""
    for convert in (int, float):
        try:
            return convert(word)
        except ValueError:
            pass
    return {"none": None, "true": True, "false": False}.get(word.lower(), word)


def _one_or_several(word: str) -> Any:
    return tuple(word.split(",")) if "," in word else word


def _path_or_numbers(word: str) -> Any:
    values = tuple(map(_number_or_text, word.split(",")))
    return values if len(values) > 1 and all(isinstance(each, Real) for each in values) else word


def _chunk_sizes(word: str) -> Any:
    if "," not in word:
        return _number_or_text(word)
    return tuple(map(int, word.replace("x", ",").split(",")))


def _point(value: Any, name: str) -> Any:
    if isinstance(value, str) and value == "auto":
        return value
    x, y = (
        float(_number(each, name)) for each in _pair(value, name, '(x, y) in pixels, or "auto"')
    )
    if not math.isfinite(x + y):
        raise OptionError(name, f"{name} must be finite, not {value!r}")
    return x, y


def _steps(value: Any, name: str) -> tuple[Any, Any]:
    steps = (
        _pair(value, name, "one size or (x, y)")
        if isinstance(value, tuple | list)
        else (value, value)
    )
    for step in steps:
        units.magnitude(step, "nm", name)
    return steps


def _values_in(words: list[str]) -> Any:
    """Read one value or a pair, which may be two words or have a comma."""
    values = [_number_or_text(part) for word in words for part in word.split(",")]
    return values[0] if len(values) == 1 else tuple(values)


def _values_or_named(words: list[str]) -> Any:
    """Read one value or a pair. Words such as NAME=1,2 give a dictionary of those."""
    if not all("=" in word for word in words):
        return _values_in(words)
    return {key: _values_in([text]) for key, text in (word.split("=", 1) for word in words)}


class _OneOrTwo(argparse.Action):
    """A flag with one value or a pair, or with named ones that add to those given before."""

    def __call__(self, parser: Any, namespace: Any, words: Any, flag: Any = None) -> None:
        value, earlier = _values_or_named(words), getattr(namespace, self.dest, None)
        both_named = isinstance(value, dict) and isinstance(earlier, dict)
        setattr(namespace, self.dest, earlier | value if both_named else value)


def from_words(kind: Kind, words: list[str], name: str) -> Any:
    """Return the value that the boxes of a form spell, as the same words would after a flag."""
    flag = kind.flag or {}
    if flag.get("action") is _OneOrTwo:
        return _values_or_named([word or "0" for word in words[: 2 if words[-1] else 1]])
    try:
        values = tuple(flag.get("type", str)(word or "none") for word in words)
    except ValueError:
        wanted = "two whole numbers" if len(words) > 1 else "a whole number"
        wanted = wanted if flag.get("type") is int else "a number"
        raise OptionError(name, f"{name} must be {wanted}") from None
    return values if len(words) > 1 else values[0]


def choice(*choices: str, any_case: bool = False) -> Kind:
    """Return the kind that is one of some words."""

    def check(value: Any, name: str) -> Any:
        if any_case:
            value = {each.lower(): each for each in choices}.get(str(value).lower(), value)
        one_of(value, choices, name)
        return value

    listed = ", ".join(f'"{each}"' for each in choices)
    flag = {"metavar": "{" + ",".join(choices) + "}"} if any_case else {"choices": choices}
    return Kind(f"{{{listed}}}", check, flag, choices)


def quantity(unit: str, metavar: str, positive: bool = True) -> Kind:
    """Return the kind that is a number with a unit like `unit`."""

    def check(value: Any, name: str) -> Any:
        units.magnitude(value, unit, name, positive=positive)
        return value

    return Kind("str or pint.Quantity", check, {"metavar": metavar})


def window(end: Kind) -> Kind:
    """Return the kind that is a pair of limits, either of which may be None."""

    def check(value: Any, name: str) -> tuple[Any, Any]:
        ends = _pair(value, name, "a pair (low, high)")
        low, high = (None if each is None else end.check(each, name) for each in ends)
        return low, high

    flag = {"type": _number_or_text, "nargs": 2, "metavar": ("LOW", "HIGH")}
    return Kind(f"pair of {end.description}", check, flag)


def free(description: str, metavar: str | None = None, **flag: Any) -> Kind:
    """Return a kind that only the file can check, such as a path or the name of a subframe."""
    return Kind(description, _unchanged, {"metavar": metavar, **flag} if metavar else None)


_WHOLE_FLAG = {"type": int, "metavar": "N"}

SWITCH = Kind("bool", _truth, {"action": "store_true"})
YES_OR_NO = Kind("bool", _truth, {"action": argparse.BooleanOptionalAction})
INTEGER = Kind("int", integer, _WHOLE_FLAG)
COUNT = Kind("int", positive_integer, _WHOLE_FLAG)
NUMBER = Kind("float", _number, {"type": float, "metavar": "VALUE"})
TEXT = free("str", "NAME")
PATH = free("str or pathlib.Path", "PATH")
CALIBRATION = free("str, pathlib.Path or tuple", "PATH", type=_path_or_numbers)
IMAGE = free("str, pathlib.Path, signal or array", "PATH")
DURATION = quantity("ns", "TIME")
TIME = quantity("ns", "TIME", positive=False)
ENERGY = quantity("keV", "ENERGY", positive=False)
SIZES = free("str, pint.Quantity or tuple", "SIZE", type=_one_or_several)
WIDTH = free("str, pint.Quantity or number", "WIDTH", type=_number_or_text)
CHUNKS = free("tuple, int or str", "N,...", type=_chunk_sizes)
FRAME_SHAPE = Kind(
    "pair of int", frame_shape, {"type": int, "nargs": 2, "metavar": ("HEIGHT", "WIDTH")}
)
SCAN_SHAPE = Kind("tuple of int", _scan_shape, {"type": int, "nargs": 2, "metavar": ("NX", "NY")})
_ONE_OR_TWO = {"action": _OneOrTwo, "nargs": "+"}
POINT = Kind('pair of float, or "auto"', _point, _ONE_OR_TWO | {"metavar": ("X", "Y")})
STEPS = Kind("str, pint.Quantity or pair", _steps, _ONE_OR_TWO | {"metavar": ("X", "Y")})
REGIONS = Kind("pair, array or dict", _unchanged, _ONE_OR_TWO | {"metavar": ("INNER", "OUTER")})
SWITCH_OR_PERIOD = Kind(
    "bool or int",
    _truth_or_period,
    {"type": _number_or_text, "nargs": "?", "const": True, "metavar": "TICKS"},
)

BY_NAME = {"switch": SWITCH, "integer": INTEGER, "number": NUMBER, "text": TEXT, "path": PATH}
"""The kinds that another package may give the options in its specification."""
