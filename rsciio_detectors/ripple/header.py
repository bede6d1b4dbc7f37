"""The text of an rpl file, in every dialect, as a flat dictionary."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..core.io import limits
from ..core.io.errors import FormatError, excerpt, warn
from ..core.signal.metadata import table
from ..core.text import characters
from ..core.types import PathLike, Tree

DIMENSIONS = ("width", "height", "depth")
_AXIS_TEXT = {f"{name}-{suffix}" for name in DIMENSIONS for suffix in ("name", "units")}
_AXIS_NUMBERS = {f"{name}-{suffix}" for name in DIMENSIONS for suffix in ("origin", "scale")}
FREE_TEXT = {"title", "signal", *_AXIS_TEXT}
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
"""For each key that takes one of a few words: the standard word, by each of its spellings."""
_WHOLE = {*DIMENSIONS, "offset"}
_REAL = {
    "ev-per-chan",
    "depthscaleorigin",
    "depthscaleincrement",
    *_AXIS_NUMBERS,
    *(row["key"] for row in table("Ripple") if "unit" in row),
}
_NUMBERS = _WHOLE | _REAL
_LAYOUT = {*_CHOICES, *_WHOLE}
"""The keys without which the values cannot be read."""
ARRAY_KEYS = {*_LAYOUT, "ev-per-chan", *_AXIS_NUMBERS, *_AXIS_TEXT}
KNOWN = {*_CHOICES, *_NUMBERS, *FREE_TEXT, "date", "time", "depthscaleunits"}

_COMMENT = re.compile(r"\W*?;")
_LISP_LINE = re.compile(r'[("\s]*\(\s*MLX::', re.IGNORECASE)
_LISP_COMMENT = re.compile(r';[^"]*$')
_LISP_ENTRY = re.compile(
    r"\(\s*MLX::([^\s()]+)\s+:?\s*([^\s()]*)(?:\s+\"([^\"]*)\")?", re.IGNORECASE
)
"""A key, its value and perhaps a label, as in ``(MLX::width 64 "pixels")``."""
_KEY = re.compile(r'(?:"(?P<quoted>[^"]*)"|(?P<bare>[^\s;,]+)) *(?P<separator>[\t;, ]|$)')
_QUOTED_VALUE = re.compile(r'"(?P<text>(?:[^"]|"")*)" *(?:[\t;,].*)?')
_QUOTED_WIDTH = re.compile(r'\W*width\W*?"\d+"', re.IGNORECASE)
_CSV_SEPARATORS = (",", ";")
_MOST_LINES = 100_000


class _Entry(NamedTuple):
    """A key, and its value as text."""

    line: int
    key: str
    text: str
    is_exact: bool = False
    """Whether a tab ends the key, as the format's description has it."""
    split_at_tab: tuple[str, str] | None = None
    """The other key and text that a line such as ``width 4<TAB>pixels`` may mean."""


def parse(content: bytes, encoding: str | None, path: PathLike) -> Tree:
    """Return the keys and typed values of a header. Known keys are in lower case."""
    lines = characters.lines(characters.decode(content, encoding))
    limits.require_at_most(len(lines), _MOST_LINES, "the number of lines", path)
    entries = list(_split_entries(lines))
    exact_keys = {entry.key for entry in entries if _is_standard(entry) and entry.text}
    header: Tree = {}
    disputed = set()
    for entry in entries:
        key = entry.key
        text = entry.text
        # Beside a key as the description writes it, another spelling is another key.
        if key.lower() in exact_keys and not _is_standard(entry):
            if entry.split_at_tab:
                key, text = entry.split_at_tab
            if key not in KNOWN:
                if _is_usable(key, text):
                    warn(
                        f"{key} is kept as a separate key from {key.lower()}, which is the one "
                        "that is used"
                    )
                header[key] = text
                continue
        if key.lower() in KNOWN:
            key = key.lower()
        if key in KNOWN and not text and key not in FREE_TEXT:
            continue
        place = f"line {entry.line}"
        value = typed(key, text, path, place)
        if value is None:
            continue
        if key in KNOWN and key in header and header[key] != value:
            cause = f"{key} is given as both {header[key]!r} and {value!r}"
            if key in _LAYOUT:
                raise FormatError(path, cause, place)
            if key in _REAL:
                warn(f"{cause}, and is left out")
                disputed.add(key)
            else:
                warn(f"{cause}, and the last is used")
        header[key] = value
    return {key: value for key, value in header.items() if key not in disputed}


def _is_standard(entry: _Entry) -> bool:
    """Tell whether an entry has a known key, written exactly as in the format's description."""
    return entry.is_exact and entry.key in KNOWN


