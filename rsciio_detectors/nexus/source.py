"""The events of a store as a source. Each row of the index is a pulse."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..core.events.source import (
    EVERY_COLUMN,
    Bounded,
    EventSource,
    FramedEvents,
    Measure,
    PixelBounds,
    TimedEvents,
    Wanted,
)
from ..core.io.errors import FormatError, OptionError
from ..core.io.files import group_adjoining
from ..core.types import Array, Columns
from .chunks import Column
from .header import FTOA_HIGH, SUBPIXEL_COLUMNS, TICKS_PER_TOA

_BYTES_PER_EVENT = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class _Stored(EventSource):
    """What both kinds of store share. ``start`` and ``stop`` of the index count events."""

    datasets: Mapping[str, Column]
    types: Mapping[str, str]
    """Those of the columns of a table, in their order."""
    stored_shape: tuple[int, ...]
    """That of the detector before any layout."""
    steps: int
    """Those of a position within its pixel."""

    @property
    def subpixels(self) -> int:
        return self.steps

    def stored_bytes(self) -> Array:
        return super().stored_bytes() * _BYTES_PER_EVENT

    def upsample(self, factor: int) -> Self:
        """Return the events on a grid that is `factor` times finer than the pixels."""
        if self.subpixels % factor:
            cause = f"its positions allow upsampling up to {self.subpixels}, not {factor}"
            raise OptionError("upsampling", cause, self.path)
        return replace(self, detector=replace(self.detector, fineness=factor))

    @property
    def _counts(self) -> Array:
        counts: Array = self.index["stop"] - self.index["start"]
        return counts

    def _read_dataset(self, name: str) -> Array:
        starts = self.index["start"]
        stops = self.index["stop"]
        groups = group_adjoining(starts, stops) if len(self) else []
        spans = [(int(starts[first]), int(stops[last - 1])) for first, last in groups]
        values = self.datasets[name].read(spans)
        return values.astype(self.types.get(name, values.dtype), copy=False)

    def _read_below(self, name: str, limit: int, bounds: str) -> Array:
        """Return a dataset of positions, which kernels will use without a check."""
        values = self._read_dataset(name)
        if len(values) and values.max() >= limit:
            row = int(np.argmax(values >= limit))
            raise self._fault_at(row, f"{name} is {values[row]}, outside {bounds}")
        return values

    def _fault_at(self, row: int, cause: str) -> FormatError:
        ends = np.cumsum(self._counts)
        pulse = int(np.searchsorted(ends, row, "right"))
        event = self.index["stop"][pulse] - (ends[pulse] - row)
        return FormatError(self.path, cause, f"event {event}")

    def _read_events(self, wanted: Wanted) -> Columns:
        """Return the wanted datasets, and ``pixel`` or else the positions."""
        takes_all = wanted >= EVERY_COLUMN
        names = [name for name in self.types if takes_all or name in wanted]
        events = {name: self._read_dataset(name) for name in names if name in self.datasets}
        pixels = math.prod(self.stored_shape)
        ids = self._read_below("event_id", pixels, f"the detector's {pixels} pixels")
        fineness = self.detector.fineness
        if fineness == 1 and not (takes_all or wanted & {"chip", "y", "x"}):
            return events | {"pixel": ids}
        *chips, height, width = self.stored_shape
        rows = ids // width
        events["x"] = (ids - rows * width).astype(np.int32)
        if chips:
            chip = rows // height
            rows -= chip * height
            events["chip"] = chip.astype(np.int32)
        events["y"] = rows.astype(np.int32)
        if fineness > 1:
            for axis, name in SUBPIXEL_COLUMNS.items():
                steps = self._read_below(name, self.subpixels, "its pixel")
                events[axis] *= fineness
                events[axis] += steps // (self.subpixels // fineness)
        return events

    def _arrange(self, events: Columns) -> Columns:
        """Return the columns in the order and the types of their source."""
        arranged = {}
        for name, dtype in self.types.items():
            if name in events:
                arranged[name] = events[name].astype(dtype, copy=False)
        return arranged | {name: events[name] for name in events if name not in arranged}


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredHits(_Stored, TimedEvents):
    """Events with times. A pulse begins at its earliest one, the tick ``low``."""

    device: Any = None
    """The layout and the calibration of Timepix3 chips, which their format's set-up gives."""

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        calibrates = self.device is not None and self.device.calibration is not None
        if not wanted <= {"pixel", "tick", "value", "tot", "energy"}:
            wanted |= EVERY_COLUMN
        if calibrates and "energy" in wanted:
            wanted |= {"tot"}
        hits = self._read_events(wanted)
        if wanted & {"tick", *EVERY_COLUMN}:
            hits["tick"] = self._read_ticks()
        if "pixel" not in hits:
            return self._complete(hits, keeps_ticks="tick" in wanted)
        if self.device is not None:
            hits["pixel"] = self.device.pixels(hits["pixel"])
        if calibrates and "energy" in wanted:
            hits["energy"] = self.device.energy(hits["tot"], hits["pixel"], self.detector)
        if "tick" not in hits or not len(self):
            return hits
        return Bounded(hits, (int(self.index["low"].min()), int(self.index["high"].max())))

    def locate_pixels(self) -> Array:
        if self.device is None or self.device.layout is None:
            return super().locate_pixels()
        places: Array = self.device.layout.places().reshape(-1, *self.stored_shape[-2:])
        return places

    def _read_ticks(self) -> Array:
        from . import kernels

        offsets = self._read_dataset("event_time_offset").astype(np.float64, copy=False)
        ticks = np.empty(len(offsets), np.int64)
        ticks_per_ns = float(1 / self.detector.tick)
        first = 0
        pulses = (self.index[name].tolist() for name in ("events", "low", "high"))
        for count, low, high in zip(*pulses, strict=True):
            some = offsets[first : first + count]
            if not kernels.count_ticks(some, ticks_per_ns, low, high, ticks[first : first + count]):
                with np.errstate(all="ignore"):
                    rounded = np.rint(some * ticks_per_ns)
                row = first + int(np.argmin((rounded >= 0) & (rounded <= high - low)))
                raise self._fault_at(row, "event_time_offset lies outside its pulse")
            first += count
        return ticks

    def _complete(self, hits: Columns, keeps_ticks: bool) -> Columns:
        """Add the columns that have no dataset, and place and calibrate the hits."""
        if "run" in self.types:
            hits["run"] = np.repeat(self.index["run"], self._counts)
        if "tick" in hits:
            ticks = hits["tick"] if keeps_ticks else hits.pop("tick")
            tick = self.detector.tick
            if "time" not in self.datasets:
                hits["time"] = ticks.astype(np.float64) * tick.numerator / tick.denominator
            if "ftoa" in self.types and "ftoa" not in self.datasets:
                whole = self._read_dataset(FTOA_HIGH).astype(np.int64)
                hits["ftoa"] = whole * TICKS_PER_TOA + -ticks % TICKS_PER_TOA
                hits["toa"] = (ticks + hits["ftoa"]) // TICKS_PER_TOA
        if self.device is not None and self.device.layout:
            # The layout is looked up by the chip, which only event_id has been checked for.
            if len(self.stored_shape) == 2:
                hits["chip"] = np.zeros(len(hits["x"]), np.int32)
        if self.device is not None:
            self.device.place(hits, self.detector)
        return self._arrange(hits)


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredFrameEvents(_Stored, FramedEvents):
    """Events in frames. The index also has the ``figure`` of each frame for a navigator."""

    bounds: Mapping[str, PixelBounds]
    """By the name that `name_bounds` gives."""
    figure: str | None
    counted: str = "Counts"  # type: ignore[misc]
    least_columns: tuple[str, ...] = ()  # type: ignore[misc]
    calibration: Any = None
    """That of a log of clusters, which its format's set-up gives."""

    @property
    def stores_clusters(self) -> bool:  # type: ignore[override]
        return "cluster" in self.types

    @property
    def shape(self) -> tuple[int, ...]:
        """The height and width of the grid."""
        return self.detector.grid(self.detector.fineness)

    def pixel_bounds(self, weight: Measure | None, counting: bool) -> PixelBounds:
        return self.bounds[name_bounds(weight is not None, counting)]

    def navigator_values(self) -> tuple[str, Array]:
        if self.figure is None:
            return "Events", self._counts
        return self.figure, self.index["figure"]

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        calibrates = self.calibration is not None and wanted & {"energy", *EVERY_COLUMN}
        if calibrates:
            wanted |= {"value"}
        events = self._read_events(wanted)
        events["frame"] = np.repeat(self.index["number"], self._counts)
        if calibrates:
            places = self.detector.places(events)
            events["energy"] = self.calibration.energy(events["value"], places, self.stored_shape)
        return self._arrange(events)


def name_bounds(is_weighted: bool, counting: bool) -> str:
    """Return the key in the header for the bounds of one kind of frame."""
    summed = "values" if is_weighted else "counts"
    return f"{summed}_of_particles" if counting else summed
