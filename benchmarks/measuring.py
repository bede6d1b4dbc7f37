"""Timing, and printing tables."""

import gc
import os
import subprocess
import sys
import time
from pathlib import Path

from rsciio_detectors.core.io.index_cache import forget


def best_times(*jobs, rounds=5):
    """Return the least time of each job. They take turns, so that a busy spell hits them all."""
    times = [[] for _ in jobs]
    for _ in range(rounds):
        for job, taken in zip(jobs, times, strict=True):
            forget()  # every job is timed as a first call
            gc.collect()
            began = time.perf_counter()
            result = job()
            taken.append(time.perf_counter() - began)
            del result
    return [min(taken) for taken in times]


def merely_read(path):
    """Return a job that reads a file through one small buffer."""

    def job():
        buffer = bytearray(2**20)
        with open(path, "rb", buffering=0) as handle:
            while handle.readinto(buffer):
                pass

    return job


def in_new_process(code, **environment):
    """Run code in a new process, and return the numbers in the last line that it prints."""
    printed = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code],
        env=os.environ | environment,
        cwd=Path(__file__).parent.parent,
        capture_output=True,
        text=True,
    )
    if printed.returncode:
        raise SystemExit(printed.stderr)
    return [float(word) for word in printed.stdout.splitlines()[-1].split()]


def ms(seconds):
    return f"{1000 * seconds:.0f} ms" if seconds >= 0.01 else f"{1000 * seconds:.1f} ms"


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
