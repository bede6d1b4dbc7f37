"""The pass that cuts a tpx4 file into pieces, and finds the heartbeats that each begins with."""

import os
from typing import BinaryIO, NamedTuple

import numpy as np

from ...plugin import FormatError
from . import kernels

_BLOCK_BYTES = 2**20
"""It must hold the longest chunk, of 64 KiB, and the header after that."""
_WORD_BYTES = 8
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
        self.counts = np.zeros(kernels.STEPS_BACK + 1, np.int64)
        self.fault: FormatError | None = None
        """What is wrong after the last piece."""
        self._filename = filename
        self._size = os.path.getsize(filename)
        self._block = np.empty(_BLOCK_BYTES // _WORD_BYTES, "<u8")
        self._chunk_starts = np.empty(len(self._block) + 1, np.int64)
        with open(filename, "rb") as file:
            self._scan_file(file)

    def _scan_file(self, file: BinaryIO) -> None:
        start = 0
        intact_until = 0
        for _ in range(_MOST_SEARCHES):
            first_piece = len(self.pieces)
            stop, reason = self._scan_intact_chunks(file, start)
            if stop > start:
                if start > intact_until:
                    self._insert_damage(first_piece, intact_until, start)
                intact_until = stop
            if reason != kernels.DAMAGED:
                break
            start = _find_magic(file, stop + 1)

        place = f"byte {intact_until}"
        if reason == kernels.TRUNCATED or 0 < self._size - intact_until < _WORD_BYTES:
            self.fault = FormatError(self._filename, "the file is truncated within a chunk", place)
        elif not self.pieces:
            cause = "this is not a tpx4 file: it has no intact chunk that begins with TPX4"
            self.fault = FormatError(self._filename, cause, place)
        elif intact_until < self._size:
            cause = "a chunk is damaged, and no intact one was found after it"
            self.fault = FormatError(self._filename, cause, place)

    def _scan_intact_chunks(self, file: BinaryIO, start: int) -> tuple[int, int]:
        """Add the pieces up to the next fault or the end. Return where they stop, and why."""
        # Heartbeats may have been lost in a fault, so none from before it counts.
        halves = np.zeros((2, kernels.HITS_SINCE + 1), np.int64)
        halves[:, [kernels.FIRST, kernels.LATEST]] = kernels.NO_HEARTBEAT
        latest_heartbeats = []
        while True:
            file.seek(start)
            wanted = self._block.view(np.uint8)[: max(0, self._size - start)]
            length = file.readinto(wanted)  # type: ignore[attr-defined]
            ends_file = length < _BLOCK_BYTES
            words = self._block[: length // _WORD_BYTES]
            latest = halves[:, kernels.LATEST].copy()
            intact_words, reason = kernels.scan(
                words, ends_file, self._chunk_starts, halves, self.counts
            )
            stop = start + _WORD_BYTES * intact_words
            if stop > start:
                self.pieces.append((start, stop))
                latest_heartbeats.append(latest)
            if ends_file or reason != kernels.BLOCK_ENDS:
                break
            start = stop

        # The hits before a half's first heartbeat are counted back from that one.
        first = halves[:, kernels.FIRST]
        before_first = np.where(first == kernels.NO_HEARTBEAT, first, first - _HEARTBEAT_PERIOD)
        for latest in latest_heartbeats:
            bottom, top = np.where(latest == kernels.NO_HEARTBEAT, before_first, latest).tolist()
            self.contexts.append(Context(bottom, top))
        return stop, reason

    def _insert_damage(self, position: int, start: int, stop: int) -> None:
        """Insert a piece whose decoding fails, so that salvage skips it and reports it."""
        cause = f"a chunk is damaged, and the next intact one begins at byte {stop}"
        self.pieces.insert(position, (start, min(stop, start + _BLOCK_BYTES)))
        self.contexts.insert(position, Context(damage=cause))


def _find_magic(file: BinaryIO, start: int) -> int:
    """Return the first byte from `start` on where a chunk may begin, or else the file's end."""
    while True:
        file.seek(start)
        block = file.read(_BLOCK_BYTES)
        found = block.find(kernels.MAGIC)
        if found >= 0:
            return start + found
        if len(block) < _BLOCK_BYTES:
            return start + len(block)
        start += len(block) - len(kernels.MAGIC)
