"""From events to the table that `read_events` returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from ..events.columns import concatenate
from ..events.pipeline import selected_pieces
from ..events.selection import Selection
from ..events.source import EVERY_COLUMN, INTERNAL_COLUMNS, EventSource, Unindexed
from ..frames.corrections import Turn
from ..frames.ranges import frame_range
from ..frames.recording import Recording
from ..io.workers import Workers
from ..options.given import Options
from ..types import Columns
from .runs import chosen_run


@dataclass(frozen=True)
class EventTable:
    """The selected events of a file that has been opened."""

    source: EventSource
    selection: Selection
    turn: Turn | None
    workers: Workers

    @classmethod
    def of(cls, opened: list[Recording] | Unindexed, options: Options, whole: bool) -> Self:
        """Check the options. `whole` says that all events will be read at once."""
        source: EventSource
        if isinstance(opened, Unindexed):
            recording, _ = opened.index(None, whole and not (options.counting or options.clusters))
            source = chosen_run(recording.source, options)
        else:
            (recording,) = opened
            frames = frame_range(options, len(recording.source))
            source = recording.source.take(slice(frames.start, frames.stop))
            # After salvage too, `frame` is the position in the stack that the reader returns.
            source.index["number"] = frames
        selection = Selection.of(source, options, recording.mask(options.mask))
        return cls(source, selection, recording.turn, options.workers)

    def pieces(self) -> Iterator[Columns]:
        """Yield at least one piece, so that a file without events still has its columns."""
        detector = self.source.detector
        for piece in selected_pieces(self.source, self.selection, EVERY_COLUMN, self.workers):
            if self.turn:
                piece = self.turn.move(piece, detector.grid(detector.fineness))
            yield {name: values for name, values in piece.items() if name not in INTERNAL_COLUMNS}

    def whole(self) -> Columns:
        """Return all events."""
        if self.selection.keeps_unmasked and not (self.selection.mask or self.turn):
            if (events := self.source.read_at_once(self.workers)) is not None:
                return events
        return concatenate(list(self.pieces()))
