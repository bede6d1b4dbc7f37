"""When frames begin and end, for events that have times, and which frame each event is in."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

import numpy as np

from ..frames.ranges import frames_of_scans, what_would_fit
from ..io import limits
from ..io.errors import FormatError, warn
from ..io.scratch import scratch
from ..options.given import Options
from ..signal import units
from ..types import Array, Quantity
from .detector import Detector
from .source import NEVER, EventSource, TimedEvents
from .triggers import Edge


def exact_ticks(duration: Quantity, detector: Detector, name: str) -> Fraction:
    """Return an option in ticks, taking its decimal digits as exact."""
    ticks = Fraction(repr(units.magnitude(duration, "ns", name, positive=False))) / detector.tick
    if abs(ticks) >= 2**60:
        raise ValueError(f"{name}={duration!r} is longer than any acquisition")
    return ticks


def _first_ticks(origin: Fraction, *terms: tuple[Array, Fraction]) -> Array:
    """Return the first tick at or after ``origin`` plus each term's counts times its step."""
    scale = math.lcm(origin.denominator, *(step.denominator for _, step in terms))
    reach = abs(origin) + sum((int(np.abs(counts).max()) + 1) * abs(step) for counts, step in terms)
    fits = (reach + 1) * scale < 2**62
    ticks, *others = (
        (counts if fits else counts.astype(object)) * int(step * scale) for counts, step in terms
    )
    for term in others:
        ticks += term
    ticks += int(origin * scale) + scale - 1  # so that the division rounds up
    if scale > 1:
        ticks //= scale
    return ticks if fits else np.minimum(ticks, NEVER).astype(np.int64)


