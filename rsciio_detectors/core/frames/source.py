"""Sources: the small interface between a format and everything done with its frames."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..io.chunking import split_by_cost
from ..io.errors import FormatError, salvage_or_raise
from ..io.limits import MiB
from ..io.raw_array import RawArray
from ..io.workers import Workers
from ..types import Array, DType, PathLike
from .sums import add_grouped, choose_sum_type, scatter_add

Rows = slice | Array
"""Some rows of an index, in rising order."""


def frame_index(starts: Any, stops: Any, **columns: Any) -> Array:
    """Return a table of frames: their number, their range in the file, and any other columns."""
    arrays = {"number": np.arange(len(starts)), "start": starts, "stop": stops} | columns
    index = np.empty(len(starts), [(name, np.int64) for name in arrays])
    for name, values in arrays.items():
        index[name] = values
    return index


class Pixels(NamedTuple):
    """Values to be added at flat places of some frames. A place may come several times."""

    slots: Array
    """The frame of each. A negative one is in no frame."""
    places: Array
    values: Array | None
    """None stands for ones."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Source(ABC):
    """Pieces of a file that decode independently. It holds paths and offsets, and no open file."""

    path: str
    index: Array
    """A row for each piece, which is a frame unless the file has none. See `frame_index`."""

    batch_bytes: ClassVar[int] = 2 * MiB
    """About how much is decoded at a time, as `costs` counts."""

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Rows) -> Self:
        """Return a source of some pieces only, with only their rows of the index."""
        return replace(self, index=self.index[rows].copy())

    def stored_bytes(self) -> Array:
        """Return the bytes that each piece takes in the file."""
        sizes: Array = self.index["stop"] - self.index["start"]
        return sizes

    def costs(self) -> Array:
        """Return the bytes that decoding each piece goes through."""
        return self.stored_bytes() + 64

    def navigator_values(self) -> tuple[str, Array] | None:
        """Return the name and values of a figure per frame that is known without decoding."""
        return "Stored bytes", self.stored_bytes()

    def batches(self) -> Iterator[tuple[int, Self]]:
        """Yield sources small enough to decode at once, each with its first position."""
        for start, stop in split_by_cost(self.costs(), self.batch_bytes):
            yield start, self.take(slice(start, stop))

    @abstractmethod
    def check(self) -> None:
        """Decode everything only to raise a `FormatError` for a damaged piece."""


@dataclass(frozen=True, kw_only=True, eq=False)
class FrameSource(Source):
    """Frames that can be added into an array."""

    shape: tuple[int, ...]
    dtype: DType
    peak: int | None = None
    """The most that a pixel of one frame can hold, if less than the range of `dtype`."""
    shared: Any = None
    """What all frames need alike, such as a mask. It travels to each dask worker once."""

    is_sparse: ClassVar[bool] = False
    """Whether `listed` makes no dense frame."""

    @abstractmethod
    def add_to(self, out: Array, slots: Array) -> None:
        """Add each frame k into ``out[slots[k]]``. `out` is contiguous."""

    def put(self, out: Array) -> None:
        """Write each frame into its own zeroed frame of `out`."""
        self.add_to(out, np.arange(len(self)))

    def dense(self) -> Array:
        """Return the frames as one array, valid until this thread decodes again."""
        frames = np.zeros((len(self), *self.shape), self.dtype)
        self.put(frames)
        return frames

    def listed(self, slots: Array) -> Iterator["Pixels"]:
        """Yield the pixels that are not zero, as `add_to` would add them."""
        frames = self.dense().reshape(len(self), -1)
        rows, places = np.nonzero(frames)
        yield Pixels(slots[rows], places, frames[rows, places])

    def bin_pixels(self, factor: int) -> Self | None:
        """Return a source that bins as it decodes, if this one can."""
        return None

    def sum_type(self, terms: int) -> DType:
        """Return the type for sums of `terms` pixel values."""
        return choose_sum_type(self.dtype, self.peak, terms)

    def check(self) -> None:
        out = np.zeros((1, *self.shape), self.sum_type(len(self)))
        self.add_to(out, np.zeros(len(self), np.int64))


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseSource(FrameSource):
    """A source whose file lists only the pixels that are not zero."""

    is_sparse: ClassVar[bool] = True

    @abstractmethod
    def listed(self, slots: Array) -> Iterator[Pixels]:
        """Yield the pixels, with each frame k in ``slots[k]``."""

    def add_to(self, out: Array, slots: Array) -> None:
        for pixels in self.listed(slots):
            scatter_add(out, pixels.places, pixels.values, pixels.slots)

    def check(self) -> None:
        deque(self.listed(np.arange(len(self))), maxlen=0)


@dataclass(frozen=True, kw_only=True, eq=False)
class DenseSource(FrameSource):
    """A source whose file holds every pixel."""

    @abstractmethod
    def read(self) -> Array:
        """Return the frames as one array, of any type that `dtype` holds."""

    def dense(self) -> Array:
        return self.read()

    def put(self, out: Array) -> None:
        # Adding would read each fresh page before writing it, and so fault it in twice.
        out[:] = self.read()

    def add_to(self, out: Array, slots: Array) -> None:
        add_grouped(out, slots, self.read())

    def costs(self) -> Array:
        costs: Array = np.maximum(self.stored_bytes(), math.prod(self.shape) * self.dtype.itemsize)
        return costs

    def navigator_values(self) -> tuple[str, Array] | None:
        return None

    def check(self) -> None:
        self.read()


@dataclass(frozen=True, kw_only=True, eq=False)
class HeldFrames(DenseSource):
    """A few frames that are in memory already."""

    frames: Array

    @classmethod
    def of(cls, frames: Array, path: PathLike) -> Self:
        """Return the source of an array whose first axis is over frames."""
        index = frame_index(np.zeros(len(frames)), frames[0].nbytes)
        return cls(
            path=str(path), index=index, shape=frames.shape[1:], dtype=frames.dtype, frames=frames
        )

    def read(self) -> Array:
        frames: Array = self.frames[self.index["number"]]
        return frames


def _check(frames: Source) -> None:
    frames.check()


def find_intact_frames(
    source: Source, workers: Workers, check: Callable[[Any], None] = _check
) -> Array:
    """Decode everything, and return the positions of the frames that are not damaged.

    `check` decodes a source of some frames. A format may give one that also notes what it finds.
    """

    def find_faults(batch: tuple[int, Source]) -> dict[int, FormatError]:
        first, frames = batch
        try:
            check(frames)
        except FormatError as error:
            if len(frames) == 1:
                return {first: error}
            faults: dict[int, FormatError] = {}
            for k in range(len(frames)):
                faults |= find_faults((first + k, frames.take(slice(k, k + 1))))
            return faults
        return {}

    damaged: dict[int, FormatError] = {}
    for faults in workers.map(find_faults, source.batches()):
        damaged |= faults
    if damaged:
        intact = len(source) - len(damaged)
        salvage_or_raise(list(damaged.values()), salvage=True, intact=intact)
    return np.delete(np.arange(len(source)), list(damaged))


@contextmanager
def no_overflow(source: Source | RawArray) -> Iterator[None]:
    """Turn a sum that wraps into an error that names the file."""
    try:
        yield
    except OverflowError:
        raise FormatError(source.path, "a pixel's sum does not fit its integer type") from None


def mark_intact(positions: Any, count: int) -> Array:
    """Return True at some positions of `count` frames."""
    intact = np.zeros(count, bool)
    intact[positions] = True
    return intact
