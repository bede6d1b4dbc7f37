"""Finding columns that are whole clocks late, from the hits that touch across their borders.

One particle reaches two neighbouring pixels at once, and with a like ToT their time walk is alike
too. So the median difference of such pairs is the step in the delay from one column to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from ...types import Array, Columns
from ..detector import Detector
from ..source import TimedEvents

CLOCK_NS = 25
"""The period of the clock that a Timepix3 or a Timepix4 sends along its columns."""
_MOST_CLOCKS = 4
_STEPS = 2 * _MOST_CLOCKS + 1
_LIKE_TOT = 1.5
"""The greatest ratio of the two ToTs of a pair."""
_SIGMAS = 4
_MOST_HITS = 2**22


class Steps(NamedTuple):
    """What the test says of the border after each column but the last, for each chip."""

    clocks: Array
    """By how much the next column is later. It is 0 where the test is undecided."""
    is_decided: Array


def find_steps(source: TimedEvents) -> Steps:
    """Test the borders of chips that no layout has placed, reading until all are decided."""
    *chips, _, width = source.detector.shape
    pairs = np.zeros((math.prod(chips), width - 1, _STEPS), np.int64)
    wanted = frozenset({"pixel", "tick"} | ({"tot"} & source.measures.keys()))
    steps = _test_medians(pairs)
    hit_count = 0
    for _, batch in source.take(source.index["events"] > 0).batches():
        hits = batch.read(wanted, borrow=True)
        pairs += _count_pairs(hits, source.detector).reshape(pairs.shape)
        steps = _test_medians(pairs)
        hit_count += len(hits["tick"])
        if steps.is_decided.all() or hit_count >= _MOST_HITS:
            break
    return steps


def _count_pairs(hits: Columns, detector: Detector) -> Array:
    """Return the number of pairs for each chip, border and difference in clocks, flattened."""
    *chips, height, width = detector.shape
    ticks_per_clock = float(CLOCK_NS / detector.tick)
    reach = math.ceil((_MOST_CLOCKS + 0.5) * ticks_per_clock) - 1
    places = detector.places(hits).astype(np.int64)
    left, right = _find_neighbours(places, hits["tick"], reach)
    rows, x = np.divmod(places[left], width)
    is_kept = x < width - 1
    if "tot" in hits:
        left_tot = hits["tot"][left]
        right_tot = hits["tot"][right]
        is_kept &= np.maximum(left_tot, right_tot) <= _LIKE_TOT * np.minimum(left_tot, right_tot)
    differences = hits["tick"][right] - hits["tick"][left]
    clocks = np.rint(differences / ticks_per_clock).astype(np.int64)
    borders = rows // height * (width - 1) + x
    bins = borders * _STEPS + clocks + _MOST_CLOCKS
    return np.bincount(bins[is_kept], minlength=math.prod(chips) * (width - 1) * _STEPS)


def _find_neighbours(places: Array, ticks: Array, reach: int) -> tuple[Array, Array]:
    """Return the rows of the hits that have one within `reach` at the next place, and of those."""
    by_time = np.argsort(ticks, kind="stable")
    # With long pauses shortened, a place and a time fit into one number.
    pauses = np.diff(ticks[by_time], prepend=ticks[by_time[:1]])
    times = np.cumsum(np.minimum(pauses, reach + 1))
    per_place = int(times.max(initial=0)) + reach + 1
    keys = places[by_time] * per_place + times
    order = np.argsort(keys)
    keys = keys[order]
    rows = by_time[order]
    nearest = np.searchsorted(keys, keys + per_place - reach).clip(max=len(keys) - 1)
    is_pair = np.abs(keys[nearest] - keys - per_place) <= reach
    return rows[is_pair], rows[nearest[is_pair]]


def _test_medians(pairs: Array) -> Steps:
    """Decide a border if two sign tests put its median within half a clock of a whole number."""
    total = pairs.sum(axis=-1, keepdims=True)
    at_most = pairs.cumsum(axis=-1)
    at_least = total - at_most + pairs
    # By chance, a count is half of the total, with a standard deviation of half of its root.
    needed = (total + _SIGMAS * np.sqrt(total)) / 2
    is_median = (np.minimum(at_most, at_least) >= needed) & (total > 0)
    is_decided = is_median.any(axis=-1)
    clocks = np.where(is_decided, is_median.argmax(axis=-1) - _MOST_CLOCKS, 0)
    return Steps(clocks, is_decided)
