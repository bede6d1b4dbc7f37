"""The rows of a t3pa, t3p or t3r file, a block at a time."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from ...core.io.errors import FormatError, excerpt
from ...core.io.files import PADDING, DataFile, extension_of
from ...core.io.scratch import scratch
from ...core.io.workers import Workers
from ...core.text.characters import TextError, TextFile
from ...core.text.tables import Table
from ...core.types import Array, PathLike

Result = TypeVar("Result")

T3PA_HEADER = "Index\tMatrix Index\tToA\tToT\tFToA\tOverflow"
T3P, OLD_T3P = (
    np.dtype([("index", "<u4"), ("toa", toa), ("overflow", "u1"), ("ftoa", "u1"), ("tot", "<u2")])
    for toa in ("<u8", "<u4")
)
_SAMPLE_BYTES = 4800
_COLUMNS = ("index", "toa", "tot", "ftoa", "overflow")


def as_words(rows: Array) -> Array:
    """Return records as the kernels take them."""
    return rows.view(np.uint64)


def are_hits(rows: Array) -> Array:
    """Tell hits from markers: the Overflow of a hit repeats the number of its chip."""
    hits: Array = rows["overflow"] == rows["index"] >> 16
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


@dataclass(frozen=True)
class Records(ABC):
    """A file of rows."""

    file: DataFile
    toa_bits: ClassVar[int | None] = None
    """The width of the stored ToA, where that makes it roll over."""

    @abstractmethod
    def spans(self, length: int) -> list[tuple[int, int]]:
        """Cut the file into ranges that probably begin with a row."""

    @abstractmethod
    def read(self, start: int, stop: int) -> Block:
        """Return the rows that begin in a range. A row must begin at `start`."""

    @abstractmethod
    def error(self, block: Block, row: int, cause: str) -> FormatError:
        """Return the error for a row."""

    def for_counts(self) -> Self:
        """Return records that may lack what counting the hits of each pixel does not need."""
        return self

    def remembering(self) -> Self:
        """Return records that keep what is slow to read, to be read again in the same blocks."""
        return self

    def walk(
        self, function: Callable[[Block], Result], length: int, workers: Workers, begin: int = 0
    ) -> Iterator[tuple[Result, FormatError | None]]:
        """Yield `function` of each block from byte `begin` in order, with the block's fault."""

        def visit(span: tuple[int, int]) -> tuple[int, int, Result, FormatError | None]:
            block = self.read(*span)
            result = function(block)
            return block.start, block.stop, result, block.fault

        spans = [(max(start, begin), stop) for start, stop in self.spans(length) if stop >= begin]
        position, end = spans[0][0], spans[-1][1]
        with workers.bar(self.file.path, end - position) as advance:
            guessed = workers.map(visit, spans)
            while True:
                outcome = next(guessed, None)
                if outcome is None or outcome[0] != position:  # rows of other lengths came between
                    guessed = iter(())
                    outcome = visit((position, min(end, position + length)))
                start, position, result, fault = outcome
                yield result, fault
                advance(position - start)
                if fault or position >= end:
                    return


def open_records(filename: PathLike) -> Records:
    """Open a file by its extension, or else by its content."""
    text, extension = TextFile.at(filename), extension_of(filename)
    if extension == "t3r":
        return RawWords.open(text.file)
    if extension == "t3pa" or (extension != "t3p" and b"\0" not in text.read(0, 64)):
        return TextRows.open(text)
    return BinaryRecords.open(text.file)


