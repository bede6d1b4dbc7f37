"""Kernels that reduce frames, or lists of their pixels, to a few sums.

`runs` has the range of flat places of each stretch of a row that a detector covers.
`weights` has one for each pixel, and `values` one for each place; None stands for ones. A kernel
that returns a truth value tells whether every slot and place was in range.
"""

from typing import Any

import numpy as np

from ..frames.scatter_kernels import slot_of
from ..jit import U, Word, kernel, quotient, reordering_kernel
from ..types import Array

COUNT_BITS = 24


@kernel
def _weighed(weight: Word, values: Any, event: int) -> Word:
    if values is None:
        return weight
    return weight * values[event] if weight else 0  # a NaN outside the detector does not matter


@kernel
def weigh_pixels(
    out: Array, slots: Array, clock: Any, places: Array, values: Any, weights: Array
) -> bool:
    """Add to each slot of `out` the weight at each place. Both may have an axis of detectors."""
    for event in range(len(places)):
        slot, place = slot_of(slots, event, clock), U(places[event])
        if U(slot) >= U(len(out)) or place >= U(len(weights)):
            if slot < 0:
                continue
            return False
        if weights.ndim == 1:  # which Numba decides as it compiles
            out[U(slot)] += _weighed(weights[place], values, event)
        else:
            for k in range(weights.shape[1]):
                out[U(slot), k] += _weighed(weights[place, k], values, event)
    return True


@kernel
def moments_of_pixels(
    out: Array,
    slots: Array,
    clock: Any,
    places: Array,
    values: Any,
    weights: Array,
    ys: Array,
    xs: Array,
    inverse: Word,
) -> bool:
    """Add to each slot's row the weight, and that times y and times x."""
    for event in range(len(places)):
        slot, place = slot_of(slots, event, clock), U(places[event])
        if U(slot) >= U(len(out)) or place >= U(len(weights)):
            if slot < 0:
                continue
            return False
        row, weight = quotient(place, inverse), 1.0 * _weighed(weights[place], values, event)
        out[U(slot), 0] += weight
        out[U(slot), 1] += weight * ys[row]
        out[U(slot), 2] += weight * xs[place - row * U(len(xs))]
    return True


@kernel
def moments_of_counts(
    out: Array, slots: Array, clock: Any, places: Array, covered: Array, inverse: Word
) -> bool:
    """Add to each slot's two integers the place of each covered event, and its row and a count.

    The count has the low `COUNT_BITS` of the second, since each update of memory costs as much
    as all the arithmetic.
    """
    for event in range(len(places)):
        slot, place = slot_of(slots, event, clock), U(places[event])
        if U(slot) >= U(len(out) // 2) or place >= U(len(covered)):
            if slot < 0:
                continue
            return False
        all_or_none = -U(covered[place])
        out[U(2 * slot)] += place & all_or_none
        out[U(2 * slot + 1)] += (quotient(place, inverse) << U(COUNT_BITS) | U(1)) & all_or_none
    return True


@kernel
def unpack_moments(sums: Array, width: int, grid: Any, out: Array) -> None:
    """Add those integers to `out` as moments. `grid` has the first y and x, each with its step."""
    first_y, step_y, first_x, step_x = grid
    for slot in range(len(out)):
        count, rows = sums[2 * slot + 1] & U(2**COUNT_BITS - 1), sums[2 * slot + 1] >> U(COUNT_BITS)
        out[slot, 0] += count
        out[slot, 1] += first_y * count + step_y * rows
        out[slot, 2] += first_x * count + step_x * (sums[2 * slot] - rows * U(width))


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


@kernel
def list_cells(
    cells: Array, shape: Any, slots: Array, clock: Any, places: Array, cell_of_pixel: Any
) -> Word:
    """List where events lie in a flat array of `shape`, which is (slots, cells of each).

    See `projections.list_cells`. Return the number listed, or -1 if one is out of range.
    """
    slot_count, slot_size = shape
    pixel_count = slot_size if cell_of_pixel is None else len(cell_of_pixel)
    count: Word = 0
    for event in range(len(places)):
        slot, place = slot_of(slots, event, clock), U(places[event])
        if U(slot) >= U(slot_count) or place >= U(pixel_count):
            if slot < 0:
                continue
            return -1
        cell = np.int64(place) if cell_of_pixel is None else cell_of_pixel[place]
        cells[U(count)] = slot * slot_size + cell
        count += cell >= 0  # which is quicker than a branch that cannot be predicted
    return count


@kernel
def sum_columns(frames: Array, runs: Array, weights: Any, out: Array) -> None:
    """Add the weighted rows of each flat frame to its row of `out`, which is as wide."""
    for k in range(len(frames)):
        frame = frames[k]
        sums = out[k]
        for run in range(len(runs)):
            start = U(runs[run, 0])
            first_column = start % U(len(sums))
            for step in range(U(runs[run, 1]) - start):
                value = out.dtype.type(frame[start + step])
                if weights is None:
                    sums[first_column + step] += value
                else:
                    sums[first_column + step] += value * weights[start + step]
