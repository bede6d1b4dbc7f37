"""The hits of a file as a source of events: unwrapped, placed and calibrated."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.events.columns import concatenate, take
from ...core.events.source import Bounded, TimedEvents, Wanted
from ...core.io.chunking import split_by_cost
from ...core.io.files import changed_error
from ...core.io.workers import Workers
from ...core.types import Array, Columns
from ..pixet.clock import NS_PER_TICK, TICKS_PER_TOA
from ..pixet.device import BARE_COLUMNS, HIT_TYPES, Device
from . import kernels
from .index import joined
from .records import Block, Records, Times, are_hits, as_words
from .rollover import wraps_of

_TASK_HITS = 2**16


@dataclass(frozen=True, kw_only=True, eq=False)
class Hits(TimedEvents):
    """Segments of a file, and what is known of the detector."""

    records: Records
    period: int | None = None
    """Where the ToA rolls over, if it is to be unwrapped."""
    device: Device
    markers: bool = False
    """Whether marker rows are kept, with the column ``overflow``."""

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        if wanted <= BARE_COLUMNS and len(self) and self.records.measured == ("tot",):
            return self._read_bare(wanted, borrow)
        hits = self._empty()
        self._fill(hits)
        if "tick" in wanted:
            hits["tick"] = hits["toa"] * TICKS_PER_TOA - hits["ftoa"]
        self.device.place(hits, self.detector)
        if "tot" not in self.records.measured:
            del hits["tot"]
        return hits

    def bare(self, rows: Array, times: Times | None, wanted: Wanted) -> Columns:
        """Return `BARE_COLUMNS` of some hits, as views of their records where that is possible."""
        index = times.pixels if times else rows["index"]
        hits = {"pixel": self.device.pixels(index)}
        if times:
            hits = Bounded(hits | {"tick": times.ticks}, (times.low, times.high))
        if "tot" in wanted:
            hits["tot"] = rows["tot"]
        if "energy" in wanted:
            hits["energy"] = self.device.energy(rows["tot"], hits["pixel"], self.detector)
        return hits

    def read_at_once(self, workers: Workers) -> Columns | None:
        """Let each thread write its hits straight into the result."""
        if not self.device.is_plain or self.records.measured != ("tot",):
            return None
        columns, edges = self._empty(), np.append(0, np.cumsum(self._counts))
        with workers.bar(self.path, int(edges[-1]), "hit") as advance:

            def fill(span: tuple[int, int]) -> None:
                first, last = edges[list(span)].tolist()
                self.take(slice(*span))._fill(take(columns, slice(first, last)))
                advance(last - first)

            workers.run(fill, split_by_cost(self._counts, _TASK_HITS))
        return columns

    @property
    def _counts(self) -> Array:
        index = self.index
        return index["last_row"] - index["first_row"] if self.markers else index["events"]

    def _rows(self, timed: bool = False) -> Iterator[tuple[Any, Block, Array]]:
        """Yield each segment with its block and its rows, which are valid until the next comes."""
        block = None
        for segment in joined(self.index):
            count = (
                segment["last_row"] - segment["first_row"] if self.markers else segment["events"]
            )
            if block is None or (block.start, block.stop) != (segment["start"], segment["stop"]):
                block = self.records.read(segment["start"], segment["stop"], timed=timed)
            rows = block.rows[segment["first_row"] : segment["last_row"]]
            if len(rows) != count and not self.markers:
                rows = rows[are_hits(rows)]
            if len(rows) != count:
                raise changed_error(self.path)
            yield segment, block, rows

    def _read_bare(self, wanted: Wanted, borrow: bool) -> Columns:
        parts, timed = [], "tick" in wanted
        for segment, block, rows in self._rows(timed):
            hits = self.bare(rows, block.times_of(rows) if timed else None, wanted)
            if timed and self.period:
                wraps = wraps_of(rows["toa"].astype(np.int64), segment["wraps"], self.period)
                hits = dict(hits) | {"tick": hits["tick"] + wraps * (self.period * TICKS_PER_TOA)}
            if borrow and len(rows) == self.index["events"].sum() > 0:
                return hits
            parts.append({name: values.copy() for name, values in hits.items()})
        return concatenate(parts)

    def _empty(self) -> Columns:
        types = HIT_TYPES | ({"overflow": np.int32} if self.markers else {})
        types |= {"energy": np.float64} if "energy" in self.records.measured else {}
        return {name: np.empty(self._counts.sum(), kind) for name, kind in types.items()}

    def _fill(self, out: Columns) -> None:
        """Read the rows into columns from `_empty`, as the file has them but for the rollover."""
        filled = 0
        for segment, block, rows in self._rows():
            part, filled = take(out, slice(filled, filled + len(rows))), filled + len(rows)
            small = tuple(part[name] for name in ("chip", "y", "x", "ftoa", "tot"))
            kernels.spread(as_words(rows), small, part["toa"], part["time"])
            part["run"][:] = segment["run"]
            if block.energies is not None:
                span = slice(segment["first_row"], segment["last_row"])
                kept = slice(None) if self.markers else are_hits(block.rows[span])
                part["energy"][:] = block.energies[span][kept]
            if self.markers:
                part["overflow"][:] = rows["overflow"]
            if self.period:
                is_hit = are_hits(rows) if self.markers else slice(None)
                toa = part["toa"][is_hit]
                toa += wraps_of(toa, segment["wraps"], self.period) * self.period
                part["toa"][is_hit] = toa
                part["time"][is_hit] = (toa * TICKS_PER_TOA - part["ftoa"][is_hit]) * float(
                    NS_PER_TICK
                )
