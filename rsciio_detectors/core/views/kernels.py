"""Kernels that reduce frames, or lists of their pixels, to a few sums.

`runs` has the range of flat places of each stretch of a row that a detector covers.
`weights` has one for each pixel, and `values` one for each place; None stands for ones. A kernel
that returns a truth value tells whether every slot and place was in range.
"""

from typing import Any

from ..jit import U, Word, kernel, quotient, reordering_kernel
from ..types import Array


@kernel
def weigh_pixels(out: Array, slots: Array, places: Array, values: Any, weights: Array) -> bool:
    """Add to each slot's row of `out` the row of `weights` at each place."""
    for event in range(len(places)):
        if slots[event] < 0:
            continue
        slot, place = U(slots[event]), U(places[event])
        if slot >= U(len(out)) or place >= U(len(weights)):
            return False
        for k in range(weights.shape[1]):
            if values is None:
                out[slot, k] += weights[place, k]
            elif weights[place, k] != 0:  # a NaN outside the detector does not matter
                out[slot, k] += weights[place, k] * values[event]
    return True


@kernel
def moments_of_pixels(
    out: Array,
    slots: Array,
    places: Array,
    values: Any,
    weights: Array,
    ys: Array,
    xs: Array,
    inverse: Word,
) -> bool:
    """Add to each slot's row the weight, and that times y and times x."""
    for event in range(len(places)):
        if slots[event] < 0:
            continue
        slot, place = U(slots[event]), U(places[event])
        if slot >= U(len(out)) or place >= U(len(weights)):
            return False
        row, weight = quotient(place, inverse), 1.0 * weights[place]
        if values is not None:
            weight = weight * values[event] if weight else 0.0
        out[slot, 0] += weight
        out[slot, 1] += weight * ys[row]
        out[slot, 2] += weight * xs[place - row * U(len(xs))]
    return True


@reordering_kernel
def sum_runs(frames: Array, runs: Array, weights: Any, out: Array) -> None:
    """Write the weighted sum of each flat frame to `out`."""
    for k in range(len(frames)):
        frame, total = frames[k], out.dtype.type(0)
        for run in range(len(runs)):
            for place in range(U(runs[run, 0]), U(runs[run, 1])):
                total += frame[place] if weights is None else frame[place] * weights[place]
        out[k] = total


@reordering_kernel
def moments_of_runs(
    frames: Array, runs: Array, weights: Any, ys: Array, xs: Array, out: Array
) -> None:
    """Add to each flat frame's row of `out` what `moments_of_pixels` would."""
    for k in range(len(frames)):
        frame = frames[k]
        for run in range(len(runs)):
            row = runs[run, 0] // len(xs)
            total, by_x, row_start = 0.0, 0.0, U(row * len(xs))
            for place in range(U(runs[run, 0]), U(runs[run, 1])):
                value = 1.0 * frame[place] if weights is None else frame[place] * weights[place]
                total, by_x = total + value, by_x + value * xs[place - row_start]
            out[k, 0] += total
            out[k, 1] += total * ys[row]
            out[k, 2] += by_x
