"""Every route gives the same events, frames, axes and metadata for the same options."""

import functools
import itertools
import warnings

import hyperspy.api as hs
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_same, catalogue

from rsciio_detectors import OptionError, iter_events, read_events, read_sparse
from rsciio_detectors.conversion.one_file import convert_file
from rsciio_detectors.core.options.given import options_of
from rsciio_detectors.core.options.option import SIGNAL, TABLE
from rsciio_detectors.core.registry import plugins

FORMATS = ["rpl", "den-y-major", "eer", "deep", "pmf-xy", "h5", "clog", "t3p-frames", "tpx3-frames"]
FORMATS += ["tpx4-frames"]
RANGES = [{}, {}, {"first_frame": 2}, {"first_frame": 1, "last_frame": 10}, {"last_frame": 7}]
GROUPS = [
    {},
    {"sum_frames": True},
    {"group_frames": 2},
    {"group_frames": 5, "remainder": "keep"},
    {"fractions": 4, "remainder": "keep"},
    {"fractions": 3},
    {"fractions": 5, "remainder": "spread"},
    {"fractions": 7, "remainder": "spread"},
    {"navigation_shape": (3, 2), "scan_step": "2 nm"},
    {"navigation_shape": (2, 1), "group_frames": 3},
    {"navigation_shape": (3, 1), "repeats": 2},
    {"navigation_shape": (3, 2), "scan_order": "serpentine"},
    {"navigation_shape": (3, 2), "navigation_mask": np.eye(2, 3)},
    {"navigation_shape": (3, 2), "navigation_mask": np.eye(2, 3), "sum_frames": True},
]
PIXELS = [
    {},
    {},
    {"binning": 2},
    {"pixel_size": "0.5 1/nm", "beam_center": (3, 2)},
    {"pixel_size": ("2 nm", "3 nm"), "binning": 2, "beam_center": "auto"},
]
SELECTIONS = [
    {},
    {},
    {"mask": "random"},
    {"value_window": (60, None)},
    {"counting": True},
    {"counting": True, "layout": "row", "chip_gap": 32},
    {"weight": "value"},
    {"upsampling": 2, "orient": True},
    {"time_window": ("1.5 ms", "8.25 ms")},
    {"pixel_delay": np.arange(256) * -300, "time_walk": [0, -9000, -500]},
]
VIEWS = [
    {},
    {},
    {},
    {"view": "virtual", "detector": (1, 90)},
    {"view": "center_of_mass"},
    {"view": "radial", "bin_width": 4},
    {"view": "profile", "bin_width": None},
    {"view": "frame_spectra", "bin_width": None},
]
serial = itertools.count()


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    folder = tmp_path_factory.mktemp("routes")
    return functools.cache(lambda name: catalogue.build(name, folder / name))


def draw_options(draw, case):
    """Return a combination of those options that the format has."""
    known = options_of(plugins()[case.plugin], SIGNAL)
    options = dict(case.options)
    for family in (RANGES, GROUPS, PIXELS, SELECTIONS, VIEWS):
        possible = [
            each
            for each in family
            if each.keys() <= known.keys()
            and each.get("view", "image") in known["view"].kind.choices
        ]
        options |= draw(st.sampled_from(possible))
    if "mask" in options:
        options["mask"] = np.random.default_rng(3).random(case.data.shape[-2:]) < 0.3
    if case.data.shape[-1] > 64 and "view" not in options:
        options["binning"] = 16 * options.get("binning", 1)  # which keeps the files small
    return options


def frames_by_numpy(frames, options):
    """Pick, group and arrange whole frames without any of the package's code."""
    frames = frames[options.get("first_frame") : options.get("last_frame")].astype(float)
    size = options.get("group_frames") or len(frames) // options.get("fractions", len(frames))
    starts = list(range(0, len(frames), size))[: options.get("fractions")]
    if options.get("remainder") == "spread":
        sizes = [len(part) for part in np.array_split(frames, options["fractions"])]
        starts = np.cumsum([0, *sorted(sizes)[:-1]])
    elif options.get("remainder") != "keep":
        starts = [start for start in starts if start + size <= len(frames)]
        frames = frames[: starts[-1] + size]
    images = np.add.reduceat(frames, starts)
    if "navigation_shape" in options:
        shape = (options.get("repeats", 1), *options["navigation_shape"][::-1])
        images = images[: np.prod(shape)].reshape(*shape, *images.shape[1:]).sum(0)
        if "scan_order" in options:
            images[1::2] = images[1::2, ::-1].copy()
        images[options.get("navigation_mask", np.zeros(shape[1:])) != 0] = 0
    images = images.reshape(-1, *frames.shape[1:])
    return images.sum(0, keepdims=True) if options.get("sum_frames") else images


