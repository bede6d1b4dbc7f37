"""Kernels for the words of a tpx3 file. Times are in the 25 ns of the ToA, unless they say so."""

from typing import Any

import numpy as np

from ...core.jit import U, Word, inlined, kernel
from ...core.types import Array

MAGIC = int.from_bytes(b"TPX3", "little")
TOA_PERIOD, TRIGGER_PERIOD = 2**30, 2**32
STEPS_PER_TOA = 96
"""A trigger's time counts eighths of the ToA, and its fine time twelfths of those."""

NEVER_WRAPS = 2**60
"""The period of a global time."""
LATE = 2**22
"""A word may come these 105 ms late in the file."""
FAILED = -(2**62)
"""The time of a trigger that was not measured."""

# What `scan` remembers from one call to the next.
CHIP, LEFT, CHIPS, TRUSTED, UNWRAPS, COUNTING = range(6)
# What it knows of the current passage, in the order of the fields of `clock.Passage`.
PERIOD, FIRST, LAST, PREVIOUS, WORDS, FIRST_CHIP, SEEN_CHIPS = range(7)
TIMED_CHIPS, GLOBALS, LAST_GLOBAL, GLOBAL_BEFORE = range(7, 11)
# For each chip: the low word of a global time, and its last whole one.
LOW_WORD, LAST_TIME = range(2)
# Why `scan` returned.
FULL, NO_HEADER, UNCONFIRMED, NEW_PASSAGE = range(4)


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
def _chip_bit(chip: Word) -> Word:
    return 1 << min(chip, 62)


@inlined
def _nearest(stored: Word, period: int, clock: Word) -> Word:
    """Return the time that is stored so and is nearest to the clock."""
    earliest = clock - period // 2
    return earliest + ((stored - earliest) & (period - 1))