def _split_entries(lines: list[str]) -> Iterator[_Entry]:
    """Yield the keys and texts of all lines, in whichever dialect each line is."""
    # A spreadsheet quotes cells, which shows in a row whose value is known to be plain.
    has_quoted_cells = any(_QUOTED_WIDTH.match(line) for line in lines)
    for number, line in enumerate(lines, start=1):
        stripped = line.strip()
        if _COMMENT.match(stripped) or stripped in ("(", ")"):
            continue
        if _LISP_LINE.match(stripped):
            yield from _split_lisp_line(number, stripped)
            continue
        entry = _split_plain_line(number, line, has_quoted_cells)
        if entry is not None and entry.key:
            yield entry


def _split_lisp_line(number: int, line: str) -> Iterator[_Entry]:
    """Yield the entries of a line in Lisp's notation. A label gets a key of its own."""
    without_comment = _LISP_COMMENT.sub("", line)
    for key, text, label in _LISP_ENTRY.findall(without_comment):
        yield _Entry(number, key.lower(), text)
        if label:
            yield _Entry(number, f"{key.lower()}-label", label)


def _split_plain_line(number: int, line: str, has_quoted_cells: bool) -> _Entry | None:
    """Return the entry of a line whose key ends in a tab, spaces, a comma or a semicolon."""
    stripped = line.strip()
    match = _KEY.match(stripped)
    if not match:
        return None
    is_quoted = match["quoted"] is not None
    key = match["quoted"] if is_quoted else match["bare"]
    key = key.strip()
    rest = stripped[match.end() :]
    text = _extract_value(key.lower(), rest, match["separator"], has_quoted_cells)
    before_tab, tab, after_tab = line.lstrip().partition("\t")
    first_cell = before_tab.strip()
    if not tab or is_quoted or first_cell == key:
        return _Entry(number, key, text, is_exact=bool(tab))

    # Either the key has spaces in it, or spaces end the key and the tab begins a remark.
    second_cell = _extract_value("", after_tab, tab, has_quoted_cells)
    if key.lower() in KNOWN and (not second_cell or _is_usable(key, text)):
        return _Entry(number, key, text, split_at_tab=(first_cell, second_cell))
    return _Entry(number, first_cell, second_cell)


def _is_usable(key: str, text: str) -> bool:
    """Tell whether a key takes a choice or a number, and the text is one."""
    key = key.lower()
    if key in _CHOICES:
        return _parse_choice(key, text) is not None
    return key in _NUMBERS and characters.is_number(text)


def _parse_choice(key: str, text: str) -> str | None:
    """Return the standard word for a spelling such as ``:Don't_Care`` or ``2.0``, or None."""
    word = text.lower().lstrip("+:")
    word = word.replace("'", "").replace("_", "-")
    word = re.sub(r"\.0*$", "", word)
    return _CHOICES[key].get(word)


def _extract_value(key: str, rest: str, separator: str, has_quoted_cells: bool) -> str:
    """Return the value in what follows a key and its `separator`, without quotes or remarks."""
    rest = rest.strip()
    is_csv = separator in _CSV_SEPARATORS
    quoted = _QUOTED_VALUE.fullmatch(rest)
    # Quotes around free text are the user's own, unless a spreadsheet has put them there.
    if quoted and (has_quoted_cells or is_csv or key not in FREE_TEXT):
        return quoted["text"].replace('""', '"').strip()
    cell, _, _ = rest.partition("\t")
    if is_csv:
        cell = cell.rstrip(separator)
    if key in _CHOICES or key in _NUMBERS:
        if re.match(r"\d+ \d", cell):  # "1 024" must not be taken for 1
            return cell
        first_word, *_ = re.split(r"[\s;]", cell, maxsplit=1)
        return first_word
    comment_mark = " ;" if key in FREE_TEXT else ";"
    text, _, _ = cell.partition(comment_mark)
    return text.strip()


def typed(key: str, value: str, path: PathLike, place: str | None) -> str | float | None:
    """Return the text of a key as a standard word, as a number, or as it is.

    An unusable value raises if the layout needs it. Otherwise it is warned of, and gives None.
    """
    if key in _CHOICES:
        choice = _parse_choice(key, value)
        if choice is None:
            cause = f"{key} is {excerpt(value)}, not one of {', '.join(_CHOICES[key])}"
            raise FormatError(path, cause, place)
        return choice
    if key not in _NUMBERS:
        return value
    try:
        number = _parse_number(value, is_whole=key in _WHOLE)
    except ValueError as error:
        if key in _WHOLE:
            raise FormatError(path, f"{key}: {error}", place) from None
        warn(f"{key} is left out: {error}")
        return None
    if not math.isfinite(number):
        warn(f"{key} is {value}, and is left out")
        return None
    return number


def _parse_number(text: str, is_whole: bool) -> float:
    """Return a number, whose digits underscores may group. Raise `ValueError` if it is none."""
    if characters.GROUPED.fullmatch(text):
        raise ValueError(characters.describe_ambiguous_comma(text))
    ungrouped = re.sub(r"(?<=\d)_(?=\d)", "", text)
    if is_whole:
        return characters.to_int(ungrouped)
    return characters.to_float(ungrouped)
