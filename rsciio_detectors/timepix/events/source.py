"""The hits of a file as a source of events: unwrapped, placed and calibrated."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ...core.events.columns import concatenate, take
from ...core.events.source import Bounded, Wanted
from ...core.io.files import changed_error
from ...core.types import Array, Columns
from ..pixet.clock import NS_PER_TICK, TICKS_PER_TOA
from ..pixet.device import HIT_TYPES
from ..pixet.hits import TRIGGER, Timepix3Hits
from . import kernels
from .index import Piece, join_pieces
from .records import Block, Records, Times, are_hits, as_words
from .rollover import count_wraps


class _PieceRows(NamedTuple):
    """A piece, the block that it lies in, and its own rows of that."""

    piece: Piece
    block: Block
    rows: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Hits(Timepix3Hits):
    """Pieces of a t3pa, t3p or t3r file."""

    records: Records
    period: int | None = None
    """Where the ToA rolls over, if it is to be unwrapped."""
    markers: bool = False
    """Whether marker rows are kept, with the column ``overflow``."""
    trigger_toa: Array | None = None
    """The unwrapped ToA of each trigger row of the file, if those are kept and roll over."""

    hits_per_batch = 2**16
    shows_progress = True

    def bare(self, rows: Array, times: Times | None, wanted: Wanted) -> Columns:
        """Return `BARE_COLUMNS` of some hits, as views of their records where that is possible."""
        matrix_index = times.pixels if times else rows["index"]
        hits = {"pixel": self.device.pixels(matrix_index)}
        if times:
            hits["tick"] = times.ticks
            hits = Bounded(hits, (times.low, times.high))
        if "tot" in wanted:
            hits["tot"] = rows["tot"]
        if "energy" in wanted:
            hits["energy"] = self.device.energy(rows["tot"], hits["pixel"], self.detector)
        return hits

    @property
    def _measured(self) -> tuple[str, ...]:
        return self.records.measured

    @property
    def _row_counts(self) -> Array:
        if self.markers:
            counts: Array = self.index["last_row"] - self.index["first_row"]
            return counts
        return self.index["events"]

    @property
    def _column_types(self) -> dict[str, DTypeLike]:
        types = dict(HIT_TYPES)
        if self.markers:
            types["overflow"] = np.int32
        if "energy" in self._measured:
            types["energy"] = np.float64
        return types

    def _read_pieces(self, *, timed: bool) -> Iterator[_PieceRows]:
        """Yield the rows of each piece, which are valid until the next comes."""
        block = None
        for piece in join_pieces(self.index):
            if block is None or (block.start, block.stop) != (piece["start"], piece["stop"]):
                block = self.records.read(piece["start"], piece["stop"], timed=timed)
            rows = block.rows[piece["first_row"] : piece["last_row"]]
            if self.markers:
                expected = piece["last_row"] - piece["first_row"]
            else:
                expected = piece["events"]
                if len(rows) != expected:
                    rows = rows[are_hits(rows)]
            if len(rows) != expected:
                raise changed_error(self.path)
            yield _PieceRows(piece, block, rows)

    def _read_bare(self, wanted: Wanted, borrow: bool) -> Columns:
        if not len(self):  # no piece would give the columns their types
            return self._read_every_column(wanted)
        timed = "tick" in wanted
        copies = []
        for piece, block, rows in self._read_pieces(timed=timed):
            times = block.find_times(rows) if timed else None
            hits = self.bare(rows, times, wanted)
            if timed and self.period:
                wraps = count_wraps(rows["toa"].astype(np.int64), piece["wraps"], self.period)
                hits = dict(hits)  # without the bounds, which are those of the stored times
                hits["tick"] = hits["tick"] + wraps * (self.period * TICKS_PER_TOA)
            # The next piece would overwrite this one, unless there are no other hits.
            if borrow and len(rows) > 0 and len(rows) == self.index["events"].sum():
                return hits
            copies.append({name: values.copy() for name, values in hits.items()})
        return concatenate(copies)

    def _fill_columns(self, columns: Columns) -> None:
        filled = 0
        for piece, block, rows in self._read_pieces(timed=False):
            hits = take(columns, slice(filled, filled + len(rows)))
            filled += len(rows)
            int32_columns = hits["chip"], hits["y"], hits["x"], hits["ftoa"], hits["tot"]
            kernels.spread(as_words(rows), int32_columns, hits["toa"], hits["time"])
            hits["run"][:] = piece["run"]
            if block.energies is not None:
                span = slice(piece["first_row"], piece["last_row"])
                energies = block.energies[span]
                if not self.markers:
                    energies = energies[are_hits(block.rows[span])]
                hits["energy"][:] = energies
            if self.markers:
                hits["overflow"][:] = rows["overflow"]
            if self.period:
                hit_rows = are_hits(rows) if self.markers else slice(None)
                _unwrap_times(hits, hit_rows, piece["wraps"], self.period)
            if self.trigger_toa is not None:
                # The ToA of any other marker stays as it is stored, since it may be a duration.
                trigger_rows = np.flatnonzero(rows["overflow"] == TRIGGER)
                toa = self.trigger_toa[piece["first_trigger"] :][: len(trigger_rows)]
                _set_toa(hits, trigger_rows, toa)


def _unwrap_times(hits: Columns, rows: Array | slice, wraps_before: int, period: int) -> None:
    """Add their rollovers to ``toa`` and ``time`` of some rows, in place."""
    toa = hits["toa"][rows]
    toa += count_wraps(toa, wraps_before, period) * period
    _set_toa(hits, rows, toa)


def _set_toa(hits: Columns, rows: Array | slice, toa: Array) -> None:
    """Give some rows another ``toa``, and the ``time`` that goes with it."""
    hits["toa"][rows] = toa
    # In one expression, NumPy reuses its temporary array.
    hits["time"][rows] = (toa * TICKS_PER_TOA - hits["ftoa"][rows]) * float(NS_PER_TICK)
