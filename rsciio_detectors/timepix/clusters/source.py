"""The pixels of a log as a source of events."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ...core.events.columns import concatenate, find_runs
from ...core.events.source import FramedEvents, Measure, PixelBounds, Wanted
from ...core.events.writing import sort_by_cluster
from ...core.io import limits
from ...core.io.files import changed_error, extension_of, group_adjoining
from ...core.types import Array, Columns
from ..pixet.calibration import Calibration
from ..pixet.metadata import KEV, TOT, make_detector, make_measures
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
    calibration: Calibration | None = None

    batch_bytes: ClassVar[int] = limits.MiB
    stores_clusters: ClassVar[bool] = True
    least_columns: ClassVar[tuple[str, ...]] = FOURTH_VALUES

    @classmethod
    def of(cls, log: Log, contents: Contents, quantity: str | None, fourth: str | None) -> Self:
        """Return the source of a log that has been indexed, whose `quantity` may be known."""
        if quantity is None:  # values have fractions once Pixet has calibrated them
            quantity = KEV.quantity if contents.has_fractions else TOT.quantity
        may_be_tot = quantity == TOT.quantity
        return cls(
            path=log.text.path,
            index=contents.index,
            detector=make_detector(contents.shape),
            measures=make_measures(quantity, not contents.has_fractions, may_be_tot),
            log=log,
            fourth=fourth,
            has_negatives=contents.has_negatives,
            peak=contents.peak,
        )

    def pixel_bounds(self, weight: Measure | None, counting: bool) -> PixelBounds:
        if weight is None:
            return PixelBounds(np.uint16, max(1, int(self.index["pixels"].max())))
        least_type = np.int16 if self.has_negatives else np.uint16
        return PixelBounds(least_type, self.peak)

    def navigator_values(self) -> tuple[str, Array]:
        return "Clusters", self.index["clusters"]

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        runs = group_adjoining(self.index["start"], self.index["stop"])
        pixels = concatenate([self._parse_pixels(self.index[slice(*run)]) for run in runs])
        if self.calibration:
            places = self.detector.places(pixels)
            pixels["energy"] = self.calibration.energy(pixels["value"], places, self.detector.shape)
        return pixels

    def _parse_pixels(self, index: Array) -> Columns:
        start = int(index["start"][0])
        stop = int(index["stop"][-1])
        parsed = self.log.parse(start, stop, self.detector.shape, headed=False)
        if parsed.fault or len(parsed.pixels) != index["pixels"].sum():
            raise changed_error(self.path)
        x, y, value, *rest = parsed.pixels.T
        value_type = np.int64 if self.measures["value"].is_whole else np.float64
        pixels = {
            "frame": np.repeat(index["number"], index["pixels"]),
            "cluster": find_runs(parsed.line).labels + index["first_cluster"][0],
            "y": y.astype(np.int32),
            "x": x.astype(np.int32),
            "value": value.astype(value_type),
        }
        if self.fourth:
            pixels[self.fourth] = rest[0].copy() if rest else np.full(len(x), np.nan)
        if extension_of(self.path) != "plog":
            return pixels
        # A line of a plog is no cluster. Each cluster gets the number of its first pixel.
        found = sort_by_cluster(
            {name: values for name, values in pixels.items() if name != "cluster"}
        )
        labels, firsts = find_runs(found["cluster"])
        return pixels | found | {"cluster": firsts[labels] + index["first_pixel"][0]}
