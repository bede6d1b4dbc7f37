"""Kernels for Timepix3 hits. `rows` is a `records.Rows`."""

from typing import Any

import numpy as np

from ...core.jit import U, Word, kernel, load_word, swap_bytes
from ...core.types import Array

INDEX_BITS, TOA_BITS = 24, 58
"""Room for 256 chips, and for times in sixteenths of a ToA tick in 63 bits."""
LONGEST_TRIGGER = 256

_TAB, _LF, _CR, _MINUS, _ZERO, _NINE = b"\t\n\r-09"


@kernel
def survey(rows: Any, by_tot: bool, image: Array, others: Array) -> tuple[int, int, int]:
    """Add the hits to `image` as far as it reaches, and list the other rows in `others`.

    Return the number of other rows, the largest index, and the largest step back of the ToA.
    """
    index, toa, tot, ftoa, overflow = rows
    count, largest, fall = 0, U(0), 0
    previous: Word = 0
    for row in range(len(index)):
        place = U(index[row])
        misfit = place >> U(INDEX_BITS) | U(toa[row]) >> U(TOA_BITS)
        misfit |= U(tot[row]) >> U(16) | U(ftoa[row]) >> U(8) | (U(overflow[row]) ^ place >> U(16))
        if misfit:
            others[count] = row
            count += 1
            continue
        if place < U(len(image)):
            image[place] += np.int64(tot[row]) if by_tot else 1
        largest = max(largest, place)
        fall = max(fall, previous - np.int64(toa[row]))
        previous = np.int64(toa[row])
    return count, int(largest), fall


@kernel
def spread(rows: Any, markers: bool, small: Any, toas: Array, times: Array) -> Word:
    """Write the hits, and with `markers` the other rows too, into columns. Return their number.

    `small` has the columns chip, y, x, ftoa and tot. The number is -1 if they have no room.
    """
    index, toa, tot, ftoa, overflow = rows
    chips, ys, xs, ftoas, tots = small
    count = U(0)
    for row in range(len(index)):
        place = U(index[row])
        if markers or U(overflow[row]) == place >> U(16):
            if count >= U(len(toas)):
                return -1
            chips[count], ys[count], xs[count] = (
                place >> U(16),
                (place >> U(8)) & U(255),
                place & U(255),
            )
            ftoas[count], tots[count], toas[count] = ftoa[row], tot[row], toa[row]
            times[count] = 25.0 * toa[row] - 1.5625 * ftoa[row]
            count += U(1)
    return np.int64(count)


@kernel
def separate_triggers(
    data: Array, length: int, available: int, size: int, records: Array, lines: Array
) -> tuple[int, int, int]:
    """Copy the records that begin in `length` bytes to `records`, and list the lines among them.

    A record's fourth byte is 0, and a line's is not. Return the bytes gone through, which are
    fewer than `length` at a fault, the number of records, and the number of lines.
    """
    position = count = found = 0
    while position < length:
        if data[position + 3] == 0:
            if position + size > available:
                break
            for byte in range(size):
                records[count * size + byte] = data[position + byte]
            position, count = position + size, count + 1
            continue
        end = position
        while end < min(available, position + LONGEST_TRIGGER):
            character = data[end]
            if not (_ZERO <= character <= _NINE or character in (_TAB, _CR, _MINUS)):
                break
            end += 1
        if end >= available or data[end] != _LF or end < position + 3:
            break
        lines[found, 0], lines[found, 1], lines[found, 2] = position, end, count
        position, found = end + 1, found + 1
    return position, count, found


@kernel
def decode_raw(
    data: Array, length: int, available: int, counts: Array, out: Array
) -> tuple[int, int]:
    """Decode the t3r pixel words that begin in `length` bytes into index, ToA, ToT and FToA.

    `counts` gives the ToT by the state of its shift register. Return the bytes gone through, and
    the number of words.
    """
    position = count = 0
    while position < length and position + 4 <= available:
        word = swap_bytes(load_word(data, position))
        if word >> U(60) != U(0xB):
            position += 4
            continue
        if position + 8 > available:
            break
        column, pixel = (word >> U(53)) & U(127), (word >> U(44)) & U(7)
        y = ((word >> U(47)) & U(63)) * U(4) + (pixel & U(3))
        toa = (word >> U(30)) & U(16383)
        for shift in (1, 2, 4, 8):
            toa ^= toa >> U(shift)
        out[0, count] = y * U(256) + column * U(2) + (pixel >> U(2))
        out[1, count] = (word & U(65535)) << U(14) | toa
        out[2, count] = counts[(word >> U(20)) & U(1023)]
        out[3, count] = ((word >> U(16)) & U(15)) + (-column & U(15))
        position, count = position + 8, count + 1
    return position, count
