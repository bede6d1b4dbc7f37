"""From a plan to its events: as a stream of pieces, or as one table."""

from collections.abc import Iterator

import numpy as np

from ..events.columns import concatenate, row_count, take
from ..events.detector import Detector
from ..events.pipeline import iter_selected
from ..events.source import EVERY_COLUMN, INTERNAL_COLUMNS, EventSource, FramedEvents
from ..events.times.timing import Folded, slots_by_time
from ..events.times.triggers import Edge
from ..io.workers import ONE_THREAD, Workers
from ..maps.frame_map import FrameMap, scan_name
from ..plan.plan import Plan
from ..types import Array, Columns

_EVENTS_AT_ONCE = 2**16


def events_of(plan: Plan) -> EventSource:
    """Return the source of a plan's events, with only the stored frames that its result holds.

    Each frame has its number in the frame map, so after salvage too it is that of the signal.
    """
    source = plan.source
    assert isinstance(source, EventSource)
    if not isinstance(source, FramedEvents):
        return source
    frames = plan.frames
    numbers = np.arange(frames.frame_count)
    if frames.intact is not None:
        numbers = numbers[frames.intact]
    rows = frames.members(0, frames.image_count).rows
    return source.take(rows).renumber(numbers[rows])


def make_event_stream(plan: Plan) -> Iterator[Columns]:
    """Yield the events in pieces of bounded size. There is always one, which has the columns."""
    source = events_of(plan)
    detector = source.detector
    wanted = EVERY_COLUMN
    if plan.frames.timing or plan.trigger:
        wanted |= {"tick"}
    place_in_frames = _FramePlacer(plan.frames) if _needs_placing(plan.frames) else None
    if isinstance(source, FramedEvents) and not len(source):
        # Every frame is lost or left out, so any other one shows what the columns are.
        assert isinstance(plan.source, FramedEvents)
        pieces = iter_selected(plan.source.take(slice(1)), plan.selection, wanted, ONE_THREAD)
        pieces = (take(piece, slice(0)) for piece in pieces)
    else:
        pieces = iter_selected(source, plan.selection, wanted, plan.workers)
    for piece in pieces:
        if plan.pixels.is_turned:
            piece = plan.pixels.turn.move(piece, detector.grid(detector.fineness))
        if plan.trigger:
            piece = _add_delays(piece, plan.trigger.edge, detector, ONE_THREAD)
        if place_in_frames:
            piece = place_in_frames(piece)
        yield {name: values for name, values in piece.items() if name not in INTERNAL_COLUMNS}


def make_table(plan: Plan) -> Columns:
    """Return all events."""
    takes_all = plan.selection.keeps_unmasked and plan.selection.mask is None
    if takes_all and not plan.pixels.is_turned and not _needs_placing(plan.frames):
        source = events_of(plan)
        events = source.read_at_once(plan.workers)
        if events is not None and plan.trigger:
            return _add_delays(events, plan.trigger.edge, source.detector, plan.workers)
        if events is not None:
            return events
    return concatenate(list(make_event_stream(plan)), plan.workers)


def _needs_placing(frames: FrameMap) -> bool:
    """Tell whether events get another frame than the one that they are stored in."""
    return bool(frames.timing or frames.scan or frames.size > 1 or frames.extra or frames.spread)


class _FramePlacer:
    """Gives events their frame and their position in the scan, and drops those that have none."""

    def __init__(self, frames: FrameMap) -> None:
        self._frames = frames
        counted = frames.spread_over_range(np.arange(frames.used_count))
        self._counted_from_start = np.where(frames.slots() < 0, -1, counted)
        if frames.timing:
            self._stretches = frames.timing.stretches(frames.start, frames.stop)

    def __call__(self, events: Columns) -> Columns:
        frames = self._frames
        from_start = self._find_frames(events)
        is_inside = from_start >= 0
        if not is_inside.all():
            events = take(events, is_inside)
            from_start = from_start[is_inside]
        passes, within_pass = np.divmod(from_start, frames.frames_per_pass)
        positions = frames.positions_of(within_pass)
        numbers = frames.start + passes * frames.position_count + frames.groups_of(within_pass)
        # The column comes first, and replaces any stored one.
        placed = {"frame": numbers} | events
        placed["frame"] = numbers
        for axis, size in enumerate(frames.scan):
            positions, placed[scan_name(axis)] = np.divmod(positions, size)
        return placed

    def _find_frames(self, events: Columns) -> Array:
        """Return each event's frame, counted from the range's start without flyback, or -1."""
        timing = self._frames.timing
        if timing is None:
            stored: Array = self._counted_from_start[events["frame"] - self._frames.start]
            return stored
        ticks = events["tick"]
        if isinstance(timing, Folded):
            ticks, _ = timing.edge.find_delays(ticks)
        return slots_by_time(ticks, self._stretches, self._counted_from_start).astype(np.int64)


def _add_delays(events: Columns, edge: Edge, detector: Detector, workers: Workers) -> Columns:
    """Add each event's trigger and its delay, and leave out the events that have none."""
    count = row_count(events)
    nanoseconds = float(detector.tick)
    events = events | {"trigger": np.empty(count, np.int64), "delay": np.empty(count)}

    def fill(start: int) -> int:
        """Fill in some rows. Return where they end if any came before the first trigger, or 0."""
        some = take(events, slice(start, start + _EVENTS_AT_ONCE))
        ticks = some.get("tick")
        if ticks is None:
            ticks = np.rint(some["time"] / nanoseconds).astype(np.int64)
        some["trigger"][:], steps = edge.since(ticks)
        np.divide(steps * nanoseconds, edge.steps_per_tick, out=some["delay"])
        return start + len(ticks) if some["trigger"].min() < 0 else 0

    # Early events lie near the start, so only that part of the columns is closed up.
    end = max(workers.map(fill, range(0, count, _EVENTS_AT_ONCE)), default=0)
    kept = np.flatnonzero(events["trigger"][:end] >= 0)
    first = end - len(kept)
    if first:
        for values in events.values():
            values[first:end] = values[kept]
    return take(events, slice(first, None))
