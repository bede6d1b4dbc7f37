"""Make the same calls in this checkout and in released revisions, and list where they differ.

    python tests/compare_release.py f089b7e 003f8c4

The calls cover the catalogue and the samples, with each option alone and in pairs, eager and lazy.
A call that the release refuses may now work. One that it answers must get the same data, type,
axes and metadata. Warnings are compared too.
"""

import hashlib
import itertools
import json
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
EXAMPLES = 6
FRAME_OPTIONS = [
    {"first_frame": 2, "last_frame": -1},
    {"sum_frames": True},
    {"group_frames": 5, "remainder": "keep"},
    {"group_frames": 5},
    {"navigation_shape": (3, 2)},
    {"binning": 2},
    {"binning": 3},
    {"pixel_size": "2 nm"},
    {"frame_time": "2 ms"},
    {"chunks": (3,), "threads": 1},
    {"salvage": True},
]


def options_for(plugin, shape, files):
    """Return the options of a plugin, each as a dictionary."""
    mask = {"mask": np.random.default_rng(0).random(shape[-2:]) < 0.3}
    device = [mask, {"mask": files["bpc"]}, {"calibration": files["xml"]}]
    clusters = [{"counting": True}, {"size_window": (2, 5)}]
    spectra = [{"view": "spectrum"}, {"view": "spectrum_image", "binning": 16}, {"bin_width": 7}]
    spectra += [{"bin_width": "3 keV"}, {"energy_window": ("20 keV", "70 keV")}]
    spectra += [{"weight": "tot"}, {"weight": "energy"}]
    times = [{"time_window": ("2 ms", "7.5 ms")}, {"time_offset": "-1.3 us"}, {"run": 0}]
    times += [{"flyback_time": "0.3 ms", "navigation_shape": (3, 2)}, {"cluster_window": "9 us"}]
    times += [{"rollover": True}, {"run": -1}, {"clusters": True}, {"markers": True}]
    gain = 1 + np.random.default_rng(1).random(shape[-2:])
    return {
        "EER": [
            *({"upsampling": 2}, {"upsampling": 4}, {"orient": True}, {"final_image": True}),
            *({"gain": files["gain"]}, {"gain": gain, "gain_mode": "divide", "gain_flip": "x"}),
            *({"correct_defects": False}, {"group_dose": "0.07 e/pixel"}),
        ],
        "DEEP": [*clusters, {"upsampling": 3}, {"value_window": (900, None)}],
        "TimepixClusters": [*device, *clusters, *spectra, {"value_window": (90, 200)}],
        "TimepixEvents": [
            *(*device, *clusters, *spectra, *times),
            *({"tot_window": (20, 150)}, {"layout": files["quad"]}, {"calibration": files["quad"]}),
        ],
        "TimepixFrames": [*device, {"subframe": "ToT"}],
        "TimepixHDF5": [*device, {"subframe": "ToT"}, {"subframe": "main"}],
        "AdvaPIX": device,
        "TimepixConfig": [{"chip": "timepix3"}, {"chip": "Timepix", "matrix": "mode"}],
    }.get(plugin, [])


def build_cases(root):
    import hyperspy.api as hs
    from support import catalogue, eer_files
    from support import timepix_files as tpx

    from rsciio_detectors import iter_events, write_events

    random = np.random.default_rng(0)
    cases = {name: catalogue.build(name, root / name) for name in catalogue.ALL}
    files = {name: cases[name].path for name in ("gain", "bpc")}
    files["xml"] = tpx.device_xml(root / "a.xml", tpx.random_calibration(random))
    quad = tpx.random_calibration(random, 4), (2, 2), (3, 0, 1, 2), (0, 1, 2, 0)
    files["quad"] = tpx.device_xml(root / "quad.xml", *quad)
    found = [(each.plugin, each.path, each.options, each.data.shape) for each in cases.values()]

    crowded = tpx.random_hits(random, 200_000, 480_000, side=40)
    crowded["tot"][::9] = 0
    marked = crowded[:3000].copy()
    marked["overflow"][::500] = 10
    wrapping = tpx.random_hits(random, 3000, 2**30 + 2**28)
    wrapping["toa"] %= 2**30
    odd = {
        "crowded.t3p": [crowded],
        "runs.t3pa": [marked, crowded[:500]],
        "chips.t3p": [tpx.random_hits(random, 9000, 480_000, chips=4, side=30)],
        "empty.t3pa": [crowded[:0]],
    }
    for name, runs in odd.items():
        found.append(("TimepixEvents", tpx.hit_file(root / name, *runs), {}, (256, 256)))
    path = tpx.hit_file(root / "wraps.t3pa", wrapping, interface="AdvaPIX")
    found.append(("TimepixEvents", path, {"frame_time": "3 s"}, (256, 256)))
    write_events(root / "runs.t3p", iter_events(root / "runs.t3pa"), like=root / "runs.t3pa")
    (root / "short.t3p").write_bytes(crowded.tobytes()[:-5])
    found += [("TimepixEvents", root / name, {}, (256, 256)) for name in ("runs.t3p", "short.t3p")]

    frames = [[[(3, 4, 50), (4, 4, 20)], [(90, 7, 131)]], [], [[(1, 1, 9), (9, 9, 300)]]] * 4
    for name in ("tot.clog", "tot.plog"):
        found.append(("TimepixClusters", tpx.clog(root / name, frames), {}, (256, 256)))
    events = eer_files.random_events(random, 48 * 64, 0.02)
    pages = [eer_files.page([eer_files.encode(events, 48 * 64)], (48, 64), tags={274: 7})] * 12
    found.append(("EER", eer_files.tiff(root / "turned.eer", pages), {}, (48, 64)))
    for extension in ("rpl", "den", "eer", "deep", "pmf", "clog"):
        scan = {} if extension == "rpl" else {"navigation_shape": (4, 3)}
        hs.load(cases["eer"].path, **scan).save(root / f"saved.{extension}")
        found.append((cases[extension].plugin, root / f"saved.{extension}", {}, (48, 64)))
    return found, files


