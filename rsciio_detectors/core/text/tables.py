"""Tables of numbers as text: finding where they begin, reading them and writing them."""

import re
from collections.abc import Container
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from ..io import limits
from ..io.errors import FormatError, excerpt, warn
from ..io.files import PADDING
from ..io.scratch import scratch
from ..types import Array
from .characters import GROUPED, TextFile, describe_ambiguous_comma, is_number, to_float, to_int

_FIRST_LINES_CHARACTERS = 4096
_COMMA_SAMPLE_CHARACTERS = limits.MiB
_COMMA_SAMPLE_NUMBERS = 10_000
_MOST_TITLE_LINES = 8
_TITLE_SAMPLE_TOKENS = 64
_MOST_NUMBERS_IN_TITLE = 4
_WAITING_NUMBERS = 1000
"""How many numbers the plain kernel collects before it converts them together."""

_DECIMALS = 6
_DECIMAL_SCALE = 10.0**_DECIMALS
_FIXED_POINT_LIMIT = 9e9
"""Below this, a float times `_DECIMAL_SCALE` is under 2**53, where every integer is exact."""
_LONGEST_CELL = 23
"""The 20 digits of a uint64, with a sign, a point and a separator."""

_LINE = re.compile(r"[^\r\n]+")
_OTHER_SEPARATOR = re.compile(r"[^,\s][ \t]+[^,\s]|;")
"""A semicolon, or white space that has no comma beside it."""
_TOKEN = re.compile(r'[^"\s;]+', re.ASCII)
_TOKEN_BETWEEN_COMMAS = re.compile(r'(?<=")[^"\s;,]+,[^"\s;,]+(?=")|[^"\s;,]+', re.ASCII)
"""Where commas separate, a token has a decimal comma only between quotes."""
_QUOTED_CELL = re.compile(r'"[^"]*"')
_WORD = re.compile(r"#|\W*[^\W\d]{2}.*")
"""A ``#``, or two letters after any punctuation."""
_CONTROL_CHARACTER = re.compile("[\0-\x1f]")
_POINTED_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.000")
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
    """Whether the first row has a tab."""

    @classmethod
    def sniff(cls, text: TextFile) -> Self:
        """Return the table that a file's first lines show. Without any row, `columns` is 0."""
        reach = _FIRST_LINES_CHARACTERS
        while True:
            sample = text.read(0, text.next_line(reach)).decode("latin-1")
            table = cls._sniff_sample(text, sample)
            if table.columns or len(sample) >= text.size:
                return table
            limits.require_at_most(
                reach, limits.TABLE_BYTES, "the length of the text before the first row", text.path
            )
            reach *= 16

    @classmethod
    def _sniff_sample(cls, text: TextFile, sample: str) -> Self:
        """Return the table that `sample`, the first whole lines of `text`, shows."""
        titles: list[str] = []
        start = None
        for match in _LINE.finditer(sample):
            line = match.group()
            comma_separates = not _OTHER_SEPARATOR.search(line.replace('"', ""))
            tokens = _split_tokens(line, comma_separates)
            if not tokens:
                continue
            if start is None:
                if _is_title(tokens):
                    titles.append(line)
                    if len(titles) > _MOST_TITLE_LINES:
                        raise text.error(match.start(), "the text is not a table of numbers")
                    continue
                start = match.start()
            if tokens == ["#"]:
                continue  # this ends an empty frame, so it is in the table but shows no columns
            _warn_of_titles(titles, len(tokens))
            is_tabbed = "\t" in line
            return cls(
                text, start, comma_separates, tuple(titles), columns=len(tokens), tabbed=is_tabbed
            )
        if start is None:
            start = text.size
        return cls(text, start, comma_separates=False, titles=tuple(titles))

    def require_plain_commas(self) -> None:
        """Refuse decimal commas that could all be separators of thousands."""
        content = self.text.read(self.start, _COMMA_SAMPLE_CHARACTERS)
        if b"," not in content:
            return
        sample = content.decode("latin-1")
        cells = sample
        if self.comma_separates:
            cells = " ".join(_QUOTED_CELL.findall(sample))
        numbers = _COMMA_NUMBER.findall(cells)[:_COMMA_SAMPLE_NUMBERS]
        if numbers and all(map(GROUPED.fullmatch, numbers)):
            first = numbers[0]
            raise self.text.error(self.start + sample.find(first), describe_ambiguous_comma(first))

    def parse(
        self,
        buffer: Array,
        offset: int,
        columns: int,
        dtype: DTypeLike,
        fewest: int | None = None,
        unread: Container[int] = (),
    ) -> Array:
        """Return the rows in a padded buffer that was read from `offset`.

        The result is int64, uint64 or float64, by the kind of `dtype`. It is valid until this
        thread parses again. A row with at least `fewest` values is filled up to `columns` with NaN.
        The columns `unread` may hold words.
        """
        from . import table_kernels

        dtype = np.dtype(dtype)
        parsed_type = _choose_parsed_type(dtype)
        are_integers = dtype.kind != "f"
        if are_integers:
            plain = parse_plain(buffer, columns)
            if plain is not None:
                return plain.view(parsed_type)

        # The kernel checks no bounds: a value takes at least 2 characters with its separator.
        length = len(buffer) - PADDING
        most_cells = length // 2 + 2
        if fewest:
            most_cells *= 2  # filling up a short row at most doubles its cells
        cells = scratch("cells", most_cells, np.int64)
        deferred = np.empty((length // 2 + 1, 3), np.int64)
        cell_count, deferred_count, bad_line, found_columns = table_kernels.parse_any(
            buffer,
            length,
            columns,
            fewest or columns,
            self.comma_separates,
            are_integers,
            cells,
            deferred,
        )
        # The tokens that the kernel cannot convert exactly are left to Python.
        deferred = deferred[:deferred_count]
        if parsed_type is np.uint64:
            deferred_cells, _, _ = deferred.T
            cells[deferred_cells] = 0
            if cells[:cell_count].min(initial=0) < 0:
                position = offset + buffer.tobytes().find(b"-")
                raise self.text.error(
                    position, "there is a negative value, but the data type is unsigned"
                )
        values = cells[:cell_count].view(parsed_type)
        content = buffer.tobytes() if deferred_count else b""
        for cell, start, stop in deferred.tolist():
            if cell % columns in unread:
                continue
            token = content[start:stop].decode("latin-1")
            if are_integers and _POINTED_THOUSANDS.fullmatch(token):
                self._require_decimals_throughout(token, offset + start)
            try:
                values[cell] = to_int(token) if are_integers else to_float(token)
            except OverflowError:
                raise self.text.error(offset + start, f"{token} does not fit {dtype}") from None
            except ValueError as error:
                raise self.text.error(offset + start, str(error)) from None
        if bad_line >= 0:
            cause = f"the reader expected {columns} values in the line, and found {found_columns}"
            if b"\n" not in buffer[bad_line:].tobytes() and offset + length == self.text.size:
                cause += "; the file seems truncated"
            raise self.text.error(offset + bad_line, cause)
        return values.reshape(-1, columns)

    def _require_decimals_throughout(self, token: str, position: int) -> None:
        """Refuse an integer such as 1.000, unless every number of the first row has a point."""
        sample = self.text.read(self.start, _FIRST_LINES_CHARACTERS).decode("latin-1")
        first_row, *_ = sample.splitlines()
        if not all("." in cell for cell in _split_tokens(first_row, self.comma_separates)):
            cause = (
                f"{token} is ambiguous: its point may be a thousands separator; remove the point"
            )
            raise self.text.error(position, cause)

    def row_error(self, buffer: Array, offset: int, row: int, cause: str) -> FormatError:
        """Return the error for a row of a buffer that `parse` has read."""
        row_start = int(find_line_starts(buffer)[row])
        return self.text.error(offset + row_start, cause)

    def matrix(self) -> Array:
        """Return all rows of a small file as float64."""
        limits.require_at_most(self.text.size, limits.XML_BYTES, "the size", self.text.path)
        if not self.columns:
            raise FormatError(self.text.path, "the file holds no numbers")
        self.require_plain_commas()
        buffer = self.text.padded(self.start, self.text.size)
        return self.parse(buffer, self.start, self.columns, np.float64).copy()


def _choose_parsed_type(dtype: np.dtype[np.generic]) -> type[np.generic]:
    """Return the 64-bit type that holds every value of `dtype`."""
    if dtype.kind == "f":
        return np.float64
    if dtype == np.uint64:
        return np.uint64
    return np.int64


def parse_plain(buffer: Array, columns: int, out: Array | None = None) -> Array | None:
    """Return rows of short whole numbers between white space, or None for any other text.

    They are int64, or lie in the flat integer array `out` if all of them fit it.
    """
    from . import table_kernels

    length = len(buffer) - PADDING
    if out is None:
        out = scratch("cells", length // 2 + 2, np.int64)
    largest = np.uint64(min(np.iinfo(out.dtype).max, 2**63 - 1))
    waiting = np.empty((2, _WAITING_NUMBERS), np.uint32)
    count = table_kernels.parse_plain(buffer, length, columns, largest, waiting, out)
    if count < 0:
        return None
    return out[:count].reshape(-1, columns)


def _split_tokens(line: str, comma_separates: bool) -> list[str]:
    """Return the cells of a line that are not empty, without their quotes."""
    pattern = _TOKEN_BETWEEN_COMMAS if comma_separates else _TOKEN
    return [token for token in pattern.findall(line) if token.strip(",")]


def _is_title(tokens: list[str]) -> bool:
    """Tell a title from a row, also from a damaged row."""
    sample = tokens[:_TITLE_SAMPLE_TOKENS]
    if tokens == ["#"] or _CONTROL_CHARACTER.search("".join(sample)):
        return False
    number_count = sum(map(is_number, sample))
    if 2 * number_count < len(sample):
        return True
    first = tokens[0]
    starts_with_word = _WORD.fullmatch(first) is not None and not is_number(first)
    return starts_with_word and number_count <= _MOST_NUMBERS_IN_TITLE


def _warn_of_titles(titles: list[str], columns: int) -> None:
    """Warn of a title that may as well be a row with damaged cells."""
    for title in titles:
        tokens = _split_tokens(title, comma_separates=True)
        if len(tokens) < columns:
            continue
        number_count = sum(map(is_number, tokens))
        if is_number(tokens[0]) or 2 * number_count >= len(tokens):
            warn(f"{excerpt(title)} is skipped as a header line, but may be a damaged row")


def find_line_starts(buffer: Array) -> Array:
    """Return where the content of each line that has any begins in a padded buffer."""
    from . import table_kernels

    length = len(buffer) - PADDING
    starts = scratch("lines", length // 2 + 1, np.int64)
    count = table_kernels.find_lines(buffer, length, starts)
    return starts[:count].copy()


def render(columns: list[Array], separator: bytes, ends: Array | None = None) -> bytes:
    """Return arrays side by side as text that reads back exactly. Each is a column or a matrix.

    Floats get six decimals, as detector software writes them, unless that would round one.
    `separator` is one byte. `ends` has the byte that closes each row, by default a line feed.
    """
    from . import table_kernels

    matrices = [array if array.ndim == 2 else array[:, np.newaxis] for array in columns]
    row_count = len(matrices[0])
    if ends is None:
        ends = np.full(row_count, ord("\n"), np.uint8)
    ends = ends.astype(np.uint8, copy=False)
    # The kernel writes fixed-point numbers: an unsigned integer, a sign and a number of decimals.
    magnitudes = []
    signs = []
    decimals = []
    for matrix in matrices:
        _, width = matrix.shape
        if matrix.dtype.kind == "f":
            scaled = _scale_to_integers(matrix)
            if scaled is None:
                return _render_in_full(matrices, separator, ends)
            magnitudes.append(scaled)
            signs.append(np.signbit(matrix))
            decimals += [_DECIMALS] * width
        else:
            is_negative = matrix < 0
            unsigned = matrix.astype(np.uint64)
            np.negative(unsigned, out=unsigned, where=is_negative)  # abs overflows at -2**63
            magnitudes.append(unsigned)
            signs.append(is_negative)
            decimals += [0] * width
    all_magnitudes = np.ascontiguousarray(np.hstack(magnitudes))
    all_signs = np.ascontiguousarray(np.hstack(signs))
    text = np.empty(row_count * len(decimals) * _LONGEST_CELL, np.uint8)
    length = table_kernels.render(
        all_magnitudes, all_signs, np.array(decimals), ord(separator), ends, text
    )
    return text[:length].tobytes()


def _scale_to_integers(floats: Array) -> Array | None:
    """Return the magnitudes in millionths as uint64, or None if that would change any value."""
    magnitudes = np.abs(floats.astype(np.float64))
    if not (magnitudes < _FIXED_POINT_LIMIT).all():  # which NaN is not either
        return None
    scaled: Array = np.rint(magnitudes * _DECIMAL_SCALE)
    if (scaled / _DECIMAL_SCALE != magnitudes).any():
        return None
    return scaled.astype(np.uint64)


def _render_in_full(matrices: list[Array], separator: bytes, ends: Array) -> bytes:
    """Do what `render` does, slowly, with as many digits as each float needs."""
    join_cells = separator.decode().join
    rows = zip(*(matrix.tolist() for matrix in matrices), strict=True)
    lines = []
    for row, end in zip(rows, ends.tolist(), strict=True):
        cells = [repr(value) for matrix_row in row for value in matrix_row]
        lines.append(join_cells(cells) + chr(end))
    return "".join(lines).encode()


def row_starts(content: bytes, end: bytes = b"\n") -> Array:
    """Return the offset of each rendered row, and after them the length of all rows."""
    row_ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord(end))
    return np.append(0, row_ends + 1)
