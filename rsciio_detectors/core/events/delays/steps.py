"""Finding columns that are whole clocks late, from the hits that touch across their borders.

One particle reaches two neighbouring pixels at once, and with a like ToT their time walk is alike
too. So the median difference of such pairs is the step in the delay from one column to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from ...types import Array
from ..source import TimedEvents

CLOCK_NS = 25
"""The period of the clock that a Timepix3 or a Timepix4 sends along its columns."""
_MOST_CLOCKS = 4
_STEPS = 2 * _MOST_CLOCKS + 1
_LIKE_TOT = 1.5
"""The greatest ratio of the two ToTs of a pair."""
_SIGMAS = 4
_MOST_HITS = 2**21
_NO_HIT = -(2**62)
"""A tick far before any event, whose difference from one still fits an int64."""


class Steps(NamedTuple):
    """What the test says of the border after each column but the last, for each chip."""

    clocks: Array
    """By how much the next column is later. It is 0 where the test is undecided."""
    is_decided: Array


def find_steps(source: TimedEvents) -> Steps:
    """Test the borders of chips that no layout has placed, reading until all are decided."""
    from . import kernels

    detector = source.detector
    *chips, height, width = detector.shape
    ticks_per_clock = float(CLOCK_NS / detector.tick)
    pairs = np.zeros((math.prod(chips), width - 1, _STEPS), np.int64)
    latest = np.full((math.prod(chips), height, width + 2, 2), _NO_HIT, np.int64)
    has_tot = "tot" in source.measures
    wanted = frozenset({"pixel", "tick"})
    if has_tot:
        wanted |= {"tot"}
    steps = _test_medians(pairs)
    hit_count = 0
    for _, batch in source.take(source.index["events"] > 0).batches():
        hits = batch.read(wanted, borrow=True)
        ticks = hits["tick"]
        tot = hits["tot"] if has_tot else np.ones(len(ticks), np.uint16)
        places = detector.places(hits)
        kernels.count_pairs(places, ticks, tot, ticks_per_clock, _LIKE_TOT, latest, pairs)
        steps = _test_medians(pairs)
        hit_count += len(ticks)
        if steps.is_decided.all() or hit_count >= _MOST_HITS:
            break
    return steps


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
