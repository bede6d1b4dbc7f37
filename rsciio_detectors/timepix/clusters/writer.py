"""Writing clog files, with their idx."""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from ...core.events.columns import find_runs, row_count
from ...core.events.writing import (
    Frames,
    check_positions,
    frames_of_events,
    frames_of_images,
    make_template,
    require_column,
    require_whole_numbers,
    sort_by_cluster,
    with_frames,
)
from ...core.io import limits
from ...core.io.errors import FormatError
from ...core.io.files import companion_to_write, extension_of
from ...core.options.signatures import writer
from ...core.signal.dictionary import Signal
from ...core.signal.metadata import is_number
from ...core.signal.output import Output, writing
from ...core.text import tables
from ...core.types import Array, Columns, PathLike, Tree
from ..pixet.items import as_text, lookup
from ..pixet.metadata import CHIP_SIDE, build_items
from .index import ANY_SHAPE
from .log import LARGEST_VALUE
from .meanings import EPOCHS, FOURTH_VALUES
from .reader import PLUGIN

_NS_PER_SECOND = 1e9


class _FrameTimes(NamedTuple):
    """The two times in each frame's header."""

    starts: Array
    """Dates in seconds, or else nanoseconds."""
    durations: Array


@writer
def file_writer(
    filename: PathLike,
    signal: Tree,
    *,
    threshold: float | None = None,
    sidecar: bool = True,
    progress: bool | None = None,
) -> None:
    """Write images as a log of clusters of touching pixels."""
    images = Signal.from_dict(signal, filename)
    images.require_images(filename)
    limits.require_frame_shape(images.frame_shape, filename)
    with writing(filename, progress) as output:
        batches = frames_of_images(output, images.data, threshold)
        _write_log(output, batches, images, first_frame=0)
        if sidecar:
            output.add_sidecar(images)


def write_events(
    filename: PathLike,
    pieces: Iterator[Columns],
    like: Signal | None,
    *,
    frame_shape: tuple[int, int] | None = None,
    first_frame: int = 0,
    last_frame: int | None = None,
    sidecar: bool = True,
) -> None:
    """Write pixels with a line for each ``cluster``. Clustered hits get a frame for each."""
    model = make_template(like, frame_shape, filename, ANY_SHAPE)
    first_piece = next(pieces, {})
    pieces = chain([first_piece], pieces)
    are_hits = "frame" not in first_piece and "time" in first_piece
    if are_hits:
        batches = _frame_each_cluster(pieces, filename)
    else:
        batches = frames_of_events(pieces, filename, first_frame, last_frame, like)
    with writing(filename) as output:
        count = _write_log(output, batches, model, first_frame)
        if sidecar and (like or frame_shape):
            output.add_sidecar(with_frames(model, first_frame, count), typed=False)


def _frame_each_cluster(pieces: Iterator[Columns], filename: PathLike) -> Iterator[Frames]:
    """Yield clustered hits with a frame for each cluster, which starts at its earliest hit."""
    frame_count = 0
    for hits in pieces:
        if not row_count(hits):
            continue
        within_one_chip = max(hits["y"].max(), hits["x"].max()) < CHIP_SIDE
        chips_overlap = np.any(hits.get("chip")) and within_one_chip
        if "cluster" not in hits or chips_overlap:
            cause = "a clog needs clusters in one image: read the hits with clusters=True"
            raise FormatError(filename, f"{cause}, and several chips with layout=")
        clusters = find_runs(hits["cluster"])
        time = require_column(hits, "time", filename)
        cluster_starts = np.minimum.reduceat(time, clusters.firsts)
        start = cluster_starts[clusters.labels]
        value_name = _find_first_column(hits, ("energy", "value")) or "tot"
        columns = {
            "frame": clusters.labels,
            "value": require_column(hits, value_name, filename),
            "toa": hits["time"] - start,
            "start": start,
        }
        yield Frames(frame_count, len(clusters.firsts), hits | columns)
        frame_count += len(clusters.firsts)


def _find_first_column(columns: Columns, names: tuple[str, ...]) -> str | None:
    """Return the first of `names` that is among the columns, or None."""
    return next((name for name in names if name in columns), None)


