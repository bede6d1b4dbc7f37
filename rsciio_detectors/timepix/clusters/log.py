"""The text of a clog or plog: frame headers, and a line of pixels for each cluster."""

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

LONGEST_HEADER = 300
LARGEST_VALUE = 2**53
"""Values may pass through float64, which holds every integer up to this."""

_SAMPLE_CHARACTERS = limits.MiB
_EXCERPT_CHARACTERS = 41
"""One more than `excerpt` shows, so that it marks a longer line."""


def _compile_header(decimal_marks: str) -> re.Pattern[bytes]:
    """Return the pattern of ``Frame 1 (1686735305.3, 5.0 s)``, with a group for each number."""
    gap = r'[ \t,;"]'  # a spreadsheet may have put any of these between the words
    number = r"([-+]?\d{1,30}(?:[" + decimal_marks + r"]\d{0,30})?(?:e[-+]?\d{1,3})?)"
    frame_number = r"(\d{1,18})"
    pattern = (
        rf"frame{gap}*{frame_number}{gap}*\({gap}*{number}{gap}+{number}{gap}*s?{gap}*\){gap}*"
    )
    return re.compile(pattern.encode(), re.IGNORECASE)


# A comma is taken as a decimal mark only if the header cannot be read otherwise.
_HEADERS = (_compile_header("."), _compile_header(".,"))
_FIRST_HEADER = re.compile(rb'(?:^|(?<=[\r\n]))[ \t"]*frame[ \t,;"]*\d+[ \t,;"]*\(', re.IGNORECASE)
_SPACED_PIXEL = re.compile(rb"\[[^\]\r\n]{0,100}?\d,?[ \t;]+[-\d]")
"""A bracket in which more than a comma separates the numbers, as in ``[1, 2, 3]``."""


@dataclass(frozen=True)
class Parsed:
    """The records of some whole lines. After a `fault` they reach up to the line before it."""

    positions: Array
    """The offset of each header."""
    headers: Array
    """A row for each frame: its number, its start and its duration."""
    frame: Array
    """For each pixel, the number of headers before it."""
    line: Array
    """For each pixel, the offset of its line."""
    pixels: Array
    """x, y and the value as integers; or as floats, with the ToA or NaN."""
    fault: TextError | None = None


