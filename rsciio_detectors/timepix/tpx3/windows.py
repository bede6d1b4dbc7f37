"""Reading a tpx3 file once, on all threads, for a scan that has to go through it in order."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...core.io.files import DataFile
from ...core.io.scratch import aligned_bytes
from ...core.types import Array
from . import kernels

WORD_BYTES = 8


@dataclass(frozen=True, eq=False)
class Window:
    """The bytes of a file from `start` up to `stop`, which lie at the end of a `buffer`."""

    start: int
    stop: int
    buffer: Array
    bursts: Array
    """What `kernels.summarise_bursts` has found in them, which spares the scan most words."""

    @classmethod
    def read(cls, file: DataFile, start: int, stop: int, room_before: int = 0) -> Self:
        """Read some bytes and summarise their hits. `room_before` is for `join`."""
        buffer = aligned_bytes(room_before + stop - start, start - room_before)
        content = buffer[room_before:]
        with file.open() as handle:
            file.fill(handle, start, content)
        words = content[: len(content) // WORD_BYTES * WORD_BYTES].view("<u8")
        bursts = np.empty((len(words) // kernels.SHORTEST_BURST, kernels.BURST_FIELDS), np.int64)
        count = kernels.summarise_bursts(words, start, bursts)
        return cls(start, stop, buffer, bursts[:count].copy())

    def take_bytes(self, start: int, stop: int) -> Array:
        """Return a view of some bytes, given their positions in the file."""
        origin = self.stop - len(self.buffer)
        return self.buffer[start - origin : stop - origin]

    def take_words(self, start: int, stop: int) -> Array:
        """Return a view of the whole words among some bytes."""
        whole = (stop - start) // WORD_BYTES * WORD_BYTES
        return self.take_bytes(start, start + whole).view("<u8")

    def join(self, before: "Window", start: int) -> "Window":
        """Return this window with the end of the one before it, from `start` on."""
        self.take_bytes(start, self.start)[:] = before.take_bytes(start, self.start)
        kept = before.bursts[before.bursts[:, kernels.BURST_START] >= start]
        return Window(start, self.stop, self.buffer, np.concatenate([kept, self.bursts]))
