"""Damage files at random, and check that each reader returns data or raises FormatError.

    python tests/fuzz.py --rounds 100000 --seed 2

Kernels run with bounds checks, under a cap on memory and on the time for one file.
"""

import argparse
import faulthandler
import gzip
import os
import re
import shutil
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from random import Random

# Kernels with bounds checks must not meet the cache of those without.
CACHE = Path(tempfile.gettempdir()) / f"rsciio-detectors-fuzz-{os.environ.get('USER', '')}"
os.environ |= {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(CACHE)}

import hyperspy.api as hs  # noqa: E402
import hyperspy.io  # noqa: E402
import mrcfile  # noqa: E402
import numpy as np  # noqa: E402
import tifffile  # noqa: E402
from support import catalogue, companion_files, eer_files, nexus_files, tpx3_files  # noqa: E402
from support import timepix_files as tpx  # noqa: E402

from rsciio_detectors import FormatError, FormatWarning, read_events  # noqa: E402

MEMORY_BYTES, SECONDS = 8 * 2**30, 60
NUMBERS = [0, 1, 2, 127, 128, 255, 256, 4096, 8192, 16384, 32767, 65000, 65002, 65535]
NUMBERS += [2**24, 2**31 - 1, 2**31, 2**32 - 1, 2**40, 2**58, 2**63 - 1, 2**63, 2**64 - 1]
WORDS = [*map(str, NUMBERS), "", "-1", "-0", "1e308", "1e999", "1e-320", "nan", "inf", "0,5", "1.5"]
WORDS += [
    "9" * 30,
    "9" * 5000,
    "٣",
    "²",
    "x",
    "#",
    "[",
    "]",
    '"',
    "\n",
    "\r",
    "\0",
    ";",
    "\t",
    "{}",
]
WORDS += ["[]", "null", "true", "<a>", "&x;", "keys", "per_frame", "item_types", "double", "matrix"]
WITH_GAPS = ("EER", "DEEP", "TimepixFrames", "TimepixClusters", "TimepixHDF5")
OF_EVENTS = (".eer", ".deep", ".clog", ".t3pa", ".t3p", ".t3r", ".tpx3", ".tpx4", ".nx5")
MAPS = [{"spectra": True}, {"spectra": True, "binning": 2}, {"view": "spectrum"}]
VIEWS = {
    "Ripple": MAPS,
    "DEN": MAPS,
    "EER": [
        {"upsampling": 2, "sum_frames": True},
        {"orient": True},
        {"final_image": True},
        {"total_dose": "auto", "group_dose": "9 e/Å^2"},
    ],
    "TiltSeries": [{"binning": 2}, {"first_frame": 1}],
    "DEEP": [{"counting": True, "upsampling": 2}, {"size_window": (2, 50)}, {"view": "radial"}],
    "TimepixClusters": [{"counting": True}, {"view": "spectrum"}],
    "TimepixEvents": [
        {"counting": True},
        {"rollover": True},
        {"pixel_delay": list(range(256)), "time_walk": [90, 40, 9], "counting": True},
        {"weight": "tot", "run": 0},
        {"view": "virtual", "detector": (9, 99), "frame_time": "1 us", "navigation_shape": (4, 3)},
        {"view": "center_of_mass", "frame_time": "1.1 us", "last_frame": 9},
        {"view": "profile", "frame_time": "1 us", "last_frame": 9, "binning": 3},
    ],
    "TimepixFrames": [
        {"view": "radial"},
        {"counting": True},
        {"mask": "auto"},
        {"navigation_shape": (2, -1), "flyback_frames": 1, "scan_order": "serpentine"},
    ],
    "TPX3": [
        {"counting": True, "run": 0},
        {"counting": True, "layout": "row", "chip_gap": 3, "mask": "auto"},
        {"trigger": "tdc1_rising"},
        {"pixel_delay": "auto", "time_walk": [90, 40, 9], "trigger": "tdc1_rising"},
        {"trigger": "tdc1_rising", "trigger_holdoff": "1 ms", "view": "virtual"},
        {"trigger": "tdc1_rising", "frame_time": "auto", "navigation_shape": (2, -1)},
        {"trigger": "tdc1_rising", "frame_time": "1 ms", "time_offset": "-0.5 ms", "last_frame": 3},
        {"trigger": "tdc1_rising", "frame_time": "1 ms", "view": "virtual"},
    ],
    "TPX4": [
        {"counting": True},
        {"view": "spectrum"},
        {"view": "virtual", "frame_time": "1 ms", "last_frame": 9},
    ],
    "NeXusEvents": [
        {"counting": True},
        {"view": "spectrum"},
        {"view": "radial"},
        {"upsampling": 2, "sum_frames": True},
        {"trigger": "pulse", "last_frame": 9},
        {"trigger": "tdc1_rising", "last_frame": 9},
        {"view": "virtual", "frame_time": "1 ms", "last_frame": 9},
    ],
    "TimepixConfig": [{"chip": "Timepix3", "matrix": "trim"}, {"chip": "Medipix3"}],
}


