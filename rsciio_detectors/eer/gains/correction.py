"""What is done to summed frames: a gain with its defects, and the orientation."""

import os
import threading
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from ...core.frames.corrections import Turn
from ...core.frames.source import Pixels
from ...core.io.errors import FormatError, collecting_warnings, unusable_option, warn
from ...core.io.files import DataFile
from ...core.types import Array, ImageLike, PathLike
from ..options import EEROptions
from .defects import read_defects
from .reference import choose_gain_mode, read_gain, warn_of_unknown_rows

_FLIPPED_AXES = {None: (), "y": (0,), "x": (1,), "xy": (0, 1)}
_DIRECTIONS = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x], np.int32)
_TURNS = {
    1: Turn(),
    2: Turn(reverse_columns=True),
    3: Turn(reverse_rows=True, reverse_columns=True),
    4: Turn(reverse_rows=True),
    5: Turn(transposed=True),
    6: Turn(transposed=True, reverse_columns=True),
    7: Turn(transposed=True, reverse_rows=True, reverse_columns=True),
    8: Turn(transposed=True, reverse_rows=True),
}
"""By the TIFF orientation."""
_DONOR = 1
_DEFECT = 2

_one_at_a_time = threading.Lock()


@dataclass(frozen=True)
class GainSettings:
    """The options that decide a gain."""

    gain: ImageLike | None
    gain_mode: str | None
    gain_flip: str | None
    gain_rotate: int
    defects: ImageLike | None
    correct_defects: bool
    upsampling: int

    @classmethod
    def of(cls, own: EEROptions, upsampling: int) -> Self:
        """Pick them from all options."""
        return cls(
            gain=own.gain,
            gain_mode=own.gain_mode,
            gain_flip=own.gain_flip,
            gain_rotate=own.gain_rotate,
            defects=own.defects,
            correct_defects=own.correct_defects,
            upsampling=upsampling,
        )


class _Neighbours(NamedTuple):
    """For each defect, the good pixels that it is filled from, in up to eight directions."""

    donors: Array
    """Their rows and columns."""
    weights: Array
    """They add up to 1 for each defect, and are 0 in a direction that has none."""


class _Filling(NamedTuple):
    """The same as the donors see it: a row for each donor and defect, in the order of donors."""

    roles: Array
    """For each pixel, `_DONOR`, `_DEFECT` or 0."""
    donors: Array
    """The flat place of each."""
    steps: Array
    """The rows and columns from the donor to the defect."""
    weights: Array


@dataclass(frozen=True, eq=False)
class Gain:
    """Factors on a grid no finer than the frames', and how to fill in the defects."""

    factors: Array
    defects: Array
    """The row and column of each."""
    neighbours: _Neighbours | None

    def __call__(self, frames: Array) -> Array:
        """Return the frames times the gain, with each defect the mean of its neighbours."""
        height, width = self.factors.shape
        fineness = frames.shape[1] // height
        factors = self.factors
        if fineness > 1:
            factors = factors.repeat(fineness, 1)
        with np.errstate(all="ignore"):
            rows = frames.reshape(len(frames), height, fineness, -1)
            rows = np.multiply(rows, factors[:, None], dtype="f4")
            if self.neighbours:
                donors, weights = self.neighbours
                cells = rows.reshape(len(frames), height, fineness, width, fineness)
                around = cells[:, donors[..., 0], :, donors[..., 1], :]
                filled = (around * weights[..., None, None, None]).sum(1)
                cells[:, self.defects[:, 0], :, self.defects[:, 1], :] = filled
        return rows.reshape(frames.shape)

    def on_pixels(self, pixels: Pixels, shape: tuple[int, ...]) -> Pixels:
        """Give each event its factor. One that a defect is filled from counts there as well."""
        width = self.factors.shape[1]
        fineness = shape[1] // width
        cells = pixels.places
        if fineness > 1:
            y, x = np.divmod(cells, shape[1])
            cells = y // fineness * width + x // fineness
        values = self.factors.reshape(-1)[cells]
        if pixels.values is not None:
            values = values * pixels.values
        filling = self._filling
        if filling is None:
            return pixels._replace(values=values)

        roles = filling.roles.reshape(-1)[cells]
        in_donors = np.flatnonzero(roles == _DONOR)
        # Each donor has a row in the filling for every defect that it gives to.
        first_rows = np.searchsorted(filling.donors, cells[in_donors], "left")
        counts = np.searchsorted(filling.donors, cells[in_donors], "right") - first_rows
        rows = np.arange(counts.sum()) + np.repeat(first_rows - (counts.cumsum() - counts), counts)
        copied = np.repeat(in_donors, counts)
        shifts = fineness * (filling.steps[rows].astype(np.int64) @ (shape[1], 1))
        return Pixels(
            np.append(np.where(roles == _DEFECT, -1, pixels.slots), pixels.slots[copied]),
            np.append(pixels.places, pixels.places[copied] + shifts),
            np.append(values, values[copied] * filling.weights[rows]),
        )

    @cached_property
    def _filling(self) -> _Filling | None:
        if self.neighbours is None:
            return None
        defect, direction = np.nonzero(self.neighbours.weights)
        donors = self.neighbours.donors[defect, direction]
        weights = self.neighbours.weights[defect, direction]
        roles = np.zeros(self.factors.shape, np.uint8)
        roles[tuple(donors.T)] = _DONOR
        roles[tuple(self.defects.T)] = _DEFECT
        places = donors.astype(np.int64) @ (self.factors.shape[1], 1)
        order = np.argsort(places)
        steps = self.defects[defect] - donors
        return _Filling(roles, places[order], steps[order], weights[order])

    def result(self, shape: tuple[int, ...], dtype: Any) -> tuple[tuple[int, ...], Any]:
        """Return the shape and type that a frame has afterwards."""
        return shape, np.float32


