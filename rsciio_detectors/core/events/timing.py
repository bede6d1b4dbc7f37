"""When frames begin and end, for events that have times, and which frame each event is in."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from ..frames.source import frame_index
from ..io import limits
from ..io.errors import FormatError, warn
from ..io.scratch import scratch
from ..options.given import Options
from ..signal import units
from ..types import Array, Quantity
from .detector import Detector
from .source import NEVER, TimedEvents


def exact_ticks(duration: Quantity, detector: Detector, name: str) -> Fraction:
    """Return an option in ticks, taking its decimal digits as exact."""
    ticks = Fraction(repr(units.magnitude(duration, "ns", name, positive=False))) / detector.tick
    if abs(ticks) >= 2**60:
        raise ValueError(f"{name}={duration!r} is longer than any acquisition")
    return ticks


def _first_ticks(origin: Fraction, *terms: tuple[Array, Fraction]) -> Array:
    """Return the first tick at or after ``origin`` plus each term's counts times its step."""
    scale = math.lcm(origin.denominator, *(step.denominator for _, step in terms))
    reach = abs(origin) + sum((int(counts.max()) + 1) * abs(step) for counts, step in terms)
    kind = np.int64 if (reach + 1) * scale < 2**62 else object
    scaled = sum(counts.astype(kind) * int(step * scale) for counts, step in terms)
    rounded_up = (scaled + int(origin * scale) + scale - 1) // scale
    ticks: Array = np.minimum(rounded_up, NEVER).astype(np.int64)
    return ticks


@dataclass(frozen=True)
class Timing:
    """When frames begin, in ticks. After each `line` frames comes a pause of `flyback`."""

    offset: Fraction
    period: Fraction
    flyback: Fraction
    line: int

    @classmethod
    def of(cls, options: Options, detector: Detector) -> Self | None:
        """Check the options. Without ``frame_time`` there are no frames."""
        offset, flyback = options.time_offset, options.flyback_time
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
        return cls(start, exact_ticks(options.frame_time, detector, "frame_time"), pause, line)

    def begun_by(self, tick: int) -> int:
        """Return the number of frames that begin at or before a tick."""
        lines, rest = divmod(tick - self.offset, self.line * self.period + self.flyback)
        return max(0, lines * self.line + min(self.line, rest // self.period + 1))

    def index(self, count: int) -> Array:
        """Return the table of frames, whose ranges are ticks."""
        numbers = np.arange(count)
        terms = (numbers, self.period), (numbers // self.line, self.flyback)
        starts = _first_ticks(self.offset, *terms)
        return frame_index(starts, _first_ticks(self.offset + self.period, *terms), events=0)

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
        asked, first = max(0, options.last_frame or 0), options.first_frame or 0
        if options.navigation_shape and options.last_frame is None and first >= 0:
            group = options.group_frames or 1
            asked = first + math.prod(options.navigation_shape) * group
            if not fault and count <= asked - options.navigation_shape[0] * group:
                warn(
                    f"the hits end in frame {count}, so the rest of the scan's {asked} frames "
                    "are empty"
                )
            if count > limits.FRAMES_OF_HITS >= asked:
                warn(f"left out the last {count - asked} frames, beyond navigation_shape")
                count = asked
        elif asked and first >= 0:
            count = min(count, asked)
        count = count if fault else max(count, asked, 1)
        what = "without last_frame, the number of frames"
        limits.require_at_most(count, limits.FRAMES_OF_HITS, what, source.path)
        return count


def slots_by_time(ticks: Array, frames: Array, slots: Array) -> Array:
    """Return the slot of each tick's frame in a table of frames, or -1 if it lies in none."""
    from . import timing_kernels

    if len(slots) != len(frames):
        raise ValueError("each frame needs a slot")
    if not (len(ticks) and len(frames)):
        return np.full(len(ticks), -1, np.int64)
    found, guide = np.empty(len(ticks), np.int64), scratch("guide", len(ticks) + 8, np.int64)
    timing_kernels.assign(ticks, frames["start"], frames["stop"], slots, guide, found)
    return found
