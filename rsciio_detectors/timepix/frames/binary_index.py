"""Finding the frames of a binary file: matrices by their size, and lists of pixels by the idx."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from ...core.frames.raw import RawFrames
from ...core.frames.source import FrameSource, frame_index
from ...core.io.errors import FormatError, salvage_or_raise
from ...core.io.files import DataFile, find_companion
from ...core.types import Array
from ..pixet.dsc import MATRIX, SPARSE_X, Description, FrameType
from .found import (
    FoundFrames,
    count_usable_frames,
    find_type_name,
    make_missing_dsc_error,
    require_one_layout,
)
from .records import guess_list_types
from .sparse import BLOCK_RECORDS, BinaryLists, make_record_type, read_idx_offsets, read_records


def index_binary(
    file: DataFile,
    dsc: Description | None,
    shape: tuple[int, int] | None,
    dtype: DTypeLike | None,
    salvage: bool,
) -> FoundFrames:
    """Return the whole frames of a binary file. `shape` and `dtype` stand in for a missing dsc."""
    if dsc is None:
        types = _guess_types(file, shape, dtype)
    else:
        require_one_layout(dsc)
        types = dsc.types
    are_matrices = types[0].layout == MATRIX
    if are_matrices:
        sizes = {kind: math.prod(kind.shape) * kind.dtype.itemsize for kind in set(types)}
        edges = np.cumsum([0, *(sizes[kind] for kind in types)])
    else:
        edges = _find_list_edges(file, types, salvage)
    whole = int((edges[1:] <= file.size).sum())
    has_rest = are_matrices and file.size > edges[whole]
    count = count_usable_frames(
        file, dsc, whole=whole, has_rest=has_rest, end=f"byte {file.size}", salvage=salvage
    )
    index = frame_index(edges[:count], edges[1 : count + 1])
    return FoundFrames(index, types, partial(_make_source, file))


def _make_source(file: DataFile, kind: FrameType, index: Array) -> FrameSource:
    """Return the source of the frames in `index`, which all have the type `kind`."""
    if kind.layout == MATRIX:
        frames = RawFrames.at(file, index["start"], kind.shape, kind.dtype)
        return replace(frames, index=index)  # which has the frames' numbers in the whole file
    return BinaryLists(
        path=file.path,
        index=index,
        shape=kind.shape,
        dtype=kind.dtype,
        file=file,
        record=make_record_type(kind),
    )


def _guess_types(
    file: DataFile, shape: tuple[int, int] | None, dtype: DTypeLike | None
) -> list[FrameType]:
    """Return the type of each frame of a file that has no dsc."""
    type_name = None if dtype is None else find_type_name(dtype)
    if shape is None or type_name is None:
        if list_types := guess_list_types(file, shape, type_name):
            return list_types
        doubt = "this file either holds binary matrices or is not a Timepix frame"
        raise make_missing_dsc_error(file.path, doubt, "frame_shape= and dtype=")
    matrix = FrameType(type_name, MATRIX, shape)
    count, rest = divmod(file.size, math.prod(shape) * matrix.dtype.itemsize)
    # A size that is no whole number of matrices means either lists of pixels or a truncated file.
    if rest and (list_types := guess_list_types(file, shape, type_name)):
        return list_types
    return [matrix] * max(1, count)


def _find_list_edges(file: DataFile, types: list[FrameType], salvage: bool) -> Array:
    """Return the offset of each list of pixels, and the end of the last if it is whole."""
    starts = np.zeros(1, np.int64)
    if len(types) > 1:
        idx = find_companion(file.path, "idx")
        if idx is None:
            cause = f"{Path(file.path).name}.idx is missing, and only it tells where frames end"
            raise FormatError(file.path, cause)
        starts = _read_frame_starts(file, DataFile.at(idx), types)
        if len(starts) < len(types):
            fault = FormatError(idx, f"it ends after {len(starts)} of {len(types)} frames")
            salvage_or_raise(fault, salvage, len(starts) - 1)
    last_size = file.size - starts[-1]
    last_is_whole = last_size >= 0 and last_size % make_record_type(types[-1]).itemsize == 0
    if len(starts) == len(types) and last_is_whole:
        return np.append(starts, file.size)
    return starts


def _read_frame_starts(file: DataFile, idx: DataFile, types: list[FrameType]) -> Array:
    """Return the byte at which each frame starts, as far as the idx goes. Refuse a stale idx."""
    starts = np.concatenate([[0], read_idx_offsets(idx)])
    if not _starts_fit_file(starts, file, types):
        raise FormatError(idx.path, "the idx is stale or damaged: it does not fit the data file")
    return starts


def _starts_fit_file(starts: Array, file: DataFile, types: list[FrameType]) -> bool:
    """Tell whether frames of these types can start at the bytes that an idx states."""
    frame_sizes = np.diff(starts)
    if len(starts) > len(types) or starts.min() < 0 or (frame_sizes < 0).any():
        return False
    size_by_type = {kind: make_record_type(kind).itemsize for kind in set(types)}
    record_sizes = [size_by_type[kind] for kind in types[: len(frame_sizes)]]
    if (frame_sizes % record_sizes).any():
        return False
    if len(size_by_type) == 1 and len(starts) == len(types):
        return not _order_contradicts_starts(starts, file, types[0])
    return True


def _order_contradicts_starts(starts: Array, file: DataFile, kind: FrameType) -> bool:
    """Tell whether the order of the pixels shows a frame that starts elsewhere than the idx says.

    Pixet lists pixels in raster order, so a position that does not rise starts a new frame.
    """
    record_size = make_record_type(kind).itemsize
    restart_count = 0
    is_contradicted = False
    for first in range(0, file.size // record_size, BLOCK_RECORDS):
        # One more record is read, to compare across the boundary between blocks.
        pixels = read_records(file, kind, first, BLOCK_RECORDS + 1)
        if kind.layout == SPARSE_X:
            order = pixels["index"]
        else:
            order = pixels["y"] * np.uint64(2**32) + pixels["x"]
        restarts = first + 1 + np.flatnonzero(order[1:] <= order[:-1])
        restart_count += len(restarts)
        if restart_count >= len(starts):
            return False  # the pixels are not in raster order, so their order tells nothing
        if not np.isin(restarts * record_size, starts).all():
            is_contradicted = True
    return is_contradicted
