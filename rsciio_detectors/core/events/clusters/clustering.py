"""Grouping pixels that touch, and reducing each group to one particle."""

from typing import NamedTuple

import numpy as np

from ...frames.sums import scatter_add
from ...types import Array, Columns
from ..columns import find_runs
from ..source import EventSource

_INT64_BITS = 63
"""Without the sign."""
_MOST_PIXELS = 2**31 - 1
"""The kernel remembers the last hit of each pixel as int32."""

_ROUNDING_ERROR = 1e-10
"""In pixels. It is far above the error of a weighted mean, and far below any real shift."""


class Labelling(NamedTuple):
    """Which cluster each pixel belongs to."""

    labels: Array
    """The cluster of each pixel, from 0."""
    total: int
    """The number of clusters."""


def sort_by_time(ticks: Array, rows: Array) -> Array:
    """Return the rising row numbers `rows`, sorted by their `ticks`. The sort is stable."""
    keys = ticks[rows]
    row_bits = len(ticks).bit_length()
    earliest = int(keys.min()) if len(rows) else 0
    latest = int(keys.max(initial=earliest))
    tick_bits = (latest - earliest).bit_length()
    if tick_bits + row_bits > _INT64_BITS:
        ordered: Array = rows[np.argsort(keys, kind="stable")]
        return ordered
    # NumPy sorts numbers several times as fast as it finds their order, so each carries its row.
    keys -= earliest
    keys <<= row_bits
    keys |= rows
    keys.sort()
    keys &= 2**row_bits - 1
    return keys


def label_hits(y: Array, x: Array, time: Array, window: int) -> Labelling:
    """Label the clusters of hits that are sorted by time, in the order of their first hits.

    Two hits are joined if they are 8-connected or in one pixel, and at most `window` apart.
    """
    height = int(y.max(initial=0)) + 1
    return _label_clusters(y, x, time, window, remembered_rows=height)


def label_pixels(frame: Array, y: Array, x: Array) -> Labelling:
    """Label the 8-connected groups of pixels that are sorted by frame, row and column."""
    # In this order a pixel can touch only its own row and the one before. So the row, counted
    # through all frames with an empty one between them, serves as the time.
    rows_per_frame = np.int64(y.max(initial=0) + 2)
    running_row = frame * rows_per_frame + y
    return _label_clusters(y, x, running_row, window=1, remembered_rows=2)


def _label_clusters(
    y: Array, x: Array, time: Array, window: int, remembered_rows: int
) -> Labelling:
    """Check the columns and run the kernel, which keeps the last hits of `remembered_rows` rows."""
    from . import cluster_kernels

    if not len(y) == len(x) == len(time) or min(y.min(initial=0), x.min(initial=0)) < 0:
        raise ValueError("clustering needs columns of one length, and no negative positions")
    if len(y) > _MOST_PIXELS:
        raise ValueError("there are too many pixels to cluster at once")
    # The kernel needs a power of two of rows, and a spare column on each side.
    table_height = 1 << (remembered_rows - 1).bit_length()
    width = int(x.max(initial=0)) + 1
    latest_hits = np.zeros((table_height, width + 2), np.int32)
    labels = np.empty(len(y), np.int64)
    y = np.require(y, np.int32, ["C", "W"])
    x = np.require(x, np.int32, ["C", "W"])
    time = np.require(time, np.int64, ["C", "W"])
    total = cluster_kernels.label(y, x, time, window, latest_hits, labels)
    return Labelling(labels, total)


def label_stored(events: Columns) -> Labelling:
    """Label the clusters that a file stores, whose pixels follow each other."""
    runs = find_runs(events["frame"], events["cluster"])
    return Labelling(runs.labels, len(runs.firsts))


class Clusters(NamedTuple):
    """Pixels that have been joined."""

    pixels: Columns
    rows: Array
    """The pixels that are in a cluster, in the order in which they were joined."""
    labels: Array
    """The cluster of each of those. Clusters are numbered in the order of their first pixels."""
    total: int
    """The number of clusters."""


def measure_particles(source: EventSource, clusters: Clusters) -> Columns:
    """Return a row for each cluster.

    It has the weighted centroid, the sum of each measure, the size, and in every other column what
    the cluster's first pixel has.
    """
    from . import cluster_kernels

    pixels, rows, labels, count = clusters
    summed_columns = {measure.column for measure in source.measures.values()}
    measure = source.best_measure
    weights = pixels[measure.column] if measure else None
    size = np.zeros(count, np.int64)
    firsts = np.zeros(count, np.int64)
    centroids = np.zeros((count, 3))  # y, x and the total weight
    cluster_kernels.centroids(
        rows, labels, pixels["y"], pixels["x"], weights, size, firsts, centroids
    )
    if weights is not None and weights.dtype.kind == "f":
        _snap_to_half_pixels(centroids[:, :2])

    found = {}
    for name, values in pixels.items():
        if name == "y":
            found[name] = centroids[:, 0].copy()
        elif name == "x":
            found[name] = centroids[:, 1].copy()
        elif name in summed_columns:
            sum_type = np.float64 if values.dtype.kind == "f" else np.int64
            found[name] = np.zeros(count, sum_type)
            if count:
                scatter_add(found[name], labels, values.take(rows))
        elif name != "pixel":  # a particle's place comes from its centroid
            found[name] = values.take(firsts)
            if name in source.least_columns:
                np.fmin.at(found[name], labels, values.take(rows))
    return found | {"size": size}


def _snap_to_half_pixels(positions: Array) -> None:
    """Undo the rounding of weights that are floats, in place.

    One pixel, a straight line or a symmetric cluster has its centroid exactly on a pixel's centre
    or edge. Those are the borders of upsampled pixels, so the last digit would decide the pixel.
    """
    nearest = np.rint(2 * positions) / 2
    np.copyto(positions, nearest, where=np.abs(positions - nearest) < _ROUNDING_ERROR)
