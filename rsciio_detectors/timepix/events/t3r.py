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

_WORD_BYTES = 8
_COUNTER_STATES = 2**10
_PICOQUANT_HEADER_BYTES = 128


@cache
def _tabulate_tot() -> Array:
    """Return the ToT for each state of the chip's counter.

    That is a shift register, which takes less room than an adder. It starts with all ones, and
    each step shifts left and brings in bit 9 XOR bit 6.
    """
    all_ones = _COUNTER_STATES - 1
    tot_by_state = np.zeros(_COUNTER_STATES, np.int64)
    state = all_ones
    for tot in range(_COUNTER_STATES - 1):  # the state of all zeros is never reached
        tot_by_state[state] = tot
        new_bit = ((state >> 9) ^ (state >> 6)) & 1
        state = ((state << 1) & all_ones) | new_bit
    return tot_by_state


@dataclass(frozen=True)
class RawWords(Records):
    """A t3r file."""

    toa_bits = 30

    @classmethod
    def open(cls, file: DataFile) -> Self:
        """Return the words of a file. Refuse the unrelated files that have this extension."""
        header = file.read(0, _PICOQUANT_HEADER_BYTES)
        if b"Harp" in header or b"PicoQuant" in header:
            cause = "this is a PicoQuant file, not Timepix3 raw data"
            raise FormatError(file.path, cause, "byte 0")
        return cls(file)

    def read(
        self, start: int, stop: int, handle: io.FileIO | None = None, timed: bool = False
    ) -> Block:
        length = stop - start
        end = min(self.file.size, stop + _WORD_BYTES)  # the last word may reach beyond `stop`
        data = self.file.padded(start, end, reuse=True, handle=handle)
        available = len(data) - PADDING
        rows = scratch("records", length // _WORD_BYTES + 2, T3P)
        reached, count = kernels.decode_raw(
            data, length, available, _tabulate_tot(), as_words(rows)
        )
        block = Block(start, start + reached, rows[:count])
        if block.stop < stop:
            cause = "the file is truncated within a word"
            block.fault = FormatError(self.file.path, cause, f"byte {block.stop}")
        return block

    def make_row_error(self, block: Block, row: int, cause: str) -> FormatError:
        # Other words lie among the hits, so a row's own byte is not known.
        return FormatError(self.file.path, cause, f"after byte {block.start}")
