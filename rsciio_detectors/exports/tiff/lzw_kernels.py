"""TIFF's LZW compression, for data with few different bytes.

The dictionary is a direct table with a row for each byte and a column for each code. An entry is
the code of that string followed by that byte. Until there is one, it is the byte alone, with which
the next string begins. So a step is one look-up, and with few different bytes the rows in use stay
in the cache. Each step waits for the one before it, so several strips advance together.
"""

import numpy as np

from ...core.jit import U, Word, inlined, kernel, leading_zeros, swap_bytes
from ...core.types import Array

LANES = 4
"""The strips that are compressed together."""
CODES = 4096
# What is known of each lane: its string, its next free code, and the bits that it has written.
STRING, FREE, PENDING, FILLED, WORDS = range(5)

_CLEAR = 256
_END = 257
_TABLE_SIZE = 257 * CODES + 544
"""A lane's rows follow one that is never read. The rest keeps the lanes apart in the cache."""
_STEPS = 32
"""The bytes between two looks at how full the dictionaries are."""
_NEARLY_FULL = CODES - _STEPS - 4


def make_tables() -> Array:
    """Return the empty dictionaries of all lanes."""
    rows = np.repeat(np.arange(-1, 257, dtype=np.int16), CODES)
    return np.tile(rows[:_TABLE_SIZE], LANES).view(np.uint16)


@inlined
def _step(
    tables: Array, missed: Array, lane: int, byte: Word, state: tuple[Word, Word]
) -> tuple[Word, Word]:
    """Extend a lane's string by a byte, or else give that the next free code and begin another.

    No branch could be predicted. So a hit writes too: to the unread row, and where a miss will.
    """
    string, free = state
    place = (U(byte) + U(1)) * U(CODES) + string
    found = U(tables[U(lane * _TABLE_SIZE) + place])
    ones_if_miss = U((np.int64(found) - _CLEAR) >> 63)
    tables[U(lane * _TABLE_SIZE) + (place & ones_if_miss)] = free
    missed[U(lane * CODES) + free] = place
    return found, free - ones_if_miss


@inlined
def _append(
    out: Array, code: Word, free: Word, bits: tuple[Word, Word, Word]
) -> tuple[Word, Word, Word]:
    """Write a code as wide as the next free one. `bits` has PENDING, FILLED and WORDS."""
    pending, filled, words = bits
    width = U(64) - leading_zeros(free)
    pending = pending << width | code
    filled += width
    # Until a word is full, this writes bits that are overwritten later.
    out[words] = swap_bytes(pending >> (filled & U(31))) >> U(32)
    return pending, filled & U(31), words + (filled >> U(5))


@inlined
def _forget(table: Array, place: Word) -> None:
    table[place] = place // U(CODES) - U(1)


@kernel
def _flush(table: Array, missed: Array, state: Array, closing: int, out: Array) -> None:
    """Write a lane's codes and then the `closing` one, and empty its dictionary."""
    bits = state[PENDING], state[FILLED], state[WORDS]
    # The first miss was that of the Clear code, which has been written.
    _forget(table, U(missed[_END]))
    for free in range(U(_END + 1), state[FREE]):
        place = U(missed[free])
        _forget(table, place)
        bits = _append(out, place % U(CODES), free, bits)
    bits = _append(out, state[STRING], state[FREE], bits)
    bits = _append(out, U(closing), state[FREE] + U(1), bits)
    state[PENDING], state[FILLED], state[WORDS] = bits
    state[STRING] = _CLEAR
    state[FREE] = _END


@kernel
def compress(strips: Array, tables: Array, missed: Array, states: Array, out: Array) -> None:
    """Compress `LANES` rows of bytes into the rows of uint32 `out`, which have room for twice that.

    `tables` are those of `make_tables`, and are left empty. `missed` has room for `CODES` places
    for each lane. `states` are zeros, and are left with the WORDS and the bits FILLED after them.
    """
    size = strips.shape[1]
    for lane in range(LANES):
        states[lane, STRING] = states[lane, PENDING] = _CLEAR
        states[lane, FREE] = _END
        states[lane, FILLED] = 9
    for start in range(0, size, _STEPS):
        for lane in range(LANES):
            if states[lane, FREE] > _NEARLY_FULL:
                table = tables[lane * _TABLE_SIZE :]
                _flush(table, missed[lane * CODES :], states[lane], _CLEAR, out[lane])
        a = states[0, STRING], states[0, FREE]
        b = states[1, STRING], states[1, FREE]
        c = states[2, STRING], states[2, FREE]
        d = states[3, STRING], states[3, FREE]
        for at in range(U(start), U(min(start + _STEPS, size))):
            a = _step(tables, missed, 0, strips[0, at], a)
            b = _step(tables, missed, 1, strips[1, at], b)
            c = _step(tables, missed, 2, strips[2, at], c)
            d = _step(tables, missed, 3, strips[3, at], d)
        states[0, STRING], states[0, FREE] = a
        states[1, STRING], states[1, FREE] = b
        states[2, STRING], states[2, FREE] = c
        states[3, STRING], states[3, FREE] = d
    for lane in range(LANES):
        state = states[lane]
        _flush(tables[lane * _TABLE_SIZE :], missed[lane * CODES :], state, _END, out[lane])
        last_word = state[PENDING] << (U(32) - state[FILLED])
        out[lane, state[WORDS]] = swap_bytes(last_word) >> U(32)
