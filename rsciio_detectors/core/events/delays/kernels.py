"""The kernel that subtracts delays from the times of events."""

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