def _find_frame_times(signal: Signal) -> _FrameTimes:
    """Return the times of each of a signal's frames. Those that it does not state are 0."""
    items = build_items(PLUGIN, signal, signal.frames).tree()
    starts = _find_frame_values(items, "Start time (ns)", signal.frames)
    if starts is None:
        starts = _find_frame_values(items, "Start time", signal.frames)
        earliest_date, _ = EPOCHS
        if starts is not None and starts[0] < earliest_date:
            # A reader takes starts that are no dates as nanoseconds.
            starts = np.round(starts * _NS_PER_SECOND, decimals=6)
    if starts is None:
        starts = np.zeros(signal.frames)
    durations = _find_frame_values(items, "Acq time", signal.frames)
    if durations is None:
        durations = np.zeros(signal.frames)
    return _FrameTimes(starts, durations)


def _find_frame_values(items: Tree, name: str, frame_count: int) -> Array | None:
    """Return an item for each frame, or None unless it is one number or a finite one for each."""
    value = lookup(items, name)
    if is_number(value) or (np.shape(value) == (frame_count,) and np.isfinite(value).all()):
        return np.broadcast_to(np.float64(value), frame_count)
    return None


def _write_log(output: Output, batches: Iterable[Frames], signal: Signal, first_frame: int) -> int:
    """Write the log and its idx, and return the number of frames.

    The headers have the times of the frames of `signal`, from its frame `first_frame` on.
    """
    filename = output.filename
    if extension_of(filename) == "plog":
        raise FormatError(filename, "too little is known of plog to write it; save as clog")
    log = output.open()
    idx = output.open(companion_to_write(filename, "idx"))
    output.remove(companion_to_write(filename, "info"))  # it would describe an older log
    signal_times = _find_frame_times(signal)
    count = 0
    for batch in batches:
        pixels = sort_by_cluster(check_positions(batch.columns, signal.frame_shape, filename))
        contents = _render_clusters(pixels, batch.count, filename)
        if "start" in pixels:
            first_pixels = find_runs(pixels["frame"]).firsts
            times = _FrameTimes(pixels["start"][first_pixels], durations=np.zeros(batch.count))
        else:
            frames = first_frame + batch.first + np.arange(batch.count)
            frames = np.minimum(frames, signal.frames - 1)  # any further ones repeat the last
            times = _FrameTimes(signal_times.starts[frames], signal_times.durations[frames])
        records = _add_headers(contents, times, first_number=count + 1)
        count += len(records)
        # As in Pixet's idx, an entry points at the line end before the F.
        edges = np.cumsum([log.tell(), *map(len, records)])
        idx.write(edges[:-1].astype("<i8").tobytes())
        log.write(b"".join(records))
    if not count:
        raise FormatError(filename, "there are no hits to write")
    return count


def _add_headers(contents: list[bytes], times: _FrameTimes, first_number: int) -> list[bytes]:
    """Return each frame's lines after its header. A blank line precedes all but frame 1."""
    records = []
    frames = zip(contents, times.starts.tolist(), times.durations.tolist(), strict=True)
    for number, (content, start, duration) in enumerate(frames, start=first_number):
        header = f"Frame {number} ({as_text(start).strip()}, {as_text(duration)}s)\n"
        if number > 1:
            header = "\n" + header
        records.append(header.encode() + content)
    return records


def _render_clusters(pixels: Columns, frame_count: int, filename: PathLike) -> list[bytes]:
    """Return the text of each frame: a line for each cluster, with a bracket for each pixel."""
    values = require_column(pixels, "value", filename)
    if values.dtype.kind != "f":
        values = require_whole_numbers(values, -LARGEST_VALUE, LARGEST_VALUE, "values", filename)
    elif values.dtype.itemsize > 8 or not (np.abs(values) <= LARGEST_VALUE).all():
        raise FormatError(filename, "a clog holds finite values up to 2**53; save as pmf or den")
    cells = [pixels["x"], pixels["y"], values]
    if fourth := _find_first_column(pixels, FOURTH_VALUES):
        cells.append(require_column(pixels, fourth, filename))
    first_pixels = find_runs(pixels["frame"], pixels["cluster"]).firsts

    # A table has one byte between cells and one after a row. They are widened afterwards.
    ends = np.full(len(values), ord("]"), np.uint8)
    ends[first_pixels - 1] = ord("\n")  # the -1 of the first cluster ends the last one
    content = b"["
    if len(values):
        content += tables.render(cells, separator=b",", ends=ends)
    content = content.replace(b",nan", b"")  # a pixel without a fourth value
    content = content.replace(b",", b", ")
    content = content.replace(b"]", b"] [")
    content = content.replace(b"\n", b"] \n[")

    first_lines = np.searchsorted(pixels["frame"][first_pixels], np.arange(frame_count + 1))
    edges = tables.row_starts(content)[first_lines]
    return [content[start:stop] for start, stop in pairwise(edges.tolist())]
