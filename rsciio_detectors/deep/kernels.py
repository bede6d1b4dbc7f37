"""Kernels for the DEEP bitstream.

`data` is followed by `PADDING` bytes, which is more than one row of a puddle takes. `geometry` is
`Header.geometry`. `frames` has a row for each frame: its first and last bit, and its puddles.
"""

from typing import Any

import numpy as np

from ..core.jit import U, Word, kernel, load_word, prefetch, quotient, swap_bytes
from ..core.types import Array

START_CODE, PADDING_CODE, CODE_BITS = 2**40 - 1, 2**40 - 2, 40
MORE_NEEDED, NO_START_CODE, STRAY_START_CODE, OUTSIDE = range(4)
"""Why `scan` stopped."""
FIRST_BYTE, PUDDLES, PIXELS, CROWDING = range(4)
"""The columns of its table."""
TILE_BITS = 4
QUEUE = 32


@kernel
def _peek(data: Array, bit: Word) -> Word:
    """Return a word that has the next 57 bits or more at its top."""
    return swap_bytes(load_word(data, bit >> U(3))) << (bit & U(7))


@kernel
def _corner(word: int, geometry: Any) -> tuple[int, int, int]:
    """Return the row and column where a puddle begins, and its number of rows."""
    width, _, inverse, index_bits, _ = geometry
    head = word >> (U(60) - index_bits)
    y = quotient(head >> U(4), inverse)
    return y, (head >> U(4)) - y * width, (head & U(15)) + U(1)


@kernel
def _is_outside(y: int, x: int, offset: int, length: int, geometry: Any) -> Word:
    end = offset + length
    return (end > U(16)) | ((length > U(0)) & ((x + end > geometry[0]) | (y >= geometry[1])))


@kernel
def scan(
    data: Array,
    first_bit: int,
    last_bit: int,
    geometry: Any,
    state: Array,
    tiles: Array,
    table: Array,
) -> tuple[int, int, int]:
    """Check a block, and describe its frames. Return why and where it stops, and the last row.

    Row 0 of the zeroed `table` is for the frame that the block begins in. `state` carries on to
    the next block: whether a frame is open, the puddles before it, and the puddles so far.
    `tiles` counts the puddles of the frame that begin in each 16 x 16 pixels, on top of those
    before the frame, so that it never needs clearing.
    """
    _, height, _, index_bits, depth = geometry
    bit, limit = U(first_bit), U(last_bit)
    is_open, before, seen = state[0], state[1], state[2]
    row, stop = 0, MORE_NEEDED
    while bit < limit:
        word = _peek(data, bit)
        code = word >> U(64 - CODE_BITS)
        if code >= U(PADDING_CODE) or not is_open:
            if bit + U(CODE_BITS) > limit:
                break
            if code == U(START_CODE) and not bit & U(31):
                row += 1
                table[row, FIRST_BYTE] = bit >> U(3)
                bit, is_open, before = bit + U(CODE_BITS), 1, seen
            elif code == U(PADDING_CODE) and is_open:
                aligned = (bit + U(CODE_BITS + 31)) & ~U(31)
                if aligned > limit:
                    break
                bit, is_open = aligned, 0
            else:
                stop = STRAY_START_CODE if is_open else NO_START_CODE
                break
            continue
        y, x, rows = _corner(word, geometry)
        end, pixels, outside = bit + index_bits + U(4), U(0), y >= height
        for line in range(rows):
            word = _peek(data, end)
            length = (word >> U(56)) & U(15)
            outside |= _is_outside(y + U(line), x, word >> U(60), length, geometry)
            pixels += length
            end += U(8) + length * depth
            if end > limit:
                break
        if end > limit:
            break
        if outside:
            stop = OUTSIDE
            break
        crowd = max(tiles[y >> U(TILE_BITS), x >> U(TILE_BITS)], before) + 1
        tiles[y >> U(TILE_BITS), x >> U(TILE_BITS)] = crowd
        table[row, CROWDING] = max(table[row, CROWDING], crowd - before)
        table[row, PUDDLES] += 1
        table[row, PIXELS] += np.int64(pixels)
        bit, seen = end, seen + 1
    state[0], state[1], state[2] = is_open, before, seen
    return stop, int(bit), row


