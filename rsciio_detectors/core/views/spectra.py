"""Spectra of events or particles: of the whole detector, or of each pixel."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..events.selection import Window
from ..events.source import Measure
from ..signal import units
from ..signal.axes import Axis, Role
from ..types import Array
from .image import Image

MOST_BINS = 2**22
_FARTHEST_BIN = 2**40


class BinRange(NamedTuple):
    """The bins that a spectrum has. Values below the origin make `first` negative."""

    first: int
    size: int


@dataclass(frozen=True)
class Bins:
    """Bins of equal width. Bin k holds the values from ``origin + k * width``."""

    measure: Measure
    width: float
    origin: float
    window: Window

    def bin_of(self, values: Array) -> Array:
        """Return the bin of each value, far beyond the limit for an absurd one."""
        steps = np.floor((values - np.float64(self.origin)) / self.width)
        steps = steps.clip(-_FARTHEST_BIN, _FARTHEST_BIN)
        # The division may round across an edge.
        steps += values >= self.origin + (steps + 1) * self.width
        steps -= values < self.origin + steps * self.width
        return steps.astype(np.int64)

    def count_in_window(self) -> int:
        """Return the number of bins that the window spans, or 1 if it is open."""
        _, high = self.window
        if high is None:
            return 1
        steps = min((high - self.origin) / self.width, _FARTHEST_BIN)
        return max(1, math.ceil(units.tidy(steps, 12)))

    def range_of_window(self) -> BinRange | None:
        """Return the bins of the spectrum if the window decides them. Otherwise the data do."""
        if None in self.window or self.count_in_window() > MOST_BINS:
            return None
        return BinRange(0, self.count_in_window())

    def axis(self, bins: BinRange) -> Axis:
        """Return the axis of the bins' centres."""
        centre = self.width / 2
        if self.measure.is_whole:  # a bin of width 1 holds one value, which is then its centre
            centre = (self.width - 1) / 2
        return Axis(
            self.measure.name,
            bins.size,
            scale=float(self.width),
            offset=units.tidy(self.origin + bins.first * self.width + centre),
            units=self.measure.unit,
            is_binned=True,
            role=Role.ENERGY,
        )


@dataclass(frozen=True)
class Spectra:
    """The view of all selected events as one spectrum, or as one for each pixel of an image."""

    bins: Bins
    image: Image
    per_pixel: bool
