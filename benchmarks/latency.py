"""What having the package costs HyperSpy, and how long a first load takes."""

import tempfile

import hyperspy.api as hs
import numpy as np

from .measuring import header, in_new_process, ms, row

UNRELATED = """
import importlib.metadata, time
every = importlib.metadata.entry_points
hidden = {hidden!r}
def filtered(**kw):
    is_ours = kw.get("group") == "hyperspy.extensions"
    return [e for e in every(**kw) if hidden not in e.value] if is_ours else every(**kw)
importlib.metadata.entry_points = filtered
began = time.perf_counter()
import hyperspy.api as hs
hs.load({path!r})
taken = time.perf_counter() - began
import sys
assert ("rsciio_detectors" in sys.modules) != (hidden == "rsciio_detectors")
print(taken)
"""
FIRST_LOAD = """
import time, hyperspy.api as hs
hs.signals.Signal2D([[0]])
began = time.perf_counter()
hs.load({path!r}, **{options!r})
print(time.perf_counter() - began)
"""


def run(inputs, only):
    path = inputs.folder / "unrelated.msa"
    hs.signals.Signal1D(np.arange(100.0)).save(path, overwrite=True)
    codes = [
        UNRELATED.format(path=str(path), hidden=name) for name in ("rsciio_detectors", "nothing")
    ]
    times = [[in_new_process(code)[0] for code in codes] for _ in range(25)]
    without, installed = np.min(times, 0)
    header("Importing HyperSpy and loading an msa file", "Without us", "With us", "Added")
    row("Best of 25", ms(without), ms(installed), f"{installed / without - 1:.1%}")
    print()

    summed = {"sum_frames": True}
    files = {
        "EER": (lambda: inputs.eer(16), summed),
        "DEEP": (lambda: inputs.deep(2), summed),
        "t3pa": (lambda: inputs.hits(1, "t3pa"), {}),
        "Text pmf": (lambda: inputs.pmf(2), {}),
        "clog": (lambda: inputs.clog(1), summed),
        "Ripple": (lambda: inputs.raw(3, "rpl"), {}),
        "DEN": (lambda: inputs.raw(3, "den"), {}),
    }
    header("First load of a small file", "After installing", "In a later process")
    for name, (make, options) in files.items():
        if only in name:
            code = FIRST_LOAD.format(path=str(make()), options=options)
            with tempfile.TemporaryDirectory() as cache:
                first, *later = (in_new_process(code, NUMBA_CACHE_DIR=cache)[0] for _ in range(4))
            row(name, ms(first), ms(min(later)))
