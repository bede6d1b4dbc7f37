"""A batch of movies on a dask cluster: two workers against one."""

import shutil
import time

import numpy as np
import tifffile

from rsciio_detectors import convert

from .inputs import SIDE
from .measuring import header, ms, row

MOVIES = 12
FRAMES = 120


def run(inputs, only):
    name = f"{MOVIES} movies of {FRAMES} frames to 2 binned fractions in mrc, with a gain"
    if only not in name:
        return
    movies = [inputs.folder / f"batch-{number}.eer" for number in range(MOVIES)]
    for movie in movies:
        if not movie.exists():
            movie.hardlink_to(inputs.eer(FRAMES))
    gain = inputs.folder / "batch.gain"
    tifffile.imwrite(gain, np.random.default_rng(0).uniform(0.9, 1.1, (SIDE, SIDE)).astype("f4"))
    one, two = (_time_batch(movies, inputs.folder / "written", gain, count) for count in (1, 2))
    header("Job", "One worker", "Two workers", "Ratio")
    row(name, ms(one), ms(two), f"{one / two:.1f}×")


def _time_batch(movies, folder, gain, workers):
    from distributed import Client

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options = {"to": "mrc", "fractions": 2, "gain": gain, "binning": 2, "progress": False}
    with Client(n_workers=workers, **settings) as client:
        convert(movies[:workers], folder, executor=client, **options)  # the workers import
        shutil.rmtree(folder)
        began = time.perf_counter()
        convert(movies, folder, executor=client, **options)
        taken = time.perf_counter() - began
    shutil.rmtree(folder)
    return taken