def mutate(content, random):
    content = bytearray(content)
    for _ in range(random.choice([1, 1, 1, 2, 4, 16])):
        reach = random.choice([32, 400, len(content), len(content)])
        at = random.randrange(min(reach, len(content)) + 1)
        length, kind = random.choice([1, 2, 4, 8, 40, 500]), random.randrange(9)
        token = re.compile(rb"[\w.+-]+" if kind == 7 else rb"[\d.]+").search(content, at)
        if kind == 0 and at < len(content):
            content[at] ^= 1 << random.randrange(8)
        elif kind == 1:
            content[at : at + length] = random.choice(
                [random.randbytes(length), b"\0" * length, b"\xff" * length]
            )
        elif kind == 2:
            content[at : at + min(8, length)] = random.choice(NUMBERS).to_bytes(8, "little")[
                :length
            ]
        elif kind == 3:
            del content[at : at + length if random.random() < 0.7 else None]
        elif kind == 4:
            source = random.randrange(len(content) + 1)
            content[at:at] = content[source : source + length] * random.choice([1, 1, 50])
        elif kind == 5:
            content[at:at] = random.choice(WORDS).encode()
        elif token:
            content[slice(*token.span())] = random.choice(WORDS).encode()
    return bytes(content)


def build_cases(root):
    """Return every form, and forms with each kind of companion."""
    random = np.random.default_rng(0)
    cases = {name: catalogue.build(name, root / name) for name in catalogue.ALL}

    def variant(name, base, **options):
        cases[name] = case = catalogue.build(base, root / name)
        case.options |= {key: case.path.parent / value for key, value in options.items()}
        return case.path

    for extension in ("rpl", "den", "eer", "deep", "pmf", "clog"):
        (root / f"saved-{extension}").mkdir()
        path, source = root / f"saved-{extension}" / f"a.{extension}", hs.load(cases["eer"].path)
        source.inav[:3].isig[:8, :6].save(path)
        cases[f"saved-{extension}"] = catalogue.Case(cases[extension].plugin, path, None)
    shutil.copy(cases["gain"].path, variant("eer-gain", "eer", gain="a.gain").parent)
    mrcfile.write(variant("eer-mrc", "eer", gain="a.mrc").with_suffix(".mrc"), cases["gain"].data)
    for codec, predictor in (("lzw", 3), ("zlib", 3), ("packbits", None)):
        path, gain = variant(f"gain-{codec}", "gain"), cases["gain"].data
        tifffile.imwrite(path, gain, compression=codec, predictor=predictor, rowsperstrip=5)
    for codec, predictor in (("lzw", 3), ("zlib", 3), ("packbits", None), (None, None)):
        path = variant(f"gain-tiled-{codec}", "gain")
        tifffile.imwrite(path, gain, compression=codec, predictor=predictor, tile=(16, 16))
    strip = eer_files.encode(eer_files.random_events(random, 1200, 0.05), 1200)
    final = {258: 16, 65006: b'<metadata><item name="binning">2</item></metadata>'}
    pages = [eer_files.page([bytes(60)], (5, 6), 1, tags=final)]
    eer_files.tiff(
        variant("eer-strips", "eer"), pages + [eer_files.page([strip[:9], strip[9:]], (30, 40))] * 3
    )
    large = [eer_files.random_events(random, 200 * 150, 0.05) for _ in range(5)]
    eer_files.movie(variant("eer-large", "eer"), large, (200, 150))
    frames = tpx.random_frames(random, (24, 4, 4))
    for binary in (False, True):
        tpx.pmf(variant(f"subframes-{binary}", "pmf"), frames, "[X,C]", binary, ["ToA", "ToT"])
    hits = tpx.random_hits(random, 200, 9000, chips=2, side=12)
    path = variant("triggers", "t3p")
    path.write_bytes(hits[:90].tobytes() + b"1\t2\t3\t4\t5\t6\n" + hits[90:].tobytes())
    path = tpx.hit_file(
        variant("device", "t3pa", calibration="a.xml"), hits, hits[:50], interface="AdvaPIX"
    )
    tpx.device_xml(
        path.with_suffix(".xml"), tpx.random_calibration(random, 2), (1, 2), (1, 0), (0, 2)
    )
    tpx3_files.measurement(variant("serval", "tpx3").parent)
    tpx3_files.measurement(
        variant("serval-layout", "tpx3", layout="measurement_metadata.json").parent
    )
    cases["serval-layout"].options["chip_gap"] = 2
    path = variant("matrices", "t3p", calibration=".", mask="mask.txt")
    for name in ("a", "b", "c", "t", "mask"):
        np.savetxt(path.with_name(f"{name}.txt"), np.ones((256, 256)), "%d")
    variant("listed-mask", "t3p", mask="bad.txt").with_name("bad.txt").write_text(
        "x y\n3 4 # hot\n"
    )
    variant("listed-defects", "eer", defects="bad.txt").with_name("bad.txt").write_text("3 4 2 1\n")
    variant("xml-defects", "eer", defects="bad.xml").with_name("bad.xml").write_text(
        "<defects><point>3,4</point><area>1,2,3,4</area><row>5-6</row><col>7</col>"
        "<nonmaskingpoint>8,1,9,2</nonmaskingpoint></defects>"
    )
    own = variant("own-mdoc", "eer")
    Path(f"{own}.mdoc").write_text(companion_files.own_mdoc(own.name))
    tilt = variant("series-mdoc", "eer")
    tilt.with_name("series.mdoc").write_text(companion_files.series_mdoc(["b.eer", tilt.name]))
    exposure = variant("epu-xml", "eer")
    cases["epu-xml"].path = exposure.rename(exposure.with_name("x_EER.eer"))
    exposure.with_name("x.xml").write_text(companion_files.epu_xml())
    keys = "FORMAT : EMSA/MAS", "XUNITS : keV", "DATATYPE : Y", "XPERCHAN : 0.01", "OFFSET : -0.2"
    emsa = "".join(f"#{key}\n" for key in (*keys, "SIGNALTYPE : EDS", "BEAMKV : 20", "SPECTRUM : "))
    path = variant("energy-axis", "rpl-spectra", energy_axis="a.msa")
    path.with_suffix(".msa").write_text(emsa + "1,\n" * 8)
    for name in ("t3pa", "t3p", "clog", "tpx3"):
        path = variant(f"series-{name}", name)
        for number in (1, 2):
            cases[f"series-{name}"].path = Path(shutil.copy(path, path.with_stem(f"a{number}")))
        cases[f"series-{name}"].options["series"] = True
    header = "Matrix Index,Energy,ToA,FToA\n"
    variant("energies", "t3pa").write_text(header + "5,1.5,100,3\n6,20,101,0\n" * 9)
    path = variant("no-dsc", "pmf")
    tpx.pmf(path, tpx.random_frames(random, (3, 9, 9), density=0.5), "[X,Y,C]", True)
    Path(f"{path}.dsc").unlink()
    signal = hs.signals.Signal2D(np.ones((4, 100, 100), "u1"))
    signal.set_noise_variance(hs.signals.Signal2D(np.ones((4, 100, 100))))
    signal.save(variant("variance", "den"), overwrite=True)
    cases["variance"].options = {"binning": 2}
    (root / "nx5-foreign").mkdir()
    path = nexus_files.add_bank(root / "nx5-foreign" / "a.nx5", nexus_files.random_events(random))
    cases["nx5-foreign"] = catalogue.Case("NeXusEvents", path, None)
    path = variant("gzip", "t3pa")
    cases["gzip"].path = Path(f"{path}.gz")
    cases["gzip"].path.write_bytes(gzip.compress(path.read_bytes()))
    path = variant("zip", "pmf")
    cases["zip"].path = Path(shutil.make_archive(root / "a", "zip", path.parent))
    cases["zip"].path = Path(shutil.move(cases["zip"].path, path.parent))
    return cases


