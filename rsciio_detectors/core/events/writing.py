"""What the writers of event formats share: checking events, and grouping them into frames."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..io import limits
from ..io.errors import FormatError, OptionError, warn
from ..options import kinds
from ..signal.attached import remove_navigator
from ..signal.axes import Axis, image_axes, stack_axis
from ..signal.dictionary import Signal
from ..signal.metadata import copy_of
from ..signal.output import Output
from ..signal.slicing import follow_frame_range
from ..types import Array, Columns, PathLike
from .clusters.clustering import label_pixels
from .columns import concatenate, row_count, take

_BATCH_ROWS = 2**18
"""The most frames in a batch, and the most events unless a single frame has more."""
_BATCH_PIXELS = 4 * 2**20
"""The pixels of the images that are turned into events at once."""


@dataclass(frozen=True)
class Frames:
    """The events of some consecutive frames, sorted by frame. `frame` counts from `first`."""

    first: int
    count: int
    columns: Columns


class ClusterError(FormatError):
    """A cluster that a format cannot hold as one, although it can hold the image."""


class StoredTemplate(Signal):
    """The frames of the file that events come from. The new file keeps their type too."""


class TypeCheck:
    """Finds out, while frames of events are written, whether they fit the type of `like`."""

    def __init__(self, like: Signal | None) -> None:
        self._like = like
        self.fits = isinstance(like, StoredTemplate)

    def watch(self, batches: Iterable[Frames]) -> Iterator[Frames]:
        """Yield the batches, and look at each once the writer has checked its columns."""
        for batch in batches:
            yield batch
            if self.fits and row_count(batch.columns):
                self.fits = self._holds(batch.columns)

    def _holds(self, pixels: Columns) -> bool:
        assert self._like is not None
        height, width = self._like.frame_shape
        y = pixels["y"].astype(np.int64)
        x = pixels["x"].astype(np.int64)
        places = (pixels["frame"] * height + y) * width + x
        sums = pixels["value"]
        if not np.diff(np.sort(places)).all():  # clusters that overlap add up
            _, labels = np.unique(places, return_inverse=True)
            sums = np.bincount(labels, weights=sums)
        with np.errstate(all="ignore"):
            return bool((sums.astype(self._like.data.dtype) == sums).all())


def warn_of_other_columns(columns: Iterable[str], kept: Collection[str]) -> None:
    """Name the columns that a format has no place for."""
    lost = [name for name in columns if name not in kept]
    if lost:
        warn(f"the format cannot store these columns, which are left out: {', '.join(lost)}")


def warn_of_triggers(filename: PathLike) -> None:
    """Say that a new file lacks the triggers of the one that its hits come from."""
    warn(f"{filename} has the hits but not the triggers, which its format cannot store")


def keep_columns(pieces: Iterator[Columns], kept: Collection[str]) -> Iterator[Columns]:
    """Yield framed events with only the columns that a format holds, and warn of the others."""
    for piece in pieces:
        # The position in a scan follows from the frame's number.
        warn_of_other_columns((name for name in piece if not name.startswith("scan_")), kept)
        yield {name: values for name, values in piece.items() if name in kept}


def iter_tables(events: Any, filename: PathLike) -> Iterator[Columns]:
    """Yield what a user gave `write_events` as checked columns.

    That is one table or an iterable of tables: dictionaries, or those of pandas or Arrow.
    """
    is_table = isinstance(events, Mapping) or hasattr(events, "columns")
    tables: Iterable[Any] = [events] if is_table else events
    for table in tables:
        if isinstance(table, Mapping):
            names = list(table)
        else:  # Arrow's `columns` are the data, and those of pandas the names
            names = getattr(table, "column_names", table.columns)
        columns = {str(name): np.asarray(table[name]) for name in names}
        shapes = {values.shape for values in columns.values()}
        if len(shapes) != 1 or any(len(shape) != 1 for shape in shapes):
            raise FormatError(filename, "the events need columns of one length")
        yield columns


def require_column(columns: Columns, name: str, filename: PathLike) -> Array:
    """Return a column of numbers that a writer needs."""
    if name not in columns or columns[name].dtype.kind not in "biuf":
        raise FormatError(filename, f"the events need a column of numbers named {name!r}")
    return columns[name]


def require_whole_numbers(
    values: Array, low: int, high: int, what: str, filename: PathLike
) -> Array:
    """Return values as int64, refusing any that is no whole number from `low` to `high`."""
    if values.dtype.kind not in "biuf":
        raise FormatError(filename, f"{what} must be real numbers, not {values.dtype}")
    if values.dtype.kind == "f":
        fractional = values != np.floor(values)
        if fractional.any():
            cause = f"{what} must be whole numbers, not {values[fractional][0]}; round them first"
            raise FormatError(filename, cause)
    if values.size:
        for value in (values.min().item(), values.max().item()):
            if not low <= value <= high:
                raise FormatError(filename, f"{what} must be from {low} to {high}, not {value}")
    return values.astype(np.int64)


def frames_of_events(
    pieces: Iterator[Columns], filename: PathLike, first: int, last: int | None, like: Signal | None
) -> Iterator[Frames]:
    """Regroup events into batches of whole frames, from frame `first` to before `last`.

    Without `last` they reach to the last event, or to the end of `like` if that comes later.
    """
    if first < 0 or (last is not None and last <= first):
        option = "first_frame" if first < 0 else "last_frame"
        raise OptionError(option, f"first_frame={first} and last_frame={last} select no frames")
    highest = first + limits.FRAMES - 1 if last is None else last - 1
    done = 0  # the number of frames yielded
    pending: list[Columns] = []
    for piece in pieces:
        numbers = require_column(piece, "frame", filename)
        frames = require_whole_numbers(numbers, first, highest, "frame numbers", filename) - first
        piece = piece | {"frame": frames}
        if (frames[1:] < frames[:-1]).any():
            piece = take(piece, np.argsort(frames, kind="stable"))
        pending.append(piece)
        if not len(frames):
            continue
        if piece["frame"][0] < done:
            raise FormatError(filename, "pieces of events must come in the order of their frames")
        # The newest frame is held back, since the next piece may have more of its events.
        newest = int(piece["frame"][-1])
        if newest > done:
            events = concatenate(pending)
            yield from _batch_frames(events, done, newest)
            done = newest
            first_pending_row = np.searchsorted(events["frame"], newest)
            pending = [take(events, slice(first_pending_row, None))]
    if not pending:
        raise FormatError(filename, "there are no events and no columns to write")
    if last is None:
        frames_of_like = like.frames if like else 0
        last = max(first + done + 1, frames_of_like)
    yield from _batch_frames(concatenate(pending), done, last - first)


def _batch_frames(events: Columns, start: int, stop: int) -> Iterator[Frames]:
    """Yield the frames from `start` to before `stop` in batches. The events are sorted by frame."""
    frames = events["frame"]
    while start < stop:
        first_row = int(np.searchsorted(frames, start))
        end = min(stop, start + _BATCH_ROWS)
        if first_row + _BATCH_ROWS < len(frames):
            overflowing_frame = int(frames[first_row + _BATCH_ROWS])
            end = min(end, max(start + 1, overflowing_frame))
        end_row = int(np.searchsorted(frames, end))
        batch = take(events, slice(first_row, end_row))
        yield Frames(start, end - start, batch | {"frame": batch["frame"] - start})
        start = end


def frames_of_images(output: Output, data: Any, threshold: Any = None) -> Iterator[Frames]:
    """Yield the pixels that are not zero, or those above `threshold`, as events."""
    if data.dtype.kind not in "biuf":
        raise FormatError(output.filename, f"the format holds real numbers, not {data.dtype}")
    first = 0
    for slab in output.slabs(data, whole=2):
        height, width = slab.shape[1:]
        images_per_batch = max(1, _BATCH_PIXELS // (height * width))
        for start in range(0, len(slab), images_per_batch):
            images = slab[start : start + images_per_batch]
            kept = images != 0
            if threshold is not None:
                kept &= ~(images <= threshold)  # unlike >, this keeps NaN
            places = np.flatnonzero(kept)
            frame, pixel = np.divmod(places, height * width)
            y, x = np.divmod(pixel, width)
            values = images.reshape(-1)[places]
            yield Frames(first, len(images), {"frame": frame, "y": y, "x": x, "value": values})
            first += len(images)


def sort_by_cluster(pixels: Columns) -> Columns:
    """Sort pixels by frame and cluster. Without a ``cluster`` column, touching pixels form one."""
    if "cluster" not in pixels:
        side = limits.FRAME_SIDE
        raster = (pixels["frame"] * side + pixels["y"]) * side + pixels["x"]
        if (raster[1:] < raster[:-1]).any():
            pixels = take(pixels, np.argsort(raster, kind="stable"))
        labelling = label_pixels(pixels["frame"], pixels["y"], pixels["x"])
        pixels = pixels | {"cluster": labelling.labels}
    return take(pixels, np.lexsort((pixels["cluster"], pixels["frame"])))


def check_positions(columns: Columns, shape: Sequence[int], filename: PathLike) -> Columns:
    """Return the events with ``y`` and ``x`` checked against the frame."""
    checked = {}
    for name, size in zip(("y", "x"), shape, strict=True):
        values = require_column(columns, name, filename)
        checked[name] = require_whole_numbers(values, 0, size - 1, name, filename)
    return columns | checked


def make_template(
    like: Signal | None,
    frame_shape: Any,
    filename: PathLike,
    default: tuple[int, int] | None = None,
) -> Signal:
    """Return the signal whose frame shape and metadata a file of events is to have.

    That is `like`, or else an empty image of `frame_shape` or of the format's `default` shape.
    """
    shape = None if frame_shape is None else kinds.frame_shape(frame_shape)
    if like is not None:
        if shape in (None, like.frame_shape):
            return like
        cause = f"frame_shape={shape} differs from the {like.frame_shape} of like="
        raise OptionError("frame_shape", cause)
    shape = shape or default
    if not shape:
        cause = "write_events needs frame_shape=(height, width), or another file as like="
        raise OptionError("frame_shape", cause)
    limits.require_frame_shape(shape, filename)
    empty_image = np.broadcast_to(np.uint8(0), shape)
    return Signal(empty_image, image_axes(shape), {}, {})


def with_frames(signal: Signal, first: int, count: int) -> Signal:
    """Return the description of `count` frames of a signal from `first`, for a sidecar."""
    if (first, count) == (0, signal.frames):
        return signal
    navigation_axes: list[Axis] = signal.axes[:-2]
    axes = signal.axes[-2:]
    if count > 1:
        # Some frames of a scan are no scan, and become a plain stack.
        axis = navigation_axes[0] if len(navigation_axes) == 1 else stack_axis(count)
        axes = [axis.sample(first, 1, count), *axes]
    metadata = copy_of(signal.metadata)
    follow_frame_range(metadata, signal.frames, range(first, first + count), axes[:-2])
    remove_navigator(metadata)
    return replace(signal, axes=axes, metadata=metadata)