@kernel
def add(data: Array, frames: Array, geometry: Any, bases: Array, queue: Array, out: Array) -> bool:
    """Add each frame into flat `out` from its base. Return whether all was as indexed.

    Puddles land anywhere, so their rows wait in the zeroed `queue` while the cache fetches them.
    """
    width, _, _, index_bits, depth = geometry
    turn = U(0)
    for k in range(len(frames)):
        bit, limit, base = frames[k, 0], frames[k, 1], bases[k]
        for _ in range(frames[k, 2]):
            y, x, rows = _corner(_peek(data, bit), geometry)
            bit += index_bits + U(4)
            for line in range(y, y + rows):
                word = _peek(data, bit)
                offset, length = word >> U(60), (word >> U(56)) & U(15)
                first, place = bit + U(8), base + U(line) * width + x + offset
                bit = first + length * depth
                if bit > limit or _is_outside(U(line), x, offset, length, geometry):
                    return False
                prefetch(out, place)
                prefetch(out, place + length)
                _add_row(data, queue[turn], queue[turn + U(1)], depth, out)
                queue[turn], queue[turn + U(1)] = place, first << U(4) | length
                turn = (turn + U(2)) & U(QUEUE - 1)
    for waiting in range(0, QUEUE, 2):
        _add_row(data, queue[waiting], queue[waiting + 1], depth, out)
    return True


@kernel
def _add_row(data: Array, place: Word, row: Word, depth: Word, out: Array) -> None:
    """Add the values of a row, which is its first bit times 16 plus its length."""
    bit, stop = row >> U(4), place + (row & U(15))
    while place < stop:
        out[place] += _peek(data, bit) >> (U(64) - depth)
        bit, place = bit + depth, place + U(1)


@kernel
def unpack(data: Array, frames: Array, geometry: Any, pixels: Any, puddles: Array) -> int:
    """Describe each puddle, and list the pixels that are not zero unless `pixels` is None.

    A row of `puddles` gets the size, the sum, and the sums weighted by y and by x. A column of
    `pixels` gets y, x and the value. Return the number of pixels, or -1 if not as indexed.
    """
    _, _, _, index_bits, depth = geometry
    puddle = count = 0
    for k in range(len(frames)):
        bit, limit = frames[k, 0], frames[k, 1]
        for _ in range(frames[k, 2]):
            y, x, rows = _corner(_peek(data, bit), geometry)
            bit += index_bits + U(4)
            before, total, by_y, by_x = count, U(0), U(0), U(0)
            for line in range(y, y + rows):
                word = _peek(data, bit)
                offset, length = word >> U(60), (word >> U(56)) & U(15)
                bit += U(8)
                if bit + length * depth > limit or _is_outside(
                    U(line), x, offset, length, geometry
                ):
                    return -1
                column = x + offset
                while length:
                    value = _peek(data, bit) >> (U(64) - depth)
                    if pixels is not None:
                        if count >= pixels.shape[1]:
                            return -1
                        pixels[0, count], pixels[1, count], pixels[2, count] = line, column, value
                    count += value != 0
                    total, by_y, by_x = total + value, by_y + value * U(line), by_x + value * column
                    bit, column, length = bit + depth, column + U(1), length - U(1)
            puddles[puddle, 0], puddles[puddle, 1] = count - before, total
            puddles[puddle, 2], puddles[puddle, 3] = by_y, by_x
            puddle += 1
    return count


@kernel
def _put(out: Array, bit: Word, value: Word, length: Word) -> Word:
    """Write `length` bits into zeroed words, most significant first. Return the next bit."""
    top = U(value) << (U(64) - U(length))
    used = U(bit) & U(63)
    out[bit >> 6] |= top >> used
    # Two shifts, because one by 64 bits would do nothing.
    out[(bit >> 6) + 1] |= (top << U(1)) << (U(63) - used)
    return bit + np.int64(length)


@kernel
def encode(
    edges: Array, firsts: Array, y: Array, x: Array, values: Array, geometry: Any, out: Array
) -> Word:
    """Write frames of puddles that fit the format, and return the number of bits.

    Frame k has the puddles from ``edges[k]``, and puddle j the pixels from ``firsts[j]``, in
    raster order.
    """
    width, _, _, index_bits, depth = geometry
    bit: Word = 0
    for k in range(len(edges) - 1):
        bit = _put(out, bit, U(START_CODE), U(CODE_BITS))
        for puddle in range(edges[k], edges[k + 1]):
            pixel, stop = firsts[puddle], firsts[puddle + 1]
            top, bottom, left = y[pixel], y[stop - 1], x[pixel]
            for other in range(pixel, stop):
                left = min(left, x[other])
            head = (U(top) * width + U(left)) << U(4) | U(bottom - top)
            bit = _put(out, bit, head, index_bits + U(4))
            for line in range(top, bottom + 1):
                end = pixel
                while end < stop and y[end] == line:
                    end += 1
                length = x[end - 1] - x[pixel] + 1 if end > pixel else 0
                bit = _put(out, bit, U((x[pixel] - left) << 4 | length if length else 0), U(8))
                for other in range(pixel, end):
                    _put(
                        out, bit + (x[other] - x[pixel]) * np.int64(depth), U(values[other]), depth
                    )
                bit, pixel = bit + length * np.int64(depth), end
        if bit & 31:
            bit = (_put(out, bit, U(PADDING_CODE), U(CODE_BITS)) + 31) & ~31
    return bit
