"""Scanning the blocks of a tpx4 file on several threads.

A block has the chunks that begin before the next multiple of `BLOCK_BYTES`. Where it begins is
known only once the block before it has been scanned, so the threads guess. A result is used only if
its guess proves right.
"""

import os
from typing import NamedTuple

import numpy as np

from ...plugin import map_on_threads
from . import kernels
from .kernels import Array

BLOCK_BYTES = 2**20
WORD_BYTES = 8


class Block(NamedTuple):
    """The intact chunks of a block, and what `kernels.scan` has found in those alone."""

    start: int
    stop: int
    reason: int
    """Why the chunks stop there."""
    halves: Array
    counts: Array


def make_halves() -> Array:
    """Return what is known of both halves of the chip before any word."""
    halves = np.zeros((2, kernels.HITS_SINCE + 1), np.int64)
    halves[:, [kernels.FIRST, kernels.LATEST]] = kernels.NO_HEARTBEAT
    return halves


def make_counts() -> Array:
    """Return the counts of `kernels.scan` before any word."""
    return np.zeros(kernels.STEPS_BACK + 1, np.int64)


class Blocks:
    """The blocks of a file, up to the size that it has now."""

    def __init__(self, filename: str | os.PathLike[str]) -> None:
        self._filename = filename
        self.size = os.path.getsize(filename)
        guessed = map_on_threads(self._scan_from_first_header, range(0, self.size, BLOCK_BYTES))
        self._guessed = {block.start: block for block in guessed if block}

    def scan_from(self, start: int) -> Block:
        """Return the block whose first chunk should begin at a byte."""
        if start in self._guessed:
            return self._guessed[start]
        return _scan_words(self._read_words(start), start)

    def find_magic(self, start: int) -> int:
        """Return the first byte from `start` on where a chunk may begin, or else the file's end."""
        with open(self._filename, "rb") as file:
            while True:
                file.seek(start)
                content = file.read(BLOCK_BYTES)
                found = content.find(kernels.MAGIC)
                if found >= 0:
                    return start + found
                if len(content) < BLOCK_BYTES:
                    return start + len(content)
                start += len(content) - len(kernels.MAGIC)

    def _scan_from_first_header(self, border: int) -> Block | None:
        """Return the block that begins at the first likely header after a border, if any."""
        words = self._read_words(border)
        candidates = words[: _count_block_words(border)]
        skipped = kernels.find_header(candidates)
        if skipped == len(candidates):
            return None
        return _scan_words(words[skipped:], border + WORD_BYTES * skipped)

    def _read_words(self, start: int) -> Array:
        """Return the words of a block, and as many after it as its last chunk may need."""
        words = np.empty(_count_block_words(start) + kernels.LONGEST_CHUNK, "<u8")
        wanted = words.view(np.uint8)[: max(0, self.size - start)]
        with open(self._filename, "rb") as file:
            file.seek(start)
            length = file.readinto(wanted.data)
        return words[: length // WORD_BYTES]


def _count_block_words(start: int) -> int:
    """Return the number of words that begin between a byte and the next border of blocks."""
    border = (start // BLOCK_BYTES + 1) * BLOCK_BYTES
    return len(range(start, border, WORD_BYTES))


def _scan_words(words: Array, start: int) -> Block:
    length = _count_block_words(start)
    chunk_starts = np.empty(length + 1, np.int64)
    halves = make_halves()
    counts = make_counts()
    intact_words, reason = kernels.scan(words, length, chunk_starts, halves, counts)
    return Block(start, start + WORD_BYTES * intact_words, reason, halves, counts)
