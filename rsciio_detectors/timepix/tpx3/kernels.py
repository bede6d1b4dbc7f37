"""Kernels for the words of a tpx3 file. Times are in the 25 ns of the ToA, unless they say so."""

from typing import Any

import numpy as np

from ...core.jit import U, Word, inlined, kernel
from ...core.types import Array

MAGIC = int.from_bytes(b"TPX3", "little")
TOA_PERIOD, TRIGGER_PERIOD = 2**30, 2**32
STEPS_PER_TOA = 96
"""A trigger's time counts eighths of the ToA, and its fine time twelfths of those."""

# What `scan` remembers from one call to the next.
CHIP, LEFT, CHIPS, TRUSTED, RUN, CLOCK, SOURCE, SHIFT, COUNTING = range(9)
# The source of the clock: the best that the file has shown so far.
NOTHING, HITS, TRIGGERS, GLOBAL_TIME, STORED = range(5)
# For each chip: the low word of a global time, its last whole one, and the run of that.
LOW_WORD, LAST_TIME, OWN_RUN = range(3)
# Why `scan` returned.
FULL, NO_HEADER, UNCONFIRMED, NEW_RUN, NEW_SOURCE = range(5)

_LATE = 2**22
"""Without global times, a step back of more than these 105 ms is a rollover."""
_NEAR = 2**26
"""The chips' global times, and the hits that follow them, lie within these 1.7 s."""


@inlined
def _field(word: Word, lowest: int, bits: int) -> Word:
    return np.int64((word >> U(lowest)) & ((U(1) << U(bits)) - U(1)))


@inlined
def _stored_toa(word: Word) -> Word:
    return _field(word, 0, 16) << 14 | _field(word, 30, 14)


@inlined
def _is_header(word: Word) -> Word:
    return _field(word, 0, 32) == MAGIC and _field(word, 48, 3) == 0


