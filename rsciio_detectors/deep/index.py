"""Finding the frames: the format has no index, so one pass over the file makes it."""

import math
import re
from itertools import pairwise

import numpy as np

from ..core.frames.source import frame_index
from ..core.io import limits
from ..core.io.errors import FormatError, salvage_or_raise, warn
from ..core.io.files import DataFile
from ..core.io.workers import Advance, Workers
from ..core.types import Array
from .header import HEADER_BYTES, Header

_BLOCK_BYTES, _PART_BYTES = limits.MiB, 8 * limits.MiB
_MOST_FAULTS = 1000
_FIVE_ONES = re.compile(b"(?=\xff{5})")


def build_index(file: DataFile, header: Header, salvage: bool, workers: Workers) -> Array:
    """Return the table of intact frames, with their puddles, pixels and crowding."""
    tables: list[Array] = []
    faults: list[FormatError] = []
    start: int | None = HEADER_BYTES
    number, ends_plainly = 0, False
    with workers.bar(file.path, file.size) as advance:
        # A guessed start of a frame is confirmed when the part before it ends there.
        spans = list(pairwise(_guessed_starts(file, workers.count)))
        parts = workers.map(lambda span: _scan(file, header, *span, 0, advance), spans)
        for table, fault, position, is_open in parts:
            if fault:
                break
            table["number"] += number
            tables.append(table)
            number, ends_plainly = number + len(table), is_open
            start = position if position < file.size else None
        while start is not None and len(faults) < _MOST_FAULTS:
            table, fault, position, ends_plainly = _scan(
                file, header, start, file.size, number, advance
            )
            tables.append(table)
            number += len(table) + 1
            faults += [fault] if fault else []
            start = _next_frame(file, position + 1) if fault and salvage else None
    index = np.concatenate(tables)
    if faults:
        salvage_or_raise(faults, salvage, len(index))
        _count_lost_frames(index, len(faults), len(tables[-1]) > 0 and not fault, header, file)
    elif not len(index):
        raise FormatError(file.path, "the file holds no frames", f"byte {HEADER_BYTES}")
    elif header.frames != len(index):
        warn(f"the header counts {header.frames} frames, but the file has {len(index)}")
        # A cut between two puddles looks like a frame that needs no padding.
        if ends_plainly and header.frames > len(index):
            cause = "it has no padding code, and so may be cut short"
            if salvage:
                index = index[:-1]
                salvage_or_raise(
                    FormatError(file.path, cause, f"frame {len(index)}"), True, len(index)
                )
            else:
                warn(f"frame {len(index) - 1}: {cause}")
    index["first_puddle"] = np.cumsum(index["puddles"]) - index["puddles"]
    return index


def _count_lost_frames(
    index: Array, faults: int, ends_whole: bool, header: Header, file: DataFile
) -> None:
    """Correct the numbers after a fault, which may have taken more frames than one."""
    numbers = index["number"]
    after_gap = numbers != np.arange(len(numbers))
    more = header.frames - int(numbers[-1]) - 1
    if not after_gap.any() or (ends_whole and not more):
        return
    if faults == 1 and ends_whole and 0 < more <= min(file.size // 8, limits.FRAMES):
        numbers[after_gap] += more
    else:
        warn("each fault is taken to have cost one frame, but the header does not confirm that")


def _guessed_starts(file: DataFile, threads: int) -> list[int]:
    """Return the first frame, some bytes that look like the start of one, and the file's end."""
    starts, step = [HEADER_BYTES], max(_PART_BYTES, file.size // threads)
    while (position := (starts[-1] + step) // 4 * 4) < file.size - step // 2:
        for begin in range(position, file.size, _BLOCK_BYTES):
            content = file.padded(begin, min(file.size, begin + _BLOCK_BYTES + 4), reuse=True)
            ones = np.flatnonzero(content[: len(content) // 4 * 4 - 4].view("<u4") == 2**32 - 1)
            if len(found := ones[content[4 * ones + 4] == 255]):
                starts.append(begin + 4 * int(found[0]))
                break
        else:
            break
    return [*starts, file.size]


def _scan(
    file: DataFile, header: Header, start: int, limit: int, number: int, advance: Advance
) -> tuple[Array, FormatError | None, int, bool]:
    """Index the frames from byte `start` up to byte `limit`, or to the first fault.

    Also return the fault, the byte reached, and whether the last frame is without padding.
    """
    from . import kernels

    state = np.zeros(3, np.int64)
    tile = 2**kernels.TILE_BITS
    tiles = np.zeros((math.ceil(header.height / tile), math.ceil(header.width / tile)), np.int64)
    tables: list[Array] = []
    bit, stop, end, frames = 8 * start, kernels.MORE_NEEDED, start, 0
    while stop == kernels.MORE_NEEDED and end < limit:
        begin = bit // 32 * 4
        end = min(begin + _BLOCK_BYTES, limit)
        table = np.zeros(((end - begin) // 8 + 2, 4), np.int64)
        data = file.padded(begin, end, reuse=True)
        stop, reached, last = kernels.scan(
            data, bit - 8 * begin, 8 * (end - begin), header.geometry, state, tiles, table
        )
        bit, frames = 8 * begin + reached, frames + last
        limits.require_at_most(frames, limits.FRAMES, "the number of frames", file.path)
        table[1 : last + 1, kernels.FIRST_BYTE] += begin
        if tables:
            carried, more = tables[-1][-1], table[0]
            carried[: kernels.CROWDING] += more[: kernels.CROWDING]
            carried[kernels.CROWDING] = max(carried[kernels.CROWDING], more[kernels.CROWDING])
        tables += [table[1 : last + 1].copy()] if last else []
        advance(reached // 8)

    starts, puddles, pixels, crowding = np.concatenate([np.zeros((0, 4), np.int64), *tables]).T
    stops = np.append(starts[1:], bit // 8)[: len(starts)]
    index = frame_index(
        starts, stops, puddles=puddles, pixels=pixels, crowding=crowding, first_puddle=0
    )
    index["number"] += number
    is_open = bool(state[0])
    if bit == 8 * limit and not bit % 32:
        return index, None, limit, is_open
    # Part of a start code after a frame without padding shows that the frame was complete.
    if stop == kernels.MORE_NEEDED and not bit % 32 and file.read(bit // 8, 5) == b"\xff" * 4:
        is_open = False
    index = index[:-1] if is_open else index
    cause = {
        kernels.MORE_NEEDED: "the file is cut short: it ends within the frame",
        kernels.NO_START_CODE: "the frame's start code is missing",
        kernels.STRAY_START_CODE: "a start code lies within the frame",
        kernels.OUTSIDE: "a puddle reaches outside the frame, or outside its 16 x 16 box",
    }[stop]
    fault = FormatError(file.path, cause, f"frame {number + len(index)}, byte {bit // 8}")
    return index, fault, bit // 8, False


def _next_frame(file: DataFile, position: int) -> int | None:
    """Find a start code straight after a padding code. Alone it could be saturated pixels."""
    reach = 12
    for begin in range(position, file.size, _BLOCK_BYTES // 16):
        content = file.read(begin - reach, reach + _BLOCK_BYTES // 16 + 4)
        for match in _FIVE_ONES.finditer(content, reach):
            if (found := begin - reach + match.start()) % 4 == 0:
                before = int.from_bytes(content[match.start() - reach : match.start()])
                if re.search("1{39}0{1,32}$", f"{before:b}"):
                    return found
    return None
