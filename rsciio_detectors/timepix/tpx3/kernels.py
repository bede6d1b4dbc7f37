"""Kernels that scan a tpx3 file. Times are in the 25 ns of the ToA, unless they say so."""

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
_NO_TICKS = 2**62, -(2**62), 0
"""The lowest and the highest tick, and the largest step back, before the first hit."""

# What `scan` remembers from one call to the next.
CHIP, LEFT, CHIPS, TRUSTED, UNWRAPS, COUNTING = range(6)
# What it knows of the current passage, in the order of the fields of `clock.Passage`.
PERIOD, FIRST, LAST, PREVIOUS, WORDS, FIRST_CHIP, SEEN_CHIPS = range(7)
TIMED_CHIPS, GLOBALS, LAST_GLOBAL, GLOBAL_BEFORE = range(7, 11)
# For each chip: the low word of a global time, and its last whole one.
LOW_WORD, LAST_TIME = range(2)
# What is known of a burst: a row of hits that closely follow each other. Its bytes are counted in
# the file, and its times from its first hit as that is stored.
BURST_FIELDS = 8
BURST_START, BURST_STOP, BURST_FIRST, BURST_LAST, BURST_PREVIOUS = range(5)
BURST_LOW, BURST_HIGH, BURST_FALL = range(5, BURST_FIELDS)
SHORTEST_BURST = 16
# Why `scan` returned.
FULL, NO_HEADER, UNCONFIRMED, NEW_PASSAGE = range(4)


@inlined
def field(word: Word, lowest: int, bits: int) -> Word:
    """Return some bits of a word, from the `lowest` on."""
    return np.int64((word >> U(lowest)) & ((U(1) << U(bits)) - U(1)))


@inlined
def stored_toa(word: Word) -> Word:
    """Return the ToA of a hit, without its rollovers."""
    return field(word, 0, 16) << 14 | field(word, 30, 14)


@inlined
def _is_header(word: Word) -> Word:
    return field(word, 0, 32) == MAGIC and field(word, 48, 3) == 0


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
    time = field(word, 16, 16) << 32 | chips[chip, LOW_WORD]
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
    kind = field(word, 56, 8)
    row[0] = FAILED
    row[1] = 2 * (kind in (0x6E, 0x6B)) + (kind in (0x6A, 0x6B))
    row[2] = field(word, 44, 12)
    fine = field(word, 5, 4)
    if not 1 <= fine <= 12:
        return True
    toa = field(word, 12, 32)
    if unwraps:
        toa = _join(passage, toa, TRIGGER_PERIOD, chip)
    if toa == FAILED:
        return False
    row[0] = STEPS_PER_TOA * toa + 12 * field(word, 9, 3) + fine - 1
    return True


@inlined
def _follow_hits(
    words: Array, start: Word, stop: Word, times: tuple[Word, Word], ticks: tuple[Word, Word, Word]
) -> tuple[Word, tuple[Word, Word], tuple[Word, Word, Word]]:
    """Pass over the hits that closely follow the clock, as nearly all do.

    `times` are the clock and the latest time before it, and `ticks` the piece's lowest and highest
    tick and largest step back. Return the word reached, and both as they are then.
    """
    low, high, fall = ticks
    clock, previous = times
    reference = clock  # which stays, so that no hit has to wait for the one before it
    at = start
    while at < stop and words[U(at)] >> U(60) == U(0xB):
        toa = _nearest(stored_toa(words[U(at)]), TOA_PERIOD, reference)
        tick = 16 * toa - field(words[U(at)], 16, 4)
        if abs(toa - clock) > LATE or _is_too_long(low, high, tick):
            break
        low, high, fall = _extend(low, high, fall, tick)
        previous = clock if toa > clock else previous
        clock = max(clock, toa)
        at += 1
    return at, (clock, previous), (low, high, fall)


@kernel
def summarise_bursts(words: Array, origin: int, bursts: Array) -> int:
    """List the bursts among words that begin at byte `origin`, and return their number.

    This needs nothing of the words before them, not even where the chunks begin.
    """
    at = count = 0
    while at < len(words):
        first = stored_toa(words[at])
        end, times, ticks = _follow_hits(words, at, len(words), (first, FAILED), _NO_TICKS)
        if end - at >= SHORTEST_BURST:
            burst = bursts[count]
            burst[BURST_START] = origin + 8 * at
            burst[BURST_STOP] = origin + 8 * end
            burst[BURST_FIRST] = first
            burst[BURST_LAST], burst[BURST_PREVIOUS] = times
            burst[BURST_LOW], burst[BURST_HIGH], burst[BURST_FALL] = ticks
            count += 1
        at = max(end, at + 1)
    return count


