"""The hits of a tpx3 file as a source of events."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ...core.events.columns import take
from ...core.events.source import Bounded, Wanted
from ...core.io.files import PADDING, DataFile, changed_error
from ...core.io.scratch import scratch
from ...core.types import Array, Columns
from ..pixet.clock import TICKS_PER_TOA
from ..pixet.hits import Timepix3Hits
from . import hit_kernels
from .windows import Window

_BARE_FIELDS = ["start", "stop", "chip", "left", "low", "events"]


class _PieceHits(NamedTuple):
    """The hits of one piece, not yet decoded."""

    rows: slice
    """Their place among the hits of all pieces."""
    words: Array
    chips: Array
    run: int
    earliest_toa: int
    """No hit is earlier, which tells how often each stored ToA has rolled over."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Stream(Timepix3Hits):
    """Pieces of a file, each of which lasts less than one rollover."""

    file: DataFile
    chips: int
    window: Window | None = None
    """The bytes of all pieces, if they are in memory."""

    hits_per_batch = 2**18

    def _read_words(self, start: int, stop: int) -> Array:
        if self.window:
            return self.window.take_words(start, stop)
        return self.file.padded(start, stop, reuse=True)[:-PADDING].view("<u8")

    def _require_as_indexed(self, found: int, expected: int, last_chip: int) -> None:
        if found != expected or last_chip >= self.chips:
            raise changed_error(self.path)

    def _read_pieces(self) -> Iterator[_PieceHits]:
        """Yield the hits of each piece, which are valid until the next comes."""
        filled = 0
        for piece in self.index:
            words = self._read_words(int(piece["start"]), int(piece["stop"]))
            gathered = scratch("words", 2 * len(words), np.uint64).reshape(2, -1)
            first_chip = int(piece["chip"])
            count, last_chip = hit_kernels.gather(words, first_chip, int(piece["left"]), gathered)
            self._require_as_indexed(count, piece["events"], last_chip)
            hit_words, hit_chips = gathered[:, :count]
            yield _PieceHits(
                rows=slice(filled, filled + count),
                words=hit_words,
                chips=hit_chips,
                run=int(piece["run"]),
                earliest_toa=int(piece["low"]) // TICKS_PER_TOA,
            )
            filled += count

    def _fill_columns(self, columns: Columns) -> None:
        for piece in self._read_pieces():
            hits = take(columns, piece.rows)
            int32_columns = hits["y"], hits["x"], hits["ftoa"], hits["tot"]
            hit_kernels.spread(
                piece.words, piece.earliest_toa, int32_columns, hits["toa"], hits["time"]
            )
            hits["run"][:] = piece.run
            hits["chip"][:] = piece.chips

    def _read_bare(self, wanted: Wanted, borrow: bool) -> Columns:
        count = int(self._row_counts.sum())

        def allocate(name: str, dtype: DTypeLike, is_needed: bool) -> Array:
            length = count if is_needed else 0
            return scratch(f"tpx3 {name}", length, dtype) if borrow else np.empty(length, dtype)

        matrix_index = allocate("index", np.uint32, is_needed=True)
        ticks = allocate("tick", np.int64, is_needed="tick" in wanted)
        tot = allocate("tot", np.uint16, is_needed="tot" in wanted or "energy" in wanted)
        filled = 0
        for start, stop, chip, left, low, events in self.index[_BARE_FIELDS].tolist():
            rows = slice(filled, filled + events)
            out = matrix_index[rows], ticks[rows], tot[rows]
            words = self._read_words(start, stop)
            found, last_chip = hit_kernels.bare(words, chip, left, low // TICKS_PER_TOA, out)
            self._require_as_indexed(found, events, last_chip)
            filled += events

        hits = {"pixel": self.device.pixels(matrix_index)}
        if "tot" in wanted:
            hits["tot"] = tot
        if "energy" in wanted:
            hits["energy"] = self.device.energy(tot, hits["pixel"], self.detector)
        if "tick" in wanted:
            hits["tick"] = ticks
        if not len(self):
            return hits
        first_tick = int(self.index["low"].min())
        last_tick = int(self.index["high"].max())
        return Bounded(hits, (first_tick, last_tick))
