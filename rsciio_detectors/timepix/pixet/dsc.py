"""The text of dsc and info files."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...core.io import limits
from ...core.io.errors import FormatError, excerpt, salvage_or_raise, warn
from ...core.io.files import DataFile, companion
from ...core.text import characters
from ...core.types import PathLike
from .items import TYPES, Item, Items

MATRIX, SPARSE_X, SPARSE_XY = "matrix", "[X,C]", "[X,Y,C]"

_COUNT = re.compile(r"^[ \t]*([AB])(\d{1,12})[ \t;,]*$", re.IGNORECASE | re.MULTILINE | re.ASCII)
_FRAME = re.compile(r"\s*\[F\d+\][^\n]*\n\s*(Type\b[^\n]*)", re.IGNORECASE)
_TYPE = re.compile(
    r"Type\W+(\w+)\W+?(matrix|\[X\W+C\]|\[X\W+Y\W+C\])\W+width\W+(\d{1,9})\W+height\W+(\d{1,9})\W*",
    re.IGNORECASE | re.ASCII,
)
_ITEM = re.compile(r'\s*+"([^"\n]*)"([^\n]*)\n\s*+(\w+) ?\[(\d{1,9})\][^\n]*')
_VALUE = re.compile(r"\s*([^\n]*)")
_END = re.compile(r"\s*\Z")
_QUOTED_CELL = re.compile(r'(?:^|(?<=[\t;,]))"((?:[^"\n]|"")*+)"(?=[\t;,]|$)', re.MULTILINE)
_PLAIN_ITEM = re.compile(r"^([^:\n\[]+):([^\n]*)$", re.MULTILINE)
_ALWAYS_TEXT = ("chipboardid", "interface", "pixet version")
_MOST_PATTERNS = 8
_TITLE_CHARACTERS = 4096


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
        return f"Type={self.name} {self.layout} width={self.shape[1]} height={self.shape[0]}"


@dataclass(frozen=True)
class Description:
    """The content of a dsc file."""

    path: str
    says_binary: bool
    stated_count: int
    types: list[FrameType]
    items: Items


class _Heading(NamedTuple):
    name: str
    description: str
    kind: str


def _read(path: PathLike) -> str:
    content = characters.decode(DataFile.at(path).read_all(limits.TABLE_BYTES))
    if "\r" in content:
        content = content.replace("\r\n", "\n").replace("\r", "\n")
    if re.search(r'^("""|"\[F)', content[:_TITLE_CHARACTERS], re.MULTILINE):  # by a spreadsheet
        content = _QUOTED_CELL.sub(lambda cell: cell[1].replace('""', '"'), content)
        content = re.sub(r"(?<![\t;,])[\t;,]++$", "", content, flags=re.MULTILINE)
    return content


def _fault(path: PathLike, content: str, position: int, wanted: str) -> FormatError:
    line = _VALUE.match(content, position)
    assert line is not None
    cause = f"the reader expected {wanted}, and found {excerpt(line[1])}"
    return FormatError(path, cause, f"line {content.count(chr(10), 0, line.start(1)) + 1}")


def _walk(content: str, position: int) -> Iterator[tuple[_Heading, tuple[int, int]]]:
    """Yield the items from `position` on, each with the span of its value."""
    while item := _ITEM.match(content, position):
        position = item.end()
        span = position, position
        if not any(follower.match(content, position) for follower in (_ITEM, _FRAME, _END)):
            value = _VALUE.match(content, position)
            assert value is not None
            span, position = value.span(1), value.end()
        description = re.sub(r'^\W*?"|"?\)?:?\s*$', "", item[2][:1000])
        yield _Heading(item[1].strip(), description, f"{item[3].lower()}[{item[4]}]"), span


def _as_items(headings: tuple[_Heading, ...], rows: list[tuple[str, ...]]) -> Items:
    columns = zip(headings, zip(*rows, strict=True), strict=True)
    return Items(
        len(rows),
        {
            heading.name: Item(heading.description, heading.kind, list(map(str.strip, texts)))
            for heading, texts in columns
        },
    )


