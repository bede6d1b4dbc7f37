"""The text of dsc and info files.

A dsc has a line that counts the frames. Each frame then has ``[Fn]``, a ``Type=`` line, and items
of three lines each: the name and description, the type, and the value. An info file has only items.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...core.io import limits
from ...core.io.errors import FormatError, excerpt, salvage_or_raise, warn
from ...core.io.files import DataFile, find_companion
from ...core.text import characters
from ...core.types import PathLike
from .items import TYPES, Item, Items

MATRIX = "matrix"
SPARSE_X = "[X,C]"
SPARSE_XY = "[X,Y,C]"

_COUNT = re.compile(
    r"^[ \t]*(?P<form>[AB])(?P<count>\d{1,12})[ \t;,]*$", re.IGNORECASE | re.MULTILINE | re.ASCII
)
_FRAME = re.compile(r"\s*\[F\d+\][^\n]*\n\s*(?P<type>Type\b[^\n]*)", re.IGNORECASE)
_TYPE = re.compile(
    r"Type\W+(?P<name>\w+)\W+?(?P<layout>matrix|\[X\W+C\]|\[X\W+Y\W+C\])"
    r"\W+width\W+(?P<width>\d{1,9})\W+height\W+(?P<height>\d{1,9})\W*",
    re.IGNORECASE | re.ASCII,
)
_ITEM = re.compile(
    r'\s*+"(?P<name>[^"\n]*)"(?P<description>[^\n]*)\n'
    r"\s*+(?P<type>\w+) ?\[(?P<size>\d{1,9})\][^\n]*"
)
_ITEM_START = re.compile(r'^[ \t]*"[^"\n]*"[^\n]*\n\s*+\w+ ?\[', re.MULTILINE)
_AROUND_DESCRIPTION = re.compile(r'^\W*?"|"?\)?:?\s*$')
_NEXT_LINE = re.compile(r"\s*(?P<line>[^\n]*)")
_END = re.compile(r"\s*\Z")
_PLAIN_ITEM = re.compile(r"^([^:\n\[]+):([^\n]*)$", re.MULTILINE)
_ONLY_TITLE = re.compile(r"\s*\[[\w ]*\]\s*")
_ALWAYS_TEXT = ("chipboardid", "interface", "pixet version")

# What a spreadsheet does to a file that it saves.
_SPREADSHEET_QUOTES = re.compile(r'^("""|"\[F)', re.MULTILINE)
_QUOTED_CELL = re.compile(r'(?:^|(?<=[\t;,]))"(?P<text>(?:[^"\n]|"")*+)"(?=[\t;,]|$)', re.MULTILINE)
_EMPTY_LAST_CELLS = re.compile(r"(?<![\t;,])[\t;,]++$", re.MULTILINE)

# Patterns search only this many characters, so that a damaged file cannot make them slow.
_TITLE_CHARACTERS = 4096
_DESCRIPTION_CHARACTERS = 1000
_TYPE_CHARACTERS = 200

# Compiling the pattern of a frame pays only if many like it follow.
_FRAMES_BEFORE_PATTERN = 8
_MOST_PATTERNS = 8
_PATTERN_CHARACTERS = 2**16


class FrameType(NamedTuple):
    """What the ``Type=`` line says."""

    name: str
    layout: str
    shape: tuple[int, int]

    @property
    def dtype(self) -> np.dtype[np.generic]:
        """The type of a pixel, little-endian."""
        return np.dtype(f"<{TYPES[self.name]}")

    def __str__(self) -> str:
        height, width = self.shape
        return f"Type={self.name} {self.layout} width={width} height={height}"


@dataclass(frozen=True)
class Description:
    """The content of a dsc file."""

    path: str
    says_binary: bool
    stated_count: int
    types: list[FrameType]
    items: Items


class _ItemHeader(NamedTuple):
    """The two lines before the value of an item."""

    name: str
    description: str
    kind: str


class _FoundItem(NamedTuple):
    """An item, and the span of its value in the text."""

    header: _ItemHeader
    start: int
    stop: int


_TYPE_HEADER = _ItemHeader(name="", description="", kind="")
"""The ``Type=`` line is collected like an item without a name."""


@dataclass
class _FrameGroup:
    """Frames that have the same items: the number of each, and the texts of its values."""

    headers: tuple[_ItemHeader, ...]
    numbers: list[int] = field(default_factory=list)
    rows: list[tuple[str, ...]] = field(default_factory=list)


