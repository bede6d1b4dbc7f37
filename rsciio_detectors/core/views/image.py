"""The plain view: each event in the pixel where it landed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..events.columns import row_count
from ..events.detector import Detector
from ..events.source import Measure, PixelBounds, Wanted
from ..frames.mask import Mask
from ..frames.source import Pixels
from ..frames.sums import add_into, choose_sum_type, scatter_add
from ..types import Array, Columns, DType
from .projections import list_cells

_CACHED_PIXELS = 2**18
_LARGEST_COUNT = 2**32 - 1


@dataclass(frozen=True)
class Image:
    """Events or particles on the detector's grid, or on a finer or coarser one."""

    detector: Detector
    weight: Measure | None
    """What is summed for each event. Without it they are counted."""
    upsampling: int = 1
    binning: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The pixels of a frame."""
        return self.detector.grid(self.upsampling, self.binning)

    @property
    def dtype(self) -> DType:
        """A type that holds any sum."""
        if self.weight is None or self.weight.is_whole:
            return np.dtype(np.int64)
        return np.dtype(np.float64)

    def frame_type(self, bounds: PixelBounds) -> DType:
        """Return the smallest type for frames whose pixels keep to some bounds."""
        if self.dtype.kind == "f":
            return self.dtype
        return choose_sum_type(bounds.least_type, max(1, bounds.peak), terms=1)

    @property
    def wanted(self) -> Wanted:
        """The columns that it needs."""
        names = {"pixel"} if self.upsampling == 1 else {"chip", "y", "x"}
        if self.weight:
            names.add(self.weight.column)
        return frozenset(names)

    def bin_pixels(self, factor: int) -> Self | None:
        """Return the image of larger pixels, if they fill it."""
        if any(side % factor for side in self.shape[-2:]):
            return None
        return replace(self, binning=self.binning * factor)

    def places(self, events: Columns) -> Array:
        """Return the flat place of each event."""
        return self.detector.places(events, self.upsampling, self.binning)

    def _values(self, events: Columns) -> Array | None:
        return events[self.weight.column] if self.weight else None

    def pixels(self, slots: Array, events: Columns) -> Pixels:
        """Return the events as pixels of their frames."""
        return Pixels(slots, self.places(events), self._values(events))

    def list_counts(self, slots: Array, events: Columns, frame_count: int) -> Array:
        """Return the flat places in some frames at which `add` would each add one."""
        size = math.prod(self.shape)
        return list_cells(self.pixels(slots, events), (frame_count, size), cell_of_pixel=None)

    def add(self, out: Array, slots: Array | None, events: Columns) -> None:
        """Add each event into its pixel."""
        scatter_add(out, self.places(events), self._values(events), slots)


class _PartialImage(NamedTuple):
    sums: Array
    event_count: int


class SummedImage:
    """The reduction of all events to one image."""

    def __init__(self, image: Image) -> None:
        self.image = image
        self.wanted = image.wanted
        self._is_whole = image.dtype.kind != "f"
        # Counts are kept in 32 bits for as long as those are sure to hold them.
        dtype = image.dtype if image.weight else np.uint32
        self._total = np.zeros(image.shape, dtype)
        self._bound = 0
        """No pixel has more counts than this."""

    def partial(self, pieces: Iterator[Columns]) -> _PartialImage | list[Columns]:
        # Floats are added in the order of the file, so that every route gives one result. And a
        # large image would cost each thread more than its events.
        if not self._is_whole or math.prod(self.image.shape) > _CACHED_PIXELS:
            return [{name: values.copy() for name, values in piece.items()} for piece in pieces]
        # The counts of a few pieces fit 32 bits, and half the image stays in a closer cache.
        dtype = np.int64 if self.image.weight else np.uint32
        sums = np.zeros(self.image.shape, dtype)
        event_count = 0
        for piece in pieces:
            self.image.add(sums, None, piece)
            event_count += row_count(piece)
        return _PartialImage(sums, event_count)

    def merge(self, partial: _PartialImage | list[Columns]) -> None:
        if isinstance(partial, _PartialImage):
            self._make_room(partial.event_count)
            add_into(self._total, partial.sums)
            return
        for piece in partial:
            self._make_room(row_count(piece))
            self.image.add(self._total, None, piece)

    def _make_room(self, event_count: int) -> None:
        """Widen the sums if some more events could all fall in the fullest pixel and wrap it."""
        self._bound += event_count
        if self._total.dtype != np.uint32 or self._bound <= _LARGEST_COUNT:
            return
        self._bound = int(self._total.max()) + event_count
        if self._bound > _LARGEST_COUNT:
            self._total = self._total.astype(np.int64)

    def apply_mask(self, mask: Mask) -> None:
        """Take the events of masked pixels out of the sum."""
        mask(self._total[np.newaxis])

    def result(self) -> Array:
        """Return the image, as uint32 if that holds it."""
        if not self._is_whole or self._total.min() < 0:
            return self._total
        dtype = choose_sum_type(np.uint32, int(self._total.max()), terms=1)
        return self._total.astype(dtype, copy=False)
