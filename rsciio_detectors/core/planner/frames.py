"""From the options to the frame map: ranges, groups, fractions, scans and their axes."""

import math
from dataclasses import replace

import numpy as np

from ..frames.images import image_values
from ..io.errors import SALVAGED, OptionError, unusable_option, warn
from ..maps.frame_map import FrameMap, scan_name
from ..options.given import Options
from ..plan.plan import ScanStep
from ..plan.recording import Recording
from ..signal import units
from ..signal.axes import Axis, Role, shape_of, stack_axis, steady_period
from ..types import Array, ImageLike
from .scans import lay_out_scan


def map_stored_frames(
    recording: Recording, stated_axes: list[Axis] | None, options: Options, group_size: int | None
) -> FrameMap:
    """Return the frame map of a file that stores frames.

    `stated_axes` are the navigation axes that the file states. `group_size` is what a format has
    worked out in place of ``group_frames``.
    """
    intact = recording.intact
    starts = recording.starts
    count = recording.frame_count
    if intact is not None and _keeps_places_of_lost_frames(recording, options):
        starts = _fill_in_starts(starts, intact)
    elif intact is not None:
        count = int(intact.sum())
        if not intact[:count].all():
            warn(
                f"{SALVAGED} frames are stacked without gaps, so those after a lost frame are "
                "renumbered; first_frame=0 keeps lost frames as empty ones"
            )
            starts = None
        intact = None

    frames = group_frames(options, count, shape_of(stated_axes or []), group_size)
    if period := frame_period(options):
        line = stack_axis(count, period)
        stated_axes = stated_axes if frames.scan else None
    elif stated_axes and len(stated_axes) == 1:
        (line,) = stated_axes
    else:
        line = _axis_by_starts(starts, frames)
    axes = arrange_axes(frames, stated_axes, line, options)
    return replace(frames, intact=intact, axes=axes)


def map_whole_array(axes: list[Axis], options: Options) -> FrameMap:
    """Return the frame map of a raw array that is read as it is, given its navigation axes."""
    if period := frame_period(options):
        if len(axes) != 1:
            raise OptionError("frame_time", "frame_time needs a file with one navigation axis")
        if axes[0].role is Role.ENERGY:
            raise OptionError("frame_time", "frame_time does not apply to images of energies")
        axes = [stack_axis(axes[0].size, period)]
    count = math.prod(shape_of(axes))
    return FrameMap(count, 0, count, axes=axes)


def frame_period(options: Options) -> float | None:
    """Return ``frame_time`` in seconds."""
    if options.frame_time is None:
        return None
    return units.magnitude(options.frame_time, "s", "frame_time")


def _keeps_places_of_lost_frames(recording: Recording, options: Options) -> bool:
    """Tell whether anything goes by a frame's place, which the frames that follow must keep."""
    if options.rearranges_frames or options.frame_time is not None or options.view != "image":
        return True
    return recording.sidecar is not None or recording.navigation_axes is not None


def _fill_in_starts(known: Array | None, intact: Array) -> Array | None:
    """Return the starts of all frames. The lost ones lie on the line through the others."""
    if known is None or len(known) < 2 or not (np.abs(known) < 1e100).all():
        return None
    places = np.flatnonzero(intact)
    period = (known[-1] - known[0]) / (places[-1] - places[0])
    starts: Array = known[0] + (np.arange(len(intact)) - places[0]) * period
    starts[places] = known
    return starts


def group_frames(
    options: Options, count: int, stated_shape: tuple[int, ...] = (), size: int | None = None
) -> FrameMap:
    """Pick and group `count` frames, and warn of those left out. The map has no axes yet."""
    picked = range(count)[options.first_frame : options.last_frame]
    if not picked:
        cause = f"first_frame={options.first_frame} and last_frame={options.last_frame}"
        raise OptionError("first_frame", f"{cause} select none of the {count} frames")
    if options.fractions:
        return _divide_into_fractions(picked, options.fractions, count, options)

    size = size or options.group_frames or 1
    is_summed = options.sum_frames or options.view in ("spectrum", "spectrum_image")
    used = _count_used_frames(len(picked), size, options)
    frames = FrameMap(count, picked.start, picked.start + used, min(size, used), summed=is_summed)
    if options.navigation_shape:
        frames = lay_out_scan(replace(frames, size=size, repeats=options.repeats), options)
    if options.navigation_mask is None:
        return frames
    shape: tuple[int, ...] = (frames.position_count,)
    if frames.scan:
        shape = frames.scan[::-1]
    elif stated_shape and math.prod(stated_shape) == frames.position_count:
        shape = stated_shape
    return replace(frames, left_out=_read_navigation_mask(options.navigation_mask, shape))


