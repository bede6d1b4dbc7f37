"""From the trigger words of a tpx3 file to its triggers, each once and in order."""

import numpy as np

from ...core.events.times.triggers import Triggers
from ...core.types import Array, Columns
from ..pixet.clock import TICKS_PER_TOA
from .kernels import FAILED, STEPS_PER_TOA

EDGES = ("tdc1_rising", "tdc1_falling", "tdc2_rising", "tdc2_falling")
COLUMNS = ("time", "edge", "counter", "run")
TIME, EDGE, COUNTER, RUN = range(len(COLUMNS))

_COUNTER_PERIOD = 4096
_MOST_FAILURES = 16
"""A failed trigger whose counter is further than this from its neighbours' is a damaged word."""


def tabulate_triggers(words: Array) -> Triggers:
    """Return the triggers, given a row of `COLUMNS` for each word in the order of the file."""
    has_failed = words[:, TIME] == FAILED
    failed = None
    if has_failed.any():
        inputs = words[:, EDGE] // 2  # each has its own counter
        rows = np.concatenate([_place_failures(words[inputs == number]) for number in range(2)])
        failed = _name_columns(rows[np.lexsort((rows[:, TIME], rows[:, RUN]))])
        words = words[~has_failed]
    columns = _name_columns(_sort_rows(words))
    return Triggers(columns, EDGES, STEPS_PER_TOA // TICKS_PER_TOA, _COUNTER_PERIOD, failed)


def _name_columns(rows: Array) -> Columns:
    return dict(zip(COLUMNS, rows.T.copy(), strict=True))


def _sort_rows(rows: Array) -> Array:
    """Return rows in order and each once: every chip may repeat them."""
    rows = rows[np.lexsort((rows[:, EDGE], rows[:, TIME], rows[:, RUN]))]
    changes = np.diff(rows[:, [TIME, EDGE, RUN]], axis=0, prepend=-1)
    distinct: Array = rows[changes.any(axis=1)]
    return distinct


def _count_from(reference: Array, rows: Array) -> Array:
    """Return by how much each row's counter is ahead of its reference's, which may be negative."""
    half = _COUNTER_PERIOD // 2
    ahead: Array = (rows[:, COUNTER] - reference[:, COUNTER] + half) % _COUNTER_PERIOD - half
    return ahead


def _place_failures(words: Array) -> Array:
    """Return one input's failed triggers, each with the run and time of the trigger before it.

    Only a failed word's counter can be trusted, so that places it among its neighbours in the file.
    """
    has_failed = words[:, TIME] == FAILED
    failed = words[has_failed]
    measured = words[~has_failed]
    if not (len(failed) and len(measured)):
        return np.zeros((0, len(COLUMNS)), np.int64)
    following = np.cumsum(~has_failed)[has_failed]
    before = measured.take(following - 1, axis=0, mode="clip")
    after = measured.take(following, axis=0, mode="clip")
    is_nearer = abs(_count_from(after, failed)) < abs(_count_from(before, failed))
    neighbours = np.where(is_nearer[:, None], after, before)
    ahead = _count_from(neighbours, failed)
    failed[:, RUN] = neighbours[:, RUN]

    measured = _sort_rows(measured)
    placed = []
    for run in np.unique(failed[:, RUN]):
        start, stop = measured[:, RUN].searchsorted([run, run + 1])
        times = measured[start:stop, TIME]
        counts = np.append(0, np.cumsum(np.diff(measured[start:stop, COUNTER]) % _COUNTER_PERIOD))
        rows = np.flatnonzero((failed[:, RUN] == run) & (abs(ahead) <= _MOST_FAILURES))
        own_counts = counts[times.searchsorted(neighbours[rows, TIME])] + ahead[rows]
        # Other chips may repeat the failure, or have measured that trigger.
        own_counts, firsts = np.unique(own_counts, return_index=True)
        own = failed[rows[firsts]]
        own[:, TIME] = np.append(times[0] - 1, times)[counts.searchsorted(own_counts)]
        placed.append(own[~np.isin(own_counts, counts)])
    return np.concatenate(placed)
