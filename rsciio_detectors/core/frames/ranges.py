"""Which frames the options pick, and how they are grouped."""

import math
from dataclasses import dataclass

from ..io.errors import warn
from ..options.given import Options


@dataclass(frozen=True)
class Groups:
    """A range of frames, divided into groups that are each summed."""

    start: int
    stop: int
    size: int

    @property
    def count(self) -> int:
        """The number of frames in the result."""
        return math.ceil((self.stop - self.start) / self.size)


def rearranges(options: Options) -> bool:
    """Tell whether any option picks, sums or arranges frames."""
    ranged = options.first_frame is not None or options.last_frame is not None
    return ranged or bool(options.sum_frames or options.group_frames or options.navigation_shape)


def frame_range(options: Options, count: int) -> range:
    """Return the frames from ``first_frame`` to ``last_frame``."""
    frames = range(count)[options.first_frame : options.last_frame]
    if not frames:
        raise ValueError(
            f"first_frame={options.first_frame} and last_frame={options.last_frame} "
            f"select none of the {count} frames"
        )
    return frames


def groups_of(options: Options, count: int) -> Groups:
    """Apply the options to a file of `count` frames, and warn of what they leave out."""
    if options.sum_frames and (options.group_frames or options.navigation_shape):
        raise ValueError("sum_frames gives one image: drop group_frames and navigation_shape")
    frames = frame_range(options, count)
    available = len(frames)
    size = available if options.sum_frames else options.group_frames or 1
    used = available if options.remainder == "keep" else available - available % size
    if not used:
        raise ValueError(f"group_frames={size} is more than the {available} frames")
    if options.navigation_shape:
        needed = math.prod(options.navigation_shape) * size
        if used <= needed - size:
            raise ValueError(
                f"navigation_shape={options.navigation_shape} needs {needed} frames, "
                f"but there are {available}"
            )
        if available > needed:
            warn(f"left out the last {available - needed} frames, beyond navigation_shape")
        used = min(used, needed)
    elif used < available:
        warn(
            f"dropped the last {available - used} frames, which fill no group of {size}; "
            'remainder="keep" keeps them'
        )
    return Groups(frames.start, frames.start + used, min(size, used))
