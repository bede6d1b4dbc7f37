"""The items of the metadata that belong to certain pixels or frames, and so can go stale."""

from typing import Any

import numpy as np

from ..io.errors import warn
from ..types import Tree
from .axes import Axis, shape_of
from .hyperspy_private import NAVIGATOR, VARIANCE
from .metadata import DETECTOR, copy_of, get_item, remove_item

NOISE = "Signal.Noise_properties"
DEFECTS = f"{DETECTOR}.defects"


def attached_shape(signal: Any) -> tuple[int, ...] | None:
    """Return the shape of a signal within the metadata."""
    return getattr(get_item(signal, "data"), "shape", None)


def drop(metadata: Tree, path: str, what: str) -> None:
    """Remove an item if it is there, and say so."""
    parent, _, leaf = path.rpartition(".")
    drop_from(get_item(metadata, parent), leaf, what)


def drop_from(node: Any, key: str, what: str) -> None:
    """Remove an item of a node if it is there, and say so."""
    if isinstance(node, dict) and node.pop(key, None) is not None:
        warn(f"dropped {what}, which does not match the data of the result")


def markers_of(metadata: Tree) -> Tree:
    """Return the markers by their names."""
    markers = get_item(metadata, "Markers")
    if isinstance(markers, dict):
        return markers
    return {}


def marker_shape(marker: Any) -> tuple[int, ...] | None:
    """Return the navigation shape of a marker that differs between positions, x first."""
    arguments = get_item(marker, "kwargs")
    if not isinstance(arguments, dict):
        return None
    for value in arguments.values():
        # HyperSpy keeps one object for each position.
        if isinstance(value, np.ndarray) and value.dtype == object and value.shape != (1,):
            return tuple(value.shape)
    return None


def is_made_here(navigator: Any) -> bool:
    """Tell a reader's navigator, which is only a convenience, from one that the user has set."""
    title = get_item(navigator, "metadata.General.title")
    return bool(title == get_item(navigator, "metadata.Signal.quantity"))


def remove_navigator(metadata: Tree) -> None:
    """Remove any navigator, which fits only the navigation axes that it was made for."""
    remove_item(metadata, NAVIGATOR)


def remove_misfits(metadata: Tree, axes: list[Axis]) -> Tree:
    """Return the metadata without what HyperSpy's crop, split or stack left of another shape."""
    metadata = copy_of(metadata)
    scan = shape_of([axis for axis in axes if axis.navigate])
    if attached_shape(get_item(metadata, VARIANCE)) not in (None, shape_of(axes)):
        drop(metadata, VARIANCE, "the noise variance")
    if attached_shape(get_item(metadata, NAVIGATOR)) not in (None, scan):
        drop(metadata, NAVIGATOR, "the navigator")
    for name, marker in list(markers_of(metadata).items()):
        if marker_shape(marker) not in (None, scan, scan[::-1]):
            drop_from(markers_of(metadata), name, f"the marker {name!r}")
    return metadata
