"""From the options to stretches of time: the run, the triggers, and the frames of timed events."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from ..events.columns import row_count
from ..events.detector import Detector
from ..events.pipeline import iter_selected
from ..events.selection import Selection
from ..events.source import NEVER, TimedEvents
from ..events.times.timing import Folded, Pulsed, Regular, Timing, Triggered
from ..events.times.triggers import Edge
from ..execute.fused import FusedRun
from ..io import limits
from ..io.errors import FormatError, OptionError, warn
from ..io.workers import Workers
from ..maps.frame_map import FrameMap
from ..options.given import Options
from ..options.option import TABLE, Trait
from ..plan.plan import Acquisition, Trigger
from ..signal import exposures, units
from ..signal.axes import Axis, stack_axis, steady_period
from ..signal.metadata import get_item, get_number
from ..types import Quantity, Tree
from .frames import arrange_axes, group_frames
from .pulsed_lines import time_by_pulses
from .scans import count_frames_in_line, count_frames_of_scan, suggest_scan

_TICKS = frozenset({"tick"})
_OVERRUN = 1.05
"""Hits may come a little after the stated end. Later ones show that it is not their end."""


def exact_ticks(duration: Quantity, detector: Detector, name: str) -> Fraction:
    """Return an option in ticks, taking its decimal digits as exact."""
    nanoseconds = units.magnitude(duration, "ns", name, positive=False)
    ticks = Fraction(repr(nanoseconds)) / detector.tick
    if abs(ticks) >= 2**60:
        raise OptionError(name, f"{name}={duration!r} is longer than any acquisition")
    return ticks


def check_run(source: TimedEvents, options: Options) -> int | None:
    """Return the run that was asked for, counted from 0. None stands for several."""
    runs = source.runs
    if options.run is not None:
        if options.run not in range(-runs, runs):
            cause = f"run={options.run!r} is not one of the file's {runs} runs, which count from 0"
            raise OptionError("run", cause)
        return options.run % runs
    if runs == 1:
        return 0
    if options.has(Trait.CUTS_TIME) or options.time_window is not None:
        cause = f"the file has {runs} runs, each with its own clock"
        raise OptionError("run", f"{cause}: pick one with run=0, run=1, ...")
    return None


def take_run(source: TimedEvents, run: int | None) -> TimedEvents:
    """Return the events of one run, or of all. The triggers stay behind, to keep a task small."""
    if run is not None and source.runs > 1:
        source = source.take(source.index["run"] == run)
    return replace(source, triggers=None)


def choose_trigger(source: TimedEvents, run: int | None, options: Options) -> Trigger | None:
    """Return the chosen edge of the triggers of a run, given the events of all runs."""
    if not (options.trigger and source.triggers):
        return None
    holdoff = find_holdoff(source, options)
    edge = source.triggers.of_run(run or 0).chosen(options.trigger, source.path, holdoff)
    offset = _optional_ticks(options.time_offset, source.detector, "time_offset")
    if offset < 0:  # frames then begin before their trigger, and end as much before the next
        lead = math.floor(-offset * edge.steps_per_tick)
        if lead >= 2**60:
            cause = f"time_offset={options.time_offset!r} is longer than any acquisition"
            raise OptionError("time_offset", cause)
        edge = replace(edge, lead=lead)
    early = None
    if options.use != TABLE:
        early = _count_events_before(take_run(source, run), edge.first_tick, options.workers)
    return Trigger(options.trigger, edge, early)


def find_holdoff(source: TimedEvents, options: Options) -> int:
    """Return ``trigger_holdoff`` in the steps of a source's triggers."""
    assert source.triggers is not None
    holdoff = _optional_ticks(options.trigger_holdoff, source.detector, "trigger_holdoff")
    return min(math.ceil(holdoff * source.triggers.steps_per_tick), 2**60)


def _count_events_before(source: TimedEvents, tick: int, workers: Workers) -> int:
    """Return the number of events before a tick. Only the pieces around it are decoded."""
    is_before = source.index["high"] < tick
    rest = iter_selected(source.take(~is_before), Selection(stop=tick), _TICKS, workers)
    return int(source.index["events"][is_before].sum()) + sum(map(row_count, rest))


def find_acquisition(
    source: TimedEvents, run: int | None, metadata: Tree, options: Options
) -> Acquisition | None:
    """Return when the detector was recording a run. Several runs have no one clock."""
    if run is None:
        return None
    if run > 0:  # the metadata are those of the first run
        return Acquisition(0, source.last_tick + 1, end_is_known=False)
    ticks_per_second = 10**9 / float(source.detector.tick)

    def in_ticks(seconds: float) -> int:
        return round(min(max(seconds * ticks_per_second, 0), NEVER))

    start = in_ticks(exposures.acquisition_start(metadata))
    at_least = Acquisition(start, source.last_tick + 1, end_is_known=False)
    duration = get_number(metadata, exposures.SECONDS)
    unit = str(get_item(metadata, f"{exposures.SECONDS}_units", "s"))
    if source.fault or not duration or not units.converts(unit, "s"):
        return at_least
    stop = min(start + in_ticks(units.convert(duration, unit, "s")), NEVER)
    goes_by_time = options.has(Trait.CUTS_TIME) or options.time_window is not None
    if goes_by_time and source.last_tick > stop * _OVERRUN:
        return at_least
    return Acquisition(start, stop, end_is_known=True)


