"""What the writers of event formats share: checking events, and grouping them into frames."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..io import limits
from ..io.errors import FormatError
from ..options import kinds
from ..signal.axes import Axis, image_axes, stack_axis
from ..signal.dictionary import Signal
from ..signal.metadata import of_selected_frames, without_navigator
from ..signal.output import Output
from ..types import Array, Columns, PathLike
from .clusters.clustering import label_pixels
from .columns import concatenate, take

_PIECE_ROWS = 2**18


def pieces_of(events: Any, filename: PathLike) -> Iterator[Columns]:
    """Yield what a user gave `write_events` as checked pieces: one table, or many."""
    is_table = isinstance(events, Mapping) or hasattr(events, "columns")
    tables: Iterable[Any] = [events] if is_table else events
    for table in tables:
        names = (
            table if isinstance(table, Mapping) else getattr(table, "column_names", table.columns)
        )
        columns = {str(name): np.asarray(table[name]) for name in names}
        if len({values.shape for values in columns.values()}) != 1 or any(
            values.ndim != 1 for values in columns.values()
        ):
            raise FormatError(filename, "the events need columns of one length")
        yield columns


def column(columns: Columns, name: str, filename: PathLike) -> Array:
    """Return a column of numbers that a writer needs."""
    if name not in columns or columns[name].dtype.kind not in "biuf":
        raise FormatError(filename, f"the events need a column of numbers named {name!r}")
    return columns[name]


def whole_numbers(values: Array, low: int, high: int, what: str, filename: PathLike) -> Array:
    """Return values as int64, refusing any that is no whole number from `low` to `high`."""
    if values.dtype.kind not in "biuf":
        raise FormatError(filename, f"{what} must be real numbers, not {values.dtype}")
    if values.dtype.kind == "f" and (fractional := values != np.floor(values)).any():
        cause = f"{what} must be whole numbers, not {values[fractional][0]}; round them first"
        raise FormatError(filename, cause)
    for value in (values.min().item(), values.max().item()) if values.size else ():
        if not low <= value <= high:
            raise FormatError(filename, f"{what} must be from {low} to {high}, not {value}")
    return values.astype(np.int64)


@dataclass(frozen=True)
class Frames:
    """The events of some consecutive frames, sorted by frame. `frame` counts from `first`."""

    first: int
    count: int
    columns: Columns


def frames_of_events(
    pieces: Iterator[Columns], filename: PathLike, first: int, last: int | None, like: Signal | None
) -> Iterator[Frames]:
    """Regroup events into whole frames, from frame `first` to `last`.

    Without `last` they reach to the last event, or to the end of `like` if that comes later.
    """
    if first < 0 or (last is not None and last <= first):
        raise ValueError(f"first_frame={first} and last_frame={last} select no frames")
    done = 0
    held: list[Columns] = []

    def release(events: Columns, stop: int) -> Iterator[Frames]:
        nonlocal done
        frames = events["frame"]
        while done < stop:
            row = int(np.searchsorted(frames, done))
            reach = int(frames[row + _PIECE_ROWS]) if row + _PIECE_ROWS < len(frames) else stop
            end = min(stop, max(done + 1, reach), done + _PIECE_ROWS)
            part = take(events, slice(row, int(np.searchsorted(frames, end))))
            yield Frames(done, end - done, part | {"frame": part["frame"] - done})
            done = end

    highest = first + limits.FRAMES if last is None else last
    for piece in pieces:
        numbers = column(piece, "frame", filename)
        frames = whole_numbers(numbers, first, highest - 1, "frame numbers", filename) - first
        piece = piece | {"frame": frames}
        if (frames[1:] < frames[:-1]).any():
            piece = take(piece, np.argsort(frames, kind="stable"))
        held.append(piece)
        if len(frames) and piece["frame"][0] < done:
            raise FormatError(filename, "pieces of events must come in the order of their frames")
        if len(frames) and (newest := int(piece["frame"][-1])) > done:
            events = concatenate(held)
            yield from release(events, newest)
            held = [take(events, slice(np.searchsorted(events["frame"], newest), None))]
    if not held:
        raise FormatError(filename, "there are no events, nor even their columns")
    if last is None:
        last = max(first + done + 1, like.frames if like else 0)
    yield from release(concatenate(held), last - first)


def frames_of_images(output: Output, data: Any, threshold: Any = None) -> Iterator[Frames]:
    """Yield the pixels that are not zero, or those above `threshold`, as events."""
    if data.dtype.kind not in "biuf":
        raise FormatError(output.filename, f"the format holds real numbers, not {data.dtype}")
    first = 0
    for slab in output.slabs(data, 2):
        height, width = slab.shape[1:]
        step = max(1, 4 * limits.MiB // (height * width))
        for start in range(0, len(slab), step):
            images = slab[start : start + step]
            kept = images != 0
            if threshold is not None:
                kept &= ~(images <= threshold)
            places = np.flatnonzero(kept)
            frame, pixel = np.divmod(places, height * width)
            y, x = np.divmod(pixel, width)
            values = images.reshape(-1)[places]
            yield Frames(first, len(images), {"frame": frame, "y": y, "x": x, "value": values})
            first += len(images)


def clustered(pixels: Columns) -> Columns:
    """Sort pixels by frame and cluster. Without a ``cluster`` column, touching pixels form one."""
    frame, y, x = pixels["frame"], pixels["y"], pixels["x"]
    if "cluster" not in pixels:
        raster = (frame * limits.FRAME_SIDE + y) * limits.FRAME_SIDE + x
        if (raster[1:] < raster[:-1]).any():
            pixels = take(pixels, np.argsort(raster, kind="stable"))
        pixels = pixels | {"cluster": label_pixels(pixels["frame"], pixels["y"], pixels["x"])[0]}
    return take(pixels, np.lexsort((pixels["cluster"], pixels["frame"])))


def positions(columns: Columns, shape: Sequence[int], filename: PathLike) -> Columns:
    """Return the events with ``y`` and ``x`` checked against the frame."""
    return columns | {
        name: whole_numbers(column(columns, name, filename), 0, size - 1, name, filename)
        for name, size in zip("yx", shape, strict=True)
    }


def template(
    like: Signal | None,
    frame_shape: Any,
    filename: PathLike,
    default: tuple[int, int] | None = None,
) -> Signal:
    """Return the signal whose frame shape and metadata a file of events is to have."""
    shape = None if frame_shape is None else kinds.frame_shape(frame_shape)
    if like is not None:
        if shape in (None, like.frame_shape):
            return like
        raise ValueError(f"frame_shape={shape} differs from the {like.frame_shape} of like=")
    if not (shape := shape or default):
        raise ValueError("write_events needs frame_shape=(height, width), or like= another file")
    limits.require_frame_shape(shape, filename)
    return Signal(np.broadcast_to(np.uint8(0), shape), image_axes(shape), {}, {})


def with_frames(signal: Signal, first: int, count: int) -> Signal:
    """Return the description of `count` frames of a signal from `first`, for a sidecar."""
    if (first, count) == (0, signal.frames):
        return signal
    leading: list[Axis] = signal.axes[:-2]
    axis = leading[0] if len(leading) == 1 else stack_axis(count)
    axes = ([axis.sampled(first, 1, count)] if count > 1 else []) + signal.axes[-2:]
    metadata = of_selected_frames(signal.metadata, signal.frames, count)
    return replace(signal, axes=axes, metadata=without_navigator(metadata))
