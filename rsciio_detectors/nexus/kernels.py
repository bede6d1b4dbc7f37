"""Kernels for the chunks of a store."""

import numpy as np

from ..core.jit import U, kernel
from ..core.types import Array


@kernel
def unshuffle(planes: Array, first: int, values: Array) -> None:
    """Put unsigned values together from a row for each byte, beginning at the column `first`."""
    values[:] = 0
    for byte in range(len(planes)):
        plane = planes[byte, first : first + len(values)]
        shift = U(8 * byte)
        for row in range(len(values)):
            values[row] |= U(plane[row]) << shift


@kernel
def count_ticks(offsets: Array, ticks_per_ns: float, low: int, high: int, ticks: Array) -> bool:
    """Fill in the ticks of a pulse's events. Return whether all lie from `low` to `high`."""
    length = float(high - low)
    outside = 0
    for row in range(len(offsets)):
        offset = np.rint(offsets[row] * ticks_per_ns)
        is_inside = (offset >= 0) & (offset <= length)
        outside += not is_inside
        ticks[row] = low + np.int64(offset if is_inside else 0.0)
    return outside == 0
