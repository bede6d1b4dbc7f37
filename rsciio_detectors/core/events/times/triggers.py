"""The triggers of a file: choosing an edge, numbering them across gaps, and the delay since."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...io.errors import OptionError, warn
from ...io.scratch import scratch
from ...types import Array, Columns
from ..columns import take
from . import pulses

BEFORE_THE_FIRST = -(2**62)
"""The delay of an event that no trigger precedes."""


class SinceTrigger(NamedTuple):
    """Where events lie among the triggers."""

    numbers: Array
    """The number of the trigger that each event belongs to, or -1."""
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
    failed: Columns | None = None
    """The triggers whose time was not measured. Each has that of the trigger that it follows."""

    def of_run(self, run: int) -> Self:
        """Return the triggers of one acquisition."""
        failed = self.failed and take(self.failed, self.failed["run"] == run)
        return replace(self, columns=take(self.columns, self.columns["run"] == run), failed=failed)

    def chosen(self, edge: str, path: str, holdoff: int = 0) -> "Edge":
        """Return the triggers of one edge, and warn if some were lost. `holdoff` is in steps."""
        kinds = self.columns["edge"]
        rows = np.flatnonzero(kinds == self.edges.index(edge))
        if not len(rows):
            found = ", ".join(self.edges[kind] for kind in np.unique(kinds)) or "none"
            cause = f"it has no trigger {edge}; its trigger edges are: {found}"
            raise OptionError("trigger", cause, path)
        numbers, count = self._number_triggers(self.edges.index(edge))
        times = self.columns["time"][rows]
        opposite = self.columns["time"][kinds == self.edges.index(edge) ^ 1]
        ends = pulses.find_ends(times, numbers, opposite) if len(opposite) else None
        found_edge = Edge(times, numbers, count, self.steps_per_tick, ends=ends)
        if holdoff:
            found_edge = found_edge.hold_off(holdoff)
        if lost := found_edge.count - len(found_edge.times):
            first = int((found_edge.numbers == np.arange(len(found_edge.times))).sum())
            warn(
                f"the counter shows {lost} lost triggers, of which the first is number {first}; "
                "later ones keep their numbers, and the frames of lost ones are empty"
            )
        return found_edge

    def _number_triggers(self, kind: int) -> tuple[Array, int]:
        """Return the numbers of an edge's measured triggers, and the count of all that it had."""
        columns = self.columns
        is_measured = np.ones(len(columns["time"]), bool)
        if self.failed:
            places = columns["time"].searchsorted(self.failed["time"], "right")
            columns = {
                name: np.insert(columns[name], places, self.failed[name]) for name in columns
            }
            is_measured = np.insert(is_measured, places, False)
        rows = np.flatnonzero(columns["edge"] == kind)
        numbers = np.append(0, np.cumsum(replace(self, columns=columns)._count_advances(rows)))
        return numbers[is_measured[rows]], int(numbers[-1]) + 1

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
    count: int
    """The number of triggers, lost ones included."""
    steps_per_tick: int
    lead: int = 0
    """The steps before a trigger from which events belong to it, with a negative delay."""
    ends: Array | None = None
    """When the opposite edge ends each pulse, or `pulses.NO_END`. None if the run has no such."""
    ignored: int = 0
    """How many edges a holdoff has left out."""

    def hold_off(self, holdoff: int) -> Self:
        """Return the triggers that come at least `holdoff` steps after the last accepted one."""
        ends = np.full(len(self.times), pulses.NO_END) if self.ends is None else self.ends
        rows = pulses.accept_pulses(self.times, ends, holdoff)
        times = self.times[rows]
        # A lost edge counts only if it followed the ignored ones, and there was time for it.
        advances = np.diff(np.append(self.numbers, self.count))[np.append(rows[1:], 0) - 1]
        advances[:-1] = np.minimum(advances[:-1], np.diff(times) // holdoff)
        numbers = self.numbers[0] + np.append(0, np.cumsum(advances))
        return replace(
            self,
            times=times,
            numbers=numbers[:-1],
            count=int(numbers[-1]),
            ends=None if self.ends is None else pulses.find_main_ends(self.times, ends, rows),
            ignored=len(self.times) - len(rows),
        )

    @property
    def first_tick(self) -> int:
        """The first tick that belongs to a trigger."""
        first_step = int(self.times[0]) - self.lead
        return -(-first_step // self.steps_per_tick)  # division that rounds up

    @cached_property
    def _starts(self) -> Array:
        """The step from which events belong to each trigger."""
        return self.times - self.lead if self.lead else self.times

    def find_delays(
        self, ticks: Array, at_least: int = BEFORE_THE_FIRST
    ) -> tuple[Array, tuple[int, int]]:
        """Return the steps to each tick from its trigger, and the least and the most of them.

        A lower delay than `at_least` becomes that. They are valid until this thread asks again.
        """
        from . import timing_kernels

        delays = scratch("delays", len(ticks), np.int64)
        ticks = np.require(ticks, np.int64, ["C", "W"])
        starts = np.require(self._starts, np.int64, ["C", "W"])
        span = timing_kernels.delay(ticks, self.steps_per_tick, starts, self.lead, at_least, delays)
        return delays, span

    def since(self, ticks: Array) -> SinceTrigger:
        """Return for each tick the number of its trigger, and the steps since that one."""
        from . import timing_kernels

        numbers, delays = np.empty((2, len(ticks)), np.int64)
        timing_kernels.since(
            np.require(ticks, np.int64, ["C", "W"]),
            self.steps_per_tick,
            np.require(self._starts, np.int64, ["C", "W"]),
            np.require(self.numbers, np.int64, ["C", "W"]),
            BEFORE_THE_FIRST + self.lead,
            numbers,
            delays,
        )
        if self.lead:
            delays -= self.lead
        return SinceTrigger(numbers, delays)
