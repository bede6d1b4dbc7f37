"""Unwrapping a ToA that rolls over, although the rows are not quite in order."""

from typing import NamedTuple

import numpy as np

from ...core.events.columns import find_runs
from ...core.io.errors import FormatError, OptionError, warn
from ...core.io.workers import Workers
from ...core.types import Array
from ..pixet.clock import SECONDS_PER_TOA, TICKS_PER_TOA
from .records import TOA_LIMIT, Records, are_hits

_DISORDER = 2**22
"""A step back of up to 105 ms is disorder. The description speaks of several ms."""
_ADVAPIX_QUAD_PERIOD = 2**28
_ADVAPIX_PERIOD = 2**30
_PERIODS = (_ADVAPIX_QUAD_PERIOD, _ADVAPIX_PERIOD, 2**32)
"""Those that ``rollover=True`` chooses from."""


class UnwrappedIndex(NamedTuple):
    """The pieces of a file with their rollovers counted, and the period if there are any."""

    pieces: Array
    period: int | None


class _UnwrappedPiece(NamedTuple):
    """The rollovers within a piece, and its range of ticks if none came before it."""

    wraps: int
    low: int
    high: int


def disorder_limit(rollover: bool | int | None) -> int:
    """Return the largest step back of the ToA that is no rollover, given the user's option."""
    if rollover is None or isinstance(rollover, bool):
        return _DISORDER
    return min(_DISORDER, rollover // 4)


def count_wraps(toa: Array, before: int, period: int) -> Array:
    """Return the rollovers before each hit, given those before the first."""
    wraps = np.cumsum(np.append(before, _find_wrap_changes(toa, period)))
    return wraps[: len(toa)]  # which is empty if there are no hits


def _find_wrap_changes(toa: Array, period: int) -> Array:
    """Return the change in the number of rollovers from each row to the next: 1, 0 or -1."""
    step = np.diff(toa)
    disorder = disorder_limit(period)
    rolls_over = step < -disorder
    comes_late = step >= period - disorder  # a hit from before the last rollover
    changes: Array = rolls_over.astype(np.int64) - comes_late
    return changes


def find_period(records: Records, model: object, chips: int) -> int | None:
    """Return where the ToA rolls over, if the device or the form of the file tells."""
    if period := find_device_period(model, chips):
        return period
    return 2**records.toa_bits if records.toa_bits else None


def find_device_period(model: object, chips: int) -> int | None:
    """Return where the ToA of a device rolls over, if its model tells."""
    model_name = str(model).lower()
    if "advapix" not in model_name:
        return None
    is_quad = chips > 1 or "quad" in model_name
    return _ADVAPIX_QUAD_PERIOD if is_quad else _ADVAPIX_PERIOD


def unwrap_index(
    records: Records,
    segments: Array,
    rollover: bool | int | None,
    period: int | None,
    workers: Workers,
) -> UnwrappedIndex:
    """Count the rollovers in a copy of a file's index, or warn if its period cannot be told.

    `rollover` is the user's option, and `period` is that of the device, where it is known.
    """
    pieces = segments.copy()
    with_hits = np.flatnonzero(pieces["events"])
    if rollover is not None and not isinstance(rollover, bool):
        period = rollover
    fall = _find_largest_fall(pieces[with_hits])
    if rollover is False or fall <= disorder_limit(period):
        return UnwrappedIndex(pieces, period=None)

    def find_highest_toa(number: np.intp) -> int:
        return int(_read_hits(records, pieces[number])["toa"].max())

    highest_toa = 0
    if period or rollover:
        highest_toa = max(workers.map(find_highest_toa, with_hits))
    if rollover is True:
        period = _choose_period(highest_toa, period)
    if period is None or highest_toa >= period:
        if rollover:
            cause = f"a ToA of {highest_toa} is not below the rollover period"
            raise OptionError("rollover", cause, records.file.path)
        seconds = fall * SECONDS_PER_TOA
        warn(f"the ToA steps back by {seconds:.3g} s; if it has rolled over, give rollover=True")
        return UnwrappedIndex(pieces, period=None)
    _unwrap_pieces(records, pieces, period, workers)
    return UnwrappedIndex(pieces, period)


def _find_largest_fall(pieces: Array) -> int:
    """Return the largest step back of the ToA: within a piece, or to the next piece of its run."""
    same_run = np.diff(pieces["run"]) == 0
    falls_between = pieces["last_toa"][:-1] - pieces["first_toa"][1:]
    return int(max(pieces["fall"].max(initial=0), falls_between[same_run].max(initial=0)))


def _choose_period(highest_toa: int, device_period: int | None) -> int | None:
    """Return the device's period if the ToA stays below it, or else the least usual such period."""
    for period in (device_period, *_PERIODS):
        if period and highest_toa < period:
            return period
    return None


def _read_hits(records: Records, piece: np.void) -> Array:
    """Return the records of a piece, without its markers."""
    block = records.read(int(piece["start"]), int(piece["stop"]))
    rows = block.rows[piece["first_row"] : piece["last_row"]]
    hits: Array = rows[are_hits(rows)]
    return hits


def _unwrap_pieces(records: Records, pieces: Array, period: int, workers: Workers) -> None:
    """Set ``wraps``, ``low`` and ``high`` of each piece that has hits, in place."""

    def unwrap_piece(number: np.intp) -> _UnwrappedPiece:
        hits = _read_hits(records, pieces[number])
        toa = hits["toa"].astype(np.int64)
        wraps = count_wraps(toa, before=0, period=period)
        ticks = (toa + wraps * period) * TICKS_PER_TOA - hits["ftoa"]
        return _UnwrappedPiece(int(wraps[-1]), int(ticks.min()), int(ticks.max()))

    with_hits = np.flatnonzero(pieces["events"])
    _, run_starts = find_runs(pieces["run"][with_hits])
    first_of_run = set(with_hits[run_starts].tolist())
    wraps = 0
    previous_toa = 0
    for number, within in zip(with_hits, workers.map(unwrap_piece, with_hits), strict=True):
        piece = pieces[number]
        if number in first_of_run:
            wraps = 0
        else:
            (change,) = _find_wrap_changes(np.array([previous_toa, piece["first_toa"]]), period)
            wraps += int(change)
        # At worst, every hit of the piece rolls over.
        most_wraps = abs(wraps) + abs(within.wraps) + int(piece["events"])
        if most_wraps * period >= TOA_LIMIT:
            raise FormatError(records.file.path, "the unwrapped ToA would exceed 58 bits")
        shift = wraps * period * TICKS_PER_TOA
        piece["wraps"] = wraps
        piece["low"] = within.low + shift
        piece["high"] = within.high + shift
        wraps += within.wraps
        previous_toa = piece["last_toa"]
