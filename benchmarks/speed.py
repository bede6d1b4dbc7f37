"""Warm reading and writing, from the path to the array."""

import zlib
from functools import partial

import imagecodecs
import numpy as np
import polars
import rsciio.ripple
import tifffile

from rsciio_detectors import deep, den, eer, iter_events, read_events, ripple, write_events
from rsciio_detectors.timepix import clusters, events, frames
from rsciio_detectors.timepix.events.records import T3P

from .inputs import SIDE
from .measuring import best_times, header, merely_read, ms, row


def data_of(plugin, path, **options):
    return plugin.file_reader(path, **options)[0]["data"]


def eer_peer(path, group, factor):
    with tifffile.TiffFile(path) as tiff, open(path, "rb") as handle:
        shape = (SIDE * factor, SIDE * factor)
        out = np.zeros((len(tiff.pages) // group, *shape), np.uint16)
        for number, page in enumerate(tiff.pages):
            handle.seek(page.dataoffsets[0])
            strip = handle.read(page.databytecounts[0])
            imagecodecs.eer_decode(
                strip, shape, 7, 2, 2, superres=factor // 2, out=out[number // group]
            )
    return out


def same_arrays(ours, theirs):
    return np.array_equal(ours.ravel(), theirs.ravel())


def same_hits(ours, theirs):
    names = {"toa": "ToA", "tot": "ToT", "ftoa": "FToA", "chip": "Overflow"}
    index = same_arrays(ours["y"] * 256 + ours["x"], theirs["Matrix Index"].to_numpy())
    return index and all(
        same_arrays(ours[mine], theirs[other].to_numpy()) for mine, other in names.items()
    )


def jobs(inputs):
    """Yield the name, the peer's name, and a function that prepares the job."""

    def movie(group, factor):
        path = inputs.eer(256)
        ours = partial(data_of, eer, path, group_frames=group, upsampling=factor)
        return path, ours, partial(eer_peer, path, group, factor), same_arrays

    def t3pa_image():
        path = inputs.hits(5, "t3pa")

        def peer():
            index = polars.read_csv(path, separator="\t", columns=["Matrix Index"])
            return np.bincount(index.to_series().to_numpy(), minlength=65536)

        return path, partial(data_of, events, path), peer, same_arrays

    def t3pa_columns():
        path = inputs.hits(5, "t3pa")
        return (
            path,
            partial(read_events, path),
            partial(polars.read_csv, path, separator="\t"),
            same_hits,
        )

    def t3p_image():
        path = inputs.hits(20, "t3p")

        def peer():
            return np.bincount(np.fromfile(path, T3P)["index"], minlength=65536)

        return path, partial(data_of, events, path), peer, same_arrays

    def pmf():
        path = inputs.pmf(200)
        return (
            path,
            partial(data_of, frames, path),
            partial(np.loadtxt, path, np.int16),
            same_arrays,
        )

    def puddles():
        path = inputs.deep(64)
        content = path.read_bytes()

        def agrees(ours, theirs):
            expected = np.zeros(SIDE**2, np.int64)
            for piece in iter_events(path):
                np.add.at(expected, piece["y"] * SIDE + piece["x"], piece["value"])
            return theirs == content and same_arrays(ours, expected)

        ours = partial(data_of, deep, path, sum_frames=True)
        return path, ours, partial(zlib.decompress, zlib.compress(content)), agrees

    def cube():
        path = inputs.raw(370, "rpl")
        peer = partial(data_of, rsciio.ripple, str(path))
        return path.with_suffix(".raw"), partial(data_of, ripple, path), peer, same_arrays

    def volume():
        path = inputs.raw(370, "den")
        return (
            path,
            partial(data_of, den, path),
            partial(np.fromfile, path, "<u2", offset=4096),
            same_arrays,
        )

    yield "EER, 256 frames of 4096², summed", "imagecodecs", partial(movie, 256, 1)
    yield "EER, in groups of 32", "imagecodecs", partial(movie, 32, 1)
    yield "EER, summed at 2×", "imagecodecs", partial(movie, 256, 2)
    yield "t3pa, 5 million hits, to an image", "polars, bincount", t3pa_image
    yield "t3pa, to event columns", "polars", t3pa_columns
    yield "t3p, 20 million hits, to an image", "fromfile, bincount", t3p_image
    yield "Text pmf, 200 dense frames", "loadtxt", pmf
    yield "DEEP, 64 frames of 4096², summed", "zlib", puddles
    yield "Ripple, 370 MB", "RosettaSciIO", cube
    yield "DEN, 370 MB", "fromfile", volume


def peers(inputs, only):
    header("Job", "Peer", "Peer's time", "Ours", "Ratio", "On one thread", "Merely reading")
    for name, peer_name, prepare in jobs(inputs):
        if only not in name:
            continue
        path, ours, peer, agree = prepare()
        if not agree(ours(), peer()):
            raise SystemExit(f"{name}: the results differ")
        theirs, mine, single, reading = best_times(
            peer, ours, partial(ours, threads=1), merely_read(path)
        )
        ratios = (f"{theirs / taken:.1f}×" for taken in (mine, single))
        row(name, peer_name, ms(theirs), ms(mine), *ratios, ms(reading))


def others(inputs, only):
    readers = {
        "Clustering 5 million hits": (
            lambda: inputs.hits(5, "t3p"),
            partial(read_events, counting=True),
        ),
        "clog, 5 million pixels, summed": (
            lambda: inputs.clog(5),
            partial(data_of, clusters, sum_frames=True),
        ),
        "DEEP, 64 frames, counted and summed": (
            lambda: inputs.deep(64),
            partial(data_of, deep, counting=True, sum_frames=True),
        ),
        "Sparse pmf, 100,000 frames with their dsc, summed": (
            lambda: inputs.pmf(100_000, True),
            partial(data_of, frames, sum_frames=True),
        ),
    }
    header("Job", "Time", "Merely reading", "Ratio")
    for name, (make, job) in readers.items():
        if only in name:
            job(path := make())
            taken, reading = best_times(partial(job, path), merely_read(path), rounds=2)
            row(name, ms(taken), ms(reading), f"{taken / reading:.0f}×")
    print()
    header("Writer", "File", "Time", "Merely writing", "Ratio")
    for name, extension, prepare in _writers(inputs):
        if only in f"writer {name}":
            _time_writer(name, inputs.folder / f"written.{extension}", prepare())


def _writers(inputs):
    def signal(plugin, path, **options):
        loaded = plugin.file_reader(path, **options)[0]
        return lambda target: plugin.file_writer(target, loaded)

    def table(path, reading=None, **options):
        columns = read_events(path, **reading or {})
        return lambda target: write_events(target, columns, **options)

    fine = {"upsampling": 4}
    yield "Ripple", "rpl", lambda: signal(ripple, inputs.raw(370, "rpl"))
    yield "DEN", "den", lambda: signal(den, inputs.raw(370, "den"))
    yield "EER, 32 frames", "eer", lambda: signal(eer, inputs.eer(256), last_frame=32)
    yield (
        "EER, the events of 32 frames",
        "eer",
        lambda: table(inputs.eer(256), fine | {"last_frame": 32}, frame_shape=(SIDE, SIDE), **fine),
    )
    yield "DEEP, 8 frames", "deep", lambda: signal(deep, inputs.deep(64), last_frame=8)
    yield "Text pmf, 200 frames", "pmf", lambda: signal(frames, inputs.pmf(200))
    yield "clog, 2,000 frames", "clog", lambda: signal(clusters, inputs.clog(5), last_frame=2000)
    yield "t3pa, 5 million hits", "t3pa", lambda: table(inputs.hits(5, "t3p"))
    yield "t3p, 5 million hits", "t3p", lambda: table(inputs.hits(5, "t3p"))


def _time_writer(name, target, write):
    def cleared(job):
        job()
        for path in target.parent.glob("written.*"):
            path.unlink()

    write(target)
    content = max((path.read_bytes() for path in target.parent.glob("written.*")), key=len)
    cleared(list)
    jobs = (
        partial(cleared, job)
        for job in (partial(write, target), partial(target.write_bytes, content))
    )
    taken, writing = best_times(*jobs, rounds=3)
    row(name, f"{len(content) / 1e6:.0f} MB", ms(taken), ms(writing), f"{taken / writing:.1f}×")
