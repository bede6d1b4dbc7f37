"""The kernel that adds scattered values into an array."""

from ..jit import U, kernel
from ..types import Array


@kernel
def add(target: Array, places: Array, values: Array, checked: bool) -> bool:
    """Add `values` at `places`. If `checked`, return whether no sum wrapped."""
    wrapped = False
    for row in range(len(places)):
        place, value = U(places[row]), values[row]
        before = target[place]
        target[place] = before + value
        wrapped |= (target[place] < before) != (value < 0)
    return not (checked and wrapped)
