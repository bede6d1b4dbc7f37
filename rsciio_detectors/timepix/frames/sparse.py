"""Frames as lists of pixels: checking their places, and the binary form."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.frames.source import Pixels, SparseSource
from ...core.io import limits
from ...core.io.errors import FormatError
from ...core.io.files import PADDING, DataFile
from ...core.types import Array
from ..pixet.dsc import SPARSE_X, FrameType

IDX = np.dtype([("dscPos", "<i8"), ("dataPos", "<i8"), ("sfPos", "<i8")])
_BLOCK_RECORDS = 2**20


def flat_places(
    frame: Array,
    position: list[Array],
    shape: tuple[int, ...],
    error: Callable[[int, str], FormatError],
) -> Array:
    """Return the place in its frame of each pixel, given its index or its x and y."""
    sides = (math.prod(shape),) if len(position) == 1 else shape[::-1]
    for values, side in zip(position, sides, strict=True):
        valid = (values >= 0) & (values < side)
        if values.dtype.kind == "f":
            valid &= values == np.floor(values)
        if not valid.all():
            row = int(valid.argmin())
            stated = ", ".join(f"{column[row]:.15g}" for column in position)
            raise error(row, f"({stated}) is no pixel of a frame of {shape[1]} x {shape[0]}")
    places = position[0].astype(np.int64)
    if len(position) == 2:
        places += position[1].astype(np.int64) * shape[1]
    # Sums are given a type on the promise that a frame has each pixel once.
    keys = frame * math.prod(shape) + places
    if (keys[1:] <= keys[:-1]).any():
        order = np.argsort(keys, kind="stable")
        if len(twice := order[1:][np.diff(keys[order]) == 0]):
            cause = "a frame lists a pixel twice, so a separator is lost or the idx is stale"
            raise error(twice[0], cause)
    return places


def record_type(kind: FrameType) -> np.dtype[Any]:
    """Return the record of one pixel."""
    position = ["index"] if kind.layout == SPARSE_X else ["x", "y"]
    return np.dtype([*((name, "<u4") for name in position), ("value", kind.dtype)])


@dataclass(frozen=True, kw_only=True, eq=False)
class BinaryLists(SparseSource):
    """Packed records, with nothing between the frames."""

    file: DataFile
    record: np.dtype[Any]

    def navigator_values(self) -> tuple[str, Array]:
        return "Hit pixels", self.stored_bytes() // self.record.itemsize

    def listed(self, slots: Array) -> Iterator[Pixels]:
        content = self.file.joined(self.index["start"], self.index["stop"], reuse=True)
        records = content[:-PADDING].view(self.record)
        frame = np.repeat(np.arange(len(self)), self.navigator_values()[1])

        def error(row: int, cause: str) -> FormatError:
            return FormatError(self.path, cause, f"frame {self.index['number'][frame[row]]}")

        position = [records[name] for name in (self.record.names or ())[:-1]]
        yield Pixels(
            slots[frame], flat_places(frame, position, self.shape, error), records["value"]
        )


def frame_limits(file: DataFile, idx: DataFile, types: list[FrameType]) -> Array:
    """Return where each frame begins by the idx, as far as the idx is whole."""
    content = idx.read_all(limits.TABLE_BYTES)
    entries = np.frombuffer(content, IDX, len(content) // IDX.itemsize)
    starts = np.concatenate([[0], entries["dataPos"]])
    sizes = {kind: record_type(kind).itemsize for kind in set(types)}
    fits = len(starts) <= len(types) and starts.min() >= 0 and (np.diff(starts) >= 0).all()
    if fits:
        fits = not (np.diff(starts) % [sizes[kind] for kind in types[: len(starts) - 1]]).any()
    if not fits or (
        len(sizes) == 1 and len(starts) == len(types) and _is_denied(file, starts, types[0])
    ):
        raise FormatError(idx.path, "the idx is stale or damaged: it does not fit the data file")
    return starts


def _is_denied(file: DataFile, starts: Array, kind: FrameType) -> bool:
    """Tell whether pixels in raster order, as Pixet lists them, show other limits than the idx."""
    record = record_type(kind)
    count, restarts, misplaced = file.size // record.itemsize, 0, False
    for first in range(0, count, _BLOCK_RECORDS):
        last = min(first + _BLOCK_RECORDS + 1, count)
        pixels = file.padded(first * record.itemsize, last * record.itemsize)[:-PADDING].view(
            record
        )
        order = (
            pixels["index"]
            if kind.layout == SPARSE_X
            else pixels["y"] * np.uint64(2**32) + pixels["x"]
        )
        found = (first + 1 + np.flatnonzero(order[1:] <= order[:-1])) * record.itemsize
        restarts += len(found)
        if restarts >= len(starts):
            return False
        misplaced |= not np.isin(found, starts).all()
    return misplaced
