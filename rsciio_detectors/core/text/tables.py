"""Tables of numbers as text: finding where they begin, reading them and writing them."""

import re
from collections.abc import Container
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..io import limits
from ..io.errors import FormatError, excerpt, warn
from ..io.files import PADDING
from ..io.scratch import scratch
from ..types import Array
from .characters import GROUPED, TextFile, ambiguous_comma, is_number, to_float, to_int

_SAMPLE = limits.MiB
_TITLE_LINES = 8
_LINE = re.compile(r"[^\r\n]+")
_NOT_COMMAS = re.compile(r"[^,\s][ \t]+[^,\s]|;")
_POINTED = re.compile(r"[1-9]\d{0,2}\.000")
_COMMA_NUMBER = re.compile(r"\d+(?:,\d+)+")


@dataclass(frozen=True)
class Table:
    """Where the rows of a text file begin, and how they are punctuated."""

    text: TextFile
    start: int
    comma_separates: bool
    titles: tuple[str, ...] = ()
    """The lines above the rows."""
    columns: int = 0
    """The number of values in the first row."""
    tabbed: bool = False

    @classmethod
    def sniff(cls, text: TextFile) -> Self:
        """Look at the first lines of a file."""
        titles: list[str] = []
        start, reach = None, 4096
        while True:
            sample = text.read(0, text.next_line(reach)).decode("latin-1")
            for line in _LINE.finditer(sample):
                commas = not _NOT_COMMAS.search(line[0].replace('"', ""))
                tokens = _tokens(line[0], commas)
                if not tokens:
                    continue
                if start is None and _is_title(tokens):
                    titles.append(line[0])
                    if len(titles) > _TITLE_LINES:
                        raise text.error(line.start(), "the text is not a table of numbers")
                    continue
                start = line.start() if start is None else start
                if tokens != ["#"]:
                    _warn_of_titles(titles, len(tokens))
                    return cls(text, start, commas, tuple(titles), len(tokens), "\t" in line[0])
            if len(sample) >= text.size:
                return cls(text, text.size if start is None else start, False, tuple(titles))
            limits.require_at_most(reach, limits.TABLE_BYTES, "the text before any row", text.path)
            titles, start, reach = [], None, reach * 16

    def require_plain_commas(self) -> None:
        """Refuse decimal commas that could all be separators of thousands."""
        sample = self.text.read(self.start, _SAMPLE)
        if b"," not in sample:
            return
        text = sample.decode("latin-1")
        cells = " ".join(re.findall(r'"[^"]*"', text)) if self.comma_separates else text
        numbers = _COMMA_NUMBER.findall(cells)[:10_000]
        if numbers and all(map(GROUPED.fullmatch, numbers)):
            raise self.text.error(self.start + text.find(numbers[0]), ambiguous_comma(numbers[0]))

    def parse(
        self,
        buffer: Array,
        offset: int,
        columns: int,
        dtype: Any,
        fewest: int | None = None,
        unread: Container[int] = (),
    ) -> Array:
        """Return the rows in a padded buffer that was read from `offset`.

        The result is int64, uint64 or float64, by the kind of `dtype`. It is valid until this
        thread parses again. The columns `unread` may hold words.
        """
        from . import table_kernels

        kind = np.dtype(dtype)
        whole, length = kind.kind != "f", len(buffer) - PADDING
        wide = np.uint64 if kind == np.uint64 else np.int64 if whole else np.float64
        if whole and (plain := parse_plain(buffer, columns)) is not None:
            return plain.view(wide)
        # Filling up a short row at most doubles its cells.
        cells = scratch("cells", (length // 2 + 2) * (2 if fewest else 1), np.int64)

        deferred = np.empty((length // 2 + 1, 3), np.int64)
        count, postponed, bad_line, found = table_kernels.parse_any(
            buffer, length, columns, fewest or columns, self.comma_separates, whole, cells, deferred
        )
        if wide is np.uint64:
            cells[deferred[:postponed, 0]] = 0
            if cells[:count].min(initial=0) < 0:
                position = offset + buffer.tobytes().find(b"-")
                raise self.text.error(position, "there is a negative value among unsigned ones")
        values, content = cells[:count].view(wide), buffer.tobytes() if postponed else b""
        for cell, start, stop in deferred[:postponed].tolist():
            token = content[start:stop].decode("latin-1")
            if cell % columns in unread:
                continue
            if whole and _POINTED.fullmatch(token) and not self._has_decimals_throughout():
                cause = f"{token} is ambiguous: its point may separate thousands; write it without"
                raise self.text.error(offset + start, cause)
            try:
                values[cell] = to_int(token) if whole else to_float(token)
            except OverflowError:
                raise self.text.error(offset + start, f"{token} does not fit {kind}") from None
            except ValueError as error:
                raise self.text.error(offset + start, str(error)) from None
        if bad_line >= 0:
            cause = f"the reader expected {columns} values in the line, and found {found}"
            if b"\n" not in buffer[bad_line:].tobytes() and offset + length == self.text.size:
                cause += "; the file seems cut short"
            raise self.text.error(offset + bad_line, cause)
        return values.reshape(-1, columns)

    def _has_decimals_throughout(self) -> bool:
        first_row = self.text.read(self.start, 4096).decode("latin-1").splitlines()[0]
        return all("." in token for token in _tokens(first_row, self.comma_separates))

    def row_error(self, buffer: Array, offset: int, row: int, cause: str) -> FormatError:
        """Return the error for a row of a buffer that `parse` has read."""
        return self.text.error(offset + int(line_starts(buffer)[row]), cause)

    def matrix(self) -> Array:
        """Return a whole small file as floats."""
        limits.require_at_most(self.text.size, limits.XML_BYTES, "the size", self.text.path)
        if not self.columns:
            raise FormatError(self.text.path, "the file holds no numbers")
        self.require_plain_commas()
        buffer = self.text.padded(self.start, self.text.size)
        return self.parse(buffer, self.start, self.columns, np.float64).copy()


def parse_plain(buffer: Array, columns: int, out: Array | None = None) -> Array | None:
    """Return rows of short whole numbers between white space, or None for any other text.

    They are int64, or lie in the flat integer array `out` if all of them fit it.
    """
    from . import table_kernels

    length, waiting = len(buffer) - PADDING, np.empty((2, 1000), np.uint32)
    out = scratch("cells", length // 2 + 2, np.int64) if out is None else out
    largest = np.uint64(min(np.iinfo(out.dtype).max, 2**63 - 1))
    count = table_kernels.parse_plain(buffer, length, columns, largest, waiting, out)
    return out[:count].reshape(-1, columns) if count >= 0 else None


def _tokens(line: str, comma_separates: bool) -> list[str]:
    pattern = r'(?<=")[^"\s;,]+,[^"\s;,]+(?=")|[^"\s;,]+' if comma_separates else r'[^"\s;]+'
    return [token for token in re.findall(pattern, line, re.ASCII) if token.strip(",")]


def _is_title(tokens: list[str]) -> bool:
    """Tell a title from a row, also from a damaged row."""
    numbers = sum(map(is_number, tokens[:64]))
    if tokens == ["#"] or re.search("[\0-\x1f]", "".join(tokens[:64])):
        return False
    is_word = re.fullmatch(r"#|\W*[^\W\d]{2}.*", tokens[0]) and not is_number(tokens[0])
    return 2 * numbers < len(tokens[:64]) or (bool(is_word) and numbers < 5)


def _warn_of_titles(titles: list[str], columns: int) -> None:
    """Warn of a title that may as well be a row with spoilt cells."""
    for title in titles:
        numbers = list(map(is_number, _tokens(title, True)))
        if len(numbers) >= columns and (numbers[0] or 2 * sum(numbers) >= len(numbers)):
            warn(f"{excerpt(title)} is left out as a title, but may be a damaged row")


def line_starts(buffer: Array) -> Array:
    """Return where the content of each line that has any begins in a padded buffer."""
    from . import table_kernels

    length = len(buffer) - PADDING
    starts = scratch("lines", length // 2 + 1, np.int64)
    return starts[: table_kernels.find_lines(buffer, length, starts)].copy()


def render(blocks: list[Array], separator: bytes, ends: Array | None = None) -> bytes:
    """Write columns, or blocks of columns, side by side as text that reads back exactly.

    Floats get six decimals, as detector software writes them, unless that would round one.
    `ends` has the byte that closes each row, by default a line feed.
    """
    from . import table_kernels

    blocks = [block if block.ndim == 2 else block[:, None] for block in blocks]
    rows = len(blocks[0])
    ends = np.full(rows, ord("\n"), np.uint8) if ends is None else ends.astype(np.uint8)
    magnitudes, negative, decimals = [], [], []
    for block in blocks:
        fractional = block.dtype.kind == "f"
        negative.append(np.signbit(block) if fractional else block < 0)
        decimals += [6 * fractional] * block.shape[1]
        if fractional:
            size = np.abs(block.astype(np.float64))
            if not (size < 9e9).all() or ((scaled := np.rint(size * 1e6)) / 1e6 != size).any():
                return _render_in_full(blocks, separator, ends)
            magnitudes.append(scaled.astype(np.uint64))
        else:
            unsigned = block.astype(np.uint64)
            magnitudes.append(np.negative(unsigned, out=unsigned, where=negative[-1]))
    text = np.empty(rows * len(decimals) * 23, np.uint8)
    sizes, signs = (np.ascontiguousarray(np.hstack(parts)) for parts in (magnitudes, negative))
    length = table_kernels.render(sizes, signs, np.array(decimals), separator[0], ends, text)
    return text[:length].tobytes()


def _render_in_full(blocks: list[Array], separator: bytes, ends: Array) -> bytes:
    rows = zip(*(block.tolist() for block in blocks), strict=True)
    join = separator.decode().join
    return "".join(
        join(repr(value) for part in row for value in part) + chr(end)
        for row, end in zip(rows, ends.tolist(), strict=True)
    ).encode()


def row_starts(content: bytes, end: bytes = b"\n") -> Array:
    """Return where each rendered row begins, and the length of all."""
    return np.append(0, np.flatnonzero(np.frombuffer(content, np.uint8) == end[0]) + 1)