def guess_triggered_frames(source: TimedEvents, trigger: Trigger, options: Options) -> FrameMap:
    """Return the frames that the options ask for, or an open map if they leave that to the file."""
    timing = _time_by_triggers(source, trigger.edge, options)
    count = frames_asked_for(options)
    if count is None:
        return FrameMap(0, 0, 0, timing=timing)
    return replace(group_frames(options, count), timing=timing)


def map_timed_frames(
    source: TimedEvents, trigger: Trigger | None, options: Options, fused: FusedRun | None
) -> FrameMap:
    """Return the frame map of the events of one run, or without a timing their one frame."""
    if trigger:
        timing: Timing | None = _time_by_triggers(source, trigger.edge, options)
    else:
        timing = _time_by_clock(source.detector, options)
    if options.use == TABLE and not options.rearranges_frames and options.frame_time is None:
        timing = None  # triggers alone only give each event its delay
    if timing is None:
        if options.use == TABLE and options.rearranges_frames:
            cause = "the options that pick or group frames need frame_time"
            raise OptionError("frame_time", cause)
        frames = group_frames(options, 1)
        return replace(frames, axes=arrange_axes(frames, None, stack_axis(1), options))

    count = _count_frames(source, timing, options, fused)
    if isinstance(timing, Regular) and not timing.offset:
        _warn_of_negative_times(source, options.workers)
    frames = group_frames(options, count)
    line = _time_axis(timing, count, source.detector)
    return replace(frames, timing=timing, axes=arrange_axes(frames, None, line, options))


def _optional_ticks(duration: Quantity | None, detector: Detector, name: str) -> Fraction:
    if duration is None:
        return Fraction(0)
    return exact_ticks(duration, detector, name)


def _time_by_clock(detector: Detector, options: Options) -> Regular | None:
    flyback = options.flyback_time
    if options.frame_time is None:
        if options.time_offset is not None or flyback is not None or options.navigation_shape:
            cause = "time_offset, flyback_time and navigation_shape need frame_time"
            raise OptionError("frame_time", cause)
        return None
    offset = _optional_ticks(options.time_offset, detector, "time_offset")
    period = exact_ticks(options.frame_time, detector, "frame_time")
    if flyback is None:
        return Regular(offset, period)
    pause = exact_ticks(flyback, detector, "flyback_time")
    if not options.navigation_shape or pause < 0:
        cause = "flyback_time needs navigation_shape, and cannot be negative"
        raise OptionError("flyback_time", cause)
    if options.first_frame:
        cause = "with flyback_time, set the start of the scan by time_offset"
        raise OptionError("first_frame", cause)
    return Regular(offset, period, pause, count_frames_in_line(options))


def _time_by_triggers(source: TimedEvents, edge: Edge, options: Options) -> Timing:
    if options.flyback_time is not None:
        cause = "with trigger each line begins at a trigger, so drop flyback_time"
        raise OptionError("flyback_time", cause)
    offset = _optional_ticks(options.time_offset, source.detector, "time_offset")
    if options.flyback_frames and options.frame_time is not None:
        cause = "with trigger and frame_time each line begins at a trigger, so drop flyback_frames"
        raise OptionError("flyback_frames", cause)
    if options.times_lines_by_pulses:
        return time_by_pulses(source, edge, offset, options)
    period = _optional_ticks(options.frame_time, source.detector, "frame_time")
    steps = edge.steps_per_tick
    if period and not options.navigation_shape:
        return Folded(Regular(offset * steps, period * steps), edge)
    line = count_frames_in_line(options) if period else 1
    # A line may overrun by a tick through rounding alone.
    if (np.diff(edge.times) < float((line * period - 1) * steps)).any():
        warn(
            "some lines last longer than the time to the next trigger, so they end early at that "
            "trigger"
        )
    return Triggered(offset, period, line, edge, end=source.last_tick + 1)


def frames_asked_for(options: Options) -> int | None:
    """Return how many frames the options reach to, if that does not depend on the last event."""
    first = options.first_frame or 0
    last = options.last_frame
    if first < 0 or (last is not None and last <= 0):
        return None
    if last is None and options.navigation_shape:
        if options.navigation_shape[-1] == -1:
            return None
        size = options.group_frames or 1
        return first + count_frames_of_scan(options.navigation_shape, size, options)
    return last


def _count_frames(
    source: TimedEvents, timing: Timing, options: Options, fused: FusedRun | None
) -> int:
    """Return the number of frames up to the last event, or as many as the options ask for."""
    if isinstance(timing, Triggered | Pulsed):
        return _count_triggered_frames(source, timing, options)
    if isinstance(timing, Regular):
        count = _count_regular_frames(source, timing, options)
    elif asked := frames_asked_for(options):
        count = asked
    else:
        longest = fused.longest_delay_for(timing) if fused else None
        if longest is None:
            longest = _find_longest_delay(source, timing, options.workers)
        count = max(1, timing.delays.count_begun_by(longest))
    what = "without last_frame, the number of frames"
    if frames_asked_for(options):
        what = "the number of frames that the options ask for"
    limits.require_at_most(count, limits.FRAMES_OF_HITS, what, source.path)
    return count


