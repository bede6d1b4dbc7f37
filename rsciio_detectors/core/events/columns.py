"""Tables of events: columns of equal length."""

from typing import Any, NamedTuple

import numpy as np

from ..io.workers import ONE_THREAD, Workers
from ..types import Array, Columns


def concatenate(pieces: list[Columns], workers: Workers = ONE_THREAD) -> Columns:
    """Join tables that have the same columns. A single table is returned without a copy."""
    if len(pieces) == 1:
        return pieces[0]

    def join_column(name: str) -> Array:
        return np.concatenate([piece[name] for piece in pieces])

    names = list(pieces[0])
    return dict(zip(names, workers.map(join_column, names), strict=True))


def take(columns: Columns, rows: Array | slice) -> Columns:
    """Return the rows that a slice, an array of row numbers or a boolean mask selects."""
    if isinstance(rows, np.ndarray) and rows.dtype == bool:  # found once, not for each column
        rows = np.flatnonzero(rows)
    return {name: values[rows] for name, values in columns.items()}


def row_count(columns: Columns) -> int:
    """Return the number of rows."""
    first_column = next(iter(columns.values()))
    return len(first_column)


def within(values: Array, window: tuple[Any, Any]) -> Array:
    """Tell which values lie in the half-open window. An end that is None is open."""
    low, high = window
    inside = np.ones(len(values), bool)
    if low is not None:
        inside &= values >= low
    if high is not None:
        inside &= values < high
    return inside


class Runs(NamedTuple):
    """Groups of consecutive rows with equal keys."""

    labels: Array
    """The run of each row, from 0."""
    firsts: Array
    """The first row of each run."""


def find_runs(*keys: Array) -> Runs:
    """Find the runs of consecutive rows that are equal in every one of the columns `keys`."""
    starts_run = np.zeros(len(keys[0]), bool)
    starts_run[:1] = True
    for key in keys:
        starts_run[1:] |= key[1:] != key[:-1]
    return Runs(labels=np.cumsum(starts_run) - 1, firsts=np.flatnonzero(starts_run))
