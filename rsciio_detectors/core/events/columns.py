"""Tables of events: columns of equal length."""

from typing import Any

import numpy as np

from ..io.workers import ONE_THREAD, Workers
from ..types import Array, Columns


def concatenate(pieces: list[Columns], workers: Workers = ONE_THREAD) -> Columns:
    """Join pieces that have the same columns."""
    if len(pieces) == 1:
        return pieces[0]
    joined = workers.map(lambda name: np.concatenate([piece[name] for piece in pieces]), pieces[0])
    return dict(zip(pieces[0], joined, strict=True))


def take(columns: Columns, rows: Any) -> Columns:
    """Return some rows."""
    if isinstance(rows, np.ndarray) and rows.dtype == bool:  # found once, not for each column
        rows = np.flatnonzero(rows)
    return {name: values[rows] for name, values in columns.items()}


def row_count(columns: Columns) -> int:
    """Return the number of rows."""
    return len(next(iter(columns.values())))


def within(values: Array, window: tuple[Any, Any]) -> Array:
    """Tell which values lie in the half-open window. An end that is None is open."""
    low, high = window
    inside = np.ones(len(values), bool)
    if low is not None:
        inside &= values >= low
    if high is not None:
        inside &= values < high
    return inside


def runs_of(*keys: Array) -> tuple[Array, Array]:
    """Find the runs of rows with equal keys. Return each row's run, and each run's first row."""
    changes = np.zeros(len(keys[0]), bool)
    changes[:1] = True
    for key in keys:
        changes[1:] |= key[1:] != key[:-1]
    return np.cumsum(changes) - 1, np.flatnonzero(changes)
