"""One pass over a log: where its frames are, and what its pixels need."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...core.events.columns import runs_of
from ...core.frames.source import frame_index
from ...core.io import limits
from ...core.io.errors import FormatError, salvage_or_raise
from ...core.io.files import DataFile, companion
from ...core.io.series import JoinedFiles
from ...core.options.given import Options
from ...core.text.characters import TextError
from ...core.types import Array
from ..pixet.layout import whole_chips
from .log import Log, Parsed

_BLOCK = limits.MiB
ANY_SHAPE = (limits.FRAME_SIDE, limits.FRAME_SIDE)


@dataclass(frozen=True)
class _Block:
    positions: Array
    headings: Array
    totals: Array
    """Pixels, clusters and summed sizes of values: for the frame before, then for each heading."""
    largest: Array
    """The largest x and y, and then the traits in the order in which `Contents` has them."""
    fault: TextError | None

    @classmethod
    def of(cls, parsed: Parsed) -> Self:
        x, y, value, *rest = parsed.pixels.T
        fourth = rest[0][~np.isnan(rest[0])] if rest else np.zeros(0)
        frame, bins = parsed.frame, len(parsed.positions) + 1
        totals = [
            np.bincount(frame, minlength=bins),
            np.bincount(frame[runs_of(parsed.line)[1]], minlength=bins),
            np.bincount(frame, np.abs(value), bins),
        ]
        no_count = (fourth < 1) | (fourth != np.floor(fourth))
        traits = (x, y, value < 0, value != np.floor(value), np.ones(len(fourth), bool), no_count)
        largest = np.array([trait.max(initial=0) for trait in traits], np.int64)
        return cls(parsed.positions, parsed.headings, np.stack(totals, 1), largest, parsed.fault)


@dataclass(frozen=True)
class Contents:
    """The intact frames of a log."""

    index: Array
    headings: Array
    shape: tuple[int, int]
    peak: int
    """The most that the values of one frame add up to."""
    has_negatives: bool
    has_fractions: bool
    has_fourth: bool
    fourth_is_no_count: bool

    @classmethod
    def of(cls, log: Log, shape: tuple[int, int] | None, options: Options) -> Self:
        """Read the whole log."""
        text, blocks, frames = log.text, [], 0
        spans = list(text.blocks(log.start, _BLOCK))
        found = options.workers.map(
            lambda span: _Block.of(log.parse(*span, shape or ANY_SHAPE)), spans
        )
        with options.workers.bar(text.path, text.size) as advance:
            for (start, stop), block in zip(spans, found, strict=True):
                blocks.append(block)
                frames += len(block.positions)
                limits.require_at_most(frames, limits.FRAMES, "the number of frames", text.path)
                advance(stop - start)
                if block.fault:
                    break
        starts = np.concatenate([block.positions for block in blocks])
        totals, row = np.zeros((frames + 1, 3)), 0
        for block in blocks:
            totals[row : row + len(block.totals)] += block.totals
            row += len(block.positions)
        pixels, clusters, sums = totals[1:].T
        index = frame_index(
            starts,
            np.append(starts[1:], text.size)[:frames],
            pixels=pixels,
            clusters=clusters,
            first_pixel=np.cumsum(pixels) - pixels,
            first_cluster=np.cumsum(clusters) - clusters,
        )
        if fault := blocks[-1].fault or _truncation_by_idx(log, starts):
            position = getattr(fault, "position", text.size)
            if frames and text.read(position, 1) in (b"F", b"f"):  # the frame before is whole
                index["stop"][-1] = position
            else:
                index = index[:-1]
            placed = FormatError(fault.filename, fault.cause, f"frame {len(index)}, {fault.place}")
            salvage_or_raise(placed, options.salvage, len(index))
        x, y, *traits = np.max([block.largest for block in blocks], 0).tolist()
        headings = np.concatenate([block.headings for block in blocks])[: len(index)]
        peak = max(1, int(np.ceil(sums.max())))
        return cls(index, headings, shape or whole_chips(y, x), peak, *map(bool, traits))


def _truncation_by_idx(log: Log, starts: Array) -> FormatError | None:
    """Return the fault if an idx that agrees with the frames lists more of them."""
    if isinstance(log.text.file, JoinedFiles) or (path := companion(log.text.path, "idx")) is None:
        return None
    content = DataFile.at(path).read_all(limits.TABLE_BYTES)
    stated = np.frombuffer(content, "<i8", len(content) // 8)
    if len(stated) <= len(starts) or stated[len(starts)] < log.text.size - 2:
        return None
    # Pixet points at the line end before the F.
    if not np.isin(starts - stated[: len(starts)], (0, 1, 2)).all():
        return None
    cause = f"the file is cut short: it has {len(starts)} frames, and its idx lists {len(stated)}"
    return FormatError(log.text.path, cause, f"byte {log.text.size}")
