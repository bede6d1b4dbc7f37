"""The triggers that a pass over a file has met so far, for sums that cannot wait for all."""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from ...types import Array
from . import pulses
from .timing import Folded, Pulsed, Triggered
from .triggers import Edge

TriggeredTiming = Triggered | Pulsed | Folded
Tick = TypeVar("Tick", int, Array)


class _RisingTimes:
    """A list of times that one thread extends while others read it."""

    def __init__(self) -> None:
        self._room = np.empty(0, np.int64)
        self.times = self._room

    def extend(self, times: Array, spacing: int = 1) -> None:
        """Add the times that are at least `spacing` after the one before. Chips may repeat them."""
        count = len(self.times)
        times = np.unique(times)
        if count:
            times = times[times >= self.times[-1] + spacing]
        if spacing > 1:
            times = times[pulses.accept_pulses(times, times, spacing)]
        if count + len(times) > len(self._room):
            self._room = np.resize(self._room, 2 * (count + len(times)))
        self._room[count : count + len(times)] = times
        self.times = self._room[: count + len(times)]


class _Answer(NamedTuple):
    """What the feed has said of the triggers up to a tick."""

    tick: int
    begun: int
    """How many there are."""
    ends: Array | None
    """Those of the last pulses, if they matter."""


class TriggerFeed:
    """The triggers of one edge, on the guess that none is lost, and none comes late in the file.

    It keeps its answers, so that they can be checked once all triggers are known.
    """

    def __init__(self, name: str, timing: TriggeredTiming, holdoff: int) -> None:
        """Take the edge's name, a timing whose own triggers are ignored, and steps of holdoff."""
        self.name = name
        self._timing = timing
        self._holdoff = holdoff
        self._steps = timing.edge.steps_per_tick
        self._lead = timing.edge.lead
        if not isinstance(timing, Folded):
            self._lead = math.floor(-timing.offset * self._steps)
        self._own = _RisingTimes()
        self._opposite = _RisingTimes()
        self._answers: list[_Answer] = []

    def add(self, times: Array, opposite: Array) -> None:
        """Take the steps of some more triggers of this edge, and of the opposite one."""
        # A reader that sees a trigger must also see the end of the pulse before it.
        if isinstance(self._timing, Pulsed):
            self._opposite.extend(opposite)
        self._own.extend(times, spacing=max(1, self._holdoff))

    def has_passed(self, tick: int) -> bool:
        """Tell whether a trigger has come that is too late for the events up to a tick."""
        times = self._own.times
        return len(times) > 0 and int(times[-1]) > self._find_limit(tick)

    def _find_limit(self, tick: Tick) -> Tick:
        """Return the step of the latest trigger that an event at a tick can belong to."""
        limit: Tick = tick * self._steps + self._lead
        return limit

    def find_edge(self, low: int, high: int) -> tuple[int, Edge | None]:
        """Return the triggers that some ticks may belong to, and how many come before those."""
        times = self._own.times
        begun, count = times.searchsorted([self._find_limit(low), self._find_limit(high)], "right")
        first = max(0, int(begun) - 1)
        ends = None
        if isinstance(self._timing, Pulsed) and count:
            with_next = times[first : count + 1]
            opposite = self._opposite.times
            opposite = opposite[opposite.searchsorted(with_next[0]) :]
            ends = pulses.find_ends(with_next, np.arange(len(with_next)), opposite)[: count - first]
        self._answers.append(_Answer(high, int(count), ends))
        if not count:
            return 0, None
        numbers = np.arange(count - first)
        lead = self._timing.edge.lead
        return first, Edge(times[first:count], numbers, len(numbers), self._steps, lead, ends)

    def was_right(self, final: Edge, clock_shift: int) -> bool:
        """Tell whether all answers hold for the file's triggers, whose clock may be ahead."""
        steps_ahead = clock_shift * self._steps
        times = self._own.times
        if not np.array_equal(final.times, times + steps_ahead):
            return False
        needs_numbers = not isinstance(self._timing, Folded)
        if needs_numbers and final.numbers[-1] != len(times) - 1:
            return False
        ticks = np.array([answer.tick for answer in self._answers], np.int64)
        counts = times.searchsorted(self._find_limit(ticks), "right")
        if counts.tolist() != [answer.begun for answer in self._answers]:
            return False
        return all(_has_same_ends(answer, final, steps_ahead) for answer in self._answers)


def _has_same_ends(answer: _Answer, final: Edge, steps_ahead: int) -> bool:
    if answer.ends is None:
        return True
    assert final.ends is not None
    given = np.where(answer.ends == pulses.NO_END, pulses.NO_END, answer.ends + steps_ahead)
    return np.array_equal(given, final.ends[answer.begun - len(given) : answer.begun])
