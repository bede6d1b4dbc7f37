"""Times as whole ticks of 25/16 ns, so that every comparison is exact."""

import math
from fractions import Fraction

import numpy as np

from ...core.signal import units
from ...core.types import Array, Columns, Quantity
from .index import TICKS_PER_TOA

NS_PER_TICK = Fraction(25, TICKS_PER_TOA)
NEVER = 2**62 + 2**61
"""Later than any hit."""


def ticks_of(hits: Columns) -> Array:
    """Return the time of each hit."""
    ticks: Array = hits["toa"] * TICKS_PER_TOA - hits["ftoa"]
    return ticks


def exact_ticks(duration: Quantity, name: str, *, positive: bool = True) -> Fraction:
    """Return an option in ticks, taking its decimal digits as exact."""
    ticks = Fraction(repr(units.magnitude(duration, "ns", name, positive=positive))) / NS_PER_TICK
    if abs(ticks) >= 2**60:
        raise ValueError(f"{name}={duration!r} is longer than any acquisition")
    return ticks


def first_ticks(origin: Fraction, *terms: tuple[Array, Fraction]) -> Array:
    """Return the first tick at or after ``origin`` plus each term's counts times its step."""
    scale = math.lcm(origin.denominator, *(step.denominator for _, step in terms))
    reach = abs(origin) + sum((int(counts.max()) + 1) * abs(step) for counts, step in terms)
    kind = np.int64 if (reach + 1) * scale < 2**62 else object
    scaled = sum(counts.astype(kind) * int(step * scale) for counts, step in terms)
    return np.minimum(-(-(scaled + int(origin * scale)) // scale), NEVER).astype(np.int64)  # type: ignore[no-any-return]
