"""The puddles of a DEEP file as a source of events."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from ..core.events.columns import take
from ..core.events.detector import Detector
from ..core.events.source import FramedEvents, Measure, Wanted
from ..core.io.files import DataFile, changed_error
from ..core.io.index_cache import recall_or_make
from ..core.options.given import Options
from ..core.types import Array, Columns, PathLike
from .header import Header
from .index import build_index

_PUDDLE_PIXELS = 16 * 16


@dataclass(frozen=True, kw_only=True, eq=False)
class Puddles(FramedEvents):
    """The pixels of puddles. Each puddle is a cluster."""

    file: DataFile
    header: Header

    counted: ClassVar[str] = "Electrons"
    stores_clusters: ClassVar[bool] = True

    @classmethod
    def open(cls, filename: PathLike, options: Options) -> Self:
        """Index a file."""
        file = DataFile.at(filename)
        header = Header.read(file)
        index = partial(build_index, file, header, options.salvage, options.workers)
        return cls(
            path=file.path,
            index=recall_or_make(file, ("puddles", options.salvage), index),
            detector=Detector((header.height, header.width)),
            measures={"value": Measure("value", "Intensity")},
            file=file,
            header=header,
        )

    def pixel_bounds(self, weight: Measure | None, counting: bool) -> tuple[Any, int]:
        # The puddles that cover a pixel begin within four tiles.
        peak = max(1, int(np.minimum(4 * self.index["crowding"], self.index["puddles"]).max()))
        if weight:
            peak *= (2**self.header.bit_depth - 1) * (_PUDDLE_PIXELS if counting else 1)
        return np.uint8, peak

    def navigator_values(self) -> tuple[str, Array]:
        return "Puddles", self.index["puddles"]

    def add_to(self, out: Array, slots: Array) -> None:
        """Add whole frames, without listing their pixels."""
        from . import kernels

        bases = (slots * math.prod(self.detector.shape)).astype(np.uint64)
        queue, geometry = np.zeros(kernels.QUEUE, np.uint64), self.header.geometry
        self._require(kernels.add(*self._frames(), geometry, bases, queue, out.reshape(-1)))

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        pixels = np.empty((3, self.index["pixels"].sum() + 1), np.int64)
        labels, (size, _, _, _) = self._unpack(pixels)
        y, x, values = pixels[:, : size.sum()]
        events = {name: np.repeat(numbers, size) for name, numbers in labels.items()}
        return events | {"y": y.astype(np.int32), "x": x.astype(np.int32), "value": values.copy()}

    def read_particles(self) -> Columns:
        labels, (size, total, by_y, by_x) = self._unpack(None)
        weight = np.maximum(total, 1)
        centroids = {"y": by_y / weight, "x": by_x / weight}
        found = labels | centroids | {"size": size.copy(), "value": total.copy()}
        return found if size.all() else take(found, size > 0)

    def _unpack(self, pixels: Array | None) -> tuple[Columns, Array]:
        """List the pixels if there is room for them. Return each puddle's numbers and sums."""
        from . import kernels

        counts = self.index["puddles"]
        puddles = np.empty((counts.sum(), 4), np.int64)
        self._require(kernels.unpack(*self._frames(), self.header.geometry, pixels, puddles) >= 0)
        renumbering = np.repeat(self.index["first_puddle"] - (np.cumsum(counts) - counts), counts)
        labels = {
            "frame": np.repeat(self.index["number"], counts),
            "cluster": np.arange(len(puddles)) + renumbering,
        }
        return labels, puddles.T

    def _frames(self) -> tuple[Array, Array]:
        """Read the frames. Return their bytes, and their rows as the kernels take them."""
        from .kernels import CODE_BITS

        data = self.file.joined(self.index["start"], self.index["stop"], reuse=True)
        ends = 8 * np.cumsum(self.stored_bytes())
        rows = [ends - 8 * self.stored_bytes() + CODE_BITS, ends, self.index["puddles"]]
        return data, np.stack(rows, 1).astype(np.uint64)

    def _require(self, as_indexed: bool) -> None:
        if not as_indexed:
            raise changed_error(self.path)