def exercise(case, random):
    options = dict(random.choice([{}, {}, {"salvage": True}, {"salvage": True, "lazy": True}]))
    if "salvage" in options and random.random() < 0.3 and case.plugin in WITH_GAPS:
        options["first_frame"] = 0
    if case.path.suffix in OF_EVENTS and random.random() < 0.2:
        counting = {} if case.plugin == "EER" else {"counting": random.random() < 0.5}
        read_events(case.path, salvage="salvage" in options, **counting)
        return
    views = [
        {},
        {},
        *VIEWS.get(case.plugin, [{"sum_frames": True}] * (case.plugin.startswith("T"))),
    ]
    if case.plugin == "TimepixEvents" and "frame_time" not in case.options:
        views += [{"view": "spectrum"}]
    if case.path.suffix != ".gain" and not case.options.keys() & {"gain", "defects"}:
        options |= random.choice(views)
    for found in case.read_all(**options):
        data = found["data"]
        if hasattr(data, "dask"):
            data.blocks[(0,) * data.ndim].compute(scheduler="sync")
        if random.random() < 0.1:
            hyperspy.io.dict2signal(found, lazy=hasattr(data, "dask"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--first", type=int, default=0, help="the round to begin with")
    parser.add_argument("--only", default="", help="a pattern for the names of cases")
    parsed = parser.parse_args()
    with suppress(ImportError, ValueError):
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    faulthandler.enable()
    outcomes, faults, slowest = Counter(), set(), (0, "")
    with tempfile.TemporaryDirectory(prefix="fuzz-") as root:
        cases = build_cases(Path(root))
        names = [name for name in cases if re.search(parsed.only, name)]
        warnings.simplefilter("ignore", FormatWarning)
        warnings.simplefilter("error", RuntimeWarning)
        for number in range(parsed.first, parsed.first + parsed.rounds):
            random = Random(f"{parsed.seed} {number}")
            name = random.choice(names)
            case = cases[name]
            victim = random.choice([case.path, *sorted(case.path.parent.iterdir())])
            original, label = victim.read_bytes(), f"round {number}: {name}, {victim.name}"
            victim.write_bytes(mutate(original, random))
            Path(root, "round.txt").write_text(label)  # a crash leaves the folder behind
            faulthandler.dump_traceback_later(SECONDS, exit=True)
            began = time.perf_counter()
            try:
                exercise(case, random)
                outcomes["read"] += 1
            except FormatError:
                outcomes["refused"] += 1
            except Exception as error:
                outcomes["faults"] += 1
                if (
                    kind := (type(error), traceback.format_tb(error.__traceback__)[-1])
                ) not in faults:
                    faults.add(kind)
                    print(
                        label,
                        "".join(traceback.format_exception(error, limit=-3))[-1500:],
                        flush=True,
                    )
            if number > parsed.first + 2000:  # by when the kernels are compiled
                slowest = max(slowest, (round(time.perf_counter() - began, 2), label))
            victim.write_bytes(original)
    faulthandler.cancel_dump_traceback_later()
    print(dict(outcomes), "slowest:", *slowest)
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
