"""The hits of a tpx3 file as a source of events."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.events.columns import take
from ...core.events.source import Bounded, Wanted
from ...core.io.files import PADDING, DataFile, changed_error
from ...core.io.scratch import scratch
from ...core.types import Array, Columns
from ..pixet.clock import TICKS_PER_TOA
from ..pixet.hits import Timepix3Hits
from . import kernels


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

    hits_per_batch = 2**18

    def _read_pieces(self) -> Iterator[_PieceHits]:
        """Yield the hits of each piece, which are valid until the next comes."""
        filled = 0
        for piece in self.index:
            content = self.file.padded(int(piece["start"]), int(piece["stop"]), reuse=True)
            words = content[:-PADDING].view("<u8")
            gathered = scratch("words", 2 * len(words), np.uint64).reshape(2, -1)
            first_chip = int(piece["chip"])
            count, last_chip = kernels.gather(words, first_chip, int(piece["left"]), gathered)
            if count != piece["events"] or last_chip >= self.chips:
                raise changed_error(self.path)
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
            kernels.spread(
                piece.words, piece.earliest_toa, int32_columns, hits["toa"], hits["time"]
            )
            hits["run"][:] = piece.run
            hits["chip"][:] = piece.chips

    def _read_bare(self, wanted: Wanted, borrow: bool) -> Columns:
        count = self._row_counts.sum()
        matrix_index = np.empty(count, np.uint32)
        ticks = np.empty(count, np.int64)
        tot = np.empty(count, np.uint16)
        for piece in self._read_pieces():
            targets = matrix_index[piece.rows], ticks[piece.rows], tot[piece.rows]
            kernels.bare(piece.words, piece.chips, piece.earliest_toa, *targets)

        hits = {"pixel": self.device.pixels(matrix_index), "tick": ticks, "tot": tot}
        if "energy" in wanted:
            hits["energy"] = self.device.energy(tot, hits["pixel"], self.detector)
        if not len(self):
            return hits
        first_tick = int(self.index["low"].min())
        last_tick = int(self.index["high"].max())
        return Bounded(hits, (first_tick, last_tick))
