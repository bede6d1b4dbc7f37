"""Finding the frames of a text file, and without a dsc also their layout, size and type."""

from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from ...core.frames.source import FrameSource, find_intact_frames
from ...core.io import limits
from ...core.io.errors import FormatError, warn
from ...core.io.files import DataFile, extension_of, find_companion
from ...core.options.given import Options
from ...core.text.characters import TextFile
from ...core.text.tables import Table
from ...core.types import Array
from ..pixet.dsc import MATRIX, SPARSE_X, SPARSE_XY, Description, FrameType
from ..pixet.layout import round_up_to_chips
from .found import (
    FoundFrames,
    count_usable_frames,
    find_type_name,
    make_missing_dsc_error,
    require_one_layout,
)
from .outline import Outline, outline_frames
from .sparse import ANY_SHAPE, read_idx_offsets
from .text import TextLists, TextMatrices, last_line_is_whole

_LIST_COLUMNS = {SPARSE_X: 2, SPARSE_XY: 3}
_ANY_HEIGHT = 2**62
"""More rows than a file can have, so that all of them are one frame."""
_HISTOGRAM_SAMPLE_LINES = 8
_FEWEST_BINS = 8
_BIN_WIDTH_TOLERANCE = 0.01


def index_text_with_dsc(text: TextFile, dsc: Description, options: Options) -> FoundFrames:
    """Return the whole frames of a text file that a dsc describes."""
    table = Table.sniff(text)
    require_one_layout(dsc)
    kind = dsc.types[0]
    columns = _count_columns(kind)
    # If the first line is also the last it may be truncated, which is reported as such below.
    first_line_differs = (
        table.columns not in (0, columns) and text.next_line(table.start) < text.size
    )
    if first_line_differs and not options.salvage:
        cause = f"its dsc implies {columns} values in a line, but the first has {table.columns}"
        raise text.error(table.start, cause)
    table.require_plain_commas()
    height = kind.shape[0] if kind.layout == MATRIX else None
    outline = outline_frames(table, height, options.workers, type_is_known=True)
    index = _keep_whole_frames(table, outline, kind, dsc, options.salvage)
    return FoundFrames(index, dsc.types, partial(_make_source, table))


def index_text_without_dsc(
    text: TextFile, shape: tuple[int, int] | None, dtype: DTypeLike | None, options: Options
) -> FoundFrames:
    """Return the whole frames of a text file. The text decides a `shape` or `dtype` of None."""
    try:
        table = Table.sniff(text)
    except FormatError as error:
        cause = f"this is not a Timepix frame: {error.cause}"
        raise FormatError(text.path, cause, error.place) from None
    layout = _guess_layout(table, shape)
    height = None
    if layout == MATRIX:
        if shape is None and extension_of(text.path) == "pmf":
            # Nothing separates the matrices of a pmf, so they are taken to be square.
            shape = (table.columns, table.columns)
        height = shape[0] if shape else _ANY_HEIGHT
    outline = outline_frames(table, height, options.workers, type_is_known=dtype is not None)
    if layout == MATRIX:
        if shape is None:
            shape = (int(outline.index["rows"][0]), table.columns)
        limits.require_frame_shape(shape, text.path)
        _warn_of_histograms(table)
    if not dtype:
        dtype = np.float64 if outline.has_fractions else np.int64
    kind = FrameType(find_type_name(dtype), layout, shape or ANY_SHAPE)
    index = _keep_whole_frames(table, outline, kind, dsc=None, salvage=options.salvage)
    if shape is None:
        unbounded = _make_source(table, kind, index)
        kind = kind._replace(shape=_measure_shape(unbounded, options))
    return FoundFrames(index, [kind] * len(index), partial(_make_source, table))


def _guess_layout(table: Table, shape: tuple[int, int] | None) -> str:
    """Tell a matrix from a list of pixels by the first row, and refuse what can be neither."""
    path = table.text.path
    has_given_width = shape is not None and table.columns == shape[1]
    if table.columns < _LIST_COLUMNS[SPARSE_X] and not has_given_width:
        raise FormatError(path, "this is not a Timepix frame: it has no rows of numbers")
    table.require_plain_commas()
    # Pixet separates the values of a list by tabs, and those of a matrix by spaces.
    if table.columns > _LIST_COLUMNS[SPARSE_XY] or (has_given_width and not table.tabbed):
        return MATRIX
    if table.columns != _LIST_COLUMNS[SPARSE_X]:
        return SPARSE_XY
    if shape is None:
        doubt = (
            "a file of two columns either lists pixel indices, which need the frame's width, or "
            "is not a Timepix frame"
        )
        raise make_missing_dsc_error(path, doubt, "frame_shape=")
    return SPARSE_X


