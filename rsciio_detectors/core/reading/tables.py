"""From events to the table that `read_events` returns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..events.columns import concatenate, row_count, take
from ..events.detector import Detector
from ..events.pipeline import selected_pieces
from ..events.selection import Selection, needs_times
from ..events.source import EVERY_COLUMN, INTERNAL_COLUMNS, EventSource, Unindexed
from ..events.sums import warn_of_early_events
from ..events.timing import Timing, slots_by_time
from ..events.triggers import Edge
from ..frames.corrections import Turn
from ..frames.ranges import Groups, groups_of, rearranges, scan_name
from ..frames.recording import Recording
from ..io.errors import FormatError
from ..io.workers import ONE_THREAD, Workers
from ..options.given import Options
from ..types import Array, Columns
from .gaps import with_lost_frames
from .hot_pixels import with_hot_pixels
from .opening import chosen_run

_BLOCK_EVENTS = 2**16


class _Framing:
    """Gives events their frame and their position in the scan, and drops those that have none."""

    def __init__(self, groups: Groups, scan: tuple[int, ...] | None, timing: Timing | None) -> None:
        self._groups, self._scan = groups, scan or ()
        self._edges = timing.edges(groups.start, groups.stop) if timing else None
        self._fold = timing.edge if timing and timing.folds else None
        self._rows: Array = np.where(groups.slots() < 0, -1, np.arange(groups.stop - groups.start))

    def __call__(self, events: Columns) -> Columns:
        groups = self._groups
        if self._edges:
            ticks = self._fold.since(events["tick"])[1] if self._fold else events["tick"]
            rows = slots_by_time(ticks, *self._edges, self._rows).astype(np.int64)
        else:
            rows = self._rows[events["frame"] - groups.start]
        if not (inside := rows >= 0).all():
            events, rows = take(events, inside), rows[inside]
        if groups.extra:
            rows = rows.clip(max=groups.scan_frames - groups.extra - 1)
        frame = {"frame": groups.start + rows // groups.size}
        events, position = frame | events | frame, rows % groups.scan_frames // groups.size
        for axis, size in enumerate(self._scan):
            position, events[scan_name(axis)] = np.divmod(position, size)
        return events


@dataclass(frozen=True)
class EventTable:
    """The selected events of a file that has been opened."""

    source: EventSource
    selection: Selection
    turn: Turn | None
    framing: _Framing | None
    workers: Workers

    @classmethod
    def of(cls, opened: list[Recording] | Unindexed, options: Options, whole: bool) -> Self:
        """Check the options. `whole` says that all events will be read at once."""
        source: EventSource
        framing, scan = None, options.navigation_shape
        if isinstance(opened, Unindexed):
            recording, _ = opened.index(None, whole and not needs_times(options))
            source = chosen_run(recording.source, options)
            recording, options = with_hot_pixels(replace(recording, source=source), options)
            timing = Timing.of(options, source)
            if timing and (options.frame_time is not None or rearranges(options)):
                count = timing.frame_count(source.in_time_order(), options)
                framing = _Framing(groups_of(options, count), scan, timing)
                warn_of_early_events(source, timing, options.workers)
            elif rearranges(options):
                raise ValueError("the options that pick or group frames need frame_time")
        else:
            if len(opened) > 1:
                cause = "it holds several kinds of frame; pick one, as with subframe="
                raise FormatError(opened[0].source.path, cause)
            recording = with_lost_frames(replace(opened[0], sidecar=None), options)
            recording, options = with_hot_pixels(recording, options)
            groups = groups_of(options, len(recording.source))
            source = recording.source.take(slice(groups.start, groups.stop))
            # After salvage too, `frame` is the position in the stack that the reader returns.
            source.index["number"] = range(groups.start, groups.stop)
            if scan or groups.size > 1 or groups.extra or groups.left_out is not None:
                framing = _Framing(groups, scan, None)
        selection = Selection.of(source, options, recording.mask(options.mask))
        return cls(source, selection, recording.turn, framing, options.workers)

    def pieces(self) -> Iterator[Columns]:
        """Yield at least one piece, so that a file without events still has its columns."""
        detector, edge = self.source.detector, getattr(self.source, "edge", None)
        wanted = EVERY_COLUMN | ({"tick"} if self.framing or edge else set())
        for piece in selected_pieces(self.source, self.selection, wanted, self.workers):
            if self.turn:
                piece = self.turn.move(piece, detector.grid(detector.fineness))
            if edge:
                piece = _after_triggers(piece, edge, detector, ONE_THREAD)
            if self.framing:
                piece = self.framing(piece)
            yield {name: values for name, values in piece.items() if name not in INTERNAL_COLUMNS}

    def whole(self) -> Columns:
        """Return all events."""
        if self.selection.keeps_unmasked and not (self.selection.mask or self.turn or self.framing):
            if (events := self.source.read_at_once(self.workers)) is not None:
                edge, detector = getattr(self.source, "edge", None), self.source.detector
                return _after_triggers(events, edge, detector, self.workers) if edge else events
        return concatenate(list(self.pieces()), self.workers)


def _after_triggers(events: Columns, edge: Edge, detector: Detector, workers: Workers) -> Columns:
    """Add the latest trigger and the delay since, and leave out what came before the first."""
    count, tick = row_count(events), float(detector.tick)
    events = events | {"trigger": np.empty(count, np.int64), "delay": np.empty(count)}

    def fill(start: int) -> int:
        part = take(events, slice(start, start + _BLOCK_EVENTS))
        ticks = part["tick"] if "tick" in part else np.rint(part["time"] / tick).astype(np.int64)
        part["trigger"][:], steps = edge.since(ticks)
        np.divide(steps * tick, edge.steps_per_tick, out=part["delay"])
        return start + len(ticks) if part["trigger"].min() < 0 else 0

    # Early events lie near the start, so only that part of the columns is closed up.
    end = max(workers.map(fill, range(0, count, _BLOCK_EVENTS)), default=0)
    kept = np.flatnonzero(events["trigger"][:end] >= 0)
    for values in events.values() if end else ():
        values[end - len(kept) : end] = values[kept]
    return take(events, slice(end - len(kept), None))
