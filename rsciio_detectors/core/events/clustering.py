"""Grouping pixels that touch, and reducing each group to one particle."""

import numpy as np

from ..types import Array, Columns


def label_hits(y: Array, x: Array, time: Array, window: int) -> tuple[Array, int]:
    """Label the clusters of hits that are sorted by time, in the order of their first hits.

    Two hits are joined if they are 8-connected or in one pixel, and at most `window` apart.
    Return each hit's cluster, and the number of clusters.
    """
    return _label(y, x, time, window, int(y.max(initial=0)) + 2)


def label_pixels(frame: Array, y: Array, x: Array) -> tuple[Array, int]:
    """Label the 8-connected groups of pixels that are sorted by frame, row and column."""
    # In this order a pixel can touch only its own row and the one before.
    return _label(y, x, frame * np.int64(y.max(initial=0) + 2) + y, 1, 2)


def _label(y: Array, x: Array, time: Array, window: int, rows: int) -> tuple[Array, int]:
    from . import cluster_kernels

    if not len(y) == len(x) == len(time) or min(y.min(initial=0), x.min(initial=0)) < 0:
        raise ValueError("clustering needs columns of one length, and no negative positions")
    latest = np.zeros((1 << (rows - 1).bit_length(), int(x.max(initial=0)) + 3), np.int64)
    labels = np.empty(len(y), np.int64)
    y, x, time = (np.require(column, np.int64, ["C", "W"]) for column in (y, x, time))
    return labels, cluster_kernels.label(y, x, time, window, latest, labels)


def particles(labels: Array, count: int, y: Array, x: Array, weights: Array) -> Columns:
    """Return the weighted centroid and the size of each of `count` clusters, none of them empty."""
    size = np.bincount(labels, minlength=count)
    weights = weights.astype(np.float64)
    total = np.bincount(labels, weights, count)
    # Without positive weights the centroid could lie anywhere: take the plain centre.
    unweighted = ~(np.isfinite(total) & (total > 0))
    unweighted[labels[weights < 0]] = True
    if unweighted.any():
        weights[unweighted[labels]] = 1
        total = np.where(unweighted, size, total)
    centre = {"y": y, "x": x}
    return {
        name: np.bincount(labels, weights * values, count) / total
        for name, values in centre.items()
    } | {"size": size}


def cluster_totals(labels: Array, count: int, values: Array) -> Array:
    """Sum the values of each cluster, integers exactly."""
    totals = np.zeros(count, np.float64 if values.dtype.kind == "f" else np.int64)
    np.add.at(totals, labels, values.astype(totals.dtype))
    return totals


def holding_pixel(position: Array, upsampling: int = 1) -> Array:
    """Return the pixel that holds each position, on a grid `upsampling` times as fine."""
    if position.dtype.kind != "f" and upsampling == 1:
        return position
    pixels: Array = np.floor((position + 0.5) * upsampling).astype(np.int64)
    return pixels
