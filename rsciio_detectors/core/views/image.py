"""The plain view: each event in the pixel where it landed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..events.detector import Detector
from ..events.selection import measure_named
from ..events.source import EventSource, FramedEvents, Measure, Wanted
from ..frames.source import Pixels
from ..frames.sums import add_into, scatter_add, type_holding
from ..io import limits
from ..options.given import Options
from ..types import Array, Columns

_CACHED_PIXELS = 2**18


@dataclass(frozen=True)
class Image:
    """Events or particles on the detector's grid, or on a finer or coarser one."""

    detector: Detector
    weight: Measure | None
    upsampling: int = 1
    binning: int = 1

    @classmethod
    def of(cls, source: EventSource, options: Options) -> Self:
        """Check the options."""
        detector, upsampling = source.detector, options.upsampling
        if upsampling > detector.fineness and not options.counting:
            raise ValueError("upsampling places centroids on a finer grid, and needs counting=True")
        if (
            upsampling > detector.fineness
            and max(detector.grid(upsampling)) > 2 * limits.FRAME_SIDE
        ):
            raise ValueError(
                f"upsampling={upsampling} passes {2 * limits.FRAME_SIDE} pixels a side"
            )
        weight = None
        if options.weight is not None:
            weight = measure_named(source, options.weight, f'weight="{options.weight}"')
        elif isinstance(source, FramedEvents) and not options.counting:
            weight = source.best_measure  # the events are the pixels of stored frames
        return cls(detector, weight, upsampling)

    @property
    def shape(self) -> tuple[int, ...]:
        """The pixels of a frame."""
        return self.detector.grid(self.upsampling, self.binning)

    @property
    def dtype(self) -> np.dtype[Any]:
        """A type that holds any sum."""
        return np.dtype(np.int64 if self.weight is None or self.weight.is_whole else np.float64)

    def frame_type(self, least: Any, peak: int) -> tuple[np.dtype[Any], int]:
        """Return the smallest type for frames whose pixels hold at most `peak`, and that."""
        peak = max(1, peak)
        return self.dtype if self.dtype.kind == "f" else type_holding(least, peak, 1), peak

    @property
    def wanted(self) -> Wanted:
        """The columns that it needs."""
        position = {"pixel"} if self.upsampling == 1 else {"chip", "y", "x"}
        return frozenset(position | ({self.weight.column} if self.weight else set()))

    def binned(self, factor: int) -> Self | None:
        """Return the image of larger pixels, if they fill it."""
        if any(side % factor for side in self.shape[-2:]):
            return None
        return replace(self, binning=self.binning * factor)

    def places(self, events: Columns) -> Array:
        """Return the flat place of each event."""
        return self.detector.places(events, self.upsampling, self.binning)

    def pixels(self, slots: Array, events: Columns) -> Pixels:
        """Return the events as pixels of their frames."""
        return Pixels(
            slots, self.places(events), events[self.weight.column] if self.weight else None
        )

    def add(self, out: Array, slots: Array | None, events: Columns) -> None:
        """Add each event into its pixel."""
        values = events[self.weight.column] if self.weight else None
        scatter_add(out, self.places(events), values, slots)


class SummedImage:
    """The reduction of all events to one image."""

    def __init__(self, image: Image) -> None:
        self.image, self.wanted = image, image.wanted
        self._is_whole = image.dtype.kind != "f"
        self._total = np.zeros(image.shape, image.dtype)

    def partial(self, pieces: Iterator[Columns]) -> Any:
        # Floats are added in the order of the file, so that every route gives one result. And a
        # large image would cost each thread more than its events.
        if not self._is_whole or math.prod(self.image.shape) > _CACHED_PIXELS:
            return [{name: values.copy() for name, values in piece.items()} for piece in pieces]
        # The counts of a few pieces fit 32 bits, and half the image stays in a closer cache.
        part = np.zeros(self.image.shape, np.int64 if self.image.weight else np.uint32)
        for piece in pieces:
            self.image.add(part, None, piece)
        return part

    def merge(self, partial: Any) -> None:
        if isinstance(partial, list):
            for piece in partial:
                self.image.add(self._total, None, piece)
        elif self.image.weight:
            add_into(self._total, partial)
        else:
            self._total += partial

    def result(self) -> Array:
        """Return the image, as uint32 if that holds it."""
        if not self._is_whole or self._total.min() < 0:
            return self._total
        return self._total.astype(type_holding(np.uint32, int(self._total.max()), 1))