def load_gain(settings: GainSettings, sensor: tuple[int, ...]) -> Gain:
    """Return what `make_gain` does. The last gain from files serves the next movie of a batch."""
    stamps = []
    for given in (settings.gain, settings.defects):
        if isinstance(given, str | os.PathLike):
            stamps.append((DataFile.at(given), os.stat(given).st_ctime_ns))
        elif given is not None:
            return make_gain(settings, sensor)
    with _one_at_a_time:
        gain, messages = _recall_gain(settings, sensor, tuple(stamps))
    for message in messages:
        warn(message)
    return gain


@lru_cache(maxsize=1)
def _recall_gain(
    settings: GainSettings, sensor: tuple[int, ...], stamps: object
) -> tuple[Gain, list[str]]:
    """Return a gain and its warnings. `stamps` only tells the cache whether a file has changed."""
    with collecting_warnings() as messages:
        return make_gain(settings, sensor), messages


def make_gain(settings: GainSettings, sensor: tuple[int, ...]) -> Gain:
    """Read the user's gain and defects, and fit them to frames of the shape `sensor`."""
    given = settings.gain
    if given is None:
        factors = np.ones(sensor, np.float32)
        is_defect = np.zeros(sensor, bool)
    else:
        factors, is_defect = (_reorient(image, settings) for image in read_gain(given))
        if settings.gain_flip is None:
            warn_of_unknown_rows(given)
    fineness = factors.shape[0] // sensor[0]
    if fineness not in (1, 2, 4) or factors.shape != tuple(side * fineness for side in sensor):
        cause = f"the gain has {factors.shape} pixels, but the frames have {sensor}"
        raise unusable_option(
            "gain", given, f"{cause}: it must have 1, 2 or 4 times as many along each axis"
        )
    if settings.defects is not None:
        listed = read_defects(settings.defects, sensor)
        is_defect = is_defect | listed.repeat(fineness, 0).repeat(fineness, 1)
    if is_defect.all():
        raise unusable_option("gain", given, "every pixel of the gain is a defect")

    factors = np.where(np.isfinite(factors) & (factors > 0), factors, np.float32(0))
    mode = settings.gain_mode or choose_gain_mode(given)
    with np.errstate(over="ignore"):
        mean = factors.mean(dtype=np.float64) if mode == "mean-divide" else 1
        # Sensitivities add up within a pixel, so they are averaged before they are inverted.
        if (block := fineness // settings.upsampling) > 1:
            blocks = (sensor[0] * settings.upsampling, block, -1, block)
            factors = factors.reshape(blocks).mean((1, 3))
            is_defect = is_defect.reshape(blocks).max((1, 3))
        if mode != "multiply":
            np.divide(np.float32(mean), factors, out=factors, where=factors > 0)

    # This is several times as quick as numpy.argwhere.
    rows, columns = np.divmod(np.flatnonzero(is_defect), is_defect.shape[1])
    defects = np.stack([rows, columns], 1).astype(np.int32)
    if settings.correct_defects and len(defects):
        return Gain(factors, defects, _find_neighbours(defects, is_defect))
    return Gain(factors, defects, neighbours=None)


def _reorient(image: Array, settings: GainSettings) -> Array:
    return np.flip(np.rot90(image, settings.gain_rotate), _FLIPPED_AXES[settings.gain_flip])


def _find_neighbours(defects: Array, is_defect: Array) -> _Neighbours:
    """Find for each defect the good pixels among eight directions, at the least distance."""
    donors = np.zeros((len(defects), len(_DIRECTIONS), 2), np.int32)
    weights = np.zeros(donors.shape[:2], np.float32)
    waiting = np.arange(len(defects))
    distance = 1
    while len(waiting) and distance < max(is_defect.shape):
        around = defects[waiting, None] + distance * _DIRECTIONS
        is_inside = ((around >= 0) & (around < is_defect.shape)).min(2)
        around *= is_inside[..., None]  # so that every place can be looked up
        is_good = is_inside & ~is_defect[around[..., 0], around[..., 1]]
        is_found = is_good.max(1)
        donors[waiting[is_found]] = around[is_found]
        weights[waiting[is_found]] = is_good[is_found] / is_good[is_found].sum(1, keepdims=True)
        waiting = waiting[~is_found]
        distance += (distance + 3) // 4  # growing steps keep a large dead area quick
    return _Neighbours(donors, weights)


def choose_turn(orientation: int, path: PathLike) -> Turn:
    """Return the change that brings stored frames to a TIFF orientation."""
    if orientation not in _TURNS:
        raise FormatError(path, f"the orientation is {orientation}, not 1 to 8", "tag 274")
    return _TURNS[orientation]