def described(signal):
    metadata = signal.metadata.as_dictionary()
    metadata["General"].pop("FileIO", None)
    metadata.pop("_HyperSpy")
    axes = signal.axes_manager.as_dictionary().values()
    keys = ("name", "size", "scale", "offset", "units", "navigate")
    return {"axes": [[str(axis[key]) for key in keys] for axis in axes], "metadata": metadata}


def assert_same_signal(first, second):
    assert first.data.dtype.newbyteorder("=") == second.data.dtype.newbyteorder("=")
    assert_allclose(np.asarray(first.data), np.asarray(second.data), rtol=1e-9, atol=1e-9)
    assert_same(described(first), described(second))


def assert_table_agrees(case, options, signal):
    """Add up the events of the table, and compare them with the images."""
    known = options_of(plugins()[case.plugin], TABLE)
    of_table = {name: value for name, value in options.items() if name in known}
    events = read_events(case.path, file_format=case.plugin, **of_table)
    pieces = list(iter_events(case.path, file_format=case.plugin, **of_table))
    for name, values in events.items():
        assert_array_equal(np.concatenate([piece[name] for piece in pieces]), values)

    images = np.zeros(signal.data.shape).reshape(-1, *signal.data.shape[-2:])
    slots = events["frame"] - options.get("first_frame", 0)
    if "navigation_shape" in options:
        slots = events["scan_y"] * options["navigation_shape"][0] + events["scan_x"]
    is_weighted = "weight" in options or not ("time" in events or "counting" in options)
    weights = events.get("value", events.get("tot", 1)) if is_weighted else 1
    y, x = (np.floor(events[name] + 0.5).astype(int) // options.get("binning", 1) for name in "yx")
    np.add.at(images, (slots * (not options.get("sum_frames")), y, x), weights)
    assert_allclose(images.reshape(signal.data.shape), signal.data, rtol=1e-9)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::rsciio_detectors.FormatWarning")
@pytest.mark.parametrize("name", FORMATS)
@settings(
    max_examples=25,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(data=st.data())
def test_all_routes_agree(name, cases, data):
    case = cases(name)
    options = draw_options(data.draw, case)
    named = options | {"file_format": case.plugin}
    folder = case.path.parent
    converted = folder / f"converted{next(serial)}.den"
    try:
        eager = hs.load(case.path, **named)
    except OptionError:
        with pytest.raises(OptionError):
            hs.load(case.path, lazy=True, **named)
        with pytest.raises(OptionError):
            convert_file(
                str(case.path), str(converted), named, {}, lambda path: True, lambda signal: None
            )
        return

    assert_same_signal(eager, hs.load(case.path, lazy=True, **named))
    convert_file(str(case.path), str(converted), named, {}, lambda path: True, lambda signal: None)
    assert_same_signal(eager, hs.load(converted))
    eager.save(saved := folder / f"saved{next(serial)}.den")
    assert_same_signal(eager, hs.load(saved))
    if "view" in options:
        return

    matrix = read_sparse(case.path, **named).toarray()
    assert_allclose(matrix.reshape(eager.data.shape), eager.data, rtol=1e-9)
    if "events" in plugins()[case.plugin].features:
        assert_table_agrees(case, options, eager)
    if not options.keys() & {key for selection in SELECTIONS for key in selection}:
        expected = frames_by_numpy(case.data, options)
        assert_allclose(eager.data.sum((-2, -1)).reshape(-1), expected.sum((1, 2)), rtol=1e-9)


@pytest.mark.parametrize("name", ["eer", "deep", "clog"])
@pytest.mark.parametrize("options", [{}, {"first_frame": 3, "last_frame": 9}, {"last_frame": 1}])
def test_converting_by_events_describes_what_loading_does(name, options, cases):
    case = cases(name)
    target = case.path.with_name(f"events{next(serial)}{case.path.suffix}")
    with warnings.catch_warnings(action="error"):
        convert_file(
            str(case.path), str(target), options, {}, lambda path: True, lambda signal: None
        )
    converted, loaded = hs.load(target), hs.load(case.path, **options)
    assert_array_equal(converted.data, loaded.data)
    assert_same(described(converted), described(loaded))
