"""The pulses of a trigger input: where each ends, and which of them are only ringing."""

import numpy as np

from ...types import Array

NO_END = 2**62
"""The end of a pulse whose opposite edge was not recorded."""


def find_ends(starts: Array, numbers: Array, opposite: Array) -> Array:
    """Return the end of each pulse, given the times of both edges and the pulses' `numbers`."""
    firsts = opposite.searchsorted(starts, "right")
    before_next = np.append(opposite.searchsorted(starts[1:], "right"), len(opposite)) - firsts
    # If triggers were lost with some of their ends, the end that is left may be any one's.
    is_known = before_next >= np.append(np.diff(numbers), 1)
    return np.where(is_known, np.append(opposite, NO_END)[firsts], NO_END)


def accept_pulses(starts: Array, ends: Array, holdoff: int) -> Array:
    """Return the rows of the pulses that a holdoff leaves.

    The end of a long pulse may ring too. So a pulse is also ignored if it is over within the
    holdoff after such an end, and lies nearer to that than to the next long pulse.
    """
    long_starts = starts[ends >= starts + holdoff]
    next_long = np.append(long_starts, NO_END)[long_starts.searchsorted(starts)]
    rows = []
    quiet_until = -NO_END
    long_end = -NO_END
    pulses = zip(starts.tolist(), ends.tolist(), next_long.tolist(), strict=True)
    for row, (start, end, next_start) in enumerate(pulses):
        is_ringing = end < long_end + holdoff and start - long_end < next_start - start
        if start >= quiet_until and not is_ringing:
            rows.append(row)
            quiet_until = start + holdoff
        if start < quiet_until <= end < NO_END:
            long_end = end
    return np.array(rows, np.int64)


def find_main_ends(starts: Array, ends: Array, accepted: Array) -> Array:
    """Return for each accepted pulse the end of the longest of it and the ignored ones after it."""
    owners = accepted.searchsorted(np.arange(len(starts)), "right")
    longest_first = np.lexsort((starts - ends, owners))
    main_ends: Array = ends[longest_first[accepted]]
    return main_ends
