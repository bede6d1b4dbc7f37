"""The text of a clog or plog: frame headings, and a line of pixels for each cluster."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...core.io import limits
from ...core.io.errors import FormatError, excerpt
from ...core.io.files import PADDING
from ...core.text.characters import TextError, TextFile, decode, lines
from ...core.text.tables import Table, parse_plain
from ...core.types import Array, PathLike

_NUMBER = rb"([-+]?\d{1,30}(?:[.%b]\d{0,30})?(?:e[-+]?\d{1,3})?)"
_GAP = rb'[ \t,;"]'
_HEADING = b"frame%b*(\\d{1,18})%b*\\(%b*%%b%b+%%b%b*s?%b*\\)%b*" % ((_GAP,) * 7)
_HEADINGS = [re.compile(_HEADING % ((_NUMBER % mark,) * 2), re.IGNORECASE) for mark in (b"", b",")]
_FIRST = re.compile(rb'(?:^|(?<=[\r\n]))[ \t"]*frame[ \t,;"]*\d+[ \t,;"]*\(', re.IGNORECASE)
_SPACED = re.compile(rb"\[[^\]\r\n]{0,100}?\d,?[ \t;]+[-\d]")


@dataclass(frozen=True)
class Parsed:
    """The records of some whole lines. After a `fault` they reach up to the line before it."""

    positions: Array
    """Where each heading is."""
    headings: Array
    """The number, the start and the duration of each frame."""
    frame: Array
    """For each pixel, the headings before it."""
    line: Array
    """For each pixel, where its line is."""
    pixels: Array
    """x, y and the value as integers; or as floats, with the ToA or NaN."""
    fault: TextError | None = None


@dataclass(frozen=True)
class Log:
    """A log, and how it is punctuated."""

    text: TextFile
    start: int
    decimal_commas: bool

    @classmethod
    def open(cls, filename: PathLike) -> Self:
        """Find the first frame."""
        text = TextFile.at(filename)
        head = text.read(0, limits.MiB)
        if (first := _FIRST.search(head)) is None:
            cause = (
                "this is not a Pixet log: it has no line such as 'Frame 1 (1686735305.3, 5.0 s)'"
            )
            raise FormatError(filename, cause)
        return cls(text, first.start(), b"[" not in head or bool(_SPACED.search(head)))

    @classmethod
    def joined(cls, logs: list[Self]) -> Self:
        """Return numbered logs as one, with the lines before the first frame of the first."""
        parts = [(log.text, log.start if number else 0) for number, log in enumerate(logs)]
        with_pixels = next((log for log in logs if b"[" in log.text.read(0, limits.MiB)), logs[0])
        return cls(TextFile.joined(parts), logs[0].start, with_pixels.decimal_commas)

    def preamble(self) -> list[str]:
        """Return the lines before the first frame."""
        size = self.text.mark + self.start * np.dtype(self.text.unit).itemsize
        return [
            line.strip() for line in lines(decode(self.text.file.read(0, size))) if line.strip()
        ]

    def parse(self, start: int, stop: int, shape: tuple[int, ...], headed: bool = True) -> Parsed:
        """Read a range of whole lines. Unless `headed`, the headings are only counted."""
        try:
            return self._parse(start, stop, shape, headed)
        except TextError as fault:
            before = self.text.read(start, fault.position - start)
            stop = start + max(before.rfind(b"\n"), before.rfind(b"\r")) + 1
            intact = self.parse(start, stop, shape, headed)
            return replace(intact, fault=intact.fault or fault)

    def _parse(self, start: int, stop: int, shape: tuple[int, ...], headed: bool) -> Parsed:
        from . import kernels

        buffer = self.text.padded(start, stop, reuse=True)
        length = len(buffer) - PADDING
        content = buffer.tobytes() if headed else b""
        marks, line = np.empty((length // 2 + 1, 3), np.int64), np.empty(length // 3 + 1, np.int64)
        frames, count, bad = kernels.flatten(buffer, length, self.decimal_commas, marks, line)
        if bad >= 0:
            is_truncated = self.text.next_line(start + bad) == self.text.size
            found = excerpt(self.text.read(start + bad, 41).splitlines()[0])
            cause = (
                "the file is cut short within a line"
                if is_truncated
                else "the reader expected [x, y, value] ..."
            )
            raise self.text.error(start + bad, f"{cause}, where it has {found}")
        marks, line = marks[:frames], line[:count] + start
        pixels = parse_plain(buffer, 3)
        if pixels is None:
            pixels = Table(self.text, start, False).parse(buffer, start, 4, np.float64, fewest=3)
        if len(pixels) != count:
            raise self.text.error(start, "the brackets from here on are malformed")
        x, y, value = pixels.T[:3]
        valid = (x < shape[1]) & (y < shape[0])
        if pixels.dtype.kind == "f":
            valid &= (
                (x == np.floor(np.abs(x))) & (y == np.floor(np.abs(y))) & (np.abs(value) <= 2**53)
            )
        if not valid.all():
            row = int(valid.argmin())
            stated = ", ".join(f"{value:.15g}" for value in pixels[row, :3])
            raise self.text.error(
                line[row], f"[{stated}] is no pixel of {shape[1]} x {shape[0]} with its value"
            )
        headings = [self._heading(content[a:b], start + a) for a, b, _ in marks.tolist() if headed]
        frame = np.repeat(np.arange(frames + 1), np.diff(marks[:, 2], prepend=0, append=count))
        table = np.array(headings, np.float64).reshape(-1, 3)
        return Parsed(marks[:, 0] + start, table, frame, line, pixels)

    def _heading(self, line: bytes, position: int) -> tuple[float, ...]:
        for pattern in _HEADINGS:
            if match := pattern.fullmatch(line[:300]):
                return tuple(float(field.replace(b",", b".")) for field in match.groups())
        raise self.text.error(
            position, f"the reader expected Frame n (start, duration s), and found {excerpt(line)}"
        )
