"""Frames as text: matrices, and lists of pixels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import starmap
from typing import Any, ClassVar

import numpy as np

from ...core import limits
from ...core.errors import FormatError
from ...core.files import adjoining
from ...core.source import DenseSource, FrameSource, frame_index
from ...core.sums import scatter_add
from ...core.tables import Table, line_starts
from ...core.types import Array
from ...core.workers import Workers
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


def _runs(
    table: Table, index: Array, columns: int, dtype: Any
) -> Iterator[tuple[slice, Array, Any]]:
    """Yield each run of adjoining frames, its rows, and a maker of errors for a row."""
    for frames in starmap(slice, adjoining(index["start"], index["stop"])):
        start, stop = int(index["start"][frames][0]), int(index["stop"][frames][-1])
        buffer = table.text.padded(start, stop, reuse=True)
        starts = line_starts(buffer)
        buffer[starts[buffer[starts] == _HASH]] = ord(" ")
        rows = table.parse(buffer, start, columns, dtype)
        if len(rows) != index["rows"][frames].sum():
            raise table.text.error(start, "a line with # has more on it, in the frames from here")

        def error(row: int, cause: str, buffer: Array = buffer, start: int = start) -> FormatError:
            return table.row_error(buffer, start, row, cause)

        yield frames, rows, error


def _in_type(values: Array, dtype: np.dtype[Any], error: Any) -> Array:
    """Return rows of values in the frame's type, refusing one that does not fit."""
    if dtype.kind != "f" and dtype != values.dtype and values.size:
        bounds = np.iinfo(dtype)
        if values.view(np.uint64).max() > bounds.max:  # which any negative value is too
            for place in np.argwhere((values < bounds.min) | (values > bounds.max))[:1]:
                cause = f"{values[tuple(place)]} does not fit the dsc's type, {dtype}"
                raise error(place[0], cause)
    with np.errstate(over="ignore"):
        return values.astype(dtype)


@dataclass(frozen=True, kw_only=True, eq=False)
class TextMatrices(DenseSource):
    """A line for each row of pixels."""

    table: Table

    batch_bytes: ClassVar[int] = limits.MiB

    def costs(self) -> Array:
        return self.stored()

    def read(self) -> Array:
        runs = _runs(self.table, self.index, self.shape[1], self.dtype)
        parts = [_in_type(rows, self.dtype, error) for _, rows, error in runs]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(-1, *self.shape)


@dataclass(frozen=True, kw_only=True, eq=False)
class TextLists(FrameSource):
    """A line for each pixel that is not zero: its index or its x and y, and its value."""

    table: Table
    columns: int

    def activity(self) -> tuple[str, Array]:
        return "Hit pixels", self.index["rows"]

    def pixels(self) -> Iterator[tuple[slice, Array, Array]]:
        """Yield runs of frames, with the flat place in its frame and the value of each pixel."""
        for frames, rows, error in _runs(self.table, self.index, self.columns, self.dtype):
            frame = np.repeat(np.arange(len(self))[frames], self.index["rows"][frames])
            places = flat_places(frame, list(rows[:, :-1].T), self.shape, error)
            yield frames, places, _in_type(rows[:, -1], self.dtype, error)

    def add_to(self, out: Array, slots: Array) -> None:
        for frames, places, values in self.pixels():
            bases = np.repeat(slots[frames] * math.prod(self.shape), self.index["rows"][frames])
            scatter_add(out, bases + places, values)

    def check(self) -> None:
        for _ in self.pixels():
            pass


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
