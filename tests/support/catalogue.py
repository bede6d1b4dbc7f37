"""One small file of every form, with the values that it holds."""

import struct
import tempfile
from pathlib import Path

import numpy as np
import tifffile

from rsciio_detectors.conversion.by_events import convert_by_events
from rsciio_detectors.testing import Example as Case

from . import deep_files, eer_files, tpx3_files, tpx4_files
from . import timepix_files as tpx

FRAMES = 12


def _rpl(folder, random, order):
    data = random.integers(0, 60000, (FRAMES, 6, 8)).astype(">u2")
    sizes = {"depth": FRAMES, "height": 6, "width": 8}
    sizes = sizes if order == "image" else {"height": FRAMES, "width": 6, "depth": 8}
    keys = sizes | {"offset": 3, "data-type": "unsigned", "data-length": 2, "record-by": order}
    keys |= {"byte-order": "big-endian", "width-scale": 0.25, "width-units": "µm", "title": "Größe"}
    lines = "".join(f"{key}\t{value}\n" for key, value in keys.items())
    (folder / "a.rpl").write_bytes(f"key\tvalue\n{lines}".encode())
    (folder / "a.raw").write_bytes(b"abc" + data.tobytes())
    return Case("Ripple", folder / "a.rpl", data)


def _den(folder, random, form):
    data = random.integers(-900, 900, (FRAMES, 6, 8)).astype("<f4" if form == "legacy" else "<i2")
    header = struct.pack("<3H", 6, 8, FRAMES)
    if form != "legacy":
        header = struct.pack("<5H3I", 0, 3, 2, form == "y", 1, 8, 6, FRAMES).ljust(4096, b"\0")
    (folder / "a.den").write_bytes(
        header + (data.swapaxes(1, 2) if form == "y" else data).tobytes()
    )
    (folder / "a.den.params").write_text('{"angles": [0, 1.5], "name": "scan", "force": false}')
    return Case("DEN", folder / "a.den", data)


def _eer(folder, random, compression, bits=None, **coding):
    depths = bits or eer_files.BITS[compression]
    frames = [eer_files.random_events(random, 48 * 64, 0.02, depths) for _ in range(FRAMES)]
    path = eer_files.movie(folder / "a.eer", frames, (48, 64), compression, bits, **coding)
    data = np.array([eer_files.image(events, (48, 64)) for events in frames])
    return Case("EER", path, data, {}, dict(zip(("frame", "y", "x"), data.nonzero(), strict=True)))


def _tilt_series(folder, random):
    sections, sums = [], {}
    for number, angle in enumerate((0, 3, -3)):
        frames = [eer_files.random_events(random, 48 * 64, 0.02) for _ in range(4)]
        eer_files.movie(folder / f"m{number}.eer", frames, (48, 64))
        sums[angle] = sum(eer_files.image(events, (48, 64)) for events in frames)
        items = f"TiltAngle = {angle}\nExposureDose = 3.1\nSubFramePath = X:\\a\\m{number}.eer"
        sections.append(f"[ZValue = {number}]\n{items}\nDateTime = 24-Mar-2023  12:1{number}:13\n")
    (folder / "a.mdoc").write_text("\n".join(["Voltage = 300\n", *sections]))
    return Case("TiltSeries", folder / "a.mdoc", np.array([sums[key] for key in sorted(sums)]))


def _gain(folder, random):
    data = 1 + random.random((48, 64), np.float32)
    defects = b"<defects><point>3,4</point><row>7-8</row></defects>"
    tags = [(65100, 7, len(defects), defects, True)]
    tifffile.imwrite(folder / "a.gain", data, compression="lzw", extratags=tags)
    return Case("EER", folder / "a.gain", data)


def _deep(folder, random):
    frames = [deep_files.random_puddles(random, (20, 30), 10, k % 4) for k in range(FRAMES)]
    (folder / "a.deep").write_bytes(deep_files.encode(frames, (20, 30), 10, always_pad=True))
    puddles = [(number, puddle) for number, frame in enumerate(frames) for puddle in frame]
    rows = []
    for cluster, (number, puddle) in enumerate(puddles):
        (alone,) = deep_files.images([[puddle]], (20, 30))
        rows += [(number, cluster, y, x, int(alone[y, x])) for y, x in np.argwhere(alone).tolist()]
    return Case("DEEP", folder / "a.deep", deep_files.images(frames, (20, 30)), {}, _pixels(rows))


