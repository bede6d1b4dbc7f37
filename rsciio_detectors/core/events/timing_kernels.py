"""The kernel that assigns events to frames by their time."""

import numpy as np

from ..jit import U, kernel
from ..types import Array


@kernel
def _last_begun(starts: Array, row: int, tick: int) -> int:
    """Return the last frame from `row` on that has begun by `tick`, by steps that double."""
    step = 1
    while row + step < len(starts) and starts[row + step] <= tick:
        row, step = row + step, 2 * step
    while step > 1:
        step //= 2
        if row + step < len(starts) and starts[row + step] <= tick:
            row += step
    return row


@kernel
def assign(
    ticks: Array, starts: Array, stops: Array, slots: Array, guide: Array, found: Array
) -> None:
    """Write the slot of each tick's frame to `found`, or -1 for a tick that lies in no frame.

    There is at least one tick and one frame. `guide` is room for a table that gives, for equal
    stretches of time, the frame in which each begins, so that hardly any tick needs a search.
    """
    low = high = ticks[0]
    for event in range(len(ticks)):
        low, high = min(low, ticks[event]), max(high, ticks[event])
    row, last = _last_begun(starts, 0, low), len(starts) - 1
    stretches = min(len(guide), 4 * (_last_begun(starts, row, high) - row + 1))
    shift = 0
    while (high - low) >> shift >= stretches:
        shift += 1
    for stretch in range(((high - low) >> shift) + 1):
        row = guide[stretch] = _last_begun(starts, row, low + (stretch << shift))

    for event in range(len(ticks)):
        tick = ticks[event]
        row = guide[U(tick - low) >> U(shift)]
        # A stretch often holds the start of a frame, which no branch could predict.
        row += np.int64((row < last) & (starts[U(min(row + 1, last))] <= tick))
        if (row < last) & (starts[U(min(row + 1, last))] <= tick):
            row = _last_begun(starts, row, tick)
        found[event] = slots[U(row)] if (starts[U(row)] <= tick) & (tick < stops[U(row)]) else -1
