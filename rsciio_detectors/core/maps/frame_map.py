"""The frame map: which stored frames, or which stretches of time, each image of a result holds."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..events.times.timing import Timing
from ..frames.source import Rows
from ..signal.axes import Axis, shape_of
from ..signal.exposures import PerImage
from ..types import Array


class Members(NamedTuple):
    """The frames that some consecutive images hold."""

    rows: Rows
    """Their rows in the source."""
    slots: Array
    """The image of each, counted from the first of those images."""


@dataclass(frozen=True, eq=False)
class FrameMap:
    """The frames from `start` up to `stop`, in groups of `size`. Each group is a position.

    Frames are numbered as the file has them, lost ones included. Only `left_out`, `intact` and
    `order` grow with the file, so a regular map is a few numbers. For a scan that was truncated,
    `stop` lies beyond the file's last frame.
    """

    frame_count: int
    """How many frames the file has."""
    start: int
    stop: int
    size: int = 1
    extra: int = 0
    """How many frames the last group has beyond `size`."""
    spread: int = 0
    """How many of the last groups have one frame more than `size`. It excludes `extra`."""
    repeats: int = 1
    """How many passes over the scan the range holds. They are laid over each other."""
    left_out: Array | None = None
    """True for each position that stays empty."""
    summed: bool = False
    """Whether all positions are summed to one image."""
    intact: Array | None = None
    """After salvage, True for each frame that the source has."""
    timing: Timing | None = None
    """For events that have times, the stretch of time that each frame is."""
    scan: tuple[int, ...] = ()
    """The shape that the user gave the positions, x first."""
    flyback: int = 0
    """How many frames after each line of the scan belong to no position."""
    order: Array | None = None
    """The position of each group of a pass, unless the positions were visited row by row."""
    axes: list[Axis] = field(default_factory=list)
    """The axes over the images."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape in which the images are arranged."""
        return shape_of(self.axes)

    @property
    def _line(self) -> int:
        """The number of frames in a line of the scan, without its flyback."""
        return self.scan[0] * self.size

    @property
    def used_count(self) -> int:
        """The number of frames in the range that are not in a flyback."""
        if not self.flyback:
            return self.stop - self.start
        lines, rest = divmod(self.stop - self.start, self._line + self.flyback)
        return lines * self._line + min(rest, self._line)

    @property
    def is_open(self) -> bool:
        """Whether this is a guess for a file that has yet to tell how many frames it has."""
        return not self.frame_count

    @property
    def is_truncated(self) -> bool:
        """Whether the file ends before the scan does."""
        return self.stop > self.frame_count

    @property
    def frames_per_pass(self) -> int:
        """The number of frames in one pass over the scan, without those of the flyback."""
        return self.used_count // self.repeats

    @property
    def position_count(self) -> int:
        """The number of groups in one pass."""
        return math.ceil((self.frames_per_pass - self.extra - self.spread) / self.size)

    @property
    def image_count(self) -> int:
        """The number of images in the result."""
        return 1 if self.summed else self.position_count

    @property
    def frames_per_image(self) -> int:
        """How many frames an image holds, unless it is among the last or some are missing."""
        if self.summed:
            return self.used_count
        return self.size * self.repeats

    @property
    def most_per_image(self) -> int:
        """A bound on the frames of any image, in whole groups."""
        if self.extra and not self.summed:
            return self.size * (2 + self.extra // self.size)
        if self.spread and not self.summed:
            return self.size + 1
        return self.frames_per_image

    @property
    def is_consecutive(self) -> bool:
        """Whether each image is a run of the source's frames, which follows the one before."""
        if self.flyback or self.order is not None or self.is_truncated:
            return False
        return self.repeats == 1 and self.left_out is None and self.intact is None

    @property
    def is_even(self) -> bool:
        """Whether each image is such a run, and all are equally long."""
        return self.is_consecutive and self.image_count * self.frames_per_image == len(self.range)

    @property
    def keeps_frames(self) -> bool:
        """Whether each frame of the file is an image of the result."""
        return self.is_even and self.image_count == self.frame_count

    @property
    def range(self) -> range:
        """The frames that the map reaches over."""
        return range(self.start, self.stop)

    def _first_frame_of(self, image: int) -> int:
        """Return where an image begins within a pass. The one after the last begins at its end."""
        if image >= self.image_count:
            return self.frames_per_pass
        if self.summed:
            return 0
        longer_before = max(0, image - self._first_longer)
        return image * self.size + longer_before

    @property
    def _first_longer(self) -> int:
        """The first position that `spread` gives one more frame, or the one after the last."""
        return self.position_count - self.spread

    def positions_of(self, frames: Array) -> Array:
        """Return the position of frames that are counted within a pass, without the flyback."""
        groups = self.groups_of(frames)
        return groups if self.order is None else self.order[groups]

    def groups_of(self, frames: Array) -> Array:
        """Return the group of such frames, counted in the order of time."""
        if self.spread:
            # As if every group were of the longer kind, and the first ones each lacked a frame.
            among_longer = (frames + self._first_longer) // (self.size + 1)
            is_in_shorter = frames < self._first_longer * self.size
            return np.where(is_in_shorter, frames // self.size, among_longer)
        if self.size == 1 and not self.extra:
            return frames
        positions: Array = np.minimum(frames // self.size, self.position_count - 1)
        return positions

    def slots(self) -> Array:
        """Return the image of each frame of the range, or -1 if it is in none."""
        positions = self.positions_of(np.arange(self.frames_per_pass))
        slots = np.zeros_like(positions) if self.summed else positions
        if self.left_out is not None:
            slots = np.where(self.left_out.reshape(-1)[positions], -1, slots)
        if self.repeats > 1:
            slots = np.tile(slots, self.repeats)
        return self.spread_over_range(slots)

    def spread_over_range(self, values: Array) -> Array:
        """Return a value for each frame of the range, given one for each that is in no flyback.

        The frames of a flyback get -1, as do those that the file does not reach.
        """
        if not (self.flyback or self.is_truncated):
            return values
        spread = np.full(len(self.range), -1, values.dtype)
        spread[self._add_flyback(np.arange(len(values)))] = values
        spread[self.frame_count - self.start :] = -1
        return spread

    def _add_flyback(self, frames: Array) -> Array:
        """Return where frames lie in the range, given their numbers without the flyback."""
        if not self.flyback:
            return frames
        in_range: Array = frames + frames // self._line * self.flyback
        return in_range

    def find_unfinished_positions(self) -> Array:
        """Return the positions that lack frames because the file ends before the scan does."""
        recorded = replace(self, stop=self.frame_count).used_count
        last_pass = self.used_count - self.frames_per_pass
        frames = np.arange(max(0, recorded - last_pass), self.frames_per_pass)
        return np.unique(self.positions_of(frames))

    @cached_property
    def _visits(self) -> Array:
        """The group of each position."""
        assert self.order is not None
        return np.argsort(self.order)

    def _frames_of(self, first: int, last: int) -> Array:
        """Return the frames of some images, counted within a pass and in the order of time."""
        if self.order is None or self.summed:
            return np.arange(self._first_frame_of(first), self._first_frame_of(last))
        groups = np.sort(self._visits[first:last])
        frames: Array = np.add.outer(groups * self.size, np.arange(self.size)).reshape(-1)
        frames = frames[frames < self.frames_per_pass]  # the last group may be short
        return frames

    def members(self, first: int, last: int) -> Members:
        """Return the frames of the images from `first` up to `last`."""
        frames = self._frames_of(first, last)
        positions = self.positions_of(frames)
        slots = np.zeros_like(positions) if self.summed else positions - first
        if self.is_consecutive:
            low = self.start + self._first_frame_of(first)
            return Members(slice(low, low + len(frames)), slots)

        if self.left_out is not None:
            is_used = ~self.left_out.reshape(-1)[positions]
            frames = frames[is_used]
            slots = slots[is_used]
        pass_starts = self.frames_per_pass * np.arange(self.repeats)
        frames = self.start + self._add_flyback(np.add.outer(pass_starts, frames).reshape(-1))
        slots = np.tile(slots, self.repeats)
        if self.is_truncated:
            slots = slots[frames < self.frame_count]
            frames = frames[frames < self.frame_count]
        if self.intact is None:
            return Members(frames, slots)
        is_there = self.intact[frames]
        return Members(self._rows_in_source[frames[is_there]], slots[is_there])

    @cached_property
    def _rows_in_source(self) -> Array:
        assert self.intact is not None
        rows: Array = np.cumsum(self.intact) - 1
        return rows

    def sum_over_images(self, values: Array) -> Array:
        """Return for each image the sum of its frames' values, given one for each source row."""
        if self.is_consecutive:
            step = self.frames_per_image
            firsts = np.arange(0, self.image_count * step, step)
            if self.spread and not self.summed:
                firsts[self._first_longer :] += np.arange(self.spread)
            sums: Array = np.add.reduceat(values[self.start : self.stop], firsts, dtype=np.float64)
            return sums
        members = self.members(0, self.image_count)
        sums = np.bincount(members.slots, values[members.rows], self.image_count)
        return np.array(sums, np.float64)  # without any frames, it is of integers

    def sum_per_image(self, values: PerImage) -> PerImage:
        """Do the same for what may be one value for all frames, which an even map keeps so."""
        if isinstance(values, np.ndarray):
            return self.sum_over_images(values)
        if self.is_even or math.isnan(values):
            return values * self.frames_per_image
        counts: Array = np.bincount(self.members(0, self.image_count).slots, None, self.image_count)
        return values * counts


def scan_name(axis: int) -> str:
    """Return the name of an axis of a scan, counting from x."""
    if axis < 2:
        return f"scan_{'xy'[axis]}"
    return f"scan_{axis}"
