"""Kernels for Timepix3 hits. `words` holds t3p records, each as two uint64."""

from typing import Any

import numpy as np

from ...core.jit import (
    U,
    Word,
    byte_mask,
    count_ones,
    inlined,
    kernel,
    load_word,
    swap_bytes,
    trailing_zeros,
)
from ...core.text.table_kernels import digits_value
from ...core.types import Array

LONGEST_TRIGGER = 256
ENDS_AT_ONCE = 2**13
"""The characters whose line ends are listed together, while they stay in the nearest cache."""
_USUAL_ENDS = 3
"""A window of 64 characters seldom has more lines than this."""

_TAB, _LF, _CR, _MINUS, _ZERO, _NINE = b"\t\n\r-09"


@inlined
def _fields(words: Array, row: Word) -> tuple[Word, ...]:
    """Return the matrix index, the ToA, the overflow, the FToA and the ToT."""
    low, high = words[U(2) * row], words[U(2) * row + U(1)]
    toa = low >> U(32) | high << U(32)
    return (
        low & U(2**32 - 1),
        toa,
        (high >> U(32)) & U(255),
        (high >> U(40)) & U(255),
        high >> U(48),
    )


@inlined
def _store(
    words: Array, row: Word, index: Word, toa: Word, overflow: Word, ftoa: Word, tot: Word
) -> None:
    words[U(2) * row] = index | toa << U(32)
    words[U(2) * row + U(1)] = toa >> U(32) | overflow << U(32) | ftoa << U(40) | tot << U(48)


@inlined
def _number(text: Array, tab: Word, end: Word) -> Word:
    """Return the number of 1 to 8 digits between a tab and `end`."""
    # Shifting left drops the characters after the number, and brings in leading zeros.
    return digits_value(load_word(text, tab + U(1)) << (U(72) - U(8) * (end - tab) & U(63)))


@kernel
def parse_lines(text: Array, length: int, words: Array, restarts: Array) -> tuple[Word, int]:
    """Read t3pa lines as Pixet writes them, and list the rows whose Index is 0.

    Return the numbers of rows and of restarts, or -1 rows for any other text.
    """
    start = rows = U(0)
    found = 0
    while start < U(length):
        if text[start] == _LF or text[start] == _CR:
            start += U(1)
            continue
        # Places count from the start of the line: a to e are its tabs.
        end = min(trailing_zeros(byte_mask(text, start, _LF, _CR)), U(length) - start)
        line = (U(1) << (end & U(63))) - U(1)
        tabs = byte_mask(text, start, _TAB, _TAB) & line
        odd = line & ~(tabs | byte_mask(text, start, _ZERO, _NINE)) | tabs & (tabs << U(1) | U(1))
        rest = tabs & (tabs - U(1))  # which clears the lowest bit, and so drops the first tab
        a, b = trailing_zeros(tabs), trailing_zeros(rest)
        if odd or count_ones(tabs) != U(5) or b - a > U(9) or _LF < text[start + end] < _CR:
            return -1, 0
        if text[start] == _ZERO:
            if a != U(1) or found == len(restarts):
                return -1, 0
            restarts[found] = rows
            found += 1
        index = _number(text, start + a, start + b)
        overflow = U(text[start + end - U(1)]) - U(_ZERO)
        rest &= rest - U(1)
        c = trailing_zeros(rest)
        rest &= rest - U(1)
        d, e = trailing_zeros(rest), trailing_zeros(rest & (rest - U(1)))
        # Less 2, the distance between the tabs around 1 to 8 digits fits three bits.
        if c - b > U(17) or (d - c - U(2) | e - d - U(2) | end - e - U(2)) >> U(3):
            return -1, 0
        if c - b <= U(9):
            toa = _number(text, start + b, start + c)
        else:
            toa = _number(text, start + b, start + c - U(8)) * U(10**8)
            toa += digits_value(load_word(text, start + c - U(8)))
        tot, ftoa = _number(text, start + c, start + d), _number(text, start + d, start + e)
        if end - e > U(2):
            overflow = _number(text, start + e, start + end)
        if tot >> U(16) | (ftoa | overflow) >> U(8):
            return -1, 0
        _store(words, rows, index, toa, overflow, ftoa, tot)
        start, rows = start + end + U(1), rows + U(1)
    return np.int64(rows), found


@inlined
def _list_line_ends(text: Array, start: Word, stop: Word, ends: Array) -> tuple[Word, Word]:
    """List each LF in the windows of 64 characters from `start` on.

    Return their number, and that of the digits.
    """
    count = digits = U(0)
    for window in range(start, stop, 64):
        digits += count_ones(byte_mask(text, window, _ZERO, _NINE))
        feeds = byte_mask(text, window, _LF, _LF)
        row = count
        count += count_ones(feeds)
        # Listing a few whether they are there or not is quicker than a loop of unknown length.
        for _ in range(_USUAL_ENDS):
            ends[row] = U(window) + trailing_zeros(feeds)
            feeds &= feeds - U(1)
            row += U(1)
        while feeds:
            ends[row] = U(window) + trailing_zeros(feeds)
            feeds &= feeds - U(1)
            row += U(1)
    return count, digits


