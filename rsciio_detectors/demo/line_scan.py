"""A small serpentine scan in a tpx3 stream, with an uneven pulse on TDC1 for each line."""

import struct
from pathlib import Path

import numpy as np
from numpy.random import Generator

from ..core.signal.output import writing
from ..core.types import Array

_POSITIONS = 48
_LINES = 32
_MEAN_HITS = 40
_WORDS_IN_CHUNK = 2000

# Times are in periods of the clock, which last 25 ns.
_LINE_PERIOD = 24_000
_DWELLS = (380, 420)
_RINGING = 4
_RISING = 0x6F
_FALLING = 0x6A


def simulate_line_scan(path: Path, random: Generator) -> None:
    """Write the scan of a round particle and a bar, which scatter electrons out of the beam."""
    y, x = np.indices((_LINES, _POSITIONS))
    is_particle = np.hypot(x - 14, y - 15) < 9
    is_bar = (abs(x - 35) < 3) & (abs(y - 16) < 12)
    scattered = 0.05 + 0.6 * is_particle + 0.3 * is_bar
    scattered[1::2] = scattered[1::2, ::-1].copy()  # every other line runs backwards

    starts = _LINE_PERIOD * np.arange(1, _LINES + 1)
    dwells = random.integers(*_DWELLS, _LINES)
    visits = np.repeat(np.arange(scattered.size), random.poisson(_MEAN_HITS, scattered.size))
    lines, places = np.divmod(visits, _POSITIONS)
    hit_times = starts[lines] + places * dwells[lines] + random.integers(dwells[lines])
    is_scattered = random.random(len(visits)) < scattered.flat[visits]
    radii = np.where(is_scattered, 70, 0) + 20 * np.sqrt(random.random(len(visits)))
    points = radii * np.exp(2j * np.pi * random.random(len(visits)))
    hits = _encode_hits(128 + points.imag, 128 + points.real, hit_times)

    # Each rising edge bounces once.
    delays = [0, _RINGING, 2 * _RINGING]
    edge_times = np.column_stack([np.add.outer(starts, delays), starts + _POSITIONS * dwells])
    edges = _encode_edges(edge_times.reshape(-1))
    in_time_order = np.argsort(np.append(edge_times, hit_times), kind="stable")
    words = np.append(edges, hits)[in_time_order].astype("<u8")
    with writing(path) as output:
        file = output.open()
        for first in range(0, len(words), _WORDS_IN_CHUNK):
            chunk = words[first : first + _WORDS_IN_CHUNK].tobytes()
            file.write(struct.pack("<4sxxH", b"TPX3", len(chunk)) + chunk)


def _encode_hits(y: Array, x: Array, times: Array) -> Array:
    """Return the words of hits, each with a ToT of 10."""
    y, x, times = (values.astype(np.uint64) for values in (y, x, times))
    address = (x // 2 << 9) + (y // 4 << 3) + x % 2 * 4 + y % 4
    coarse, fine = np.divmod(times, 2**14)
    words: Array = (0xB << 60) + (address << 44) + (fine << 30) + (10 << 20) + coarse
    return words


def _encode_edges(times: Array) -> Array:
    """Return the words of edges that rise and fall by turns."""
    counters = np.arange(len(times))
    kinds = np.where(counters % 2, _FALLING, _RISING)
    coarse = times * 8  # in periods of 3.125 ns
    words: Array = (kinds << 56) + (counters << 44) + (coarse << 9) + (1 << 5)
    return words.astype(np.uint64)
