"""t3p: a binary record for each hit, with lines of text for triggers among them."""

import io
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...core.io.errors import FormatError
from ...core.io.files import PADDING, DataFile
from ...core.io.scratch import scratch
from ...core.types import Array
from . import kernels
from .records import OLD_T3P, T3P, Block, Records, are_hits

_SAMPLE_BYTES = 4800


@dataclass(frozen=True)
class BinaryRecords(Records):
    """A t3p file."""

    record: np.dtype[Any]

    @classmethod
    def open(cls, file: DataFile) -> Self:
        """Tell the record of 16 bytes from the older one of 12, by which makes sense of more."""

        def sense(records: Self) -> tuple[float, bool]:
            block = records.read(0, min(file.size, _SAMPLE_BYTES))
            toa, tot, ftoa, overflow = (block.rows[k] for k in ("toa", "tot", "ftoa", "overflow"))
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

    def read(
        self, start: int, stop: int, handle: io.FileIO | None = None, timed: bool = False
    ) -> Block:
        size, length = self.record.itemsize, stop - start
        data = self.file.padded(start, min(self.file.size, stop + 512), True, handle)
        if length % size == 0:
            block = Block(start, stop, self._rows(data[:length].view(self.record)), timed=timed)
            # A line of text would look like an index beyond any chip.
            if block.plain_chips or not kernels.has_lines(data[:length].view("<u4"), size // 4):
                return block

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
                "the file is cut short within a record"
                if is_truncated
                else "this is neither a record nor a trigger line"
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
