"""Timed events whose delays are subtracted as they are read, before any other stage."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ...io.scratch import scratch
from ...io.workers import Workers
from ...types import Array, Columns
from ..columns import row_count, take
from ..detector import Detector
from ..source import EVERY_COLUMN, Bounded, Reduction, TimedEvents, Wanted

_TIMES = frozenset({"tick", "time"})
_EVENTS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Delays:
    """The whole ticks by which events are late."""

    detector: Detector
    by_pixel: Array | None
    """For each flat place on the detector."""
    by_tot: Array | None
    """For each ToT. The last entry holds beyond it."""

    @cached_property
    def extremes(self) -> tuple[int, int]:
        """The least and the most that an event can be late."""
        tables = [table for table in (self.by_pixel, self.by_tot) if table is not None]
        least = sum(int(table.min()) for table in tables)
        most = sum(int(table.max()) for table in tables)
        return least, most

    def extend(self, wanted: Wanted) -> Wanted:
        """Return the columns that it takes to give the wanted ones corrected."""
        if not wanted & (_TIMES | EVERY_COLUMN):
            return wanted
        if self.by_pixel is not None:
            wanted |= {"pixel"}
        if self.by_tot is not None:
            wanted |= {"tot"}
        return wanted

    def correct(self, events: Columns, wanted: Wanted, borrow: bool) -> Columns:
        """Return events with corrected times, or without times if none are wanted.

        The given columns stay as they are. `borrow` is as for `EventSource.read`.
        """
        corrected = dict(events)
        if not wanted & (_TIMES | EVERY_COLUMN):
            return {name: values for name, values in events.items() if name not in _TIMES}
        count = row_count(events)
        if "tick" not in events:
            corrected["time"] = np.empty(count)
            self.subtract_from("time", events, corrected["time"])
            return corrected

        ticks = scratch("corrected", count, np.int64) if borrow else np.empty(count, np.int64)
        self.subtract_from("tick", events, ticks)
        corrected["tick"] = ticks
        if "time" in events:
            corrected["time"] = ticks * float(self.detector.tick.numerator)
            corrected["time"] /= self.detector.tick.denominator
        if not isinstance(events, Bounded):
            return corrected
        low, high = events.span
        least, most = self.extremes
        return Bounded(corrected, (low - most, high - least))

    def subtract_from(self, column: str, events: Columns, out: Array) -> None:
        """Write the corrected ``tick`` or ``time`` to `out`, which may be that column itself."""
        from . import kernels

        times = events[column]
        tick = 1 if column == "tick" else float(self.detector.tick)
        # The kernel ignores the columns of a table that is None, so any can stand in.
        position: tuple[Array | None, Array | None, Array] = (None, None, times)
        tot = times
        if self.by_pixel is not None:
            position = self._find_position(events)
        if self.by_tot is not None:
            tot = events["tot"]
        height, width = self.detector.shape[-2:]
        kernels.subtract(
            times, tick, self.by_pixel, *position, height, width, self.by_tot, tot, out
        )

    def _find_position(self, events: Columns) -> tuple[Array | None, Array | None, Array]:
        """Return the chip, y and x in whole pixels, or only the flat place as the last."""
        detector = self.detector
        if "pixel" in events or detector.fineness > 1 or events["x"].dtype.kind == "f":
            return None, None, detector.places(events)
        chip = events["chip"] if detector.has_chip_axis else None
        return chip, events["y"], events["x"]


@dataclass(frozen=True, kw_only=True, eq=False)
class CorrectedEvents(TimedEvents):
    """The events of another source, less their delays.

    In the index, ``low`` and ``high`` bound the corrected ticks, and the greatest ``high`` of a run
    is exact. A format may need its own bounds to decode a piece, so those are kept beside them.
    """

    stored: TimedEvents
    """The source as its format made it, without pieces or triggers."""
    delays: Delays

    @classmethod
    def of(cls, source: TimedEvents, delays: Delays) -> Self:
        """Return a source with its delays subtracted. This decodes the end of each run."""
        least, most = delays.extremes
        shared = {field.name: getattr(source, field.name) for field in fields(TimedEvents)}
        shared["index"] = _widen_bounds(source.index, least, most)
        shared["disorder"] = source.disorder + most - least
        stored = replace(source.take(slice(0)), triggers=None)
        corrected = cls(stored=stored, delays=delays, **shared)
        corrected._find_last_ticks(most - least)
        return corrected

    def _find_last_ticks(self, slack: int) -> None:
        """Make ``high`` exact where a run may end, since that decides the number of frames."""
        index = self.index
        has_events = index["events"] > 0
        for run in np.unique(index["run"][has_events]):
            rows = np.flatnonzero(has_events & (index["run"] == run))
            highs = index["high"][rows]
            for row in rows[highs > highs.max() - slack]:
                piece = self.take(slice(row, row + 1))
                index["high"][row] = piece.read(frozenset({"tick"}), borrow=True)["tick"].max()

    def _as_stored(self) -> TimedEvents:
        own_type = self.stored.index.dtype
        index: Array = self.index[list(own_type.names or ())].astype(own_type)
        index["low"] = self.index["stored_low"]
        index["high"] = self.index["stored_high"]
        return replace(self.stored, index=index)

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        events = self._as_stored().read(self.delays.extend(wanted), borrow)
        return self.delays.correct(events, wanted, borrow)

    def read_at_once(self, workers: Workers) -> Columns | None:
        events = self._as_stored().read_at_once(workers)
        if events is None:
            return None

        def correct_rows(start: int) -> None:
            some = take(events, slice(start, start + _EVENTS_AT_ONCE))
            self.delays.subtract_from("time", some, some["time"])

        workers.run(correct_rows, range(0, row_count(events), _EVENTS_AT_ONCE))
        return events

    def costs(self) -> Array:
        return self._as_stored().costs()

    def digest_times(self) -> bytes:
        digest = hashlib.sha256(super().digest_times())
        if self.delays.by_pixel is not None:
            # By stored pixel, since two layouts give one table different meanings.
            digest.update(self.delays.by_pixel[self.stored.locate_pixels()].tobytes())
        if self.delays.by_tot is not None:
            digest.update(b"tot" + self.delays.by_tot.astype(np.int64).tobytes())
        return digest.digest()


def _widen_bounds(stored: Array, least: int, most: int) -> Array:
    """Return an index whose bounds hold for any delay from `least` to `most`."""
    names = stored.dtype.names or ()
    types = [(name, stored.dtype[name]) for name in names]
    index = np.empty(len(stored), [*types, ("stored_low", np.int64), ("stored_high", np.int64)])
    for name in names:
        index[name] = stored[name]
    index["stored_low"] = stored["low"]
    index["stored_high"] = stored["high"]
    has_events = stored["events"] > 0
    index["low"][has_events] -= most
    index["high"][has_events] -= least
    return index


@dataclass
class CorrectingReduction:
    """A reduction that corrects the times itself, so that it can run while a file is indexed."""

    reduction: Reduction
    delays: Delays

    def __post_init__(self) -> None:
        self.wanted = self.delays.extend(self.reduction.wanted)

    def partial(self, pieces: Iterator[Columns]) -> Any:
        """Return the reduction's partial result for the corrected events of some pieces."""
        corrected = (self.delays.correct(piece, self.wanted, borrow=True) for piece in pieces)
        return self.reduction.partial(corrected)

    def merge(self, partial: Any) -> None:
        """Add a partial result to the reduction's total."""
        self.reduction.merge(partial)
