"""Kernels that read and write tables of numbers as text.

Every `text` is followed by `PADDING` zero bytes, which `length` leaves out.
"""

from typing import Any

import numpy as np

from ..jit import U, Word, byte_mask, count_ones, inlined, kernel, load_word, trailing_zeros
from ..types import Array

_TAB, _LF, _CR, _SPACE, _QUOTE, _HASH, _COMMA, _MINUS, _POINT, _ZERO, _NINE, _SEMICOLON = (
    b'\t\n\r "#,-.09;'
)
_POWERS = 10.0 ** np.arange(23)
_U32: Any = np.uint32


@kernel
def _first_bits(count: int) -> Word:
    """Return a word whose lowest `count` bits are set."""
    return ~U(0) if count >= 64 else (U(1) << U(count)) - U(1)


@inlined
def digits_value(word: Word) -> Word:
    """Return the number spelled by the eight characters of a word, with NUL as a leading zero."""
    # Each product joins neighbours at once: 2561 is 10 * 2**8 + 1, which makes pairs of digits.
    # Then 100 * 2**16 + 1 makes fours, and 10000 * 2**32 + 1 the whole.
    word = (word & U(0x0F0F0F0F0F0F0F0F)) * U(2561) >> U(8)
    word = (word & U(0x00FF00FF00FF00FF)) * U(6553601) >> U(16)
    return (word & U(0x0000FFFF0000FFFF)) * U(42949672960001) >> U(32)


@kernel
def _ending_number(four: Word) -> tuple[Word, Word]:
    """Return the number that ends four characters, and a mask of ones if all four are digits."""
    # Casting each step keeps it to 32 bits, so that twice as many fit a vector register.
    before = _U32(~four & _U32(0x10101010))  # that bit is clear in white space and in padding
    before = _U32(before | before >> _U32(8))
    before = _U32(before | before >> _U32(16))
    digits = _U32(four & ~_U32(before - (before >> _U32(4))) & _U32(0x0F0F0F0F))
    pairs = _U32(_U32(digits * _U32(2561)) >> _U32(8) & _U32(0x00FF00FF))
    return _U32(_U32(pairs * _U32(6553601)) >> _U32(16)), _U32(-(before == _U32(0)))


@kernel
def _convert(heads: Array, tails: Array, count: Word, out: Array) -> Word:
    """Write the number that ends each head and tail. Return all ORed, or -1 if one is longer."""
    # These loops have no branch, so the compiler makes them convert several numbers at once.
    seen = goes_on = too_long = _U32(0)
    for k in range(count):
        value, is_full = _ending_number(tails[k])
        out[k] = value
        seen, goes_on = _U32(seen | value), _U32(goes_on | is_full)
    for k in range(count if goes_on else U(0)):
        low, is_full = _ending_number(tails[k])
        high, is_long = _ending_number(_U32(heads[k] & is_full))
        value = _U32(high * _U32(10_000) + low)
        out[k] = value
        seen, too_long = _U32(seen | value), _U32(too_long | is_long)
    return ~U(0) if too_long else U(seen)


@kernel
def parse_plain(
    text: Array, length: int, columns: int, largest: Word, waiting: Array, out: Array
) -> Word:
    """Read lines of white space and whole numbers of up to 7 digits, 64 characters at a time.

    Return the number of values, or -1 for any other text, or if they do not fit `out`. `largest`
    is one below a power of two. The two rows of uint32 `waiting` are small enough for the cache.
    """
    heads, tails = waiting[0], waiting[1]
    done = count = at_line_start = carry = U(0)
    for window in range(0, length + 1, 64):
        digits = byte_mask(text, window, _ZERO, _NINE)
        ends = byte_mask(text, window, _LF, _LF) | byte_mask(text, window, _CR, _CR)
        blanks = byte_mask(text, window, _SPACE, _SPACE) | byte_mask(text, window, _TAB, _TAB)
        if ~(digits | ends | blanks) & _first_bits(length - window):
            return -1
        # A number stops at a character that is no digit and follows one.
        stops = ~digits & ((digits << U(1)) | carry)
        carry = digits >> U(63)
        while ends:
            # x ^ (x - 1) covers the bits up to the lowest of x, and x & (x - 1) clears that one.
            at_end = done + count + count_ones(stops & (ends ^ (ends - U(1))))
            if at_end != at_line_start and at_end != at_line_start + U(columns):
                return -1
            at_line_start = at_end
            ends &= ends - U(1)
        while window == 0 and stops & U(255):
            word = load_word(text, 0) << (U(64) - U(8) * trailing_zeros(stops))
            heads[count], tails[count] = word, word >> U(32)
            count, stops = count + U(1), stops & (stops - U(1))
        # A head and a tail are the eight characters that end with a number.
        while stops:
            word = load_word(text, U(window - 8) + trailing_zeros(stops))
            heads[count], tails[count] = word, word >> U(32)
            count, stops = count + U(1), stops & (stops - U(1))
        if count + U(64) > U(len(tails)) or window + 64 > length:
            if done + count > U(len(out)) or _convert(heads, tails, count, out[done:]) > largest:
                return -1
            done, count = done + count, U(0)
    return np.int64(done) if done == at_line_start or done == at_line_start + U(columns) else -1


