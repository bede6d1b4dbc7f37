"""Unwrapping a ToA that rolls over, although the rows are not quite in order."""

from typing import Any

import numpy as np

from ...core.events.columns import runs_of
from ...core.io.errors import FormatError, warn
from ...core.io.workers import Workers
from ...core.types import Array
from ..pixet.clock import TICKS_PER_TOA
from .records import Records, are_hits

_DISORDER = 2**22
"""A step back of up to 105 ms is disorder. The description speaks of several ms."""
_PERIODS = (2**28, 2**30, 2**32)


def disorder_limit(rollover: bool | int | None) -> int:
    """Return the largest step back of the ToA that is no rollover, given the user's option."""
    is_period = rollover is not None and not isinstance(rollover, bool)
    return min(_DISORDER, (rollover or 0) // 4) if is_period else _DISORDER


def _steps(toa: Array, period: int) -> Array:
    """Return the change in the number of rollovers from each row to the next."""
    step, disorder = np.diff(toa), disorder_limit(period)
    changes: Array = (step < -disorder).astype(np.int64) - (step >= period - disorder)
    return changes


def wraps_of(toa: Array, before: int, period: int) -> Array:
    """Return the rollovers before each hit, given those before the first."""
    return np.cumsum(np.append(before, _steps(toa, period)))[: len(toa)]


def _largest_fall(segments: Array) -> int:
    same_run = np.diff(segments["run"]) == 0
    between = (segments["last_toa"][:-1] - segments["first_toa"][1:])[same_run]
    return int(max(segments["fall"].max(initial=0), between.max(initial=0)))


def known_period(records: Records, model: object, chips: int) -> int | None:
    """Return where the ToA rolls over, if the device or the form of the file tells."""
    if "advapix" in str(model).lower():
        return 2**28 if chips > 1 or "quad" in str(model).lower() else 2**30
    return 2**records.toa_bits if records.toa_bits else None


def unwrapped(
    records: Records,
    segments: Array,
    rollover: bool | int | None,
    period: int | None,
    workers: Workers,
) -> tuple[Array, int | None]:
    """Return the segments with their rollovers counted, and the period if there are any.

    `period` is that of the device, where it is known.
    """
    segments = segments.copy()
    filled = np.flatnonzero(segments["events"])
    if rollover is not None and not isinstance(rollover, bool):
        period = rollover
    fall = _largest_fall(segments[filled])
    if rollover is False or fall <= disorder_limit(period):
        return segments, None

    def hits_of(row: Any) -> Array:
        segment = segments[row]
        rows = records.read(int(segment["start"]), int(segment["stop"])).rows
        rows = rows[segment["first_row"] : segment["last_row"]]
        hits: Array = rows[are_hits(rows)]
        return hits

    highest = (
        max(workers.map(lambda row: int(hits_of(row)["toa"].max()), filled))
        if period or rollover
        else 0
    )
    if rollover is True:
        period = next((each for each in (period or 0, *_PERIODS) if highest < each), None)
    if rollover and highest >= (period or 0):
        raise FormatError(
            records.file.path, f"a ToA of {highest} has not rolled over at the period"
        )
    if period is None or highest >= period:
        warn(
            f"the ToA steps back by {fall * 25e-9:.3g} s; if it has rolled over, give rollover=True"
        )
        return segments, None

    def extent(row: Any) -> tuple[int, int, int]:
        hits = hits_of(row)
        toa = hits["toa"].astype(np.int64)
        wraps = wraps_of(toa, 0, period)
        ticks = (toa + wraps * period) * TICKS_PER_TOA - hits["ftoa"]
        return int(wraps[-1]), int(ticks.min()), int(ticks.max())

    firsts = set(filled[runs_of(segments["run"][filled])[1]].tolist())
    wraps = previous = 0
    for row, (gained, low, high) in zip(filled, workers.map(extent, filled), strict=True):
        segment = segments[row]
        step = int(_steps(np.array([previous, segment["first_toa"]]), period)[0])
        wraps = 0 if row in firsts else wraps + step
        if (abs(wraps) + abs(gained) + int(segment["events"])) * period >= 2**58:
            raise FormatError(records.file.path, "the unwrapped ToA would pass 58 bits")
        segment["wraps"] = wraps
        shift = wraps * period * TICKS_PER_TOA
        segment["low"], segment["high"] = low + shift, high + shift
        wraps, previous = wraps + gained, segment["last_toa"]
    return segments, period
