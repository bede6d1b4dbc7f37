"""Kernels for the EER bitstream.

A stream is a row of uint64: where it is and where it ends, in bits and in pixels, and the first
element of the frame that it adds into. `data` is followed by `PADDING` bytes.
"""

from typing import Any

from ..core.jit import U, kernel, load_word
from ..core.types import Array

BIT, LAST_BIT, PIXEL, LAST_PIXEL, BASE = range(5)
BURST = 4
"""Codes taken from one load. With up to 7 bits of offset it holds 57, so a code may have 14."""
ROW_SHIFT = 42
"""A row is (pixel * reciprocal) >> ROW_SHIFT, exactly for sides up to 2**14."""

_TOGETHER = 8


@kernel
def add_bulk(
    data: Array, streams: Array, coding: Any, band: int, grid: Any, offsets: Any, out: Array
) -> None:
    """Add events to flat `out`, and advance every stream to shortly before its end.

    All streams pass through one band of pixels before any goes on, so that the band stays in the
    cache. They take turns, so that the processor overlaps their serial chains of bit positions.
    `offsets` is None on the sensor's grid, and otherwise gives the place within a pixel by code.
    """
    run_bits, event_bits, escape_bits = coding
    factor, reciprocal, row_step = grid
    escape = (U(1) << run_bits) - U(1)
    code_mask = (U(1) << (event_bits - run_bits)) - U(1)
    margin = U(BURST + 1) << run_bits
    pixels = U(0)
    for k in range(len(streams)):
        pixels = max(pixels, streams[k, LAST_PIXEL])
    for band_start in range(0, int(pixels), band):
        band_end = U(band_start + band)
        for first in range(0, len(streams), _TOGETHER):
            last = min(first + _TOGETHER, len(streams))
            busy = True
            while busy:
                busy = False
                for k in range(U(first), U(last)):
                    stream = streams[k]
                    bit, pixel = stream[BIT], stream[PIXEL]
                    if pixel >= band_end or pixel + margin >= stream[LAST_PIXEL]:
                        continue
                    if bit + U(64) > stream[LAST_BIT]:
                        continue
                    busy = True
                    base = stream[BASE]
                    word = load_word(data, bit >> U(3)) >> (bit & U(7))
                    for _ in range(BURST):
                        run = word & escape
                        is_event = U(run != escape)
                        pixel += run
                        if offsets is None:
                            out[base + pixel] += is_event
                        else:
                            row = (pixel * reciprocal) >> U(ROW_SHIFT)
                            within = offsets[(word >> run_bits) & code_mask]
                            out[base + pixel * factor + row * row_step + within] += is_event
                        pixel += is_event
                        length = escape_bits + (-is_event & (event_bits - escape_bits))
                        word >>= length
                        bit += length
                    stream[BIT], stream[PIXEL] = bit, pixel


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
            is_event = U(run != escape)
            bit += escape_bits + (-is_event & (event_bits - escape_bits))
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