def list_calls(root):
    """Return each call as its function's module, its file and its options."""
    from rsciio_detectors.core.registry import find_plugin, plugins

    cases, files = build_cases(root)
    calls = []

    def add(name, path, variants):
        plugin = plugins()[name]
        for options in variants:
            for lazy in (False, True):
                calls.append((plugin.specification["api"], path, options | {"lazy": lazy}))
            if plugin.columns:
                calls.append(("read_events", path, options))

    for name, path, base, shape in cases:
        own = options_for(name, shape, files)
        pairs = [a | b for a, b in itertools.combinations(own, 2)]
        pairs += [a | b for a in own for b in FRAME_OPTIONS]
        pairs += [a | b | {"counting": True} for a in own[:3] for b in own + FRAME_OPTIONS]
        add(name, path, [base | options for options in ({}, *FRAME_OPTIONS, *own, *pairs)])

    if samples := os.environ.get("RSCIIO_DETECTORS_SAMPLES"):
        for entry in json.loads(Path(samples, "expected.json").read_text()):
            path, base = Path(samples, entry["path"]), dict(entry["options"])
            name = find_plugin(path, base.pop("file_format", None)).name
            own = options_for(name, entry.get("shape", (1, 1)), files)
            variants = [{}, {"sum_frames": True}, {"binning": 2}, {"frame_time": "5 s"}, *own]
            add(name, path, [base | options for options in variants])
    return calls


def plain(value):
    """Return a result as values that compare with ==."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "dask"):
        part = value if value.nbytes < 2**26 else value.blocks[(0,) * value.ndim]
        return "lazy", value.chunks, plain(part.compute(scheduler="sync"))
    if callable(value):  # whose text has its address
        return "function"
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, hashlib.sha1(value.tobytes()).hexdigest()
    return repr(value)


def outcome(module, path, options):
    import rsciio_detectors

    with warnings.catch_warnings(record=True, action="always") as told:
        try:
            if module == "read_events":
                columns = rsciio_detectors.read_events(path, **options)
                result = {"order": list(columns), "columns": plain(columns)}
            else:
                result = {"signals": plain(import_module(module).file_reader(path, **options))}
        except (TypeError, ValueError, ModuleNotFoundError) as error:  # the last for a newer format
            return {"refused": f"{type(error).__name__}: {error}"}
    return result | {"warnings": sorted(str(each.message) for each in told)}


def differences(old, new, place=""):
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old.keys() | new.keys():
            yield from differences(old.get(key), new.get(key), f"{place}.{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for pair in zip(old, new, strict=True):
            yield from differences(*pair, place)
    elif old != new and not (place == ".warnings" and old and new):  # wording may change
        yield place, old, new


def main(revisions):
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        trees = {"checkout": ROOT}
        for revision in revisions:
            trees[revision] = root / revision
            trees[revision].mkdir()
            archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", trees[revision]], input=archive, check=True)
        calls = list_calls(root)
        (root / "calls").write_bytes(pickle.dumps(calls))
        processes = [
            subprocess.Popen(
                [sys.executable, __file__, "--answer", root / "calls", root / f"{name}.answers"],
                env=os.environ | {"PYTHONPATH": str(tree)},
            )
            for name, tree in trees.items()
        ]
        if any([process.wait() for process in processes]):  # noqa: C419
            return 1
        answers = {name: pickle.loads((root / f"{name}.answers").read_bytes()) for name in trees}
    return max(report(name, calls, [answers[name], answers["checkout"]]) for name in revisions)


def report(revision, calls, answers):
    """Print each kind of difference from a revision, and return whether there is any."""
    kinds = {}
    for (_, path, options), old, new in zip(calls, *answers, strict=True):
        if "refused" in old:
            continue
        found = [(".refused", None, new["refused"])] if "refused" in new else differences(old, new)
        for place, before, after in found:
            example = f"{list(options)}: {str(before)[:200]} -> {str(after)[:200]}"
            change = "added" if before is None else "removed" if after is None else "changed"
            kinds.setdefault(f"{place} {change}", {}).setdefault(path.name, []).append(example)
    for kind, by_file in sorted(kinds.items()):
        print(f"{kind}, in {sum(map(len, by_file.values()))} calls on {len(by_file)} files")
        for name, examples in list(by_file.items())[:EXAMPLES]:
            print(f"    {name} {examples[0]}")
    answered = sum("refused" not in old for old in answers[0])
    print(
        f"{len(calls)} calls, {answered} answered by {revision}, {len(kinds)} kinds of difference"
    )
    return bool(kinds)


if __name__ == "__main__":
    if sys.argv[1] == "--answer":
        import rsciio_detectors

        assert Path(rsciio_detectors.__file__).is_relative_to(os.environ["PYTHONPATH"])
        listed = pickle.loads(Path(sys.argv[2]).read_bytes())
        Path(sys.argv[3]).write_bytes(pickle.dumps([outcome(*call) for call in listed]))
    else:
        sys.exit(main(sys.argv[1:]))
