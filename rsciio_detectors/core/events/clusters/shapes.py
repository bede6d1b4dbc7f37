"""The columns that describe the shape of each particle."""

import numpy as np

from ...types import Array, Columns
from ..source import EventSource
from .clustering import Clusters

_UNIFORM_VARIANCE_DIVISOR = 12
"""An even distribution of length L has the variance L**2 / 12."""
_MOMENT_DECIMALS = 9


def measure_shapes(source: EventSource, clusters: Clusters, particles: Columns) -> Columns:
    """Return each particle's peak, its bounding box, its axes and their angle, and its duration.

    The length and the breadth are those of the even rectangle with the same weighted second
    moments. So a straight line of n pixels is n long and 1 broad.
    """
    pixels, rows, labels, count = clusters

    def find_extreme(values: Array, pick: np.ufunc) -> Array:
        extremes = np.zeros(count, values.dtype)
        extremes[labels] = values  # any of a cluster's own values serves as the start
        pick.at(extremes, labels, values)
        return extremes

    def find_extent(name: str) -> Array:
        values = pixels[name].take(rows)
        extent: Array = find_extreme(values, np.maximum) - find_extreme(values, np.minimum)
        return extent

    def sum_clusters(values: Array) -> Array:
        return np.bincount(labels, weights=values, minlength=count)

    found = {}
    weights = np.ones(len(rows))
    measure = source.best_measure
    if measure:
        values = pixels[measure.column].take(rows)
        found["peak"] = find_extreme(values, np.maximum)
        # As for the centroid, pixels weigh alike where their values cannot serve as weights.
        sums = sum_clusters(values)
        usable = (find_extreme(values, np.minimum) >= 0) & (sums > 0) & np.isfinite(sums)
        weights = np.where(usable[labels], values, 1.0)
    found["width"] = find_extent("x") + 1
    found["height"] = find_extent("y") + 1

    dy = pixels["y"].take(rows) - particles["y"][labels]
    dx = pixels["x"].take(rows) - particles["x"][labels]
    total_weight = sum_clusters(weights)
    xx = sum_clusters(weights * dx**2) / total_weight
    yy = sum_clusters(weights * dy**2) / total_weight
    xy = sum_clusters(weights * (dx * dy)) / total_weight

    # The eigenvalues of the matrix of second moments are the variances along the two axes.
    mean = (xx + yy) / 2
    half_difference = np.hypot((xx - yy) / 2, xy)
    major_variance = mean + half_difference
    minor_variance = (mean - half_difference).clip(min=0)
    # The 1 is for the extent of a pixel itself.
    found["length"] = np.sqrt(_UNIFORM_VARIANCE_DIVISOR * major_variance + 1)
    found["breadth"] = np.sqrt(_UNIFORM_VARIANCE_DIVISOR * minor_variance + 1)

    # Rounding errors must not give a round particle an angle, or turn an upright one over.
    # Adding 0.0 turns -0.0 into 0.0, which arctan2 tells apart.
    opposite = 2 * xy.round(_MOMENT_DECIMALS) + 0.0
    adjacent = (xx - yy).round(_MOMENT_DECIMALS) + 0.0
    found["angle"] = np.degrees(np.arctan2(opposite, adjacent)) / 2
    if "tick" in pixels:
        found["duration"] = find_extent("tick") * float(source.detector.tick)
    return found
