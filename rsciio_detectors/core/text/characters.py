"""The text layer: encodings, line ends and numbers, as editors and spreadsheets leave them."""

import codecs
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..io import limits
from ..io.errors import FormatError, excerpt
from ..io.files import PADDING, DataFile
from ..io.series import JoinedFiles
from ..types import Array, PathLike

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_END_OF_FILE = "\x1a"  # DOS editors end a file with Ctrl-Z
_LINE_END = re.compile(rb"[\r\n]")
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_WHOLE = re.compile(r"([-+]?\d{1,30})([.,]0*)?", re.ASCII)
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
"""A number whose comma could as well separate thousands."""


def _detect(head: bytes) -> tuple[str | None, int]:
    """Return the encoding that the first bytes show, and the length of its mark."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, len(mark)
    even, odd = head[:64:2], head[1:64:2]
    if odd and 0 not in even and not any(odd):
        return "utf-16-le", 0
    if odd and 0 not in odd and not any(even):
        return "utf-16-be", 0
    return None, 0


def decode(content: bytes, encoding: str | None = None) -> str:
    """Decode by the byte-order mark, else as `encoding`, else as UTF-8 or Windows-1252."""
    detected, mark = _detect(content)
    try:
        text = content[mark:].decode(
            detected or encoding or "utf-8", "replace" if detected or encoding else "strict"
        )
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")
    return text.rstrip(_END_OF_FILE + "\0")


def lines(text: str) -> list[str]:
    """Split at LF, CRLF or CR, and at nothing else."""
    return re.split(r"\r\n|\r|\n", text)


def one_line(value: object) -> str:
    """Return a user's text without the characters that give a header its structure."""
    return re.sub("[\x00-\x1f\x7f\x85\u2028\u2029\ud800-\udfff]+", " ", str(value)).strip()


def is_number(token: str) -> bool:
    """Tell whether a token is a number, with a decimal point or comma."""
    return len(token) < 400 and _NUMBER.fullmatch(token) is not None


def to_float(token: str) -> float:
    """Read a number with a decimal point or comma. `ValueError` gives the cause."""
    if not is_number(token):
        raise ValueError(f"{excerpt(token)} is not a number")
    return float(token.replace(",", "."))


def to_int(token: str) -> int:
    """Read a whole number that has all its digits. `ValueError` gives the cause."""
    if GROUPED.fullmatch(token):
        raise ValueError(ambiguous_comma(token))
    if whole := _WHOLE.fullmatch(token):
        return int(whole[1])
    to_float(token)
    if "e" in token.lower():
        raise ValueError(
            f"{excerpt(token)} is in scientific notation and may have lost digits, "
            "as happens in a spreadsheet; use the original file"
        )
    raise ValueError(f"{excerpt(token)} is not a whole number")


def ambiguous_comma(token: str) -> str:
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
    unit: str
    """The NumPy type of one character."""
    size: int
    blanks: tuple[tuple[int, int], ...] = ()
    """Ranges of bad lines, in order, which salvage reads as spaces."""
    counts_lines: bool = True
    """Whether an error gives its line, which takes reading all that comes before."""

    @classmethod
    def at(cls, path: PathLike) -> Self:
        """Take note of a file and its encoding."""
        file = DataFile.at(path)
        encoding, mark = _detect(file.read(0, 64))
        unit = {"utf-16-le": "<u2", "utf-16-be": ">u2"}.get(encoding or "", "u1")
        size = (file.size - mark) // np.dtype(unit).itemsize
        if size and cls(file, mark, unit, size).read(size - 1, 1) == _END_OF_FILE.encode():
            size -= 1
        return cls(file, mark, unit, size)

    @classmethod
    def joined(cls, parts: list[tuple["TextFile", int]]) -> Self:
        """Return texts as one, each from an offset."""
        if wide := next((text for text, _ in parts if text.unit != "u1"), None):
            raise FormatError(wide.path, "series=True does not read UTF-16; save it as UTF-8")
        ranges = [(text.file, text.mark + start, text.mark + text.size) for text, start in parts]
        file = JoinedFiles.of(ranges, b"\n")
        blanks = tuple(
            (low - start + origin, high - start + origin)
            for (text, start), origin in zip(parts, file.starts, strict=True)
            for low, high in text.blanks
        )
        return cls(file, 0, "u1", file.size, blanks)

    @property
    def path(self) -> str:
        """The file's path."""
        return self.file.path

    def padded(self, start: int, stop: int, reuse: bool = False) -> Array:
        """Return a range of characters as bytes, followed by `PADDING` zeros."""
        buffer = self._padded(start, stop, reuse)
        first = bisect_right(self.blanks, start, key=lambda blank: blank[1])
        for low, high in self.blanks[first : bisect_left(self.blanks, (stop,))]:
            part = buffer[max(low, start) - start : min(high, stop) - start]
            part[(part != ord("\n")) & (part != ord("\r"))] = ord(" ")
        return buffer

    def _padded(self, start: int, stop: int, reuse: bool) -> Array:
        if self.unit == "u1":
            return self.file.padded(self.mark + start, self.mark + stop, reuse)
        wide = self.file.padded(self.mark + 2 * start, self.mark + 2 * stop)[:-PADDING]
        narrow = np.zeros(len(wide) // 2 + PADDING, np.uint8)
        narrow[:-PADDING] = np.minimum(wide.view(self.unit), 255)
        return narrow

    def read(self, start: int, length: int) -> bytes:
        """Return up to `length` characters."""
        return self.padded(start, min(start + length, self.size))[:-PADDING].tobytes()

    def next_line(self, position: int) -> int:
        """Return the offset after the first line end from `position`, or the end of the file."""
        reach = 256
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
        """Cut the text from `start` into ranges of whole lines, each about `length` long."""
        while start < self.size:
            stop = self.next_line(start + length)
            yield start, stop
            start = stop

    def error(self, position: int, cause: str) -> "TextError":
        """Return the error for a fault at a character offset."""
        file, offset = self.file.whose(position)
        if file is not self.file:
            member = replace(TextFile.at(file.path), counts_lines=self.counts_lines)
            error = member.error(max(0, offset - member.mark), cause)
            error.position = position
            return error
        line, previous = 1, b""
        for start in range(0, position if self.counts_lines else 0, 16 * limits.MiB):
            text = self.read(start, min(16 * limits.MiB, position - start))
            line += text.count(b"\n") + text.count(b"\r") - (previous + text).count(b"\r\n")
            previous = text[-1:]
        error = TextError(self.path, cause, f"line {line}")
        error.position = position
        return error


class TextError(FormatError):
    """A fault in a `TextFile`, which knows its character offset so that salvage can stop there."""

    position: int
