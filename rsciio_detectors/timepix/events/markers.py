"""The rows that are no hits: markers of lost data and of triggers, and lines of text."""

import numpy as np

from ...core.io.errors import warn
from ...core.types import Array, Tree
from ..pixet.clock import NS_PER_TOA
from ..pixet.hits import TRIGGER
from .records import TriggerLine

MARKER_COLUMNS = ("row", "run", "matrix_index", "toa", "tot", "ftoa", "overflow")

# The Overflow tells the kind of marker: this one, or `TRIGGER`.
LOST_DATA = 1
# The Matrix Index tells which end of a loss is marked. The ToA of the end is the loss's duration.
_LOSS_BEGINS = 116
_LOSS_ENDS = 117

_INT64_DIGITS = 18
"""Any number of up to this many digits fits an int64."""


def tabulate_markers(markers: Array, row_numbers: Array, run: int) -> Array:
    """Return the records of some markers of one run as a table of `MARKER_COLUMNS`."""
    fields = ("index", "toa", "tot", "ftoa", "overflow")
    stored = [markers[name].astype(np.int64) for name in fields]
    return np.column_stack([row_numbers, np.full(len(markers), run), *stored])


def describe_trigger_lines(triggers: list[TriggerLine]) -> Tree:
    """Return the lines of a t3p for ``original_metadata``: as numbers, if all are alike."""
    if not triggers:
        return {}
    rows = np.array([row for row, _ in triggers])
    lines = [line for _, line in triggers]
    cells = [line.split() for line in lines]
    widths = set(map(len, cells))
    values: Array | list[str] = lines
    if len(widths) == 1 and all(map(_are_integers, cells)):
        values = np.array(cells).astype(np.int64)
    return {"trigger_lines": {"row": rows, "values": values}}


def _are_integers(tokens: list[str]) -> bool:
    return all(
        token.removeprefix("-").isdecimal() and len(token) <= _INT64_DIGITS for token in tokens
    )


def describe_markers(tables: list[Array]) -> Tree:
    """Return tables of `MARKER_COLUMNS` for ``original_metadata``, and warn of lost data."""
    if not any(map(len, tables)):
        return {}
    table = np.concatenate(tables)
    columns = dict(zip(MARKER_COLUMNS, table.T.copy(), strict=True))
    node: Tree = {"markers": columns}

    is_loss = columns["overflow"] == LOST_DATA
    begins_loss = is_loss & (columns["matrix_index"] == _LOSS_BEGINS)
    ends_loss = is_loss & (columns["matrix_index"] == _LOSS_ENDS)
    begun = begins_loss.sum()
    ended = ends_loss.sum()
    if begun or ended:
        lost_toa = sum(columns["toa"][ends_loss].tolist())  # Python's integers cannot overflow
        lost_seconds = NS_PER_TOA * lost_toa / 1e9
        node["lost_time"] = lost_seconds
        node["lost_time_units"] = "s"
        message = f"data were lost {max(begun, ended)} times, for {lost_seconds:.9g} s"
        if begun != ended:
            message += " or more, since some markers are unpaired"
        warn(message)

    is_known = begins_loss | ends_loss | (columns["overflow"] == TRIGGER)
    if unknown := np.count_nonzero(~is_known):
        warn(
            f"{unknown} rows are marked as corrupt or have an unknown Overflow, so they are not "
            "read as hits"
        )
    return node
