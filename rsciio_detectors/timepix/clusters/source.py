"""The frames of a log as a frame source."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ...core.events.clustering import holding_pixel
from ...core.events.columns import ClusterChoice, concatenate, runs_of, stream_frames, take, within
from ...core.events.writing import clustered
from ...core.frames.mask import Mask
from ...core.frames.source import FrameSource
from ...core.frames.sums import scatter_add, type_holding
from ...core.io import limits
from ...core.io.errors import FormatError
from ...core.io.files import adjoining, changed_error, extension_of
from ...core.io.workers import Workers
from ...core.options.given import FrameOptions, frame_shape_option
from ...core.types import Array, Columns, PathLike
from ...core.views.spectra import quantity_window
from ..pixet.calibration import Calibration
from .index import Contents
from .log import Log


@dataclass(frozen=True, kw_only=True, eq=False)
class LogFrames(FrameSource):
    """Frames of clusters: their values or energies, or if counting one count for each."""

    log: Log
    has_fractions: bool
    """Whether Pixet has calibrated the values, which are then keV."""
    has_toa: bool
    choice: ClusterChoice
    energy_window: tuple[Any, Any]
    mask: Mask | None
    calibration: Calibration | None
    weight: str | None = None
    """The column that is summed. None counts."""

    batch_bytes: ClassVar[int] = limits.MiB

    @classmethod
    def open(
        cls,
        filename: PathLike,
        options: FrameOptions,
        chip_id: object,
        *,
        counting: bool = False,
        value_window: Any = None,
        energy_window: Any = None,
        size_window: Any = None,
        calibration: PathLike | None = None,
        mask: Any = None,
        frame_shape: Any = None,
    ) -> tuple[Self, Contents]:
        """Index a log, and check the options that pick its events."""
        choice = ClusterChoice.parse(counting, value_window, size_window)
        energies = quantity_window(energy_window, "keV", "energy_window")
        log = Log.open(filename)
        contents = Contents.of(log, frame_shape_option(frame_shape), options)
        curves = None
        if calibration is not None:
            if contents.has_fractions:
                raise FormatError(filename, "its values are keV already; drop calibration=")
            curves = Calibration.open(calibration, chip_id)
            curves.require_shape(contents.shape)
        elif energy_window is not None and not contents.has_fractions:
            raise ValueError("energy_window needs calibration=; without it, use value_window")
        source = cls(
            path=log.text.path,
            index=contents.index,
            shape=contents.shape,
            dtype=np.dtype(np.float64),
            log=log,
            has_fractions=contents.has_fractions,
            has_toa=contents.has_toa,
            choice=choice,
            energy_window=energies,
            mask=Mask.make(mask, contents.shape, None),
            calibration=curves,
        )
        return source, contents

    @property
    def measure(self) -> str:
        """The column that says best how much a pixel got."""
        return "energy" if self.calibration else "value"

    @property
    def is_energy(self) -> bool:
        """Whether `measure` is in keV."""
        return self.has_fractions or self.calibration is not None

    def weighted(self, weight: str | None, contents: Contents) -> Self:
        """Return the source that sums a column, or counts, in a type that holds the result."""
        if weight == "energy" or (weight and self.has_fractions):
            return replace(self, weight=weight)
        peak = contents.peak if weight else max(1, int(self.index["pixels"].max()))
        least = np.int16 if weight and contents.has_negatives else np.uint16
        return replace(self, weight=weight, peak=peak, dtype=type_holding(least, peak, 1))

    def activity(self) -> tuple[str, Array]:
        return "Clusters", self.index["clusters"]

    def places(self, events: Columns) -> Array:
        """Return the flat place in the frame of each pixel, or of each particle's centroid."""
        places: Array = holding_pixel(events["y"]) * self.shape[1] + holding_pixel(events["x"])
        return places

    def add_to(self, out: Array, slots: Array) -> None:
        events = self.events()
        bases = slots[np.searchsorted(self.index["number"], events["frame"])] * math.prod(
            self.shape
        )
        values = events[self.weight] if self.weight else np.ones(len(bases))
        scatter_add(out, bases + self.places(events), values)

    def samples(self, workers: Workers) -> Iterator[tuple[Array, Array]]:
        """Yield the place and the measure of each event, for a spectrum."""
        options = FrameOptions(threads=workers.threads, progress=workers.progress)
        for events in stream_frames(self, type(self).events, options).pieces():
            yield self.places(events), events[self.measure]

    def events(self) -> Columns:
        """Return the accepted pixels, or if counting the accepted particles."""
        runs = adjoining(self.index["start"], self.index["stop"])
        pixels = concatenate([self._pixels(self.index[slice(*run)]) for run in runs])
        if self.mask:
            pixels = take(pixels, ~self.mask.pixels()[pixels["y"], pixels["x"]])
        if self.calibration:
            pixels["energy"] = self.calibration.energy(
                pixels["value"], self.places(pixels), self.shape
            )
        events = self.choice.apply(pixels, self.measure)
        if self.energy_window == (None, None):
            return events
        return take(events, within(events[self.measure], self.energy_window))

    def _pixels(self, index: Array) -> Columns:
        parsed = self.log.parse(int(index["start"][0]), int(index["stop"][-1]), self.shape, False)
        if parsed.fault or len(parsed.pixels) != index["pixels"].sum():
            raise changed_error(self.path)
        x, y, value, *toa = parsed.pixels.T
        pixels = {
            "frame": np.repeat(index["number"], index["pixels"]),
            "cluster": runs_of(parsed.line)[0] + index["first_cluster"][0],
            "y": y.astype(np.int32),
            "x": x.astype(np.int32),
            "value": value.astype(np.float64 if self.has_fractions else np.int64),
        } | ({"toa": toa[0].copy() if toa else np.full(len(x), np.nan)} if self.has_toa else {})
        if extension_of(self.path) != "plog":
            return pixels
        # A line of a plog is no cluster. Each cluster gets the number of its first pixel.
        found = clustered({name: values for name, values in pixels.items() if name != "cluster"})
        labels, firsts = runs_of(found["cluster"])
        return pixels | found | {"cluster": firsts[labels] + index["first_pixel"][0]}
