"""Each reader at a usual size and at ten times that."""

import pickle
from functools import partial

from rsciio_detectors import deep, den, eer, ripple
from rsciio_detectors.timepix import clusters, events, frames

from .measuring import best_times, header, ms, row
from .speed import data_of
from .views import RING, SCAN


def run(inputs, only):
    summed, timed = {"sum_frames": True}, {"frame_time": "10 ms"}
    virtual = SCAN | {"view": "virtual", "detector": RING}
    readers = [
        ("EER, 120 frames", eer, lambda size: inputs.eer(120 * size), summed, {}),
        ("DEEP, 64 frames", deep, lambda size: inputs.deep(64 * size), summed, {}),
        ("t3pa, 5 million hits", events, lambda size: inputs.hits(5 * size, "t3pa"), {}, timed),
        ("t3p, 5 million hits", events, lambda size: inputs.hits(5 * size, "t3p"), {}, timed),
        ("t3p scan, `virtual`", events, lambda size: inputs.scan(5 * size), virtual, virtual),
        ("Text pmf, 200 frames", frames, lambda size: inputs.pmf(200 * size), {}, {}),
        (
            "Sparse pmf, 10,000 frames",
            frames,
            lambda size: inputs.pmf(10_000 * size, True),
            summed,
            {},
        ),
        ("clog, 1 million pixels", clusters, inputs.clog, summed, {}),
        ("Ripple, 200 MB", ripple, lambda size: inputs.raw(200 * size, "rpl"), {}, {}),
        ("DEN, 200 MB", den, lambda size: inputs.raw(200 * size, "den"), {}, {}),
    ]
    header("Reader", "Time", "At ten times the size", "Lazy graph", "At ten times the size")
    for name, plugin, make, eager, lazy in readers:
        if only in name:
            paths = [make(1), make(10)]
            small, large = best_times(
                *(partial(data_of, plugin, path, **eager) for path in paths), rounds=3
            )
            graphs = [
                len(pickle.dumps(dict(data_of(plugin, p, lazy=True, **lazy).dask))) for p in paths
            ]
            row(
                name,
                ms(small),
                f"{large / small:.1f}×",
                f"{graphs[0] / 1000:.0f} kB",
                f"{graphs[1] / graphs[0]:.1f}×",
            )
