"""The way through a tpx3 file from chunk to chunk, which lists its pieces, passages and triggers.

The file is a chain of chunks. Each has a header word, which is "TPX3", a chip and a length, and
then the words of that chip.
"""

from typing import NamedTuple

import numpy as np

from ...core.io import limits
from ...core.io.errors import FormatError, excerpt, salvage_or_raise, warn
from ...core.io.files import DataFile
from ...core.types import Array
from . import kernels
from .clock import Passage
from .triggers import COLUMNS, RUN
from .windows import WORD_BYTES, Window

_MAGIC = b"TPX3"
_LENGTH_OFFSET = 6
"""The last two bytes of a chunk's header count the bytes that follow it."""
_LONGEST_CHUNK = 2**16 + WORD_BYTES
_BLOCK_BYTES = limits.MiB // 2
_MOST_FAULTS = 1000

LONGEST_BLOCK = _BLOCK_BYTES + _LONGEST_CHUNK
"""The bytes that it takes to finish each chunk that begins in a block."""


class Piece(NamedTuple):
    """A row of the index. It may begin `left` words before the end of a chunk of `chip`."""

    start: int
    stop: int
    run: int
    """Its passage, until the runs are known."""
    events: int
    low: int
    high: int
    chip: int
    left: int
    fall: int
    earliest: int = 0
    latest: int = 0


def tabulate_pieces(pieces: list[Piece]) -> Array:
    """Return pieces as the index of a source."""
    table = np.array(pieces, np.int64).reshape(-1)
    return table.view([(name, np.int64) for name in Piece._fields])


class _ScannedPiece(NamedTuple):
    """What `kernels.scan` returns."""

    next_word: int
    reason: int
    """Why the piece ends there."""
    triggers: int
    hits: int
    low: int
    high: int
    fall: int
    """The largest step back, in ticks like `low` and `high`."""


