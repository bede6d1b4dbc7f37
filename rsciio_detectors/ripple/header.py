"""The text of an rpl file, in every dialect, as a flat dictionary."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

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
KNOWN = {*_CHOICES, *_WHOLE, *_REAL, *FREE_TEXT, "date", "time", "depthscaleunits"}

_LISP = re.compile(r"\(\s*MLX::([^\s()]+)\s+:?\s*([^\s()]*)(?:\s+\"([^\"]*)\")?", re.IGNORECASE)
_KEY = re.compile(r'"([^"]*)" *([\t;, ]|$)|([^\s;,]+) *([\t;, ]|$)')
_QUOTED = re.compile(r'"((?:[^"]|"")*)" *(?:[\t;,].*)?')
_MOST_LINES = 100_000


def parse(content: bytes, encoding: str | None, path: PathLike) -> Tree:
    """Return the keys and typed values of a header."""
    lines = characters.lines(characters.decode(content, encoding))
    limits.require_at_most(len(lines), _MOST_LINES, "the number of lines", path)
    header: Tree = {}
    for number, key, value in _pairs(lines):
        place = f"line {number}"
        key = key.lower() if key.lower() in KNOWN else key
        if key in KNOWN and not value and key not in FREE_TEXT:
            continue
        value = typed(key, value, path, place)
        if key in KNOWN and header.get(key, value) != value:
            raise FormatError(path, f"{key} is given as both {header[key]!r} and {value!r}", place)
        if value is not None:
            header[key] = value
    return header


def _pairs(lines: list[str]) -> Iterator[tuple[int, str, str]]:
    # A spreadsheet quotes cells, which shows in a row whose value is known to be plain.
    quoting = any(re.match(r'\W*width\W*?"\d+"', line, re.IGNORECASE) for line in lines)
    for number, line in enumerate(lines, start=1):
        line = line.strip()
        if lisp := _LISP.findall(line):
            for key, value, label in lisp:
                yield number, key.lower(), value
                if label:
                    yield number, f"{key.lower()}-label", label
        elif (match := _KEY.match(line)) and line not in ("(", ")"):
            key, separator = (match[1] or match[3] or "").strip(), match[2] or match[4]
            rest = line[match.end() :]
            if key.lower() not in KNOWN and "\t" in line and match[1] is None:
                (key, rest), separator = map(str.strip, line.split("\t", 1)), "\t"
            if key and not key.startswith(";"):
                yield number, key, _value(key.lower(), rest, separator, quoting)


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
        choice = _CHOICES[key].get(value.lower().lstrip("+:").replace("'", "").replace("_", "-"))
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
        number = convert(value)
    except ValueError as error:
        raise FormatError(path, f"{key}: {error}", place) from None
    if not math.isfinite(number):
        warn(f"{key} is {value}, and is left out")
        return None
    return number
