"""The puddles of a DEEP file as a source of events."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..core.events.columns import take
from ..core.events.detector import Detector
from ..core.events.source import FramedEvents, Measure, PixelBounds, Wanted
from ..core.io.files import DataFile, changed_error
from ..core.io.index_cache import recall_or_make
from ..core.io.workers import Workers
from ..core.types import Array, Columns, PathLike
from .header import PUDDLE_SIDE, Header
from .index import build_index


class _StoredFrames(NamedTuple):
    """Frames that have been read, as the kernels take them."""

    data: Array
    table: Array
    """A row for each frame: its first bit after the start code, its last bit, and its puddles."""


class _PuddleSums(NamedTuple):
    """Sums over the pixels of each puddle, in the order of the kernel's columns."""

    size: Array
    """The number of pixels that are not zero."""
    value: Array
    value_times_y: Array
    value_times_x: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Puddles(FramedEvents):
    """The pixels of puddles. Each puddle is a cluster."""

    file: DataFile
    header: Header

    counted: ClassVar[str] = "Electrons"
    stores_clusters: ClassVar[bool] = True

    @classmethod
    def open(cls, filename: PathLike, salvage: bool, workers: Workers) -> Self:
        """Return the source for a file, which is indexed unless its index is in the cache."""
        file = DataFile.at(filename)
        header = Header.read(file)
        make_index = partial(build_index, file, header, salvage, workers)
        return cls(
            path=file.path,
            index=recall_or_make(file, ("puddles", salvage), make_index),
            detector=Detector((header.height, header.width)),
            measures={"value": Measure("value", "Intensity")},
            file=file,
            header=header,
        )

    def pixel_bounds(self, weight: Measure | None, counting: bool) -> PixelBounds:
        # The puddles that cover a pixel begin within four tiles.
        overlapping = np.minimum(4 * self.index["crowding"], self.index["puddles"])
        largest = max(1, int(overlapping.max()))
        if weight:
            largest *= 2**self.header.bit_depth - 1
            if counting:
                # The sum of a whole puddle goes to one pixel.
                largest *= PUDDLE_SIDE**2
        return PixelBounds(np.uint8, largest)

    def navigator_values(self) -> tuple[str, Array]:
        return "Puddles", self.index["puddles"]

    def add_to(self, out: Array, slots: Array) -> None:
        """Add frame k to the image ``out[slots[k]]``, without listing its pixels."""
        from . import kernels

        bases = (slots * math.prod(self.detector.shape)).astype(np.uint64)
        queue = np.zeros(kernels.QUEUE, np.uint64)
        data, table = self._read_frames()
        is_as_indexed = kernels.add(
            data, table, self.header.geometry, bases, queue, out.reshape(-1)
        )
        if not is_as_indexed:
            raise changed_error(self.path)

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        # The kernel writes a pixel of zero too, where the next pixel will go.
        room = self.index["pixels"].sum() + 1
        pixels = np.empty((3, room), np.int64)
        sizes = self._decode_puddles(pixels).size
        y, x, values = pixels[:, : sizes.sum()]
        labels = self._label_puddles()
        events = {name: np.repeat(numbers, sizes) for name, numbers in labels.items()}
        return events | {"y": y.astype(np.int32), "x": x.astype(np.int32), "value": values.copy()}

    def read_particles(self) -> Columns:
        sums = self._decode_puddles(pixels=None)
        weight = np.maximum(sums.value, 1)
        particles = self._label_puddles() | {
            "y": sums.value_times_y / weight,
            "x": sums.value_times_x / weight,
            "size": sums.size.copy(),
            "value": sums.value.copy(),
        }
        if sums.size.all():
            return particles
        return take(particles, sums.size > 0)  # a puddle of zeros is no particle

    def _decode_puddles(self, pixels: Array | None) -> _PuddleSums:
        """Return the sums of each puddle, and fill any `pixels` with rows of y, x and value."""
        from . import kernels

        sums = np.empty((self.index["puddles"].sum(), len(_PuddleSums._fields)), np.int64)
        data, table = self._read_frames()
        pixel_count = kernels.unpack(data, table, self.header.geometry, pixels, sums)
        if pixel_count < 0:
            raise changed_error(self.path)
        return _PuddleSums(*sums.T)

    def _label_puddles(self) -> Columns:
        """Return each puddle's ``frame``, and as ``cluster`` its number in the whole file."""
        counts = self.index["puddles"]
        first_in_batch = np.cumsum(counts) - counts
        shifts = np.repeat(self.index["first_puddle"] - first_in_batch, counts)
        return {
            "frame": np.repeat(self.index["number"], counts),
            "cluster": np.arange(len(shifts)) + shifts,
        }

    def _read_frames(self) -> _StoredFrames:
        from .kernels import CODE_BITS

        data = self.file.joined(self.index["start"], self.index["stop"], reuse=True)
        frame_bits = 8 * self.stored_bytes()
        last_bits = np.cumsum(frame_bits)
        first_bits = last_bits - frame_bits + CODE_BITS
        table = np.stack([first_bits, last_bits, self.index["puddles"]], axis=1)
        return _StoredFrames(data, table.astype(np.uint64))
