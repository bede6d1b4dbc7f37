"""The text layer: encodings, line ends and numbers, as editors and spreadsheets leave them."""

import codecs
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..io import limits
from ..io.errors import FormatError, excerpt
from ..io.files import PADDING, DataFile
from ..io.series import JoinedFiles
from ..types import Array, PathLike

LONGEST_NUMBER = 400
"""In characters. The largest double has 309 digits before its point."""

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_UTF16_UNITS = {"utf-16-le": "<u2", "utf-16-be": ">u2"}
_SAMPLE_BYTES = 64
_FIRST_REACH = 256
"""How far a line end is sought at first. Most lines are shorter."""
_COUNTING_BLOCK = 16 * limits.MiB
_END_OF_FILE = "\x1a"  # DOS editors end a file with Ctrl-Z
_LINE_END = re.compile(rb"[\r\n]")
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_WHOLE = re.compile(r"(?P<integer>[-+]?\d{1,30})([.,]0*)?", re.ASCII)
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
"""A number whose comma could as well separate thousands."""


class _Encoding(NamedTuple):
    """What the first bytes of a text show."""

    name: str | None
    """None if they show nothing, as in plain ASCII."""
    mark: int
    """The length of the byte-order mark."""


def _detect_encoding(head: bytes) -> _Encoding:
    """Return the encoding of a text, given its first bytes or all of them."""
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return _Encoding(name, len(mark))
    # ASCII characters in UTF-16 have a zero in every other byte.
    even = head[0:_SAMPLE_BYTES:2]
    odd = head[1:_SAMPLE_BYTES:2]
    if odd and all(even) and not any(odd):
        return _Encoding("utf-16-le", mark=0)
    if odd and all(odd) and not any(even):
        return _Encoding("utf-16-be", mark=0)
    return _Encoding(None, mark=0)


def decode(content: bytes, encoding: str | None = None) -> str:
    """Decode by the byte-order mark, else as `encoding`, else as UTF-8 or Windows-1252."""
    detected = _detect_encoding(content)
    known_encoding = detected.name or encoding
    try:
        if known_encoding:
            text = content[detected.mark :].decode(known_encoding, errors="replace")
        else:
            text = content.decode("utf-8")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.rstrip(_END_OF_FILE + "\0")


def lines(text: str) -> list[str]:
    """Split at LF, CRLF or CR, and at nothing else."""
    return re.split(r"\r\n|\r|\n", text)


def one_line(value: object) -> str:
    """Return a user's text without the characters that give a header its structure."""
    # Control characters, Unicode's line ends, and surrogates, which cannot be encoded.
    return re.sub("[\x00-\x1f\x7f\x85\u2028\u2029\ud800-\udfff]+", " ", str(value)).strip()


def is_number(token: str) -> bool:
    """Tell whether a token is a number, with a decimal point or comma."""
    return len(token) < LONGEST_NUMBER and _NUMBER.fullmatch(token) is not None


def to_float(token: str) -> float:
    """Read a number with a decimal point or comma. `ValueError` gives the cause."""
    if not is_number(token):
        raise ValueError(f"{excerpt(token)} is not a number")
    return float(token.replace(",", "."))


def to_int(token: str) -> int:
    """Read a whole number that has all its digits. `ValueError` gives the cause."""
    if GROUPED.fullmatch(token):
        raise ValueError(describe_ambiguous_comma(token))
    if whole := _WHOLE.fullmatch(token):
        return int(whole["integer"])
    to_float(token)  # raises if it is no number at all
    if "e" in token.lower():
        raise ValueError(
            f"{excerpt(token)} is in scientific notation and may have lost digits, "
            "as happens in a spreadsheet; use the original file"
        )
    raise ValueError(f"{excerpt(token)} is not a whole number")


def describe_ambiguous_comma(token: str) -> str:
    """Say why a number such as 1,234 is refused."""
    return (
        f"{excerpt(token)} is ambiguous: its comma may be a decimal comma or separate thousands; "
        "write it with a point, or without the comma"
    )


