"""Which frames the options pick, and how they are grouped and arranged as a scan."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..io.errors import unusable, warn
from ..options.given import Options
from ..types import Array
from .images import image_values


@dataclass(frozen=True, eq=False)
class Groups:
    """A range of frames in groups of `size`. Each is summed, and is a position of the scan."""

    start: int
    stop: int
    size: int
    repeats: int = 1
    """How many scans the range holds, which are laid over each other."""
    left_out: Array | None = None
    """True for each position that stays empty."""
    summed: bool = False
    """Whether all positions are summed to one."""
    extra: int = 0
    """How many frames the last group has beyond its size."""

    @property
    def scan_frames(self) -> int:
        """The number of frames in one scan."""
        return (self.stop - self.start) // self.repeats

    @property
    def positions(self) -> int:
        """The number of groups in one scan."""
        return math.ceil((self.scan_frames - self.extra) / self.size)

    @property
    def count(self) -> int:
        """The number of frames in the result."""
        return 1 if self.summed else self.positions

    @property
    def per_result(self) -> int:
        """How many frames of one scan lie in a frame of the result."""
        return self.scan_frames if self.summed else self.size

    def used(self) -> Array:
        """Tell which frames of one scan are not left out."""
        if self.left_out is None:
            return np.ones(self.scan_frames, bool)
        return np.repeat(~self.left_out.reshape(-1), self.size)[: self.scan_frames]

    def slots(self) -> Array:
        """Return the frame of the result for each frame of the range, or -1 if it is left out."""
        slots = np.arange(self.scan_frames)
        if self.per_result > 1:
            slots //= self.per_result
        if self.extra:
            slots = slots.clip(max=self.count - 1)
        if self.left_out is not None:
            slots[~self.used()] = -1
        return np.tile(slots, self.repeats) if self.repeats > 1 else slots


def rearranges(options: Options) -> bool:
    """Tell whether any option picks, sums or arranges frames."""
    given = options.first_frame, options.last_frame, options.navigation_mask, options.group_frames
    return any(value is not None for value in given) or bool(
        options.sum_frames or options.navigation_shape or options.fractions
    )


def frame_range(options: Options, count: int) -> range:
    """Return the frames from ``first_frame`` to ``last_frame``."""
    frames = range(count)[options.first_frame : options.last_frame]
    if not frames:
        raise ValueError(
            f"first_frame={options.first_frame} and last_frame={options.last_frame} "
            f"select none of the {count} frames"
        )
    return frames


def scan_name(axis: int) -> str:
    """Return the name of an axis of a scan, counting from x."""
    return f"scan_{'xy'[axis] if axis < 2 else axis}"


def frames_of_scans(options: Options) -> int:
    """Return the number of frames that ``navigation_shape`` takes."""
    return int(math.prod(options.navigation_shape) * (options.group_frames or 1) * options.repeats)


def what_would_fit(options: Options, frames: int) -> str:
    """Suggest a scan for a file that has too few frames."""
    shape, positions = options.navigation_shape, frames // (options.group_frames or 1)
    if scans := positions // math.prod(shape):
        return f"repeats={scans} would fit"
    positions //= options.repeats
    lines = positions // math.prod(shape[:-1])
    if lines:
        return f"navigation_shape={(*shape[:-1], lines)} would fit"
    return f"a scan of {positions} positions would fit"


def groups_of(options: Options, count: int, known_shape: tuple[int, ...] = ()) -> Groups:
    """Apply the options to a file of `count` frames, and warn of what they leave out.

    `known_shape` is that of the scan, in the order of an array, where the file states one.
    """
    frames = frame_range(options, count)
    if options.fractions:
        return _fractions(frames, options)
    available, size = len(frames), options.group_frames or 1
    keeps_short = options.remainder == "keep" and options.repeats == 1
    used = available if keeps_short else available - available % size
    if not used:
        raise ValueError(f"group_frames={size} is more than the {available} frames")
    if options.navigation_shape:
        needed = frames_of_scans(options)
        if used <= needed - size:
            raise ValueError(
                f"navigation_shape={options.navigation_shape} needs {needed} frames, "
                f"but there are {available}; {what_would_fit(options, used)}"
            )
        if available > needed:
            warn(
                f"the reader left out the last {available - needed} frames, beyond navigation_shape"
            )
        used = min(used, needed)
    elif used < available:
        warn(
            f"the reader dropped the last {available - used} frames, which fill no group of "
            f'{size}; remainder="keep" keeps them'
        )
    groups = Groups(
        frames.start,
        frames.start + used,
        min(size, used),
        options.repeats,
        None,
        options.sum_frames,
    )
    if options.navigation_mask is None:
        return groups
    shape = (
        known_shape
        if known_shape and math.prod(known_shape) == groups.positions
        else (groups.positions,)
    )
    shape = options.navigation_shape[::-1] if options.navigation_shape else shape
    left_out = image_values(options.navigation_mask) != 0
    if left_out.shape != shape and left_out.squeeze().shape != tuple(n for n in shape if n > 1):
        cause = f"navigation_mask has the shape {left_out.shape}, and the scan needs {shape}"
        raise unusable("navigation_mask", options.navigation_mask, cause)
    return replace(groups, left_out=left_out.reshape(shape))


def _fractions(frames: range, options: Options) -> Groups:
    size, rest = divmod(len(frames), options.fractions)
    if not size:
        raise ValueError(f"fractions={options.fractions} is more than the {len(frames)} frames")
    if options.remainder == "keep":
        return Groups(frames.start, frames.stop, size, extra=rest)
    if rest:
        warn(f'dropped the last {rest} frames; remainder="keep" adds them to the last fraction')
    return Groups(frames.start, frames.stop - rest, size)
