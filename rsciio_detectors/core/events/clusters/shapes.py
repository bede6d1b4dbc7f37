"""The columns that describe the shape of each particle."""

import numpy as np

from ...types import Array, Columns
from ..source import EventSource
from .clustering import Clusters


def shapes(source: EventSource, clusters: Clusters, particles: Columns) -> Columns:
    """Return each particle's peak, its bounding box, its axes and their angle, and its duration.

    The length and the breadth are those of the even rectangle with the same weighted second
    moments. So a straight line of n pixels is n long and 1 broad.
    """
    pixels, rows, labels, count = clusters

    def extreme(values: Array, pick: np.ufunc) -> Array:
        found = np.zeros(count, values.dtype)
        found[labels] = values
        pick.at(found, labels, values)
        return found

    def extent(name: str) -> Array:
        values = pixels[name].take(rows)
        span: Array = extreme(values, np.maximum) - extreme(values, np.minimum)
        return span

    found, weights = {}, np.ones(len(rows))
    if measure := source.best_measure:
        values = pixels[measure.column].take(rows)
        found["peak"] = extreme(values, np.maximum)
        # As for the centroid, pixels weigh alike where their values cannot serve as weights.
        total = np.bincount(labels, values, count)
        usable = (extreme(values, np.minimum) >= 0) & (total > 0) & np.isfinite(total)
        weights = np.where(usable[labels], values, 1.0)
    found |= {"width": extent("x") + 1, "height": extent("y") + 1}

    dy, dx = (pixels[name].take(rows) - particles[name][labels] for name in "yx")
    total = np.bincount(labels, weights, count)
    xx, yy, xy = (
        np.bincount(labels, weights * each, count) / total for each in (dx**2, dy**2, dx * dy)
    )
    mean, difference = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    found["length"] = np.sqrt(12 * (mean + difference) + 1)
    found["breadth"] = np.sqrt(12 * (mean - difference).clip(0) + 1)
    # Rounding errors must not give a round particle an angle, or turn an upright one over.
    found["angle"] = np.degrees(np.arctan2(2 * xy.round(9) + 0.0, (xx - yy).round(9) + 0.0)) / 2
    if "tick" in pixels:
        found["duration"] = extent("tick") * float(source.detector.tick)
    return found
