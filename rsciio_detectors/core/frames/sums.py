"""Adding integers without ever wrapping them."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ..types import Array


def type_holding(dtype: Any, peak: int | None, terms: int) -> np.dtype[Any]:
    """Return the smallest type, no smaller than `dtype`, for a sum of `terms` values.

    `peak` bounds the size of one value; None stands for the range of `dtype`. Where no type is
    sure to be enough the result has 64 bits, and the functions below detect an overflow.
    """
    kind: np.dtype[Any] = np.dtype(dtype)
    if kind.kind not in "iub":
        return kind if terms == 1 else np.promote_types(kind, np.float64)
    if peak is None:
        if terms == 1:
            return kind
        peak = 1 if kind.kind == "b" else int(np.iinfo(kind).max) + (kind.kind == "i")
    letter = "i" if kind.kind == "i" else "u"
    for size in (1, 2, 4):
        if size >= kind.itemsize and peak * terms <= np.iinfo(f"{letter}{size}").max:
            return np.dtype(f"{letter}{size}")
    return np.dtype(f"{letter}8")


def _may_wrap(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "iu" and dtype.itemsize == 8


def add_into(target: Array, values: Array) -> None:
    """Add `values` to `target`. Raise `OverflowError` if a 64-bit sum wraps."""
    if not _may_wrap(target.dtype):
        target += values
        return
    before = target.copy()
    target += values
    if ((target < before) != (values < 0)).any():
        raise OverflowError


def total(values: Array, axis: int, dtype: np.dtype[Any]) -> Array:
    """Sum along an axis. Raise `OverflowError` if a 64-bit sum wraps."""
    result: Array = values.sum(axis, dtype)
    if _may_wrap(values.dtype):
        # A wrapped sum is a multiple of 2**64 away from the rounded one.
        if (np.abs(values.sum(axis, np.float64) - result) > 2.0**63).any():
            raise OverflowError
    return result


def add_grouped(out: Array, slots: Array, frames: Array) -> None:
    """Add each frame k into ``out[slots[k]]``, where `slots` never falls."""
    firsts = np.flatnonzero(np.diff(slots, prepend=-1))
    for slot, group in zip(slots[firsts], np.split(frames, firsts[1:]), strict=True):
        add_into(out[slot], total(group, 0, out.dtype))


def binned(frames: Array, factor: int, dtype: np.dtype[Any]) -> Array:
    """Sum blocks of `factor` x `factor` pixels, leaving out the edges that fill no block."""
    *leading, height, width = frames.shape
    height, width = height // factor, width // factor
    whole = frames[..., : height * factor, : width * factor]
    rows = total(whole.reshape(*leading, height, factor, -1), -2, dtype)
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
        """Tell whether a kernel's division by multiplying is exact for so many frames."""
        return count * period**2 < 2**62

    def __len__(self) -> int:
        return len(self.ticks)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        slots = (self.ticks - self.origin) // self.period
        return np.where(slots < self.count, slots, -1)


def kernel_slots(slots: Any) -> tuple[Any, Any]:
    """Return slots as kernels take them: an array, and a clock if that holds ticks."""
    if not isinstance(slots, EvenSlots):
        return slots, None
    from ..jit import reciprocal

    return slots.ticks, (
        slots.origin,
        np.uint64(slots.count * slots.period),
        reciprocal(slots.period),
    )


@cache
def _bounds(dtype: np.dtype[Any]) -> Array:
    ends = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return np.array(ends, dtype)


def scatter_add(
    target: Array,
    places: Array,
    values: Array | None = None,
    slots: Any = None,
    cells: Array | None = None,
) -> None:
    """Add values, or ones, at flat places of a contiguous array or of ``target[slots]``.

    With `cells`, each place is first looked up there. A negative slot leaves its value out.
    Raise `OverflowError` if a sum of values wraps. Ones are
    not checked: their number is known, so the caller picks a type that holds it.
    """
    from . import scatter_kernels

    lengths = {len(column) for column in (places, values, slots) if column is not None}
    if not (target.flags.c_contiguous and target.size) or len(lengths) > 1:
        raise ValueError("scatter_add needs a contiguous target and columns of one length")
    size = target.size if slots is None else target[0].size
    values = None if values is None else np.require(values, target.dtype, ["C", "W"])
    outcome = scatter_kernels.add(
        target.reshape(-1), size, *kernel_slots(slots), places, values, cells, _bounds(target.dtype)
    )
    if outcome == scatter_kernels.OUTSIDE:
        raise IndexError("a place lies outside the target")
    if outcome == scatter_kernels.WRAPPED:
        raise OverflowError
