"""The rows that are no hits: markers of lost data and of triggers, and lines of text."""

import numpy as np

from ...core.io.errors import warn
from ...core.types import Array, Tree

MARKER_COLUMNS = ("row", "run", "matrix_index", "toa", "tot", "ftoa", "overflow")

_LOST_FROM, _LOST_TO, _LOST, TRIGGER = 116, 117, 1, 10


def trigger_lines_node(triggers: list[tuple[int, str]]) -> Tree:
    """Return the lines of a t3p for ``original_metadata``: as numbers, if all are alike."""
    if not triggers:
        return {}
    rows, lines = map(list, zip(*triggers, strict=True))
    cells = [line.split() for line in lines]
    regular = len(set(map(len, cells))) == 1 and all(map(_are_integers, cells))
    values = np.array(cells).astype(np.int64) if regular else lines
    return {"trigger_lines": {"row": np.array(rows), "values": values}}


def _are_integers(tokens: list[str]) -> bool:
    return all(token.removeprefix("-").isdecimal() and len(token) <= 18 for token in tokens)


def markers_node(tables: list[Array]) -> Tree:
    """Warn of lost data, and return the markers for ``original_metadata``."""
    if not any(map(len, tables)):
        return {}
    columns = dict(zip(MARKER_COLUMNS, np.concatenate(tables).T.copy(), strict=True))
    node: Tree = {"markers": columns}
    index, overflow = columns["matrix_index"], columns["overflow"]
    begun, ended = ((overflow == _LOST) & (index == edge) for edge in (_LOST_FROM, _LOST_TO))
    if begun.any() or ended.any():
        lost = 25 * sum(columns["toa"][ended].tolist())
        node |= {"lost_time": lost / 1e9, "lost_time_units": "s"}
        unpaired = " or more, since some markers are unpaired" if begun.sum() != ended.sum() else ""
        times = max(begun.sum(), ended.sum())
        warn(f"data were lost {times} times, for {lost / 1e9:.9g} s{unpaired}")
    if unknown := int((~begun & ~ended & (overflow != TRIGGER)).sum()):
        warn(
            f"{unknown} rows are marked as corrupt or have an unknown Overflow, so they are no hits"
        )
    return node
