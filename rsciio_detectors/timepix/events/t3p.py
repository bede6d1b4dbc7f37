"""t3p: a binary record for each hit, with lines of text for triggers among them."""

import io
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ...core.io.errors import FormatError
from ...core.io.files import PADDING, DataFile
from ...core.io.scratch import scratch
from ...core.types import Array
from ..pixet.hits import TRIGGER
from . import kernels
from .markers import LOST_DATA
from .records import OLD_T3P, T3P, TOA_LIMIT, Block, Records, are_hits

_SAMPLE_BYTES = 4800
"""Whole records of either size."""
_PLAUSIBLE_TOA = 2**48
_PLAUSIBLE_FTOA = 32
_PLAUSIBLE_TOT = 2**14
_TYPICAL_LINE_BYTES = 12

_SHORTEST_LINE_BYTES = 4
_OVERHANG_BYTES = 2 * kernels.LONGEST_TRIGGER
"""Room for the end of a record or a line that begins just within a block."""
_INDEX_TYPE = T3P["index"]


class _Plausibility(NamedTuple):
    """How well a size of record fits a file. A later field decides only a tie."""

    is_sound: bool
    """Whether the sample has only hits and known markers, however unusual their numbers."""
    share_of_sample: float
    divides_file: bool


@dataclass(frozen=True)
class BinaryRecords(Records):
    """A t3p file."""

    record: np.dtype[np.void]

    @classmethod
    def open(cls, file: DataFile) -> Self:
        """Open a file with records of 16 bytes or the older ones of 12, whichever fit it better."""
        return max(cls(file, T3P), cls(file, OLD_T3P), key=cls._rate_record_size)

    def _rate_record_size(self) -> _Plausibility:
        """Return how much of the file's beginning makes sense as records of this size."""
        block = self.read(0, min(self.file.size, _SAMPLE_BYTES))
        rows = block.rows
        is_marker = (rows["overflow"] == LOST_DATA) | (rows["overflow"] == TRIGGER)
        is_possible = (are_hits(rows) | is_marker) & (rows["toa"] < TOA_LIMIT)
        is_plausible = (
            is_possible
            & (rows["toa"] < _PLAUSIBLE_TOA)
            & (rows["ftoa"] < _PLAUSIBLE_FTOA)
            & (rows["tot"] < _PLAUSIBLE_TOT)
        )
        record_bytes = int(is_plausible.sum()) * self.record.itemsize
        line_bytes = _TYPICAL_LINE_BYTES * len(block.triggers)
        return _Plausibility(
            is_sound=not block.fault and not block.triggers and bool(is_possible.all()),
            share_of_sample=(record_bytes + line_bytes) / _SAMPLE_BYTES,
            divides_file=self.file.size % self.record.itemsize == 0,
        )

    @property
    def toa_bits(self) -> int | None:  # type: ignore[override]
        return 32 if self.record == OLD_T3P else None

    def read(
        self, start: int, stop: int, handle: io.FileIO | None = None, timed: bool = False
    ) -> Block:
        length = stop - start
        end = min(self.file.size, stop + _OVERHANG_BYTES)
        data = self.file.padded(start, end, reuse=True, handle=handle)
        if length % self.record.itemsize == 0:
            block = Block(start, stop, self._convert_records(data[:length]), timed=timed)
            # A line of text would look like an index beyond any chip.
            if block.plain_chips or not self._has_lines(data[:length]):
                return block
        return self._separate_lines(data, start, length)

    def _has_lines(self, data: Array) -> bool:
        """Tell whether text stands where a record should begin."""
        stride = self.record.itemsize // _INDEX_TYPE.itemsize
        return kernels.has_lines(data.view(_INDEX_TYPE), stride)

    def _separate_lines(self, data: Array, start: int, length: int) -> Block:
        """Return the records and lines that begin in `length` bytes of `data`, read at `start`."""
        size = self.record.itemsize
        available = len(data) - PADDING
        packed = scratch("records", length + size, np.uint8)
        lines = np.empty((length // _SHORTEST_LINE_BYTES + 1, 3), np.int64)
        reached, record_count, line_count = kernels.separate_triggers(
            data, length, available, size, packed, lines
        )
        block = Block(start, start + reached, self._convert_records(packed[: record_count * size]))
        block.triggers = [
            (row, data[line_start:line_stop].tobytes().decode())
            for line_start, line_stop, row in lines[:line_count].tolist()
        ]
        if reached < length:
            bytes_left = self.file.size - block.stop
            # Every record has a zero byte, so a rest without one is an unfinished line.
            if bytes_left < size or b"\0" not in data[reached:available].tobytes():
                cause = "the file is truncated within a record"
            else:
                cause = "this is neither a record nor a trigger line"
            block.fault = FormatError(self.file.path, cause, f"byte {block.stop}")
        return block

    def _convert_records(self, data: Array) -> Array:
        """Return the bytes of whole records as `T3P`, without a copy if they are that already."""
        records = data.view(self.record)
        return records if self.record is T3P else records.astype(T3P, copy=False)

    def make_row_error(self, block: Block, row: int, cause: str) -> FormatError:
        lines_before = [line for next_row, line in block.triggers if next_row <= row]
        line_bytes = sum(len(line) + len("\n") for line in lines_before)
        position = block.start + row * self.record.itemsize + line_bytes
        return FormatError(self.file.path, cause, f"byte {position}")
