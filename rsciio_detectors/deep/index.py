"""Finding the frames: the format has no index, so one pass over the file makes it.

A frame begins on a 32-bit word, with a start code of 40 ones. Unless its last puddle happens to
end on a word, it ends in a padding code: 39 ones, and then zeros up to the next word.
"""

import math
import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..core.frames.source import frame_index
from ..core.io import limits
from ..core.io.errors import FormatError, TruncatedError, salvage_or_raise, warn
from ..core.io.files import DataFile
from ..core.io.workers import Advance, Workers
from ..core.types import Array
from .header import HEADER_BYTES, Header

_BLOCK_BYTES = limits.MiB
_SPAN_BYTES = 8 * limits.MiB
"""The least that is worth a thread of its own."""
_MOST_FAULTS = 1000
_WORD_BYTES = 4
_WORD_BITS = 32
_SMALLEST_FRAME_BYTES = 8
_START_CODE = b"\xff" * 5
_START_CODES = re.compile(b"(?=" + _START_CODE + b")")  # looking ahead finds overlapping ones
_ENDS_IN_PADDING = re.compile("1{39}0{1,32}$")
_PADDING_BYTES = 12
"""The words that hold the longest padding."""
_TABLE_COLUMNS = 4
"""From `kernels.FIRST_BYTE` to `kernels.CROWDING`."""


class _Scan(NamedTuple):
    """What was found in a span of the file."""

    frames: Array
    """The index of the intact frames."""
    fault: FormatError | None
    end: int
    """The byte that was reached."""
    ends_unpadded: bool
    """Whether the last frame has no padding code."""


def build_index(file: DataFile, header: Header, salvage: bool, workers: Workers) -> Array:
    """Return the table of intact frames, with their puddles, pixels and crowding.

    A frame's crowding is the most puddles that begin in one tile of 16 x 16 pixels.
    """
    scans: list[_Scan] = []
    faults: list[FormatError] = []
    start: int | None = HEADER_BYTES
    number = 0
    with workers.bar(file.path, file.size) as advance:

        def scan_span(span: tuple[int, int]) -> _Scan:
            return _scan_frames(file, header, *span, first_number=0, advance=advance)

        # A guessed start of a frame is confirmed when the span before it ends there.
        spans = list(pairwise(_guess_starts(file, workers.count)))
        parallel_scans = workers.map(scan_span, spans)
        for scan in parallel_scans:
            if scan.fault:
                break
            scan.frames["number"] += number
            scans.append(scan)
            number += len(scan.frames)
            start = scan.end if scan.end < file.size else None

        # After a wrong guess or a fault, one thread goes on from the last confirmed start.
        while start is not None and len(faults) < _MOST_FAULTS:
            scan = _scan_frames(file, header, start, file.size, number, advance)
            scans.append(scan)
            start = None
            if scan.fault:
                faults.append(scan.fault)
                number += len(scan.frames) + 1  # the damaged frame keeps its number
                if salvage:
                    start = _find_next_frame(file, scan.end + 1)

    index = np.concatenate([scan.frames for scan in scans])
    last_scan = scans[-1]
    if faults:
        salvage_or_raise(faults, salvage, len(index))
        ends_intact = len(last_scan.frames) > 0 and not last_scan.fault
        _renumber_after_faults(index, len(faults), ends_intact, header, file)
    elif not len(index):
        raise FormatError(file.path, "the file holds no frames", f"byte {HEADER_BYTES}")
    elif header.frames != len(index):
        warn(f"the header counts {header.frames} frames, but the file has {len(index)}")
        # A frame that is truncated between two puddles looks like one that needs no padding.
        if last_scan.ends_unpadded and header.frames > len(index):
            index = _report_doubtful_end(index, salvage, file)
    index["first_puddle"] = np.cumsum(index["puddles"]) - index["puddles"]
    return index


def _report_doubtful_end(index: Array, salvage: bool, file: DataFile) -> Array:
    """Warn that the last frame may be truncated. Return the index, from which salvage drops it."""
    cause = "it has no padding code, and so may be truncated"
    place = f"frame {len(index) - 1}"
    if not salvage:
        warn(f"{place}: {cause}")
        return index
    salvage_or_raise(TruncatedError(file.path, cause, place), salvage=True, intact=len(index) - 1)
    return index[:-1]


