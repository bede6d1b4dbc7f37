"""One pass over a tpx3 file: its pieces, its chips, its runs and its triggers.

The file is a chain of chunks. Each has a header word, which is "TPX3", a chip and a length, and
then the words of that chip.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ...core.events.source import TIMED_FIELDS
from ...core.events.triggers import Triggers
from ...core.io import limits
from ...core.io.errors import FormatError, excerpt, salvage_or_raise, warn
from ...core.io.files import DataFile
from ...core.options.given import Options
from ...core.types import Array
from ..pixet.clock import TICKS_PER_TOA
from . import kernels
from .clock import Passage, place_passages
from .triggers import COLUMNS, RUN, TIME, tabulate_triggers

PIECE = np.dtype([(name, np.int64) for name in (*TIMED_FIELDS, "chip", "left", "fall")])
"""A piece may begin ``left`` words before the end of a chunk of ``chip``."""
WORD_BYTES = 8

_MAGIC = b"TPX3"
_LENGTH_OFFSET = 6
"""The last two bytes of a chunk's header count the bytes that follow it."""
_LONGEST_CHUNK = 2**16 + WORD_BYTES
_BLOCK_BYTES = limits.MiB // 2
_MOST_FAULTS = 1000


@dataclass(frozen=True)
class Contents:
    """What a file holds."""

    pieces: Array
    chips: int
    triggers: Triggers
    cut: FormatError | None
    """The fault that ends the file, after salvage."""

    @classmethod
    def of(cls, file: DataFile, options: Options) -> Self:
        """Scan a whole file, and raise its faults unless the options ask for salvage."""
        scan = _Scan(file, salvage=options.salvage, unwraps=options.rollover is not False)
        with options.workers.bar(file.path, file.size) as advance:
            while scan.position < file.size:
                start = scan.position
                scan.scan_block()
                advance(scan.position - start)

        pieces = _tabulate_pieces(scan.pieces)
        hits = int(pieces["events"].sum())
        if counting := int(scan.state[kernels.COUNTING]):
            cause = f"it has {counting} pixels of counting frames (0xA), which are not read"
            salvage_or_raise(FormatError(file.path, cause), options.salvage, hits, "hits")
        if scan.faults:
            salvage_or_raise(scan.faults, options.salvage, hits, "hits")
        chips = int(scan.state[kernels.CHIPS])
        if not chips:
            raise FormatError(file.path, "the file is empty", "byte 0")

        scan.end_passage()
        triggers = np.concatenate([np.zeros((0, len(COLUMNS)), np.int64), *scan.triggers])
        _place_in_time(pieces, triggers, scan.passages)
        runs = max(pieces["run"].max(initial=0), triggers[:, RUN].max(initial=0)) + 1
        limits.require_at_most(int(runs), limits.RUNS, "the number of runs", file.path)
        pieces = pieces[pieces["run"].argsort(kind="stable")]  # chips are reset one by one
        return cls(pieces, chips, tabulate_triggers(triggers), scan.final_fault)


def _place_in_time(pieces: Array, triggers: Array, passages: list[Passage]) -> None:
    """Give pieces and triggers their rollovers, and their run in place of their passage."""
    place_passages([passage for passage in passages if passage.words])
    shifts = np.array([passage.shift for passage in passages])
    runs = np.array([passage.run for passage in passages])
    pieces["low"] += TICKS_PER_TOA * shifts[pieces["run"]]
    pieces["high"] += TICKS_PER_TOA * shifts[pieces["run"]]
    is_measured = triggers[:, TIME] != kernels.FAILED
    triggers[:, TIME] += is_measured * (kernels.STEPS_PER_TOA * shifts)[triggers[:, RUN]]

    # Words that were left from an earlier acquisition may make a run with no hit and no
    # trigger, so the others are numbered anew.
    is_used = np.zeros(len(passages), bool)
    is_used[pieces["run"]] = True
    is_used[triggers[is_measured, RUN]] = True
    runs = np.unique(runs[is_used]).searchsorted(runs)
    pieces["run"] = runs[pieces["run"]]
    triggers[:, RUN] = is_measured * runs[triggers[:, RUN]]


