"""The peak memory of whole processes, at two sizes of input. Linux only."""

from .measuring import header, in_new_process, row
from .store import store_of

PEAK = """
from collections import deque
from rsciio_detectors import deep, eer, iter_events, nexus
from rsciio_detectors.cli import main
from rsciio_detectors.timepix import events, frames, tpx3
path, folder = {path!r}, {folder!r}
def convert(extension, *flags):
    assert main(["convert", path, f"{{folder}}/written.{{extension}}", *flags]) == 0
{code}
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def run(inputs, only):
    movies = "120 and 1,200 frames", lambda size: inputs.eer(120 * size)
    tilts = "6 and 60 tilts of 4096²", lambda size: inputs.tilt_series(6 * size)
    puddles = "64 and 640 frames", lambda size: inputs.deep(64 * size)
    hits = "5 and 50 million hits", lambda size: inputs.hits(5 * size, "t3pa")
    volumes = "0.2 and 2 GB", lambda size: inputs.raw(200 * size, "den")
    texts = "200 and 2,000 frames", lambda size: inputs.pmf(200 * size)
    scans = "5 and 50 million hits", lambda size: inputs.scan(5 * size)
    scan = 'frame_time="10 us", navigation_shape=(512, 512)'
    flags = '"--frame-time", "10us", "--navigation-shape", "512", "512"'
    stores = "5 and 50 million hits", lambda size: store_of(inputs, 5 * size)
    streams = "2 and 20 million hits", lambda size: inputs.tpx3(2 * size)
    flight = 'trigger="tdc1_rising", frame_time="10 us", view="virtual"'
    jobs = [
        ("tpx3 by `iter_events`", streams, 'deque(iter_events(path, trigger="tdc1_rising"), 0)'),
        ("tpx3, `virtual` by delay", streams, f"tpx3.file_reader(path, {flight})"),
        ("t3p scan, `virtual`", scans, f'events.file_reader(path, view="virtual", {scan})'),
        ("t3p scan to LiberTEM's set", scans, f'convert("toml", {flags})'),
        ("t3p scan to a NeXus store", scans, f'convert("nx5", {flags})'),
        ("NeXus store, `virtual`", stores, 'nexus.file_reader(path, view="virtual")'),
        ("EER to DEN in groups of 8", movies, 'convert("den", "--group-frames", "8")'),
        ("EER to MRC in groups of 8", movies, 'convert("mrc", "--group-frames", "8")'),
        ("EER to TIFF in groups of 8", movies, 'convert("tif", "--group-frames", "8")'),
        ("Tilt series to MRC", tilts, 'convert("mrc")'),
        ("EER to EER", movies, 'convert("eer")'),
        ("EER summed", movies, "eer.file_reader(path, sum_frames=True)"),
        ("DEEP summed", puddles, "deep.file_reader(path, sum_frames=True)"),
        ("DEEP by `iter_events`", puddles, "deque(iter_events(path), 0)"),
        ("t3pa clustered by `iter_events`", hits, "deque(iter_events(path, counting=True), 0)"),
        ("t3pa to t3p", hits, 'convert("t3p")'),
        ("DEN to Ripple", volumes, 'convert("rpl")'),
        ("Text pmf to binary pmf", texts, 'convert("pmf", "--binary")'),
    ]
    header("Job", "Input", "Peak", "Peak at ten times the size")
    for name, (sizes, make), code in jobs:
        if only not in name:
            continue
        peaks = []
        for size in (1, 1, 10):  # the first run may compile
            (kilobytes,) = in_new_process(
                PEAK.format(path=str(make(size)), folder=str(inputs.folder), code=code)
            )
            peaks.append(f"{kilobytes * 1024 / 1e6:.0f} MB")
            for path in inputs.folder.glob("written*"):
                path.unlink()
        row(name, sizes, *peaks[1:])
