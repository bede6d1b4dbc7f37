"""The rows of a file of hits, a block at a time. Every form is decoded to the records of a t3p."""

import io
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ...core.io.errors import FormatError
from ...core.io.files import DataFile
from ...core.io.scratch import scratch
from ...core.types import Array
from . import kernels

T3P, OLD_T3P = (
    np.dtype([("index", "<u4"), ("toa", toa), ("overflow", "u1"), ("ftoa", "u1"), ("tot", "<u2")])
    for toa in ("<u8", "<u4")
)
CHIP_BITS = 16
"""A matrix index is the chip, and then so many bits for the pixel."""


def as_words(rows: Array) -> Array:
    """Return records as the kernels take them."""
    return rows.view(np.uint64)


def are_hits(rows: Array) -> Array:
    """Tell hits from markers: the Overflow of a hit repeats the number of its chip."""
    hits: Array = rows["overflow"] == rows["index"] >> CHIP_BITS
    return hits


@dataclass
class Block:
    """The rows from `start` to `stop`. After a `fault` the file is not read further."""

    start: int
    stop: int
    rows: Array
    """Hits and markers as `T3P` records, valid until this thread reads again."""
    fault: FormatError | None = None
    restarts: list[int] = field(default_factory=list)
    """The rows whose Index is 0."""
    triggers: list[tuple[int, str]] = field(default_factory=list)
    """Lines of text among binary records, each with the row that follows it."""
    energies: Array | None = None
    """The keV of each row, where the file states them."""
    timed: bool = False
    """Whether the ticks of the rows are wanted. The pass that checks them can find those too."""

    def __post_init__(self) -> None:
        self.plain_chips, self.times = inspected(self.rows, self.timed)
        """The number of chips up to the last that was hit, or 0 unless every row is a sound hit."""

    def times_of(self, hits: Array) -> "Times":
        """Return the times of some of the rows."""
        if self.times and len(hits) == len(self.rows):
            return self.times
        self.times, times = None, inspected(hits, timed=True)[1]  # which reuses their memory
        assert times is not None
        return times


class Times(NamedTuple):
    """The ticks of some rows, valid until this thread asks for others, and their range."""

    ticks: Array
    pixels: Array
    """The matrix indices, which the next stage reads sooner from here than from the records."""
    low: int
    high: int


def inspected(rows: Array, timed: bool) -> tuple[int, Times | None]:
    """Return the number of chips, or 0 unless every row is a sound hit; and the times if asked."""
    if not timed:
        return int(kernels.inspect(as_words(rows), None, None)[0]), None
    ticks, pixels = scratch("ticks", len(rows), np.int64), scratch("pixels", len(rows), np.uint32)
    chips, low, high = kernels.inspect(as_words(rows), ticks, pixels)
    return int(chips), Times(ticks, pixels, low, high)


@dataclass(frozen=True)
class Records(ABC):
    """A file of rows."""

    file: DataFile
    toa_bits: ClassVar[int | None] = None
    """The width of the stored ToA, where that makes it roll over."""

    @property
    def measured(self) -> tuple[str, ...]:
        """What the file states of each hit: its ``tot``, its ``energy``, both or neither."""
        return ("tot",)

    @abstractmethod
    def read(
        self, start: int, stop: int, handle: io.FileIO | None = None, timed: bool = False
    ) -> Block:
        """Return the rows that begin in a range. A row must begin at `start`."""

    @abstractmethod
    def error(self, block: Block, row: int, cause: str) -> FormatError:
        """Return the error for a row."""

    def edges(self, length: int) -> list[int]:
        """Return where blocks of about `length` bytes probably begin, and where the last ends."""
        return [*range(0, max(1, self.file.size), length), self.file.size]

    def first_rows(self, length: int) -> Array:
        """Return the rows in about the first `length` bytes."""
        return self.read(0, min(length, self.file.size)).rows

    def for_pixels(self) -> Self:
        """Return records that may lack everything but the pixel of each hit."""
        return self

    def remembering(self) -> Self:
        """Return records that keep what is slow to read, to be read again in the same blocks."""
        return self
