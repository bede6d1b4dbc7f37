"""The frames of a DEEP file as a frame source."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..core.events.clustering import holding_pixel
from ..core.events.columns import ClusterChoice, take
from ..core.frames.source import FrameSource
from ..core.frames.sums import scatter_add, type_holding
from ..core.io.files import DataFile, changed_error
from ..core.options.given import FrameOptions
from ..core.types import Array, Columns, PathLike
from .header import Header
from .index import build_index


@dataclass(frozen=True, kw_only=True, eq=False)
class DEEPFrames(FrameSource):
    """Frames of puddles: their intensities, or with `choice.counting` one count for each."""

    file: DataFile
    header: Header
    choice: ClusterChoice
    upsampling: int = 1

    @classmethod
    def open(cls, filename: PathLike, choice: ClusterChoice, options: FrameOptions) -> Self:
        """Index a file."""
        file = DataFile.at(filename)
        header = Header.read(file)
        index = build_index(file, header, options.salvage, options.workers)
        # The puddles that cover a pixel begin within four tiles.
        overlap = max(1, int(np.minimum(4 * index["crowding"], index["puddles"]).max()))
        peak = overlap * (1 if choice.counting else 2**header.bit_depth - 1)
        return cls(
            path=file.path,
            index=index,
            shape=(header.height, header.width),
            dtype=type_holding(np.uint8, peak, 1),
            peak=peak,
            file=file,
            header=header,
            choice=choice,
        )

    def upsampled(self, factor: int) -> Self:
        """Return a source that counts on a finer grid."""
        return replace(self, upsampling=factor, shape=tuple(side * factor for side in self.shape))

    def activity(self) -> tuple[str, Array]:
        return "Puddles", self.index["puddles"]

    def add_to(self, out: Array, slots: Array) -> None:
        from . import kernels

        bases = slots * math.prod(self.shape)
        if self.choice.keeps_pixels:
            (data, frames), geometry = self._frames(), self.header.geometry
            queue, starts = np.zeros(kernels.QUEUE, np.uint64), bases.astype(np.uint64)
            self._require(kernels.add(data, frames, geometry, starts, queue, out.reshape(-1)))
            return
        events = self._events(bases)
        y, x, values = events["y"], events["x"], events["value"]
        if self.choice.counting:
            y, x = holding_pixel(y, self.upsampling), holding_pixel(x, self.upsampling)
            values = np.ones(len(y), out.dtype)
        scatter_add(out, events["frame"] + y * self.shape[1] + x, values)

    def events(self) -> Columns:
        """Return the pixels of the accepted puddles, or if counting the puddles themselves."""
        return self._events(self.index["number"])

    def _events(self, frame_labels: Array) -> Columns:
        from . import kernels

        counts = self.index["puddles"]
        puddles = np.empty((counts.sum(), 4), np.int64)
        pixels: Any = None
        if not self.choice.counting:
            pixels = np.empty((3, self.index["pixels"].sum() + 1), np.int64)
        found = kernels.unpack(*self._frames(), self.header.geometry, pixels, puddles)
        self._require(found >= 0)
        size, total, by_y, by_x = puddles.T
        renumbering = np.repeat(self.index["first_puddle"] - (np.cumsum(counts) - counts), counts)
        labels = {
            "frame": np.repeat(frame_labels, counts),
            "cluster": np.arange(len(size)) + renumbering,
        }
        accepted = (size > 0) & self.choice.accepts(total, size)
        if self.choice.counting:
            weight = np.maximum(total, 1)
            events = labels | {
                "y": by_y / weight,
                "x": by_x / weight,
                "size": size.copy(),
                "value": total.copy(),
            }
            return events if accepted.all() else take(events, accepted)
        events = {name: np.repeat(values, size) for name, values in labels.items()}
        y, x, values = pixels[:, :found]
        events |= {"y": y.astype(np.int32), "x": x.astype(np.int32), "value": values.copy()}
        return events if accepted.all() else take(events, np.repeat(accepted, size))

    def _frames(self) -> tuple[Array, Array]:
        """Read the frames. Return their bytes, and their rows as the kernels take them."""
        from .kernels import CODE_BITS

        data = self.file.joined(self.index["start"], self.index["stop"], reuse=True)
        ends = 8 * np.cumsum(self.stored())
        rows = [ends - 8 * self.stored() + CODE_BITS, ends, self.index["puddles"]]
        return data, np.stack(rows, 1).astype(np.uint64)

    def _require(self, as_indexed: bool) -> None:
        if not as_indexed:
            raise changed_error(self.path)
