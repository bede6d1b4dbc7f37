"""One pass over a file of hits: its image, its markers, its runs, and where each time lies."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...core import limits
from ...core.errors import FormatError, doubt, salvage_or_raise
from ...core.scratch import scratch
from ...core.types import Array, Tree
from ...core.workers import Workers
from ..metadata import CHIP_SIDE
from .records import Block, Records, Rows

CHIP_PIXELS = CHIP_SIDE**2
TICKS_PER_TOA = 16
"""Times are whole numbers of FToA ticks, of 25/16 ns."""

SEGMENT = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("start", "stop", "first_row", "last_row", "run", "hits"),
            *("fall", "first_toa", "last_toa", "wraps", "low", "high", "earliest", "latest"),
        )
    ]
)
"""Some rows of one block, all of one run.

``fall`` is the largest step back of the ToA, ``wraps`` the rollovers before the first hit, and
``low`` and ``high`` bound the times. No later segment has a time before ``earliest``, and no
earlier one a time after ``latest``.
"""

_COARSE, _FINE = 2 * limits.MiB, limits.MiB // 4
_LOST_FROM, _LOST_TO, _LOST, _TRIGGER = 116, 117, 1, 10
_RANGES = {"Matrix Index": 2**24, "ToA": 2**63, "ToT": 2**16, "FToA": 2**8, "Overflow": 2**8}
_MARKER_COLUMNS = ("row", "run", "matrix_index", "toa", "tot", "ftoa", "overflow")


@dataclass(frozen=True)
class Survey:
    """What a file holds."""

    segments: Array
    image: Array
    """The hits, or their ToT, by matrix index."""
    markers: Array
    """A row of `_MARKER_COLUMNS` for each marker."""
    triggers: list[tuple[int, str]]
    fault: FormatError | None
    """Where salvage had to stop."""

    @classmethod
    def of(
        cls,
        records: Records,
        by_tot: bool,
        timed: bool,
        restarts: list[int],
        salvage: bool,
        workers: Workers,
    ) -> Self:
        """Survey a file. `restarts` are rows that begin a run although the file cannot say so."""
        looker = _Looker(records, by_tot, timed)
        image = np.zeros(CHIP_PIXELS, np.int64)
        segments, markers, triggers = [], [], []
        rows, run, fault = 0, 0, None
        length = _FINE if timed else _COARSE
        if restarts:
            looker.restarts, workers = restarts, replace(workers, threads=1)
        for found, fault in records.walk(looker, length, workers):  # noqa: B007
            found.segments["run"] += run - (found.begins_run and not rows)
            found.markers[:, 0] += rows
            found.markers[:, 1] = found.segments["run"][found.markers[:, 1]]
            segments.append(found.segments)
            markers.append(found.markers)
            triggers += [(rows + row, line) for row, line in found.triggers]
            rows, run = rows + int(found.segments["last_row"][-1]), int(found.segments["run"][-1])
            limits.require_at_most(run + 1, limits.RUNS, "the number of runs", records.file.path)
            if len(found.image) > len(image):
                image = np.pad(image, (0, len(found.image) - len(image)))
            image[: len(found.image)] += found.image
        if fault:
            salvage_or_raise(fault, salvage, rows, "rows")
        return cls(np.concatenate(segments), image, np.concatenate(markers), triggers, fault)

    @property
    def chips(self) -> int:
        """The number of chips, up to the last that was hit."""
        return len(self.image) // CHIP_PIXELS

    @property
    def runs(self) -> int:
        """The number of acquisitions in the file."""
        return int(self.segments["run"][-1]) + 1

    def report(self) -> Tree:
        """Warn of lost data, and return what belongs in ``original_metadata``."""
        node: Tree = {"hits": int(self.segments["hits"].sum()), "runs": self.runs}
        if self.triggers:
            lines = [line.split() for _, line in self.triggers]
            regular = len(set(map(len, lines))) == 1 and all(map(_fits, lines))
            values = (
                np.array(lines).astype(np.int64) if regular else [line for _, line in self.triggers]
            )
            node["trigger_lines"] = {
                "row": np.array([row for row, _ in self.triggers]),
                "values": values,
            }
        if not len(self.markers):
            return node
        node["markers"] = columns = dict(zip(_MARKER_COLUMNS, self.markers.T.copy(), strict=True))
        index, overflow = columns["matrix_index"], columns["overflow"]
        begun, ended = ((overflow == _LOST) & (index == edge) for edge in (_LOST_FROM, _LOST_TO))
        if begun.any() or ended.any():
            lost = 25 * sum(columns["toa"][ended].tolist())
            node |= {"lost_time": lost / 1e9, "lost_time_units": "s"}
            unpaired = " or more, since some markers are unpaired" * int(begun.sum() != ended.sum())
            times = max(begun.sum(), ended.sum())
            doubt(f"data were lost {times} times, for {lost / 1e9:.9g} s{unpaired}")
        if unknown := int((~begun & ~ended & (overflow != _TRIGGER)).sum()):
            doubt(f"{unknown} rows are marked as corrupt or have an unknown Overflow: no hits")
        return node


def _fits(tokens: list[str]) -> bool:
    return all(token.removeprefix("-").isdecimal() and len(token) <= 18 for token in tokens)


@dataclass(frozen=True)
class _Found:
    """The survey of one block. Its runs and rows count from 0."""

    segments: Array
    image: Array
    markers: Array
    triggers: list[tuple[int, str]]
    begins_run: bool


class _Looker:
    """Surveys blocks, on any thread."""

    def __init__(self, records: Records, by_tot: bool, timed: bool) -> None:
        self.restarts: list[int] = []
        """Rows of the file that begin a run. With these, blocks must come in order."""
        self._records, self._by_tot, self._timed = records, by_tot, timed
        self._chips, self._rows = 1, 0

    def __call__(self, block: Block) -> _Found:
        from . import kernels

        total = len(block.rows.toa)
        restarts = block.restarts + [
            k - self._rows for k in self.restarts if 0 <= k - self._rows < total
        ]
        if len(restarts) > limits.RUNS:
            block.fault = self._records.error(
                block, restarts[1], "the Index restarts in too many rows"
            )
            total, restarts = restarts[1], restarts[:1]
        edges = sorted({0, *restarts})
        chips = self._chips
        image = np.zeros(chips * CHIP_PIXELS, np.int64)
        segments = np.zeros(len(edges), SEGMENT)
        markers, largest = [], 0
        for number, (first, last) in enumerate(zip(edges, [*edges[1:], total], strict=True)):
            rows = block.rows.take(slice(first, last))
            others = scratch("others", last - first, np.int64)
            count, top, fall = kernels.survey(tuple(rows), self._by_tot, image, others)
            others, largest = others[:count], max(largest, top)
            table = np.stack([column[others].astype(np.int64) for column in rows], 1)
            if misfit := _misfit(table):
                row = first + int(others[misfit[0]])
                block.fault = self._records.error(block, row, misfit[1])
                block.rows, block.restarts = (
                    block.rows.take(slice(row)),
                    [k for k in block.restarts if k < row],
                )
                return self(block)
            markers.append(np.column_stack([first + others, np.full(count, number), table]))
            run = number + (0 in restarts)
            times = self._times(rows, others)
            segments[number] = (
                block.start,
                block.stop,
                first,
                last,
                run,
                last - first - count,
                fall,
                *times,
            )
        if largest >= len(image):
            self._chips = max(self._chips, largest // CHIP_PIXELS + 1)
            return self(block)
        self._rows += total
        used = image[: (largest // CHIP_PIXELS + 1) * CHIP_PIXELS]
        return _Found(segments, used, np.concatenate(markers), block.triggers, 0 in restarts)

    def _times(self, rows: Rows, others: Array) -> tuple[int, ...]:
        """Return the first and the last ToA, and the fields of a segment that follow them."""
        toa = np.delete(rows.toa, others) if len(others) else rows.toa
        if not len(toa):
            return (0,) * 7
        low, high = (int(toa.min()), int(toa.max())) if self._timed else (0, 0)
        return int(toa[0]), int(toa[-1]), 0, *time_bounds(low, high), 0, 0


def time_bounds(lowest_toa: int, highest_toa: int) -> tuple[int, int]:
    """Return ticks that enclose the times of hits, whatever their FToA."""
    return lowest_toa * TICKS_PER_TOA - _RANGES["FToA"], highest_toa * TICKS_PER_TOA


def _misfit(table: Array) -> tuple[int, str] | None:
    """Among rows that are no plain hits, find the first that is no marker either, and say why."""
    if not len(table):
        return None
    outside = (table < 0) | (table > np.array([stop - 1 for stop in _RANGES.values()]))
    outside[:, 1] |= (table[:, 4] == table[:, 0] >> 16) & (table[:, 1] >= 2**58)
    for row, column in np.argwhere(outside)[:1]:
        return int(row), f"a {list(_RANGES)[column]} of {table[row, column]} is impossible"
    return None