def _divide_into_fractions(picked: range, fractions: int, count: int, options: Options) -> FrameMap:
    size, rest = divmod(len(picked), fractions)
    if not size:
        cause = f"fractions={fractions} is more than the {len(picked)} frames"
        raise OptionError("fractions", cause)
    if options.remainder == "keep":
        return FrameMap(count, picked.start, picked.stop, size, extra=rest)
    if options.remainder == "spread":
        return FrameMap(count, picked.start, picked.stop, size, spread=rest)
    if rest:
        warn(
            f'dropped the last {rest} frames; remainder="keep" adds them to the last fraction, '
            f'and remainder="spread" adds one to each of the last {rest}'
        )
    return FrameMap(count, picked.start, picked.stop - rest, size)


def _count_used_frames(available: int, size: int, options: Options) -> int:
    """Return how many frames fill groups of `size`. A scan decides itself which it leaves."""
    used = available
    if options.remainder == "drop" or options.repeats > 1:
        used -= available % size
    if not used:
        cause = f"group_frames={size} is more than the {available} frames"
        if not options.group_frames:  # the format has worked the size out
            cause = f"a group would take {size} frames, but there are {available}"
        raise OptionError("group_frames", cause)
    if options.navigation_shape:
        return available
    if used < available:
        warn(
            f"dropped the last {available - used} frames, which do not fill a group of {size}; "
            'remainder="keep" keeps them'
        )
    return used


def _read_navigation_mask(given: ImageLike, shape: tuple[int, ...]) -> Array:
    left_out: Array = image_values(given) != 0
    sides = tuple(side for side in shape if side > 1)
    if left_out.squeeze().shape != sides:
        cause = f"navigation_mask has the shape {left_out.shape}, and the scan needs {shape}"
        raise unusable_option("navigation_mask", given, cause)
    return left_out.reshape(shape)


def _axis_by_starts(starts: Array | None, frames: FrameMap) -> Axis:
    """Return the axis over all frames of a file: time if their starts are steady."""
    count = frames.frame_count
    if starts is None:
        return stack_axis(count)
    if period := steady_period(starts):
        return stack_axis(count, period)
    # One acquisition out of several may be steady where the file is not.
    if period := steady_period(starts[frames.start : frames.stop]):
        offset = float(starts[frames.start] - starts[0]) - frames.start * period
        if math.isfinite(offset):
            return stack_axis(count, period, offset)
        return stack_axis(count, period)
    return stack_axis(count)


def arrange_axes(
    frames: FrameMap, stated_axes: list[Axis] | None, line: Axis, options: Options
) -> list[Axis]:
    """Return the axes over the images. `line` is the axis over all frames, one after another."""
    if frames.summed:
        return []
    has_every_frame = frames.start == 0 and frames.image_count == frames.frame_count
    fits_scan = not frames.scan or shape_of(stated_axes or []) == frames.scan[::-1]
    if stated_axes is not None and has_every_frame and fits_scan:
        axes = stated_axes
    elif frames.scan:
        axes = []
        for number, size in enumerate(frames.scan):
            axes.insert(0, Axis(scan_name(number), size, navigate=True, role=Role.SCAN))
    elif frames.spread > 1:  # the fractions begin at uneven steps, which no scale can give
        axes = [Axis("fraction", frames.image_count, navigate=True, role=Role.TIME)]
    elif frames.image_count > 1:
        axes = [line.sample(frames.start, frames.size, frames.image_count)]
    else:
        axes = []

    step = read_scan_step(options)
    if step is None:
        return axes
    if not frames.scan and len(axes) < 2:
        raise OptionError("scan_step", "scan_step needs navigation_shape")
    axes = list(axes)
    axes[-1] = axes[-1].calibrate(step.x, step.unit)
    if len(axes) > 1:
        axes[-2] = axes[-2].calibrate(step.y, step.unit)
    return axes


def read_scan_step(options: Options) -> ScanStep | None:
    """Return ``scan_step`` in the unit of its x."""
    if options.scan_step is None:
        return None
    _, unit = units.spatial(options.scan_step[0], "scan_step")
    x, y = (units.magnitude(step, unit, "scan_step") for step in options.scan_step)
    return ScanStep(x, y, unit)
