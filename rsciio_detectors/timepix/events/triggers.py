"""Pixet's marker rows of external triggers."""

from dataclasses import replace

import numpy as np

from ...core.events.source import EVERY_COLUMN
from ...core.events.triggers import Triggers
from ...core.types import Array, Columns
from ..pixet.clock import TICKS_PER_TOA
from .markers import TRIGGER
from .rollover import disorder_limit
from .source import Hits


def external_triggers(hits: Hits, markers: Columns | None) -> Triggers:
    """Return the triggers among the markers. Pixet has no counter, so they are numbered here."""
    runs = toa = np.zeros(0, np.int64)
    if markers is not None:
        rows = np.flatnonzero(markers["overflow"] == TRIGGER)
        runs, toa = markers["run"][rows], markers["toa"][rows]
        if hits.period and len(rows):
            toa = _unwrapped(toa, runs, _hits_before(hits, markers["row"][rows]), hits.period)
    runs, toa = np.unique(np.stack([runs, toa.clip(max=2**58)]), axis=1)
    counter = np.arange(len(runs)) - np.searchsorted(runs, runs)
    columns = {"run": runs, "time": toa * TICKS_PER_TOA, "edge": 0 * runs, "counter": counter}
    return Triggers(columns, ("external",))


def _hits_before(hits: Hits, rows: Array) -> Array:
    """Return the unwrapped ToA of the last hit before some rows of the file, or 0."""
    found, first, latest, run = np.zeros(len(rows), np.int64), 0, 0, 0
    for number in range(len(hits)):
        piece = replace(hits.take(slice(number, number + 1)), markers=True).read(EVERY_COLUMN)
        latest, run = latest if hits.index["run"][number] == run else 0, hits.index["run"][number]
        toa = np.where(piece["overflow"] == piece["chip"], piece["toa"], 0)
        before = np.maximum.accumulate(np.append(latest, toa))
        own = slice(*np.searchsorted(rows, [first, first + len(toa)]))
        found[own] = before[rows[own] - first]
        first, latest = first + len(toa), int(before[-1])
    return found


def _unwrapped(toa: Array, runs: Array, hit_before: Array, period: int) -> Array:
    """Take each ToA as the first that is not well before the last hit or the last trigger."""
    found, latest, run_before = [], 0, 0
    for stored, run, hit in zip(toa.tolist(), runs.tolist(), hit_before.tolist(), strict=True):
        earliest = max(0, max(hit, latest if run == run_before else 0) - disorder_limit(period))
        latest, run_before = earliest + (stored - earliest) % period, run
        found.append(latest)
    return np.array(found, np.int64)
