"""The kernels that subtract delays from the times of events, and that find them."""

import numpy as np

from ...jit import U, kernel
from ...types import Array


@kernel
def subtract(
    times: Array,
    tick: float,
    by_pixel: Array | None,
    chip: Array | None,
    y: Array | None,
    x: Array,
    height: int,
    width: int,
    by_tot: Array | None,
    tot: Array,
    corrected: Array,
) -> None:
    """Write each time less its delays to `corrected`. `tick` is a tick in the unit of the times.

    Without `y`, `x` is the flat place. Neither table is empty, and no index can leave one.
    """
    for event in range(len(times)):
        delay = 0
        if by_pixel is not None:
            place = U(x[event])
            if y is not None:
                place += U(y[event]) * U(width)
            if chip is not None:
                place += U(chip[event]) * U(height * width)
            delay += by_pixel[min(place, U(len(by_pixel) - 1))]
        if by_tot is not None:
            delay += by_tot[min(U(max(tot[event], 0)), U(len(by_tot) - 1))]
        corrected[event] = times[event] - delay * tick


@kernel
def count_pairs(
    places: Array,
    ticks: Array,
    tot: Array,
    ticks_per_clock: float,
    like_tot: float,
    latest: Array,
    pairs: Array,
) -> None:
    """Count the hits that are side by side in `pairs`, by chip, border and difference in clocks.

    `latest` has the tick and the ToT of the last hit so far, by chip, y and x, with a spare column
    on each side. A pair is counted when the second of its hits comes.
    """
    chips, height, padded_width, _ = latest.shape
    width = padded_width - 2
    most_clocks = pairs.shape[2] // 2
    reach = (most_clocks + 0.5) * ticks_per_clock
    for event in range(len(ticks)):
        place = np.uint32(min(U(places[event]), U(chips * height * width - 1)))
        row = np.uint32(place // np.uint32(width))
        chip = np.uint32(row // np.uint32(height))
        y = np.int64(row) - np.int64(chip) * height
        x = np.int64(place) - np.int64(row) * width
        own_tot = np.int64(tot[event])
        for side in (-1, 1):
            difference = side * (latest[chip, y, x + 1 + side, 0] - ticks[event])
            if -reach < difference < reach:
                other_tot = latest[chip, y, x + 1 + side, 1]
                if max(own_tot, other_tot) <= like_tot * min(own_tot, other_tot):
                    clocks = int(np.rint(difference / ticks_per_clock))
                    pairs[chip, x + min(side, 0), clocks + most_clocks] += 1
        latest[chip, y, x + 1, 0] = ticks[event]
        latest[chip, y, x + 1, 1] = own_tot
