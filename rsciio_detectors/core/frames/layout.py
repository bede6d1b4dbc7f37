"""The axes and the metadata that a stack has once the options have shaped it."""

import math
from dataclasses import replace

import numpy as np

from ..io.errors import warn
from ..options.given import Options
from ..options.table import FRAME_VIEWS
from ..signal import units
from ..signal.axes import Axis, stack_axis, steady_period, with_pixel_size
from ..signal.metadata import (
    DETECTOR,
    SCAN,
    get_number,
    of_selected_frames,
    set_item,
    set_quantity,
    without_navigator,
)
from ..types import Tree
from .ranges import Groups, groups_of, scan_name
from .recording import Recording


def groups_in(stack: Recording, options: Options, count: int) -> Groups:
    """Return the groups of a recording of `count` frames."""
    return groups_of(options, count, tuple(axis.size for axis in stack.leading or ()))


def leading_axes(stack: Recording, options: Options, groups: Groups, count: int) -> list[Axis]:
    """Return the axes over the frames of the result."""
    if groups.summed:
        return []
    axes = _uncalibrated_leading(stack, options, groups, count)
    if options.scan_step is None:
        return axes
    if not options.navigation_shape and len(axes) < 2:
        raise ValueError("scan_step needs navigation_shape")
    return with_pixel_size(axes, options.scan_step[: len(axes)], _step_unit(options))


def _step_unit(options: Options) -> str:
    return units.spatial(options.scan_step[0], "scan_step")[1]


def _uncalibrated_leading(
    stack: Recording, options: Options, groups: Groups, count: int
) -> list[Axis]:
    known, whole = stack.leading, (groups.start, groups.count) == (0, count)
    if options.navigation_shape:
        sizes = options.navigation_shape[::-1]
        if known and whole and tuple(axis.size for axis in known) == sizes:
            return known
        names = map(scan_name, reversed(range(len(sizes))))
        return [Axis(name, size, navigate=True) for name, size in zip(names, sizes, strict=True)]
    if known is not None and whole and options.frame_time is None:
        return known
    axis = known[0] if known and len(known) == 1 else _axis_by_starts(stack, groups, count)
    if options.frame_time is not None:
        axis = stack_axis(count, units.magnitude(options.frame_time, "s", "frame_time"))
    return [axis.sampled(groups.start, groups.size, groups.count)] if groups.count > 1 else []


def _axis_by_starts(stack: Recording, groups: Groups, count: int) -> Axis:
    if (starts := stack.starts) is None:
        return stack_axis(count)
    if period := steady_period(starts):
        return stack_axis(count, period)
    # One acquisition out of several may be steady where the file is not.
    if period := steady_period(starts[groups.start : groups.stop]):
        offset = float(starts[groups.start] - starts[0]) - groups.start * period
        return stack_axis(count, period, offset if math.isfinite(offset) else 0.0)
    return stack_axis(count)


def stored_axes(stack: Recording, options: Options) -> list[Axis]:
    """Return the axes of a stored frame, with the user's pixel size and origin."""
    axes = with_pixel_size(stack.axes, options.pixel_size, stack.length_unit)
    if options.beam_center is None:
        return axes
    if len(stack.axes) > 2:
        raise ValueError("beam_center needs one image: give layout= to assemble the chips")
    x, y = options.beam_center
    return [axes[0].centred(y), axes[1].centred(x)]


def frame_axes(stack: Recording, options: Options) -> list[Axis]:
    """Return the axes of a frame of the result."""
    axes, fine, binning = stored_axes(stack, options), stack.upsampling, options.binning
    others, image, turn = axes[:-2], axes[-2:], stack.turn
    if turn and turn.transposed:
        y, x = image
        image = [replace(x, name=y.name), replace(y, name=x.name)]
    if turn and options.beam_center is not None:
        image = [
            axis.centred(axis.size - 1 + axis.offset / axis.scale) if is_reversed else axis
            for axis, is_reversed in zip(
                image, (turn.reverse_rows, turn.reverse_columns), strict=True
            )
        ]
    if fine == binning == 1:
        return others + image
    sizes = [axis.size * fine for axis in image]
    if len(sizes) < 2 or binning > min(sizes):
        raise ValueError(f"binning={binning} needs frames of at least {binning} x {binning} pixels")
    if any(size % binning for size in sizes):
        rows, columns = (size % binning for size in sizes)
        warn(f"binning={binning} leaves out the last {rows} rows and {columns} columns")
    return others + [axis.rescaled(binning / fine, axis.size * fine // binning) for axis in image]


def stack_metadata(
    stack: Recording, options: Options, groups: Groups, count: int, leading: list[Axis]
) -> Tree:
    """Return the metadata of the result, given the `count` frames that the recording has."""
    metadata, used = stack.metadata, int(groups.used().sum()) * groups.repeats
    if stack.new_quantity:
        set_item(metadata, "Signal.quantity", stack.new_quantity)
    loaded = np.tile(groups.used() | (not groups.summed), groups.repeats)
    if stack.intact is not None:
        loaded &= stack.intact[groups.start : groups.stop]
        used = int(loaded.sum())
    metadata = of_selected_frames(metadata, count, int(loaded.sum()))
    if (summed := used if groups.summed else groups.size * groups.repeats) > 1:
        before = get_number(metadata, f"{DETECTOR}.summed_frames") or 1
        set_item(metadata, f"{DETECTOR}.summed_frames", int(before) * summed)
    if leading != stack.leading or groups.left_out is not None:
        metadata = without_navigator(metadata)
    note_geometry(metadata, options)
    if options.scan_step is not None:
        unit = _step_unit(options)
        steps = [units.magnitude(step, unit, "scan_step") for step in options.scan_step]
        set_quantity(metadata, f"{SCAN}.step", steps, unit)
    if groups.extra:
        set_item(metadata, f"{DETECTOR}.frames_in_last_fraction", groups.size + groups.extra)
    if groups.repeats > 1:
        set_item(metadata, f"{SCAN}.repeats", groups.repeats)
    if groups.left_out is not None:
        set_item(metadata, f"{SCAN}.navigation_mask", groups.left_out)
    return metadata


def note_geometry(metadata: Tree, options: Options) -> None:
    """Keep the beam's position, and a pixel size that the axes may no longer show."""
    if options.beam_center is not None:
        set_quantity(metadata, f"{DETECTOR}.beam_center", list(options.beam_center), "px")
    sizes = pixel_sizes(options)
    if sizes and (units.is_of_diffraction(sizes[2]) or options.view in FRAME_VIEWS):
        set_quantity(metadata, f"{DETECTOR}.pixel_size", list(sizes[:2]), sizes[2])


def pixel_sizes(options: Options) -> tuple[float, float, str] | None:
    """Return the user's size of a stored pixel as x, y and their unit."""
    given = options.pixel_size
    sizes = list(given) if isinstance(given, tuple | list) else [given, given]
    if given is None or len(sizes) < 2:
        return None
    unit = units.spatial(sizes[0], "pixel_size")[1]
    x, y = (units.magnitude(size, unit, "pixel_size") for size in sizes[:2])
    return x, y, unit
