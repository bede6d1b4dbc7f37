"""The pass that cuts a tpx4 file into pieces, and finds the heartbeats that each begins with."""

import os
from typing import NamedTuple

import numpy as np

from ...plugin import FormatError
from . import kernels
from .blocks import BLOCK_BYTES, WORD_BYTES, Blocks, make_counts, make_halves

_HEARTBEAT_PERIOD = 32_769
_MOST_SEARCHES = 1000


class Context(NamedTuple):
    """What a piece needs from the rest of the file."""

    bottom: int = kernels.NO_HEARTBEAT
    """The latest heartbeat of that half before the piece."""
    top: int = kernels.NO_HEARTBEAT
    damage: str | None = None
    """Why the piece cannot be decoded."""


class Index:
    """The pieces of a file, their contexts, and the counts of `kernels.scan`."""

    def __init__(self, filename: str | os.PathLike[str]) -> None:
        self.pieces: list[tuple[int, int]] = []
        self.contexts: list[Context] = []
        self.counts = make_counts()
        self.fault: FormatError | None = None
        """What is wrong after the last piece."""
        self._filename = filename
        self._blocks = Blocks(filename)
        self._size = self._blocks.size
        self._scan_file()

    def _scan_file(self) -> None:
        start = 0
        intact_until = 0
        for _ in range(_MOST_SEARCHES):
            first_piece = len(self.pieces)
            stop, reason = self._scan_intact_chunks(start)
            if stop > start:
                if start > intact_until:
                    self._insert_damage(first_piece, intact_until, start)
                intact_until = stop
            if reason != kernels.DAMAGED:
                break
            start = self._blocks.find_magic(stop + 1)

        place = f"byte {intact_until}"
        if reason == kernels.TRUNCATED or 0 < self._size - intact_until < WORD_BYTES:
            self.fault = FormatError(self._filename, "the file is truncated within a chunk", place)
        elif not self.pieces:
            cause = "this is not a tpx4 file: it has no intact chunk that begins with TPX4"
            self.fault = FormatError(self._filename, cause, place)
        elif intact_until < self._size:
            cause = "a chunk is damaged, and no intact one was found after it"
            self.fault = FormatError(self._filename, cause, place)

    def _scan_intact_chunks(self, start: int) -> tuple[int, int]:
        """Add the pieces up to the next fault or the end. Return where they stop, and why."""
        # Heartbeats may have been lost in a fault, so none from before it counts.
        halves = make_halves()
        latest_heartbeats = []
        while True:
            block = self._blocks.scan_from(start)
            if block.stop == start:
                break
            self.pieces.append((start, block.stop))
            latest_heartbeats.append(halves[:, kernels.LATEST].copy())
            self.counts += block.counts
            kernels.join_halves(halves, block.halves, self.counts)
            if block.reason != kernels.BLOCK_ENDS:
                break
            start = block.stop

        # The hits before a half's first heartbeat are counted back from that one.
        first = halves[:, kernels.FIRST]
        before_first = np.where(first == kernels.NO_HEARTBEAT, first, first - _HEARTBEAT_PERIOD)
        for latest in latest_heartbeats:
            bottom, top = np.where(latest == kernels.NO_HEARTBEAT, before_first, latest).tolist()
            self.contexts.append(Context(bottom, top))
        return block.stop, block.reason

    def _insert_damage(self, position: int, start: int, stop: int) -> None:
        """Insert a piece whose decoding fails, so that salvage skips it and reports it."""
        cause = f"a chunk is damaged, and the next intact one begins at byte {stop}"
        self.pieces.insert(position, (start, min(stop, start + BLOCK_BYTES)))
        self.contexts.insert(position, Context(damage=cause))