def _count_columns(kind: FrameType) -> int:
    """Return the number of values in each line of a frame."""
    if kind.layout == MATRIX:
        return kind.shape[1]
    return _LIST_COLUMNS[kind.layout]


def _make_source(table: Table, kind: FrameType, index: Array) -> FrameSource:
    """Return the source of the frames in `index`, which all have the type `kind`."""
    path = table.text.path
    if kind.layout == MATRIX:
        return TextMatrices(path=path, index=index, shape=kind.shape, dtype=kind.dtype, table=table)
    return TextLists(
        path=path,
        index=index,
        shape=kind.shape,
        dtype=kind.dtype,
        table=table,
        columns=_count_columns(kind),
    )


def _keep_whole_frames(
    table: Table, outline: Outline, kind: FrameType, dsc: Description | None, salvage: bool
) -> Array:
    """Return the index of the frames to use. Salvage drops a truncated last frame."""
    text = table.text
    index = outline.index
    count = len(index)
    last_frame_rows = int(index["rows"][-1])
    if kind.layout == MATRIX:
        is_truncated = last_frame_rows < kind.shape[0]
    else:
        expected = len(dsc.types) if dsc else _count_frames_by_idx(text.file, index)
        if count > 1 and not last_frame_rows and expected in (None, count - 1):
            return index[:-1]  # a # after the last frame starts no further one
        is_truncated = expected is not None and count < expected
    # Without a final newline the last number may lack digits, which matters in a suspect file.
    lacks_frames = dsc is not None and count < len(dsc.types)
    is_suspect = count > 1 and (salvage or lacks_frames)
    if not outline.ends_with_newline:
        if is_suspect or not last_line_is_whole(table, _count_columns(kind)):
            is_truncated = True
    if not is_truncated and (dsc is None or count == len(dsc.types)):
        return index
    whole = count - 1 if is_truncated else count
    end = str(text.error(text.size, "").place)
    usable = count_usable_frames(
        text.file, dsc, whole=whole, has_rest=is_truncated, end=end, salvage=salvage
    )
    return index[:usable]


def _count_frames_by_idx(file: DataFile, index: Array) -> int | None:
    """Return the number of frames by the idx, or None unless it agrees with the ``#`` lines."""
    path = find_companion(file.path, "idx")
    if path is None:
        return None
    stated = read_idx_offsets(DataFile.at(path))
    shared = min(len(stated), len(index) - 1)
    agrees = np.array_equal(stated[:shared], index["start"][1 : shared + 1])
    others_are_beyond_end = (stated[shared:] >= file.size).all()
    if agrees and others_are_beyond_end:
        return len(stated) + 1
    return None


def _warn_of_histograms(table: Table) -> None:
    """Warn of a histogram that Pixet exported: a row of bins, then a row of counts, and so on."""
    stop = table.start
    for _ in range(_HISTOGRAM_SAMPLE_LINES):
        stop = table.text.next_line(stop)
    try:
        buffer = table.text.padded(table.start, stop)
        rows = table.parse(buffer, table.start, table.columns, np.float64)
    except FormatError:
        return  # reading the frame reports it
    with np.errstate(all="ignore"):
        steps = np.diff(rows)
        is_even_step = np.isclose(steps, steps[:, :1], rtol=_BIN_WIDTH_TOLERANCE)
        are_bins = np.asarray(((steps > 0) & is_even_step).all(axis=1))
    rows_alternate = are_bins[::2].all() and not are_bins[1::2].any()
    if len(rows) > 1 and table.columns >= _FEWEST_BINS and rows_alternate:
        warn("its rows look like alternating bins and counts of histograms, not like a frame")


def _measure_shape(source: FrameSource, options: Options) -> tuple[int, int]:
    """Return the whole chips that hold all pixels of lists that are read with `ANY_SHAPE`."""

    def find_largest_y_and_x(numbered_batch: tuple[int, FrameSource]) -> Array:
        _, batch = numbered_batch
        listed = [pixels.places for pixels in batch.listed(np.arange(len(batch)))]
        places = np.concatenate([[0], *listed])  # the 0 is for frames without any pixel
        y, x = np.divmod(places, limits.FRAME_SIDE)
        return np.array([y.max(), x.max()])

    try:
        if options.salvage:
            source = source.take(find_intact_frames(source, options.workers))
        corners = list(options.workers.map(find_largest_y_and_x, source.batches()))
    except FormatError as error:
        cause = f"this is not a Timepix frame of x, y and value: {error.cause}"
        raise FormatError(error.filename, cause, error.place) from None
    last_row, last_column = np.max(corners, axis=0)
    return round_up_to_chips(int(last_row), int(last_column))
