"""The triggers of a file: choosing an edge, numbering them across gaps, and the delay since."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..io.errors import OptionError, warn
from ..types import Array, Columns
from .columns import take

BEFORE_THE_FIRST = -(2**60)
"""The delay of an event that no trigger precedes."""


class SinceTrigger(NamedTuple):
    """Where events lie among the triggers."""

    numbers: Array
    """The number of the latest trigger before each event, or -1."""
    delays: Array
    """The steps since that trigger, or `BEFORE_THE_FIRST`."""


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
            cause = f"it has no trigger {edge}; the edges that it has are: {found}"
            raise OptionError("trigger", cause, path)
        numbers = np.append(0, np.cumsum(self._count_advances(rows)))
        lost = int(numbers[-1]) + 1 - len(rows)
        if lost:
            is_after_a_loss = numbers != np.arange(len(rows))
            first = int(is_after_a_loss.argmax())
            warn(
                f"the counter shows {lost} lost triggers, of which the first is number {first}; "
                "later ones keep their numbers, and the frames of lost ones are empty"
            )
        return Edge(self.columns["time"][rows], numbers, self.steps_per_tick)

    def _count_advances(self, rows: Array) -> Array:
        """Return by how much the trigger's number rises from each of `rows` to the next.

        The rows are all of one edge. The rise is 1, and more where the counter shows a loss.
        """
        ones = np.ones(len(rows) - 1, np.int64)
        period = self.counter_period
        if period is None or not len(ones):
            return ones
        increments = np.diff(self.columns["counter"][rows]) % period
        expected = self._expect_increments(rows, increments, period)
        # A counter that stands still says nothing about losses.
        missing = np.where(increments > 0, (increments - expected) % period, 0)
        if missing.all() and len(np.unique(increments)) == 1:
            return ones  # a steady excess is the counter's own stride
        is_intact = missing == 0
        counts_per_trigger = np.median(expected[is_intact]) if is_intact.any() else 1
        advances: Array = np.rint((expected + missing) / counts_per_trigger).astype(np.int64)
        return np.where(missing > 0, advances.clip(min=1), ones)

    def _expect_increments(self, rows: Array, increments: Array, period: int) -> Array:
        """Return by how much the counter would rise between `rows` if no trigger were lost.

        A counter may count this edge alone, both edges of its input, or those of all inputs. The
        reading that explains most of the real `increments` is taken.
        """
        kinds = self.columns["edge"]
        own_kind = kinds[rows[0]]
        same_edge = kinds == own_kind
        same_input = kinds // 2 == own_kind // 2  # `edges` lists the two of each input together
        any_input = kinds >= 0

        def count_matches(candidate: Array) -> int:
            return int((candidate % period == increments).sum())

        candidates: list[Array] = [
            np.diff(np.cumsum(counted)[rows]) for counted in (same_edge, same_input, any_input)
        ]
        expected = max(candidates, key=count_matches)
        if not count_matches(expected) and len(np.unique(increments)) > 1:
            # It also counts edges that are not saved.
            smallest = increments[increments > 0].min()
            return np.full(len(increments), smallest)
        return expected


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
        return -(-int(self.times[0]) // self.steps_per_tick)  # division that rounds up

    def since(self, ticks: Array) -> SinceTrigger:
        """Return for each tick the number of the latest trigger, and the steps since that one."""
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
        return SinceTrigger(numbers, delays)
