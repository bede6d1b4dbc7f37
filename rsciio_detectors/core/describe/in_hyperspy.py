"""Keeping the metadata of a loaded signal true while HyperSpy crops, splits or stacks it."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
from hyperspy.misc.utils import DictionaryTreeBrowser

from ..io.errors import warn
from ..signal import exposures, hyperspy_private, slicing, units
from ..signal.attached import DEFECTS, NOISE, is_made_here
from ..signal.axes import Axis, shape_of
from ..signal.hyperspy_private import LIVE_NAVIGATOR, NAVIGATOR_LEAF, PRIVATE_NODE
from ..signal.metadata import DETECTOR, get_item, is_number, set_item
from ..signal.microscope import TEM
from ..types import Tree


def watch(signal: Any) -> None:
    """Prepare a signal that has just been loaded."""
    follower = _CropFollower(signal)
    signal.events.data_changed.connect(follower.follow_data, ["obj"])
    signal.axes_manager.events.any_axis_changed.connect(follower.follow_axes, [])
    if signal.navigator is not None:
        node = signal.metadata[PRIVATE_NODE].as_dictionary()
        signal.metadata[PRIVATE_NODE] = _KeepsItsNavigator(node, lazy=False)
        signal.plot = _LabellingPlot(signal)


class _KeepsItsNavigator(DictionaryTreeBrowser):  # type: ignore[misc]
    """The node with a reader's navigator. Copies go without, since they may get another shape."""

    def as_dictionary(self) -> Tree:
        """Return the items of the node, apart from that navigator."""
        tree: Tree = super().as_dictionary()
        if NAVIGATOR_LEAF in tree and is_made_here(tree[NAVIGATOR_LEAF]):
            del tree[NAVIGATOR_LEAF]
        return tree

    def __deepcopy__(self, memo: Any) -> Any:
        return DictionaryTreeBrowser(deepcopy(self.as_dictionary(), memo))


class _LabellingPlot:
    """A signal's ``plot``, which also says what a reader's navigator shows.

    HyperSpy labels every navigator as the sum of the data, which this one may not be.
    """

    def __init__(self, signal: Any) -> None:
        self._signal = signal
        self.__doc__ = type(signal).plot.__doc__

    def __call__(self, navigator: Any = "auto", *arguments: Any, **keywords: Any) -> None:
        signal = self._signal
        label = None
        if signal.navigator is not None and isinstance(navigator, str) and navigator == "auto":
            metadata = signal.navigator.metadata.as_dictionary()
            if is_made_here({"metadata": metadata}):
                label = get_item(metadata, "Signal.quantity")
        dimension = signal.axes_manager.navigation_dimension
        if label and dimension > 1:
            given = keywords.get("navigator_kwds", {})
            keywords["navigator_kwds"] = {"quantity_label": label} | given
        type(signal).plot(signal, navigator, *arguments, **keywords)
        if label and dimension == 1:
            hyperspy_private.label_navigator_plot(signal, label)


class _CropFollower:
    """Listens to a signal. A crop works in place, and HyperSpy leaves the metadata as they are."""

    def __init__(self, signal: Any) -> None:
        self._signal = signal
        self._axes = _axes_of(signal)

    def follow_axes(self) -> None:
        """Note a calibration by hand, so that a later crop is still seen as one."""
        signal = self._signal
        if signal.data.shape != shape_of(self._axes):  # a crop is under way
            return
        self._axes = _axes_of(signal)
        _update_exposures(signal, slicing.follow_calibration, self._axes)

    def follow_data(self, obj: Any) -> None:
        """Crop what is attached to the signal as its data were cropped, or remove it."""
        before = self._axes
        self._axes = _axes_of(obj)
        shape = shape_of(before)
        if shape == obj.data.shape:
            return
        cuts = _find_cuts(before, self._axes)
        navigated = obj.axes_manager.navigation_dimension
        _crop(obj, f"{NOISE}.variance", shape, cuts, "the noise variance")
        _crop(obj, LIVE_NAVIGATOR, shape[:navigated], cuts, "the navigator")
        _update_exposures(obj, slicing.follow_slicing, self._axes)
        if shape[:navigated] != obj.data.shape[:navigated]:
            _remove_moving_markers(obj)
        if shape[navigated:] != obj.data.shape[navigated:]:
            _follow_defects(obj, cuts)


