"""A NeXus store of the 512 × 512 scan beside the t3p that it is made from."""

import subprocess
from functools import partial

import numpy as np

from rsciio_detectors import convert, nexus
from rsciio_detectors.timepix import events

from .measuring import best_times, header, ms, row
from .views import RING, SCAN, view_of

POSITION = 512 * 300 + 200


def run(inputs, only):
    source = inputs.scan()
    store = inputs.folder / "written.nx5"
    header("Job", "Store", "Compared with", "Its figure", "Ratio")
    try:
        _time_writing(source, store)
        _time_reading(source, store)
    finally:
        store.unlink(missing_ok=True)


def store_of(inputs, millions):
    """Return the store of a scan, which stays among the inputs."""
    source = inputs.scan(millions)
    store = source.with_suffix(".nx5")
    if not store.exists():
        convert(source, store, **SCAN)
    return store


def _time_writing(source, store):
    def write():
        store.unlink(missing_ok=True)
        convert(source, store, **SCAN)

    def compress():
        subprocess.run(["gzip", "-1", "-c", source], stdout=subprocess.DEVNULL, check=True)

    ours, theirs = best_times(write, compress, rounds=2)
    sizes = [path.stat().st_size for path in (store, source)]
    small, large = (f"{size / 1e6:.0f} MB" for size in sizes)
    row("Size", small, "The t3p", large, f"{sizes[0] / sizes[1]:.2f}")
    _compare("Writing", ours, "`gzip -1` on the t3p", theirs)


def _time_reading(source, store):
    virtual = partial(view_of, nexus, store, view="virtual", detector=RING)
    from_t3p = partial(view_of, events, source, view="virtual", detector=RING, **SCAN)
    one = {"frame_time": SCAN["frame_time"], "first_frame": POSITION, "last_frame": POSITION + 1}
    position = partial(view_of, nexus, store, **one)
    if not np.array_equal(virtual(), from_t3p()):
        raise SystemExit("the virtual images differ")
    if not np.array_equal(position(), view_of(events, source, **one)):
        raise SystemExit("the positions differ")
    ours, theirs, single = best_times(virtual, from_t3p, position)
    _compare("Virtual image", ours, "The t3p's", theirs)
    _compare("Opening and one position", single, "The store's virtual image", ours)


def _compare(job, taken, other, other_taken):
    row(job, ms(taken), other, ms(other_taken), f"{taken / other_taken:.2f}")
