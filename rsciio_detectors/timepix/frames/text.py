"""Frames as text: matrices, and lists of pixels."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...core.frames.source import DenseSource, Pixels, SparseSource, frame_index
from ...core.io import limits
from ...core.io.errors import FormatError
from ...core.io.files import adjoining
from ...core.io.index_cache import recall_or_make
from ...core.io.workers import Workers
from ...core.text.tables import Table, line_starts, parse_plain
from ...core.types import Array
from .sparse import flat_places

_BLOCK = 2 * limits.MiB
_HASH = ord("#")


@dataclass(frozen=True)
class Outline:
    """Where the frames of a text file are."""

    index: Array
    """With the column ``rows``. The last frame may be incomplete."""
    has_fractions: bool
    ends_with_newline: bool


def outline(table: Table, height: int | None, typed: bool, workers: Workers) -> Outline:
    """Cut the text after every `height` rows, or if that is None at each ``#``.

    The idx is not used, since this is quick and cannot be stale.
    """
    purpose = "outline", height, typed
    return recall_or_make(
        table.text.file, purpose, partial(_outline, table, height, typed, workers)
    )


def _outline(table: Table, height: int | None, typed: bool, workers: Workers) -> Outline:
    text = table.text

    def look(span: tuple[int, int]) -> tuple[Array, Array, bool]:
        buffer = text.padded(*span, reuse=True)
        starts = line_starts(buffer)
        is_hash = buffer[starts] == _HASH
        fractions = not typed and _has_fractions(buffer.tobytes(), table.comma_separates)
        # An opening quote belongs to its line.
        return (
            starts - (buffer[np.maximum(starts, 1) - 1] == ord('"')) + span[0],
            is_hash,
            fractions,
        )

    edges, rows_before = [np.array([table.start])], [np.array([0])]
    rows, frames, has_fractions = 0, 0, False
    spans = list(text.blocks(table.start, _BLOCK))
    with workers.bar(text.path, text.size) as advance:
        for span, (starts, is_hash, fractions) in zip(spans, workers.map(look, spans), strict=True):
            numbers = rows + np.cumsum(~is_hash) - ~is_hash
            cuts = is_hash if height is None else ~is_hash & (numbers % height == 0) & (numbers > 0)
            edges.append(starts[cuts])
            rows_before.append(numbers[cuts])
            rows, frames = rows + int((~is_hash).sum()), frames + int(cuts.sum())
            has_fractions |= fractions
            limits.require_at_most(frames, limits.FRAMES, "the number of frames", text.path)
            advance(span[1] - span[0])
    bounds = np.concatenate([*edges, [text.size]])
    counts = np.diff(np.concatenate([*rows_before, [rows]]))
    last = text.read(max(0, text.size - 1), 1)
    return Outline(
        frame_index(bounds[:-1], bounds[1:], rows=counts), has_fractions, last in b"\r\n"
    )


def _has_fractions(content: bytes, comma_separates: bool) -> bool:
    """Look for a decimal mark, an exponent, NaN or infinity."""
    cells = b"".join(content.split(b'"')[1::2]) if comma_separates else content
    return b"," in cells or any(mark in content for mark in b".eEnN")


def _runs(table: Table, index: Array) -> Iterator[tuple[slice, int, Array]]:
    """Yield each run of adjoining frames, with its offset and its text."""
    for first, last in adjoining(index["start"], index["stop"]):
        start, stop = int(index["start"][first]), int(index["stop"][last - 1])
        yield slice(first, last), start, table.text.padded(start, stop, reuse=True)


def _rows(
    table: Table, buffer: Array, start: int, columns: int, dtype: Any, expected: int
) -> tuple[Array, Any]:
    """Return the rows of a run, and a maker of errors for a row."""
    starts = line_starts(buffer)
    buffer[starts[buffer[starts] == _HASH]] = ord(" ")
    rows = table.parse(buffer, start, columns, dtype)
    if len(rows) != expected:
        raise table.text.error(start, "a line with # has more on it, in the frames from here")
    return rows, partial(table.row_error, buffer, start)


def _in_type(values: Array, dtype: np.dtype[Any], error: Any) -> Array:
    """Return rows of values in the frame's type, refusing one that does not fit."""
    if dtype.kind != "f" and dtype != values.dtype and values.size:
        bounds = np.iinfo(dtype)
        if values.view(np.uint64).max() > bounds.max:  # which any negative value is too
            if len(misfits := np.argwhere((values < bounds.min) | (values > bounds.max))):
                cause = f"{values[tuple(misfits[0])]} does not fit the dsc's type, {dtype}"
                raise error(misfits[0, 0], cause)
    with np.errstate(over="ignore"):
        return values.astype(dtype)


@dataclass(frozen=True, kw_only=True, eq=False)
class TextMatrices(DenseSource):
    """A line for each row of pixels."""

    table: Table

    def costs(self) -> Array:
        return self.stored_bytes()

    def read(self) -> Array:
        frames = np.empty((len(self), *self.shape), self.dtype)
        self.put(frames)
        return frames

    def put(self, out: Array) -> None:
        for frames, start, buffer in _runs(self.table, self.index):
            target, width = out[frames].reshape(-1), self.shape[1]
            if out.dtype == self.dtype and self.dtype.kind != "f":
                plain = parse_plain(buffer, width, target)
                if plain is not None and plain.size == target.size:
                    continue
            rows, error = _rows(self.table, buffer, start, width, self.dtype, target.size // width)
            target[:] = _in_type(rows, self.dtype, error).reshape(-1)


@dataclass(frozen=True, kw_only=True, eq=False)
class TextLists(SparseSource):
    """A line for each pixel that is not zero: its index or its x and y, and its value."""

    table: Table
    columns: int

    def navigator_values(self) -> tuple[str, Array]:
        return "Hit pixels", self.index["rows"]

    def listed(self, slots: Array) -> Iterator[Pixels]:
        for frames, start, buffer in _runs(self.table, self.index):
            frame = np.repeat(np.arange(len(self))[frames], self.index["rows"][frames])
            rows, error = _rows(self.table, buffer, start, self.columns, self.dtype, len(frame))
            places = flat_places(frame, list(rows[:, :-1].T), self.shape, error)
            yield Pixels(slots[frame], places, _in_type(rows[:, -1], self.dtype, error))


def last_line_is_whole(table: Table, columns: int) -> bool:
    """Tell whether the file's last line has all its values."""
    text = table.text
    start = max(table.start, text.size - 400 * (columns + 1))
    buffer = text.padded(start, text.size)
    starts = line_starts(buffer)
    if not len(starts) or buffer[starts[-1]] == _HASH:
        return True
    first = max(0, int(starts[-1]) - 1)
    first += int(buffer[first] not in b'"\r\n' and first < starts[-1])
    try:
        table.parse(buffer[first:], start + first, columns, np.float64)
    except FormatError:
        return False
    return True
