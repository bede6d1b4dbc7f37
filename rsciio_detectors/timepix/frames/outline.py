"""One pass over a text file that finds where its frames start, without parsing any number."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.frames.source import frame_index
from ...core.io import limits
from ...core.io.index_cache import recall_or_make
from ...core.io.workers import Workers
from ...core.text.tables import Table, find_line_starts
from ...core.types import Array
from .text import FRAME_SEPARATOR

_BLOCK_BYTES = 2 * limits.MiB


@dataclass(frozen=True)
class Outline:
    """Where the frames of a text file are."""

    index: Array
    """With the column ``rows``. The last frame may be truncated."""
    has_fractions: bool
    """Always False if the type was known."""
    ends_with_newline: bool


class _BlockLines(NamedTuple):
    """The lines of one block that are not blank."""

    starts: Array
    is_separator: Array
    has_fractions: bool


def outline_frames(
    table: Table, height: int | None, workers: Workers, *, type_is_known: bool
) -> Outline:
    """Split the text into frames after every `height` rows, or if that is None at each ``#``.

    The idx is not used, since this is quick and cannot be stale.
    """
    purpose = ("outline", height, type_is_known)
    scan = partial(_scan_text, table, height, workers, type_is_known=type_is_known)
    return recall_or_make(table.text.file, purpose, scan)


def _scan_text(
    table: Table, height: int | None, workers: Workers, *, type_is_known: bool
) -> Outline:
    """Do the work of `outline_frames`, which caches the result."""
    text = table.text
    frame_starts = [np.array([table.start])]
    first_rows = [np.array([0])]
    row_count = 0
    boundary_count = 0
    has_fractions = False
    blocks = list(text.blocks(table.start, _BLOCK_BYTES))
    find_lines = partial(_find_lines, table, type_is_known=type_is_known)
    with workers.bar(text.path, text.size) as advance:
        for (start, stop), lines in zip(blocks, workers.map(find_lines, blocks), strict=True):
            is_row = ~lines.is_separator
            rows_before = row_count + np.cumsum(is_row) - is_row
            if height is None:
                starts_frame = lines.is_separator
            else:
                starts_frame = is_row & (rows_before % height == 0) & (rows_before > 0)
            frame_starts.append(lines.starts[starts_frame])
            first_rows.append(rows_before[starts_frame])
            row_count += int(is_row.sum())
            boundary_count += int(starts_frame.sum())
            has_fractions |= lines.has_fractions
            limits.require_at_most(boundary_count, limits.FRAMES, "the number of frames", text.path)
            advance(stop - start)
    edges = np.concatenate([*frame_starts, [text.size]])
    row_edges = np.concatenate([*first_rows, [row_count]])
    index = frame_index(edges[:-1], edges[1:], rows=np.diff(row_edges))
    last_character = text.read(max(0, text.size - 1), 1)
    return Outline(index, has_fractions, ends_with_newline=last_character in b"\r\n")


def _find_lines(table: Table, block: tuple[int, int], *, type_is_known: bool) -> _BlockLines:
    """Return the lines of a block, with their starts as offsets in the file."""
    start, stop = block
    buffer = table.text.padded(start, stop, reuse=True)
    starts = find_line_starts(buffer)
    is_separator = buffer[starts] == FRAME_SEPARATOR
    has_fractions = not type_is_known and _has_fractions(buffer.tobytes(), table.comma_separates)
    # An opening quote belongs to its line.
    follows_quote = buffer[np.maximum(starts, 1) - 1] == ord('"')
    return _BlockLines(start + starts - follows_quote, is_separator, has_fractions)


def _has_fractions(content: bytes, comma_separates: bool) -> bool:
    """Tell whether a text has a decimal mark, an exponent, NaN or infinity."""
    cells = content
    if comma_separates:
        # Only a comma between quotes can be a decimal comma.
        cells = b"".join(content.split(b'"')[1::2])
    return b"," in cells or any(mark in content for mark in b".eEnN")
