"""Making the source of a `Decoder`: from what a format states, or else by a pass over its file."""

import hashlib
import pickle
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..frames.pieces import Piece, group_by_piece
from ..frames.source import frame_index
from ..io.errors import FormatError, salvage_or_raise
from ..io.index_cache import recall_or_make
from ..io.workers import Workers
from ..types import Array, Columns
from .columns import row_count
from .decoded import DecodedFramedEvents, DecodedTimedEvents
from .decoder import MEASURES, Decoder
from .source import TIMED_FIELDS, Measure, Reduction

_USUAL_EVENTS_PER_PIXEL = 2**16 - 1


class _Survey(NamedTuple):
    """What a pass over all pieces has found."""

    pieces: Array
    """A row for each piece, as `index_timed_pieces` has, and filled in."""
    value_type: Any


def index_timed_pieces(starts: Array, stops: Array) -> Array:
    """Return the index of some pieces whose events are not yet known."""
    unknown = dict.fromkeys((*TIMED_FIELDS[2:], "fall", "lost"), 0)
    return frame_index(starts, stops, piece=np.arange(len(starts)), frames=1, **unknown)


@dataclass(frozen=True)
class EventPieces:
    """The pieces of a file of events, none of which has been decoded."""

    decoder: Decoder
    index: Array
    """That of `index_timed_pieces`, or that of `index_frames` for events in frames."""
    fault: FormatError | None = None
    """What the format found wrong after the last piece."""
    value_type: Any = None
    """The type of the values, if the format states it."""

    def guess_timed_source(self) -> DecodedTimedEvents:
        """Return a source without events, with the type of the first values."""
        value_type = self._peek_at_values(self.index)
        return DecodedTimedEvents(**self._describe(self.index[:0], value_type))

    def make_stated_source(self, counts: Array, ranges: Array) -> DecodedTimedEvents:
        """Return the source of pieces whose numbers of events and ranges of ticks are stated."""
        self._raise_fault(int(counts.sum()))
        index = self.index.copy()
        index["events"] = counts
        index["low"], index["high"] = ranges.T
        filled = index[counts > 0]
        fields = self._describe(index, self._peek_at_values(filled), _find_first_piece(filled))
        return DecodedTimedEvents(is_index_stated=True, **fields)

    def index_timed_source(
        self, salvage: bool, workers: Workers, reduction: Reduction | None = None, keep: bool = True
    ) -> tuple[DecodedTimedEvents, bool]:
        """Index the pieces in one pass, and give them to a reduction on the way.

        With `keep`, the pieces stay in their cache for the job that follows. Return the source,
        and whether the pass was made: an earlier call may have left its index.
        """
        (index, value_type), was_read = self._recall_or_survey(salvage, workers, reduction, keep)
        fields = self._describe(index, value_type, _find_first_piece(index[index["events"] > 0]))
        disorder = 2 * int(index["fall"].max(initial=0))
        source = DecodedTimedEvents(
            fault=self.fault, disorder=disorder, is_salvaged=salvage, **fields
        )
        return source, was_read

    def make_framed_source(
        self, most_per_pixel: int | None, salvage: bool, workers: Workers
    ) -> DecodedFramedEvents:
        """Return the source of events in frames. Salvage leaves out the lost ones."""
        index = self.index
        if salvage:
            (pieces, value_type), _ = self._recall_or_survey(salvage, workers, None, keep=True)
            index = index[np.isin(index["piece"], pieces["piece"][pieces["lost"] == 0])]
        else:
            self._raise_fault(len(index))
            value_type = self._peek_at_values(index)
        if most_per_pixel is None:
            # An event seldom takes less than a byte, and the source checks each frame.
            largest_piece = int((index["stop"] - index["start"]).max(initial=0))
            most_per_pixel = max(_USUAL_EVENTS_PER_PIXEL, largest_piece)
        # The largest piece is the likeliest to have events.
        largest = index[[np.argmax(index["stop"] - index["start"])]]
        fields = self._describe(index, value_type, _find_first_piece(largest))
        return DecodedFramedEvents(most_per_pixel=most_per_pixel, is_salvaged=salvage, **fields)

    def _raise_fault(self, intact: int) -> None:
        if self.fault:
            salvage_or_raise(self.fault, salvage=False, intact=intact, kept="events")

    def _peek_at_values(self, index: Array) -> Any:
        """Return the type of the values. Unless it is stated, the first events are decoded."""
        if self.value_type is not None or not self.decoder.measured:
            return self.value_type
        for piece, _ in group_by_piece(index):
            value_type = self.decoder.recall_or_decode(piece, keep=True).value_type
            if value_type is not None:
                return np.promote_types(value_type, np.uint8)
        return None

    def _describe(self, index: Array, value_type: Any, sample: Piece | None = None) -> Any:
        """Return the fields that every source has."""
        if value_type is None:
            value_type = np.uint8
        value_type = np.dtype(value_type).newbyteorder("=")
        decoder = self.decoder
        measures = {}
        if name := decoder.measured:
            measure = Measure(name, MEASURES[name], is_whole=value_type.kind != "f")
            measures = {"value": measure, name: measure}
        return {
            "path": decoder.path,
            "index": index,
            "detector": decoder.detector,
            "measures": measures,
            "decoder": decoder,
            "value_type": value_type,
            "sample": sample,
        }

    def _recall_or_survey(
        self, salvage: bool, workers: Workers, reduction: Reduction | None, keep: bool
    ) -> tuple[_Survey, bool]:
        passes = []

        def make() -> _Survey:
            passes.append(reduction)
            return self._survey(salvage, workers, reduction, keep)

        # The grid that a job asks for changes nothing in the index.
        decoder = replace(self.decoder, detector=replace(self.decoder.detector, fineness=1))
        try:
            described = hashlib.sha256(pickle.dumps(replace(self, decoder=decoder))).digest()
        except (AttributeError, TypeError, pickle.PicklingError):
            return make(), True  # nothing tells it from another function
        survey = recall_or_make(decoder.function.file, (described, salvage), make)
        return survey, bool(passes)

    def _survey(
        self, salvage: bool, workers: Workers, reduction: Reduction | None, keep: bool
    ) -> _Survey:
        decoder = self.decoder
        pieces = [piece for piece, _ in group_by_piece(self.index)]
        numbers, starts, stops, _ = np.array(pieces, np.int64).reshape(-1, 4).T
        index = index_timed_pieces(starts, stops)
        index["piece"] = numbers
        wanted = reduction.wanted if reduction else frozenset()

        def visit(piece: Piece) -> tuple[dict[str, int], Any, FormatError | None, Any]:
            if keep:
                decoded = decoder.recall_or_decode(piece, keep=True)
            else:
                decoded = decoder.decode_for_sum(piece, wanted)
            if self.value_type is not None:
                decoder.require_values_fit(decoded, piece, self.value_type)
            partial = None
            if reduction and row_count(decoded.events):
                partial = reduction.partial(iter([decoder.coarsen(decoded.events)]))
            summary = _summarise(decoded.events) | {"lost": decoded.is_lost}
            return summary, decoded.value_type, decoded.fault, partial

        faults = []
        types = {np.dtype(np.uint8)}
        with workers.bar(decoder.path, len(index), "piece") as advance:
            for row, (summary, value_type, damage, partial) in enumerate(
                workers.map(visit, pieces)
            ):
                for name, value in summary.items():
                    index[name][row] = value
                if value_type is not None:
                    types.add(value_type)
                if damage:
                    faults.append(damage)
                if reduction and partial is not None:
                    reduction.merge(partial)
                advance(1)
        if self.fault:
            faults.append(self.fault)
        if faults:
            salvage_or_raise(faults, salvage, int(index["events"].sum()), "events")
        if self.value_type is not None:
            return _Survey(index, self.value_type)
        return _Survey(index, np.result_type(*types))


def _find_first_piece(index: Array) -> Piece | None:
    return next((piece for piece, _ in group_by_piece(index[:1])), None)


def _summarise(events: Columns) -> dict[str, int]:
    found = dict.fromkeys(("low", "high", "fall"), 0)
    if len(ticks := events.get("tick", ())):
        falls = np.maximum.accumulate(ticks)
        high = falls[-1]
        falls -= ticks
        found = {"low": np.min(ticks), "high": high, "fall": falls.max()}
    return found | {"events": row_count(events)}
