"""The mdoc files of SerialEM and Tomo5, which describe a movie or a tilt series."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime

from ..io import limits
from ..io.errors import FormatError, excerpt
from ..io.files import DataFile
from ..types import PathLike, Tree
from . import characters

MOVIE = "FrameSet"
TILT = "ZValue"
MONTAGE = "MontSection"
"""The kinds of section."""

_TITLE = "T"
_BRACKETS = re.compile(r"\[(?P<inside>.*)\]")
_LINE_AND_END = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_WHOLE = re.compile(r"[-+]?\d{1,18}", re.ASCII)
_DATE = re.compile(r"(\d\d?)-([A-Za-z]{3})-(\d\d|\d{4})\s+(\d\d?):(\d\d):(\d\d)", re.ASCII)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TEXT_KEYS = ("SubFramePath", "GainReference", "DefectFile", "ImageFile", "NavigatorLabel")
"""Their values are text even where they look like numbers."""


@dataclass(frozen=True)
class Section:
    """The items under one section header such as ``[ZValue = 3]``, or those before the first."""

    kind: str
    label: str
    line: int
    """The number of the section header's line, counting from 1."""
    texts: dict[str, str] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)
    """The number of each item's line."""

    @property
    def items(self) -> Tree:
        """The values: each a number, a list of numbers, or text."""
        return {key: _parse_value(key, text) for key, text in self.texts.items()}

    @property
    def movie_name(self) -> str | None:
        """The name of the movie, without the folders that it had on the microscope's computer."""
        return base_name(self.texts.get("SubFramePath", ""))

    @property
    def start(self) -> datetime | None:
        """The date and time, in the microscope's local time."""
        match = _DATE.fullmatch(self.texts.get("DateTime", ""))
        if match is None:
            return None
        day, month, year, *clock = match.groups()
        hour, minute, second = map(int, clock)
        full_year = int(year) if len(year) == 4 else 2000 + int(year)
        with suppress(ValueError):
            month_number = _MONTHS.index(month.lower()) + 1
            return datetime(full_year, month_number, int(day), hour, minute, second)
        return None


@dataclass(frozen=True)
class Mdoc:
    """A whole mdoc file."""

    header: Section
    titles: list[str]
    sections: list[Section]
    text: str

    def sections_of(self, kind: str) -> list[Section]:
        """Return the sections of one kind, in the order of the file."""
        return [section for section in self.sections if section.kind == kind]

    def as_tree(self) -> Tree:
        """Return all that the file says, as in ``{"Voltage": 300, "ZValue": {"0": {...}}}``."""
        tree = self.header.items
        if self.titles:
            tree["titles"] = self.titles
        by_kind: Tree = {}
        for section in self.sections:
            by_kind.setdefault(section.kind, {})[section.label] = section.items
        return tree | by_kind

    def replace_values(self, values: Mapping[int, str]) -> str:
        """Return the text with new values on the lines of some numbers, and otherwise unchanged."""
        lines = _LINE_AND_END.findall(self.text)
        for number, value in values.items():
            line = lines[number - 1]
            key, _, _ = line.partition("=")
            line_end = line[len(line.rstrip("\r\n")) :]
            lines[number - 1] = f"{key}= {value}{line_end}"
        return "".join(lines)


def base_name(path: str) -> str | None:
    """Return what follows the last slash of either kind, which cannot lead to another folder."""
    name = re.split(r"[/\\:]", path.strip().strip('"'))[-1]
    if not name.strip(". ") or "\0" in name:
        return None
    return name


def split_stage_position(items: Tree) -> Tree:
    """Return items with a key for each coordinate of the stage, as the specifications map them."""
    position = items.get("StagePosition")
    if not (isinstance(position, list) and len(position) == 2):
        return items
    x, y = position
    return items | {"StagePosition.x": x, "StagePosition.y": y}


def read_mdoc(path: PathLike) -> Mdoc:
    """Parse an mdoc file in any common encoding, or raise `FormatError`."""
    text = characters.decode(DataFile.at(path).read_all())
    header = Section("", "", line=0)
    section = header
    titles = []
    sections: dict[tuple[str, str], Section] = {}
    for number, line in enumerate(characters.lines(text), start=1):
        line = line.strip()
        if not line or line.startswith("#"):
            continue
        section_header = _BRACKETS.fullmatch(line)
        statement = section_header["inside"] if section_header else line
        key, equals, value = statement.partition("=")
        key = key.strip()
        value = value.strip()
        if not (equals and key) or key.startswith("["):
            cause = f"the reader expected key = value or a [section], and found {excerpt(line)}"
            raise FormatError(path, cause, f"line {number}")
        if key == _TITLE:
            titles.append(value)
        elif section_header:
            if (key, value) in sections:
                raise FormatError(path, f"there is a second {excerpt(line)}", f"line {number}")
            section = sections[key, value] = Section(key, value, number)
        elif section.texts.setdefault(key, value) != value:
            raise FormatError(path, f"{excerpt(key)} has a second value", f"line {number}")
        else:
            section.lines[key] = number
            limits.require_at_most(
                len(section.texts), limits.ITEM_KINDS, "the number of keys", path
            )
    return Mdoc(header, titles, list(sections.values()), text)


def _parse_value(key: str, text: str) -> object:
    words = text.split()
    if key in _TEXT_KEYS or not words or not all(map(characters.is_number, words)):
        return text
    if any(map(characters.GROUPED.fullmatch, words)):  # 33,000 may be 33 or 33000
        return text
    numbers: list[float] = []
    for word in words:
        if _WHOLE.fullmatch(word):
            numbers.append(int(word))
        else:
            numbers.append(characters.to_float(word))
    if len(numbers) == 1:
        return numbers[0]
    return numbers
