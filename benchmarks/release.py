"""The checkout beside a released revision: the same jobs in two processes that take turns."""

import os
import subprocess
import sys
import tarfile
from io import BytesIO
from pathlib import Path

from .measuring import header, ms, row

ROOT = Path(__file__).parent.parent
WORKER = """
import contextlib, gc, importlib, subprocess, sys, tempfile, time, numpy as np
from rsciio_detectors import deep, den, eer, read_events, ripple
from rsciio_detectors.timepix import clusters, events, frames
forget = list
for name in ("kept", "index_cache"):  # as the releases call it
    with contextlib.suppress(ImportError):
        forget = importlib.import_module(f"rsciio_detectors.core.io.{name}").forget
scan = {"frame_time": "10 us", "navigation_shape": (512, 512)}
outside = np.hypot(*(np.indices((256, 256)) - 128)) > 100
with contextlib.suppress(ImportError):
    from rsciio_detectors.timepix import tpx3
rings = {str(k): (10 * k, 10 * k + 10) for k in range(8)}
def command(*words):
    with tempfile.TemporaryDirectory() as folder:
        words = [word.replace("FOLDER", folder) for word in words]
        line = [sys.executable, "-m", "rsciio_detectors.cli", *words]
        subprocess.run(line, check=True, stdout=subprocess.DEVNULL)
for line in sys.stdin:
    forget(), gc.collect()
    began = time.perf_counter()
    result = eval(line)
    print(time.perf_counter() - began, flush=True)
    del result
"""


def jobs(inputs, revision):
    """Yield the name of each job, what makes its file, and its code."""
    movie, text = lambda: inputs.eer(256), lambda: inputs.hits(5, "t3pa")
    puddles, summed = lambda: inputs.deep(64), "file_reader({}, sum_frames=True"
    yield "EER summed", movie, f"eer.{summed})"
    yield "EER in groups of 32", movie, "eer.file_reader({}, group_frames=32)"
    yield "EER summed at 2×", movie, f"eer.{summed}, upsampling=2)"
    yield "t3pa to an image", text, "events.file_reader({})"
    yield "t3pa to columns", text, "read_events({})"
    yield "t3p to an image", lambda: inputs.hits(20, "t3p"), "events.file_reader({})"
    yield "Text pmf", lambda: inputs.pmf(200), "frames.file_reader({})"
    yield "DEEP summed", puddles, f"deep.{summed})"
    yield "Ripple", lambda: inputs.raw(370, "rpl"), "ripple.file_reader({})"
    yield "DEN", lambda: inputs.raw(370, "den"), "den.file_reader({})"
    yield "Counting 5 million hits", lambda: inputs.hits(5, "t3p"), "read_events({}, counting=True)"
    yield (
        "Counting to an image",
        lambda: inputs.hits(5, "t3p"),
        "events.file_reader({}, counting=True)",
    )
    yield "clog summed", lambda: inputs.clog(5), f"clusters.{summed})"
    yield "DEEP counted", puddles, f"deep.{summed}, counting=True)"
    yield "Sparse pmf summed", lambda: inputs.pmf(100_000, True), f"frames.{summed})"
    yield "Scan by mask", inputs.scan, "events.file_reader({}, mask=outside, binning=256, **scan)"
    lazy = 'events.file_reader({}, lazy=True, **scan)[0]["data"]'
    yield "Lazy scan", inputs.scan, lazy + "[:, :, 96:160, 96:160].sum((2, 3)).compute()"
    if revision == "f089b7e":  # which has none of the following
        return
    view = "events.file_reader({}, **scan, view="
    yield "Scan, virtual", inputs.scan, view + '"virtual", detector=(20, 100))'
    yield "Scan, center_of_mass", inputs.scan, view + '"center_of_mass")'
    yield "Scan, eight detectors", inputs.scan, view + '"virtual", detector=rings)'
    yield "EER, virtual", movie, 'eer.file_reader({}, view="virtual", detector=(200, 1500))'
    yield "DEN, virtual", lambda: inputs.raw(370, "den"), 'den.file_reader({}, view="virtual")'
    yield "tpx3 with triggers", lambda: inputs.tpx3(10), 'read_events({}, trigger="tdc1_rising")'
    yield "tpx3 to particles", lambda: inputs.tpx3(10), "read_events({}, counting=True)"
    for extension in ("mrc", "tif"):
        code = f'command("convert", {{}}, "FOLDER/a.{extension}", "--group-frames", "32")'
        yield f"convert EER to {extension}", movie, code
    yield "convert t3pa to t3p", text, 'command("convert", {}, "FOLDER/a.t3p")'
    yield (
        "convert DEN to rpl",
        lambda: inputs.raw(370, "den"),
        'command("convert", {}, "FOLDER/a.rpl")',
    )
    for extension in ("eer", "deep", "clog"):
        code = f'command("convert", {{}}, "FOLDER/a.{extension}", "--last-frame", "16")'
        source = {"eer": movie, "deep": puddles, "clog": lambda: inputs.clog(5)}[extension]
        yield f"convert {extension} by events", source, code
    yield "info on Ripple", lambda: inputs.raw(370, "rpl"), 'command("info", {})'
    yield "info on EER", movie, 'command("info", {})'


def run(inputs, only, revision):
    released = inputs.folder / revision
    if not released.exists():
        archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(released, filter="data")
    workers = [
        subprocess.Popen(
            [sys.executable, "-W", "ignore", "-c", WORKER],
            cwd=tree,
            env=os.environ | {"PYTHONPATH": str(tree)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for tree in (released, ROOT)
    ]

    def seconds(worker, code):
        print(code, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    header("Job", revision, "This checkout", "Faster by")
    for name, make, code in jobs(inputs, revision):
        if only in name:
            call = code.format(repr(str(make())))
            times = [[seconds(worker, call) for worker in workers] for _ in range(2)]
            rounds = max(1, min(25, int(2 / times[1][0])))
            times += [[seconds(worker, call) for worker in workers] for _ in range(rounds)]
            old, new = map(min, zip(*times, strict=True))
            row(name, ms(old), ms(new), f"{old / new:.2f}×")
    for worker in workers:
        worker.communicate()
