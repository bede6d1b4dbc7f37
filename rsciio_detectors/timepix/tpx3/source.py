"""The hits of a tpx3 file as a source of events."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.events.columns import take
from ...core.events.source import Bounded, TimedEvents, Wanted
from ...core.io.chunking import split_by_cost
from ...core.io.files import PADDING, DataFile, changed_error
from ...core.io.scratch import scratch
from ...core.io.workers import Workers
from ...core.types import Array, Columns
from ..pixet.clock import TICKS_PER_TOA
from ..pixet.device import BARE_COLUMNS, HIT_TYPES, Device
from . import kernels

_TASK_HITS = 2**18


@dataclass(frozen=True, kw_only=True, eq=False)
class Stream(TimedEvents):
    """Pieces of a file, each of which spans less than one rollover."""

    file: DataFile
    chips: int
    device: Device

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        if wanted <= BARE_COLUMNS:
            return self._read_bare(wanted)
        hits = self._empty()
        self._fill(hits)
        if "tick" in wanted:
            hits["tick"] = hits["toa"] * TICKS_PER_TOA - hits["ftoa"]
        self.device.place(hits, self.detector)
        return hits

    def read_at_once(self, workers: Workers) -> Columns | None:
        """Let each thread write its hits straight into the result."""
        if not self.device.is_plain:
            return None
        columns, edges = self._empty(), np.append(0, np.cumsum(self.index["events"]))

        def fill(span: tuple[int, int]) -> None:
            self.take(slice(*span))._fill(take(columns, slice(*edges[list(span)])))

        workers.run(fill, split_by_cost(self.index["events"], _TASK_HITS))
        return columns

    def _pieces(self) -> Iterator[tuple[Any, slice, Array, Array, int]]:
        """Yield each piece, its rows among all, the words and chips of its hits, its first ToA."""
        filled = 0
        for piece in self.index:
            start, stop, chip, left = (
                int(piece[name]) for name in ("start", "stop", "chip", "left")
            )
            words = self.file.padded(start, stop, reuse=True)[:-PADDING].view("<u8")
            hits = scratch("words", 2 * len(words), np.uint64).reshape(2, -1)
            count, last_chip = kernels.gather(words, chip, left, hits)
            if count != piece["events"] or last_chip >= self.chips:
                raise changed_error(self.path)
            rows, filled = slice(filled, filled + count), filled + count
            yield piece, rows, hits[0, :count], hits[1, :count], int(piece["low"]) // TICKS_PER_TOA

    def _empty(self) -> Columns:
        return {
            name: np.empty(self.index["events"].sum(), kind) for name, kind in HIT_TYPES.items()
        }

    def _fill(self, out: Columns) -> None:
        for piece, rows, words, chips, earliest in self._pieces():
            part = take(out, rows)
            small = tuple(part[name] for name in ("y", "x", "ftoa", "tot"))
            kernels.spread(words, earliest, small, part["toa"], part["time"])
            part["run"][:], part["chip"][:] = piece["run"], chips

    def _read_bare(self, wanted: Wanted) -> Columns:
        types = np.uint32, np.int64, np.uint16
        index, ticks, tot = (np.empty(self.index["events"].sum(), kind) for kind in types)
        for _, rows, words, chips, earliest in self._pieces():
            kernels.bare(words, chips, earliest, index[rows], ticks[rows], tot[rows])
        hits = {"pixel": self.device.pixels(index), "tick": ticks, "tot": tot}
        if "energy" in wanted:
            hits["energy"] = self.device.energy(tot, hits["pixel"], self.detector)
        if not len(self):
            return hits
        return Bounded(hits, (int(self.index["low"].min()), int(self.index["high"].max())))