def read_dsc(path: PathLike, salvage: bool) -> Description:
    """Read a dsc file."""
    content = _read(path)
    count = _COUNT.search(content, 0, _TITLE_CHARACTERS)
    if count is None:
        raise _fault(path, content, 0, "a line such as A000000001")
    # Frames repeat their items, so one pattern made from a frame reads the like of it at once.
    patterns: dict[re.Pattern[str], tuple[_Heading, ...]] = {}
    frames: dict[tuple[_Heading, ...], tuple[list[int], list[tuple[str, ...]]]] = {}
    targets: list[tuple[re.Pattern[str], list[int], list[tuple[str, ...]]]] = []
    position, number = count.end(), 0
    while position < len(content):
        for pattern, numbers, rows in targets:
            if match := pattern.match(content, position):
                numbers.append(number)
                rows.append(match.groups())
                position = match.end()
                break
        else:
            if not (frame := _FRAME.match(content, position)):
                if not _END.match(content, position):
                    fault = _fault(path, content, position, "an item, or [Fn] and its Type")
                    salvage_or_raise(fault, salvage, number)
                break
            walked = list(_walk(content, frame.end()))
            limits.require_at_most(len(walked), limits.ITEM_KINDS, "the number of items", path)
            headings = (_Heading("", "", ""), *(heading for heading, _ in walked))
            spans = [frame.span(1), *(span for _, span in walked)]
            numbers, rows = frames.setdefault(headings, ([], []))
            numbers.append(number)
            rows.append(tuple(content[slice(*span)] for span in spans))
            position = spans[-1][1]
            if (
                len(rows) > 8
                and len(patterns) < _MOST_PATTERNS
                and position - frame.start() < 2**16
            ):
                if (pattern := _pattern(content, spans)) not in patterns:
                    patterns[pattern] = headings
                    targets.append((pattern, numbers, rows))
        number += 1
    if not number:
        raise FormatError(path, "the dsc describes no frames")

    items = Items.joined([_as_items(key, rows) for key, (_, rows) in frames.items()], path)
    items = items.take(np.argsort(np.concatenate([numbers for numbers, _ in frames.values()])))
    lines = items.by_name.pop("").texts
    known = {line: _frame_type(line or "", path, lines.index(line)) for line in _few(lines, path)}
    types = [known[line] for line in lines]
    return Description(str(path), count[1] in "Bb", int(count[2]), types, items)


def _few(lines: Sequence[str | None], path: PathLike) -> list[str | None]:
    distinct = list(dict.fromkeys(lines))
    limits.require_at_most(len(distinct), limits.ITEM_KINDS, "the number of frame types", path)
    return distinct


def _pattern(content: str, spans: list[tuple[int, int]]) -> re.Pattern[str]:
    """Return the pattern of a frame: its text, with a group for each value."""
    pattern = r"\s*+\[F\d++\]\s*+(Type[^\n]*+)"
    for (_, previous), (start, stop) in pairwise(spans):
        pattern += re.escape(content[previous:start]) + (r"(\S[^\n]*+)" if stop > start else "()")
    return re.compile(pattern + r"(?=\s*+\[F\d++\]\s*+Type)")


def _frame_type(line: str, path: PathLike, frame: int) -> FrameType:
    match = _TYPE.fullmatch(line[:200])
    if match is None or match[1].lower() not in TYPES:
        raise FormatError(path, f"{excerpt(line)} is no known type of frame", f"frame {frame}")
    layout = MATRIX if match[2][0] != "[" else SPARSE_XY if "Y" in match[2].upper() else SPARSE_X
    shape = int(match[4]), int(match[3])
    limits.require_frame_shape(shape, path, f"frame {frame}")
    return FrameType(match[1].lower(), layout, shape)


def read_info(data_path: PathLike) -> Items:
    """Read the info file of a data file. Damage costs its items, and not the data."""
    path = companion(data_path, "info")
    if path is None:
        return Items(1, {})
    try:
        content = _read(path)
    except FormatError as error:
        warn(f"the reader ignored {error}")
        return Items(1, {})
    first = re.search(r'^[ \t]*"[^"\n]*"[^\n]*\n\s*+\w+ ?\[', content, re.MULTILINE)
    if first is None:
        plain = _PLAIN_ITEM.findall(content)[: limits.ITEM_KINDS]
        if not plain and not re.fullmatch(r"\s*\[[\w ]*\]\s*", content):
            warn(f"the reader ignored {path.name}, which has no items")
        return Items(
            1, {name.strip(): _guessed(name.strip(), value.strip()) for name, value in plain}
        )
    walked = list(_walk(content, first.start()))[: limits.ITEM_KINDS]
    end = walked[-1][1][1] if walked else first.start()
    if not _END.match(content, end):
        warn(f"the reader ignored the rest of {_fault(path.name, content, end, 'an item')}")
    values = tuple(content[slice(*span)] for _, span in walked)
    return _as_items(tuple(heading for heading, _ in walked), [values])


def _guessed(name: str, value: str) -> Item:
    """Type an item of the plain ``name:value`` form, which states no types."""
    tokens = value.split()
    kind = f"char[{len(value)}]"
    if tokens and name.casefold() not in _ALWAYS_TEXT and all(map(characters.is_number, tokens)):
        whole = all(re.fullmatch(r"[-+]?\d{1,9}", token) for token in tokens)
        kind = f"{'i32' if whole else 'double'}[{len(tokens)}]"
    return Item(name, kind, [value])


def render_items(items: Items) -> Iterator[str]:
    """Yield the text of each frame's items."""

    def bare(label: str) -> str:
        return characters.one_line(label).replace('"', "'")

    columns = [
        (f'"{bare(name)}" ("{bare(item.description)}"):\n{item.kind}\n', item.texts)
        for name, item in items.by_name.items()
    ]
    for k in range(items.count):
        yield "".join(f"{head}{texts[k]}\n\n" for head, texts in columns if texts[k] is not None)
