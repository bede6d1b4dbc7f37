"""Views from a raw file beside the plain scripts that give the same numbers, with no kept index."""

from functools import partial

import numpy as np
import tifffile

from rsciio_detectors import den, eer
from rsciio_detectors.timepix import events
from rsciio_detectors.timepix.events.records import T3P

from .inputs import SIDE
from .measuring import best_times, header, merely_read, ms, row

SCAN = {"frame_time": "10 us", "navigation_shape": (512, 512)}
RING = (40, 110)
EIGHT = {f"ring {k}": (10 * k, 60 + 9 * k) for k in range(8)}


def view_of(plugin, path, **options):
    return plugin.file_reader(path, **options)[0]["data"]


def ring(side, inner, outer):
    radius = np.hypot(*(np.indices((side, side)) - (side - 1) / 2))
    return (radius >= inner) & (radius < outer)


def frames_and_pixels(path, exact):
    """Return the frame and the pixel of each hit. The plain script does without the fine time."""
    hits = np.fromfile(path, T3P)
    if exact:
        return (16 * hits["toa"].view(np.int64) - hits["ftoa"]) // 6400, hits["index"]
    return hits["toa"].view(np.int64) // 400, hits["index"]


def virtual_script(path, weights, exact=False):
    frame, pixel = frames_and_pixels(path, exact)
    return np.bincount(frame, weights[pixel], 512 * 512)


def centre_script(path, exact=False):
    frame, pixel = frames_and_pixels(path, exact)
    sums = [np.bincount(frame, weights, 512 * 512) for weights in (pixel & 255, pixel >> 8, None)]
    with np.errstate(invalid="ignore"):
        return np.array(sums[:2]) / sums[2] - 127.5


def jobs(inputs):
    """Yield the name, the peer's name, and a function that prepares the job."""

    def virtual():
        path, weights = inputs.scan(), ring(256, *RING).ravel()
        ours = partial(view_of, events, path, view="virtual", detector=RING, **SCAN)
        peer = partial(virtual_script, path, weights)
        return path, ours, peer, peer(exact=True)

    def centre():
        path = inputs.scan()
        ours = partial(view_of, events, path, view="center_of_mass", **SCAN)
        return path, ours, partial(centre_script, path), centre_script(path, exact=True)

    def eight():
        path, one, _, _ = virtual()
        expected = [virtual_script(path, ring(256, *each).ravel(), True) for each in EIGHT.values()]
        return path, partial(one, detector=EIGHT), one, np.array(expected)

    def movie():
        path, mask = inputs.eer(256), ring(SIDE, 600, 1800)

        def peer():
            with tifffile.TiffFile(path) as tiff:
                return np.array([page.asarray()[mask].sum() for page in tiff.pages])

        return path, partial(view_of, eer, path, view="virtual", detector=mask), peer, peer()

    def stack():
        path, mask = inputs.patterns(), ring(256, *RING)

        def peer():
            frames = np.memmap(path, "<u2", "r", 4096).reshape(-1, 256 * 256)
            return np.einsum("ij,j", frames, mask.ravel().astype(np.uint32))

        return path, partial(view_of, den, path, view="virtual", detector=mask), peer, peer()

    yield "t3p scan, `virtual`", "The plain script", virtual
    yield "t3p scan, `center_of_mass`", "The plain script", centre
    yield "t3p scan, eight detectors", "One detector", eight
    yield "EER, 256 frames of 4096², `virtual`", "tifffile and a mask", movie
    yield "DEN, 3,000 frames of 256², `virtual`", "`einsum` on a memory map", stack


def compare_profiles(inputs, only):
    """Time profiles beside a virtual image, and beside filling an array of their size."""
    scan = {"frame_time": "40 us", "navigation_shape": (256, 256)}
    cases = {
        "t3p scan, `profile`": (events, inputs.scan, scan),
        "t3p scan, `profile`, lazy": (events, inputs.scan, scan | {"lazy": True}),
        "EER, 256 frames of 4096², `profile`": (eer, partial(inputs.eer, 256), {}),
        "DEN, 3,000 frames of 256², `profile`": (den, inputs.patterns, {}),
    }

    def compute(plugin, path, **options):
        return np.asarray(view_of(plugin, path, **options))

    print()
    header("Job", "`virtual`", "Filling the result", "Ours", "The rest to `virtual`")
    for name, (plugin, make_input, options) in cases.items():
        if only not in name:
            continue
        virtual = partial(compute, plugin, make_input(), view="virtual", **options)
        ours = partial(virtual, view="profile")
        result = ours()
        if not np.array_equal(result.sum(-1), virtual()):
            raise SystemExit(f"{name}: the results differ")
        fill = partial(np.ones, result.shape, result.dtype)
        theirs, filling, mine = best_times(virtual, fill, ours)
        ratio = f"{(mine - filling) / theirs:.1f}×"
        row(name, ms(theirs), ms(filling), ms(mine), ratio)


def compare_to_sum(inputs, only):
    """Time the views of a movie beside its sum."""
    print()
    header("EER, 256 frames of 4096²", "Summed", "The view", "Ratio", "On one thread")
    for name in ("virtual", "center_of_mass"):
        if only not in f"EER {name} beside its sum":
            continue
        summed = partial(view_of, eer, inputs.eer(256), sum_frames=True)
        view = partial(view_of, eer, inputs.eer(256), view=name, detector=(600, 1800))
        on_one = [partial(job, threads=1) for job in (summed, view)]
        base, mine, base_on_one, mine_on_one = best_times(summed, view, *on_one)
        ratios = f"{mine / base:.1f}×", f"{mine_on_one / base_on_one:.1f}×"
        row(f"`{name}`", ms(base), ms(mine), *ratios)


def run(inputs, only):
    header("Job", "Peer", "Peer's time", "Ours", "Ratio", "Merely reading", "Ours to that")
    for name, peer_name, prepare in jobs(inputs):
        if only not in name:
            continue
        path, ours, peer, expected = prepare()
        if not np.allclose(ours().ravel(), expected.ravel(), rtol=0, atol=1e-9, equal_nan=True):
            raise SystemExit(f"{name}: the results differ")
        theirs, mine, reading = best_times(
            peer, ours, merely_read(path), rounds=3 if "EER" in name else 15
        )
        ratio, to_reading = f"{theirs / mine:.1f}×", f"{mine / reading:.1f}×"
        row(name, peer_name, ms(theirs), ms(mine), ratio, ms(reading), to_reading)
    compare_to_sum(inputs, only)
    compare_profiles(inputs, only)
