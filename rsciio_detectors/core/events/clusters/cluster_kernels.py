"""Kernels that label clusters by union and find, and that find their centroids."""

from typing import Any

import numpy as np

from ...jit import U, Word, inlined, kernel
from ...types import Array

_FEW = 12
"""Comparing with this many hits is quicker than looking up the nine pixels around one."""


@inlined
def _join(parents: Array, root: Word, hit: Word) -> Word:
    """Join a cluster with that of a hit, and return the root of both."""
    hit = parents[U(hit)]
    while parents[U(hit)] != hit:
        parents[U(hit)] = parents[U(parents[U(hit)])]
        hit = parents[U(hit)]
    parents[U(max(root, hit))] = min(root, hit)
    return min(root, hit)


@kernel
def label(y: Array, x: Array, time: Array, window: int, latest: Array, labels: Array) -> int:
    """Label hits in order of time, and return the number of clusters.

    `latest` is zeroed, and remembers the last hit (plus one) of each pixel. Its rows are a power
    of two and are reused in turn; it has a spare column on each side. Comparing with the last
    hit is enough, since an earlier one within the window is joined to that one already.
    """
    row_mask, oldest = latest.shape[0] - 1, 0
    for hit in range(len(y)):
        root = labels[hit] = hit
        while oldest < hit and time[hit] - time[U(oldest)] > window:
            oldest += 1
        if hit - oldest <= _FEW:
            for other in range(U(oldest), U(hit)):
                # A difference of -1, 0 or 1 becomes 0, 1 or 2, and any other a larger number.
                if max(U(y[other] - y[hit] + 1), U(x[other] - x[hit] + 1)) <= U(2):
                    root = _join(labels, root, np.int64(other))
        else:
            for row in range(y[hit] - 1, y[hit] + 2):
                for column in range(x[hit], x[hit] + 3):
                    last = latest[U(row & row_mask), U(column)] - 1
                    if last >= oldest and y[U(last)] == row:
                        root = _join(labels, root, last)
        latest[U(y[hit] & row_mask), U(x[hit] + 1)] = hit + 1
    # A parent always comes before its child, so it has its final label by then.
    count = 0
    for hit in range(len(y)):
        is_root, parents_label = labels[hit] == hit, labels[U(labels[hit])]
        labels[hit] = count if is_root else parents_label
        count += is_root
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