def _renumber_after_faults(
    index: Array, faults: int, ends_intact: bool, header: Header, file: DataFile
) -> None:
    """Correct the numbers in the index after a fault, which may have hidden several frames."""
    numbers = index["number"]
    after_gap = numbers != np.arange(len(numbers))
    uncounted = header.frames - int(numbers[-1]) - 1
    if not after_gap.any() or (ends_intact and not uncounted):
        return
    most_frames = min(file.size // _SMALLEST_FRAME_BYTES, limits.FRAMES)
    # The frames that only the header counts can be placed if there is just one gap for them.
    if faults == 1 and ends_intact and 0 < uncounted <= most_frames:
        numbers[after_gap] += uncounted
    else:
        warn("each fault is assumed to have lost one frame, but the header does not confirm that")


def _guess_starts(file: DataFile, threads: int) -> list[int]:
    """Return the bytes that divide a file among threads, from its first frame to its end."""
    starts = [HEADER_BYTES]
    step = max(_SPAN_BYTES, file.size // threads)
    while True:
        position = (starts[-1] + step) // _WORD_BYTES * _WORD_BYTES
        if position >= file.size - step // 2:
            break
        found = _find_start_code(file, position)
        if found is None:
            break
        starts.append(found)
    return [*starts, file.size]


def _find_start_code(file: DataFile, position: int) -> int | None:
    """Return the first word from byte `position` on that looks like a start code, if any."""
    for begin in range(position, file.size, _BLOCK_BYTES):
        end = min(file.size, begin + _BLOCK_BYTES + _WORD_BYTES)
        content = file.padded(begin, end, reuse=True)
        word_count = len(content) // _WORD_BYTES - 1  # each needs one more byte after it
        words = content[: word_count * _WORD_BYTES].view("<u4")
        candidates = _WORD_BYTES * np.flatnonzero(words == 0xFFFFFFFF)
        found = candidates[content[candidates + _WORD_BYTES] == 0xFF]
        if len(found):
            return begin + int(found[0])
    return None


def _scan_frames(
    file: DataFile, header: Header, start: int, limit: int, first_number: int, advance: Advance
) -> _Scan:
    """Index the frames from byte `start` up to byte `limit`, or up to the first fault."""
    from . import kernels

    # The kernel carries these two from block to block.
    state = np.zeros(3, np.int64)
    tile_side = 2**kernels.TILE_BITS
    tiles_shape = (math.ceil(header.height / tile_side), math.ceil(header.width / tile_side))
    tiles = np.zeros(tiles_shape, np.int64)

    tables: list[Array] = []
    frames = 0
    bit = 8 * start
    end = start
    outcome = kernels.MORE_NEEDED
    while outcome == kernels.MORE_NEEDED and end < limit:
        begin = bit // _WORD_BITS * _WORD_BYTES
        end = min(begin + _BLOCK_BYTES, limit)
        most_rows = (end - begin) // _SMALLEST_FRAME_BYTES + 2
        table = np.zeros((most_rows, _TABLE_COLUMNS), np.int64)
        data = file.padded(begin, end, reuse=True)
        outcome, reached, new_frames = kernels.scan(
            data, bit - 8 * begin, 8 * (end - begin), header.geometry, state, tiles, table
        )
        bit = 8 * begin + reached
        frames += new_frames
        limits.require_at_most(frames, limits.FRAMES, "the number of frames", file.path)
        if tables:
            _extend_frame(tables[-1][-1], continuation=table[0])
        if new_frames:
            rows = table[1 : new_frames + 1].copy()
            rows[:, kernels.FIRST_BYTE] += begin
            tables.append(rows)
        advance(reached // 8)

    end = bit // 8
    index = _join_tables(tables, end)
    index["number"] += first_number
    is_in_frame = bool(state[0])
    is_on_word = bit % _WORD_BITS == 0
    if end == limit and is_on_word:
        return _Scan(index, fault=None, end=end, ends_unpadded=is_in_frame)
    # A truncated start code after a frame without padding shows that the frame was complete.
    if outcome == kernels.MORE_NEEDED and is_on_word:
        if file.read(end, len(_START_CODE)) == _START_CODE[:_WORD_BYTES]:
            is_in_frame = False
    if is_in_frame:
        index = index[:-1]
    fault = _make_fault(outcome, file, place=f"frame {first_number + len(index)}, byte {end}")
    return _Scan(index, fault, end, ends_unpadded=False)


def _extend_frame(row: Array, continuation: Array) -> None:
    """Add to a frame's row what the next block holds of that frame."""
    from .kernels import CROWDING, PIXELS, PUDDLES

    row[PUDDLES] += continuation[PUDDLES]
    row[PIXELS] += continuation[PIXELS]
    row[CROWDING] = max(row[CROWDING], continuation[CROWDING])


def _join_tables(tables: list[Array], end: int) -> Array:
    """Return the kernel's tables as one index, whose last frame stops at byte `end`."""
    no_rows = np.zeros((0, _TABLE_COLUMNS), np.int64)
    starts, puddles, pixels, crowding = np.concatenate([no_rows, *tables]).T
    edges = np.append(starts, end)
    return frame_index(
        starts, edges[1:], puddles=puddles, pixels=pixels, crowding=crowding, first_puddle=0
    )


def _make_fault(outcome: int, file: DataFile, place: str) -> FormatError:
    """Return the error for the reason why the kernel stopped."""
    from . import kernels

    if outcome == kernels.MORE_NEEDED:
        return TruncatedError(file.path, "the file is truncated: it ends within the frame", place)
    causes = {
        kernels.NO_START_CODE: "the frame's start code is missing",
        kernels.STRAY_START_CODE: "a start code lies within the frame",
        kernels.OUTSIDE: "a puddle reaches outside the frame, or outside its 16 x 16 box",
    }
    return FormatError(file.path, causes[outcome], place)


def _find_next_frame(file: DataFile, position: int) -> int | None:
    """Return the byte of the first start code from `position` on that follows a padding code.

    A start code alone could be saturated pixels.
    """
    step = _BLOCK_BYTES // 16  # the next frame is usually near
    for begin in range(position, file.size, step):
        offset = begin - _PADDING_BYTES
        content = file.read(offset, _PADDING_BYTES + step + len(_START_CODE) - 1)
        for match in _START_CODES.finditer(content, _PADDING_BYTES):
            found = offset + match.start()
            if found % _WORD_BYTES:
                continue
            before = content[match.start() - _PADDING_BYTES : match.start()]
            bits_before = f"{int.from_bytes(before):b}"
            if _ENDS_IN_PADDING.search(bits_before):
                return found
    return None
