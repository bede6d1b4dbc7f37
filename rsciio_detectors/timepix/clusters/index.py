"""One pass over a log: where its frames are, and what its pixels need."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ...core.events.columns import find_runs
from ...core.frames.source import frame_index
from ...core.io import limits
from ...core.io.errors import FormatError, salvage_or_raise
from ...core.io.files import DataFile, find_companion
from ...core.io.series import JoinedFiles
from ...core.io.workers import Workers
from ...core.options.given import Options
from ...core.text.characters import TextError
from ...core.types import Array
from ..pixet.layout import round_up_to_chips
from .log import Log, Parsed

ANY_SHAPE = (limits.FRAME_SIDE, limits.FRAME_SIDE)
"""The largest frame, which stands in until the pixels have shown the size."""

_BLOCK = limits.MiB
_IDX_ENTRY = np.dtype("<i8")
_LONGEST_LINE_END = len(b"\r\n")


class _Totals(NamedTuple):
    """Sums over the pixels of each frame."""

    pixels: Array
    clusters: Array
    magnitudes: Array
    """Of the values without their signs."""


@dataclass(frozen=True)
class _Block:
    """What the index needs of one block of lines. The pixels themselves are not kept."""

    positions: Array
    headers: Array
    totals: _Totals
    """First for the frame that began before the block, and then for each of its headers."""
    largest_x: int
    largest_y: int
    has_negatives: bool
    has_fractions: bool
    has_fourth: bool
    fourth_is_no_count: bool
    fault: TextError | None


def _summarise_block(parsed: Parsed) -> _Block:
    """Reduce the records of a block to what the index needs."""
    x, y, value, *more_columns = parsed.pixels.T
    fourth = np.zeros(0)
    if more_columns:
        (fourth_or_nan,) = more_columns
        fourth = fourth_or_nan[~np.isnan(fourth_or_nan)]
    bins = len(parsed.positions) + 1
    first_pixels = find_runs(parsed.line).firsts  # each line is a cluster
    totals = _Totals(
        pixels=np.bincount(parsed.frame, minlength=bins),
        clusters=np.bincount(parsed.frame[first_pixels], minlength=bins),
        magnitudes=np.bincount(parsed.frame, weights=np.abs(value), minlength=bins),
    )
    is_no_count = (fourth < 1) | (fourth != np.floor(fourth))
    return _Block(
        positions=parsed.positions,
        headers=parsed.headers,
        totals=totals,
        largest_x=int(x.max(initial=0)),
        largest_y=int(y.max(initial=0)),
        has_negatives=bool((value < 0).any()),
        has_fractions=bool((value != np.floor(value)).any()),
        has_fourth=len(fourth) > 0,
        fourth_is_no_count=bool(is_no_count.any()),
        fault=parsed.fault,
    )


@dataclass(frozen=True)
class Contents:
    """The intact frames of a log."""

    index: Array
    headers: Array
    """A row for each frame's header: its number, its start and its duration."""
    shape: tuple[int, int]
    peak: int
    """The most that the values of one frame add up to."""
    has_negatives: bool
    has_fractions: bool
    has_fourth: bool
    """Whether any pixel has a fourth value, after x, y and its value."""
    fourth_is_no_count: bool
    """Whether any fourth value is below 1 or has a fraction."""

    @classmethod
    def of(cls, log: Log, shape: tuple[int, int] | None, options: Options) -> Self:
        """Read the whole log. Without a `shape`, a frame is the chips that hold all pixels."""
        blocks = _scan_log(log, shape or ANY_SHAPE, options.workers)
        starts = np.concatenate([block.positions for block in blocks])
        edges = np.append(starts, log.text.size)
        totals = _add_totals(blocks, len(starts))
        index = frame_index(
            starts,
            edges[1:],
            pixels=totals.pixels,
            clusters=totals.clusters,
            first_pixel=np.cumsum(totals.pixels) - totals.pixels,
            first_cluster=np.cumsum(totals.clusters) - totals.clusters,
        )
        if fault := blocks[-1].fault or _find_truncation_by_idx(log, starts):
            index = _drop_faulty_frame(log, index, fault, options.salvage)
        if shape is None:
            last_row = max(block.largest_y for block in blocks)
            last_column = max(block.largest_x for block in blocks)
            shape = round_up_to_chips(last_row, last_column)
        headers = np.concatenate([block.headers for block in blocks])
        return cls(
            index=index,
            headers=headers[: len(index)],
            shape=shape,
            peak=max(1, int(np.ceil(totals.magnitudes.max()))),
            has_negatives=any(block.has_negatives for block in blocks),
            has_fractions=any(block.has_fractions for block in blocks),
            has_fourth=any(block.has_fourth for block in blocks),
            fourth_is_no_count=any(block.fourth_is_no_count for block in blocks),
        )


def _scan_log(log: Log, shape: tuple[int, int], workers: Workers) -> list[_Block]:
    """Return the summary of each block, up to and with the first that has a fault."""

    def summarise_span(span: tuple[int, int]) -> _Block:
        start, stop = span
        return _summarise_block(log.parse(start, stop, shape))

    text = log.text
    spans = list(text.blocks(log.start, _BLOCK))
    summaries = workers.map(summarise_span, spans)
    blocks = []
    frame_count = 0
    with workers.bar(text.path, text.size) as advance:
        for (start, stop), block in zip(spans, summaries, strict=True):
            blocks.append(block)
            frame_count += len(block.positions)
            limits.require_at_most(frame_count, limits.FRAMES, "the number of frames", text.path)
            advance(stop - start)
            if block.fault:
                break
    return blocks


def _add_totals(blocks: list[_Block], frame_count: int) -> _Totals:
    """Return the totals of each frame of the log. A frame may reach over several blocks."""
    # Column 0 is for the frame before the first block, which does not exist.
    sums = np.zeros((len(_Totals._fields), 1 + frame_count))
    first = 0
    for block in blocks:
        header_count = len(block.positions)
        sums[:, first : first + 1 + header_count] += block.totals
        first += header_count
    return _Totals(*sums[:, 1:])


def _drop_faulty_frame(log: Log, index: Array, fault: FormatError, salvage: bool) -> Array:
    """Return the index without the frame in which the scan ended. Without salvage, raise."""
    position = fault.position if isinstance(fault, TextError) else log.text.size
    is_in_header = log.text.read(position, 1) in (b"F", b"f")
    if len(index) and is_in_header:
        # The faulty frame never entered the index, and the one before it is whole.
        index["stop"][-1] = position
    else:
        index = index[:-1]
    place = f"frame {len(index)}, {fault.place}"
    salvage_or_raise(FormatError(fault.filename, fault.cause, place), salvage, len(index))
    return index


def _find_truncation_by_idx(log: Log, starts: Array) -> FormatError | None:
    """Return the fault if an idx that agrees with the frames at `starts` lists more of them."""
    text = log.text
    if isinstance(text.file, JoinedFiles):
        return None
    path = find_companion(text.path, "idx")
    if path is None:
        return None
    content = DataFile.at(path).read_all(limits.TABLE_BYTES)
    stated = np.frombuffer(content, _IDX_ENTRY, count=len(content) // _IDX_ENTRY.itemsize)
    count = len(starts)
    # Pixet points at the line end before the F.
    if len(stated) <= count or stated[count] < text.size - _LONGEST_LINE_END:
        return None
    leads = starts - stated[:count]
    if not ((leads >= 0) & (leads <= _LONGEST_LINE_END)).all():
        return None
    cause = f"the file is truncated: it has {count} frames, and its idx lists {len(stated)}"
    return FormatError(text.path, cause, f"byte {text.size}")
