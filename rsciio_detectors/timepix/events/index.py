"""One pass over a file of hits: its chips, its markers, its runs, and where each time lies."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from ...core.events.source import TIMED_FIELDS, Reduction
from ...core.io import limits
from ...core.io.chunking import shrinking_spans
from ...core.io.errors import FormatError
from ...core.io.workers import Workers
from ...core.types import Array, Columns
from ..pixet.clock import TICKS_PER_TOA
from . import kernels
from .markers import MARKER_COLUMNS, tabulate_markers
from .records import CHIP_BITS, TOA_LIMIT, Block, Records, Times, TriggerLine, are_hits, as_words

_FIELDS = (
    *TIMED_FIELDS,
    "first_row",
    "last_row",
    "fall",
    "first_toa",
    "last_toa",
    "wraps",
    "first_trigger",
)
PIECE = np.dtype([(name, np.int64) for name in _FIELDS])
"""A piece: some rows of one block, all of one run.

``fall`` is the largest step back of the ToA, and ``wraps`` the rollovers before the first hit.
``first_trigger`` counts the trigger rows of earlier pieces, where those are to be unwrapped.
"""
Piece = dict[str, int]
"""One row of the index, by the names of its fields."""

# Both hold whole rows of every binary form. Threads get through large blocks sooner, and small ones
# let a later job read little more than the stretch of time that it needs.
_LARGE_BLOCK = 3 * limits.MiB
_SMALL_BLOCK = 3 * limits.MiB // 8
_BATCH_BYTES = 24 * limits.MiB
_LARGEST_FTOA = 255
_MARKER_TOA_LIMIT = 2**63
"""A marker's ToA need only fit an int64."""


@dataclass(frozen=True)
class FusedReduction:
    """A reduction that runs during the pass, for as long as no hit lies beyond `chips`."""

    reduction: Reduction
    columns: Callable[[Array, Times | None], Columns]
    """Makes what it wants of some hits, given their times if those are known."""
    chips: int


@dataclass(frozen=True)
class Detail:
    """How much an index must know."""

    times: bool
    """Whether it needs the times at all."""
    fine: bool
    """Whether it will be searched for short stretches of time."""
    least_fall: int
    """The step back of the ToA below which none matters."""


class _IndexedBatch(NamedTuple):
    """The index of some blocks, and the fused reduction's sum of their hits if there is one."""

    hit_index: "HitIndex"
    partial_sum: object


class _PieceHits(NamedTuple):
    """The hits of a piece, and their times if the index needs those."""

    hits: Array
    times: Times | None


