"""Kernels that decode the hits of a piece of a tpx3 file."""

from typing import Any

from ...core.jit import U, Word, inlined, kernel
from ...core.types import Array
from .kernels import TOA_PERIOD, field, stored_toa

_WORDS_AT_ONCE = 32


@kernel
def gather(words: Array, chip: int, left: int, hits: Array) -> tuple[int, int]:
    """Copy the hits of a piece, which begins `left` words before the end of a chunk of `chip`.

    `hits` is two rows, for words and for chips, each with room for every word. Return the number of
    hits, and the last chip.
    """
    at = count = last = 0
    while at < len(words):
        if left == 0:
            chip, left, at = field(words[at], 32, 8), field(words[at], 51, 13), at + 1
            continue
        last = max(last, chip)
        for place in range(at, min(at + left, len(words))):
            word = words[U(place)]
            hits[0, U(count)], hits[1, U(count)] = word, chip
            count += word >> U(60) == U(0xB)
        at, left = at + left, 0
    return count, last


@inlined
def _position(word: Word) -> tuple[Word, Word]:
    """Return y and x from the address: a double column, a superpixel, and a pixel in that."""
    y = 4 * field(word, 47, 6) + field(word, 44, 2)
    return y, 2 * field(word, 53, 7) + field(word, 46, 1)


@inlined
def _matrix_index(word: Word, chip: Word) -> Word:
    y, x = _position(word)
    return chip << 16 | y << 8 | x


@inlined
def _tick(word: Word, earliest: Word) -> Word:
    toa = earliest + ((stored_toa(word) - earliest) & (TOA_PERIOD - 1))
    return 16 * toa - field(word, 16, 4)


@kernel
def _decode_hits(words: Array, chip: int, earliest: int, row: int, out: Any) -> None:
    """Write words that are all hits of one chip to the columns of `bare`, from a row on."""
    index, ticks, tots = out
    # With one column in a loop the compiler does several rows at once.
    for k in range(len(words)):
        index[U(row + k)] = _matrix_index(words[k], chip)
    for k in range(len(words) if len(ticks) else 0):
        ticks[U(row + k)] = _tick(words[k], earliest)
    for k in range(len(words) if len(tots) else 0):
        tots[U(row + k)] = field(words[k], 20, 10)


@kernel
def bare(words: Array, chip: int, left: int, earliest: int, out: Any) -> tuple[int, int]:
    """Write the matrix index, the tick and the ToT of each hit of a piece, as `gather` finds them.

    `out` has those columns, of which the last two may be empty. No ToA is before `earliest`.
    Return the number of hits, or -1 if they do not fit, and the last chip.
    """
    at = count = last = 0
    while at < len(words):
        if left == 0:
            chip = field(words[at], 32, 8)
            left = field(words[at], 51, 13)
            at += 1
            continue
        last = max(last, chip)
        stop = min(at + left, len(words))
        while at < stop:
            hits = _count_leading_hits(words[at:stop])
            if count + hits > len(out[0]):
                return -1, last
            _decode_hits(words[at : at + hits], chip, earliest, count, out)
            count += hits
            at = min(at + hits + 1, stop)
        left = 0
    return count, last


@inlined
def _count_leading_hits(words: Array) -> Word:
    """Return how many hits come before the first other word."""
    count = 0
    while count + _WORDS_AT_ONCE <= len(words):
        differing = U(0)
        for k in range(_WORDS_AT_ONCE):
            differing |= words[U(count + k)] ^ (U(0xB) << U(60))
        if differing >> U(60):
            break
        count += _WORDS_AT_ONCE
    while count < len(words) and words[U(count)] >> U(60) == U(0xB):
        count += 1
    return count


@kernel
def spread(words: Array, earliest: int, small: Any, toas: Array, times: Array) -> None:
    """Write hits into columns of their length. `small` has y, x, ftoa and tot."""
    ys, xs, ftoas, tots = small
    # With few columns in a loop the compiler does several rows at once.
    for row in range(len(toas)):
        ys[row], xs[row] = _position(words[row])
    for row in range(len(toas)):
        ftoas[row], tots[row] = field(words[row], 16, 4), field(words[row], 20, 10)
    for row in range(len(toas)):
        toas[row] = earliest + ((stored_toa(words[row]) - earliest) & (TOA_PERIOD - 1))
    for row in range(len(toas)):
        times[row] = 25.0 * toas[row] - 1.5625 * ftoas[row]
