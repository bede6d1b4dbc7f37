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
from .headings import ENERGY, HEADINGS, columns_of
from .records import CHIP_BITS, T3P, Block, Records, as_words

FIELDS = ("index", "toa", "tot", "ftoa", "overflow")
"""The fields of a record, in the order of the columns after Index."""
_FIELD_OF = dict(zip(HEADINGS[1:], FIELDS, strict=True))
_ROUNDED = re.compile(rb"\d[.,]\d{1,6}[eE]\+\d\d")
"""How a spreadsheet shows a large number."""


@dataclass(frozen=True)
class TextRows(Records):
    """A t3pa file."""

    table: Table
    columns: tuple[str | None, ...]
    pixels_only: bool = False
    memory: dict[tuple[int, int], Block] | None = None

    @classmethod
    def open(cls, text: TextFile) -> Self:
        """Read the header."""
        table = Table.sniff(text)
        return cls(text.file, table, columns_of(table))

    @property
    def measured(self) -> tuple[str, ...]:
        names = {"tot": "ToT", "energy": ENERGY}
        return tuple(name for name, heading in names.items() if heading in self.columns)

    def with_text(self, **changes: Any) -> Self:
        """Return the rows of a text that is read otherwise, as with some lines blank."""
        return replace(self, table=replace(self.table, text=replace(self.table.text, **changes)))

    def edges(self, length: int) -> list[int]:
        text, start = self.table.text, self.table.start
        return [start, *([stop for _, stop in text.blocks(start, length)] or [start])]

    def first_rows(self, length: int) -> Array:
        start = self.table.start
        return self.for_pixels().read(start, self.table.text.next_line(start + length)).rows

    def for_pixels(self) -> Self:
        return replace(self, pixels_only=True)

    def remembering(self) -> Self:
        return replace(self, memory={})

    def read(
        self, start: int, stop: int, handle: io.FileIO | None = None, timed: bool = False
    ) -> Block:
        if self.memory is None:
            return self._parse(start, stop)
        if (start, stop) not in self.memory:
            block = self._parse(start, stop)
            self.memory[start, stop] = replace(block, rows=as_words(block.rows).copy().view(T3P))
        return self.memory[start, stop]

    def _parse(self, start: int, stop: int) -> Block:
        buffer = self.table.text.padded(start, stop, reuse=True)
        room = (stop - start) // (2 * len(self.columns) - 1) + 1
        rows, restarts = scratch("records", room, T3P), np.empty(64, np.int64)
        arguments = as_words(rows), restarts
        count, found = -1, 0
        if self.columns == HEADINGS and self.pixels_only:
            count, found = kernels.parse_lines(buffer, stop - start, None, *arguments)
        if self.columns == HEADINGS and count < 0:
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
        rows, chips = rows[: len(cells["ToA"])], cells["Matrix Index"] >> CHIP_BITS
        for heading, name in _FIELD_OF.items():
            rows[name] = cells.get(heading, chips.clip(0, 255) if name == "overflow" else 0)
        begin_runs = np.flatnonzero(cells["Index"] == 0).tolist() if "Index" in cells else []
        return Block(start, stop, rows, restarts=begin_runs, energies=cells.get(ENERGY))

    def _untidy(self, buffer: Array, start: int) -> Columns:
        """Return the columns by their headings."""
        are_whole = set(self.columns) <= set(HEADINGS)
        unread = {number for number, heading in enumerate(self.columns) if heading is None}
        kind = np.int64 if are_whole else float
        cells = self.table.parse(buffer, start, len(self.columns), kind, unread=unread)
        columns, faults = {}, []
        for heading, values in zip(self.columns, cells.T, strict=True):
            if heading is None:
                continue
            valid = np.isfinite(values)
            if heading != ENERGY:
                largest = np.iinfo(T3P[_FIELD_OF.get(heading, "toa")]).max
                valid &= (values >= 0) & (values <= min(largest, 2**63 - 1 if are_whole else 2**53))
                valid &= are_whole or values == np.floor(values)
            if not valid.all():
                row = int(valid.argmin())
                faults.append((row, f"a {heading} of {values[row]} is impossible"))
            else:
                columns[heading] = values.astype(np.float64 if heading == ENERGY else np.int64)
        if faults:
            raise self.table.row_error(buffer, start, *min(faults))
        if not are_whole and (rounded := _ROUNDED.search(buffer.tobytes())):
            cause = "a number is in scientific notation and may have lost digits; use the original"
            raise self.table.text.error(start + rounded.start(), cause)
        return columns

    def error(self, block: Block, row: int, cause: str) -> FormatError:
        buffer = self.table.text.padded(block.start, block.stop)
        return self.table.row_error(buffer, block.start, row, cause)
