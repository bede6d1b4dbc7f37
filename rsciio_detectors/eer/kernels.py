"""Kernels for the EER bitstream.

A stream is a row of uint64: where it is and where it ends, in bits and in pixels, and the sensor
pixels in the frames before the one that it adds into. `data` is followed by `PADDING` bytes.
"""

from functools import cache
from typing import Any

import numpy as np

from ..core.jit import U, Word, inlined, kernel, leading_zeros, load_word, quotient
from ..core.types import Array

BIT, LAST_BIT, PIXEL, LAST_PIXEL, BASE = range(5)
LANES = 4
"""The streams that advance together, so that their serial chains of bit positions overlap."""

_LOADS = 16
"""For each stream between two looks at its limits."""
_USABLE_BITS = 56
"""Of a word that was loaded at any bit, and has a marker at its top."""


@inlined
def _load(data: Array, bit: Word) -> Word:
    """Return the next bits under a marker, whose place later tells how many were used."""
    return load_word(data, bit >> U(3)) >> (bit & U(7)) | U(1) << U(63)


@kernel
def _step(word: Word, pixel: Word, lengths: Any, grid: Any, out: Array) -> tuple[Word, Word]:
    """Take one code without a branch: an escape adds zero."""
    run_bits, event_bits, escape_bits = lengths
    escape = (U(1) << U(run_bits)) - U(1)
    run = word & escape
    is_event = (run - escape) >> U(63)  # any run but an escape makes the difference wrap
    pixel += run
    if grid is None:
        out[pixel] += is_event
    else:
        factor, inverse, row_step, offsets = grid
        within = offsets[(word & ((U(1) << U(event_bits)) - U(1))) >> U(run_bits)]
        out[pixel * factor + quotient(pixel, inverse) * row_step + within] += is_event
    return word >> (U(escape_bits) + is_event * U(event_bits - escape_bits)), pixel + is_event


