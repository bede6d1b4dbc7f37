"""Kernels for the words of a tpx4 file. Times are in the 25 ns of the ToA, unless they say so."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.jit import U, Word, inlined, kernel

Array = NDArray[Any]

MAGIC = b"TPX4"
_MAGIC = int.from_bytes(MAGIC, "little")
_HEARTBEAT = 0xE0
"""In place of the double column. A hit has less there."""
_BLANK = U(2**64 - 1)
"""A word that is neither a hit nor a heartbeat."""
_WORDS_AT_ONCE = 64
LONGEST_CHUNK = 2**13
"""In words, with the header."""

NO_HEARTBEAT = -(2**50)
_TOA_PERIOD = 2**16
_EARLIEST = -(2**14)
"""A hit may lie this far from the latest heartbeat of its half, or up to one period later."""
_LONGEST_STEP = _EARLIEST + _TOA_PERIOD
_STEPS_PER_TOA = 32

# What `scan` remembers of each half: its first and its latest heartbeat, the hits before the one,
# and the hits since the other.
FIRST, LATEST, HITS_BEFORE, HITS_SINCE = range(4)
# What it counts. A doubtful hit lies between two heartbeats that do not follow on each other.
CHUNKS, HEARTBEATS, HITS, DOUBTFUL_HITS, STEPS_BACK = range(5)
# Why it returned.
BLOCK_ENDS, DAMAGED, TRUNCATED = range(3)

# The ultra-fine codes count in this order. Each has four bits here: its count plus 1, or else 0.
_ULTRAFINE_CODES = (15, 14, 12, 8, 0, 1, 3, 7)
_ULTRAFINE_TABLE = U(sum((count + 1) << 4 * code for count, code in enumerate(_ULTRAFINE_CODES)))


@inlined
def _field(word: Word, lowest: int, bits: int) -> Word:
    return np.int64((word >> U(lowest)) & ((U(1) << U(bits)) - U(1)))


@inlined
def _is_header(word: Word) -> Word:
    """Tell whether a word has the magic, the number of a half, and a length of whole words."""
    return _field(word, 0, 32) == _MAGIC and _field(word, 32, 8) < 2 and _field(word, 48, 3) == 0


@inlined
def _count_words(header: Word) -> Word:
    return _field(header, 51, 13)


@inlined
def _kind(word: Word) -> Word:
    return _field(word, 55, 8)


@inlined
def _half(word: Word) -> Word:
    return _field(word, 63, 1)


@kernel
def _note_heartbeat(half: Array, time: int, counts: Array) -> None:
    if half[LATEST] == NO_HEARTBEAT:
        half[FIRST] = time
        half[HITS_BEFORE] = half[HITS_SINCE]
    elif time < half[LATEST]:
        counts[STEPS_BACK] += 1
    elif time - half[LATEST] > _LONGEST_STEP:
        counts[DOUBTFUL_HITS] += half[HITS_SINCE]
    half[LATEST] = time
    half[HITS_SINCE] = 0


@kernel
def _follow_heartbeats(words: Array, halves: Array, counts: Array) -> None:
    for word in words:
        half = halves[_half(word)]
        half[HITS_SINCE] += _kind(word) < _HEARTBEAT
        if _kind(word) == _HEARTBEAT:
            _note_heartbeat(half, _field(word, 0, 48), counts)


@kernel
def join_halves(halves: Array, following: Array, counts: Array) -> None:
    """Continue what is known of both halves with what `scan` has found in the next block."""
    for number in range(2):
        half = halves[number]
        later = following[number]
        if later[FIRST] != NO_HEARTBEAT:
            half[HITS_SINCE] += later[HITS_BEFORE]
            _note_heartbeat(half, later[FIRST], counts)
            half[LATEST] = later[LATEST]
        half[HITS_SINCE] += later[HITS_SINCE]


@kernel
def find_header(words: Array) -> int:
    """Return the position of the first word that looks like a header, or the number of words."""
    for position in range(len(words)):
        if _is_header(words[position]):
            return position
    return len(words)


@kernel
def _walk_chunks(words: Array, length: int, starts: Array) -> tuple[int, int]:
    """List where each chunk of a block begins and where the last ends, and blank their headers.

    Return the number of chunks, and why there are no more.
    """
    at = count = 0
    starts[0] = 0
    while at < min(length, len(words)):
        if not _is_header(words[at]):
            return count, DAMAGED
        stop = at + 1 + _count_words(words[at])
        if stop < len(words) and _field(words[stop], 0, 32) != _MAGIC:
            return count, DAMAGED
        words[at] = _BLANK
        count += 1
        starts[count] = min(stop, len(words))
        at = stop
    if at > len(words):
        return count, TRUNCATED
    return count, BLOCK_ENDS


@inlined
def _is_stray_header(word: Word) -> Word:
    # No hit looks like a header, since that has an undefined ultra-fine code.
    return (_kind(word) < _HEARTBEAT) & (_field(word, 0, 32) == _MAGIC)


@kernel
def _find_stray_header(words: Array) -> int:
    """Return the position of the first header that lies within a chunk, or -1."""
    # Without a branch the compiler tests several words at once, and there is seldom any.
    strays = 0
    for position in range(len(words)):
        strays += _is_stray_header(words[position])
    if strays:
        for position in range(len(words)):
            if _is_stray_header(words[position]):
                return position
    return -1


@kernel
def _count_hits(words: Array, halves: Array, counts: Array) -> None:
    """Count the hits and the heartbeats among words whose headers are blank."""
    for start in range(0, len(words), _WORDS_AT_ONCE):
        some = words[start : start + _WORDS_AT_ONCE]
        hits = top_hits = heartbeats = 0
        for position in range(len(some)):
            word = some[position]
            is_hit = _kind(word) < _HEARTBEAT
            hits += is_hit
            top_hits += is_hit & _half(word)
            heartbeats += _kind(word) == _HEARTBEAT
        if heartbeats:
            _follow_heartbeats(some, halves, counts)
        else:
            halves[0, HITS_SINCE] += hits - top_hits
            halves[1, HITS_SINCE] += top_hits
        counts[HEARTBEATS] += heartbeats
        counts[HITS] += hits


@kernel
def scan(words: Array, length: int, starts: Array, halves: Array, counts: Array) -> tuple[int, int]:
    """Return how many words of a block's chunks are intact, and why no more are.

    The block's chunks are those that begin in the first `length` words. `LONGEST_CHUNK` more words
    follow, unless the file ends before. The headers among them are overwritten, and `starts` is
    room for `length` + 1 numbers.

    A chunk is intact if a header or the end of the file follows it, and none lies within it.
    Otherwise it may have lost or gained bytes.
    """
    # Chunks are often a few words long, so a loop over each one's words would be mispredicted.
    chunks, reason = _walk_chunks(words, length, starts)
    stray = _find_stray_header(words[: starts[chunks]])
    if stray >= 0:
        reason = DAMAGED
        while starts[chunks] > stray:
            chunks -= 1
    _count_hits(words[: starts[chunks]], halves, counts)
    counts[CHUNKS] += chunks
    return starts[chunks], reason


@kernel
def gather(words: Array, bottom: int, top: int, hits: Array, heartbeats: Array) -> int:
    """List the hits of some chunks, each with its half's latest heartbeat. Return their number.

    `bottom` and `top` are the heartbeats before the chunks. Both lists are as long as `words`.
    """
    count = 0
    left = 0
    for word in words:
        is_header = left == 0
        left = _count_words(word) if is_header else left - 1
        if (_kind(word) == _HEARTBEAT) & (not is_header):
            if _half(word):
                top = _field(word, 0, 48)
            else:
                bottom = _field(word, 0, 48)
        # Chunks are often a few words long, so a branch here would be mispredicted.
        hits[U(count)] = word
        heartbeats[U(count)] = top if _half(word) else bottom
        count += (_kind(word) < _HEARTBEAT) & (not is_header)
    return count


@kernel
def decode_pixels(hits: Array, y: Array, x: Array, tot: Array) -> None:
    """Fill in the row, the column and the ToT of each hit."""
    for row in range(len(hits)):
        word = hits[row]
        double_column = _kind(word)
        superpixel = _field(word, 51, 4)
        pixel = _field(word, 46, 5)
        if _half(word):
            double_column = 223 - double_column
            superpixel = 15 - superpixel
            pixel = 31 - pixel
        x[row] = 2 * double_column + (pixel >> 2 & 1)
        y[row] = (pixel & 3) + 4 * (pixel >> 3) + 16 * superpixel + 256 * _half(word)
        tot[row] = _field(word, 1, 11)


@kernel
def decode_times(hits: Array, heartbeats: Array, toa: Array, time: Array) -> None:
    """Fill in the unwrapped ToA of each hit, and its time in 32nds of that."""
    for row in range(len(hits)):
        word = hits[row]
        stored = _field(word, 30, 16)
        # These four steps undo the Gray code.
        stored ^= stored >> 8
        stored ^= stored >> 4
        stored ^= stored >> 2
        stored ^= stored >> 1
        earliest = heartbeats[row] + _EARLIEST
        unwrapped = earliest + ((stored - earliest) & (_TOA_PERIOD - 1))
        toa[row] = unwrapped
        # The clock reaches each superpixel of a column one step after the one before.
        clock_delay = _field(word, 51, 4) - 15
        time[row] = _STEPS_PER_TOA * unwrapped - 2 * _field(word, 17, 5) + clock_delay


@kernel
def decode_field(hits: Array, lowest: int, bits: int, values: Array) -> None:
    """Fill in a field that is a plain number."""
    for row in range(len(hits)):
        values[row] = _field(hits[row], lowest, bits)


@kernel
def decode_ultrafine(hits: Array, lowest: int, values: Array) -> None:
    """Fill in an ultra-fine count, or -1 for an undefined code."""
    for row in range(len(hits)):
        code = _field(hits[row], lowest, 4)
        values[row] = _field(_ULTRAFINE_TABLE, 4 * code, 4) - 1
