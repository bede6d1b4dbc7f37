"""What each fast path of a format gains over the general route."""

from contextlib import contextmanager
from functools import partial

from rsciio_detectors import deep, eer, read_events
from rsciio_detectors.deep.source import Puddles
from rsciio_detectors.eer.source import EERFrames
from rsciio_detectors.timepix.pixet.hits import Timepix3Hits

from .measuring import best_times, header, ms, row


@contextmanager
def without(source, method):
    kept = vars(source)[method]
    delattr(source, method)
    try:
        yield
    finally:
        setattr(source, method, kept)


def run(inputs, only):
    movie, puddles = (partial(each.file_reader, sum_frames=True) for each in (eer, deep))
    virtual = partial(eer.file_reader, view="virtual")
    jobs = [
        ("EER summed", EERFrames, "add_to", lambda: inputs.eer(256), movie),
        ("EER, `virtual`", EERFrames, "list_pixels", lambda: inputs.eer(256), virtual),
        ("DEEP summed", Puddles, "add_to", lambda: inputs.deep(64), puddles),
        (
            "DEEP counted",
            Puddles,
            "read_particles",
            lambda: inputs.deep(64),
            partial(puddles, counting=True),
        ),
        (
            "t3p to columns",
            Timepix3Hits,
            "read_at_once",
            lambda: inputs.hits(20, "t3p"),
            read_events,
        ),
    ]
    header("Job", "Fast path", "With it", "Without", "Gain")
    for name, source, method, make, read in jobs:
        if only in name:
            job = partial(read, make())

            def general(job=job, source=source, method=method):
                with without(source, method):
                    job()

            quick, slow = best_times(job, general, rounds=3)
            row(name, f"`{method}`", ms(quick), ms(slow), f"{slow / quick:.1f}×")
