"""One pass over a file of hits: its image, its markers, its runs, and where each time lies."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, Self

import numpy as np

from ...core.io import limits
from ...core.io.errors import FormatError, salvage_or_raise, warn
from ...core.io.scratch import scratch
from ...core.io.workers import Workers
from ...core.types import Array, Tree
from ..pixet.metadata import CHIP_SIDE
from .records import T3P, Block, Records, are_hits, as_words
from .tally import tally

Purpose = Literal["image", "tot image", "hits", "all hits", "times"]
"""What is to be read: an image of all hits needs no times, and "times" needs short segments."""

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

_COARSE, _FINE = 3 * limits.MiB, limits.MiB // 4
_LOST_FROM, _LOST_TO, _LOST, _TRIGGER = 116, 117, 1, 10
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
        purpose: Purpose,
        restarts: list[int],
        salvage: bool,
        workers: Workers,
    ) -> Self:
        """Survey a file. `restarts` are rows that begin a run although the file cannot say so."""
        by_tot, timed = purpose == "tot image", not purpose.endswith("image")
        records = records.for_counts() if purpose == "image" else records
        looker = _Looker(records, by_tot, timed)
        image = np.zeros(CHIP_PIXELS, np.int64)
        segments, markers, triggers = [], [], []
        rows, run, fault = 0, 0, None
        length = _FINE if purpose == "times" else _COARSE
        if restarts:
            looker.restarts, workers = restarts, replace(workers, threads=1)
        elif not timed:
            rows, image = tally(records, by_tot, workers)
            segments.append(np.zeros(1, SEGMENT))
            segments[0]["last_row"] = segments[0]["hits"] = rows
        for found, fault in records.walk(looker, length, workers, rows * T3P.itemsize):  # noqa: B007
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
        table = np.concatenate([each.view(np.int64) for each in segments]).view(SEGMENT)
        return cls(table, image, np.concatenate(markers), triggers, fault)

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
            warn(f"data were lost {times} times, for {lost / 1e9:.9g} s{unpaired}")
        if unknown := int((~begun & ~ended & (overflow != _TRIGGER)).sum()):
            warn(f"{unknown} rows are marked as corrupt or have an unknown Overflow: no hits")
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

        rows = block.rows
        known = (row - self._rows for row in self.restarts)
        restarts = block.restarts + [row for row in known if 0 <= row < len(rows)]
        if len(restarts) > limits.RUNS:
            return self._up_to(block, restarts[1], "the Index restarts in too many rows")
        edges = [*sorted({0, *restarts}), len(rows)]
        # Counts fit 32 bits in a block, and half the image stays in a closer cache.
        image = np.zeros(self._chips * CHIP_PIXELS, np.int64 if self._by_tot else np.uint32)
        segments = np.zeros(len(edges) - 1, SEGMENT)
        markers, largest = [np.zeros((0, len(_MARKER_COLUMNS)), np.int64)], 0
        for number, (first, last) in enumerate(pairwise(edges)):
            part, others = rows[first:last], scratch("others", last - first, np.int64)
            count = kernels.survey(as_words(part), self._by_tot, image, others)
            if count:
                odd, others = part[others[:count]], others[:count]
                for row, cause in _impossible(odd):
                    return self._up_to(block, first + int(others[row]), cause)
                if (beyond := odd["index"][are_hits(odd)]).size:
                    self._chips = max(self._chips, int(beyond.max()) // CHIP_PIXELS + 1)
                    return self(block)
                fields = [odd[name].astype(np.int64) for name in ("index", *_MARKER_COLUMNS[3:])]
                markers.append(np.column_stack([first + others, np.full(count, number), *fields]))
                part = np.delete(part, others)
            place = block.start, block.stop, first, last, number + (0 in restarts)
            segments[number] = (*place, len(part), *self._times(part))
            if len(image) > CHIP_PIXELS:
                largest = max(largest, int(part["index"].max(initial=0)))
        self._rows += len(rows)
        used = image[: (largest // CHIP_PIXELS + 1) * CHIP_PIXELS]
        return _Found(segments, used, np.concatenate(markers), block.triggers, 0 in restarts)

    def _up_to(self, block: Block, row: int, cause: str) -> _Found:
        """Survey the rows before a faulty one."""
        block.fault = self._records.error(block, row, cause)
        block.rows, block.restarts = block.rows[:row], [k for k in block.restarts if k < row]
        return self(block)

    def _times(self, hits: Array) -> tuple[int, ...]:
        """Return the fields of a segment from ``fall`` on."""
        from . import kernels

        if not (self._timed and len(hits)):
            return (0,) * 8
        low, high, fall = kernels.toa_range(as_words(hits))
        return fall, int(hits["toa"][0]), int(hits["toa"][-1]), 0, *time_bounds(low, high), 0, 0


def time_bounds(lowest_toa: int, highest_toa: int) -> tuple[int, int]:
    """Return ticks that enclose the times of hits, whatever their FToA."""
    return lowest_toa * TICKS_PER_TOA - 2**8, highest_toa * TICKS_PER_TOA


def _impossible(rows: Array) -> Iterator[tuple[int, str]]:
    """Yield the rows whose index lies beyond any chip, or whose time would not fit 63 bits."""
    bad_index = rows["index"] >= limits.CHIPS * CHIP_PIXELS
    bad_toa = (rows["toa"] >> np.where(are_hits(rows), 58, 63).astype(np.uint64)) > 0
    for row in np.flatnonzero(bad_index | bad_toa):
        name, field = ("Matrix Index", "index") if bad_index[row] else ("ToA", "toa")
        yield int(row), f"a {name} of {rows[field][row]} is impossible"
