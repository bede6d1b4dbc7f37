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

_FIELDS_AFTER_TOA = [("overflow", "u1"), ("ftoa", "u1"), ("tot", "<u2")]
T3P = np.dtype([("index", "<u4"), ("toa", "<u8"), *_FIELDS_AFTER_TOA])
OLD_T3P = np.dtype([("index", "<u4"), ("toa", "<u4"), *_FIELDS_AFTER_TOA])

CHIP_BITS = 16
"""A matrix index has the pixel in this number of low bits, and the chip above them."""
TOA_LIMIT = 2**58
"""The ToA of a hit is below this, so that its ticks fit 63 bits with room to spare."""

TriggerLine = tuple[int, str]
"""The row that follows a line of text among binary records, and that line."""


def as_words(rows: Array) -> Array:
    """Return a view of `T3P` records as the kernels take them: two uint64 for each."""
    return rows.view(np.uint64)


def are_hits(rows: Array) -> Array:
    """Tell hits from markers: the Overflow of a hit repeats the number of its chip."""
    hits: Array = rows["overflow"] == (rows["index"] >> CHIP_BITS)
    return hits


class Times(NamedTuple):
    """The ticks of some rows, valid until this thread asks for others, and their range."""

    ticks: Array
    pixels: Array
    """The matrix indices, which the next stage reads sooner from here than from the records."""
    low: int
    high: int


class _Inspection(NamedTuple):
    """What one pass over some rows finds. The fields are those of `Block`."""

    plain_chips: int
    times: Times | None


def _inspect_rows(rows: Array, *, timed: bool) -> _Inspection:
    """Check `T3P` records, and find their times in the same pass if `timed`."""
    if not timed:
        chips, _, _ = kernels.inspect(as_words(rows), None, None)
        return _Inspection(int(chips), times=None)
    ticks = scratch("ticks", len(rows), np.int64)
    pixels = scratch("pixels", len(rows), np.uint32)
    chips, low, high = kernels.inspect(as_words(rows), ticks, pixels)
    return _Inspection(int(chips), Times(ticks, pixels, low, high))


@dataclass
class Block:
    """The rows from byte `start` to byte `stop`. After a `fault` the file is not read further."""

    start: int
    stop: int
    rows: Array
    """Hits and markers as `T3P` records, valid until this thread reads again."""
    fault: FormatError | None = None
    restarts: list[int] = field(default_factory=list)
    """The rows whose Index is 0."""
    triggers: list[TriggerLine] = field(default_factory=list)
    energies: Array | None = None
    """The keV of each row, where the file states them."""
    timed: bool = False
    """Whether the ticks of the rows are wanted. The pass that checks them can find those too."""

    def __post_init__(self) -> None:
        inspection = _inspect_rows(self.rows, timed=self.timed)
        self.plain_chips = inspection.plain_chips
        """The number of chips up to the last that was hit, or 0 unless every row is a sound hit."""
        self.times = inspection.times
        """Those of all rows, if they are at hand."""

    def find_times(self, hits: Array) -> Times:
        """Return the times of some of the rows."""
        if self.times and len(hits) == len(self.rows):
            return self.times
        self.times = None  # the new times overwrite their memory
        times = _inspect_rows(hits, timed=True).times
        assert times is not None
        return times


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
        """Return the rows that begin in a span of bytes. A row must begin at `start`.

        `handle` saves opening the file again, and `timed` says that `Block.find_times` will follow.
        """

    @abstractmethod
    def make_row_error(self, block: Block, row: int, cause: str) -> FormatError:
        """Return the error for a row of a block, with that row's place in the file."""

    def find_block_edges(self, length: int) -> list[int]:
        """Return where blocks of about `length` bytes probably begin, and where the last ends."""
        starts = range(0, max(1, self.file.size), length)  # an empty file has one block too
        return [*starts, self.file.size]

    def first_rows(self, length: int) -> Array:
        """Return the rows in about the first `length` bytes."""
        return self.read(0, min(length, self.file.size)).rows

    def for_pixels(self) -> Self:
        """Return records that may lack everything but the pixel of each hit."""
        return self

    def with_cache(self) -> Self:
        """Return records that cache what is slow to read, to be read again in the same blocks."""
        return self