def read_dsc(path: PathLike, salvage: bool) -> Description:
    """Return what a dsc file says of each frame, or with `salvage` of those before a fault."""
    content = _read_text(path)
    count_line = _COUNT.search(content, 0, _TITLE_CHARACTERS)
    if count_line is None:
        raise _make_syntax_error(path, content, 0, "a line such as A000000001")
    groups = _parse_frames(content, count_line.end(), path, salvage=salvage)
    if not groups:
        raise FormatError(path, "the dsc describes no frames")

    items = Items.joined([_build_items(group.headers, group.rows) for group in groups], path)
    frame_numbers = np.concatenate([group.numbers for group in groups])
    items = items.take(np.argsort(frame_numbers))
    type_lines = items.by_name.pop(_TYPE_HEADER.name).texts
    return Description(
        path=str(path),
        says_binary=count_line["form"] in "Bb",
        stated_count=int(count_line["count"]),
        types=_parse_frame_types(type_lines, path),
        items=items,
    )


def _read_text(path: PathLike) -> str:
    """Return a file's text with plain line ends, and without what a spreadsheet has added."""
    content = characters.decode(DataFile.at(path).read_all(limits.TABLE_BYTES))
    if "\r" in content:
        content = content.replace("\r\n", "\n").replace("\r", "\n")
    if _SPREADSHEET_QUOTES.search(content[:_TITLE_CHARACTERS]):
        content = _QUOTED_CELL.sub(lambda cell: cell["text"].replace('""', '"'), content)
        content = _EMPTY_LAST_CELLS.sub("", content)
    return content


def _match_next_line(content: str, position: int) -> re.Match[str]:
    """Match the first line from `position` on that is not blank, or the end of the text."""
    match = _NEXT_LINE.match(content, position)
    assert match is not None
    return match


def _make_syntax_error(path: PathLike, content: str, position: int, expected: str) -> FormatError:
    """Return the error for the line that follows `position`."""
    match = _match_next_line(content, position)
    line_number = content.count("\n", 0, match.start("line")) + 1
    cause = f"the reader expected {expected}, and found {excerpt(match['line'])}"
    return FormatError(path, cause, f"line {line_number}")


def _parse_frames(
    content: str, position: int, path: PathLike, *, salvage: bool
) -> list[_FrameGroup]:
    """Return the frames from `position` on, grouped by the items that they have."""
    groups: dict[tuple[_ItemHeader, ...], _FrameGroup] = {}
    # Frames repeat their items, so one pattern made from a frame reads the like of it at once.
    patterns: list[tuple[re.Pattern[str], _FrameGroup]] = []
    number = 0
    while position < len(content):
        for pattern, group in patterns:
            if match := pattern.match(content, position):
                group.numbers.append(number)
                group.rows.append(match.groups())
                position = match.end()
                break
        else:  # no pattern fits, so the frame is read item by item
            frame = _FRAME.match(content, position)
            if frame is None:
                if not _END.match(content, position):
                    expected = "an item, or [Fn] and its Type"
                    fault = _make_syntax_error(path, content, position, expected)
                    salvage_or_raise(fault, salvage, intact=number)
                break
            items = list(_find_items(content, frame.end()))
            limits.require_at_most(len(items), limits.ITEM_KINDS, "the number of items", path)
            items.insert(0, _FoundItem(_TYPE_HEADER, *frame.span("type")))
            headers = tuple(item.header for item in items)
            group = groups.setdefault(headers, _FrameGroup(headers))
            group.numbers.append(number)
            group.rows.append(_extract_values(content, items))
            position = items[-1].stop

            is_frequent = len(group.rows) > _FRAMES_BEFORE_PATTERN
            is_short = position - frame.start() < _PATTERN_CHARACTERS
            if is_frequent and is_short and len(patterns) < _MOST_PATTERNS:
                pattern = _compile_frame_pattern(content, items)
                if pattern not in dict(patterns):
                    patterns.append((pattern, group))
        number += 1
    return list(groups.values())


def _find_items(content: str, position: int) -> Iterator[_FoundItem]:
    """Yield the items that follow each other from `position` on."""
    while item := _ITEM.match(content, position):
        description = _AROUND_DESCRIPTION.sub("", item["description"][:_DESCRIPTION_CHARACTERS])
        kind = f"{item['type'].lower()}[{item['size']}]"
        header = _ItemHeader(item["name"].strip(), description, kind)
        position = item.end()
        value_start = position
        is_empty = any(follower.match(content, position) for follower in (_ITEM, _FRAME, _END))
        if not is_empty:
            value_start, position = _match_next_line(content, position).span("line")
        yield _FoundItem(header, value_start, position)


def _extract_values(content: str, items: list[_FoundItem]) -> tuple[str, ...]:
    """Return the text of each item's value."""
    return tuple(content[item.start : item.stop] for item in items)


