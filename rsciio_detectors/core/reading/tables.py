"""From events to the table that `read_events` returns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..events.columns import concatenate, take
from ..events.pipeline import selected_pieces
from ..events.selection import Selection, needs_times
from ..events.source import EVERY_COLUMN, INTERNAL_COLUMNS, EventSource, Unindexed
from ..events.sums import warn_of_early_events
from ..events.timing import Timing, slots_by_time
from ..frames.corrections import Turn
from ..frames.ranges import Groups, groups_of, rearranges, scan_name
from ..frames.recording import Recording
from ..io.workers import Workers
from ..options.given import Options
from ..types import Array, Columns
from .gaps import with_lost_frames
from .opening import chosen_run


class _Framing:
    """Gives events their frame and their position in the scan, and drops those that have none."""

    def __init__(self, groups: Groups, scan: tuple[int, ...] | None, timing: Timing | None) -> None:
        self._groups, self._scan = groups, scan or ()
        self._edges = timing.edges(groups.start, groups.stop) if timing else None
        self._rows: Array = np.where(groups.slots() < 0, -1, np.arange(groups.stop - groups.start))

    def __call__(self, events: Columns) -> Columns:
        groups = self._groups
        if self._edges:
            rows = slots_by_time(events["tick"], *self._edges, self._rows).astype(np.int64)
        else:
            rows = self._rows[events["frame"] - groups.start]
        if not (inside := rows >= 0).all():
            events, rows = take(events, inside), rows[inside]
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
            if timing := Timing.of(options, source.detector):
                count = timing.frame_count(source.in_time_order(), options)
                framing = _Framing(groups_of(options, count), scan, timing)
                warn_of_early_events(source, timing, options.workers)
            elif rearranges(options):
                raise ValueError("the options that pick or group frames need frame_time")
        else:
            recording = with_lost_frames(replace(opened[0], sidecar=None), options)
            groups = groups_of(options, len(recording.source))
            source = recording.source.take(slice(groups.start, groups.stop))
            # After salvage too, `frame` is the position in the stack that the reader returns.
            source.index["number"] = range(groups.start, groups.stop)
            if scan or groups.size > 1 or groups.left_out is not None:
                framing = _Framing(groups, scan, None)
        selection = Selection.of(source, options, recording.mask(options.mask))
        return cls(source, selection, recording.turn, framing, options.workers)

    def pieces(self) -> Iterator[Columns]:
        """Yield at least one piece, so that a file without events still has its columns."""
        detector, wanted = (
            self.source.detector,
            EVERY_COLUMN | ({"tick"} if self.framing else set()),
        )
        for piece in selected_pieces(self.source, self.selection, wanted, self.workers):
            if self.turn:
                piece = self.turn.move(piece, detector.grid(detector.fineness))
            if self.framing:
                piece = self.framing(piece)
            yield {name: values for name, values in piece.items() if name not in INTERNAL_COLUMNS}

    def whole(self) -> Columns:
        """Return all events."""
        if self.selection.keeps_unmasked and not (self.selection.mask or self.turn or self.framing):
            if (events := self.source.read_at_once(self.workers)) is not None:
                return events
        return concatenate(list(self.pieces()), self.workers)
