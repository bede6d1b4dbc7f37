"""A tpx3 file of hits in clusters, with triggers at 60 Hz, beside rustpix."""

from functools import partial
from pathlib import Path

import numpy as np

from rsciio_detectors import read_events
from rsciio_detectors.core.io.index_cache import forget
from rsciio_detectors.timepix import events
from rsciio_detectors.timepix.tpx3 import file_reader

from .measuring import best_times, header, merely_read, ms, row
from .views import RING, SCAN

FLIGHT = {"trigger": "tdc1_rising", "frame_time": "10 us", "view": "virtual"}
TRIGGERED_SCAN = FLIGHT | {"frame_time": "32 us", "navigation_shape": (512, 120)}


def run(inputs, only):
    import rustpix

    path = inputs.tpx3(10)
    jobs = {
        "Hits with their triggers": (
            "read_tpx3_hits",
            partial(rustpix.read_tpx3_hits, str(path)),
            partial(read_events, path, trigger="tdc1_rising"),
        ),
        "Particles": (
            "process_tpx3_neutrons",
            partial(rustpix.process_tpx3_neutrons, str(path), collect=True),
            partial(read_events, path, trigger="tdc1_rising", counting=True),
        ),
    }
    header("Job", "Peer", "Its rows", "Ours", "Its time", "Ours", "Ratio", "Merely reading")
    for name, (peer_name, peer, ours) in jobs.items():
        if only in name:
            rows = (f"{count:,}" for count in (peer().len(), len(ours()["x"])))
            theirs, mine, reading = best_times(peer, ours, merely_read(path), rounds=3)
            times = ms(theirs), ms(mine), f"{theirs / mine:.1f}×", ms(reading)
            row(name, f"`{peer_name}`", *rows, *times)


def count_bytes_read():
    """Return the bytes that this process has read so far, as Linux counts them."""
    return int(Path("/proc/self/io").read_text().split()[1])


def passes(inputs, only):
    """Count the bytes that each job reads, as a multiple of its file's size."""
    stream = partial(file_reader, inputs.tpx3(20))
    hits = partial(events.file_reader, inputs.scan())
    ring = {"view": "virtual", "detector": RING}
    both = {"mask": "auto", "beam_center": "auto"}
    jobs = {
        "tpx3, image": (stream, {}),
        "tpx3, triggered scan": (stream, TRIGGERED_SCAN),
        "tpx3, time of flight": (stream, FLIGHT),
        "tpx3, images by time of flight": (
            stream,
            {"trigger": "tdc1_rising", "frame_time": "200 us"},
        ),
        'tpx3, image with `mask="auto"`': (stream, {"mask": "auto"}),
        'tpx3, triggered scan with `mask="auto"`': (stream, TRIGGERED_SCAN | {"mask": "auto"}),
        'The same with `beam_center="auto"` too': (stream, TRIGGERED_SCAN | ring | both),
        't3p scan with both "auto"': (hits, SCAN | ring | both),
    }
    header("Job", "Time", "Bytes read", "Passes")
    for name, (read, options) in jobs.items():
        if only not in name:
            continue
        job = partial(read, **options)
        (taken,) = best_times(job, rounds=3)
        forget()
        before = count_bytes_read()
        job()
        count = count_bytes_read() - before
        (path,) = read.args
        row(name, ms(taken), f"{count / 1e6:.0f} MB", f"{count / path.stat().st_size:.2f}")


def corrections(inputs, only):
    """Compare jobs with pixel_delay and time_walk to the same without them."""
    path = inputs.tpx3(10)
    columns = np.zeros(256)
    columns[194:204] = 25
    tables = {"pixel_delay": columns, "time_walk": 300 / np.arange(1, 1025)}
    scan = {"frame_time": "10 us", "navigation_shape": (400, 250), "view": "virtual"}
    particles = partial(read_events, path, counting=True)
    jobs = {
        "Hits": (partial(read_events, path), tables),
        "Time of flight": (partial(file_reader, path, **FLIGHT), tables),
        "Virtual image": (partial(file_reader, path, **scan), tables),
        "Particles": (particles, tables),
        'Particles, with "auto"': (particles, tables | {"pixel_delay": "auto"}),
    }
    header("Job", "As stored", "Corrected", "Ratio")
    for name, (job, options) in jobs.items():
        if only in name:
            stored, corrected = best_times(job, partial(job, **options), rounds=3)
            row(name, ms(stored), ms(corrected), f"{corrected / stored:.2f}×")