@dataclass(frozen=True)
class Timing:
    """When frames begin, in ticks. After each `line` frames comes a pause of `flyback`."""

    offset: Fraction
    period: Fraction
    flyback: Fraction
    line: int
    edge: Edge | None = None
    """The triggers that the subclasses count from."""

    folds: ClassVar[bool] = False
    """Whether the frames are cut by `Edge.since` and not by the ticks themselves."""

    @staticmethod
    def of(options: Options, source: EventSource) -> "Timing | None":
        """Check the options. Without ``frame_time`` or ``trigger`` there are no frames."""
        offset, flyback, detector = options.time_offset, options.flyback_time, source.detector
        if isinstance(source, TimedEvents) and source.edge is not None:
            return _triggered(options, source, source.edge)
        if options.frame_time is None:
            if offset is not None or flyback is not None or options.navigation_shape:
                raise ValueError("time_offset, flyback_time and navigation_shape need frame_time")
            return None
        pause, line = Fraction(0), 1
        if flyback is not None:
            pause = exact_ticks(flyback, detector, "flyback_time")
            if not options.navigation_shape or pause < 0:
                raise ValueError("flyback_time needs navigation_shape, and cannot be negative")
            line = options.navigation_shape[0] * (options.group_frames or 1)
            if options.first_frame:
                raise ValueError("with flyback_time, set the start of the scan by time_offset")
        start = Fraction(0) if offset is None else exact_ticks(offset, detector, "time_offset")
        return Timing(start, exact_ticks(options.frame_time, detector, "frame_time"), pause, line)

    def begun_by(self, tick: int) -> int:
        """Return the number of frames that begin at or before a tick."""
        lines, rest = divmod(tick - self.offset, self.line * self.period + self.flyback)
        return max(0, lines * self.line + min(self.line, rest // self.period + 1))

    def edges(self, start: int, stop: int) -> tuple[Array, Array]:
        """Return the first tick of each frame in a range, and the first tick after each."""
        numbers = np.arange(start, stop + 1)
        if not self.flyback:
            edges = _first_ticks(self.offset, (numbers, self.period))
            return edges[:-1], edges[1:]
        terms = (numbers[:-1], self.period), (numbers[:-1] // self.line, self.flyback)
        return _first_ticks(self.offset, *terms), _first_ticks(self.offset + self.period, *terms)

    def frame_count(self, source: TimedEvents, options: Options) -> int:
        """Return the number of frames up to the last event, or as many as the options ask for."""
        count, fault = 0, source.fault
        if len(source):
            last = int(source.index["high"].max())
            # After a fault, events of the latest frames would have come later in the file.
            count = self.begun_by(last - source.disorder) - 1 if fault else self.begun_by(last)
        if fault and count < 1:
            cause = f"{fault.cause}, and no whole frame lies before that"
            raise FormatError(source.path, cause, fault.place)
        asked = frames_asked_for(options) or max(0, options.last_frame or 0)
        if frames_asked_for(options) and options.last_frame is None:
            line = options.navigation_shape[0] * (options.group_frames or 1)
            if not fault and count <= asked - line:
                reached = count + line - 1 - (options.first_frame or 0)  # a begun line counts
                warn(
                    f"the hits end in frame {count}, so the rest of the scan's {asked} frames are "
                    f"empty; {what_would_fit(options, reached)}"
                )
            if count > limits.FRAMES_OF_HITS >= asked:
                warn(
                    f"the reader left out the last {count - asked} frames, beyond navigation_shape"
                )
                count = asked
        elif frames_asked_for(options):
            count = min(count, asked)
        count = count if fault else max(count, asked, 1)
        what = "without last_frame, the number of frames"
        limits.require_at_most(count, limits.FRAMES_OF_HITS, what, source.path)
        return count


@dataclass(frozen=True)
class _AfterTriggers(Timing):
    """Each trigger begins a line of frames. With a period of 0, its one frame lasts to the next."""

    end: int = NEVER
    """The tick after the last event."""

    def edges(self, start: int, stop: int) -> tuple[Array, Array]:
        assert self.edge is not None
        edge, (lines, places) = self.edge, np.divmod(np.arange(start, stop), self.line)
        rows = np.searchsorted(edge.numbers, lines)
        is_lost = edge.numbers[rows] != lines

        def ticks(rows: Array, places: Array) -> Array:
            times = edge.times[rows.clip(max=len(edge.times) - 1)]
            step = Fraction(1, edge.steps_per_tick)
            return _first_ticks(self.offset, (times, step), (places, self.period))

        begin = ticks(rows, 0 * places)
        last = NEVER if self.period else np.maximum(self.end, begin)
        following = np.where(rows + 1 < len(edge.times), ticks(rows + 1, 0 * places), last)
        following = np.where(is_lost, begin, following)
        stops = np.minimum(ticks(rows, places + 1), following) if self.period else following
        return np.minimum(ticks(rows, places), following), stops

    def frame_count(self, source: TimedEvents, options: Options) -> int:
        assert self.edge is not None
        count = self.edge.count * self.line
        if count > limits.FRAMES_OF_HITS >= (asked := frames_asked_for(options) or count):
            count = asked
        limits.require_at_most(count, limits.FRAMES_OF_HITS, "the number of frames", source.path)
        if source.fault:
            count = int(np.searchsorted(self.edges(0, count)[1], self.end - source.disorder))
            if not count:
                cause = f"{source.fault.cause}, and no whole frame lies before that"
                raise FormatError(source.path, cause, source.fault.place)
        return count


@dataclass(frozen=True)
class _ByDelay(Timing):
    """Frames of the time since the latest trigger, in the triggers' own steps."""

    folds: ClassVar[bool] = True

    def frame_count(self, source: TimedEvents, options: Options) -> int:
        def longest(batch: tuple[int, TimedEvents]) -> int:
            assert self.edge is not None
            ticks = batch[1].read(frozenset({"tick"}), borrow=True)["tick"]
            return int(self.edge.since(ticks)[1].max(initial=0))

        count = frames_asked_for(options) or max(
            1, self.begun_by(max(options.workers.map(longest, source.batches()), default=0))
        )
        what = "without last_frame, the number of frames"
        limits.require_at_most(count, limits.FRAMES_OF_HITS, what, source.path)
        return count


def _triggered(options: Options, source: TimedEvents, edge: Edge) -> Timing:
    if options.flyback_time is not None:
        raise ValueError("with trigger each line begins at a trigger, so drop flyback_time")
    offset, period = (
        Fraction(0) if value is None else exact_ticks(value, source.detector, name)
        for name, value in (
            ("time_offset", options.time_offset),
            ("frame_time", options.frame_time),
        )
    )
    if period and not options.navigation_shape:
        steps = edge.steps_per_tick
        return _ByDelay(offset * steps, period * steps, Fraction(0), 1, edge)
    line = options.navigation_shape[0] * (options.group_frames or 1) if period else 1
    end = int(source.index["high"].max(initial=0)) + 1
    # A line may overrun by a tick through rounding alone.
    if (np.diff(edge.times) < float((line * period - 1) * edge.steps_per_tick)).any():
        warn("some lines last longer than the time to the next trigger, and are cut off there")
    return _AfterTriggers(offset, period, Fraction(0), line, edge, end)


def frames_asked_for(options: Options) -> int | None:
    """Return how many frames the options reach to, if that does not depend on the last event."""
    first, last = options.first_frame or 0, options.last_frame
    if first < 0 or (last is not None and last <= 0):
        return None
    if last is None and options.navigation_shape:
        return int(first + frames_of_scans(options))
    return last  # type: ignore[no-any-return]


def slots_by_time(
    ticks: Array, starts: Array, stops: Array, slots: Array, span: tuple[int, int] | None = None
) -> Array:
    """Return the slot of each tick's frame, or -1 if it lies in none.

    `span` is the lowest and the highest tick, if they are known. The result is valid until this
    thread asks again.
    """
    from . import timing_kernels

    if not len(starts) == len(stops) == len(slots):
        raise ValueError("each frame needs a start, a stop and a slot")
    if not (len(ticks) and len(slots)):
        return np.full(len(ticks), -1, np.int32)
    low, high = span or (int(ticks.min()), int(ticks.max()))
    found, guide = (
        scratch("slots", len(ticks), np.int32),
        scratch("guide", len(ticks) + 8, np.int64),
    )
    timing_kernels.assign(ticks, low, high, starts, stops, slots, guide, found)
    return found
