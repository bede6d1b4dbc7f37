"""Grouping pixels that touch, and reducing each group to one particle."""

import numpy as np

from ..frames.sums import scatter_add
from ..types import Array, Columns
from .columns import runs_of
from .source import EventSource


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


def label_stored(events: Columns) -> tuple[Array, int]:
    """Label the clusters that a file stores, whose pixels follow each other."""
    labels, firsts = runs_of(events["frame"], events["cluster"])
    return labels, len(firsts)


def first_rows(labels: Array) -> Array:
    """Return the first row of each cluster. Clusters are numbered in the order of those."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(labels), prepend=-1))


def particles(source: EventSource, pixels: Columns, labels: Array, count: int) -> Columns:
    """Return a row for each of `count` clusters, none of them empty.

    It has the weighted centroid, the sum of each measure, the size, and in every other column what
    the cluster's first pixel has.
    """
    summed = {measure.column for measure in source.measures.values()}
    best, size = source.best_measure, np.bincount(labels, minlength=count)
    weights = pixels[best.column].astype(np.float64) if best else np.ones(len(labels))
    total = np.bincount(labels, weights, count)
    # Without positive weights the centroid could lie anywhere: take the plain centre.
    unweighted = ~(np.isfinite(total) & (total > 0))
    unweighted[labels[weights < 0]] = True
    if unweighted.any():
        weights[unweighted[labels]] = 1
        total = np.where(unweighted, size, total)

    found, firsts = {}, first_rows(labels)
    for name, values in pixels.items():
        if name in ("y", "x"):
            found[name] = np.bincount(labels, weights * values, count) / total
        elif name in summed:
            found[name] = np.zeros(count, np.float64 if values.dtype.kind == "f" else np.int64)
            if count:
                scatter_add(found[name], labels, values)
        elif name in source.least_columns:
            found[name] = values[firsts]
            np.fmin.at(found[name], labels, values)
        elif name != "pixel":
            found[name] = values[firsts]
    return found | {"size": size}
