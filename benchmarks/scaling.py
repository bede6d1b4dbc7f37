"""What a second thread gains for each job of hits, and what would limit many more."""

import ctypes
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np

from rsciio_detectors import nexus, read_events
from rsciio_detectors.core.io.index_cache import forget
from rsciio_detectors.timepix import events, tpx3, tpx4

from .measuring import best_times, header, ms, row
from .store import store_of
from .tpx3 import FLIGHT, TRIGGERED_SCAN
from .views import RING, SCAN

MANY_CORES = 32


def list_jobs(inputs):
    """Return for each job its function, what makes its file, and its options."""
    scan = partial(inputs.scan, 50)
    text = partial(inputs.hits, 50, "t3pa")
    stream = partial(inputs.tpx3, 50)
    virtual = SCAN | {"view": "virtual", "detector": RING}
    return {
        "t3p, image": (events.file_reader, scan, {}),
        "t3p, `virtual`": (events.file_reader, scan, virtual),
        "t3p, `center_of_mass`": (events.file_reader, scan, SCAN | {"view": "center_of_mass"}),
        "t3p, columns": (read_events, partial(inputs.scan, 21), {}),
        "t3pa, image": (events.file_reader, text, {}),
        "t3pa, columns": (read_events, partial(inputs.hits, 5, "t3pa"), {}),
        "tpx3, image": (tpx3.file_reader, stream, {}),
        "tpx3, triggered scan": (
            tpx3.file_reader,
            stream,
            TRIGGERED_SCAN | {"navigation_shape": (512, 300)},
        ),
        "tpx3, time of flight": (tpx3.file_reader, stream, FLIGHT),
        "tpx3, columns": (read_events, partial(inputs.tpx3, 20), {"trigger": "tdc1_rising"}),
        "tpx3, particles": (read_events, partial(inputs.tpx3, 10), {"counting": True}),
        "tpx4, image": (tpx4.file_reader, partial(inputs.tpx4, 10), {}),
        "NeXus store, `virtual`": (nexus.file_reader, partial(store_of, inputs, 50), virtual),
    }


@numba.njit(nogil=True)
def count_holds(find_holder, state):
    """Count how often the lock is looked at, and how often it is held, until state[0] is set."""
    while not state[0]:
        state[1] += 1
        state[2] += find_holder() != 0


def measure_lock_share(job):
    """Return the share of a job's time on one thread in which it holds the interpreter's lock."""
    if sys.version_info >= (3, 12):  # which tells no thread whether another holds the lock
        return np.nan
    find_holder = ctypes.CFUNCTYPE(ctypes.c_size_t)(
        ("_PyThreadState_UncheckedGet", ctypes.pythonapi)
    )
    count_holds(find_holder, np.ones(3, np.int64))
    state = np.zeros(3, np.int64)
    watcher = threading.Thread(target=count_holds, args=(find_holder, state))
    forget()
    watcher.start()
    result = job(threads=1)
    state[0] = 1
    watcher.join()
    del result
    return state[2] / state[1]


def measure_threads(job):
    """Return the cores that a job keeps busy on two threads, and the calling thread's share."""
    clocks = (time.perf_counter, time.process_time, time.thread_time)
    forget()
    before = [clock() for clock in clocks]
    result = job(threads=2)
    wall, every, own = np.subtract([clock() for clock in clocks], before)
    del result
    return every / wall, own / every


def sort_on_threads(threads):
    """Do work that threads share perfectly, to show what the machine gives two of them."""
    numbers = np.random.default_rng(0).random(2**16)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda _: [np.sort(numbers).sum() for _ in range(100)], range(4)))


def fill_on_threads(threads):
    """Fill 800 MB of fresh memory, as a table of hits has to."""
    parts = np.split(np.empty(800_000_000, np.uint8), 200)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda part: part.fill(1), parts))


def time_one_and_two(job):
    one, two = best_times(partial(job, threads=1), partial(job, threads=2), rounds=15)
    return ms(one), ms(two), f"{one / two:.2f}×"


def run(inputs, only):
    shares = ("Cores busy", "Serial", "Holding the lock", f"Estimate for {MANY_CORES} cores")
    header("Job", "One thread", "Two", "Ratio", *shares)
    row("Baseline: independent sorts", *time_one_and_two(sort_on_threads), *[""] * 4)
    row("Baseline: filling memory", *time_one_and_two(fill_on_threads), *[""] * 4)
    for name, (read, make_input, options) in list_jobs(inputs).items():
        if only not in name:
            continue
        job = partial(read, make_input(), **options)
        times = time_one_and_two(job)
        busy, serial = np.median([measure_threads(job) for _ in range(5)], axis=0)
        locked = np.median([measure_lock_share(job) for _ in range(3)])
        ceiling = min(MANY_CORES, 1 / np.fmax(serial, locked))
        shares = f"{serial:.0%}", f"{locked:.0%}"
        row(name, *times, f"{busy:.2f}", *shares, f"At most {ceiling:.0f}×")
