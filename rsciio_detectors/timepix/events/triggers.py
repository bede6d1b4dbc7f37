"""Pixet's marker rows of external triggers."""

from dataclasses import replace

import numpy as np

from ...core.events.source import EVERY_COLUMN
from ...core.events.times.triggers import Triggers
from ...core.types import Array, Columns
from ..pixet.clock import TICKS_PER_TOA
from ..pixet.hits import TRIGGER
from .records import TOA_LIMIT
from .rollover import disorder_limit
from .source import Hits


def add_external_triggers(hits: Hits, markers: Columns | None) -> Hits:
    """Return the hits with the triggers among their file's markers, on the same clock."""
    runs = np.zeros(0, np.int64)
    toa = np.zeros(0, np.int64)
    if markers is not None:
        is_trigger = markers["overflow"] == TRIGGER
        runs = markers["run"][is_trigger]
        toa = markers["toa"][is_trigger]
        if hits.period and len(toa):
            hit_toa = _find_preceding_toa(hits, markers["row"][is_trigger])
            toa = _unwrap_triggers(toa, runs, hit_toa, hits.period)
            if hits.markers:
                hits = _unwrap_trigger_rows(hits, markers["row"][is_trigger], toa)
    return replace(hits, triggers=_list_triggers(runs, toa))


def _unwrap_trigger_rows(hits: Hits, rows: Array, toa: Array) -> Hits:
    """Return a source that gives its trigger rows the ToA `toa`."""
    index = hits.index.copy()
    lengths = index["last_row"] - index["first_row"]
    index["first_trigger"] = np.searchsorted(rows, np.cumsum(lengths) - lengths)
    return replace(hits, index=index, trigger_toa=toa)


def _list_triggers(runs: Array, toa: Array) -> Triggers:
    """Return triggers in order, and each once."""
    triggers = np.stack([runs, toa.clip(max=TOA_LIMIT)])
    runs, toa = np.unique(triggers, axis=1)

    # Pixet has no counter, so the triggers of each run are numbered here.
    first_of_run = np.searchsorted(runs, runs)
    columns = {
        "run": runs,
        "time": toa * TICKS_PER_TOA,
        "edge": np.zeros_like(runs),
        "counter": np.arange(len(runs)) - first_of_run,
    }
    return Triggers(columns, ("external",))


def _find_preceding_toa(hits: Hits, rows: Array) -> Array:
    """Return for some rows the latest unwrapped ToA of the earlier hits in their run, or 0."""
    preceding_toa = np.zeros(len(rows), np.int64)
    first_row = 0
    latest_toa = 0
    previous_run = 0
    for number, run in enumerate(hits.index["run"]):
        if run != previous_run:
            latest_toa = 0
        piece = hits.take(slice(number, number + 1))
        columns = replace(piece, markers=True).read(EVERY_COLUMN)
        is_hit = columns["overflow"] == columns["chip"]
        toa = np.where(is_hit, columns["toa"], 0)
        latest_before_row = np.maximum.accumulate(np.append(latest_toa, toa))

        start, stop = np.searchsorted(rows, [first_row, first_row + len(toa)])
        preceding_toa[start:stop] = latest_before_row[rows[start:stop] - first_row]
        first_row += len(toa)
        latest_toa = int(latest_before_row[-1])
        previous_run = run
    return preceding_toa


def _unwrap_triggers(toa: Array, runs: Array, hit_toa: Array, period: int) -> Array:
    """Return each ToA as the first that is not well before the last hit or the last trigger."""
    disorder = disorder_limit(period)
    unwrapped = []
    last_trigger = 0
    previous_run = 0
    for stored, run, last_hit in zip(toa.tolist(), runs.tolist(), hit_toa.tolist(), strict=True):
        if run != previous_run:
            last_trigger = 0
        earliest = max(0, max(last_hit, last_trigger) - disorder)
        last_trigger = earliest + (stored - earliest) % period
        unwrapped.append(last_trigger)
        previous_run = run
    return np.array(unwrapped, np.int64)