@dataclass(frozen=True)
class TextRows(Records):
    """A t3pa file."""

    table: Table
    pixels_only: bool = False
    memory: dict[tuple[int, int], Block] | None = None

    @classmethod
    def open(cls, text: TextFile) -> Self:
        """Check the header."""
        table = Table.sniff(text)
        names = [re.sub("[^a-z]", "", title.lower()) for title in table.titles]
        header = next((name for name in names if "ftoa" in name and "tot" in name), None)
        if header not in (None, re.sub("[^a-z]", "", T3PA_HEADER.lower())):
            raise FormatError(
                text.path, f"the columns are not Pixet's: {T3PA_HEADER.split(chr(9))}"
            )
        if header is None and table.columns != 6:
            cause = f"not a t3pa file: it begins with {excerpt(text.read(0, 64))}"
            raise FormatError(text.path, cause, "line 1")
        return cls(text.file, table)

    def spans(self, length: int) -> list[tuple[int, int]]:
        text = self.table.text
        return list(text.blocks(self.table.start, length)) or [(text.size, text.size)]

    def for_counts(self) -> Self:
        return replace(self, pixels_only=True)

    def remembering(self) -> Self:
        return replace(self, memory={})

    def read(self, start: int, stop: int) -> Block:
        if self.memory is None:
            return self._parse(start, stop)
        if (start, stop) not in self.memory:
            block = self._parse(start, stop)
            self.memory[start, stop] = replace(block, rows=as_words(block.rows).copy().view(T3P))
        return self.memory[start, stop]

    def _parse(self, start: int, stop: int) -> Block:
        from . import kernels

        buffer = self.table.text.padded(start, stop, reuse=True)
        rows, restarts = scratch("records", (stop - start) // 11 + 1, T3P), np.empty(64, np.int64)
        arguments = as_words(rows), restarts
        count, found = -1, 0
        if self.pixels_only:
            count, found = kernels.parse_lines(buffer, stop - start, None, *arguments)
        if count < 0:
            count, found = kernels.parse_lines(buffer, stop - start, True, *arguments)
        if count >= 0:
            return Block(start, stop, rows[:count], restarts=restarts[:found].tolist())
        try:
            cells = self._untidy(buffer, start)
        except TextError as fault:
            before = buffer[: fault.position - start].tobytes()
            block = self._parse(start, start + max(before.rfind(b"\n"), before.rfind(b"\r")) + 1)
            block.fault = block.fault or fault
            return block
        for k, name in enumerate(_COLUMNS, start=1):
            rows[name][: len(cells)] = cells[:, k]
        return Block(
            start, stop, rows[: len(cells)], restarts=np.flatnonzero(cells[:, 0] == 0).tolist()
        )

    def _untidy(self, buffer: Array, start: int) -> Array:
        cells = self.table.parse(buffer, start, 6, np.int64)
        largest = [2**63 - 1, *(min(2**63 - 1, np.iinfo(T3P[name]).max) for name in _COLUMNS)]
        for row, column in np.argwhere((cells < 0) | (cells > largest))[:1]:
            cause = f"a {T3PA_HEADER.split(chr(9))[column]} of {cells[row, column]} is impossible"
            raise self.table.row_error(buffer, start, row, cause)
        return cells

    def error(self, block: Block, row: int, cause: str) -> FormatError:
        buffer = self.table.text.padded(block.start, block.stop)
        return self.table.row_error(buffer, block.start, row, cause)


def _even_spans(size: int, length: int, unit: int) -> list[tuple[int, int]]:
    step = length // unit * unit
    return [(start, min(size, start + step)) for start in range(0, max(1, size), step)]


@dataclass(frozen=True)
class BinaryRecords(Records):
    """A t3p file."""

    record: np.dtype[Any]

    @classmethod
    def open(cls, file: DataFile) -> Self:
        """Tell the record of 16 bytes from the older one of 12, by which makes sense of more."""

        def sense(records: Self) -> tuple[float, bool]:
            block = records.read(0, min(file.size, _SAMPLE_BYTES))
            _, toa, tot, ftoa, overflow = (block.rows[name] for name in _COLUMNS)
            is_known = are_hits(block.rows) | (overflow == 1) | (overflow == 10)
            sane = is_known & (toa >> 48 == 0) & (ftoa < 32) & (tot < 2**14)
            share = (
                sane.sum() * records.record.itemsize + 12 * len(block.triggers)
            ) / _SAMPLE_BYTES
            return round(float(share), 6), file.size % records.record.itemsize == 0

        return max((cls(file, T3P), cls(file, OLD_T3P)), key=sense)

    @property
    def toa_bits(self) -> int | None:  # type: ignore[override]
        return 32 if self.record == OLD_T3P else None

    def spans(self, length: int) -> list[tuple[int, int]]:
        return _even_spans(self.file.size, length, self.record.itemsize)

    def read(self, start: int, stop: int) -> Block:
        from . import kernels

        size, length = self.record.itemsize, stop - start
        data = self.file.padded(start, min(self.file.size, stop + 512), reuse=True)
        records = data[: length // size * size].view(self.record)
        if length % size == 0 and not kernels.has_lines(data[:length].view("<u4"), size // 4):
            return Block(start, stop, self._rows(records))

        packed, lines = (
            scratch("records", length + size, np.uint8),
            np.empty((length // 4 + 1, 3), np.int64),
        )
        available = len(data) - PADDING
        reached, count, found = kernels.separate_triggers(
            data, length, available, size, packed, lines
        )
        block = Block(start, start + reached, self._rows(packed[: count * size].view(self.record)))
        block.triggers = [
            (row, data[a:b].tobytes().decode()) for a, b, row in lines[:found].tolist()
        ]
        if reached < length:
            is_truncated = (
                self.file.size - block.stop < size or b"\0" not in data[reached:available].tobytes()
            )
            cause = (
                "cut short within a record"
                if is_truncated
                else "neither a record nor a trigger line"
            )
            block.fault = FormatError(self.file.path, cause, f"byte {block.stop}")
        return block

    def _rows(self, records: Array) -> Array:
        return records if self.record is T3P else records.astype(T3P, copy=False)

    def error(self, block: Block, row: int, cause: str) -> FormatError:
        text = sum(len(line) + 1 for before, line in block.triggers if before <= row)
        return FormatError(
            self.file.path, cause, f"byte {block.start + row * self.record.itemsize + text}"
        )


@cache
def _tot_by_state() -> Array:
    counts, state = np.zeros(1024, np.int64), 0x3FF
    for count in range(1023):
        counts[state] = count
        state = (state << 1 & 0x3FF) | ((state >> 9 ^ state >> 6) & 1)
    return counts


@dataclass(frozen=True)
class RawWords(Records):
    """A t3r file."""

    toa_bits = 30

    @classmethod
    def open(cls, file: DataFile) -> Self:
        """Refuse the unrelated files that have this extension."""
        head = file.read(0, 128)
        if b"Harp" in head or b"PicoQuant" in head:
            raise FormatError(
                file.path, "this is a PicoQuant file, not Timepix3 raw data", "byte 0"
            )
        return cls(file)

    def spans(self, length: int) -> list[tuple[int, int]]:
        return _even_spans(self.file.size, length, 8)

    def read(self, start: int, stop: int) -> Block:
        from . import kernels

        data = self.file.padded(start, min(self.file.size, stop + 8), reuse=True)
        rows, available = scratch("records", (stop - start) // 8 + 2, T3P), len(data) - PADDING
        reached, count = kernels.decode_raw(
            data, stop - start, available, _tot_by_state(), as_words(rows)
        )
        block = Block(start, start + reached, rows[:count])
        if block.stop < stop:
            block.fault = FormatError(
                self.file.path, "cut short within a word", f"byte {block.stop}"
            )
        return block

    def error(self, block: Block, row: int, cause: str) -> FormatError:
        return FormatError(self.file.path, cause, f"after byte {block.start}")
