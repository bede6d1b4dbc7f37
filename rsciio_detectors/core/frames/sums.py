"""Adding integers without ever wrapping them."""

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


def scatter_add(
    target: Array,
    places: Array,
    values: Array | None = None,
    slots: Array | None = None,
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
    outcome = scatter_kernels.add(target.reshape(-1), size, slots, places, values, cells)
    if outcome == scatter_kernels.OUTSIDE:
        raise IndexError("a place lies outside the target")
    if outcome == scatter_kernels.WRAPPED and target.dtype.kind != "f":
        raise OverflowError