def _tabulate_pieces(pieces: list[dict[str, int]]) -> Array:
    """Return pieces as an array of `PIECE`. Fields that they lack are 0."""
    table = np.zeros(len(pieces), PIECE)
    if pieces:
        for name in pieces[0]:
            table[name] = [piece[name] for piece in pieces]
    return table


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


class _Scan:
    """The way from chunk to chunk, which only the length in each one's header shows."""

    def __init__(self, file: DataFile, *, salvage: bool, unwraps: bool) -> None:
        self.file = file
        self.salvage = salvage
        self.position = 0
        self.pieces: list[dict[str, int]] = []
        self.triggers: list[Array] = []
        self.passages: list[Passage] = []
        self.faults: list[FormatError] = []
        self.final_fault: FormatError | None = None

        # What the kernel remembers between calls, and the room for the triggers of one call.
        self.state = np.zeros(kernels.COUNTING + 1, np.int64)
        self.state[kernels.UNWRAPS] = unwraps
        self._passage = np.zeros(kernels.GLOBAL_BEFORE + 1, np.int64)
        self._chip_states = np.full((limits.CHIPS, kernels.LAST_TIME + 1), -1, np.int64)
        most_words = (_BLOCK_BYTES + _LONGEST_CHUNK) // WORD_BYTES
        self._new_triggers = np.empty((most_words, len(COLUMNS)), np.int64)

    def scan_block(self) -> None:
        """Go through the chunks that begin in the next block, or up to a fault."""
        start = self.position
        stop = min(start + _BLOCK_BYTES + _LONGEST_CHUNK, self.file.size)
        word_count = (stop - start) // WORD_BYTES
        if not word_count:
            self._record_fault("the file is cut short: it ends within a word", resume=None)
            return
        content = self.file.padded(start, stop, reuse=True)
        words = content[: word_count * WORD_BYTES].view("<u8")

        limit = min(word_count, _BLOCK_BYTES // WORD_BYTES)
        next_word = 0
        reason = kernels.FULL
        # Beyond the limit, only the chunk that has begun is finished.
        while next_word < word_count and (next_word < limit or self.state[kernels.LEFT]):
            scanned = self._scan_piece(words, next_word, limit, ends_file=stop == self.file.size)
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
        self, words: Array, first_word: int, limit: int, *, ends_file: bool
    ) -> _ScannedPiece:
        """Record the piece that begins at a word of the block at `position`, and its triggers."""
        # The kernel changes these, and the piece needs them as they are at its start.
        chip = int(self.state[kernels.CHIP])
        left = int(self.state[kernels.LEFT])
        memory = self.state, self._passage, self._chip_states
        result = kernels.scan(words, first_word, limit, ends_file, *memory, self._new_triggers)
        scanned = _ScannedPiece(*result)
        if scanned.hits:
            piece = {
                "start": self.position + WORD_BYTES * first_word,
                "stop": self.position + WORD_BYTES * scanned.next_word,
                "chip": chip,
                "left": left,
                "run": len(self.passages),  # until the runs are known
                "events": scanned.hits,
                "low": scanned.low,
                "high": scanned.high,
                "fall": scanned.fall,
            }
            self.pieces.append(piece)
        if scanned.triggers:
            triggers = self._new_triggers[: scanned.triggers].copy()
            triggers[:, RUN] = len(self.passages)
            self.triggers.append(triggers)
        return scanned

    def end_passage(self) -> None:
        """Record the current passage, so that the next word begins another."""
        self.passages.append(Passage(*self._passage.tolist()))
        self._passage[:] = 0

    def _check_unconfirmed_chunk(self, end: int) -> None:
        """Decide on a chunk that no header follows. If one lies within it, it has lost bytes."""
        inner_chunk = self._find_chunk(self.position + WORD_BYTES, end)
        if inner_chunk is not None:
            self._record_fault("the chunk is shorter than its header says", resume=inner_chunk)
            return
        if end > self.file.size:
            cause = f"the file is cut short: the chunk needs {end - self.file.size} more bytes"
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
