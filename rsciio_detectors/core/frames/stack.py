"""From frames and what is known about them to a signal dictionary."""

import math
from dataclasses import replace

import numpy as np

from ..io import limits
from ..io.chunking import CHUNK_BYTES
from ..io.errors import warn
from ..options.given import Options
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
from ..types import Tree
from .ranges import Groups, groups_of, rearranges
from .recording import Recording
from .rendering import Recipe, render, render_lazily
from .source import FrameSource


def load_raw(recording: Recording, options: Options, lazy: bool) -> Tree:
    """Return the signal dictionary of a raw array. The frame options apply to its images."""
    raw, axes = recording.source, with_pixel_size(recording.axes, options.pixel_size, None)
    signal_dimension = sum(not axis.navigate for axis in axes)

    if rearranges(options) or options.binning > 1 or options.mask is not None:
        if signal_dimension != 2:
            raise ValueError("the frame options need a file of images; slice the signal instead")
        stack = replace(
            recording, source=raw.frames(), axes=axes[-2:], leading=axes[:-2], sidecar=None
        )
        return load_stack(stack, options.changed(pixel_size=None), lazy)

    if options.frame_time is not None:
        if len(axes) - signal_dimension != 1:
            raise ValueError("frame_time needs a file with one navigation axis")
        period = units.magnitude(options.frame_time, "s", "frame_time")
        axes = [stack_axis(axes[0].size, period), *axes[1:]]
    data = raw.lazy(options.chunks, signal_dimension) if lazy else raw.read(options.workers)
    if recording.sidecar is not None:
        data = recording.sidecar.in_original_type(data)
    return signal_dict(data, axes, recording.metadata, recording.original_metadata)


def load_stack(stack: Recording, options: Options, lazy: bool) -> Tree:
    """Apply the options to a source of frames, and return the signal dictionary."""
    groups = groups_of(options, len(stack.source))
    leading = _leading_axes(stack, options, groups)
    pixel_axes = frame_axes(stack, options)
    source = stack.source.take(slice(groups.start, groups.stop))
    # A mask and a gain are in stored order, so they come before the turn.
    steps = (*stack.corrections, stack.mask(options.mask), stack.turn)
    corrections = tuple(step for step in steps if step is not None)
    binning = options.binning
    if binning > 1 and not corrections and (direct := source.binned(binning)):
        source, binning = direct, 1
    recipe = Recipe.make(source, groups.size, corrections, binning)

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
    elif stack.sidecar and groups.size == options.binning == 1:
        data = stack.sidecar.in_original_type(data)
    metadata = of_selected_frames(metadata, len(stack.source), len(source))
    if groups.size > 1:
        summed = get_number(metadata, f"{DETECTOR}.summed_frames") or 1
        set_item(metadata, f"{DETECTOR}.summed_frames", int(summed) * groups.size)
    if leading != stack.leading:
        metadata = without_navigator(metadata)
    if lazy and size > CHUNK_BYTES and leading and not pixel_axes[0].navigate:
        _add_navigator(metadata, source, groups.size, leading)
    return signal_dict(data, leading + pixel_axes, metadata, stack.original_metadata)


def is_too_large(size: int, lazy: bool, path: str) -> bool:
    """Tell whether a decoded result of `size` bytes has to be lazy although that was not asked."""
    limits.require_at_most(size, limits.RESULT_BYTES, "the decoded size in bytes", path)
    return not lazy and size > limits.EAGER_BYTES


def _leading_axes(stack: Recording, options: Options, groups: Groups) -> list[Axis]:
    count, known = len(stack.source), stack.leading
    whole = (groups.start, groups.count) == (0, count)
    if options.navigation_shape:
        sizes = options.navigation_shape[::-1]
        if known and whole and tuple(axis.size for axis in known) == sizes:
            return known
        names = ["scan_x", "scan_y", *(f"scan_{k}" for k in range(2, len(sizes)))]
        names = names[: len(sizes)][::-1]
        return [Axis(name, size, navigate=True) for name, size in zip(names, sizes, strict=True)]
    if known is not None and whole and not options.sum_frames and options.frame_time is None:
        return known
    axis = known[0] if known and len(known) == 1 else _axis_by_starts(stack, groups)
    if options.frame_time is not None:
        axis = stack_axis(count, units.magnitude(options.frame_time, "s", "frame_time"))
    if groups.count == 1:
        return []
    return [axis.sampled(groups.start, groups.size, groups.count)]


def _axis_by_starts(stack: Recording, groups: Groups) -> Axis:
    count, starts = len(stack.source), stack.starts
    if starts is None:
        return stack_axis(count)
    if period := steady_period(starts):
        return stack_axis(count, period)
    # One acquisition out of several may be steady where the file is not.
    if period := steady_period(starts[groups.start : groups.stop]):
        offset = float(starts[groups.start] - starts[0]) - groups.start * period
        return stack_axis(count, period, offset if math.isfinite(offset) else 0.0)
    return stack_axis(count)


def frame_axes(stack: Recording, options: Options) -> list[Axis]:
    """Return the axes of a frame of the result."""
    transposed = stack.turn is not None and stack.turn.transposed
    axes = with_pixel_size(stack.axes, options.pixel_size, stack.length_unit)
    fine, binning = stack.upsampling, options.binning
    if fine == binning == 1 and not transposed:
        return axes
    others, image = axes[:-2], axes[-2:]
    if transposed:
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
