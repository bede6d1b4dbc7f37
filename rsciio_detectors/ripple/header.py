"""The text of an rpl file, in every dialect, as a flat dictionary."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ..core.io import limits
from ..core.io.errors import FormatError, excerpt, warn
from ..core.signal.metadata import table
from ..core.text import characters
from ..core.types import PathLike, Tree

DIMENSIONS = ("width", "height", "depth")
FREE_TEXT = {
    "title",
    "signal",
    *(f"{name}-{part}" for name in DIMENSIONS for part in ("name", "units")),
}
"""Keys whose value is a user's text, in which only a semicolon after a space begins a comment."""

_CHOICES = {
    "data-length": {length: length for length in "1248"},
    "data-type": {"signed": "signed", "unsigned": "unsigned", "float": "float", "double": "float"},
    "byte-order": {
        "little-endian": "little-endian",
        "low-endian": "little-endian",
        "big-endian": "big-endian",
        "high-endian": "big-endian",
        "dont-care": "dont-care",
    },
    "record-by": {order: order for order in ("image", "vector", "dont-care")},
}
_WHOLE = {*DIMENSIONS, "offset"}
_REAL = {
    "ev-per-chan",
    "depthscaleorigin",
    "depthscaleincrement",
    *(f"{name}-{part}" for name in DIMENSIONS for part in ("origin", "scale")),
    *(row["key"] for row in table("Ripple") if "unit" in row),
}
_LAYOUT = {*_CHOICES, *_WHOLE}
"""The keys without which the values cannot be read."""
OF_THE_ARRAY = _LAYOUT | {
    "ev-per-chan",
    *(f"{name}-{part}" for name in DIMENSIONS for part in ("origin", "scale", "name", "units")),
}
KNOWN = {*_CHOICES, *_WHOLE, *_REAL, *FREE_TEXT, "date", "time", "depthscaleunits"}

_LISP = re.compile(r"\(\s*MLX::([^\s()]+)\s+:?\s*([^\s()]*)(?:\s+\"([^\"]*)\")?", re.IGNORECASE)
_KEY = re.compile(r'"([^"]*)" *([\t;, ]|$)|([^\s;,]+) *([\t;, ]|$)')
_QUOTED = re.compile(r'"((?:[^"]|"")*)" *(?:[\t;,].*)?')
_MOST_LINES = 100_000


def parse(content: bytes, encoding: str | None, path: PathLike) -> Tree:
    """Return the keys and typed values of a header."""
    lines = characters.lines(characters.decode(content, encoding))
    limits.require_at_most(len(lines), _MOST_LINES, "the number of lines", path)
    pairs = list(_pairs(lines))
    # Beside a key as the description writes it, another spelling is another key.
    exact = {pair.key for pair in pairs if pair.is_exact and pair.key in KNOWN and pair.value}
    header: Tree = {}
    disputed = set()
    for number, key, text, is_exact, whole_line in pairs:
        if key.lower() in exact and not (is_exact and key in KNOWN):
            key, text = whole_line or (key, text)
            if key not in KNOWN:
                if _is_usable(key, text):
                    warn(f"{key} is kept apart from {key.lower()}, which is the one that is used")
                header[key] = text
                continue
        place, key = f"line {number}", key.lower() if key.lower() in KNOWN else key
        if key in KNOWN and not text and key not in FREE_TEXT:
            continue
        if (value := typed(key, text, path, place)) is None:
            continue
        if key in KNOWN and header.get(key, value) != value:
            cause = f"{key} is given as both {header[key]!r} and {value!r}"
            if key in _LAYOUT:
                raise FormatError(path, cause, place)
            warn(f"{cause}, and {'is left out' if key in _REAL else 'the last is taken'}")
            disputed |= {key} & _REAL
        header[key] = value
    return {key: value for key, value in header.items() if key not in disputed}