def _axes_of(signal: Any) -> list[Axis]:
    """Return the axes with the sizes of the data, which change first."""
    listed = signal.axes_manager.as_dictionary().values()
    return [
        Axis.from_dict(axis, size) for axis, size in zip(listed, signal.data.shape, strict=False)
    ]


def _update_exposures(
    signal: Any, update: Callable[[Tree, list[Axis]], None], axes: list[Axis]
) -> None:
    """Apply a function of a tree and its axes to those of a signal's nodes that it is about."""
    if not signal.metadata.has_item(exposures.NODE):
        return
    tree: Tree = {}
    paths = [path for path in (DETECTOR, exposures.NODE) if signal.metadata.has_item(path)]
    if is_number(signal.metadata.get_item(exposures.SPECIMEN_DOSE)):
        paths.append(TEM)
    for path in paths:
        set_item(tree, path, signal.metadata.get_item(path).as_dictionary())
    update(tree, axes)
    for path in paths:
        node = signal.metadata.get_item(path)
        updated = get_item(tree, path, {})
        for key in set(node.keys()) - updated.keys():
            if key.isidentifier():
                delattr(node, key)
        node.add_dictionary(updated)


def _find_cuts(before: list[Axis], after: list[Axis]) -> list[slice] | None:
    """Return the part of each axis that is left, if the change was a crop."""
    if len(before) != len(after):
        return None
    cuts = []
    for old, new in zip(before, after, strict=True):
        start = 0
        if new.size != old.size:
            if not old.scale or units.tidy(old.scale) != units.tidy(new.scale):
                return None
            steps = (new.offset - old.offset) / old.scale
            if not (np.isfinite(steps) and abs(steps - round(steps)) < 1e-3):
                return None
            start = round(steps)
        if not 0 <= start <= old.size - new.size:
            return None
        cuts.append(slice(start, start + new.size))
    return cuts


def _remove(signal: Any, path: str, what: str) -> None:
    parent, _, leaf = path.rpartition(".")
    delattr(signal.metadata.get_item(parent), leaf)
    warn(f"dropped {what}, which no longer matches the data")


def _crop(
    signal: Any, path: str, shape: tuple[int, ...], cuts: list[slice] | None, what: str
) -> None:
    """Crop the signal at a path of the metadata, if it has the shape that the data had."""
    attached = signal.metadata.get_item(path)
    if not hasattr(attached, "axes_manager") or attached.data.shape != shape:
        return
    if cuts is None:
        _remove(signal, path, what)
        return
    attached = attached.deepcopy()
    for axis in attached.axes_manager.navigation_axes + attached.axes_manager.signal_axes:
        cut = cuts[axis.index_in_array]
        if cut.stop < axis.size:
            attached.crop(axis, cut.start, cut.stop)
        elif cut.start:  # HyperSpy refuses an end that is the size
            attached.crop(axis, cut.start)
    signal.metadata.set_item(path, attached)


def _remove_moving_markers(signal: Any) -> None:
    for name, marker in list(signal.metadata.get_item("Markers") or ()):
        values = marker.kwargs.values()
        if any(getattr(value, "dtype", None) == "O" and value.size > 1 for value in values):
            _remove(signal, f"Markers.{name}", f"the marker {name!r}")


def _follow_defects(signal: Any, cuts: list[slice] | None) -> None:
    defects = signal.metadata.get_item(DEFECTS)
    if defects is None:
        return
    if cuts is None or np.shape(defects)[1:] != (2,):
        _remove(signal, DEFECTS, "the list of defects")
        return
    moved = np.asarray(defects) - [cut.start for cut in cuts[-2:]]
    is_inside = ((moved >= 0) & (moved < signal.data.shape[-2:])).all(1)
    signal.metadata.set_item(DEFECTS, moved[is_inside])