class Scan:
    """The way from chunk to chunk, which only the length in each one's header shows."""

    def __init__(self, file: DataFile, *, salvage: bool, unwraps: bool) -> None:
        self.file = file
        self.salvage = salvage
        self.position = 0
        self.pieces: list[Piece] = []
        self.triggers: list[Array] = []
        self.passages: list[Passage] = []
        self.faults: list[FormatError] = []
        self.final_fault: FormatError | None = None

        # What the kernel remembers between calls, and the room for the triggers of one call.
        self.state = np.zeros(kernels.COUNTING + 1, np.int64)
        self.state[kernels.UNWRAPS] = unwraps
        self._passage = np.zeros(kernels.GLOBAL_BEFORE + 1, np.int64)
        self._chip_states = np.full((limits.CHIPS, kernels.LAST_TIME + 1), -1, np.int64)
        most_words = LONGEST_BLOCK // WORD_BYTES
        self._new_triggers = np.empty((most_words, len(COLUMNS)), np.int64)

    @property
    def chips(self) -> int:
        """The number of chips up to the last that has sent a chunk."""
        return int(self.state[kernels.CHIPS])

    @property
    def block_stop(self) -> int:
        """The position up to which the next block must be read."""
        return min(self.position + LONGEST_BLOCK, self.file.size)

    def scan_block(self, window: Window | None = None) -> None:
        """Go through the chunks that begin in the next block, or up to a fault.

        Without a `window` that holds the block, it is read here.
        """
        start = self.position
        stop = self.block_stop
        word_count = (stop - start) // WORD_BYTES
        if not word_count:
            self._record_fault("the file is truncated: it ends within a word", resume=None)
            return
        if window is None:
            window = Window.read(self.file, start, stop)
        words = window.take_words(start, stop)
        ends_file = stop == self.file.size

        limit = min(word_count, _BLOCK_BYTES // WORD_BYTES)
        next_word = 0
        reason = kernels.FULL
        # Beyond the limit, only the chunk that has begun is finished.
        while next_word < word_count and (next_word < limit or self.state[kernels.LEFT]):
            scanned = self._scan_piece(words, next_word, limit, window.bursts, ends_file=ends_file)
            next_word = scanned.next_word
            reason = scanned.reason
            if reason == kernels.NEW_PASSAGE:
                self.end_passage()
            elif reason in (kernels.NO_HEADER, kernels.UNCONFIRMED):
                break

        self.position = start + WORD_BYTES * next_word
        if reason == kernels.NO_HEADER:
            found = excerpt(self.file.read(self.position, WORD_BYTES))
            cause = f"the reader expected the header of a chunk, TPX3, and found {found}"
            self._record_fault(cause, resume=self._find_chunk(self.position + 1, self.file.size))
        elif reason == kernels.UNCONFIRMED:
            length = int(words[next_word]) >> (8 * _LENGTH_OFFSET)
            self._check_unconfirmed_chunk(end=self.position + WORD_BYTES + length)

    def _scan_piece(
        self, words: Array, first_word: int, limit: int, bursts: Array, *, ends_file: bool
    ) -> _ScannedPiece:
        """Record the piece that begins at a word of the block at `position`, and its triggers."""
        # The kernel changes these, and the piece needs them as they are at its start.
        chip = int(self.state[kernels.CHIP])
        left = int(self.state[kernels.LEFT])
        memory = self.state, self._passage, self._chip_states
        block = words, self.position, bursts
        result = kernels.scan(*block, first_word, limit, ends_file, *memory, self._new_triggers)
        scanned = _ScannedPiece(*result)
        if scanned.hits:
            piece = Piece(
                start=self.position + WORD_BYTES * first_word,
                stop=self.position + WORD_BYTES * scanned.next_word,
                run=len(self.passages),
                events=scanned.hits,
                low=scanned.low,
                high=scanned.high,
                chip=chip,
                left=left,
                fall=scanned.fall,
            )
            self.pieces.append(piece)
        if scanned.triggers:
            triggers = self._new_triggers[: scanned.triggers].copy()
            triggers[:, RUN] = len(self.passages)
            self.triggers.append(triggers)
        return scanned

    def open_passage(self) -> Passage:
        """Return what is known of the current passage so far."""
        return Passage(*self._passage.tolist())

    def end_passage(self) -> None:
        """Record the current passage, so that the next word begins another."""
        self.passages.append(self.open_passage())
        self._passage[:] = 0

    def _check_unconfirmed_chunk(self, end: int) -> None:
        """Decide on a chunk that no header follows. If one lies within it, it has lost bytes."""
        inner_chunk = self._find_chunk(self.position + WORD_BYTES, end)
        if inner_chunk is not None:
            self._record_fault("the chunk is shorter than its header says", resume=inner_chunk)
            return
        if end > self.file.size:
            cause = f"the file is truncated: the chunk needs {end - self.file.size} more bytes"
            self.final_fault = self._record_fault(cause, resume=self.position)
        self.state[kernels.TRUSTED] = 1

    def _record_fault(self, cause: str, resume: int | None) -> FormatError:
        """Record and return a fault at `position`. Go on from `resume`, or end if that is None."""
        file, offset = self.file.whose(self.position)
        fault = FormatError(file.path, cause, f"byte {offset}")
        if self.final_fault is None:
            self.faults.append(fault)
        has_too_many = len(self.faults) >= _MOST_FAULTS
        if has_too_many:
            warn(f"the reader stopped after {_MOST_FAULTS} faults")
        if resume is None or has_too_many:
            self.final_fault = self.final_fault or fault
            resume = self.file.size
        # Until a hit is found, it is not known whether the error should suggest salvage.
        if not self.salvage and self.pieces:
            salvage_or_raise(fault, salvage=False, intact=1, kept="hits")
        self.position = resume
        return fault

    def _find_chunk(self, start: int, stop: int) -> int | None:
        """Return the position of the first chunk that begins in a span of bytes, or None.

        A header counts only if another follows it, or the end of the file. Alone it could be a hit.
        """
        for block_start in range(start, min(stop, self.file.size), _BLOCK_BYTES):
            block_length = min(_BLOCK_BYTES, stop - block_start)
            content = self.file.read(block_start, block_length + _LONGEST_CHUNK + WORD_BYTES)
            header = content.find(_MAGIC)
            while 0 <= header < block_length:
                length_field = content[header + _LENGTH_OFFSET : header + WORD_BYTES]
                length = int.from_bytes(length_field, "little")
                end = header + WORD_BYTES + length
                is_confirmed = (
                    content.startswith(_MAGIC, end) or block_start + end == self.file.size
                )
                if is_confirmed and length % WORD_BYTES == 0:
                    return block_start + header
                header = content.find(_MAGIC, header + 1)
        return None
