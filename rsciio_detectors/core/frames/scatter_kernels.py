"""The kernel that adds scattered values into an array."""

from typing import Any

from ..jit import U, kernel
from ..types import Array

DONE, WRAPPED, OUTSIDE = range(3)


@kernel
def add(target: Array, size: int, slots: Any, places: Array, values: Any, cells: Any) -> int:
    """Add `values`, or ones if that is None, at `places` within `slots` of `size` elements.

    Without `slots` there is one slot. A negative slot leaves its value out. With `cells`, each
    place is first looked up there.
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
            if slots[row] < 0:
                continue
            if U(slots[row]) >= slot_count:
                return OUTSIDE
            place += U(slots[row]) * U(size)
        if values is None:
            target[place] += target.dtype.type(1)
        else:
            before = target[place]
            target[place] = before + values[row]
            wrapped |= (target[place] < before) != (values[row] < 0)
    return WRAPPED if wrapped else DONE
