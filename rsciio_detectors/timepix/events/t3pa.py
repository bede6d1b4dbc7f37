"""t3pa: a line of text for each hit."""

import io
import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...core.io.errors import FormatError
from ...core.io.scratch import scratch
from ...core.text.characters import TextError, TextFile
from ...core.text.tables import Table
from ...core.types import Array, Columns
from . import kernels
from .header import ENERGY, PIXET_COLUMNS, identify_columns
from .records import CHIP_BITS, T3P, Block, Records, as_words

FIELDS = ("index", "toa", "tot", "ftoa", "overflow")
"""The fields of a record, in the order of the columns after Index."""
_FIELD_BY_COLUMN = dict(zip(PIXET_COLUMNS[1:], FIELDS, strict=True))
_ROUNDED = re.compile(rb"\d[.,]\d{1,6}[eE]\+\d\d")
"""How a spreadsheet shows a large number."""
_KERNEL_RESTARTS = 64
"""A block with more is left to the general parser."""
_LARGEST_INT64 = 2**63 - 1
_LARGEST_EXACT_FLOAT = 2**53
_LARGEST_OVERFLOW = 255


@dataclass(frozen=True)
class TextRows(Records):
    """A t3pa file."""

    table: Table
    columns: tuple[str | None, ...]
    """The name of each column, or None for one that is not read."""
    pixels_only: bool = False
    cache: dict[tuple[int, int], Block] | None = None
    """The blocks that have been parsed, by their span, if they are to be kept."""

    @classmethod
    def open(cls, text: TextFile) -> Self:
        """Return the rows of a text, of which only the header is read now."""
        table = Table.sniff(text)
        return cls(text.file, table, identify_columns(table))

    @property
    def measured(self) -> tuple[str, ...]:
        columns = {"tot": "ToT", "energy": ENERGY}
        return tuple(measure for measure, column in columns.items() if column in self.columns)

    def with_text(self, **changes: Any) -> Self:
        """Return the rows with some fields of their `TextFile` changed, such as its blank lines."""
        text = replace(self.table.text, **changes)
        return replace(self, table=replace(self.table, text=text))

    def find_block_edges(self, length: int) -> list[int]:
        start = self.table.start
        stops = [stop for _, stop in self.table.text.blocks(start, length)]
        if not stops:  # a file without rows has one block too
            return [start, start]
        return [start, *stops]

    def first_rows(self, length: int) -> Array:
        start = self.table.start
        stop = self.table.text.next_line(start + length)
        return self.for_pixels().read(start, stop).rows

    def for_pixels(self) -> Self:
        return replace(self, pixels_only=True)

    def with_cache(self) -> Self:
        return replace(self, cache={})

    def read(
        self, start: int, stop: int, handle: io.FileIO | None = None, timed: bool = False
    ) -> Block:
        if self.cache is None:
            return self._parse_block(start, stop)
        if (start, stop) not in self.cache:
            block = self._parse_block(start, stop)
            rows = as_words(block.rows).copy().view(T3P)  # NumPy copies words sooner than records
            self.cache[start, stop] = replace(block, rows=rows)
        return self.cache[start, stop]

    def make_row_error(self, block: Block, row: int, cause: str) -> FormatError:
        buffer = self.table.text.padded(block.start, block.stop)
        return self.table.row_error(buffer, block.start, row, cause)

    def _parse_block(self, start: int, stop: int) -> Block:
        """Return the rows in a span of whole lines, up to the first that is faulty."""
        buffer = self.table.text.padded(start, stop, reuse=True)
        shortest_line = 2 * len(self.columns) - 1  # one digit a column, and separators between
        rows = scratch("records", (stop - start) // shortest_line + 1, T3P)
        block = self._parse_pixet_lines(buffer, start, stop, rows)
        if block is not None:
            return block

        try:
            cells = self._parse_columns(buffer, start)
        except TextError as fault:
            before = buffer[: fault.position - start].tobytes()
            last_line_end = max(before.rfind(b"\n"), before.rfind(b"\r"))
            block = self._parse_block(start, start + last_line_end + 1)
            block.fault = block.fault or fault
            return block
        rows = rows[: len(cells["ToA"])]
        _fill_records(rows, cells)
        restarts = []
        if "Index" in cells:
            restarts = np.flatnonzero(cells["Index"] == 0).tolist()
        return Block(start, stop, rows, restarts=restarts, energies=cells.get(ENERGY))

    def _parse_pixet_lines(self, buffer: Array, start: int, stop: int, rows: Array) -> Block | None:
        """Parse lines into `rows` with the kernel. Return None unless they are just as Pixet's."""
        if self.columns != PIXET_COLUMNS:
            return None
        restarts = np.empty(_KERNEL_RESTARTS, np.int64)
        length = stop - start
        words = as_words(rows)
        row_count = -1
        if self.pixels_only and length > 1:
            returns = int(buffer[length - 2] == ord("\r"))
            ends = scratch("line ends", kernels.ENDS_AT_ONCE + 64, np.int64)
            row_count, count = kernels.parse_pixels(buffer, length, returns, ends, words, restarts)
        if row_count < 0:
            row_count, count = kernels.parse_lines(buffer, length, words, restarts)
        if row_count < 0:
            return None
        return Block(start, stop, rows[:row_count], restarts=restarts[:count].tolist())

    def _parse_columns(self, buffer: Array, start: int) -> Columns:
        """Parse lines in any style that `Table` reads. Return the known columns by their names."""
        as_integers = set(self.columns) <= set(PIXET_COLUMNS)
        dtype = np.int64 if as_integers else float
        unread = {number for number, name in enumerate(self.columns) if name is None}
        cells = self.table.parse(buffer, start, len(self.columns), dtype, unread=unread)

        columns: Columns = {}
        faults = []
        for name, values in zip(self.columns, cells.T, strict=True):
            if name is None:
                continue
            is_possible = _are_possible(values, name, as_integers=as_integers)
            if not is_possible.all():
                row = int(is_possible.argmin())
                faults.append((row, f"a {name} of {values[row]} is impossible"))
            elif name == ENERGY:
                columns[name] = values.astype(np.float64)
            else:
                columns[name] = values.astype(np.int64)
        if faults:
            row, cause = min(faults)
            raise self.table.row_error(buffer, start, row, cause)

        rounded = None if as_integers else _ROUNDED.search(buffer.tobytes())
        if rounded:
            cause = (
                "a number is in scientific notation and may have lost digits; use the original file"
            )
            raise self.table.text.error(start + rounded.start(), cause)
        return columns


def _are_possible(values: Array, column: str, *, as_integers: bool) -> Array:
    """Tell which values of a column are finite and, but for energies, fit its field exactly."""
    is_possible: Array = np.isfinite(values)
    if column == ENERGY:
        return is_possible
    field = _FIELD_BY_COLUMN.get(column, "toa")  # the Index has no field, and may be as large
    largest_exact = _LARGEST_INT64 if as_integers else _LARGEST_EXACT_FLOAT
    largest = min(np.iinfo(T3P[field]).max, largest_exact)
    is_possible &= (values >= 0) & (values <= largest)
    if not as_integers:
        is_possible &= values == np.floor(values)
    return is_possible


def _fill_records(rows: Array, cells: Columns) -> None:
    """Write columns into `T3P` records. The field of a missing column is 0."""
    for column, field in _FIELD_BY_COLUMN.items():
        rows[field] = cells.get(column, 0)
    if "Overflow" not in cells:  # then every row is a hit, whose Overflow is its chip
        chips = cells["Matrix Index"] >> CHIP_BITS
        rows["overflow"] = chips.clip(0, _LARGEST_OVERFLOW)
