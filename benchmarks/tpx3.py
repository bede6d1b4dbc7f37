"""A tpx3 file of hits in clusters, with triggers at 60 Hz, beside rustpix."""

from functools import partial

import numpy as np

from rsciio_detectors import read_events
from rsciio_detectors.timepix.tpx3 import file_reader

from .measuring import best_times, header, merely_read, ms, row


def run(inputs, only):
    import rustpix

    path = inputs.tpx3(10)
    jobs = {
        "Hits with their triggers": (
            "read_tpx3_hits",
            partial(rustpix.read_tpx3_hits, str(path)),
            partial(read_events, path, trigger="tdc1_rising"),
            3,
        ),
        "Particles": (
            "process_tpx3_neutrons",
            partial(rustpix.process_tpx3_neutrons, str(path), collect=True),
            partial(read_events, path, trigger="tdc1_rising", counting=True),
            2,
        ),
    }
    header(
        "Job", "Peer", "Its rows", "Ours", "Its time", "Ours", "Ratio", "Target", "Merely reading"
    )
    for name, (peer_name, peer, ours, target) in jobs.items():
        if only in name:
            rows = (f"{count:,}" for count in (peer().len(), len(ours()["x"])))
            theirs, mine, reading = best_times(peer, ours, merely_read(path), rounds=3)
            times = ms(theirs), ms(mine), f"{theirs / mine:.1f}×", f"{target}×", ms(reading)
            row(name, f"`{peer_name}`", *rows, *times)


def corrections(inputs, only):
    """Compare jobs with pixel_delay and time_walk to the same without them."""
    path = inputs.tpx3(10)
    columns = np.zeros(256)
    columns[194:204] = 25
    tables = {"pixel_delay": columns, "time_walk": 300 / np.arange(1, 1025)}
    flight = {"trigger": "tdc1_rising", "frame_time": "10 us", "view": "virtual"}
    scan = {"frame_time": "10 us", "navigation_shape": (256, 256), "view": "virtual"}
    particles = partial(read_events, path, counting=True)
    jobs = {
        "Hits": (partial(read_events, path), tables),
        "Time of flight": (partial(file_reader, path, **flight), tables),
        "Virtual image": (partial(file_reader, path, **scan), tables),
        "Particles": (particles, tables),
        'Particles, with "auto"': (particles, tables | {"pixel_delay": "auto"}),
    }
    header("Job", "As stored", "Corrected", "Ratio", "Target")
    for name, (job, options) in jobs.items():
        if only in name:
            stored, corrected = best_times(job, partial(job, **options), rounds=3)
            row(name, ms(stored), ms(corrected), f"{corrected / stored:.2f}×", "at most 1.25×")