@dataclass(frozen=True)
class TextFile:
    """A large file of ASCII text, read by character offset whatever its encoding."""

    file: DataFile
    mark: int
    """The length of the byte-order mark, in bytes."""
    unit: str
    """The NumPy type of one character."""
    size: int
    """The number of characters."""
    blanks: tuple[tuple[int, int], ...] = ()
    """The spans of bad lines, in order, which salvage reads as spaces."""
    counts_lines: bool = True
    """Whether an error gives its line, which takes reading all that comes before."""

    @classmethod
    def at(cls, path: PathLike) -> Self:
        """Return the text of a file, in the encoding that its first bytes show."""
        file = DataFile.at(path)
        encoding = _detect_encoding(file.read(0, _SAMPLE_BYTES))
        unit = _UTF16_UNITS.get(encoding.name or "", "u1")
        size = (file.size - encoding.mark) // np.dtype(unit).itemsize
        text = cls(file, encoding.mark, unit, size)
        if size and text.read(size - 1, 1) == _END_OF_FILE.encode():
            return replace(text, size=size - 1)
        return text

    @classmethod
    def joined(cls, parts: list[tuple["TextFile", int]]) -> Self:
        """Return several texts as one, given each with the offset from which it is to be used."""
        spans = []
        for text, start in parts:
            if text.unit != "u1":
                raise FormatError(text.path, "series=True does not read UTF-16; save it as UTF-8")
            spans.append((text.file, text.mark + start, text.mark + text.size))
        file = JoinedFiles.of(spans, b"\n")
        blanks = []
        for (text, start), joined_start in zip(parts, file.starts, strict=True):
            shift = joined_start - start
            for blank_start, blank_stop in text.blanks:
                blanks.append((blank_start + shift, blank_stop + shift))
        return cls(file, mark=0, unit="u1", size=file.size, blanks=tuple(blanks))

    @property
    def path(self) -> str:
        """The file's path."""
        return self.file.path

    def padded(self, start: int, stop: int, reuse: bool = False) -> Array:
        """Return a span of characters as bytes, followed by `PADDING` zeros.

        With `reuse`, the result is valid only until this thread reads with `reuse` again.
        """
        buffer = self._read_as_bytes(start, stop, reuse)
        # Only the blanks that end after `start` and begin before `stop` are in the buffer.
        first = bisect_right(self.blanks, start, key=lambda blank: blank[1])
        after_last = bisect_left(self.blanks, (stop,))
        for blank_start, blank_stop in self.blanks[first:after_last]:
            blank = buffer[max(blank_start, start) - start : min(blank_stop, stop) - start]
            is_line_end = (blank == ord("\n")) | (blank == ord("\r"))
            blank[~is_line_end] = ord(" ")
        return buffer

    def _read_as_bytes(self, start: int, stop: int, reuse: bool) -> Array:
        """Return a padded span as it is in the file. A character beyond Latin-1 becomes 255."""
        if self.unit == "u1":
            return self.file.padded(self.mark + start, self.mark + stop, reuse)
        wide = self.file.padded(self.mark + 2 * start, self.mark + 2 * stop)[:-PADDING]
        narrow = np.zeros(len(wide) // 2 + PADDING, np.uint8)
        narrow[:-PADDING] = np.minimum(wide.view(self.unit), 255)
        return narrow

    def read(self, start: int, length: int) -> bytes:
        """Return `length` characters from `start`, or fewer at the end of the text."""
        stop = min(start + length, self.size)
        return self.padded(start, stop)[:-PADDING].tobytes()

    def find_line_start(self, position: int, earliest: int) -> int:
        """Return the offset of the line that has `position`. A line starts at `earliest`."""
        before = self.read(earliest, position - earliest)
        last_line_end = max(before.rfind(b"\n"), before.rfind(b"\r"))  # -1 if there is none
        return earliest + last_line_end + 1

    def next_line(self, position: int) -> int:
        """Return the offset after the first line end from `position`, or the end of the file."""
        reach = _FIRST_REACH
        while position < self.size:
            if end := _LINE_END.search(self.read(position, reach)):
                return position + end.end()
            if position + reach >= self.size:
                break
            if reach >= limits.LINE_BYTES:
                cause = f"a line is longer than the limit of {limits.LINE_BYTES} characters"
                raise self.error(position, cause)
            reach *= 16
        return self.size

    def blocks(self, start: int, length: int) -> Iterator[tuple[int, int]]:
        """Yield the start and stop of blocks of whole lines, each about `length` long."""
        while start < self.size:
            stop = self.next_line(start + length)
            yield start, stop
            start = stop

    def error(self, position: int, cause: str) -> "TextError":
        """Return the error for a fault at a character offset."""
        file, offset = self.file.whose(position)
        if file is self.file:
            error = TextError(self.path, cause, f"line {self._find_line_number(position)}")
        else:
            # In a series, the message names the file that has the fault and the line in that file.
            member = replace(TextFile.at(file.path), counts_lines=self.counts_lines)
            error = member.error(max(0, offset - member.mark), cause)
        error.position = position
        return error

    def _find_line_number(self, position: int) -> int:
        """Return the line of an offset, counted from 1. It is always 1 unless `counts_lines`."""
        if not self.counts_lines:
            return 1
        number = 1
        previous_character = b""  # a CRLF may straddle two blocks
        for start in range(0, position, _COUNTING_BLOCK):
            block = self.read(start, min(_COUNTING_BLOCK, position - start))
            pairs = (previous_character + block).count(b"\r\n")
            number += block.count(b"\n") + block.count(b"\r") - pairs
            previous_character = block[-1:]
        return number


class TextError(FormatError):
    """A fault in a `TextFile`, which knows its character offset so that salvage can stop there."""

    position: int
