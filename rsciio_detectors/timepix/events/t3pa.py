"""t3pa: a line of text for each hit."""

import io
import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...core.io.errors import FormatError, excerpt
from ...core.io.scratch import scratch
from ...core.text.characters import TextError, TextFile
from ...core.text.tables import Table
from ...core.types import Array
from . import kernels
from .records import T3P, Block, Records, as_words

HEADINGS = ("Index", "Matrix Index", "ToA", "ToT", "FToA", "Overflow")
FIELDS = ("index", "toa", "tot", "ftoa", "overflow")
"""The fields of a record, in the order of the columns after Index."""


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
        if header not in (None, re.sub("[^a-z]", "", "".join(HEADINGS).lower())):
            raise FormatError(text.path, f"the columns are not Pixet's: {list(HEADINGS)}")
        if header is None and table.columns != 6:
            cause = f"not a t3pa file: it begins with {excerpt(text.read(0, 64))}"
            raise FormatError(text.path, cause, "line 1")
        return cls(text.file, table)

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
        for k, name in enumerate(FIELDS, start=1):
            rows[name][: len(cells)] = cells[:, k]
        return Block(
            start, stop, rows[: len(cells)], restarts=np.flatnonzero(cells[:, 0] == 0).tolist()
        )

    def _untidy(self, buffer: Array, start: int) -> Array:
        cells = self.table.parse(buffer, start, 6, np.int64)
        largest = [2**63 - 1, *(min(2**63 - 1, np.iinfo(T3P[name]).max) for name in FIELDS)]
        if len(impossible := np.argwhere((cells < 0) | (cells > largest))):
            row, column = impossible[0]
            cause = f"a {HEADINGS[column]} of {cells[row, column]} is impossible"
            raise self.table.row_error(buffer, start, row, cause)
        return cells

    def error(self, block: Block, row: int, cause: str) -> FormatError:
        buffer = self.table.text.padded(block.start, block.stop)
        return self.table.row_error(buffer, block.start, row, cause)
