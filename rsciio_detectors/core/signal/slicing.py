"""Keeping the frames, the time and the dose true when HyperSpy has sliced or cropped a signal."""

import math
from collections.abc import Sequence

import numpy as np

from ..io.errors import warn
from ..types import Array, Tree
from .axes import LIST_NAMES, Axis, shape_of
from .exposures import (
    IS_UNKNOWN,
    LAST_FRACTION,
    NODE,
    SUMMED_FRAMES,
    TOTALS,
    Exposures,
    list_axes,
    read_exposures,
    read_saved_axes,
    write_exposures,
    write_node,
)
from .metadata import get_number, remove_item, set_item


def follow_calibration(metadata: Tree, axes: Sequence[Axis]) -> None:
    """Note a new calibration or name of the node's axes, given all axes of the signal."""
    saved_axes = read_saved_axes(metadata)
    if saved_axes and (present := _find_axes(saved_axes, axes)) is not None:
        if shape_of(present) == shape_of(saved_axes):
            metadata[NODE] = metadata[NODE] | list_axes(present)


def follow_frame_range(metadata: Tree, count: int, frames: range, axes: Sequence[Axis]) -> None:
    """Make the totals of `count` images those of a range of them, which lies along `axes`."""
    if frames.stop <= count:
        held = read_exposures(metadata, count).take(np.array(frames))
        write_exposures(metadata, held, axes)
    elif count == 1:  # its events have been divided into frames, whose shares are not known
        write_node(metadata, Exposures(len(frames), frames=1.0), axes)
    else:
        write_exposures(metadata, Exposures(len(frames), frames=1.0), axes)


def follow_slicing(metadata: Tree, axes: Sequence[Axis]) -> None:
    """Make the totals true of a signal that HyperSpy may have sliced, given all its axes."""
    saved_axes = read_saved_axes(metadata)
    if saved_axes is None:
        return
    present = _find_axes(saved_axes, axes)
    if present is not None and shape_of(present) == shape_of(saved_axes):
        follow_calibration(metadata, axes)
        return
    rows = None
    if present is not None:
        rows = _rows_left(saved_axes, present)
    if present is None or rows is None:
        _remove_totals(metadata)
        return
    held = read_exposures(metadata, math.prod(shape_of(saved_axes))).take(rows)
    usual_frames = get_number(metadata, SUMMED_FRAMES) or 1.0
    if not isinstance(held.frames, np.ndarray):
        usual_frames = held.frames
    write_exposures(metadata, held, present, usual_frames)


def _find_axes(saved_axes: list[Axis], axes: Sequence[Axis]) -> list[Axis] | None:
    """Return the signal's axes that the saved ones have become, if no axis has come or gone."""
    # Chips and virtual detectors are parts of one exposure.
    navigation = [axis for axis in axes if axis.navigate and axis.name not in LIST_NAMES]
    if not saved_axes:
        are_pixels = all(axis.name in ("y", "x") for axis in navigation)  # of a spectrum image
        return [] if are_pixels else None
    by_name = {axis.name: axis for axis in axes if axis.name}
    if all(axis.name in by_name for axis in saved_axes):
        found = [by_name[axis.name] for axis in saved_axes if axis.name]
        was_stacked = len(navigation) > sum(axis.navigate for axis in found)
        was_transposed = not any(axis.navigate for axis in found)
        return None if was_stacked and not was_transposed else found
    if len(navigation) == len(saved_axes):  # which have been renamed
        return navigation
    return None


def _rows_left(saved_axes: list[Axis], axes: list[Axis]) -> Array | None:
    """Return the flat positions that slicing has left, or None if it was no slicing."""
    picked = []
    for before, after in zip(saved_axes, axes, strict=True):
        points = _points_left(before, after)
        if points is None:
            return None
        picked.append(points)
    rows: Array = np.ravel_multi_index(np.ix_(*picked), shape_of(saved_axes)).reshape(-1)
    return rows


def _points_left(before: Axis, after: Axis) -> Array | None:
    """Return the points of an axis that another one has, or None if that cannot be told."""
    if before.size == after.size:
        return np.arange(before.size)
    if not before.scale:
        return None
    first = (after.offset - before.offset) / before.scale
    step = after.scale / before.scale
    if not (_is_whole(first) and _is_whole(step)):
        return None
    if abs(round(step)) > 1 and round(step) % 2:
        return None  # rebinning by an odd factor gives the same axis as such a slice
    last = round(first) + round(step) * (after.size - 1)
    if not (0 <= round(first) < before.size and 0 <= last < before.size):
        return None
    return round(first) + round(step) * np.arange(after.size)


def _is_whole(value: float) -> bool:
    return math.isfinite(value) and abs(value - round(value)) < 1e-3


def _remove_totals(metadata: Tree) -> None:
    names = []
    for path in (*TOTALS, LAST_FRACTION):
        if get_number(metadata, path) is not None:
            names.append(path.rpartition(".")[2])
            remove_item(metadata, path)
    metadata[NODE] = {}
    set_item(metadata, IS_UNKNOWN, True)
    if names:
        warn(
            f"dropped {', '.join(names)} from the metadata, since it is not known whether "
            "HyperSpy selected this image or summed it; select or sum with the options of "
            "hs.load to keep them"
        )