@kernel
def _is_separator(character: int, comma_separates: bool) -> bool:
    if character > _COMMA:
        return character == _SEMICOLON
    if character == _COMMA:
        return comma_separates
    return character == _SPACE or character == _TAB or character == _QUOTE


@kernel
def parse_any(
    text: Array,
    length: int,
    columns: int,
    fewest: int,
    comma_separates: bool,
    whole: bool,
    cells: Array,
    deferred: Array,
) -> tuple[int, int, int, int]:
    """Read lines of numbers with any separators, as int64 if `whole` and else as float64.

    A token that cannot be converted exactly here is listed in `deferred`, as its cell, start and
    stop. A line of `fewest` to `columns` numbers is filled up with NaN.

    Return the numbers of cells and of deferred tokens, then the offset of the first line with a
    wrong number of values (or -1) and that number.
    """
    floats = cells.view(np.float64)
    count = postponed = in_line = line_start = position = 0
    quoted = False
    while position <= length:
        character = text[U(position)] if position < length else _LF
        if character == _LF or character == _CR:
            if in_line and not fewest <= in_line <= columns:
                return count, postponed, line_start, in_line
            while in_line and in_line < columns:
                floats[count] = np.nan
                count += 1
                in_line += 1
            position += 1
            in_line, line_start, quoted = 0, position, False
            continue
        if _is_separator(character, comma_separates):
            quoted ^= character == _QUOTE
            position += 1
            continue
        start, negative = position, character == _MINUS
        position += negative
        mantissa, digits, before_mark, simple = 0, 0, -1, True
        while position < length:
            character = text[U(position)]
            if _ZERO <= character <= _NINE:
                if digits < 18:
                    mantissa = mantissa * 10 + (character - _ZERO)
                digits += 1
            elif character == _LF or character == _CR:
                break
            elif _is_separator(character, comma_separates and not quoted):
                break
            elif (character == _POINT or character == _COMMA) and before_mark < 0 and not whole:
                before_mark = digits
            else:
                simple = False
            position += 1
        if not simple or not 0 < digits <= 18 or (not whole and mantissa > 2**53):
            deferred[postponed, 0] = count
            deferred[postponed, 1] = start
            deferred[postponed, 2] = position
            postponed += 1
        elif whole:
            cells[U(count)] = -mantissa if negative else mantissa
        else:
            # Both operands are exact, so the quotient is the correctly rounded value.
            value = mantissa / _POWERS[digits - before_mark if before_mark >= 0 else 0]
            floats[U(count)] = -value if negative else value
        count += 1
        in_line += 1
    return count, postponed, -1, 0


@kernel
def find_lines(text: Array, length: int, starts: Array) -> int:
    """List where the content of each line that has any begins. Return their number."""
    count, carry = 0, U(1)
    for window in range(0, length, 64):
        ends = byte_mask(text, window, _LF, _LF) | byte_mask(text, window, _CR, _CR)
        begins = ((ends << U(1)) | carry) & ~ends & _first_bits(length - window)
        carry = ends >> U(63)
        while begins:
            position = window + np.int64(trailing_zeros(begins))
            begins &= begins - U(1)
            while _is_separator(text[position], True):
                position += 1
            if position < length and text[position] != _LF and text[position] != _CR:
                starts[count] = position
                count += 1
    return count


@kernel
def render(
    magnitudes: Array, negative: Array, decimals: Array, separator: int, ends: Array, text: Array
) -> int:
    """Write rows of fixed-point numbers, each closed by its byte of `ends`. Return the length."""
    position = 0
    for row in range(magnitudes.shape[0]):
        for column in range(magnitudes.shape[1]):
            if negative[row, column]:
                text[position] = _MINUS
                position += 1
            rest, places = magnitudes[row, column], decimals[column]
            digits, probe = 1, rest
            while probe >= U(10) or digits <= places:
                probe //= U(10)
                digits += 1
            position += digits + (places > 0)
            cursor = position
            for digit in range(digits):
                if places and digit == places:
                    cursor -= 1
                    text[cursor] = _POINT
                cursor -= 1
                text[cursor] = U(_ZERO) + rest % U(10)
                rest //= U(10)
            text[position] = separator
            position += 1
        text[position - 1] = ends[row]
    return position
