"""A tpx4 file to an image, opening included, beside a plain NumPy decoder."""

from functools import partial

import numpy as np

from rsciio_detectors.timepix import tpx4
from tests.support import tpx4_files

from .measuring import best_times, header, merely_read, ms, row

PEERS = {"Every column": tpx4_files.decode, "x and y alone": tpx4_files.decode_pixels}


def ours(path, **options):
    (signal,) = tpx4.file_reader(path, **options)
    return signal["data"]


def peer(decode, path):
    return tpx4_files.image_of(decode(path))


def run(inputs, only):
    path = inputs.tpx4(10)
    header("NumPy decodes", "Its time", "Ours", "Ratio", "On one thread", "Merely reading")
    for name, decode in PEERS.items():
        if only not in name:
            continue
        if not np.array_equal(ours(path), peer(decode, path)):
            raise SystemExit("the images differ")
        jobs = [partial(peer, decode, path), partial(ours, path), partial(ours, path, threads=1)]
        theirs, mine, single, reading = best_times(*jobs, merely_read(path), rounds=3)
        ratios = [f"{theirs / taken:.1f}×" for taken in (mine, single)]
        row(name, ms(theirs), ms(mine), *ratios, ms(reading))
