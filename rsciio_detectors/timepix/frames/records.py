"""Recognising binary lists of pixels that have lost their dsc, by the order of their records."""

import numpy as np

from ...core.io import limits
from ...core.io.errors import FormatError
from ...core.io.files import DataFile, find_companion
from ..pixet.dsc import SPARSE_X, SPARSE_XY, FrameType
from ..pixet.layout import round_up_to_chips
from ..pixet.metadata import CHIP_SIDE
from .sparse import ANY_SHAPE, BLOCK_RECORDS, IDX, make_record_type, read_records

_SAVED_TYPES = ("i16", "u32", "u64", "double")
_SAMPLE_RECORDS = 2**14
_FEWEST_RECORDS = 2
_LEAST_NONZERO_SHARE = 0.9
_FEWEST_PIXELS_PER_FRAME = 16
"""If the order of the pixels restarts more often than this, the data are no list at all."""
_MANTISSA_BITS = 52
_NEAR_THE_EDGE = 16
"""Pixels that come this close to a chip's edge show that the frame ends there."""


def guess_list_types(
    file: DataFile, shape: tuple[int, int] | None, type_name: str | None
) -> list[FrameType] | None:
    """Return the type of each frame, or None if the records are no list of pixels.

    `shape` and `type_name` are what the user gave. A file that fits several types is refused.
    """
    frame_count = 1
    if idx := find_companion(file.path, "idx"):
        frame_count += DataFile.at(idx).size // IDX.itemsize
    limits.require_at_most(frame_count, limits.FRAMES, "the number of frames", file.path)
    names = [type_name] if type_name else _SAVED_TYPES
    candidates = [
        FrameType(name, layout, shape or ANY_SHAPE)
        for layout in (SPARSE_XY, SPARSE_X)
        for name in names
    ]
    fitting = [kind for kind in candidates if _is_list_of(file, kind, frame_count)]
    if not fitting:
        return None
    # A type that leaves bytes over is considered only if all do, as in a truncated file.
    exact = [kind for kind in fitting if file.size % make_record_type(kind).itemsize == 0]
    if exact:
        fitting = exact
    if len(fitting) > 1:
        found = " or ".join(f"{kind.layout} of {kind.name}" for kind in fitting)
        raise FormatError(file.path, f"it lists pixels as {found}; give dtype=, or restore its dsc")
    (kind,) = fitting
    if shape is None:
        if kind.layout == SPARSE_X:
            cause = "it lists pixels by their index, which needs the width; give frame_shape="
            raise FormatError(file.path, cause)
        kind = kind._replace(shape=_measure_shape(file, kind))
    return [kind] * frame_count


def _is_list_of(file: DataFile, kind: FrameType, frame_count: int) -> bool:
    """Tell whether the first pixels are in range, have values, and rise within each frame."""
    records = read_records(file, kind, 0, _SAMPLE_RECORDS)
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
        # An ordinary double has bits in its exponent, and no count is large enough to reach them.
        bits = records["value"].copy().view(np.uint64)
        are_floats = (bits >> _MANTISSA_BITS).any()
        if are_floats != (kind.dtype.kind == "f"):
            return False
    if places.max() >= height * width:
        return False
    if np.count_nonzero(records["value"]) < _LEAST_NONZERO_SHARE * len(records):
        return False
    restarts = int((np.diff(places) <= 0).sum())
    if frame_count <= restarts <= len(places) // _FEWEST_PIXELS_PER_FRAME:
        cause = "it lists the pixels of several frames, and only its idx tells where they end"
        raise FormatError(file.path, cause)
    return restarts < frame_count


def _measure_shape(file: DataFile, kind: FrameType) -> tuple[int, int]:
    """Return the whole chips that hold all records of x, y and value."""
    last_row = 0
    last_column = 0
    record_count = file.size // make_record_type(kind).itemsize
    for first in range(0, record_count, BLOCK_RECORDS):
        records = read_records(file, kind, first, BLOCK_RECORDS)
        last_row = max(last_row, int(records["y"].max()))
        last_column = max(last_column, int(records["x"].max()))
    height = last_row + 1
    width = last_column + 1
    limits.require_frame_shape((height, width), file.path)
    rows_to_edge = -height % CHIP_SIDE
    columns_to_edge = -width % CHIP_SIDE
    if max(rows_to_edge, columns_to_edge) < _NEAR_THE_EDGE:
        # The size is no guess, so it needs no warning.
        return height + rows_to_edge, width + columns_to_edge
    return round_up_to_chips(last_row, last_column)
