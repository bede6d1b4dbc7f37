"""Keeping what is attached to a loaded signal true while HyperSpy crops, splits or stacks it."""

from copy import deepcopy
from typing import Any

import numpy as np
from hyperspy.misc.utils import DictionaryTreeBrowser

from ..io.errors import warn
from ..signal import units
from ..signal.attached import DEFECTS, NOISE, is_made_here
from ..signal.metadata import DETECTOR, NAVIGATOR, get_item, of_selected_frames
from ..types import Tree


class _KeepsItsNavigator(DictionaryTreeBrowser):  # type: ignore[misc]
    """The node with a reader's navigator. Copies go without, since they may get another shape."""

    def as_dictionary(self) -> Tree:
        """Return the items of the node, apart from that navigator."""
        tree: Tree = super().as_dictionary()
        leaf = NAVIGATOR.partition(".")[2]
        if leaf in tree and is_made_here(tree[leaf]):
            del tree[leaf]
        return tree

    def __deepcopy__(self, memo: Any) -> Any:
        return DictionaryTreeBrowser(deepcopy(self.as_dictionary(), memo))


class _CropFollower:
    """Called when the data of a signal change. A crop works in place, and leaves the metadata."""

    def __init__(self, signal: Any) -> None:
        self._axes = _axes_of(signal)

    def __call__(self, obj: Any) -> None:
        before, self._axes = self._axes, _axes_of(obj)
        if [axis[0] for axis in before] == [axis[0] for axis in self._axes]:
            return
        cuts = _cuts(before, self._axes)
        shape, scan = tuple(size for size, _, _ in before), obj.axes_manager.navigation_dimension
        _crop(obj, f"{NOISE}.variance", shape, cuts, "the noise variance")
        _crop(obj, "_HyperSpy.navigator", shape[:scan], cuts and cuts[:scan], "the navigator")
        if shape[:scan] != obj.data.shape[:scan]:
            _follow_frames(obj, int(np.prod(shape[:scan])))
        if shape[scan:] != obj.data.shape[scan:]:
            _follow_defects(obj, cuts)


class _LabellingPlot:
    """A signal's ``plot``, which also says what a reader's navigator shows.

    HyperSpy labels every navigator as the sum of the data, which this one may not be.
    """

    def __init__(self, signal: Any) -> None:
        self._signal, self.__doc__ = signal, type(signal).plot.__doc__

    def __call__(self, navigator: Any = "auto", *arguments: Any, **keywords: Any) -> None:
        signal, own, label = self._signal, self._signal.navigator, None
        is_shown = own is not None and isinstance(navigator, str) and navigator == "auto"
        if is_shown and is_made_here({"metadata": own.metadata.as_dictionary()}):
            label = own.metadata.get_item("Signal.quantity")
        if label and signal.axes_manager.navigation_dimension > 1:
            keywords["navigator_kwds"] = {"quantity_label": label} | keywords.get(
                "navigator_kwds", {}
            )
        type(signal).plot(signal, navigator, *arguments, **keywords)
        if label and signal.axes_manager.navigation_dimension == 1:
            plot = signal._plot.navigator_plot.ax
            plot.set_ylabel(label)
            plot.figure.canvas.draw_idle()


def watch(signal: Any) -> Any:
    """Prepare a signal that has just been loaded."""
    node = signal.metadata._HyperSpy
    signal.metadata._HyperSpy = _KeepsItsNavigator(node.as_dictionary(), lazy=False)
    signal.events.data_changed.connect(_CropFollower(signal), ["obj"])
    if signal.navigator is not None:
        signal.plot = _LabellingPlot(signal)
    return signal


def _axes_of(signal: Any) -> list[tuple[int, float, float]]:
    axes = signal.axes_manager.as_dictionary().values()
    sizes = signal.data.shape
    return [
        (size, axis.get("scale", np.nan), axis.get("offset", np.nan))
        for size, axis in zip(sizes, axes, strict=False)
    ]


def _cuts(before: list[Any], after: list[Any]) -> list[slice] | None:
    """Return the part of each axis that is left, if the change was a crop."""
    if len(before) != len(after):
        return None
    cuts = []
    for (size, scale, offset), (left, new_scale, new_offset) in zip(before, after, strict=True):
        start = 0 if left == size else (new_offset - offset) / (scale or np.nan)
        is_on_a_point = np.isfinite(start) and abs(start - round(start)) < 1e-3
        if left != size and not (is_on_a_point and units.tidy(scale) == units.tidy(new_scale)):
            return None
        if not 0 <= round(start) <= size - left:
            return None
        cuts.append(slice(round(start), round(start) + left))
    return cuts


def _remove(signal: Any, path: str, what: str) -> None:
    parent, _, leaf = path.rpartition(".")
    delattr(signal.metadata.get_item(parent), leaf)
    warn(f"the result has left out {what}, which no longer fits the data")


def _crop(signal: Any, path: str, shape: Any, cuts: list[slice] | None, what: str) -> None:
    attached = signal.metadata.get_item(path)
    if not hasattr(attached, "axes_manager") or attached.data.shape != shape:
        return
    if cuts is None:
        _remove(signal, path, what)
        return
    attached = attached.deepcopy()
    axes = attached.axes_manager.navigation_axes + attached.axes_manager.signal_axes
    for axis in axes:
        if (cut := cuts[axis.index_in_array]) != slice(0, axis.size):
            attached.crop(axis, cut.start, cut.stop if cut.stop < axis.size else None)
    signal.metadata.set_item(path, attached)


def _follow_frames(signal: Any, before: int) -> None:
    node = signal.metadata.get_item(DETECTOR)
    if isinstance(node, DictionaryTreeBrowser):
        tree = {"Acquisition_instrument": {"Detector": node.as_dictionary()}}
        tree = of_selected_frames(tree, before, max(1, signal.axes_manager.navigation_size))
        signal.metadata.Acquisition_instrument.Detector = DictionaryTreeBrowser(
            get_item(tree, DETECTOR)
        )
    for name, marker in list(signal.metadata.get_item("Markers") or ()):
        if any(
            getattr(value, "dtype", None) == "O" and value.size > 1
            for value in marker.kwargs.values()
        ):
            _remove(signal, f"Markers.{name}", f"the marker {name!r}")


def _follow_defects(signal: Any, cuts: list[slice] | None) -> None:
    if (defects := signal.metadata.get_item(DEFECTS)) is None:
        return
    if cuts is None or np.shape(defects)[1:] != (2,):
        _remove(signal, DEFECTS, "the list of defects")
        return
    moved = np.asarray(defects) - [cut.start for cut in cuts[-2:]]
    inside = ((moved >= 0) & (moved < signal.data.shape[-2:])).all(1)
    signal.metadata.set_item(DEFECTS, moved[inside])
