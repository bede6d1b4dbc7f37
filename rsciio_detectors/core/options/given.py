"""The options of every format that has frames, and the frames that they select."""

import math
import operator
from dataclasses import dataclass, fields
from typing import Any, Literal, Self, TypedDict

from ..io.errors import warn
from ..io.workers import Workers
from ..types import Quantity

EVENT_KEYWORDS = frozenset({"first_frame", "last_frame", "salvage", "progress", "threads"})


class FrameKeywords(TypedDict, total=False):
    """The keywords of `FrameOptions`, for the signatures of readers."""

    first_frame: int | None
    last_frame: int | None
    sum_frames: bool
    group_frames: int | None
    remainder: Literal["drop", "keep"]
    navigation_shape: tuple[int, ...] | None
    binning: int
    chunks: Any
    pixel_size: Quantity
    frame_time: Quantity
    salvage: bool
    progress: bool | None
    threads: int | None


@dataclass(frozen=True)
class Selection:
    """A range of frames, cut into groups that are each summed."""

    start: int
    stop: int
    group: int

    @property
    def groups(self) -> int:
        """The number of frames in the result."""
        return -((self.start - self.stop) // self.group)


@dataclass(frozen=True)
class FrameOptions:
    """The common options, checked. docs/options.md describes them."""

    first_frame: int | None = None
    last_frame: int | None = None
    sum_frames: bool = False
    group_frames: int | None = None
    remainder: str = "drop"
    navigation_shape: tuple[int, ...] | None = None
    binning: int = 1
    chunks: Any = "auto"
    pixel_size: Quantity = None
    frame_time: Quantity = None
    salvage: bool = False
    progress: bool | None = None
    threads: int | None = None

    @classmethod
    def parse(cls, keywords: Any) -> Self:
        """Check a reader's keywords. An unknown one is a `TypeError`."""
        given = dict(keywords)
        for name in given.keys() - {field.name for field in fields(cls)}:
            raise TypeError(f"got an unexpected keyword argument {name!r}")
        for name in ("group_frames", "binning", "threads"):
            if given.get(name) is not None:
                given[name] = positive_integer(given[name], name)
        if (scan := given.get("navigation_shape")) is not None:
            sizes = scan if hasattr(scan, "__len__") else (scan,)
            scan = tuple(positive_integer(size, "navigation_shape") for size in sizes)
            given["navigation_shape"] = scan or None
        options = cls(**{name: value for name, value in given.items() if value is not None})
        one_of(options.remainder, ("drop", "keep"), "remainder")
        if options.sum_frames and (options.group_frames or options.navigation_shape):
            raise ValueError("sum_frames gives one image: drop group_frames and navigation_shape")
        return options

    @classmethod
    def for_events(cls, keywords: Any) -> Self:
        """Check the keywords of `read_events`, which neither sums nor arranges frames."""
        for name in keywords.keys() - EVENT_KEYWORDS:
            raise TypeError(f"got an unexpected keyword argument {name!r}")
        return cls.parse(keywords)

    @property
    def workers(self) -> Workers:
        """The threads and the progress bar asked for."""
        return Workers(self.threads, self.progress)

    @property
    def rearranges(self) -> bool:
        """Whether any option picks, sums or arranges frames."""
        ranged = self.first_frame is not None or self.last_frame is not None
        return ranged or bool(self.sum_frames or self.group_frames or self.navigation_shape)

    def frame_range(self, count: int) -> range:
        """Return the frames from `first_frame` to `last_frame`."""
        frames = range(count)[self.first_frame : self.last_frame]
        if not frames:
            raise ValueError(
                f"first_frame={self.first_frame} and last_frame={self.last_frame} "
                f"select none of the {count} frames"
            )
        return frames

    def select(self, count: int) -> Selection:
        """Apply the options to a file of `count` frames, and warn of what they leave out."""
        frames = self.frame_range(count)
        available = len(frames)
        group = available if self.sum_frames else self.group_frames or 1
        used = available if self.remainder == "keep" else available - available % group
        if not used:
            raise ValueError(f"group_frames={group} is more than the {available} frames")
        if self.navigation_shape:
            needed = math.prod(self.navigation_shape) * group
            if used <= needed - group:
                raise ValueError(
                    f"navigation_shape={self.navigation_shape} needs {needed} frames, "
                    f"but there are {available}"
                )
            if available > needed:
                warn(f"left out the last {available - needed} frames, beyond navigation_shape")
            used = min(used, needed)
        elif used < available:
            warn(
                f"dropped the last {available - used} frames, which fill no group of {group}; "
                'remainder="keep" keeps them'
            )
        return Selection(frames.start, frames.start + used, min(group, used))


def positive_integer(value: Any, name: str) -> int:
    """Return an option that must be a whole number of 1 or more."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise ValueError(f"{name} must be a whole number of 1 or more, not {value!r}")
    return operator.index(value)


def one_of(value: Any, choices: tuple[Any, ...], name: str) -> None:
    """Refuse an option that is none of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def frame_shape_option(value: Any) -> tuple[int, int] | None:
    """Return the option ``frame_shape=(height, width)``, checked."""
    if value is None:
        return None
    if not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"frame_shape must be (height, width), not {value!r}")
    return positive_integer(value[0], "frame_shape"), positive_integer(value[1], "frame_shape")


def window_option(value: Any, name: str) -> tuple[Any, Any]:
    """Return an option that is a pair ``(low, high)``, either of which may be None."""
    if value is None:
        return None, None
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"{name} must be a pair (low, high), not {value!r}")
    return value[0], value[1]
