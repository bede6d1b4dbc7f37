"""The union-find kernel that labels clusters."""

from ..jit import kernel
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
                other = latest[row & row_mask, column] - 1
                if other >= oldest and y[other] == row:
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