def _count_regular_frames(source: TimedEvents, timing: Regular, options: Options) -> int:
    # In a file that ends early, events of the latest frames would have come later.
    whole = timing.count_begun_by(source.last_tick - source.disorder) - 1 if len(source) else 0
    count = 0
    if source.fault:
        if whole < 1:
            raise _no_whole_frame(source, source.fault)
        count = whole
    elif len(source):
        count = timing.count_begun_by(int(source.index["high"].max()))

    asked = frames_asked_for(options)
    if asked and options.last_frame is None:
        if not source.fault and count <= asked - count_frames_in_line(options):
            first = options.first_frame or 0
            if options.salvage and count - 1 > first:
                # A file without a fault may be shorter than the disorder that is allowed for.
                return whole if whole > first else count - 1
            _warn_of_unfinished_scan(count, asked, options)
        if count > limits.FRAMES_OF_HITS >= asked:
            warn(f"dropped the last {count - asked} frames, which lie beyond navigation_shape")
            count = asked
    elif asked:
        count = min(count, asked)
    if source.fault:
        return count
    if not asked and options.last_frame is None and (options.first_frame or 0) >= 0:
        count = _complete_line(count, options)
    return max(count, asked or options.last_frame or 0, 1)


def _complete_line(count: int, options: Options) -> int:
    """Return the frames to the end of the line that has begun, whose last ones may have no hit."""
    if len(options.navigation_shape or ()) < 2:
        return count
    line = count_frames_in_line(options)
    into_line = (count - 1 - (options.first_frame or 0)) % (line + (options.flyback_frames or 0))
    return count + max(0, line - 1 - into_line)


def _warn_of_unfinished_scan(count: int, asked: int, options: Options) -> None:
    assert options.navigation_shape
    stride = count_frames_in_line(options) + (options.flyback_frames or 0)
    lines = math.ceil((count - (options.first_frame or 0)) / stride)  # one that has begun counts
    positions = max(0, lines) * options.navigation_shape[0]
    advice = suggest_scan(options.navigation_shape, positions, options)
    warn(
        f"the hits end in frame {count}, so the rest of the scan's {asked} frames are empty; "
        + advice
    )


def _count_triggered_frames(
    source: TimedEvents, timing: Triggered | Pulsed, options: Options
) -> int:
    count = timing.edge.count * timing.line
    end = source.last_tick + 1
    if isinstance(timing, Pulsed):
        if not timing.widths[-1]:  # the file ends within this pulse
            count -= timing.line
        if not source.fault:
            last_edge = int(timing.edge.times[-1] + timing.widths[-1])
            end = max(end, last_edge // timing.edge.steps_per_tick + 2)
    asked = frames_asked_for(options) or count
    if count > limits.FRAMES_OF_HITS >= asked:
        count = asked
    limits.require_at_most(count, limits.FRAMES_OF_HITS, "the number of frames", source.path)
    is_unfinished_scan = options.salvage and options.navigation_shape and count < asked
    if not (source.fault or is_unfinished_scan):
        return count
    stops = timing.stretches(0, count).stops
    if whole := int(np.searchsorted(stops, end - source.disorder)):
        return whole
    if source.fault:
        raise _no_whole_frame(source, source.fault)
    return int(np.searchsorted(stops, end))


def _no_whole_frame(source: TimedEvents, fault: FormatError) -> FormatError:
    cause = f"{fault.cause}, and there is no complete frame before that"
    return FormatError(source.path, cause, fault.place)


def _find_longest_delay(source: TimedEvents, timing: Folded, workers: Workers) -> int:
    def longest_in(batch: tuple[int, TimedEvents]) -> int:
        _, pieces = batch
        ticks = pieces.read(_TICKS, borrow=True)["tick"]
        _, (_, longest) = timing.edge.find_delays(ticks, at_least=0)
        return int(longest)

    return max(workers.map(longest_in, source.batches()), default=0)


def _warn_of_negative_times(source: TimedEvents, workers: Workers) -> None:
    if (source.index["low"] < 0).any() and (early := _count_events_before(source, 0, workers)):
        warn(f"{early} hits have a time below 0, and are in no frame; time_offset can include them")


def _time_axis(timing: Timing, count: int, detector: Detector) -> Axis:
    """Return the axis over all frames of a timing."""
    seconds = detector.tick / 10**9
    if isinstance(timing, Folded):
        seconds /= timing.edge.steps_per_tick
        delays = timing.delays
        axis = stack_axis(count, float(delays.period * seconds), float(delays.offset * seconds))
        return replace(axis, name="delay")
    if timing.period:
        return stack_axis(count, float(timing.period * seconds), float(timing.offset * seconds))
    starts = timing.stretches(0, count).starts * float(seconds)
    if period := steady_period(starts):
        return stack_axis(count, period, float(starts[0]))
    return stack_axis(count)
