"""The triggers of a file: choosing an edge, numbering them across gaps, and the delay since."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..io.errors import FormatError, warn
from ..types import Array, Columns
from .columns import take

BEFORE_THE_FIRST = -(2**60)
"""The delay of an event that no trigger precedes."""


@dataclass(frozen=True, eq=False)
class Triggers:
    """Every trigger of a file, in the order of run and time."""

    columns: Columns
    """``run``, ``time`` in steps, ``edge`` as a position in `edges`, and ``counter``."""
    edges: tuple[str, ...]
    steps_per_tick: int = 1
    counter_period: int | None = None
    """Where the counter wraps, or None if it is not the device's own."""

    def of_run(self, run: int) -> Self:
        """Return the triggers of one acquisition."""
        return replace(self, columns=take(self.columns, self.columns["run"] == run))

    def chosen(self, edge: str, path: str) -> "Edge":
        """Return the triggers of one edge, and warn if some were lost."""
        kinds = self.columns["edge"]
        rows = np.flatnonzero(kinds == self.edges.index(edge))
        if not len(rows):
            found = ", ".join(self.edges[kind] for kind in np.unique(kinds)) or "none"
            raise FormatError(path, f"it has no trigger {edge}; the edges that it has are: {found}")
        numbers = np.append(0, np.cumsum(self._advances(rows)))
        if lost := int(numbers[-1]) + 1 - len(rows):
            first = int((numbers != np.arange(len(rows))).argmax())
            warn(
                f"the counter shows {lost} lost triggers, of which the first is number {first}; "
                "later ones keep their numbers, and the frames of lost ones are empty"
            )
        return Edge(self.columns["time"][rows], numbers, self.steps_per_tick)

    def _advances(self, rows: Array) -> Array:
        """Return by how many triggers of their own edge some rows lie apart."""
        advances = np.ones(len(rows) - 1, np.int64)
        if self.counter_period is None or not len(advances):
            return advances
        steps = np.diff(self.columns["counter"][rows]) % self.counter_period
        # A counter may count this edge alone, both edges of its input, or those of all inputs.
        kinds, own = self.columns["edge"], self.columns["edge"][rows[0]]
        groups = kinds == own, kinds // 2 == own // 2, kinds >= 0
        expected = [np.diff(np.cumsum(group)[rows]) for group in groups]
        seen = max(expected, key=lambda each: int((each % self.counter_period == steps).sum()))
        if not (seen % self.counter_period == steps).any() and len(np.unique(steps)) > 1:
            seen = np.full(len(steps), steps[steps > 0].min())  # it counts edges that are not saved
        missing = np.where(steps > 0, (steps - seen) % self.counter_period, 0)
        if missing.all() and len(np.unique(steps)) == 1:
            return advances
        usual = np.median(seen[missing == 0]) if (missing == 0).any() else 1
        counted: Array = np.rint((seen + missing) / usual).astype(np.int64).clip(1)
        return np.where(missing > 0, counted, advances)


@dataclass(frozen=True, eq=False)
class Edge:
    """The triggers of one edge in one run. There is at least one."""

    times: Array
    """In steps, which may be finer than the ticks of events."""
    numbers: Array
    """From 0, with a gap for each lost trigger."""
    steps_per_tick: int

    @property
    def count(self) -> int:
        """The number of triggers, lost ones included."""
        return int(self.numbers[-1]) + 1

    @property
    def first_tick(self) -> int:
        """The first tick that is not before the first trigger."""
        return -(-int(self.times[0]) // self.steps_per_tick)

    def since(self, ticks: Array) -> tuple[Array, Array]:
        """Return the number of the latest trigger or -1, and the steps since that one."""
        from . import timing_kernels

        numbers, delays = np.empty((2, len(ticks)), np.int64)
        timing_kernels.since(
            np.require(ticks, np.int64, ["C", "W"]),
            self.steps_per_tick,
            np.require(self.times, np.int64, ["C", "W"]),
            np.require(self.numbers, np.int64, ["C", "W"]),
            BEFORE_THE_FIRST,
            numbers,
            delays,
        )
        return numbers, delays
