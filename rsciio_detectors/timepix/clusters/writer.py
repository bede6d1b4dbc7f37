"""Writing clog files, with their idx."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from ...core.events.columns import row_count, runs_of
from ...core.events.writing import (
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
from ..pixet.metadata import CHIP_SIDE, items_for
from .meanings import EPOCHS, FOURTH_VALUES
from .reader import PLUGIN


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
    checked = Signal.from_dict(signal, filename)
    checked.require_images(filename)
    limits.require_frame_shape(checked.frame_shape, filename)
    with writing(filename, progress) as output:
        _write(output, frames_of_images(output, checked.data, threshold), checked, 0)
        if sidecar:
            output.add_sidecar(checked)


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
    model = template(like, frame_shape, filename, (limits.FRAME_SIDE, limits.FRAME_SIDE))
    first = next(pieces, {})
    pieces = chain([first], pieces)
    are_hits = "frame" not in first and "time" in first
    if are_hits:
        batches = _frames_of_hits(pieces, filename)
    else:
        batches = frames_of_events(pieces, filename, first_frame, last_frame, like)
    with writing(filename) as output:
        count = _write(output, batches, model, first_frame)
        if sidecar and (like or frame_shape):
            output.add_sidecar(with_frames(model, first_frame, count), typed=False)


def _frames_of_hits(pieces: Iterator[Columns], filename: PathLike) -> Iterator[Frames]:
    done = 0
    for hits in filter(row_count, pieces):
        within_one_chip = max(hits["y"].max(), hits["x"].max()) < CHIP_SIDE
        chips_overlap = np.any(hits.get("chip")) and within_one_chip
        if "cluster" not in hits or chips_overlap:
            cause = "a clog needs clusters in one image: read the hits with clusters=True"
            raise FormatError(filename, f"{cause}, and several chips with layout=")
        frame, firsts = runs_of(hits["cluster"])
        start = np.minimum.reduceat(column(hits, "time", filename), firsts)[frame]
        measure = next((name for name in ("energy", "value") if name in hits), "tot")
        value = column(hits, measure, filename)
        columns = {"frame": frame, "value": value, "toa": hits["time"] - start, "start": start}
        yield Frames(done, len(firsts), hits | columns)
        done += len(firsts)


def _times(signal: Signal) -> tuple[Array, Array]:
    """Return the start and the duration of each of a signal's frames, as the headings give them."""
    tree = items_for(PLUGIN, signal, signal.frames).tree()

    def numbers(name: str) -> Array | None:
        value = lookup(tree, name)
        usable = is_number(value) or (
            np.shape(value) == (signal.frames,) and np.isfinite(value).all()
        )
        return np.broadcast_to(np.float64(value), signal.frames) if usable else None

    starts, durations = numbers("Start time (ns)"), numbers("Acq time")
    if starts is None and (starts := numbers("Start time")) is not None and starts[0] < EPOCHS[0]:
        starts = np.round(starts * 1e9, 6)
    zeros = np.zeros(signal.frames)
    return zeros if starts is None else starts, zeros if durations is None else durations


def _write(output: Output, batches: Iterable[Frames], signal: Signal, first: int) -> int:
    filename = output.filename
    if extension_of(filename) == "plog":
        raise FormatError(filename, "too little is known of plog to write it; save as clog")
    handle, idx = output.open(), output.open(companion_to_write(filename, "idx"))
    output.remove(companion_to_write(filename, "info"))
    times, count = _times(signal), 0
    for frames in batches:
        pixels = clustered(positions(frames.columns, signal.frame_shape, filename))
        content, edges = _lines(pixels, frames.count, filename)
        known = np.minimum(first + frames.first + np.arange(frames.count), signal.frames - 1)
        starts, durations = (values[known] for values in times)
        if "start" in pixels:
            starts, durations = pixels["start"][runs_of(pixels["frame"])[1]], np.zeros(frames.count)
        records = []
        for k, (start, duration) in enumerate(
            zip(starts.tolist(), durations.tolist(), strict=True)
        ):
            count += 1
            heading = f"Frame {count} ({as_text(start).strip()}, {as_text(duration)}s)\n"
            records.append(
                (b"\n" if count > 1 else b"") + heading.encode() + content[edges[k] : edges[k + 1]]
            )
        # As Pixet's, an entry points at the line end before the F.
        places = np.cumsum([handle.tell(), *map(len, records)])[:-1]
        idx.write(places.astype("<i8").tobytes())
        handle.write(b"".join(records))
    if not count:
        raise FormatError(filename, "there are no hits to write")
    return count


def _lines(pixels: Columns, frames: int, filename: PathLike) -> tuple[bytes, list[int]]:
    """Return a line of brackets for each cluster, and where the lines of each frame begin."""
    values = column(pixels, "value", filename)
    if values.dtype.kind != "f":
        values = whole_numbers(values, -(2**53), 2**53, "values", filename)
    elif values.dtype.itemsize > 8 or not (np.abs(values) <= 2**53).all():
        raise FormatError(filename, "a clog holds finite values up to 2**53; save as pmf or den")
    cells = [pixels["x"], pixels["y"], values]
    if fourth := next((name for name in FOURTH_VALUES if name in pixels), None):
        cells.append(column(pixels, fourth, filename))
    firsts = runs_of(pixels["frame"], pixels["cluster"])[1]
    ends = np.full(len(values), ord("]"), np.uint8)
    ends[firsts - 1] = ord("\n")
    content = b"[" + tables.render(cells, b",", ends) if len(values) else b"["
    for plain, punctuated in ((b",nan", b""), (b",", b", "), (b"]", b"] ["), (b"\n", b"] \n[")):
        content = content.replace(plain, punctuated)
    lines = np.searchsorted(pixels["frame"][firsts], np.arange(frames + 1))
    return content, tables.row_starts(content)[lines].tolist()
