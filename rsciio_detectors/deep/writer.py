"""Writing DEEP files."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, NamedTuple

import numpy as np

from ..core.events.columns import find_runs, take
from ..core.events.writing import (
    ClusterError,
    Frames,
    TypeCheck,
    check_positions,
    frames_of_events,
    frames_of_images,
    keep_columns,
    make_template,
    require_column,
    require_whole_numbers,
    sort_by_cluster,
    with_frames,
)
from ..core.io.errors import FormatError
from ..core.io.files import make_absolute
from ..core.options.kinds import one_of
from ..core.options.signatures import writer
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import to_format
from ..core.signal.output import Output, writing
from ..core.types import Array, Columns, PathLike, Tree
from .header import LARGEST_BIT_DEPTH, LARGEST_SIDE, PUDDLE_SIDE, Header

_LONGEST_ROW = 15
"""A row's length has four bits, so it is shorter than a puddle is wide."""
_BIT_DEPTHS = tuple(range(1, LARGEST_BIT_DEPTH + 1))
_COLUMNS = ("frame", "cluster", "y", "x", "value")
# Upper bounds on what is stored beside the values.
_FRAME_BITS = 128  # the start code and the padding
_PUDDLE_BITS = 30 + 8 * PUDDLE_SIDE  # its corner and height, and each row's offset and length


class _Spooled(NamedTuple):
    """The largest value of some pieces, and the pieces again."""

    largest: int
    pieces: Iterator[Columns]


class _Puddles(NamedTuple):
    """Pixels in raster order within each puddle, and the first pixel of each puddle."""

    pixels: Columns
    firsts: Array


@writer
def file_writer(
    filename: PathLike,
    signal: Tree,
    *,
    bit_depth: int | None = None,
    threshold: float | None = None,
    sidecar: bool = True,
    progress: bool | None = None,
) -> None:
    """Write images of non-negative integers as puddles."""
    checked = Signal.from_dict(signal, filename)
    checked.require_images(filename)
    if checked.data.dtype.kind not in "biu":
        cause = f"DEEP holds integers, not {checked.data.dtype}; round, then use change_dtype()"
        raise FormatError(filename, cause)
    with writing(filename, progress) as output:
        if bit_depth is None:
            largest = max(slab.max() for slab in output.slabs(checked.data))
            bit_depth = _choose_bit_depth(int(largest), checked)
        batches = frames_of_images(output, checked.data, threshold)
        _write_frames(output, checked, batches, bit_depth)
        if sidecar:
            output.add_sidecar(checked)


def write_events(
    filename: PathLike,
    pieces: Iterator[Columns],
    like: Signal | None,
    *,
    frame_shape: tuple[int, int] | None = None,
    bit_depth: int | None = None,
    first_frame: int = 0,
    last_frame: int | None = None,
    sidecar: bool = True,
) -> None:
    """Write pixels, with each ``cluster`` as one puddle."""
    model = make_template(like, frame_shape, filename)
    pieces = keep_columns(pieces, _COLUMNS)
    type_check = TypeCheck(like)
    with writing(filename) as output, ExitStack() as stack:
        if bit_depth is None:
            # The depth depends on all values, but is needed before the first is written.
            folder = os.path.dirname(make_absolute(filename))
            spool = stack.enter_context(tempfile.TemporaryFile(dir=folder))
            largest, pieces = _spool_pieces(pieces, spool, filename)
            bit_depth = _choose_bit_depth(largest, model)
        batches = frames_of_events(pieces, filename, first_frame, last_frame, like)
        count = _write_frames(output, model, type_check.watch(batches), bit_depth)
        if sidecar and like:
            output.add_sidecar(with_frames(like, first_frame, count), typed=type_check.fits)


def _choose_bit_depth(largest: int, signal: Signal) -> int:
    """Return the bits that hold `largest`, but no fewer than the signal's metadata state."""
    stated = to_format("DEEP", signal.metadata).get("bit_depth", 1)
    fewest = int(stated) if stated in _BIT_DEPTHS else 1
    bit_depth = max(largest.bit_length(), fewest)
    return min(bit_depth, LARGEST_BIT_DEPTH)


def _spool_pieces(pieces: Iterator[Columns], spool: IO[bytes], filename: PathLike) -> _Spooled:
    """Find the largest value, and keep the pieces in the file `spool` to be read again."""
    largest = 0
    names_by_piece = []
    for piece in pieces:
        values = require_column(piece, "value", filename)
        values = require_whole_numbers(values, 0, 2**LARGEST_BIT_DEPTH - 1, "values", filename)
        largest = max(largest, int(values.max(initial=0)))
        names = [name for name in _COLUMNS if name in piece]
        for name in names:
            np.save(spool, require_column(piece, name, filename))
        names_by_piece.append(names)

    def read_back() -> Iterator[Columns]:
        spool.seek(0)
        for names in names_by_piece:
            yield {name: np.load(spool) for name in names}

    return _Spooled(largest, read_back())


