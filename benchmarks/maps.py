"""An X-ray map that is stored image by image, turned into spectra."""

from functools import partial

import hyperspy.io
import numpy as np
import rsciio.ripple

from rsciio_detectors import ripple

from .measuring import best_times, header, in_new_process, merely_read, ms, row

PROCESS = """
import time
import hyperspy.api as hs
from rsciio_detectors.cli import main
path, folder = {path!r}, {folder!r}
began = time.perf_counter()
{code}
peak = next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(peak, time.perf_counter() - began)
"""
LAZY_JOBS = {
    '`view="spectrum"`': 'hs.load(path, view="spectrum", lazy=True).compute()',
    "`spectra=True`, then `sum()`": "hs.load(path, spectra=True, lazy=True).sum().compute()",
    "`convert --spectra`": 'main(["convert", path, f"{folder}/written.rpl", "--spectra"])',
}


def ours(path, **options):
    (signal,) = ripple.file_reader(path, spectra=True, **options)
    return hyperspy.io.dict2signal(signal).data


def peer(path):
    (signal,) = rsciio.ripple.file_reader(str(path))
    return hyperspy.io.dict2signal(signal).as_signal1D(0).data


def run(inputs, only):
    if only in "In memory":
        _time_in_memory(inputs.map_by_image(1000))
    header("Lazy job", "Peak, 0.2 GB", "Peak, 2 GB", "Time, 0.2 GB", "Time, 2 GB")
    for name, code in LAZY_JOBS.items():
        if only in name:
            small, large = (_run_process(inputs, size, code) for size in (200, 2000))
            peaks = [f"{kilobytes * 1024 / 1e6:.0f} MB" for kilobytes, _ in (small, large)]
            row(name, *peaks, ms(small[1]), ms(large[1]))


def _time_in_memory(path):
    if not np.array_equal(ours(path), peer(path)):
        raise SystemExit("the spectra differ")
    jobs = [partial(peer, path), partial(ours, path), partial(ours, path, threads=1)]
    theirs, mine, single, reading = best_times(
        *jobs, merely_read(path.with_suffix(".raw")), rounds=3
    )
    header(
        "Job",
        "RosettaSciIO and `as_signal1D(0)`",
        "Ours",
        "Ratio",
        "On one thread",
        "Merely reading",
    )
    ratios = [f"{theirs / taken:.1f}×" for taken in (mine, single)]
    row("1 GB map to spectra in memory", ms(theirs), ms(mine), *ratios, ms(reading))
    print()


def _run_process(inputs, megabytes, code):
    path = inputs.map_by_image(megabytes)
    measured = in_new_process(PROCESS.format(path=str(path), folder=str(inputs.folder), code=code))
    for written in inputs.folder.glob("written*"):
        written.unlink()
    return measured
