"""Frames as lists of pixels: checking their positions, and the binary form with its idx."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...core.frames.source import Pixels, SparseSource
from ...core.io import limits
from ...core.io.errors import FormatError
from ...core.io.files import PADDING, DataFile
from ...core.types import Array
from ..pixet.dsc import SPARSE_X, FrameType

IDX = np.dtype([("dscPos", "<i8"), ("dataPos", "<i8"), ("sfPos", "<i8")])
"""An entry of the idx. Every frame but the first has one."""
ANY_SHAPE = (limits.FRAME_SIDE, limits.FRAME_SIDE)
"""The largest frame, which stands in until the pixels have shown the size."""
BLOCK_RECORDS = 2**20


def flatten_positions(
    frame: Array,
    position: list[Array],
    shape: tuple[int, ...],
    make_error: Callable[[int, str], FormatError],
) -> Array:
    """Return the flat place in its frame of each pixel. Refuse one that is outside or repeated.

    `frame` has the frame of each pixel. `position` is one column of indices, or the columns x and
    y. `make_error` is given the row of the pixel at fault, and the cause.
    """
    height, width = shape
    has_x_and_y = len(position) == 2
    bounds = (width, height) if has_x_and_y else (height * width,)
    for values, bound in zip(position, bounds, strict=True):
        valid = (values >= 0) & (values < bound)
        if values.dtype.kind == "f":
            valid &= values == np.floor(values)
        if not valid.all():
            row = int(valid.argmin())
            stated = ", ".join(f"{column[row]:.15g}" for column in position)
            raise make_error(row, f"({stated}) is not a pixel of the {width} x {height} frame")
    places = position[0].astype(np.int64)
    if has_x_and_y:
        places += position[1].astype(np.int64) * width
    # Sums are given a type on the promise that a frame has each pixel once.
    keys = frame * math.prod(shape) + places
    if (keys[1:] <= keys[:-1]).any():  # pixels in raster order need no sorting
        order = np.argsort(keys, kind="stable")
        repeated = order[1:][np.diff(keys[order]) == 0]
        if len(repeated):
            cause = "a frame lists a pixel twice, so a separator is lost or the idx is stale"
            raise make_error(repeated[0], cause)
    return places


def make_record_type(kind: FrameType) -> np.dtype[np.void]:
    """Return the binary record of one pixel: its index or its x and y, and its value."""
    if kind.layout == SPARSE_X:
        return np.dtype([("index", "<u4"), ("value", kind.dtype)])
    return np.dtype([("x", "<u4"), ("y", "<u4"), ("value", kind.dtype)])


def read_records(file: DataFile, kind: FrameType, first: int, count: int) -> Array:
    """Return `count` records from the record `first`, or fewer at the end of the file."""
    record = make_record_type(kind)
    stop = min(first + count, file.size // record.itemsize)
    content = file.padded(first * record.itemsize, stop * record.itemsize)
    return content[:-PADDING].view(record)


def read_idx_offsets(idx: DataFile) -> Array:
    """Return where each frame after the first starts in the data file, by the whole entries."""
    content = idx.read_all(limits.TABLE_BYTES)
    entries = np.frombuffer(content, IDX, count=len(content) // IDX.itemsize)
    return entries["dataPos"]


@dataclass(frozen=True, kw_only=True, eq=False)
class BinaryLists(SparseSource):
    """Packed records, with nothing between the frames."""

    file: DataFile
    record: np.dtype[np.void]

    def _count_pixels(self) -> Array:
        """Return the number of records in each frame."""
        return self.stored_bytes() // self.record.itemsize

    def navigator_values(self) -> tuple[str, Array]:
        return "Hit pixels", self._count_pixels()

    def listed(self, slots: Array) -> Iterator[Pixels]:
        content = self.file.joined(self.index["start"], self.index["stop"], reuse=True)
        records = content[:-PADDING].view(self.record)
        frame = np.repeat(np.arange(len(self)), self._count_pixels())

        def make_error(row: int, cause: str) -> FormatError:
            number = self.index["number"][frame[row]]
            return FormatError(self.path, cause, f"frame {number}")

        *position, values = (records[name] for name in self.record.names or ())
        places = flatten_positions(frame, position, self.shape, make_error)
        yield Pixels(slots[frame], places, values)
