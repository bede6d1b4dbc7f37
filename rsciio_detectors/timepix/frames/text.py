"""Frames as text: matrices, and lists of pixels."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.frames.source import DenseSource, Pixels, SparseSource
from ...core.io.errors import FormatError
from ...core.io.files import group_adjoining
from ...core.text.characters import LONGEST_NUMBER
from ...core.text.tables import Table, find_line_starts, parse_plain
from ...core.types import Array
from .sparse import flatten_positions

FRAME_SEPARATOR = ord("#")


class _Run(NamedTuple):
    """The text of frames that follow each other in the file."""

    table: Table
    frames: slice
    """Their rows of the source's index."""
    start: int
    buffer: Array

    def parse_rows(self, columns: int, dtype: np.dtype[np.generic], expected_rows: int) -> Array:
        """Return the rows of numbers, as `Table.parse` does. This blanks the ``#`` lines."""
        starts = find_line_starts(self.buffer)
        separators = starts[self.buffer[starts] == FRAME_SEPARATOR]
        self.buffer[separators] = ord(" ")
        rows = self.table.parse(self.buffer, self.start, columns, dtype)
        if len(rows) != expected_rows:
            cause = "a frame separator (#) has other text on its line, here or in a later frame"
            raise self.table.text.error(self.start, cause)
        return rows

    def make_error(self, row: int, cause: str) -> FormatError:
        """Return the error for one of the rows that `parse_rows` gave."""
        return self.table.row_error(self.buffer, self.start, row, cause)

    def cast_values(self, values: Array, dtype: np.dtype[np.generic]) -> Array:
        """Return parsed rows of values in the frame's type. Refuse an integer that does not fit."""
        if dtype.kind != "f" and dtype != values.dtype and values.size:
            bounds = np.iinfo(dtype.type)  # type: ignore[type-var]
            # One pass clears most frames, since a negative value is huge if seen as unsigned.
            if values.view(np.uint64).max() > bounds.max:
                misfits = np.argwhere((values < bounds.min) | (values > bounds.max))
                if len(misfits):
                    first = tuple(misfits[0])
                    cause = f"{values[first]} does not fit the dsc's type, {dtype}"
                    raise self.make_error(row=first[0], cause=cause)
        with np.errstate(over="ignore"):
            return values.astype(dtype)


def _read_runs(table: Table, index: Array) -> Iterator[_Run]:
    """Yield each run of adjoining frames. Its buffer is valid until the next is read."""
    for first, after_last in group_adjoining(index["start"], index["stop"]):
        start = int(index["start"][first])
        stop = int(index["stop"][after_last - 1])
        buffer = table.text.padded(start, stop, reuse=True)
        yield _Run(table, slice(first, after_last), start, buffer)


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
        width = self.shape[1]
        for run in _read_runs(self.table, self.index):
            target = out[run.frames].reshape(-1)
            if out.dtype == self.dtype and self.dtype.kind != "f":
                # Plain integers, as Pixet writes them, are parsed straight into the result.
                plain = parse_plain(run.buffer, width, target)
                if plain is not None and plain.size == target.size:
                    continue
            rows = run.parse_rows(width, self.dtype, expected_rows=target.size // width)
            target[:] = run.cast_values(rows, self.dtype).reshape(-1)


@dataclass(frozen=True, kw_only=True, eq=False)
class TextLists(SparseSource):
    """A line for each pixel that is not zero: its index or its x and y, and its value."""

    table: Table
    columns: int

    def navigator_values(self) -> tuple[str, Array]:
        return "Hit pixels", self.index["rows"]

    def listed(self, slots: Array) -> Iterator[Pixels]:
        for run in _read_runs(self.table, self.index):
            frames = np.arange(len(self))[run.frames]
            frame = np.repeat(frames, self.index["rows"][run.frames])
            rows = run.parse_rows(self.columns, self.dtype, expected_rows=len(frame))
            *position, values = rows.T
            places = flatten_positions(frame, position, self.shape, run.make_error)
            yield Pixels(slots[frame], places, run.cast_values(values, self.dtype))


def last_line_is_whole(table: Table, columns: int) -> bool:
    """Tell whether the file's last line has all its `columns` values."""
    text = table.text
    start = max(table.start, text.size - LONGEST_NUMBER * (columns + 1))
    buffer = text.padded(start, text.size)
    starts = find_line_starts(buffer)
    if not len(starts) or buffer[starts[-1]] == FRAME_SEPARATOR:
        return True
    first = int(starts[-1])
    if first > 0 and buffer[first - 1] in b'"\r\n':
        first -= 1  # an opening quote belongs to its line
    try:
        table.parse(buffer[first:], start + first, columns, np.float64)
    except FormatError:
        return False
    return True