@inlined
def _unwrapped(stored: Word, period: int, clock: Word, source: Word) -> Word:
    """Return the time that is nearest to a global time, or else the first that is not too late."""
    if source == NOTHING or source == STORED:
        return stored
    earliest = clock - (period // 2 if source == GLOBAL_TIME else _LATE)
    return earliest + ((stored - earliest) & (period - 1))


@kernel
def _global_time(time: int, chip: int, state: Array, chips: Array) -> int:
    """Follow a chip's global time. Return why the piece must end here, or FULL to go on."""
    before, chips[chip, LAST_TIME] = chips[chip, LAST_TIME], time
    clock, stop = state[CLOCK], FULL
    if state[SOURCE] == STORED:
        return FULL
    if state[SOURCE] != GLOBAL_TIME:
        # What came before did not know how often its clock had rolled over.
        period = TRIGGER_PERIOD if state[SOURCE] == TRIGGERS else TOA_PERIOD
        state[SHIFT], stop = (time - clock + period // 2) // period * period, NEW_SOURCE
    elif before >= 0 and chips[chip, OWN_RUN] < state[RUN]:
        if time >= before and abs(time - clock) > _NEAR:  # it is left from before the reset
            return FULL
    elif time < (before if before >= 0 else clock - _NEAR):
        state[RUN], stop = state[RUN] + 1, NEW_RUN
    state[CLOCK], state[SOURCE], chips[chip, OWN_RUN] = time, GLOBAL_TIME, state[RUN]
    return stop


@kernel
def scan(
    words: Array, at: int, limit: int, ends_file: bool, state: Array, chips: Array, triggers: Array
) -> tuple[int, ...]:
    """Go through one piece: the chunks that begin before word `limit`, or fewer.

    `words` goes on for a chunk beyond that, or ends the file. `triggers` has a row for each word,
    and gets a time in steps, an edge and a counter. Return the word reached, the reason, the
    numbers of triggers and of hits, the lowest and the highest tick, and the largest step back.
    """
    chip, left, clock, source = state[CHIP], state[LEFT], state[CLOCK], state[SOURCE]
    stop, found, hits, low, high, fall = FULL, 0, 0, 2**62, -(2**62), 0
    while at < len(words) and stop == FULL:
        word = words[at]
        if left == 0:
            if at >= limit:
                break
            after = at + 1 + _field(word, 51, 13)
            if not _is_header(word):
                stop = NO_HEADER
                break
            is_last = ends_file and after == len(words)
            if not (state[TRUSTED] or is_last or (after < len(words) and _is_header(words[after]))):
                stop = UNCONFIRMED
                break
            chip, left, at, state[TRUSTED] = _field(word, 32, 8), after - at - 1, at + 1, 0
            state[CHIPS] = max(state[CHIPS], chip + 1)
            continue
        kind = _field(word, 56, 8)
        if kind >> 4 == 0xB:
            toa = _unwrapped(_stored_toa(word), TOA_PERIOD, clock, source)
            tick = 16 * toa - _field(word, 16, 4)
            # Within a piece, the stored ToA alone must tell the time.
            if max(high, tick) - min(low, tick) >= 16 * (TOA_PERIOD - 2):
                break
            hits, low, high, fall = (
                hits + 1,
                min(low, tick),
                max(high, tick),
                max(fall, high - tick),
            )
            if toa > clock and (source != GLOBAL_TIME or toa - clock < _NEAR):
                clock = toa
            source = max(source, HITS)
        elif kind in (0x6F, 0x6A, 0x6E, 0x6B):
            coarse = _field(word, 9, 35)
            toa = _unwrapped(coarse >> 3, TRIGGER_PERIOD, clock, source)
            if source == HITS:  # a trigger's clock rolls over less often
                shift = (toa - clock + _LATE) // TOA_PERIOD * TOA_PERIOD
                state[SHIFT], clock, source, stop = shift, clock + shift, TRIGGERS, NEW_SOURCE
                break
            fine = min(max(_field(word, 5, 4), 1), 12) - 1
            triggers[found, 0] = STEPS_PER_TOA * toa + 12 * (coarse & 7) + fine
            triggers[found, 1] = 2 * (kind in (0x6E, 0x6B)) + (kind in (0x6A, 0x6B))
            triggers[found, 2], found = _field(word, 44, 12), found + 1
            if toa > clock and (source != GLOBAL_TIME or toa - clock < _NEAR):
                clock = toa
            source = max(source, TRIGGERS)
        elif kind == 0x44:
            chips[chip, LOW_WORD] = _field(word, 16, 32)
        elif kind == 0x45 and chips[chip, LOW_WORD] >= 0:
            time, chips[chip, LOW_WORD] = _field(word, 16, 16) << 32 | chips[chip, LOW_WORD], -1
            state[CLOCK], state[SOURCE] = clock, source
            stop = _global_time(time, chip, state, chips)
            clock, source = state[CLOCK], state[SOURCE]
        elif kind >> 4 == 0xA:
            state[COUNTING] += 1
        at, left = at + 1, left - 1
    state[CHIP], state[LEFT], state[CLOCK], state[SOURCE] = chip, left, clock, source
    return at, stop, found, hits, low, high, fall


@kernel
def gather(words: Array, chip: int, left: int, hits: Array) -> tuple[int, int]:
    """Copy the hits of a piece, which begins `left` words before the end of a chunk of `chip`.

    `hits` is two rows, for words and for chips, each with room for every word. Return the number of
    hits, and the last chip.
    """
    at = count = last = 0
    while at < len(words):
        if left == 0:
            chip, left, at = _field(words[at], 32, 8), _field(words[at], 51, 13), at + 1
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
    y = 4 * _field(word, 47, 6) + _field(word, 44, 2)
    return y, 2 * _field(word, 53, 7) + _field(word, 46, 1)


@kernel
def bare(
    words: Array, chips: Array, earliest: int, index: Array, ticks: Array, tots: Array
) -> None:
    """Write each hit's matrix index, tick and ToT. No ToA is before `earliest`."""
    for row in range(len(index)):
        y, x = _position(words[row])
        index[row], tots[row] = np.int64(chips[row]) << 16 | y << 8 | x, _field(words[row], 20, 10)
    for row in range(len(index)):
        toa = earliest + ((_stored_toa(words[row]) - earliest) & (TOA_PERIOD - 1))
        ticks[row] = 16 * toa - _field(words[row], 16, 4)


@kernel
def spread(words: Array, earliest: int, small: Any, toas: Array, times: Array) -> None:
    """Write hits into columns of their length. `small` has y, x, ftoa and tot."""
    ys, xs, ftoas, tots = small
    # With few columns in a loop the compiler does several rows at once.
    for row in range(len(toas)):
        ys[row], xs[row] = _position(words[row])
    for row in range(len(toas)):
        ftoas[row], tots[row] = _field(words[row], 16, 4), _field(words[row], 20, 10)
    for row in range(len(toas)):
        toas[row] = earliest + ((_stored_toa(words[row]) - earliest) & (TOA_PERIOD - 1))
    for row in range(len(toas)):
        times[row] = 25.0 * toas[row] - 1.5625 * ftoas[row]
