"""When frames begin and end, for events that have times, and which frame each event is in."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...io.scratch import scratch
from ...types import Array
from ..source import NEVER
from .pulses import NO_END
from .triggers import Edge


class Stretches(NamedTuple):
    """For each of some frames, its first tick and the first tick after it."""

    starts: Array
    stops: Array


def _first_ticks(origin: Fraction, *terms: tuple[Array, Fraction]) -> Array:
    """Return the first tick at or after ``origin`` plus each term's counts times its step."""
    # On a scale where every step is whole, no frame's edge is rounded to the wrong tick.
    scale = math.lcm(origin.denominator, *(step.denominator for _, step in terms))
    reach = abs(origin)
    for counts, step in terms:
        reach += (int(np.abs(counts).max()) + 1) * abs(step)
    fits_64_bits = (reach + 1) * scale < 2**62
    products = []
    for counts, step in terms:
        if not fits_64_bits:
            counts = counts.astype(object)
        products.append(counts * int(step * scale))
    ticks: Array = products[0]
    for product in products[1:]:
        ticks += product
    ticks += int(origin * scale) + scale - 1  # so that the division rounds up
    if scale > 1:
        ticks //= scale
    if fits_64_bits:
        return ticks
    return np.minimum(ticks, NEVER).astype(np.int64)


@dataclass(frozen=True)
class Regular:
    """Frames of one `period` from an `offset`, in ticks. After each `line` comes a `flyback`."""

    offset: Fraction
    period: Fraction
    flyback: Fraction = Fraction(0)
    line: int = 1

    def count_begun_by(self, tick: int) -> int:
        """Return the number of frames that begin at or before a tick."""
        lines, rest = divmod(tick - self.offset, self.line * self.period + self.flyback)
        return max(0, lines * self.line + min(self.line, rest // self.period + 1))

    def stretches(self, start: int, stop: int) -> Stretches:
        """Return the stretch of time of each frame from `start` up to `stop`."""
        if not self.flyback:
            edges = _first_ticks(self.offset, (np.arange(start, stop + 1), self.period))
            return Stretches(edges[:-1], edges[1:])
        numbers = np.arange(start, stop)
        terms = [(numbers, self.period), (numbers // self.line, self.flyback)]
        starts = _first_ticks(self.offset, *terms)
        return Stretches(starts, _first_ticks(self.offset + self.period, *terms))


@dataclass(frozen=True)
class Triggered:
    """Each trigger begins a `line` of frames. With a period of 0, its frame lasts to the next."""

    offset: Fraction
    period: Fraction
    line: int
    edge: Edge
    end: int
    """The tick after the last event."""

    def stretches(self, start: int, stop: int) -> Stretches:
        """Return the stretch of time of each frame. Those of a lost trigger are empty."""
        lines, places = np.divmod(np.arange(start, stop), self.line)
        rows = np.searchsorted(self.edge.numbers, lines)
        is_beyond = rows == len(self.edge.times)  # the last triggers are lost
        rows[is_beyond] -= 1
        line_start = self._ticks(rows, np.where(is_beyond, self.line, 0))
        if not self.period:
            line_start[is_beyond] = np.maximum(self.end, line_start[is_beyond])

        next_line = self._ticks(rows + 1, np.zeros_like(places))
        is_last = rows + 1 >= len(self.edge.times)
        if self.period:
            next_line[is_last] = NEVER
        else:
            next_line[is_last] = np.maximum(self.end, line_start[is_last])
        is_lost = self.edge.numbers[rows] != lines
        next_line[is_lost] = line_start[is_lost]

        places[is_beyond] = self.line
        starts = self._ticks(rows, places).clip(line_start, next_line)
        if not self.period:
            return Stretches(starts, next_line)
        return Stretches(starts, np.minimum(self._ticks(rows, places + 1), next_line))

    def _ticks(self, rows: Array, places: Array) -> Array:
        """Return when the frames at some places of their lines begin, after some triggers."""
        times = self.edge.times[rows.clip(max=len(self.edge.times) - 1)]
        step = Fraction(1, self.edge.steps_per_tick)
        return _first_ticks(self.offset, (times, step), (places, self.period))


@dataclass(frozen=True)
class Pulsed:
    """Each pulse is a `line` of frames, which share the time from its trigger to its end evenly."""

    offset: Fraction
    line: int
    edge: Edge

    @cached_property
    def widths(self) -> Array:
        """The steps that each recorded pulse lasts, or 0 if its end is not known."""
        ends = self.edge.ends
        assert ends is not None
        return np.where(ends == NO_END, 0, ends - self.edge.times)

    @property
    def period(self) -> Fraction:
        """The ticks of a frame if all pulses are equally long, or else 0."""
        widths = np.unique(self.widths[self.widths > 0])
        if len(widths) != 1:
            return Fraction(0)
        return Fraction(int(widths[0]), self.line * self.edge.steps_per_tick)

    def stretches(self, start: int, stop: int) -> Stretches:
        """Return the stretch of time of each frame. Without both edges, a line's are empty."""
        begins, widths = self._find_pulses(start, stop)
        places = np.arange(start, stop) % self.line
        step = Fraction(1, self.edge.steps_per_tick)
        share = step / self.line
        starts = _first_ticks(self.offset, (begins, step), (places * widths, share))
        stops = _first_ticks(self.offset, (begins, step), ((places + 1) * widths, share))
        return Stretches(starts, stops)

    def periods(self, count: int) -> Array:
        """Return the ticks of each of the first frames, which may be no whole numbers."""
        _, widths = self._find_pulses(0, count)
        return widths / (self.line * self.edge.steps_per_tick)

    def _find_pulses(self, start: int, stop: int) -> tuple[Array, Array]:
        """Return the beginning and the width of each frame's pulse."""
        lines = np.arange(start, stop) // self.line
        rows = np.searchsorted(self.edge.numbers, lines)
        # A lost line lies where the next one begins, or where the last one ends.
        begins = np.append(self.edge.times, self.edge.times[-1] + self.widths[-1])[rows]
        is_recorded = self.edge.numbers.take(rows, mode="clip") == lines
        return begins, np.where(is_recorded, self.widths.take(rows, mode="clip"), 0)


@dataclass(frozen=True)
class Folded:
    """Frames of the delay since a trigger, summed over all triggers."""

    delays: Regular
    """The frames, in the triggers' own steps and not in ticks."""
    edge: Edge

    def stretches(self, start: int, stop: int) -> Stretches:
        """Return the stretch of delay of each frame."""
        return self.delays.stretches(start, stop)


Timing = Regular | Triggered | Pulsed | Folded


def slots_by_time(
    ticks: Array, frames: Stretches, slots: Array, span: tuple[int, int] | None = None
) -> Array:
    """Return the slot of each tick's frame, or -1 if it lies in none.

    `span` is the lowest and the highest tick, if they are known. The result is valid until this
    thread asks again.
    """
    from . import timing_kernels

    if not len(frames.starts) == len(frames.stops) == len(slots):
        raise ValueError("each frame needs a start, a stop and a slot")
    if not (len(ticks) and len(slots)):
        return np.full(len(ticks), -1, np.int32)
    if span is None:
        span = int(ticks.min()), int(ticks.max())
    found = scratch("slots", len(ticks), np.int32)
    guide = scratch("guide", len(ticks) + 8, np.int64)
    timing_kernels.assign(ticks, *span, frames.starts, frames.stops, slots, guide, found)
    return found