@dataclass(frozen=True)
class Log:
    """A log, and how it is punctuated."""

    text: TextFile
    start: int
    """The offset of the first frame."""
    decimal_commas: bool
    """Whether a comma that is directly followed by a digit is a decimal mark."""

    @classmethod
    def open(cls, filename: PathLike) -> Self:
        """Find the first frame of a file, and its punctuation."""
        text = TextFile.at(filename)
        sample = text.read(0, _SAMPLE_CHARACTERS)
        first_header = _FIRST_HEADER.search(sample)
        if first_header is None:
            example = "'Frame 1 (1686735305.3, 5.0 s)'"
            raise FormatError(
                filename, f"this is not a Pixet log: it has no line such as {example}"
            )
        decimal_commas = b"[" not in sample or _SPACED_PIXEL.search(sample) is not None
        return cls(text, first_header.start(), decimal_commas)

    @classmethod
    def joined(cls, logs: list[Self]) -> Self:
        """Return numbered logs as one. Only the first keeps the lines before its first frame."""
        first, *others = logs
        texts = [(first.text, 0)]
        texts += [(log.text, log.start) for log in others]
        decimal_commas = first.decimal_commas
        for log in logs:
            if b"[" in log.text.read(0, _SAMPLE_CHARACTERS):  # only pixels show the punctuation
                decimal_commas = log.decimal_commas
                break
        return cls(TextFile.joined(texts), first.start, decimal_commas)

    def preamble(self) -> list[str]:
        """Return the lines before the first frame, without the blank ones."""
        # They may be more than ASCII, so they are decoded from the file's own bytes.
        size = self.text.mark + self.start * np.dtype(self.text.unit).itemsize
        content = decode(self.text.file.read(0, size))
        return [line.strip() for line in lines(content) if line.strip()]

    def parse(self, start: int, stop: int, shape: tuple[int, ...], headed: bool = True) -> Parsed:
        """Return the records in a span of whole lines, up to the first faulty line.

        A pixel outside `shape` is a fault. Unless `headed`, the headers are found but not read.
        """
        try:
            return self._parse_or_raise(start, stop, shape, headed)
        except TextError as fault:
            faulty_line = self.text.find_line_start(fault.position, earliest=start)
            # The checks run one after another, so a later one may yet refuse an earlier line.
            intact = self.parse(start, faulty_line, shape, headed)
            return replace(intact, fault=intact.fault or fault)

    def _parse_or_raise(
        self, start: int, stop: int, shape: tuple[int, ...], headed: bool
    ) -> Parsed:
        """Return the records in a span of whole lines, or raise a `TextError`."""
        from . import kernels

        buffer = self.text.padded(start, stop, reuse=True)
        length = len(buffer) - PADDING
        original = buffer.tobytes() if headed else b""  # the kernel blanks the headers
        # The kernel checks no bounds: a header takes at least 2 characters, and a pixel 3.
        header_marks = np.empty((length // 2 + 1, 3), np.int64)
        line_starts = np.empty(length // 3 + 1, np.int64)
        header_count, pixel_count, bad_line = kernels.flatten(
            buffer, length, self.decimal_commas, header_marks, line_starts
        )
        if bad_line >= 0:
            raise self._make_line_error(start + bad_line)
        header_starts, header_stops, pixels_before = header_marks[:header_count].T
        line = start + line_starts[:pixel_count]

        pixels = parse_plain(buffer, columns=3)
        if pixels is None:
            table = Table(self.text, start, comma_separates=False)
            pixels = table.parse(buffer, start, columns=4, dtype=np.float64, fewest=3)
        if len(pixels) != pixel_count:
            raise self.text.error(start, "the brackets from here on are malformed")
        self._require_valid_pixels(pixels, line, shape)

        headers = []
        if headed:
            for begin, end in zip(header_starts.tolist(), header_stops.tolist(), strict=True):
                headers.append(self._parse_header(original[begin:end], start + begin))
        pixels_per_frame = np.diff(pixels_before, prepend=0, append=pixel_count)
        return Parsed(
            positions=start + header_starts,
            headers=np.array(headers, np.float64).reshape(-1, 3),
            frame=np.repeat(np.arange(header_count + 1), pixels_per_frame),
            line=line,
            pixels=pixels,
        )

    def _make_line_error(self, position: int) -> TextError:
        """Return the error for the line at `position`, which is neither a header nor pixels."""
        if self.text.next_line(position) == self.text.size:
            cause = "the file is truncated within a line"
        else:
            cause = "the reader expected [x, y, value] ..."
        line, *_ = self.text.read(position, _EXCERPT_CHARACTERS).splitlines()
        return self.text.error(position, f"{cause}, and found {excerpt(line)}")

    def _require_valid_pixels(self, pixels: Array, line: Array, shape: tuple[int, ...]) -> None:
        """Refuse a pixel outside `shape` or with a huge value. `line` has each one's offset."""
        height, width = shape
        x, y, value, *_ = pixels.T
        valid = (x < width) & (y < height)
        if pixels.dtype.kind == "f":  # plain integers have no sign, no fraction and few digits
            valid &= x == np.floor(np.abs(x))
            valid &= y == np.floor(np.abs(y))
            valid &= np.abs(value) <= LARGEST_VALUE
        if not valid.all():
            row = int(valid.argmin())
            stated = ", ".join(f"{number:.15g}" for number in pixels[row, :3])
            cause = f"[{stated}] is not a pixel of the {width} x {height} frame with its value"
            raise self.text.error(line[row], cause)

    def _parse_header(self, line: bytes, position: int) -> tuple[float, ...]:
        """Return a frame's number, start and duration, given its header and where that is."""
        for pattern in _HEADERS:
            if match := pattern.fullmatch(line[:LONGEST_HEADER]):
                return tuple(float(field.replace(b",", b".")) for field in match.groups())
        cause = f"the reader expected Frame n (start, duration s), and found {excerpt(line)}"
        raise self.text.error(position, cause)