class _Pair(NamedTuple):
    line: int
    key: str
    value: str
    is_exact: bool = False
    """Whether a tab ends the key."""
    whole_cell: tuple[str, str] | None = None
    """The other reading of a line such as ``width 4<TAB>pixels``."""


def _pairs(lines: list[str]) -> Iterator[_Pair]:
    # A spreadsheet quotes cells, which shows in a row whose value is known to be plain.
    quoting = any(re.match(r'\W*width\W*?"\d+"', line, re.IGNORECASE) for line in lines)
    for number, whole_line in enumerate(lines, start=1):
        line = whole_line.strip()
        if re.match(r"\W*?;", line):
            continue
        if re.match(r'[("\s]*\(\s*MLX::', line, re.IGNORECASE):
            for key, value, label in _LISP.findall(re.sub(r';[^"]*$', "", line)):
                yield _Pair(number, key.lower(), value)
                if label:
                    yield _Pair(number, f"{key.lower()}-label", label)
        elif (match := _KEY.match(line)) and line not in ("(", ")"):
            key, separator = (match[1] or match[3] or "").strip(), match[2] or match[4]
            value = _value(key.lower(), line[match.end() :], separator, quoting)
            cell, tab, rest = whole_line.lstrip().partition("\t")
            if not tab or match[1] is not None or cell.strip() == key:
                pair = _Pair(number, key, value, bool(tab))
            else:
                whole = cell.strip(), _value("", rest, tab, quoting)
                # Spaces may part a key from its value, and a tab that from a remark.
                is_spaced = key.lower() in KNOWN and (not whole[1] or _is_usable(key, value))
                pair = (
                    _Pair(number, key, value, False, whole) if is_spaced else _Pair(number, *whole)
                )
            if pair.key:
                yield pair


def _is_usable(key: str, value: str) -> bool:
    key = key.lower()
    if key in _CHOICES:
        return _choice(key, value) is not None
    return key in _WHOLE | _REAL and characters.is_number(value)


def _choice(key: str, value: str) -> str | None:
    word = value.lower().lstrip("+:").replace("'", "").replace("_", "-")
    return _CHOICES[key].get(re.sub(r"\.0*$", "", word))


def _value(key: str, rest: str, separator: str, quoting: bool) -> str:
    rest = rest.strip()
    quoted = _QUOTED.fullmatch(rest)
    if quoted and (quoting or key not in FREE_TEXT or separator in (",", ";")):
        return quoted[1].replace('""', '"').strip()
    cell = rest.split("\t")[0]
    if separator in (",", ";"):
        cell = cell.rstrip(separator)
    if key in _CHOICES or key in _WHOLE or key in _REAL:
        return re.split(r"[\s;]", cell, maxsplit=1)[0] if not re.match(r"\d+ \d", cell) else cell
    return re.split(" ;" if key in FREE_TEXT else ";", cell, maxsplit=1)[0].strip()


def typed(key: str, value: str, path: PathLike, place: str | None) -> Any:
    """Return the value of a key in its type, or None if an optional number is unusable."""
    if key in _CHOICES:
        choice = _choice(key, value)
        if choice is None:
            cause = f"{key} is {excerpt(value)}, not one of {', '.join(_CHOICES[key])}"
            raise FormatError(path, cause, place)
        return choice
    if key not in _WHOLE and key not in _REAL:
        return value
    convert: Callable[[str], float] = characters.to_int if key in _WHOLE else characters.to_float
    try:
        if characters.GROUPED.fullmatch(value):
            raise ValueError(characters.ambiguous_comma(value))
        number = convert(re.sub(r"(?<=\d)_(?=\d)", "", value))
    except ValueError as error:
        if key in _WHOLE:
            raise FormatError(path, f"{key}: {error}", place) from None
        warn(f"{key} is left out: {error}")
        return None
    if not math.isfinite(number):
        warn(f"{key} is {value}, and is left out")
        return None
    return number
