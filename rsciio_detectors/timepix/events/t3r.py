"""t3r: the words that a Timepix3 sends, as they came."""

import io
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from ...core.io.errors import FormatError
from ...core.io.files import PADDING, DataFile
from ...core.io.scratch import scratch
from ...core.types import Array
from . import kernels
from .records import T3P, Block, Records, as_words


@cache
def _tot_by_state() -> Array:
    """Return the ToT for each state of the chip's counter.

    That is a shift register, which takes less room than an adder. It starts with all ones, and
    each step shifts left and brings in bit 9 XOR bit 6.
    """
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

    def read(
        self, start: int, stop: int, handle: io.FileIO | None = None, timed: bool = False
    ) -> Block:
        data = self.file.padded(start, min(self.file.size, stop + 8), True, handle)
        rows, available = scratch("records", (stop - start) // 8 + 2, T3P), len(data) - PADDING
        reached, count = kernels.decode_raw(
            data, stop - start, available, _tot_by_state(), as_words(rows)
        )
        block = Block(start, start + reached, rows[:count])
        if block.stop < stop:
            block.fault = FormatError(
                self.file.path, "the file is cut short within a word", f"byte {block.stop}"
            )
        return block

    def error(self, block: Block, row: int, cause: str) -> FormatError:
        return FormatError(self.file.path, cause, f"after byte {block.start}")
