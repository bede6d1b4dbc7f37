"""One pass over a file of hits: its chips, its markers, its runs, and where each time lies."""

from collections import deque
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from ...core.events.source import TIMED_FIELDS, Reduction
from ...core.io import limits
from ...core.io.chunking import shrinking_spans
from ...core.io.errors import FormatError
from ...core.io.workers import Workers
from ...core.types import Array, Columns
from ..pixet.clock import TICKS_PER_TOA
from . import kernels
from .markers import MARKER_COLUMNS
from .records import CHIP_BITS, Block, Records, Times, are_hits, as_words

_FIELDS = (*TIMED_FIELDS, "first_row", "last_row", "fall", "first_toa", "last_toa", "wraps")
SEGMENT = np.dtype([(name, np.int64) for name in _FIELDS])
"""A piece: some rows of one block, all of one run.

``fall`` is the largest step back of the ToA, and ``wraps`` the rollovers before the first hit.
"""

# Both hold whole rows of every binary form. Threads get through large blocks sooner, and small ones
# let a later job read little more than the stretch of time that it needs.
_LARGE_BLOCK, _SMALL_BLOCK = 3 * limits.MiB, 3 * limits.MiB // 8
_LARGEST_FTOA = 255
_TASK_BYTES = 24 * limits.MiB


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


