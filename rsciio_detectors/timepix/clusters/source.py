"""The pixels of a log as a source of events."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ...core.events.columns import concatenate, runs_of
from ...core.events.source import FramedEvents, Measure, Wanted
from ...core.events.writing import clustered
from ...core.io import limits
from ...core.io.files import adjoining, changed_error, extension_of
from ...core.types import Array, Columns
from ..pixet.calibration import Calibration
from ..pixet.metadata import KEV, TOT, timepix
from .index import Contents
from .log import Log
from .meanings import FOURTH_VALUES


@dataclass(frozen=True, kw_only=True, eq=False)
class LoggedPixels(FramedEvents):
    """The pixels of clusters, with their energies if there is a calibration."""

    log: Log
    fourth: str | None
    """The column of the fourth values."""
    has_negatives: bool
    peak: int
    """The most that the values of one frame add up to."""
    calibration: Calibration | None

    batch_bytes: ClassVar[int] = limits.MiB
    stores_clusters: ClassVar[bool] = True
    least_columns: ClassVar[tuple[str, ...]] = FOURTH_VALUES

    @classmethod
    def of(
        cls, log: Log, contents: Contents, calibration: Calibration | None, fourth: str | None
    ) -> Self:
        """Return the source of a log that has been indexed."""
        # Values have fractions once Pixet has calibrated them.
        name, stored = ("energy", KEV) if contents.has_fractions else ("tot", TOT)
        measures = dict.fromkeys(("value", name), replace(stored, column="value"))
        return cls(
            path=log.text.path,
            index=contents.index,
            detector=timepix(contents.shape),
            measures=measures | ({"energy": KEV} if calibration else {}),
            log=log,
            fourth=fourth,
            has_negatives=contents.has_negatives,
            peak=contents.peak,
            calibration=calibration,
        )

    def pixel_bounds(self, weight: Measure | None, counting: bool) -> tuple[Any, int]:
        if weight is None:
            return np.uint16, max(1, int(self.index["pixels"].max()))
        return np.int16 if self.has_negatives else np.uint16, self.peak

    def navigator_values(self) -> tuple[str, Array]:
        return "Clusters", self.index["clusters"]

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        runs = adjoining(self.index["start"], self.index["stop"])
        pixels = concatenate([self._pixels(self.index[slice(*run)]) for run in runs])
        if self.calibration:
            places, shape = self.detector.places(pixels), self.detector.shape
            pixels["energy"] = self.calibration.energy(pixels["value"], places, shape)
        return pixels

    def _pixels(self, index: Array) -> Columns:
        start, stop = int(index["start"][0]), int(index["stop"][-1])
        parsed = self.log.parse(start, stop, self.detector.shape, headed=False)
        if parsed.fault or len(parsed.pixels) != index["pixels"].sum():
            raise changed_error(self.path)
        x, y, value, *rest = parsed.pixels.T
        pixels = {
            "frame": np.repeat(index["number"], index["pixels"]),
            "cluster": runs_of(parsed.line)[0] + index["first_cluster"][0],
            "y": y.astype(np.int32),
            "x": x.astype(np.int32),
            "value": value.astype(np.int64 if self.measures["value"].is_whole else np.float64),
        }
        if self.fourth:
            pixels[self.fourth] = rest[0].copy() if rest else np.full(len(x), np.nan)
        if extension_of(self.path) != "plog":
            return pixels
        # A line of a plog is no cluster. Each cluster gets the number of its first pixel.
        found = clustered({name: values for name, values in pixels.items() if name != "cluster"})
        labels, firsts = runs_of(found["cluster"])
        return pixels | found | {"cluster": firsts[labels] + index["first_pixel"][0]}
