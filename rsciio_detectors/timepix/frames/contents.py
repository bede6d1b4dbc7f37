"""Working out what a data file holds, with its dsc or without."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.frames.raw import RawFrames
from ...core.frames.source import FrameSource, frame_index, intact_among, intact_frames
from ...core.io import limits
from ...core.io.errors import FormatError, salvage_or_raise, warn
from ...core.io.files import DataFile, companion, extension_of
from ...core.options.given import Options
from ...core.text.characters import TextFile
from ...core.text.tables import Table
from ...core.types import Array
from ..pixet.dsc import MATRIX, SPARSE_X, SPARSE_XY, Description, FrameType, read_dsc
from ..pixet.items import TYPES, Items
from ..pixet.layout import whole_chips
from ..pixet.subframes import Subframe, name_in_file
from . import locate
from .records import listed_types
from .sparse import IDX, BinaryLists, frame_limits, record_type
from .text import TextLists, TextMatrices, last_line_is_whole, outline

_SAMPLE = 8192
_NUMERIC = b'0123456789 \t\r\n.,;-+#"eE'
_COLUMNS = {SPARSE_X: 2, SPARSE_XY: 3}


@dataclass(frozen=True)
class _Found:
    """The intact frames of a file."""

    index: Array
    types: list[FrameType]
    source: Callable[[FrameType, Array], FrameSource]
    """Makes the source of some rows of the index."""


def open_frames(
    data: Path, shape: tuple[int, int] | None, dtype: Any, options: Options
) -> list[Subframe]:
    """Return the subframes of a data file, in the order in which they first appear."""
    text = TextFile.at(data)
    dsc = _description(data, text.file, options.salvage)
    if dsc is not None and shape not in (None, dsc.types[0].shape):
        raise ValueError(f"frame_shape={shape} differs from the dsc's {dsc.types[0].shape}")
    if not _is_text(text, dsc, dtype):
        found = _binary(text.file, dsc, shape, dtype, options.salvage)
    elif dsc is None:
        found = _bare_text(text, shape, dtype, options)
    else:
        found = _described_text(Table.sniff(text), dsc, options)

    items = dsc.items if dsc else Items(0, {})
    names = [*items.texts("Frame name"), *[None] * len(found.index)]
    groups: dict[tuple[str | None, FrameType], list[int]] = {}
    for number, key in enumerate(zip(names, found.types[: len(found.index)], strict=False)):
        groups.setdefault(
            key if number < items.count or not groups else next(iter(groups)), []
        ).append(number)
    limits.require_at_most(len(groups), limits.ITEM_KINDS, "the number of subframes", data)
    subframes = []
    for (name, kind), numbers in groups.items():
        rows = np.array(numbers)
        source = found.source(kind, found.index[rows])
        intact = None
        if options.salvage:
            intact = intact_among(intact_frames(source, options.workers), len(rows))
            source, rows = source.take(intact), rows[intact]
        title = f"{data.stem} {name or kind.name}" if len(groups) > 1 else None
        subframes.append(
            Subframe(name or name_in_file(data), source, items.take(rows), title, intact)
        )
    return subframes


def _description(data: Path, file: DataFile, salvage: bool) -> Description | None:
    if (path := locate.dsc_file(data)) is None:
        return None
    dsc = read_dsc(path, salvage)
    if not dsc.items.by_name and (main := locate.main_dsc_file(data)):
        items = read_dsc(main, salvage).items
        dsc = replace(dsc, items=items) if items.count == len(dsc.types) else dsc
    described = len(dsc.types)
    if dsc.stated_count != described:
        warn(f"the dsc counts {dsc.stated_count} frames, but describes {described}")
        alike = len(set(dsc.types)) == len(set(dsc.items.texts("Frame name"))) == 1
        if alike and described < dsc.stated_count <= min(file.size + 1, limits.FRAMES):
            return replace(dsc, types=dsc.types[:1] * dsc.stated_count)
    return dsc


def _is_text(text: TextFile, dsc: Description | None, dtype: Any) -> bool:
    """Go by the content, since the dsc's A or B can be wrong."""
    sample = text.read(0, _SAMPLE)
    says_binary = dsc.says_binary if dsc else dtype is not None
    if not sample:
        return not says_binary
    if not says_binary:
        return sum(byte < 32 and byte not in b"\t\r\n" for byte in sample) <= len(sample) // 16
    # Small binary values can look like UTF-16, and a constant frame like one long word.
    others = len(sample.translate(None, _NUMERIC))
    has_rows = b"\n" in sample or b"\r" in sample or (text.unit == "u1" and b" " in sample)
    has_numbers = len(sample.translate(None, b"0123456789#")) < len(sample)
    return has_rows and has_numbers and others <= len(sample) // (16 if text.unit == "u1" else 128)