@kernel
def parse_pixels(
    text: Array, length: int, returns: int, ends: Array, words: Array, restarts: Array
) -> tuple[Word, int]:
    """Do as `parse_lines`, but read only the pixel, and give up at a marker or a blank line.

    Each line ends in `returns` CR, which is 0 or 1, and an LF. The ends are listed first, so that
    no line has to wait for the one before it. `ends` has room for `ENDS_AT_ONCE` and 64 more.
    """
    # A line of a hit of chip 0 ends in a tab and a zero.
    ending = U(_TAB | _ZERO << 8 | returns * _CR << 16)
    ending_mask = (U(1) << U(16 + 8 * returns)) - U(1)
    start = rows = digits = U(0)
    found = 0
    for first in range(0, length, ENDS_AT_ONCE):
        count, more_digits = _list_line_ends(text, first, min(first + ENDS_AT_ONCE, length), ends)
        digits += more_digits
        for number in range(count):
            end = U(ends[number])
            tabs = byte_mask(text, start, _TAB, _TAB) & ((U(1) << (end - start & U(63))) - U(1))
            if end - start > U(63) or count_ones(tabs) != U(5) or tabs & (tabs << U(1) | U(1)):
                return -1, 0
            first_tab = start + trailing_zeros(tabs)
            second_tab = start + trailing_zeros(tabs & (tabs - U(1)))
            index = _number(text, first_tab, second_tab)
            chip = index >> U(16)
            own_ending = load_word(text, end - U(2 + returns)) & ending_mask
            if second_tab - first_tab > U(9) or own_ending != ending + (chip << U(8)):
                return -1, 0
            if text[start] == _ZERO:
                if first_tab != start + U(1) or found == len(restarts):
                    return -1, 0
                restarts[found] = rows
                found += 1
            _store(words, rows, index, U(0), chip, U(0), U(0))
            start = end + U(1)
            rows += U(1)
    # All but the tabs and the ends of the lines must have been digits.
    if start != U(length) or digits + rows * U(6 + returns) != U(length):
        return -1, 0
    return np.int64(rows), found


@kernel
def inspect(words: Array, ticks: Any, pixels: Any) -> tuple[Word, Word, Word]:
    """Return the number of chips up to the last that was hit, or 0 if any row is no sound hit.

    Unless `ticks` and `pixels` are None, write each row's tick and matrix index there, and return
    the lowest and the highest tick too.
    """
    lows = highs = U(0)
    low, high = np.int64(2**63 - 1), np.int64(-(2**63))
    for row in range(len(words) // 2):
        lows, highs = lows | words[U(2 * row)], highs | words[U(2 * row + 1)]
        if ticks is not None:
            pixels[row], toa, _, ftoa, _ = _fields(words, U(row))
            tick = ticks[row] = np.int64(U(16) * toa - ftoa)
            low, high = min(low, tick), max(high, tick)
    # Bits 26 to 39 of the high word are the top 6 of the ToA, which must be 0, and then the
    # Overflow, which must be the chip. A chip beyond 255 differs from every Overflow.
    chip_bits, overflow_bits = U(0xFFFF0000), U(2**14 - 1) << U(26)
    odd = last = U(0)
    if lows & chip_bits or highs & overflow_bits:
        for row in range(len(words) // 2):
            chip = words[U(2 * row)] & chip_bits
            odd |= words[U(2 * row + 1)] & overflow_bits ^ chip << U(16)
            last = max(last, chip)
    return U(0) if odd else (last >> U(16)) + U(1), low, high


@kernel
def largest_fall(words: Array) -> Word:
    """Return the largest step back of the ToA from one hit to the next."""
    fall = np.int64(0)
    for row in range(1, len(words) // 2):
        fall = max(fall, np.int64(_fields(words, U(row - 1))[1] - _fields(words, U(row))[1]))
    return fall


@kernel
def spread(words: Array, small: Any, toas: Array, times: Array) -> None:
    """Write records into columns of their length. `small` has chip, y, x, ftoa and tot."""
    chips, ys, xs, ftoas, tots = small
    # With few columns in a loop the compiler does several rows at once.
    for row in range(len(toas)):
        index = _fields(words, U(row))[0]
        chips[row], ys[row], xs[row] = index >> U(16), (index >> U(8)) & U(255), index & U(255)
    for row in range(len(toas)):
        _, toas[row], _, ftoas[row], tots[row] = _fields(words, U(row))
    for row in range(len(toas)):
        times[row] = 25.0 * toas[row] - 1.5625 * ftoas[row]


@kernel
def has_lines(quarters: Array, stride: int) -> bool:
    """Tell whether some record, of `stride` uint32 each, begins with text."""
    seen = U(0)
    for row in range(len(quarters) // stride):
        seen |= U(quarters[U(row * stride)])
    return bool(seen >> U(24))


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
    data: Array, length: int, available: int, counts: Array, words: Array
) -> tuple[int, int]:
    """Decode the t3r pixel words that begin in `length` bytes.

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
        for shift in (1, 2, 4, 8):  # from Gray code: each bit is the XOR of those above it
            toa ^= toa >> U(shift)
        index = y * U(256) + column * U(2) + (pixel >> U(2))
        toa |= (word & U(65535)) << U(14)
        # The clock reaches each double column one tick later than the one before, in a cycle of
        # 16, so the vendor's converter adds the ticks that are left of that cycle.
        ftoa = ((word >> U(16)) & U(15)) + (-column & U(15))
        _store(words, U(count), index, toa, U(0), ftoa, U(counts[(word >> U(20)) & U(1023)]))
        position, count = position + 8, count + 1
    return position, count
