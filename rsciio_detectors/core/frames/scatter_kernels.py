"""The kernel that adds scattered values into an array."""

from typing import Any

import numpy as np

from ..jit import U, Word, kernel, quotient
from ..types import Array

DONE, WRAPPED, OUTSIDE = range(3)


@kernel
def slot_of(slots: Array, row: int, clock: Any) -> Word:
    """Return the slot of a row, or a negative number. See `sums.kernel_slots` for the clock."""
    if clock is None:
        return np.int64(slots[row])
    origin, length, inverse = clock
    elapsed = U(slots[row] - origin)  # which wraps, and so is too large, before the origin
    return np.int64(quotient(elapsed, inverse)) if elapsed < length else np.int64(-1)


@kernel
def add(
    target: Array,
    size: int,
    slots: Any,
    clock: Any,
    places: Array,
    values: Any,
    cells: Any,
    bounds: Any,
) -> int:
    """Add `values`, or ones if that is None, at `places` within `slots` of `size` elements.

    Without `slots` there is one slot. A negative slot leaves its value out. With `cells`, each
    place is first looked up there. `bounds` has the least and the most that `target` can hold.
    """
    wrapped, slot_count = False, U(len(target) // size)
    for row in range(len(places)):
        place = U(places[row])
        if cells is not None:
            if place >= U(len(cells)):
                return OUTSIDE
            place = U(cells[place])
        if place >= U(size):
            return OUTSIDE
        if slots is not None:
            slot = slot_of(slots, row, clock)
            if U(slot) >= slot_count:
                if slot < 0:
                    continue
                return OUTSIDE
            place += U(slot) * U(size)
        if values is None:
            target[place] += target.dtype.type(1)
        else:
            # The compiler assumes that signed sums never wrap, so this has to be seen beforehand.
            before, value = target[place], values[row]
            wrapped |= before > bounds[1] - value if value > 0 else before < bounds[0] - value
            target[place] = before + value
    return WRAPPED if wrapped else DONE