def _usable(
    file: DataFile, whole: int, has_rest: bool, dsc: Description | None, place: str, salvage: bool
) -> int:
    """Return how many of the `whole` frames to use, if they are not what the dsc describes."""
    expected = len(dsc.types) if dsc else whole + has_rest
    if whole < expected or not whole:
        cause = f"the file is cut short: it has {whole} whole frames"
        cause += f", and its dsc describes {expected}" if dsc else ", and part of one"
        salvage_or_raise(FormatError(file.path, cause, f"frame {whole}, {place}"), salvage, whole)
    elif whole > expected or has_rest:
        cause = f"it goes on after the {expected} frames that its dsc describes"
        salvage_or_raise(FormatError(file.path, cause, f"frame {expected}"), salvage, expected)
    return min(whole, expected)


def _missing_dsc(path: str, what: str, instead: str) -> FormatError:
    name = Path(path).name
    return FormatError(path, f"{name}.dsc is missing, and {what}; without it, give {instead}")


def _type_name(dtype: Any) -> str:
    names = [name for name, code in TYPES.items() if np.dtype(code) == np.dtype(dtype)]
    if not names:
        raise ValueError(f"dtype must be a type that Pixet saves, such as int16, not {dtype!r}")
    return names[0]


def _binary(
    file: DataFile, dsc: Description | None, shape: Any, dtype: Any, salvage: bool
) -> _Found:
    if dsc is not None:
        types = dsc.types
    elif not _are_whole_matrices(file, shape, dtype) and (
        listed := listed_types(file, shape, None if dtype is None else _type_name(dtype))
    ):
        types = listed
    elif shape is None or dtype is None:
        what = "this is either binary matrices or no Timepix frame"
        raise _missing_dsc(file.path, what, "frame_shape= and dtype=")
    else:
        types = [FrameType(_type_name(dtype), MATRIX, shape)]
        types *= max(1, file.size // (math.prod(shape) * types[0].dtype.itemsize))

    def source(kind: FrameType, index: Array) -> FrameSource:
        if kind.layout == MATRIX:
            return replace(RawFrames.at(file, index["start"], kind.shape, kind.dtype), index=index)
        fields: Any = {"shape": kind.shape, "dtype": kind.dtype, "record": record_type(kind)}
        return BinaryLists(path=file.path, index=index, file=file, **fields)

    if _one_layout(types, dsc) == MATRIX:
        sizes = {kind: math.prod(kind.shape) * kind.dtype.itemsize for kind in set(types)}
        edges = np.cumsum([0, *(sizes[kind] for kind in types)])
        whole = int((edges[1:] <= file.size).sum())
        has_rest = file.size > edges[whole]
    else:
        edges = np.zeros(1, np.int64)
        if len(types) > 1:
            if (idx := companion(file.path, "idx")) is None:
                cause = f"{Path(file.path).name}.idx is missing, and only it tells where frames end"
                raise FormatError(file.path, cause)
            edges = frame_limits(file, DataFile.at(idx), types)
            if len(edges) < len(types):
                fault = FormatError(idx, f"it ends after {len(edges)} of {len(types)} frames")
                salvage_or_raise(fault, salvage, len(edges) - 1)
        last_is_whole = (file.size - edges[-1]) % record_type(types[-1]).itemsize == 0
        if len(edges) == len(types) and edges[-1] <= file.size and last_is_whole:
            edges = np.append(edges, file.size)
        whole, has_rest = int((edges[1:] <= file.size).sum()), False
    count = _usable(file, whole, has_rest, dsc, f"byte {file.size}", salvage)
    return _Found(frame_index(edges[:count], edges[1 : count + 1]), types, source)


def _are_whole_matrices(file: DataFile, shape: Any, dtype: Any) -> bool:
    if shape is None or dtype is None:
        return False
    return not file.size % (math.prod(shape) * np.dtype(dtype).itemsize)


def _one_layout(types: list[FrameType], dsc: Description | None) -> str:
    if dsc is not None and len({(kind.layout, kind.shape) for kind in set(types)}) > 1:
        raise FormatError(dsc.path, "the frames differ in their size or their layout")
    return types[0].layout


def _text_source(table: Table) -> Callable[[FrameType, Array], FrameSource]:
    def source(kind: FrameType, index: Array) -> FrameSource:
        fields: Any = {"path": table.text.path, "shape": kind.shape, "dtype": kind.dtype}
        if kind.layout == MATRIX:
            return TextMatrices(index=index, table=table, **fields)
        return TextLists(index=index, table=table, columns=_COLUMNS[kind.layout], **fields)

    return source


def _whole_text_frames(
    table: Table,
    index: Array,
    ends_with_newline: bool,
    kind: FrameType,
    dsc: Description | None,
    salvage: bool,
) -> Array:
    """Return the index without a last frame that is cut short."""
    columns = _COLUMNS.get(kind.layout, kind.shape[1])
    if kind.layout == MATRIX:
        is_truncated = index["rows"][-1] < kind.shape[0]
    else:
        expected = len(dsc.types) if dsc else _frames_by_idx(table.text.file, index)
        if (
            len(index) > 1
            and not index["rows"][-1]
            and len(index) - 1 == (expected or len(index) - 1)
        ):
            return index[:-1]  # a # after the last frame
        is_truncated = len(index) < (expected or 0)
    # Without a final newline the last number may be cut, which matters once the file is suspect.
    is_suspect = len(index) > 1 and (salvage or (dsc is not None and len(index) < len(dsc.types)))
    if not ends_with_newline and (is_suspect or not last_line_is_whole(table, columns)):
        is_truncated = True
    if not is_truncated and (dsc is None or len(index) == len(dsc.types)):
        return index
    place = str(table.text.error(table.text.size, "").place)
    return index[
        : _usable(table.text.file, len(index) - is_truncated, is_truncated, dsc, place, salvage)
    ]


def _frames_by_idx(file: DataFile, index: Array) -> int | None:
    """Return the number of frames by the idx, if it agrees with the separators that are there."""
    if (path := companion(file.path, "idx")) is None:
        return None
    content = DataFile.at(path).read_all(limits.TABLE_BYTES)
    stated = np.frombuffer(content, IDX, len(content) // IDX.itemsize)["dataPos"]
    shared = min(len(stated), len(index) - 1)
    agrees = np.array_equal(stated[:shared], index["start"][1 : shared + 1])
    return len(stated) + 1 if agrees and (stated[shared:] >= file.size).all() else None


def _described_text(table: Table, dsc: Description, options: Options) -> _Found:
    kind = dsc.types[0]
    height = kind.shape[0] if _one_layout(dsc.types, dsc) == MATRIX else None
    columns = _COLUMNS.get(kind.layout, kind.shape[1])
    if table.columns not in (0, columns) and table.text.next_line(table.start) < table.text.size:
        if not options.salvage:
            cause = f"by its dsc a line has {columns} values, but the first has {table.columns}"
            raise table.text.error(table.start, cause)
    table.require_plain_commas()
    found = outline(table, height, True, options.workers)
    index = _whole_text_frames(
        table, found.index, found.ends_with_newline, kind, dsc, options.salvage
    )
    return _Found(index, dsc.types, _text_source(table))


def _bare_text(text: TextFile, shape: Any, dtype: Any, options: Options) -> _Found:
    """Understand text that has no dsc."""
    try:
        table = Table.sniff(text)
    except FormatError as error:
        raise FormatError(
            text.path, f"this is not a Timepix frame: {error.cause}", error.place
        ) from None
    if table.columns < 2 and not (shape and table.columns == shape[1]):
        raise FormatError(text.path, "this is not a Timepix frame: it has no rows of numbers")
    table.require_plain_commas()
    is_matrix = table.columns > 3 or (
        bool(shape) and table.columns == shape[1] and not table.tabbed
    )
    layout = MATRIX if is_matrix else SPARSE_X if table.columns == 2 else SPARSE_XY
    if layout == SPARSE_X and shape is None:
        what = "two columns are either pixel indices, which need its width, or no Timepix frame"
        raise _missing_dsc(text.path, what, "frame_shape=")
    if is_matrix and shape is None and extension_of(text.path) == "pmf":
        shape = table.columns, table.columns
    height = (shape[0] if shape else 2**62) if is_matrix else None
    found = outline(table, height, dtype is not None, options.workers)
    if is_matrix:
        shape = shape or (int(found.index["rows"][0]), table.columns)
        limits.require_frame_shape(shape, text.path)
        _warn_of_histograms(table)
    name = _type_name(dtype or (np.float64 if found.has_fractions else np.int64))
    kind = FrameType(name, layout, shape or (limits.FRAME_SIDE, limits.FRAME_SIDE))
    index = _whole_text_frames(
        table, found.index, found.ends_with_newline, kind, None, options.salvage
    )
    if shape is None:
        kind = kind._replace(shape=_extent(_text_source(table)(kind, index), options))
    return _Found(index, [kind] * len(index), _text_source(table))


def _warn_of_histograms(table: Table) -> None:
    """Pixet also exports histograms as text: a row of bins, then a row of counts, and so on."""
    text, stop = table.text, table.start
    for _ in range(8):
        stop = text.next_line(stop)
    try:
        rows = table.parse(text.padded(table.start, stop), table.start, table.columns, np.float64)
    except FormatError:
        return  # reading the frame reports it
    with np.errstate(all="ignore"):
        steps = np.diff(rows)
        are_bins: Any = (steps > 0).all(1) & np.isclose(steps, steps[:, :1], 1e-2).all(1)
    if len(rows) > 1 and table.columns > 7 and are_bins[::2].all() and not are_bins[1::2].any():
        warn("its rows look like the bins and the counts of histograms in turn, and not a frame")


def _extent(source: Any, options: Options) -> tuple[int, int]:
    """Return the whole chips that hold the pixels of lists of x, y and value."""

    def corner(batch: tuple[int, TextLists]) -> Array:
        listed = batch[1].listed(np.arange(len(batch[1])))
        places = np.concatenate([[0], *(pixels.places for pixels in listed)])
        return np.array([part.max() for part in np.divmod(places, limits.FRAME_SIDE)])

    try:
        if options.salvage:
            source = source.take(intact_frames(source, options.workers))
        y, x = np.max(list(options.workers.map(corner, source.batches())), 0)
    except FormatError as error:
        cause = f"this is not a Timepix frame of x, y and value: {error.cause}"
        raise FormatError(error.filename, cause, error.place) from None
    return whole_chips(int(y), int(x))