def _write_frames(output: Output, signal: Signal, batches: Iterable[Frames], bit_depth: int) -> int:
    """Write the header and all frames. Return the number of frames."""
    one_of(bit_depth, _BIT_DEPTHS, "bit_depth")
    height, width = signal.frame_shape
    if max(height, width) > LARGEST_SIDE:
        cause = f"DEEP holds frames of up to {LARGEST_SIDE} pixels a side, not {width} x {height}"
        raise FormatError(output.filename, cause)
    header = Header(width, height, int(bit_depth), frames=0)
    handle = output.open()
    handle.write(header.to_bytes())
    for frames in batches:
        encoded = _encode_frames(frames, header, output.filename)
        handle.write(encoded.data)
        header = replace(header, frames=header.frames + frames.count)
    # Only now are the frames counted.
    handle.seek(0)
    handle.write(header.to_bytes())
    return header.frames


def _encode_frames(frames: Frames, header: Header, filename: PathLike) -> Array:
    """Check the pixels of some frames, and return the frames as stored, in bytes."""
    from . import kernels

    pixels = check_positions(frames.columns, (header.height, header.width), filename)
    values = require_column(pixels, "value", filename)
    what = f"values of {header.bit_depth} bits"
    pixels["value"] = require_whole_numbers(values, 0, 2**header.bit_depth - 1, what, filename)
    may_split = "cluster" not in pixels  # the user's own clusters must stay whole
    pixels, firsts = _arrange_puddles(sort_by_cluster(pixels), may_split, frames.first, filename)

    # With one layout of arrays, the kernel is compiled only once.
    y = np.require(pixels["y"], np.int64, ["C", "W"])
    x = np.require(pixels["x"], np.int64, ["C", "W"])
    values = np.require(pixels["value"], np.int64, ["C", "W"])
    frame_edges = np.searchsorted(pixels["frame"][firsts], np.arange(frames.count + 1))
    puddle_edges = np.append(firsts, len(y))

    # A row is stored from its first pixel to its last, with any zeros between them.
    _, row_firsts = find_runs(pixels["frame"], pixels["cluster"], y)
    row_lengths = np.maximum.reduceat(x, row_firsts) - x[row_firsts] + 1
    value_bits = int(row_lengths.sum()) * header.bit_depth
    most_bits = _FRAME_BITS * frames.count + _PUDDLE_BITS * len(firsts) + value_bits
    words = np.zeros(most_bits // 64 + 2, np.uint64)
    used_bits = kernels.encode(frame_edges, puddle_edges, y, x, values, header.geometry, words)
    big_endian = words[: used_bits // 64 + 1].astype(">u8")
    return big_endian.view(np.uint8)[: used_bits // 8]


def _arrange_puddles(
    pixels: Columns, may_split: bool, first_frame: int, filename: PathLike
) -> _Puddles:
    """Return pixels that are sorted by frame and cluster as puddles that fit the format.

    A cluster that is too large is split into tiles if `may_split`, and is refused otherwise.
    """
    labels, firsts = find_runs(pixels["frame"], pixels["cluster"])
    raster = _combine_keys(labels, pixels["y"], pixels["x"])
    if (raster[1:] <= raster[:-1]).any():
        order = np.argsort(raster, kind="stable")
        pixels = take(pixels, order)
        is_repeated = np.diff(raster[order]) == 0
        if is_repeated.any():
            frames = pixels["frame"][1:][is_repeated]
            place = f"frame {first_frame + frames[0]}"
            raise ClusterError(filename, "a puddle has the same pixel twice", place)

    y = pixels["y"]
    x = pixels["x"]
    tops = y[firsts]
    lefts = np.minimum.reduceat(x, firsts)
    y_in_puddle = y - tops[labels]
    x_in_puddle = x - lefts[labels]
    rows, row_firsts = find_runs(labels, y)
    row_lefts = x[row_firsts]
    misfits = (y_in_puddle >= PUDDLE_SIDE) | (x_in_puddle >= PUDDLE_SIDE)
    misfits |= x - row_lefts[rows] >= _LONGEST_ROW
    if not misfits.any():
        return _Puddles(pixels, firsts)
    if not may_split:
        frames = pixels["frame"][misfits]
        raise ClusterError(
            filename,
            f"a puddle must fit {PUDDLE_SIDE} x {PUDDLE_SIDE} pixels, "
            f"with rows of up to {_LONGEST_ROW}; "
            "without the cluster column, puddles are found and split as needed",
            f"frame {first_frame + frames[0]}",
        )

    is_too_large = np.logical_or.reduceat(misfits, firsts)
    is_split = is_too_large[labels]
    tile_y = np.where(is_split, y_in_puddle // PUDDLE_SIDE, 0)
    tile_x = np.where(is_split, x_in_puddle // _LONGEST_ROW, 0)
    tiles = _combine_keys(labels, tile_y, tile_x)
    pixels = take(pixels | {"cluster": tiles}, np.argsort(tiles, kind="stable"))
    _, firsts = find_runs(pixels["cluster"])
    return _Puddles(pixels, firsts)


def _combine_keys(labels: Array, y: Array, x: Array) -> Array:
    """Return one number for each pixel that sorts by label, then by y, then by x."""
    keys: Array = (labels * LARGEST_SIDE + y) * LARGEST_SIDE + x
    return keys
