"""The axis of a tilt series, and the items of the metadata that have a value for each tilt."""

import numpy as np

from ..io.errors import warn
from ..types import Array, Tree
from .axes import Axis
from .metadata import DETECTOR, copy_of, get_item, remove_item, set_item, set_quantity
from .microscope import TEM

AXIS_NAME = "tilt"
ANGLES = f"{TEM}.Stage.tilt_alpha"
PRIOR_DOSES = f"{TEM}.prior_dose"
_LOST_TILTS = f"{DETECTOR}.lost_frames"
_SAME_DEGREES = 1e-6


def list_angles(axes: list[Tree]) -> Array | None:
    """Return the degrees along the first of a signal dictionary's axes, if that is of tilts."""
    if not axes or axes[0].get("name") != AXIS_NAME or axes[0].get("units") != "deg":
        return None
    if "axis" in axes[0]:
        return np.asarray(axes[0]["axis"], np.float64)
    angles: Array = axes[0]["offset"] + axes[0]["scale"] * np.arange(axes[0]["size"])
    return angles


def number_tilts(signal: Tree) -> Tree:
    """Return a signal whose axis of tilts counts them, for whatever needs a uniform axis."""
    angles = list_angles(signal["axes"])
    if angles is None:
        return signal
    metadata = copy_of(signal["metadata"])
    follow_tilts(metadata, signal["axes"])
    set_quantity(metadata, ANGLES, angles, "deg")
    numbered = Axis(AXIS_NAME, len(angles), navigate=True).to_dict() | {"index_in_array": 0}
    return signal | {"axes": [numbered, *signal["axes"][1:]], "metadata": metadata}


def follow_tilts(metadata: Tree, axes: list[Tree]) -> None:
    """Keep the values of the tilts that slicing has left, or else remove the items of all."""
    stated = get_item(metadata, ANGLES)
    if not isinstance(stated, np.ndarray) or stated.ndim != 1:
        return
    angles = list_angles(axes)
    is_whole = len(axes) == 3 and axes[0].get("size") == len(stated)
    if angles is None and is_whole:
        return
    rows = None if angles is None else _find_rows(stated, angles)
    paths = _list_arrays(metadata, TEM, stated.shape)
    if rows is None:
        for path in (*paths, _LOST_TILTS):
            remove_item(metadata, path)
        warn("dropped the per-tilt metadata, since it is not known which tilts remain")
        return
    for path in paths:
        set_item(metadata, path, get_item(metadata, path)[rows])
    lost = get_item(metadata, _LOST_TILTS)
    if lost is not None:
        set_item(metadata, _LOST_TILTS, np.flatnonzero(np.isin(rows, lost)))


def _find_rows(stated: Array, angles: Array) -> Array | None:
    """Return the place of each angle among the stated ones, unless any has none or several."""
    if stated.shape == angles.shape and np.abs(stated - angles).max() < _SAME_DEGREES:
        return np.arange(len(stated))
    matches = np.abs(np.subtract.outer(angles, stated)) < _SAME_DEGREES
    if not (matches.sum(1) == 1).all():
        return None
    rows: Array = matches.argmax(1)
    return rows


def _list_arrays(metadata: Tree, path: str, shape: tuple[int, ...]) -> list[str]:
    """Return the paths of all arrays of one shape within a node."""
    paths = []
    for key, item in get_item(metadata, path).items():
        if isinstance(item, dict):
            paths += _list_arrays(metadata, f"{path}.{key}", shape)
        elif isinstance(item, np.ndarray) and item.shape == shape:
            paths.append(f"{path}.{key}")
    return paths
