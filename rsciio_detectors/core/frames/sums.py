"""Adding integers without ever wrapping them."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ..types import Array


def choose_sum_type(dtype: Any, peak: int | None, terms: int) -> np.dtype[Any]:
    """Return the smallest type, no smaller than `dtype`, for a sum of `terms` values.

    `peak` bounds the size of one value; None stands for the range of `dtype`. Where no type is
    sure to be enough the result has 64 bits, and the functions below detect an overflow.
    """
    term_type: np.dtype[Any] = np.dtype(dtype)
    if term_type.kind not in "iub":
        if terms == 1:
            return term_type
        return np.promote_types(term_type, np.float64)
    if peak is None:
        if terms == 1:
            return term_type
        peak = _find_largest_magnitude(term_type)
    kind = "i" if term_type.kind == "i" else "u"
    for itemsize in (1, 2, 4):
        sum_type = np.dtype(f"{kind}{itemsize}")
        if itemsize >= term_type.itemsize and peak * terms <= np.iinfo(sum_type).max:
            return sum_type
    return np.dtype(f"{kind}8")


def _find_largest_magnitude(dtype: np.dtype[Any]) -> int:
    """Return the largest absolute value of a boolean or an integer type."""
    if dtype.kind == "b":
        return 1
    if dtype.kind == "i":
        return -int(np.iinfo(dtype).min)
    return int(np.iinfo(dtype).max)


def _may_wrap(dtype: np.dtype[Any]) -> bool:
    """Tell whether sums of this type need checking. `choose_sum_type` keeps smaller ones safe."""
    return dtype.kind in "iu" and dtype.itemsize == 8


def add_into(target: Array, values: Array) -> None:
    """Add `values` to `target`. Raise `OverflowError` if a 64-bit sum wraps."""
    if not _may_wrap(target.dtype):
        target += values
        return
    before = target.copy()
    target += values
    # Unless it wraps, a sum falls exactly where the value is negative.
    if ((target < before) != (values < 0)).any():
        raise OverflowError


def total(values: Array, axis: int, dtype: np.dtype[Any]) -> Array:
    """Sum along an axis. Raise `OverflowError` if a 64-bit sum wraps."""
    result: Array = values.sum(axis, dtype)
    if _may_wrap(values.dtype):
        # A wrapped sum is a multiple of 2**64 away from the rounded one.
        rounded = values.sum(axis, np.float64)
        if (np.abs(rounded - result) > 2.0**63).any():
            raise OverflowError
    return result


def add_grouped(out: Array, slots: Array, frames: Array) -> None:
    """Add each frame k into ``out[slots[k]]``, where `slots` never falls."""
    firsts = np.flatnonzero(np.diff(slots, prepend=-1))
    groups = np.split(frames, firsts[1:])
    for slot, group in zip(slots[firsts], groups, strict=True):
        add_into(out[slot], total(group, axis=0, dtype=out.dtype))


def binned(frames: Array, factor: int, dtype: np.dtype[Any]) -> Array:
    """Sum squares of `factor` x `factor` pixels. Edges that fill no square are dropped."""
    *navigation_shape, height, width = frames.shape
    binned_height = height // factor
    binned_width = width // factor
    cropped = frames[..., : binned_height * factor, : binned_width * factor]
    row_groups = cropped.reshape(*navigation_shape, binned_height, factor, -1)
    rows = total(row_groups, axis=-2, dtype=dtype)
    # NumPy sums along a short last axis slowly.
    result = rows[..., ::factor].copy()
    for column in range(1, factor):
        add_into(result, rows[..., column::factor])
    return result


@dataclass(frozen=True)
class EvenSlots:
    """The slots of ticks in `count` frames of `period` ticks each, from the tick `origin`.

    This fuses two stages: a kernel works each slot out as it adds, which takes a third off the
    time of a virtual image. Everything else sees an array.
    """

    ticks: Array
    origin: int
    period: int
    count: int

    @staticmethod
    def can_hold(period: int, count: int) -> bool:
        """Tell whether a kernel's division by multiplying is exact for `count` such frames."""
        return count * period**2 < 2**62

    def __len__(self) -> int:
        return len(self.ticks)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        slots = (self.ticks - self.origin) // self.period
        return np.where(slots < self.count, slots, -1)


def kernel_slots(slots: Array | EvenSlots | None) -> tuple[Any, Any]:
    """Return slots as the two arguments that kernels take: an array and a clock.

    An array of slots, or None, has no clock. `EvenSlots` give their ticks, and as the clock the
    first tick, the ticks in all frames together, and the reciprocal of the period.
    """
    if not isinstance(slots, EvenSlots):
        return slots, None
    from ..jit import reciprocal

    duration = np.uint64(slots.count * slots.period)
    clock = (slots.origin, duration, reciprocal(slots.period))
    return slots.ticks, clock


@cache
def _find_bounds(dtype: np.dtype[Any]) -> Array:
    """Return the least and the greatest value of a type, as an array of that type."""
    if dtype.kind == "f":
        return np.array([-np.inf, np.inf], dtype)
    return np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype)


def scatter_add(
    target: Array,
    places: Array,
    values: Array | None = None,
    slots: Array | EvenSlots | None = None,
    cells: Array | None = None,
) -> None:
    """Add values, or ones, at flat places of a contiguous array or of ``target[slots]``.

    With `cells`, each place is first looked up there. A value with a negative slot is dropped.
    Raise `OverflowError` if a sum of values wraps. Ones are not checked: their number is known,
    so the caller picks a type that holds it.
    """
    from . import scatter_kernels

    lengths = {len(column) for column in (places, values, slots) if column is not None}
    if not (target.flags.c_contiguous and target.size) or len(lengths) > 1:
        raise ValueError("scatter_add needs a contiguous target and columns of one length")
    slot_size = target.size if slots is None else target[0].size
    if values is not None:
        values = np.require(values, target.dtype, ["C", "W"])
    slots_or_ticks, clock = kernel_slots(slots)
    bounds = _find_bounds(target.dtype)
    outcome = scatter_kernels.add(
        target.reshape(-1), slot_size, slots_or_ticks, clock, places, values, cells, bounds
    )
    if outcome == scatter_kernels.OUTSIDE:
        raise IndexError("a place lies outside the target")
    if outcome == scatter_kernels.WRAPPED:
        raise OverflowError


def widen_half_floats(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return a type in native byte order that Numba and SciPy have, neither of which has half."""
    if dtype.kind == "f" and dtype.itemsize == 2:
        return np.dtype(np.float32)
    return dtype.newbyteorder("=")
