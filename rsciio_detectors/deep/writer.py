"""Writing DEEP files."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from ..core.events.columns import runs_of, take
from ..core.events.writing import (
    Frames,
    clustered,
    column,
    frames_of_events,
    frames_of_images,
    positions,
    template,
    whole_numbers,
    with_frames,
)
from ..core.io.errors import FormatError
from ..core.options.kinds import one_of
from ..core.options.signatures import writer
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import to_format
from ..core.signal.output import Output, writing
from ..core.types import Array, Columns, PathLike, Tree
from .header import LARGEST_SIDE, Header

_BOX, _LONGEST_ROW = 16, 15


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
            bit_depth = _depth_holding(
                max(slab.max() for slab in output.slabs(checked.data)), checked
            )
        _write(output, checked, frames_of_images(output, checked.data, threshold), bit_depth)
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
    model = template(like, frame_shape, filename)
    with writing(filename) as output, ExitStack() as stack:
        if bit_depth is None:
            folder = os.path.dirname(os.path.abspath(filename))
            spool: Any = stack.enter_context(tempfile.TemporaryFile(dir=folder))
            largest, pieces = _spooled(pieces, spool, filename)
            bit_depth = _depth_holding(largest, model)
        frames = frames_of_events(pieces, filename, first_frame, last_frame, like)
        count = _write(output, model, frames, bit_depth)
        if sidecar and like:
            output.add_sidecar(with_frames(like, first_frame, count), typed=False)


def _depth_holding(largest: Any, signal: Signal) -> int:
    former = to_format("DEEP", signal.metadata).get("bit_depth", 1)
    return min(32, max(int(largest).bit_length(), int(former) if former in range(1, 33) else 1))


def _spooled(
    pieces: Iterator[Columns], spool: BinaryIO, filename: PathLike
) -> tuple[int, Iterator[Columns]]:
    """Return the largest value, and the pieces again: the header needs the one before the other."""
    largest, kept = 0, []
    for piece in pieces:
        values = whole_numbers(column(piece, "value", filename), 0, 2**32 - 1, "values", filename)
        largest = max(largest, int(values.max(initial=0)))
        kept.append([name for name in ("frame", "cluster", "y", "x", "value") if name in piece])
        for name in kept[-1]:
            np.save(spool, column(piece, name, filename))
    spool.seek(0)
    return largest, ({name: np.load(spool) for name in names} for names in kept)


def _write(output: Output, signal: Signal, batches: Iterable[Frames], bit_depth: int) -> int:
    one_of(bit_depth, tuple(range(1, 33)), "bit_depth")
    height, width = signal.frame_shape
    if max(height, width) > LARGEST_SIDE:
        cause = f"DEEP holds frames of up to {LARGEST_SIDE} pixels a side, not {width} x {height}"
        raise FormatError(output.filename, cause)
    header = Header(width, height, int(bit_depth), 0)
    handle = output.open()
    handle.write(header.to_bytes())
    for frames in batches:
        handle.write(_encode(frames, header, output.filename).data)
        header = replace(header, frames=header.frames + frames.count)
    handle.seek(0)
    handle.write(header.to_bytes())
    return header.frames


def _encode(frames: Frames, header: Header, filename: PathLike) -> Array:
    from . import kernels

    pixels = positions(frames.columns, (header.height, header.width), filename)
    what, values = f"values of {header.bit_depth} bits", column(pixels, "value", filename)
    pixels["value"] = whole_numbers(values, 0, 2**header.bit_depth - 1, what, filename)
    pixels, firsts = _puddles(clustered(pixels), "cluster" not in pixels, frames.first, filename)
    y, x, values = (np.require(pixels[name], np.int64, ["C", "W"]) for name in ("y", "x", "value"))
    edges = np.searchsorted(pixels["frame"][firsts], np.arange(frames.count + 1))
    lines = runs_of(pixels["frame"], pixels["cluster"], y)[1]
    spans = np.maximum.reduceat(x, lines) - x[lines] + 1
    bits = 128 * frames.count + (30 + 8 * _BOX) * len(firsts) + int(spans.sum()) * header.bit_depth
    words = np.zeros(bits // 64 + 2, np.uint64)
    used = kernels.encode(edges, np.append(firsts, len(y)), y, x, values, header.geometry, words)
    return words[: used // 64 + 1].astype(">u8").view(np.uint8)[: used // 8]


def _puddles(
    pixels: Columns, may_split: bool, first: int, filename: PathLike
) -> tuple[Columns, Array]:
    """Return the pixels in raster order within puddles that fit, and where each puddle begins."""
    labels, firsts = runs_of(pixels["frame"], pixels["cluster"])
    raster = (labels * LARGEST_SIDE + pixels["y"]) * LARGEST_SIDE + pixels["x"]
    if (raster[1:] <= raster[:-1]).any():
        order = np.argsort(raster, kind="stable")
        pixels = take(pixels, order)
        if len(twice := pixels["frame"][1:][np.diff(raster[order]) == 0]):
            place = f"frame {first + twice[0]}"
            raise FormatError(filename, "a puddle has the same pixel twice", place)
    y, x = pixels["y"], pixels["x"]
    down, across = y - y[firsts][labels], x - np.minimum.reduceat(x, firsts)[labels]
    line_of, lines = runs_of(labels, y)
    misfits = (down >= _BOX) | (across >= _BOX) | (x - x[lines][line_of] >= _LONGEST_ROW)
    if not misfits.any():
        return pixels, firsts
    if not may_split:
        raise FormatError(
            filename,
            f"a puddle must fit {_BOX} x {_BOX} pixels, with rows of up to {_LONGEST_ROW}; "
            "without the cluster column, puddles are found and split as needed",
            f"frame {first + pixels['frame'][misfits][0]}",
        )
    too_large = np.logical_or.reduceat(misfits, firsts)[labels]
    tiles = (labels * LARGEST_SIDE + np.where(too_large, down // _BOX, 0)) * LARGEST_SIDE
    tiles += np.where(too_large, across // _LONGEST_ROW, 0)
    pixels = take(pixels | {"cluster": tiles}, np.argsort(tiles, kind="stable"))
    return pixels, runs_of(pixels["cluster"])[1]
