"""What is done to summed frames: a gain with its defects, and the orientation."""

import os
import threading
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from ..core.frames.corrections import Turn
from ..core.frames.source import Pixels
from ..core.io.errors import FormatError, collecting_warnings, is_path, unusable, warn
from ..core.io.files import DataFile
from ..core.options.given import Options
from ..core.types import Array, PathLike
from .defects import read_defects
from .gain import default_mode, read_gain

_FLIPS = {None: (), "y": (0,), "x": (1,), "xy": (0, 1)}
_DIRECTIONS = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x], np.int32)
# By TIFF orientation: whether to transpose, and then to reverse the rows and the columns.
_TURNS = {
    1: (False, False, False),
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}


_SETTINGS = (
    *("gain", "gain_mode", "gain_flip", "gain_rotate"),
    *("defects", "correct_defects", "upsampling"),
)
_one_at_a_time = threading.Lock()

_DONOR, _DEFECT = 1, 2
_SIDES: Any = ("left", "right")


class _Filling(NamedTuple):
    """Each pixel's role, and for each gift to a defect its donor, the way there and its weight."""

    roles: Array
    donors: Array
    steps: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Gain:
    """Factors on a grid no finer than the frames', and how to fill in the defects."""

    factors: Array
    defects: Array
    """The row and column of each."""
    donors: Array | None
    """For each defect, eight rows and columns to fill it from."""
    weights: Array | None

    @classmethod
    def shared(cls, options: Options, sensor: tuple[int, ...]) -> "Gain":
        """Return what `make` does. The last gain from files serves the next movie of a batch."""
        files = options.gain, options.defects
        if not all(each is None or is_path(each) for each in files):
            return cls.make(options, sensor)
        stamps = (each and (DataFile.at(each), os.stat(each).st_ctime_ns) for each in files)
        settings = tuple((name, getattr(options, name)) for name in _SETTINGS)
        with _one_at_a_time:
            gain, messages = _remembered(settings, sensor, *stamps)
        for message in messages:
            warn(message)
        return gain

    @classmethod
    def make(cls, options: Options, sensor: tuple[int, ...]) -> Self:
        """Read the user's gain, and fit it to the frames."""
        gain, upsampling = options.gain, options.upsampling
        mode = options.gain_mode or default_mode(gain)
        read = (
            (np.ones(sensor, np.float32), np.zeros(sensor, bool))
            if gain is None
            else read_gain(gain)
        )
        turned = (np.rot90(array, options.gain_rotate) for array in read)
        factors, bad = (np.flip(array, _FLIPS[options.gain_flip]) for array in turned)
        fineness = factors.shape[0] // sensor[0]
        if fineness not in (1, 2, 4) or factors.shape != tuple(side * fineness for side in sensor):
            cause = f"the gain has {factors.shape} pixels, and the frames have {sensor}"
            raise unusable("gain", gain, f"{cause}: it must have 1, 2 or 4 times as many each way")
        if options.defects is not None:
            bad = bad | read_defects(options.defects, sensor).repeat(fineness, 0).repeat(
                fineness, 1
            )
        if bad.all():
            raise unusable("gain", gain, "every pixel of the gain is a defect")
        usable = np.isfinite(factors) & (factors > 0)
        factors = np.where(usable, factors, np.float32(0))
        with np.errstate(over="ignore"):
            mean = factors.mean(dtype=np.float64) if mode == "mean-divide" else 1
            # Sensitivities add up within a pixel, so they are averaged before they are inverted.
            if (block := fineness // upsampling) > 1:
                blocks = (sensor[0] * upsampling, block, -1, block)
                factors, bad = factors.reshape(blocks).mean((1, 3)), bad.reshape(blocks).max((1, 3))
            if mode != "multiply":
                np.divide(np.float32(mean), factors, out=factors, where=factors > 0)
        defects = np.stack(np.divmod(np.flatnonzero(bad), bad.shape[1]), 1).astype(np.int32)
        donors = _donors(defects, bad) if options.correct_defects and len(defects) else (None, None)
        return cls(factors, defects, *donors)

    def __call__(self, frames: Array) -> Array:
        """Return the frames times the gain, with each defect the mean of its neighbours."""
        height, width = self.factors.shape
        fine = frames.shape[1] // height
        factors = self.factors.repeat(fine, 1) if fine > 1 else self.factors
        with np.errstate(all="ignore"):
            rows = np.multiply(
                frames.reshape(len(frames), height, fine, -1), factors[:, None], dtype="f4"
            )
            if self.donors is not None and self.weights is not None:
                cells = rows.reshape(len(frames), height, fine, width, fine)
                around = cells[:, self.donors[..., 0], :, self.donors[..., 1], :]
                filled = (around * self.weights[..., None, None, None]).sum(1)
                cells[:, self.defects[:, 0], :, self.defects[:, 1], :] = filled
        return rows.reshape(frames.shape)

    def on_pixels(self, pixels: Pixels, shape: tuple[int, ...]) -> Pixels:
        """Give each event its factor. One that a defect is filled from counts there as well."""
        width, fine = self.factors.shape[1], shape[1] // self.factors.shape[1]
        cells = pixels.places
        if fine > 1:
            y, x = np.divmod(cells, shape[1])
            cells = y // fine * width + x // fine
        values = self.factors.reshape(-1)[cells]
        values = values if pixels.values is None else values * pixels.values
        if self.filling is None:
            return pixels._replace(values=values)
        roles = self.filling.roles.reshape(-1)[cells]
        giving = np.flatnonzero(roles == _DONOR)
        first, stop = (np.searchsorted(self.filling.donors, cells[giving], side) for side in _SIDES)
        # Each donor has a row in the filling for every defect that it gives to.
        counts = stop - first
        rows = np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
        givers = np.repeat(giving, counts)
        shifts = fine * (self.filling.steps[rows].astype(np.int64) @ (shape[1], 1))
        return Pixels(
            np.append(np.where(roles == _DEFECT, -1, pixels.slots), pixels.slots[givers]),
            np.append(pixels.places, pixels.places[givers] + shifts),
            np.append(values, values[givers] * self.filling.weights[rows]),
        )

    @cached_property
    def filling(self) -> "_Filling | None":
        """The defects as their donors see them."""
        if self.donors is None or self.weights is None:
            return None
        defect, direction = np.nonzero(self.weights)
        donors = self.donors[defect, direction]
        roles = np.zeros(self.factors.shape, np.uint8)
        roles[tuple(donors.T)], roles[tuple(self.defects.T)] = _DONOR, _DEFECT
        flat = donors.astype(np.int64) @ (self.factors.shape[1], 1)
        order = np.argsort(flat)
        steps = self.defects[defect] - donors
        return _Filling(roles, flat[order], steps[order], self.weights[defect, direction][order])

    def result(self, shape: tuple[int, ...], dtype: Any) -> tuple[tuple[int, ...], Any]:
        """Return the shape and type that a frame has afterwards."""
        return shape, np.float32


@lru_cache(maxsize=1)
def _remembered(settings: Any, sensor: tuple[int, ...], *stamps: Any) -> tuple[Gain, list[str]]:
    with collecting_warnings() as messages:
        return Gain.make(Options(dict(settings)), sensor), messages


def _donors(defects: Array, bad: Array) -> tuple[Array, Array]:
    """Find for each defect the good pixels among eight directions, at the least distance."""
    donors = np.zeros((len(defects), len(_DIRECTIONS), 2), np.int32)
    weights = np.zeros(donors.shape[:2], np.float32)
    waiting, distance = np.arange(len(defects)), 1
    while len(waiting) and distance < max(bad.shape):
        around = defects[waiting, None] + distance * _DIRECTIONS
        inside = ((around >= 0) & (around < bad.shape)).min(2)
        around *= inside[..., None]
        good = inside & ~bad[around[..., 0], around[..., 1]]
        found = good.max(1)
        donors[waiting[found]] = around[found]
        weights[waiting[found]] = good[found] / good[found].sum(1, keepdims=True)
        waiting, distance = waiting[~found], distance + (distance + 3) // 4
    return donors, weights


def turn_for(orientation: int, path: PathLike) -> Turn | None:
    """Return the change that brings stored frames to a TIFF orientation, if they need one."""
    if orientation not in _TURNS:
        raise FormatError(path, f"the orientation is {orientation}, not 1 to 8", "tag 274")
    return Turn(*_TURNS[orientation]) if orientation > 1 else None
