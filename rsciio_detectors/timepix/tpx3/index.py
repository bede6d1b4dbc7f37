"""One pass over a tpx3 file: its pieces, its chips, its runs and its triggers."""

from dataclasses import dataclass
from typing import Self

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

PIECE = np.dtype([(name, np.int64) for name in (*TIMED_FIELDS, "chip", "left", "fall")])
"""A piece may begin ``left`` words before the end of a chunk of ``chip``."""
EDGES = ("tdc1_rising", "tdc1_falling", "tdc2_rising", "tdc2_falling")
WORD = 8

_PIECE_BYTES, _LONGEST_CHUNK = limits.MiB // 2, 2**16 + WORD
_COUNTER_PERIOD, _MOST_FAULTS = 4096, 1000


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
        """Read the whole file."""
        walk = _Walk(file, options.salvage, options.rollover is not False)
        with options.workers.bar(file.path, file.size) as advance:
            while (before := walk.position) < file.size:
                walk.step()
                advance(walk.position - before)
        pieces = np.zeros(len(walk.pieces), PIECE)
        for name in walk.pieces[0] if walk.pieces else ():
            pieces[name] = [piece[name] for piece in walk.pieces]
        hits, chips = int(pieces["events"].sum()), int(walk.state[kernels.CHIPS])
        if counting := int(walk.state[kernels.COUNTING]):
            cause = f"it has {counting} pixels of counting frames (0xA), which are not read"
            salvage_or_raise(FormatError(file.path, cause), options.salvage, hits, "hits")
        if walk.faults:
            salvage_or_raise(walk.faults, options.salvage, hits, "hits")
        if not chips:
            raise FormatError(file.path, "the file is empty", "byte 0")
        triggers = np.concatenate([np.zeros((0, 4), np.int64), *walk.triggers])
        # Words that were left from an earlier acquisition may have no hit and no trigger.
        runs = np.union1d(pieces["run"], triggers[:, 3])
        pieces["run"], triggers[:, 3] = (
            runs.searchsorted(n) for n in (pieces["run"], triggers[:, 3])
        )
        return cls(pieces, chips, _each_once(triggers), walk.cut)


def _each_once(rows: Array) -> Triggers:
    """Return the triggers in order. Every chip may have repeated them."""
    rows = rows[np.lexsort((rows[:, 1], rows[:, 0], rows[:, 3]))]
    rows = rows[np.diff(rows[:, [0, 1, 3]], axis=0, prepend=-1).any(1)]
    columns = dict(zip(("time", "edge", "counter", "run"), rows.T.copy(), strict=True))
    return Triggers(columns, EDGES, kernels.STEPS_PER_TOA // TICKS_PER_TOA, _COUNTER_PERIOD)


class _Walk:
    """The way from chunk to chunk, which only the length in each one's header shows."""

    def __init__(self, file: DataFile, salvage: bool, unwraps: bool) -> None:
        self.file, self.salvage, self.position = file, salvage, 0
        self.state = np.zeros(kernels.COUNTING + 1, np.int64)
        self.state[kernels.SOURCE] = kernels.NOTHING if unwraps else kernels.STORED
        self.pieces: list[dict[str, int]] = []
        self.triggers: list[Array] = []
        self.faults: list[FormatError] = []
        self.cut: FormatError | None = None
        self._chips = np.full((limits.CHIPS, 3), -1, np.int64)
        self._found = np.empty(((_PIECE_BYTES + _LONGEST_CHUNK) // WORD, 3), np.int64)

    def step(self) -> None:
        """Go through the next block, or up to a fault."""
        file, state, start = self.file, self.state, self.position
        stop = min(start + _PIECE_BYTES + _LONGEST_CHUNK, file.size)
        if stop - start < WORD:
            self._fault(start, "the file is cut short: it ends within a word", None)
            return
        words = file.padded(start, stop, reuse=True)[: (stop - start) // WORD * WORD].view("<u8")
        at, reason, limit = 0, kernels.FULL, min(len(words), _PIECE_BYTES // WORD)
        while at < len(words) and (at < limit or state[kernels.LEFT]):
            chip, left, run = state[[kernels.CHIP, kernels.LEFT, kernels.RUN]].tolist()
            piece = {"start": start + WORD * at, "chip": chip, "left": left, "run": run}
            at, reason, triggers, hits, low, high, fall = kernels.scan(
                words, at, limit, stop == file.size, state, self._chips, self._found
            )
            if hits:
                piece |= {"stop": start + WORD * at, "events": hits, "fall": fall}
                self.pieces.append(piece | {"low": low, "high": high})
            if triggers:
                self.triggers.append(np.column_stack([self._found[:triggers], [run] * triggers]))
            limits.require_at_most(run + 1, limits.RUNS, "the number of runs", file.path)
            if reason == kernels.NEW_SOURCE:
                self._shift(int(state[kernels.SHIFT]))
            elif reason in (kernels.NO_HEADER, kernels.UNCONFIRMED):
                break
        self.position = start + WORD * at
        if reason == kernels.NO_HEADER:
            found = excerpt(file.read(self.position, WORD))
            cause = f"the reader expected the header of a chunk, TPX3, and found {found}"
            self._fault(self.position, cause, self._next_chunk(self.position + 1, file.size))
        elif reason == kernels.UNCONFIRMED:
            self._examine(self.position + WORD + (int(words[at]) >> 48))

    def _shift(self, toa: int) -> None:
        """Move all that came before by whole rollovers."""
        for piece in self.pieces:
            piece["low"] += toa * TICKS_PER_TOA
            piece["high"] += toa * TICKS_PER_TOA
        for triggers in self.triggers:
            triggers[:, 0] += toa * kernels.STEPS_PER_TOA

    def _examine(self, end: int) -> None:
        """Decide on a chunk that no header follows. If one lies within it, it has lost bytes."""
        if (inner := self._next_chunk(self.position + WORD, end)) is not None:
            self._fault(self.position, "the chunk is shorter than its header says", inner)
            return
        if end > self.file.size:
            cause = f"the file is cut short: the chunk needs {end - self.file.size} more bytes"
            self.cut = self._fault(self.position, cause, self.position)
        self.state[kernels.TRUSTED] = 1

    def _fault(self, position: int, cause: str, resume: int | None) -> FormatError:
        """Note a fault, and go on from `resume` if there is such a place."""
        file, offset = self.file.whose(position)
        fault = FormatError(file.path, cause, f"byte {offset}")
        if self.cut is None:
            self.faults.append(fault)
        if resume is None or len(self.faults) >= _MOST_FAULTS:
            self.cut, resume = self.cut or fault, self.file.size
            if len(self.faults) >= _MOST_FAULTS:
                warn(f"the reader stopped after {_MOST_FAULTS} faults")
        if not self.salvage and self.pieces:
            salvage_or_raise(fault, False, 1, "hits")
        self.position = resume
        return fault

    def _next_chunk(self, start: int, stop: int) -> int | None:
        """Find a header that another follows, or the end of the file. Alone it could be a hit."""
        for begin in range(start, min(stop, self.file.size), _PIECE_BYTES):
            content = self.file.read(begin, min(_PIECE_BYTES, stop - begin) + _LONGEST_CHUNK + WORD)
            at = -1
            while 0 <= (at := content.find(b"TPX3", at + 1)) < min(_PIECE_BYTES, stop - begin):
                length = int.from_bytes(content[at + 6 : at + WORD], "little")
                after = at + WORD + length
                is_followed = content.startswith(b"TPX3", after) or begin + after == self.file.size
                if is_followed and not length % WORD:
                    return begin + at
        return None