@kernel
def _continues(passage: Array, time: int, period: int, chip: int) -> bool:
    """Tell whether a word can only be the next of a passage, and no sign of a reset or a stray."""
    if period > passage[PERIOD]:  # it tells more about the rollovers
        return False
    step = time - passage[LAST]
    if abs(step) <= LATE:
        return True
    if passage[WORDS] == 1 or not passage[SEEN_CHIPS] & _chip_bit(chip):
        return False
    rolls_over = time // TOA_PERIOD != passage[LAST] // TOA_PERIOD
    return bool(0 < step < TOA_PERIOD // 2 and not rolls_over)


@kernel
def _join(passage: Array, stored: int, period: int, chip: int) -> Word:
    """Add a word to a passage and return its time there, or `FAILED` if it must begin another."""
    if not passage[WORDS]:
        passage[PERIOD] = period
        passage[FIRST] = passage[LAST] = passage[PREVIOUS] = stored
        passage[FIRST_CHIP] = _chip_bit(chip)
    time = _nearest(stored, period, passage[LAST])
    if not _continues(passage, time, period, chip):
        return FAILED
    if time > passage[LAST]:
        passage[PREVIOUS] = passage[LAST]
        passage[LAST] = time
    passage[WORDS] += 1
    passage[SEEN_CHIPS] |= _chip_bit(chip)
    return time


@kernel
def _join_global_time(passage: Array, word: int, chip: int, chips: Array) -> bool:
    """Add the second word of a global time to a passage, unless it must begin another."""
    time = _field(word, 16, 16) << 32 | chips[chip, LOW_WORD]
    if not passage[WORDS]:
        passage[GLOBAL_BEFORE] = chips[chip, LAST_TIME]
    elif time < chips[chip, LAST_TIME]:
        return False
    if _join(passage, time, NEVER_WRAPS, chip) == FAILED:
        return False
    passage[TIMED_CHIPS] |= _chip_bit(chip)
    passage[GLOBALS] += 1
    passage[LAST_GLOBAL] = chips[chip, LAST_TIME] = time
    chips[chip, LOW_WORD] = -1
    return True


@kernel
def _read_trigger(passage: Array, word: int, chip: int, unwraps: bool, row: Array) -> bool:
    """Write a trigger's time in steps, edge and counter, unless it must begin another passage."""
    kind = _field(word, 56, 8)
    row[0] = FAILED
    row[1] = 2 * (kind in (0x6E, 0x6B)) + (kind in (0x6A, 0x6B))
    row[2] = _field(word, 44, 12)
    fine = _field(word, 5, 4)
    if not 1 <= fine <= 12:
        return True
    toa = _field(word, 12, 32)
    if unwraps:
        toa = _join(passage, toa, TRIGGER_PERIOD, chip)
    if toa == FAILED:
        return False
    row[0] = STEPS_PER_TOA * toa + 12 * _field(word, 9, 3) + fine - 1
    return True


@inlined
def _scan_hits(
    words: Array, start: Word, stop: Word, passage: Array, ticks: tuple[Word, Word, Word]
) -> tuple[Word, tuple[Word, Word, Word]]:
    """Pass over the hits that closely follow the passage's last word, as nearly all do.

    Return the word reached, and the piece's lowest and highest tick and largest step back.
    """
    low, high, fall = ticks
    clock = passage[LAST]
    previous = passage[PREVIOUS]
    at = start
    while at < stop and words[U(at)] >> U(60) == U(0xB):
        toa = _nearest(_stored_toa(words[U(at)]), TOA_PERIOD, clock)
        tick = 16 * toa - _field(words[U(at)], 16, 4)
        if abs(toa - clock) > LATE or _is_too_long(low, high, tick):
            break
        low, high, fall = _extend(low, high, fall, tick)
        previous = clock if toa > clock else previous
        clock = max(clock, toa)
        at += 1
    passage[LAST] = clock
    passage[PREVIOUS] = previous
    passage[WORDS] += at - start
    return at, (low, high, fall)


@inlined
def _is_too_long(low: Word, high: Word, tick: Word) -> Word:
    """Tell whether a piece must end before a hit: within it, the stored ToA must tell the time."""
    return max(high, tick) - min(low, tick) >= 16 * (TOA_PERIOD - 2)


@inlined
def _extend(low: Word, high: Word, fall: Word, tick: Word) -> tuple[Word, Word, Word]:
    return min(low, tick), max(high, tick), max(fall, high - tick)


@kernel
def scan(
    words: Array,
    at: int,
    limit: int,
    ends_file: bool,
    state: Array,
    passage: Array,
    chips: Array,
    triggers: Array,
) -> tuple[int, ...]:
    """Go through one piece: the chunks that begin before word `limit`, or fewer.

    `words` goes on for a chunk beyond that, or ends the file. `triggers` has a row for each word.
    Return the word reached, the reason, the numbers of triggers and of hits, the lowest and the
    highest tick, and the largest step back. Times lack the rollovers before their passage.
    """
    chip = state[CHIP]
    left = state[LEFT]
    unwraps = state[UNWRAPS] != 0
    stop = FULL
    found = hits = fall = 0
    low = 2**62
    high = -low
    while at < len(words):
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
            chip = _field(word, 32, 8)
            at += 1
            left = after - at
            state[TRUSTED] = 0
            state[CHIPS] = max(state[CHIPS], chip + 1)
            continue
        kind = _field(word, 56, 8)
        if kind >> 4 == 0xB and passage[SEEN_CHIPS] & _chip_bit(chip):
            end = min(at + left, len(words))
            reached, (low, high, fall) = _scan_hits(words, at, end, passage, (low, high, fall))
            if reached > at:
                hits += reached - at
                left -= reached - at
                at = reached
                continue
        is_joined = True
        if kind >> 4 == 0xB:
            toa = _stored_toa(word)
            if passage[WORDS]:
                toa = _nearest(toa, TOA_PERIOD, passage[LAST])
            tick = 16 * toa - _field(word, 16, 4)
            if _is_too_long(low, high, tick):
                break
            is_joined = not unwraps or _join(passage, toa, TOA_PERIOD, chip) != FAILED
            if is_joined:
                low, high, fall = _extend(low, high, fall, tick)
                hits += 1
        elif kind in (0x6F, 0x6A, 0x6E, 0x6B):
            is_joined = _read_trigger(passage, word, chip, unwraps, triggers[found])
            found += is_joined
        elif kind == 0x44:
            chips[chip, LOW_WORD] = _field(word, 16, 32)
        elif kind == 0x45 and unwraps and chips[chip, LOW_WORD] >= 0:
            is_joined = _join_global_time(passage, word, chip, chips)
        elif kind >> 4 == 0xA:
            state[COUNTING] += 1
        if not is_joined:
            stop = NEW_PASSAGE
            break
        at += 1
        left -= 1
    state[CHIP] = chip
    state[LEFT] = left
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