@dataclass
class HitIndex:
    """What a file holds, or a batch of its blocks, in which rows and runs then count from 0."""

    start: int
    stop: int
    pieces: list[Piece] = field(default_factory=list)
    markers: list[Array] = field(default_factory=list)
    """Tables with a row of `MARKER_COLUMNS` for each marker."""
    triggers: list[TriggerLine] = field(default_factory=list)
    rows: int = 0
    restarts: int = 0
    """The number of rows that begin a run."""
    begins_run: bool = False
    """Whether the very first row is one of those."""
    chips: int = 1
    fault: FormatError | None = None
    """Where the pass had to stop."""

    @classmethod
    def of(
        cls,
        records: Records,
        detail: Detail,
        restarts: dict[int, bool],
        fused: FusedReduction | None,
        workers: Workers,
    ) -> Self:
        """Index a file up to its first fault, and give its hits to the fused reduction.

        `restarts` says for some rows whether they begin a run, whatever the file says.
        """
        block_bytes = _SMALL_BLOCK if detail.fine else _LARGE_BLOCK
        edges = records.find_block_edges(block_bytes)
        spans = shrinking_spans(len(edges) - 1, _BATCH_BYTES // block_bytes, workers.count)
        batches = [edges[first : last + 1] for first, last in spans]
        whole = cls(start=edges[0], stop=edges[0])

        def index_batch(batch_edges: list[int]) -> _IndexedBatch:
            own_restarts = _count_rows_from(whole.rows, restarts)
            return _index_batch(records, batch_edges, detail, own_restarts, fused)

        # Rows are counted only as the batches come in, so known restarts need them in turn.
        batch_workers = replace(workers, threads=1) if restarts else workers
        indexed_ahead = batch_workers.map(index_batch, batches)
        with workers.bar(records.file.path, edges[-1] - edges[0]) as advance:
            for batch_edges in batches:
                batch = next(indexed_ahead, None)
                if batch is None or batch.hit_index.start != whole.stop:
                    # Rows of other lengths came between, so the edges are not where rows begin.
                    # From here on each batch starts where the one before it has ended.
                    indexed_ahead = iter(())
                    batch = index_batch([whole.stop, *batch_edges[1:]])
                advance(batch.hit_index.stop - batch.hit_index.start)
                whole._append_batch(batch.hit_index, records.file.path)
                if fused:
                    fused.reduction.merge(batch.partial_sum)
                if whole.fault:
                    break
        return whole

    def table(self) -> Array:
        """Return the pieces as the index of a source."""
        table = np.zeros(len(self.pieces), PIECE)
        for name in self.pieces[0]:
            table[name] = [piece[name] for piece in self.pieces]
        return table

    def _append_batch(self, batch: "HitIndex", path: str) -> None:
        """Take over the index of the next batch, with its rows and runs counted on from these."""
        runs_before = self.restarts
        if batch.begins_run and not self.rows:  # the file's first row begins run 0, not run 1
            runs_before -= 1
        for piece in batch.pieces:
            piece["run"] += runs_before
        for markers in batch.markers:
            markers[:, MARKER_COLUMNS.index("row")] += self.rows
            markers[:, MARKER_COLUMNS.index("run")] += runs_before
        self.pieces += batch.pieces
        self.markers += batch.markers
        self._append_triggers(batch.triggers)
        self.rows += batch.rows
        self.restarts = runs_before + batch.restarts
        self.stop = batch.stop
        self.chips = max(self.chips, batch.chips)
        self.fault = batch.fault
        limits.require_at_most(self.restarts + 1, limits.RUNS, "the number of runs", path)

    def _append_triggers(self, triggers: list[TriggerLine]) -> None:
        """Add trigger lines whose rows count from the end of this index."""
        self.triggers += [(self.rows + row, line) for row, line in triggers]

    def _append_block(self, block: Block, detail: Detail) -> Iterator[_PieceHits]:
        """Add the next block, as a piece for each of its runs. Yield the hits of each piece."""
        starts_with_restart = 0 in block.restarts
        if starts_with_restart and not self.rows:
            self.begins_run = True
        first_rows = sorted({0, *block.restarts})
        for first_row, last_row in pairwise([*first_rows, len(block.rows)]):
            if first_row > 0 or starts_with_restart:
                self.restarts += 1
            yield self._append_piece(block, first_row, last_row, detail)
        self._append_triggers(block.triggers)
        self.rows += len(block.rows)
        self.stop = block.stop
        self.fault = block.fault

    def _append_piece(
        self, block: Block, first_row: int, last_row: int, detail: Detail
    ) -> _PieceHits:
        """Add a span of a block's rows as a piece of the current run, and return its hits."""
        hits = block.rows[first_row:last_row]
        chips = block.plain_chips
        if not chips:
            marker_rows = np.flatnonzero(~are_hits(hits))
            row_numbers = self.rows + first_row + marker_rows
            self.markers.append(tabulate_markers(hits[marker_rows], row_numbers, self.restarts))
            hits = np.delete(hits, marker_rows)
            last_chip = int(hits["index"].max(initial=0)) >> CHIP_BITS
            chips = last_chip + 1
        self.chips = max(self.chips, chips)

        piece = dict.fromkeys(("low", "high", "fall", "first_toa", "last_toa"), 0)
        piece |= {
            "start": block.start,
            "stop": block.stop,
            "first_row": first_row,
            "last_row": last_row,
            "run": self.restarts,
            "events": len(hits),
        }
        times = None
        if detail.times and len(hits):
            times = block.find_times(hits)
            piece["low"] = times.low
            piece["high"] = times.high
            piece["first_toa"] = hits["toa"][0]
            piece["last_toa"] = hits["toa"][-1]
            # No step back is longer than the whole piece, so most pieces need not be searched.
            duration = (times.high - times.low + _LARGEST_FTOA) // TICKS_PER_TOA
            if duration > detail.least_fall:
                piece["fall"] = kernels.largest_fall(as_words(hits))
        self.pieces.append(piece)
        return _PieceHits(hits, times)


def join_pieces(index: Array) -> list[Piece]:
    """Return the pieces of an index, with neighbours joined that can be read as one large block."""
    pieces: list[Piece] = []
    for values in index.tolist():
        piece = dict(zip(_FIELDS, values, strict=True))
        if pieces and _can_join(pieces[-1], piece):
            previous = pieces[-1]
            previous["stop"] = piece["stop"]
            previous["last_row"] += piece["last_row"]
            previous["events"] += piece["events"]
        else:
            pieces.append(piece)
    return pieces


def _can_join(first: Piece, second: Piece) -> bool:
    return (
        first["stop"] == second["start"]
        and first["run"] == second["run"]
        and first["events"] > 0  # a piece without hits does not know its rollovers
        and second["stop"] - first["start"] <= _LARGE_BLOCK
    )


def _index_batch(
    records: Records,
    edges: list[int],
    detail: Detail,
    restarts: dict[int, bool],
    fused: FusedReduction | None,
) -> _IndexedBatch:
    """Index the blocks between some edges. The rows of `restarts` count from the first edge."""
    batch = HitIndex(start=edges[0], stop=edges[0])

    def scan_blocks() -> Iterator[Columns]:
        """Fill the index, and yield the fused reduction's columns on the way."""
        with records.file.open() as handle:
            for edge in edges[1:]:
                stop = max(edge, batch.stop)
                block = records.read(batch.stop, stop, handle, timed=detail.times)
                block = _override_restarts(block, _count_rows_from(batch.rows, restarts))
                block = truncate_at_fault(block, records)
                for hits, times in batch._append_block(block, detail):
                    if fused and len(hits) and batch.chips <= fused.chips:
                        yield fused.columns(hits, times)
                if batch.fault:
                    return

    if fused:
        return _IndexedBatch(batch, fused.reduction.partial(scan_blocks()))
    for _ in scan_blocks():
        pass
    return _IndexedBatch(batch, partial_sum=None)


def _count_rows_from(first_row: int, restarts: dict[int, bool]) -> dict[int, bool]:
    """Return the restarts with their rows numbered so that `first_row` is 0."""
    return {row - first_row: begins_run for row, begins_run in restarts.items()}


def _override_restarts(block: Block, restarts: dict[int, bool]) -> Block:
    """Return a block whose runs begin as `restarts` says, and in other rows as the file says."""
    begins_run = dict.fromkeys(block.restarts, True) | restarts
    rows = [row for row, begins in begins_run.items() if begins and 0 <= row < len(block.rows)]
    block = copy(block)  # the original may be cached for the next pass
    block.restarts = sorted(rows)
    return block


def truncate_at_fault(block: Block, records: Records) -> Block:
    """Return the rows of a block before the first that is impossible, with that as its fault."""
    if len(block.restarts) > limits.RUNS:
        cause = "the Index restarts in too many rows"
        return _truncate_block(block, records, block.restarts[1], cause)
    if block.plain_chips:
        return block

    rows = block.rows
    bad_index = (rows["index"] >> CHIP_BITS) >= limits.CHIPS
    toa_limits = np.where(are_hits(rows), np.uint64(TOA_LIMIT), np.uint64(_MARKER_TOA_LIMIT))
    bad_toa = rows["toa"] >= toa_limits
    impossible = np.flatnonzero(bad_index | bad_toa)
    if not len(impossible):
        return block
    row = int(impossible[0])
    if bad_index[row]:
        cause = f"a Matrix Index of {rows['index'][row]} is impossible"
    else:
        cause = f"a ToA of {rows['toa'][row]} is impossible"
    return _truncate_block(block, records, row, cause)


def _truncate_block(block: Block, records: Records, row: int, cause: str) -> Block:
    """Return a block that ends with a fault at `row`, or at an earlier one of another kind."""
    truncated = replace(
        block,
        rows=block.rows[:row],
        fault=records.make_row_error(block, row, cause),
        restarts=[restart for restart in block.restarts if restart < row],
    )
    return truncate_at_fault(truncated, records)