@dataclass
class HitIndex:
    """What a file holds, or a stretch of it, in which rows and runs then count from 0."""

    start: int
    stop: int
    segments: list[dict[str, int]] = field(default_factory=list)
    markers: list[Array] = field(default_factory=list)
    """Tables with a row of `MARKER_COLUMNS` for each marker."""
    triggers: list[tuple[int, str]] = field(default_factory=list)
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
        """Index a file. `restarts` says whether some rows begin a run, whatever the file says."""
        length = _SMALL_BLOCK if detail.fine else _LARGE_BLOCK
        edges = records.edges(length)
        spans = shrinking_spans(len(edges) - 1, _TASK_BYTES // length, workers.count)
        tasks = [edges[first : last + 1] for first, last in spans]
        whole = cls(edges[0], edges[0])

        def index_of(task: list[int]) -> tuple[HitIndex, Any]:
            known = {row - whole.rows: begins for row, begins in restarts.items()}
            return _index_stretch(records, task, detail, known, fused)

        # Rows are counted only as the stretches come in, so known restarts need them in turn.
        guessed = (replace(workers, threads=1) if restarts else workers).map(index_of, tasks)
        with workers.bar(records.file.path, edges[-1] - edges[0]) as advance:
            for task in tasks:
                stretch, partial = next(guessed, (None, None))
                if stretch is None or stretch.start != whole.stop:
                    guessed = iter(())  # rows of other lengths came between
                    stretch, partial = index_of([whole.stop, *task[1:]])
                advance(stretch.stop - stretch.start)
                whole._append(stretch, records.file.path)
                if fused:
                    fused.reduction.merge(partial)
                if whole.fault:
                    break
        return whole

    def _append(self, stretch: "HitIndex", path: str) -> None:
        runs = self.restarts - (stretch.begins_run and not self.rows)
        for segment in stretch.segments:
            segment["run"] += runs
        for markers in stretch.markers:
            markers[:, :2] += self.rows, runs
        self.segments += stretch.segments
        self.markers += stretch.markers
        self.triggers += [(self.rows + row, line) for row, line in stretch.triggers]
        self.rows, self.restarts = self.rows + stretch.rows, runs + stretch.restarts
        self.stop, self.chips, self.fault = (
            stretch.stop,
            max(self.chips, stretch.chips),
            stretch.fault,
        )
        limits.require_at_most(self.restarts + 1, limits.RUNS, "the number of runs", path)

    def table(self) -> Array:
        """Return the segments as the index of a source."""
        table = np.zeros(len(self.segments), SEGMENT)
        for name in self.segments[0]:
            table[name] = [segment[name] for segment in self.segments]
        return table


def joined(segments: Array) -> list[dict[str, int]]:
    """Return segments with those joined that can be read at once, as rows of a large block."""
    found: list[dict[str, int]] = []
    for values in segments.tolist():
        segment = dict(zip(_FIELDS, values, strict=True))
        last = found[-1] if found else None
        follows = last and (last["stop"], last["run"]) == (segment["start"], segment["run"])
        # A segment without hits does not know its rollovers.
        if last and follows and last["events"] and segment["stop"] - last["start"] <= _LARGE_BLOCK:
            last["stop"] = segment["stop"]
            last["last_row"] += segment["last_row"]
            last["events"] += segment["events"]
        else:
            found.append(segment)
    return found


def _index_stretch(
    records: Records,
    edges: list[int],
    detail: Detail,
    restarts: dict[int, bool],
    fused: FusedReduction | None,
) -> tuple[HitIndex, Any]:
    """Return the index of some blocks, and the fused reduction's partial sum of them."""
    stretch = HitIndex(edges[0], edges[0])

    def pieces() -> Iterator[Columns]:
        with records.file.open() as handle:
            for edge in edges[1:]:
                block = records.read(stretch.stop, max(edge, stretch.stop), handle, detail.times)
                known = dict.fromkeys(block.restarts, True)
                known |= {row - stretch.rows: begins for row, begins in restarts.items()}
                begin = [row for row in known if known[row] and 0 <= row < len(block.rows)]
                block = copy(block)  # it may be remembered for the next pass
                block.restarts = sorted(begin)
                for hits, times in _add_block(stretch, up_to_fault(block, records), detail):
                    if fused and len(hits) and stretch.chips <= fused.chips:
                        yield fused.columns(hits, times)
                if stretch.fault:
                    return

    if fused:
        return stretch, fused.reduction.partial(pieces())
    deque(pieces(), maxlen=0)
    return stretch, None


def up_to_fault(block: Block, records: Records) -> Block:
    """Return the rows of a block before the first that is impossible."""
    if len(block.restarts) > limits.RUNS:
        row, cause = block.restarts[1], "the Index restarts in too many rows"
    elif block.plain_chips:
        return block
    else:
        rows = block.rows
        bad_index = rows["index"] >> CHIP_BITS >= limits.CHIPS
        # The ticks of a hit must fit 63 bits with room to spare.
        bad_toa = rows["toa"] >= np.where(are_hits(rows), np.uint64(2**58), np.uint64(2**63))
        if not len(impossible := np.flatnonzero(bad_index | bad_toa)):
            return block
        row = int(impossible[0])
        name, stored = ("Matrix Index", "index") if bad_index[row] else ("ToA", "toa")
        cause = f"a {name} of {rows[stored][row]} is impossible"
    fault, restarts = records.error(block, row, cause), [k for k in block.restarts if k < row]
    shorter = replace(block, rows=block.rows[:row], fault=fault, restarts=restarts)
    return up_to_fault(shorter, records)


def _add_block(stretch: HitIndex, block: Block, detail: Detail) -> Iterator[tuple[Array, Any]]:
    """Add a block to the index. Yield the hits of each of its segments, and their times."""
    stretch.begins_run |= 0 in block.restarts and not stretch.rows
    for first, last in pairwise([*sorted({0, *block.restarts}), len(block.rows)]):
        stretch.restarts += first > 0 or 0 in block.restarts
        hits, chips, times = block.rows[first:last], block.plain_chips, None
        if not chips:
            others = np.flatnonzero(~are_hits(hits))
            fields = [
                hits[name][others].astype(np.int64) for name in ("index", *MARKER_COLUMNS[3:])
            ]
            places = [stretch.rows + first + others, np.full(len(others), stretch.restarts)]
            stretch.markers.append(np.column_stack([*places, *fields]))
            hits = np.delete(hits, others)
            chips = (int(hits["index"].max(initial=0)) >> CHIP_BITS) + 1
        segment = {"start": block.start, "stop": block.stop, "first_row": first, "last_row": last}
        segment |= {"run": stretch.restarts, "events": len(hits)}
        about = (0, 0, 0, 0, 0)
        if detail.times and len(hits):
            _, _, low, high = times = block.times_of(hits)
            may_matter = (high - low + _LARGEST_FTOA) // TICKS_PER_TOA > detail.least_fall
            fall = kernels.largest_fall(as_words(hits)) if may_matter else 0
            about = low, high, fall, hits["toa"][0], hits["toa"][-1]
        segment |= zip(("low", "high", "fall", "first_toa", "last_toa"), about, strict=True)
        stretch.segments.append(segment)
        stretch.chips = max(stretch.chips, chips)
        yield hits, times
    stretch.triggers += [(stretch.rows + row, line) for row, line in block.triggers]
    stretch.rows, stretch.stop, stretch.fault = (
        stretch.rows + len(block.rows),
        block.stop,
        block.fault,
    )
