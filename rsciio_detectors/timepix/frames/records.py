"""Recognising binary lists of pixels that have lost their dsc, by the order of their records."""

from typing import Any

import numpy as np

from ...core.io import limits
from ...core.io.errors import FormatError
from ...core.io.files import PADDING, DataFile, companion
from ...core.types import Array
from ..pixet.dsc import SPARSE_X, SPARSE_XY, FrameType
from ..pixet.layout import whole_chips
from ..pixet.metadata import CHIP_SIDE
from .sparse import IDX, record_type

_SAVED_TYPES = ("i16", "u32", "u64", "double")
_ANY_SHAPE = (limits.FRAME_SIDE, limits.FRAME_SIDE)
_SAMPLE_RECORDS, _BLOCK_RECORDS, _FEWEST_RECORDS = 2**14, 2**20, 2
_NEAR_THE_EDGE = 16


def listed_types(file: DataFile, shape: Any, type_name: str | None) -> list[FrameType] | None:
    """Return the type of each frame, or None if the records are no list of pixels."""
    idx = companion(file.path, "idx")
    frames = 1 + (DataFile.at(idx).size // IDX.itemsize if idx else 0)
    limits.require_at_most(frames, limits.FRAMES, "the number of frames", file.path)
    names = [type_name] if type_name else _SAVED_TYPES
    kinds = [
        FrameType(name, each, shape or _ANY_SHAPE)
        for each in (SPARSE_XY, SPARSE_X)
        for name in names
    ]
    fitting = [kind for kind in kinds if _fits(file, kind, frames)]
    whole = [kind for kind in fitting if not file.size % record_type(kind).itemsize]
    if not (fitting := whole or fitting):
        return None
    if len(fitting) > 1:
        found = " or ".join(f"{kind.layout} of {kind.name}" for kind in fitting)
        raise FormatError(file.path, f"it lists pixels as {found}; give dtype=, or restore its dsc")
    (kind,) = fitting
    if shape is None and kind.layout == SPARSE_X:
        cause = "it lists pixels by their index, which needs the width; give frame_shape="
        raise FormatError(file.path, cause)
    return [kind if shape else kind._replace(shape=_extent(file, kind))] * frames


def _records(file: DataFile, kind: FrameType, first: int, count: int) -> Array:
    record = record_type(kind)
    stop = min(first + count, file.size // record.itemsize)
    return file.padded(first * record.itemsize, stop * record.itemsize)[:-PADDING].view(record)


def _fits(file: DataFile, kind: FrameType, frames: int) -> bool:
    """Tell whether the first pixels are in range, have values, and rise within each frame."""
    records = _records(file, kind, 0, _SAMPLE_RECORDS)
    if len(records) < _FEWEST_RECORDS:
        return False
    height, width = kind.shape
    if kind.layout == SPARSE_X:
        places = records["index"].astype(np.int64)
    elif records["x"].max() >= width:
        return False
    else:
        places = records["y"].astype(np.int64) * width + records["x"]
    if kind.dtype.itemsize == 8:
        # A count is far below the bits of any ordinary float.
        are_floats = (records["value"].copy().view(np.uint64) >> 52).any()
        if are_floats != (kind.dtype.kind == "f"):
            return False
    if places.max() >= height * width or np.count_nonzero(records["value"]) < 0.9 * len(records):
        return False
    restarts = int((np.diff(places) <= 0).sum())
    if frames <= restarts <= len(places) // 16:
        cause = "it lists the pixels of several frames, and only its idx tells where they end"
        raise FormatError(file.path, cause)
    return restarts < frames


def _extent(file: DataFile, kind: FrameType) -> tuple[int, int]:
    y = x = 0
    for first in range(0, file.size // record_type(kind).itemsize, _BLOCK_RECORDS):
        records = _records(file, kind, first, _BLOCK_RECORDS)
        y, x = max(y, int(records["y"].max())), max(x, int(records["x"].max()))
    limits.require_frame_shape((y + 1, x + 1), file.path)
    margins = [-(last + 1) % CHIP_SIDE for last in (y, x)]
    if max(margins) < _NEAR_THE_EDGE:  # the pixels themselves show the size
        return y + 1 + margins[0], x + 1 + margins[1]
    return whole_chips(y, x)