def _build_items(headers: tuple[_ItemHeader, ...], rows: list[tuple[str, ...]]) -> Items:
    """Return the items of some frames, given a row of values for each frame."""
    columns = zip(*rows, strict=True)
    by_name = {}
    for header, texts in zip(headers, columns, strict=True):
        by_name[header.name] = Item(header.description, header.kind, list(map(str.strip, texts)))
    return Items(len(rows), by_name)


def _compile_frame_pattern(content: str, items: list[_FoundItem]) -> re.Pattern[str]:
    """Return the pattern of a frame: its text, with a group for its Type and for each value."""
    pattern = r"\s*+\[F\d++\]\s*+(Type[^\n]*+)"
    for previous, item in pairwise(items):
        pattern += re.escape(content[previous.stop : item.start])
        if item.stop > item.start:
            pattern += r"(\S[^\n]*+)"
        else:
            pattern += "()"
    # The next frame must follow, or this one could have more items.
    return re.compile(pattern + r"(?=\s*+\[F\d++\]\s*+Type)")


def _parse_frame_types(lines: Sequence[str | None], path: PathLike) -> list[FrameType]:
    """Return the type of each frame, given its ``Type=`` line. Equal lines are parsed once."""
    distinct = list(dict.fromkeys(lines))
    limits.require_at_most(len(distinct), limits.ITEM_KINDS, "the number of frame types", path)
    types = {line: _parse_frame_type(line or "", path, lines.index(line)) for line in distinct}
    return [types[line] for line in lines]


def _parse_frame_type(line: str, path: PathLike, frame: int) -> FrameType:
    """Return what a ``Type=`` line says. An error names `frame` as its place."""
    match = _TYPE.fullmatch(line[:_TYPE_CHARACTERS])
    if match is None or match["name"].lower() not in TYPES:
        raise FormatError(path, f"{excerpt(line)} is not a known frame type", f"frame {frame}")
    if not match["layout"].startswith("["):
        layout = MATRIX
    elif "Y" in match["layout"].upper():
        layout = SPARSE_XY
    else:
        layout = SPARSE_X
    shape = int(match["height"]), int(match["width"])
    limits.require_frame_shape(shape, path, f"frame {frame}")
    return FrameType(match["name"].lower(), layout, shape)


def read_info(data_path: PathLike) -> Items:
    """Return the items in a data file's info file. Damaged ones are dropped with a warning."""
    path = find_companion(data_path, "info")
    if path is None:
        return Items(count=1, by_name={})
    try:
        content = _read_text(path)
    except FormatError as error:
        warn(f"the reader ignored {error}")
        return Items(count=1, by_name={})
    first_item = _ITEM_START.search(content)
    if first_item is None:
        return _parse_plain_items(content, path.name)

    items = list(_find_items(content, first_item.start()))[: limits.ITEM_KINDS]
    end = items[-1].stop if items else first_item.start()
    if not _END.match(content, end):
        fault = _make_syntax_error(path.name, content, end, "an item")
        warn(f"the reader ignored the rest of {fault}")
    headers = tuple(item.header for item in items)
    return _build_items(headers, [_extract_values(content, items)])


def _parse_plain_items(content: str, filename: str) -> Items:
    """Return the items of an info file in the plain ``name:value`` form."""
    lines = _PLAIN_ITEM.findall(content)[: limits.ITEM_KINDS]
    if not lines and not _ONLY_TITLE.fullmatch(content):
        warn(f"the reader ignored {filename}, which has no items")
    by_name = {}
    for name, value in lines:
        name = name.strip()
        value = value.strip()
        by_name[name] = Item(description=name, kind=_guess_kind(name, value), texts=[value])
    return Items(count=1, by_name=by_name)


def _guess_kind(name: str, value: str) -> str:
    """Return Pixet's type for an item of the plain form, which states no types."""
    tokens = value.split()
    if not tokens or name.casefold() in _ALWAYS_TEXT or not all(map(characters.is_number, tokens)):
        return f"char[{len(value)}]"
    if all(re.fullmatch(r"[-+]?\d{1,9}", token) for token in tokens):
        return f"i32[{len(tokens)}]"
    return f"double[{len(tokens)}]"


def render_items(items: Items) -> Iterator[str]:
    """Yield the text of each frame's items."""
    columns = [(_render_header(name, item), item.texts) for name, item in items.by_name.items()]
    for frame in range(items.count):
        yield "".join(
            f"{header}{texts[frame]}\n\n" for header, texts in columns if texts[frame] is not None
        )


def _render_header(name: str, item: Item) -> str:
    """Return the two lines before the value of an item."""
    return f"{_quote_label(name)} ({_quote_label(item.description)}):\n{item.kind}\n"


def _quote_label(label: str) -> str:
    """Return a label in double quotes. The format has no way to escape one within it."""
    text = characters.one_line(label).replace('"', "'")
    return f'"{text}"'
