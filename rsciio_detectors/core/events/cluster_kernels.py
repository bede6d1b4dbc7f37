"""Kernels that label clusters by union and find, and that find their centroids."""

from typing import Any

import numpy as np

from ..jit import U, kernel
from ..types import Array


@kernel
def _root(parents: Array, hit: int) -> int:
    while parents[hit] != hit:
        parents[hit] = parents[parents[hit]]
        hit = parents[hit]
    return hit


@kernel
def label(y: Array, x: Array, time: Array, window: int, latest: Array, labels: Array) -> int:
    """Label hits in order of time, and return the number of clusters.

    `latest` is zeroed, and remembers the last hit (plus one) of each pixel. Its rows are a power
    of two and are reused in turn; it has a spare column on each side. Comparing with the last
    hit is enough, since an earlier one within the window is joined to that one already.
    """
    row_mask, oldest = latest.shape[0] - 1, 0
    for hit in range(len(y)):
        labels[hit] = hit
        while oldest < hit and time[hit] - time[oldest] > window:
            oldest += 1
        for row in range(y[hit] - 1, y[hit] + 2):
            for column in range(x[hit], x[hit] + 3):
                other = latest[U(row & row_mask), U(column)] - 1
                if other >= oldest and y[U(other)] == row:
                    mine, theirs = _root(labels, hit), _root(labels, other)
                    labels[max(mine, theirs)] = min(mine, theirs)
        latest[y[hit] & row_mask, x[hit] + 1] = hit + 1
    # A parent always comes before its child, so it has its final label by then.
    count = 0
    for hit in range(len(y)):
        if labels[hit] == hit:
            labels[hit] = count
            count += 1
        else:
            labels[hit] = labels[labels[hit]]
    return count


@kernel
def centroids(
    rows: Array,
    labels: Array,
    y: Array,
    x: Array,
    weights: Any,
    size: Array,
    firsts: Array,
    out: Array,
) -> None:
    """Find each cluster's size, its first row, and in `out` its y, its x and its weight.

    All three are zeroed. `weights` is None for equal ones.
    """
    for k in range(len(rows)):
        row, cluster = U(rows[k]), U(labels[k])
        weight = 1.0 if weights is None else 1.0 * weights[row]
        firsts[cluster] = firsts[cluster] if size[cluster] else rows[k]
        size[cluster] += 1
        out[cluster, 0] += weight * y[row]
        out[cluster, 1] += weight * x[row]
        out[cluster, 2] += weight if weight >= 0 else np.nan

    # Without positive weights the centroid could lie anywhere, so the plain centre is taken.
    any_plain = False
    for number in range(len(size)):
        if not 0 < out[number, 2] < np.inf:
            out[number, 0], out[number, 1], out[number, 2], any_plain = 0, 0, -size[number], True
    for k in range(len(rows) if any_plain else 0):
        if out[labels[k], 2] < 0:
            out[labels[k], 0] += y[rows[k]]
            out[labels[k], 1] += x[rows[k]]
    for number in range(len(size)):
        out[number, 0] /= abs(out[number, 2])
        out[number, 1] /= abs(out[number, 2])
