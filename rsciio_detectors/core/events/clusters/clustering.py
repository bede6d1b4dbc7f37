"""Grouping pixels that touch, and reducing each group to one particle."""

from typing import NamedTuple

import numpy as np

from ...frames.sums import scatter_add
from ...types import Array, Columns
from ..columns import runs_of
from ..source import EventSource


def time_order(ticks: Array, rows: Array) -> Array:
    """Return some rows in the order of their ticks, and for equal ticks in their own."""
    chosen, bits = ticks[rows], len(ticks).bit_length()
    low = int(chosen.min()) if len(rows) else 0
    if (int(chosen.max(initial=low)) - low).bit_length() + bits > 63:
        ordered: Array = rows[np.argsort(chosen, kind="stable")]
        return ordered
    # NumPy sorts numbers several times as fast as it finds their order, so each carries its row.
    chosen -= low
    chosen <<= bits
    chosen |= rows
    chosen.sort()
    chosen &= 2**bits - 1
    return chosen


def label_hits(y: Array, x: Array, time: Array, window: int) -> tuple[Array, int]:
    """Label the clusters of hits that are sorted by time, in the order of their first hits.

    Two hits are joined if they are 8-connected or in one pixel, and at most `window` apart.
    Return each hit's cluster, and the number of clusters.
    """
    return _label(y, x, time, window, int(y.max(initial=0)) + 1)


def label_pixels(frame: Array, y: Array, x: Array) -> tuple[Array, int]:
    """Label the 8-connected groups of pixels that are sorted by frame, row and column."""
    # In this order a pixel can touch only its own row and the one before.
    return _label(y, x, frame * np.int64(y.max(initial=0) + 2) + y, 1, 2)


def _label(y: Array, x: Array, time: Array, window: int, rows: int) -> tuple[Array, int]:
    from . import cluster_kernels

    if not len(y) == len(x) == len(time) or min(y.min(initial=0), x.min(initial=0)) < 0:
        raise ValueError("clustering needs columns of one length, and no negative positions")
    if len(y) >= 2**31:
        raise ValueError("too many pixels are to be clustered at once")
    latest = np.zeros((1 << (rows - 1).bit_length(), int(x.max(initial=0)) + 3), np.int32)
    labels = np.empty(len(y), np.int64)
    y, x = (np.require(column, np.int32, ["C", "W"]) for column in (y, x))
    return labels, cluster_kernels.label(
        y, x, np.require(time, np.int64, ["C", "W"]), window, latest, labels
    )


def label_stored(events: Columns) -> tuple[Array, int]:
    """Label the clusters that a file stores, whose pixels follow each other."""
    labels, firsts = runs_of(events["frame"], events["cluster"])
    return labels, len(firsts)


class Clusters(NamedTuple):
    """Pixels that have been joined."""

    pixels: Columns
    rows: Array
    """The pixels that are in a cluster, in the order in which they were joined."""
    labels: Array
    """The cluster of each of those. Clusters are numbered in the order of their first pixels."""
    total: int


def particles(source: EventSource, clusters: Clusters) -> Columns:
    """Return a row for each cluster.

    It has the weighted centroid, the sum of each measure, the size, and in every other column what
    the cluster's first pixel has.
    """
    from . import cluster_kernels

    pixels, rows, labels, count = clusters
    best, summed = source.best_measure, {measure.column for measure in source.measures.values()}
    size, firsts, centroids = (
        np.zeros(count, np.int64),
        np.zeros(count, np.int64),
        np.zeros((count, 3)),
    )
    weights = pixels[best.column] if best else None
    cluster_kernels.centroids(
        rows, labels, pixels["y"], pixels["x"], weights, size, firsts, centroids
    )

    found = {}
    for name, values in pixels.items():
        if name in ("y", "x"):
            found[name] = centroids[:, "yx".index(name)].copy()
        elif name in summed:
            found[name] = np.zeros(count, np.float64 if values.dtype.kind == "f" else np.int64)
            if count:
                scatter_add(found[name], labels, values.take(rows))
        elif name != "pixel":
            found[name] = values.take(firsts)
            if name in source.least_columns:
                np.fmin.at(found[name], labels, values.take(rows))
    return found | {"size": size}
