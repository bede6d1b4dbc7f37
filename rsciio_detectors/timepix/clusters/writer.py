"""Writing clog files, with their idx."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from ...core.events.columns import find_runs, row_count, take
from ...core.events.writing import (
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
    warn_of_other_columns,
    warn_of_triggers,
    with_frames,
)
from ...core.io import limits
from ...core.io.errors import FormatError, warn
from ...core.io.files import companion_to_write, extension_of
from ...core.options.signatures import writer
from ...core.signal.dictionary import Signal
from ...core.signal.metadata import copy_of, get_item, is_number, set_item
from ...core.signal.output import Output, writing
from ...core.text import tables
from ...core.types import Array, Columns, PathLike, Tree
from ..pixet.hits import TRIGGER, has_tdc_triggers, list_marker_kinds
from ..pixet.items import as_text, lookup
from ..pixet.metadata import CHIP_SIDE, KEV, TOT, build_items, were_counted
from .index import ANY_SHAPE
from .log import LARGEST_VALUE
from .meanings import EPOCHS, FOURTH_VALUES
from .reader import PLUGIN

_NS_PER_SECOND = 1e9
_PIXEL_COLUMNS = ("frame", "cluster", "y", "x", "value")
_HIT_COLUMNS = ("run", "chip", "cluster", "y", "x", "time", "toa", "ftoa", "tot")
"""What a log of hits holds in some form. An energy takes the place of the ToT."""
_COUNTS = "Counts"
_NODES_OF_HITS = {"TimepixEvents", "TPX3"}
_HIT_VALUES = ("energy", "value", "tot")
_QUANTITY_BY_COLUMN = {"energy": KEV.quantity, "tot": TOT.quantity}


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
        value_name = _find_first_column(first_piece, _HIT_VALUES) or "tot"
        model = _state_quantity(model, value_name)
        if has_tdc_triggers(model) or TRIGGER in list_marker_kinds(model):
            warn_of_triggers(filename)
        fourth = None  # a reader takes it for a time
        type_check = TypeCheck(like=None)
        batches = _frame_each_cluster(pieces, value_name, filename)
    else:
        fourth = _find_first_column(first_piece, FOURTH_VALUES)
        pieces = keep_columns(pieces, (*_PIXEL_COLUMNS, fourth or "toa"))
        type_check = TypeCheck(like)
        batches = frames_of_events(pieces, filename, first_frame, last_frame, like)
    with writing(filename) as output:
        count = _write_log(output, type_check.watch(batches), model, first_frame)
        if sidecar and (like or frame_shape):
            saved = with_frames(model, first_frame, count)
            extras = {"fourth_value": fourth} if fourth else {}
            if not are_hits and _stores_counts(model):
                extras["quantity"] = _COUNTS
            output.add_sidecar(saved, extras=extras, typed=type_check.fits)


def _stores_counts(like: Signal) -> bool:
    """Tell whether the counts of a signal are stored values, and not numbers of events."""
    if get_item(like.metadata, "Signal.quantity") != _COUNTS:
        return False
    are_of_hits = bool(like.original_metadata.keys() & _NODES_OF_HITS)
    return not (are_of_hits or were_counted(like.metadata))


def _state_quantity(signal: Signal, value_name: str) -> Signal:
    """Return the image of some hits with the quantity of the column that is written."""
    if value_name not in _QUANTITY_BY_COLUMN:
        return signal
    metadata = copy_of(signal.metadata)
    set_item(metadata, "Signal.quantity", _QUANTITY_BY_COLUMN[value_name])
    return replace(signal, metadata=metadata)


def _frame_each_cluster(
    pieces: Iterator[Columns], value_name: str, filename: PathLike
) -> Iterator[Frames]:
    """Yield clustered hits with a frame for each cluster, which starts at its earliest hit."""
    frame_count = 0
    runs_seen: set[int] = set()
    for hits in pieces:
        warn_of_other_columns(hits, (*_HIT_COLUMNS, value_name))
        if not row_count(hits):
            continue
        y = require_column(hits, "y", filename)
        x = require_column(hits, "x", filename)
        within_one_chip = max(y.max(), x.max()) < CHIP_SIDE
        chips_overlap = np.any(hits.get("chip")) and within_one_chip
        if "cluster" not in hits or chips_overlap:
            cause = "a clog needs clusters in one image: read the hits with clusters=True"
            raise FormatError(filename, f"{cause}, and several chips with layout=")
        runs = hits.get("run", np.zeros(len(x), np.int64))
        runs_seen.update(runs[find_runs(runs).firsts].tolist())
        if len(runs_seen) > 1:
            warn("a clog cannot store the column run, so its clock restarts with each run")
        if (hits["cluster"][1:] < hits["cluster"][:-1]).any():
            order = np.lexsort((hits["cluster"], runs))
            hits = take(hits, order)
            runs = runs[order]
        clusters = find_runs(runs, hits["cluster"])
        time = require_column(hits, "time", filename)
        cluster_starts = np.minimum.reduceat(time, clusters.firsts)
        start = cluster_starts[clusters.labels]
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
        raise FormatError(
            filename, "plog is read-only, since too little is known of the format; save as clog"
        )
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
        if (np.abs(cells[-1]) > LARGEST_VALUE).any():
            raise FormatError(filename, f"a clog holds a finite {fourth} of up to 2**53")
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
