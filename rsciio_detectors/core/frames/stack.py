"""From a frame source and what is known about it to a signal dictionary."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..io import limits
from ..io.chunking import CHUNK_BYTES
from ..io.errors import warn
from ..options.given import FrameOptions, Selection
from ..signal import units
from ..signal.axes import Axis, stack_axis, steady_period, with_pixel_size
from ..signal.dictionary import navigator, signal_dict
from ..signal.metadata import (
    DETECTOR,
    NAVIGATOR,
    get_item,
    get_number,
    of_selected_frames,
    set_item,
    without_navigator,
)
from ..signal.sidecar import Sidecar
from ..types import Array, Tree
from .rendering import Correction, Recipe, render, render_lazily
from .source import FrameSource


@dataclass(kw_only=True)
class Stack:
    """What a format found in a file of frames."""

    source: FrameSource
    axes: list[Axis]
    """The axes of one frame as stored, before upsampling or turning."""
    metadata: Tree
    original_metadata: Tree
    starts: Array | None = None
    """When each frame of the source began, in seconds."""
    leading: list[Axis] | None = None
    """The axes over the frames, where they are known better than by `starts`."""
    length_unit: str | None = None
    """The unit that `pixel_size` is converted to."""
    upsampling: int = 1
    transposed: bool = False
    correction: Correction | None = None
    new_quantity: str | None = None
    """What the pixels hold, if an option has changed that."""
    saved: Sidecar | None = field(default=None, repr=False)


def load_stack(stack: Stack, options: FrameOptions, lazy: bool) -> Tree:
    """Apply the common options, and return the signal dictionary."""
    stack = _restored(stack)
    selection = options.select(len(stack.source))
    leading = _leading_axes(stack, options, selection)
    frame_axes = _frame_axes(stack, options)
    source = stack.source.take(slice(selection.start, selection.stop))
    binning = options.binning
    if binning > 1 and stack.correction is None and (direct := source.binned(binning)):
        source, binning = direct, 1
    recipe = Recipe.make(source, selection.group, stack.correction, binning)

    shape = tuple(axis.size for axis in leading)
    size = math.prod((*shape, *recipe.shape)) * recipe.dtype.itemsize
    if is_too_large(size, lazy, source.path) and size > 1.01 * source.stored().sum():
        warn(
            f"the frames would take {size / 2**30:.1f} GiB, so the signal is lazy; "
            "sum_frames or group_frames makes it smaller"
        )
        lazy = True
    if lazy:
        data = render_lazily(source, recipe, shape, options.chunks)
    else:
        data = render(source, recipe, options.workers).reshape(*shape, *recipe.shape)

    metadata = stack.metadata
    if stack.new_quantity:
        set_item(metadata, "Signal.quantity", stack.new_quantity)
    elif stack.saved and selection.group == options.binning == 1:
        data = stack.saved.in_original_type(data)
    metadata = of_selected_frames(metadata, len(stack.source), len(source))
    if selection.group > 1:
        summed = get_number(metadata, f"{DETECTOR}.summed_frames") or 1
        set_item(metadata, f"{DETECTOR}.summed_frames", int(summed) * selection.group)
    if leading != stack.leading:
        metadata = without_navigator(metadata)
    if lazy and size > CHUNK_BYTES and leading and not frame_axes[0].navigate:
        _add_navigator(metadata, source, selection.group, leading)
    return signal_dict(data, leading + frame_axes, metadata, stack.original_metadata)


def is_too_large(size: int, lazy: bool, path: str) -> bool:
    """Tell whether a decoded result of `size` bytes has to be lazy although that was not asked."""
    limits.require_at_most(size, limits.RESULT_BYTES, "the decoded size in bytes", path)
    return not lazy and size > limits.EAGER_BYTES


def _restored(stack: Stack) -> Stack:
    """Lay what the sidecar kept over what the format says."""
    saved, depth = stack.saved, len(stack.axes)
    if saved is None:
        return stack
    leading, frame = saved.axes[:-depth], saved.axes[-depth:]
    same_frame = [axis.size for axis in frame] == [axis.size for axis in stack.axes]
    if not same_frame or math.prod(axis.size for axis in leading) != len(stack.source):
        warn("the sidecar describes data of another shape, and is ignored")
        return replace(stack, saved=None)
    metadata, original = saved.restore(stack.metadata, stack.original_metadata)
    return replace(
        stack, axes=frame, leading=leading, metadata=metadata, original_metadata=original
    )


def _leading_axes(stack: Stack, options: FrameOptions, selection: Selection) -> list[Axis]:
    count, known = len(stack.source), stack.leading
    whole = (selection.start, selection.groups) == (0, count)
    if options.navigation_shape:
        sizes = options.navigation_shape[::-1]
        if known and whole and tuple(axis.size for axis in known) == sizes:
            return known
        names = ["scan_x", "scan_y", *(f"scan_{k}" for k in range(2, len(sizes)))]
        names = names[: len(sizes)][::-1]
        return [Axis(name, size, navigate=True) for name, size in zip(names, sizes, strict=True)]
    if known is not None and whole and not options.sum_frames and options.frame_time is None:
        return known
    axis = known[0] if known and len(known) == 1 else _axis_by_starts(stack, selection)
    if options.frame_time is not None:
        axis = stack_axis(count, units.magnitude(options.frame_time, "s", "frame_time"))
    if selection.groups == 1:
        return []
    return [axis.sampled(selection.start, selection.group, selection.groups)]


def _axis_by_starts(stack: Stack, selection: Selection) -> Axis:
    count, starts = len(stack.source), stack.starts
    if starts is None:
        return stack_axis(count)
    if period := steady_period(starts):
        return stack_axis(count, period)
    # One acquisition out of several may be steady where the file is not.
    if period := steady_period(starts[selection.start : selection.stop]):
        offset = float(starts[selection.start] - starts[0]) - selection.start * period
        return stack_axis(count, period, offset if math.isfinite(offset) else 0.0)
    return stack_axis(count)


def _frame_axes(stack: Stack, options: FrameOptions) -> list[Axis]:
    axes = with_pixel_size(stack.axes, options.pixel_size, stack.length_unit)
    fine, binning = stack.upsampling, options.binning
    if fine == binning == 1 and not stack.transposed:
        return axes
    others, image = axes[:-2], axes[-2:]
    if stack.transposed:
        y, x = image
        image = [replace(x, name=y.name), replace(y, name=x.name)]
    sizes = [axis.size * fine for axis in image]
    if len(sizes) < 2 or binning > min(sizes):
        raise ValueError(f"binning={binning} needs frames of at least {binning} x {binning} pixels")
    if any(size % binning for size in sizes):
        rows, columns = (size % binning for size in sizes)
        warn(f"binning={binning} leaves out the last {rows} rows and {columns} columns")
    return others + [axis.rescaled(binning / fine, axis.size * fine // binning) for axis in image]


def _add_navigator(metadata: Tree, source: FrameSource, group: int, leading: list[Axis]) -> None:
    """Spare HyperSpy from decoding every frame before it shows the first."""
    activity = source.activity()
    if activity is None or len(leading) > 2 or get_item(metadata, NAVIGATOR):
        return
    name, values = activity
    grouped = np.add.reduceat(values, np.arange(0, len(values), group), dtype=np.float64)
    set_item(metadata, NAVIGATOR, navigator(name, grouped, leading))
