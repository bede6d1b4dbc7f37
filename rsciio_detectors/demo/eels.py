"""A small EELS scan, as four Timepix3 chips in a row record it behind a spectrometer."""

from pathlib import Path

import numpy as np
from numpy.random import Generator

from ..core.events.columns import take
from ..core.types import Array
from ..events import write_events

_SCAN_SIDE = 32
_ELECTRONS_PER_POSITION = 200
_DWELL_TICKS = 4000
"""That is 100 µs."""
_CHIP_SIDE = 256
_CHIPS_FROM_THE_LEFT = np.array([1, 2, 3, 0])
_EV_PER_COLUMN = 0.1
_ZERO_LOSS_COLUMN = 100
_ZERO_LOSS_WIDTH_EV = 0.3
_PLASMON_WIDTH_EV = 1.5
_PARTICLE_RADIUS = 10


def simulate_eels_scan(path: Path, random: Generator) -> None:
    """Write the hits of a scan over a round particle of aluminium on a film of carbon."""
    count = _SCAN_SIDE**2 * _ELECTRONS_PER_POSITION
    toa = np.sort(random.integers(0, _SCAN_SIDE**2 * _DWELL_TICKS, count))
    losses = _draw_losses(toa // _DWELL_TICKS, random)
    column = np.rint(_ZERO_LOSS_COLUMN + losses / _EV_PER_COLUMN).astype(np.int64)
    place, x = np.divmod(column, _CHIP_SIDE)
    hits = {
        "chip": _CHIPS_FROM_THE_LEFT.take(place, mode="clip"),
        "y": np.rint(random.normal(_CHIP_SIDE / 2, 5, count)).astype(np.int64),
        "x": x,
        "toa": toa,
        "tot": random.integers(5, 40, count),
    }
    write_events(path, take(hits, place < len(_CHIPS_FROM_THE_LEFT)))


def _draw_losses(positions: Array, random: Generator) -> Array:
    """Return the eV that an electron at each flat position of the scan loses to plasmons."""
    y, x = np.divmod(positions, _SCAN_SIDE)
    radius = np.hypot(y - _SCAN_SIDE / 2, x - _SCAN_SIDE / 2) / _PARTICLE_RADIUS
    # Each material has its plasmon's energy, and its thickness in mean free paths.
    materials = ((23.0, 0.15), (15.0, 0.8 * np.sqrt((1 - radius**2).clip(min=0))))
    losses = random.normal(0, _ZERO_LOSS_WIDTH_EV, len(positions))
    for energy, thickness in materials:
        plasmons = random.poisson(thickness, len(positions))
        losses += random.normal(energy * plasmons, _PLASMON_WIDTH_EV * np.sqrt(plasmons))
    return losses