def bulk_margin(run_bits: int, event_bits: int) -> int:
    """Return the pixels at the end of a stream that `bulk_adder` leaves alone."""
    return _LOADS * (_USABLE_BITS // event_bits) << run_bits


@inlined
def _has_room(stream: Array, margin: int) -> Word:
    """Tell whether a stream is too far from its end to reach that within `_LOADS`."""
    has_pixels = stream[PIXEL] + U(margin) < stream[LAST_PIXEL]
    return has_pixels & (stream[BIT] + U(64 * _LOADS) <= stream[LAST_BIT])


@cache
def bulk_adder(run_bits: int, event_bits: int, escape_bits: int) -> Any:
    """Return the kernel for one coding. With the lengths as constants it is much quicker."""
    codes, margin = _USABLE_BITS // event_bits, bulk_margin(run_bits, event_bits)

    @kernel
    def add_bulk(
        data: Array, streams: Array, pixels: int, band: int, grid: Any, ready: Array, out: Array
    ) -> None:
        """Add events to flat `out`, and advance the streams until fewer than four can go on.

        All streams pass through one band of pixels before any goes on, so that the band stays in
        the cache. `grid` is None without upsampling. `ready` has room for a list of the streams.
        """
        lengths = run_bits, event_bits, escape_bits
        band_end, first = U(band), 0
        while band_end < U(pixels + band):
            # The streams that fill no group of four wait, so they must not always be the same.
            count, first = 0, (first + LANES - 1) % len(streams)
            for turn in range(first, first + len(streams)):
                k = U(turn - len(streams) * (turn >= len(streams)))
                ready[count] = k
                count += (streams[k, PIXEL] < band_end) & _has_room(streams[k], margin)
            if count < LANES:
                band_end += U(band)
            for k in range(0, count - LANES + 1, LANES):
                a, b, c, d = (
                    streams[ready[k]],
                    streams[ready[k + 1]],
                    streams[ready[k + 2]],
                    streams[ready[k + 3]],
                )
                at_a, at_b = a[PIXEL] + a[BASE], b[PIXEL] + b[BASE]
                at_c, at_d = c[PIXEL] + c[BASE], d[PIXEL] + d[BASE]
                for _ in range(_LOADS):
                    word_a, word_b = _load(data, a[BIT]), _load(data, b[BIT])
                    word_c, word_d = _load(data, c[BIT]), _load(data, d[BIT])
                    for _ in range(codes):
                        word_a, at_a = _step(word_a, at_a, lengths, grid, out)
                        word_b, at_b = _step(word_b, at_b, lengths, grid, out)
                        word_c, at_c = _step(word_c, at_c, lengths, grid, out)
                        word_d, at_d = _step(word_d, at_d, lengths, grid, out)
                    a[BIT], b[BIT] = a[BIT] + leading_zeros(word_a), b[BIT] + leading_zeros(word_b)
                    c[BIT], d[BIT] = c[BIT] + leading_zeros(word_c), d[BIT] + leading_zeros(word_d)
                a[PIXEL], b[PIXEL] = at_a - a[BASE], at_b - b[BASE]
                c[PIXEL], d[PIXEL] = at_c - c[BASE], at_d - d[BASE]

    return add_bulk


@kernel
def _list_step(
    word: Word, pixel: Word, row: Word, slot: Word, lengths: Any, out: Any
) -> tuple[Word, Word, Word]:
    """List one code without a branch: the row of an escape is used again."""
    run_bits, event_bits, escape_bits = lengths
    slots, pixels = out
    escape = (U(1) << U(run_bits)) - U(1)
    run = word & escape
    is_event = (run - escape) >> U(63)
    slots[row] = slot
    pixels[row] = pixel + run
    used = U(escape_bits) + is_event * U(event_bits - escape_bits)
    return word >> used, pixel + run + is_event, row + is_event


@cache
def bulk_lister(run_bits: int, event_bits: int, escape_bits: int) -> Any:
    """Return the kernel that lists events for one coding, as `bulk_adder` does that which adds."""
    codes = _USABLE_BITS // event_bits
    margin = bulk_margin(run_bits, event_bits)

    @kernel
    def list_bulk(data: Array, streams: Array, ready: Array, slots: Array, pixels: Array) -> Word:
        """Advance the four streams that lag most, until one nears its end or the lists are full.

        Their events are listed in turns, each with its stream's BASE as its slot. Return their
        number, or -1 if fewer than four can go on. `ready` has room for a list of the streams.
        """
        if _list_lagging(streams, margin, ready) < LANES:
            return -1
        lengths = run_bits, event_bits, escape_bits
        out = slots, pixels
        a, b = streams[ready[0]], streams[ready[1]]
        c, d = streams[ready[2]], streams[ready[3]]
        row = U(0)
        while row + U(LANES * _LOADS * codes) < U(len(pixels)):
            at_a, at_b, at_c, at_d = a[PIXEL], b[PIXEL], c[PIXEL], d[PIXEL]
            for _ in range(_LOADS):
                word_a, word_b = _load(data, a[BIT]), _load(data, b[BIT])
                word_c, word_d = _load(data, c[BIT]), _load(data, d[BIT])
                for _ in range(codes):
                    word_a, at_a, row = _list_step(word_a, at_a, row, a[BASE], lengths, out)
                    word_b, at_b, row = _list_step(word_b, at_b, row, b[BASE], lengths, out)
                    word_c, at_c, row = _list_step(word_c, at_c, row, c[BASE], lengths, out)
                    word_d, at_d, row = _list_step(word_d, at_d, row, d[BASE], lengths, out)
                a[BIT], b[BIT] = a[BIT] + leading_zeros(word_a), b[BIT] + leading_zeros(word_b)
                c[BIT], d[BIT] = c[BIT] + leading_zeros(word_c), d[BIT] + leading_zeros(word_d)
            a[PIXEL], b[PIXEL], c[PIXEL], d[PIXEL] = at_a, at_b, at_c, at_d
            for lane in range(LANES):
                if not _has_room(streams[ready[lane]], margin):
                    return np.int64(row)
        return np.int64(row)

    return list_bulk


@kernel
def _list_lagging(streams: Array, margin: int, ready: Array) -> int:
    """List the four that lag most of the streams that can go on, and return how many can."""
    count = 0
    for k in range(len(streams)):
        if not _has_room(streams[k], margin):
            continue
        place = min(count, LANES)
        while place > 0 and streams[ready[place - 1], PIXEL] > streams[k, PIXEL]:
            ready[place] = ready[place - 1]
            place -= 1
        ready[place] = k
        count += 1
    return count


@kernel
def list_events(
    data: Array, streams: Array, coding: Any, pixels: Array, codes: Array, counts: Array
) -> int:
    """List the events of each stream until it ends or is found damaged. Return their number.

    An intact stream is left with PIXEL equal to LAST_PIXEL.
    """
    run_bits, event_bits, escape_bits = coding
    escape = (U(1) << run_bits) - U(1)
    code_mask = (U(1) << (event_bits - run_bits)) - U(1)
    total = U(0)
    for k in range(len(streams)):
        bit, last_bit, pixel, last_pixel = (
            streams[k, BIT],
            streams[k, LAST_BIT],
            streams[k, PIXEL],
            streams[k, LAST_PIXEL],
        )
        before = total
        while pixel < last_pixel and bit + run_bits <= last_bit:
            word = load_word(data, bit >> U(3)) >> (bit & U(7))
            run = word & escape
            pixel += run
            if pixel >= last_pixel:
                bit += run_bits
                break
            is_event = (run - escape) >> U(63)
            bit += escape_bits + is_event * (event_bits - escape_bits)
            if bit > last_bit:
                break
            pixels[total], codes[total] = pixel, (word >> run_bits) & code_mask
            total += is_event
            pixel += is_event
        streams[k, BIT], streams[k, PIXEL] = bit, pixel
        counts[k] = total - before
    return int(total)


@kernel
def encode(pixels: Array, codes: Array, size: int, code_bits: int, out: Array) -> int:
    """Write a frame's rising `pixels`, with runs of 7 bits, into uint32 `out`. Return its end."""
    pending = filled = position = U(0)
    words = event = 0
    while event <= len(pixels):
        closing = event == len(pixels)
        run = (U(size) if closing else U(pixels[event])) - position
        if run >= U(127):
            value, length = U(127), U(7)
            position += U(127)
        else:
            value = run if closing else run | U(codes[event]) << U(7)
            length = U(7 + code_bits)
            position += run + U(1)
            event += 1
        pending |= value << filled
        filled += length
        if filled >= U(32):
            out[words] = pending & U(0xFFFFFFFF)
            words += 1
            pending >>= U(32)
            filled -= U(32)
    out[words] = pending
    return words + 1