@inlined
def _follow_burst(
    burst: Array, times: tuple[Word, Word], ticks: tuple[Word, Word, Word]
) -> tuple[Word, tuple[Word, Word], tuple[Word, Word, Word]]:
    """Do for a burst what `_follow_hits` would, and return its number of hits.

    If that might stop within the burst, return 0 and change nothing.
    """
    clock, previous = times
    low, high, fall = ticks
    first = _nearest(burst[BURST_FIRST], TOA_PERIOD, clock)
    shift = first - burst[BURST_FIRST]
    own_low = burst[BURST_LOW] + 16 * shift
    own_high = burst[BURST_HIGH] + 16 * shift
    is_close = own_low >= 16 * (clock - LATE) and first <= clock + LATE
    if not is_close or _is_too_long(min(low, own_low), high, own_high):
        return 0, times, ticks
    if burst[BURST_LAST] + shift > clock:
        previous = max(clock, burst[BURST_PREVIOUS] + shift)
        clock = burst[BURST_LAST] + shift
    fall = max(fall, burst[BURST_FALL], high - own_low)
    count = (burst[BURST_STOP] - burst[BURST_START]) // 8
    return count, (clock, previous), (min(low, own_low), max(high, own_high), fall)


@inlined
def _scan_hits(
    words: Array, start: Word, stop: Word, burst: Array, passage: Array, ticks: Any
) -> tuple[Word, tuple[Word, Word, Word]]:
    """Add the hits from `start` on to a passage, at once if `burst` has a row for them.

    Return the word reached, and the `ticks` of `_follow_hits`.
    """
    times = passage[LAST], passage[PREVIOUS]
    reached = start
    if len(burst):
        count, times, ticks = _follow_burst(burst[0], times, ticks)
        reached += count
    if reached == start:
        reached, times, ticks = _follow_hits(words, start, stop, times, ticks)
    passage[LAST], passage[PREVIOUS] = times
    passage[WORDS] += reached - start
    return reached, ticks


@inlined
def _find_burst(bursts: Array, row: Word, start: Word, stop: Word) -> tuple[Word, Word]:
    """Return the rows of the burst that begins at a byte and ends by another: one or none."""
    while row < len(bursts) and bursts[row, BURST_START] < start:
        row += 1
    if row < len(bursts) and bursts[row, BURST_START] == start and bursts[row, BURST_STOP] <= stop:
        return row, row + 1
    return row, row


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
    origin: int,
    bursts: Array,
    at: int,
    limit: int,
    ends_file: bool,
    state: Array,
    passage: Array,
    chips: Array,
    triggers: Array,
) -> tuple[int, ...]:
    """Go through one piece: the chunks that begin before word `limit`, or fewer.

    `words` begins at byte `origin`, and goes on for a chunk beyond that limit or ends the file.
    `bursts` are those of `summarise_bursts`, and `triggers` has a row for each word.
    Return the word reached, the reason, the numbers of triggers and of hits, the lowest and the
    highest tick, and the largest step back. Times lack the rollovers before their passage.
    """
    chip = state[CHIP]
    left = state[LEFT]
    unwraps = state[UNWRAPS] != 0
    stop = FULL
    found = hits = row = 0
    low, high, fall = _NO_TICKS
    while at < len(words):
        word = words[at]
        if left == 0:
            if at >= limit:
                break
            after = at + 1 + field(word, 51, 13)
            if not _is_header(word):
                stop = NO_HEADER
                break
            is_last = ends_file and after == len(words)
            if not (state[TRUSTED] or is_last or (after < len(words) and _is_header(words[after]))):
                stop = UNCONFIRMED
                break
            chip = field(word, 32, 8)
            at += 1
            left = after - at
            state[TRUSTED] = 0
            state[CHIPS] = max(state[CHIPS], chip + 1)
            continue
        kind = field(word, 56, 8)
        if kind >> 4 == 0xB and passage[SEEN_CHIPS] & _chip_bit(chip):
            end = min(at + left, len(words))
            row, after_row = _find_burst(bursts, row, origin + 8 * at, origin + 8 * end)
            burst = bursts[row:after_row]
            ticks = low, high, fall
            reached, (low, high, fall) = _scan_hits(words, at, end, burst, passage, ticks)
            if reached > at:
                hits += reached - at
                left -= reached - at
                at = reached
                continue
        is_joined = True
        if kind >> 4 == 0xB:
            toa = stored_toa(word)
            if passage[WORDS]:
                toa = _nearest(toa, TOA_PERIOD, passage[LAST])
            tick = 16 * toa - field(word, 16, 4)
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
            chips[chip, LOW_WORD] = field(word, 16, 32)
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