def _pixels(rows):
    names = "frame", "cluster", "y", "x", "value"
    return {
        name: np.array(values) for name, values in zip(names, zip(*rows, strict=True), strict=True)
    }


def _pmf(folder, random, layout, binary, dtype):
    data = tpx.random_frames(random, (FRAMES, 6, 8), dtype)
    return Case("TimepixFrames", tpx.pmf(folder / "a.pmf", data, layout, binary), data)


def _bare(folder, random):
    data = tpx.random_frames(random, (FRAMES, 8, 8), "float64")
    np.savetxt(folder / "a.pmf", data.reshape(-1, 8), "%.6g")
    return Case("TimepixFrames", folder / "a.pmf", data)


def _series(folder, random):
    data = tpx.random_frames(random, (FRAMES, 6, 8))
    for number, frame in enumerate(data):
        tpx.pmf(folder / f"a_{number}_ToT.txt", [frame], "[X,Y,C]")
    return Case("TimepixFrames", folder / "a_3_ToT.txt", data, {"series": True})


def _hits(folder, random, extension, timed):
    hits = tpx.random_hits(random, 300, FRAMES * 40_000)
    hits["index"][1::3], hits["toa"][1::3] = hits["index"][::3] ^ 1, hits["toa"][::3]
    hits = tpx.fit_t3r(hits)
    if extension == "tpx3":
        hits["ftoa"] %= 16
    y, x = np.divmod(hits["index"], 256)
    events = {"y": y, "x": x, "time": tpx.times(hits), "tot": hits["tot"]}
    path = folder / f"a.{extension}"
    plugin = "TPX3" if extension == "tpx3" else "TimepixEvents"
    if extension == "tpx3":
        words = tpx3_files.words_of(hits)
        for k in range(5, 0, -1):
            toa = int(hits["toa"][50 * k])
            words[50 * k : 50 * k] = [*tpx3_files.global_time(toa), tpx3_files.trigger(96 * toa, k)]
        tpx3_files.write(path, words)
    else:
        (tpx.t3r if extension == "t3r" else tpx.hit_file)(path, hits)
    data = np.zeros((FRAMES, 256, 256), int)
    np.add.at(data, ((tpx.times(hits) // 1e6).astype(int), y, x), 1)
    if timed:
        return Case(plugin, path, data, {"frame_time": "1 ms"}, events)
    return Case(plugin, path, data.sum(0))


def _tpx4(folder, random, timed):
    hits = tpx4_files.random_hits(random, 300, FRAMES * 40_000)
    hits["tot"] %= 100  # which keeps the spectrum image small
    path = tpx4_files.write(folder / "a.tpx4", hits)
    if not timed:
        return Case("TPX4", path, tpx4_files.image_of(hits))
    data = np.zeros((FRAMES, tpx4_files.HEIGHT, tpx4_files.WIDTH), np.uint8)
    np.add.at(data, ((hits["time"] // 1e6).astype(int), hits["y"], hits["x"]), 1)
    return Case("TPX4", path, data, {"frame_time": "1 ms"}, hits)


def _clog(folder, random):
    data, frames = np.zeros((FRAMES, 256, 256)), [[] for _ in range(FRAMES)]
    for number in random.integers(1, FRAMES - 1, 30):
        (x, y), values = (
            random.integers(0, 254, 2).tolist(),
            random.integers(1, 900, 3) / 8 + 1 / 16,
        )
        frames[number].append(
            [(x + k, y, value, 1.5625 * k) for k, value in enumerate(values.tolist())]
        )
        data[number, y, x : x + 3] += values
    clusters = [(number, cluster) for number, frame in enumerate(frames) for cluster in frame]
    rows = [
        (number, k, y, x, value)
        for k, (number, cluster) in enumerate(clusters)
        for x, y, value, _ in cluster
    ]
    return Case("TimepixClusters", tpx.clog(folder / "a.clog", frames), data, {}, _pixels(rows))


def _nx5(folder, random, name):
    """Return a store of another case's file, which must hold what that does."""
    make, *arguments = (_STACKS | _OTHERS)[name]
    with tempfile.TemporaryDirectory() as elsewhere:
        case = make(Path(elsewhere), random, *arguments)
        convert_by_events(str(case.path), str(folder / "a.nx5"), {}, {})
    return Case("NeXusEvents", folder / "a.nx5", case.data, case.options, case.events)


def _hdf5(folder, random):
    data = tpx.random_frames(random, (FRAMES, 6, 8))
    return Case("TimepixHDF5", tpx.hdf5(folder / "a.h5", data.astype("u8"), {"ToT": data}), data)


def _bmf(folder, random):
    data = tpx.random_frames(random, (FRAMES, 6, 8), "uint16")
    return Case("AdvaPIX", tpx.bmf(folder / "a.bmf", data), data)


def _amf(folder, random):
    tiles = tpx.random_frames(random, (FRAMES, 2, 256, 256), "uint16")
    data = np.concatenate([tiles[:, 1, ::-1, ::-1], tiles[:, 0]], axis=2)
    return Case("AdvaPIX", tpx.amf(folder / "a.amf", tiles, (1, 2), [1, 0], [2, 0]), data)


def _bpc(folder, random):
    data = random.integers(0, 256, (256, 256), np.uint8)
    data.tofile(folder / "a.bpc")
    return Case("TimepixConfig", folder / "a.bpc", data)


_STACKS = {
    "rpl": (_rpl, "image"),
    "den": (_den, "x"),
    "den-y-major": (_den, "y"),
    "den-legacy": (_den, "legacy"),
    "eer": (_eer, 65001),
    "eer-65000": (lambda folder, random: _eer(folder, random, 65000, padded=True),),
    "eer-65002": (_eer, 65002, (7, 1, 1)),
    "deep": (_deep,),
    "pmf": (_pmf, "matrix", False, "int16"),
    "pmf-x": (_pmf, "[X,C]", False, "uint32"),
    "pmf-xy": (_pmf, "[X,Y,C]", False, "float64"),
    "pmf-binary": (_pmf, "matrix", True, "uint64"),
    "pmf-binary-x": (_pmf, "[X,C]", True, "float64"),
    "pmf-binary-xy": (_pmf, "[X,Y,C]", True, "int16"),
    "pmf-bare": (_bare,),
    "txt-series": (_series,),
    "t3pa-frames": (_hits, "t3pa", True),
    "t3p-frames": (_hits, "t3p", True),
    "t3r-frames": (_hits, "t3r", True),
    "tpx3-frames": (_hits, "tpx3", True),
    "tpx4-frames": (_tpx4, True),
    "clog": (_clog,),
    "nx5-eer": (_nx5, "eer"),
    "nx5-deep": (_nx5, "deep"),
    "nx5-clog": (_nx5, "clog"),
    "nx5-tpx3-frames": (_nx5, "tpx3-frames"),
    "nx5-tpx4-frames": (_nx5, "tpx4-frames"),
    "h5": (_hdf5,),
    "bmf": (_bmf,),
    "amf": (_amf,),
}
_OTHERS = {
    "rpl-spectra": (_rpl, "vector"),
    "gain": (_gain,),
    "mdoc": (_tilt_series,),
    "t3pa": (_hits, "t3pa", False),
    "t3p": (_hits, "t3p", False),
    "tpx3": (_hits, "tpx3", False),
    "tpx4": (_tpx4, False),
    "nx5-t3p": (_nx5, "t3p"),
    "bpc": (_bpc,),
}
STACKS, ALL = list(_STACKS), [*_STACKS, *_OTHERS]
EVENTS = [name for name in STACKS if name.startswith(("eer", "deep", "t3", "tpx", "clog", "nx5"))]
PLAIN_FRAMES = ["pmf", "pmf-binary-xy", "h5"]
"""Cases of whole frames, whose pixels can be read as events."""


def build(name, folder):
    make, *arguments = (_STACKS | _OTHERS)[name]
    folder.mkdir(parents=True, exist_ok=True)
    case = make(folder, np.random.default_rng(5), *arguments)
    if name in PLAIN_FRAMES:
        case.events = dict(zip(("frame", "y", "x"), case.data.nonzero(), strict=True))
        case.events["value"] = case.data[case.data != 0].astype(np.int64)
    return case
