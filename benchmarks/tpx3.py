"""A tpx3 file of hits in clusters, with triggers at 60 Hz, beside rustpix."""

from functools import partial

from rsciio_detectors import read_events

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
