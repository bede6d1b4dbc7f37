"""Every view equals the same sum over dense frames, for every format."""

import numpy as np
import pint
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import catalogue, detector, eer_files

from rsciio_detectors import read_events, read_sparse
from rsciio_detectors.core.events import pipeline
from rsciio_detectors.core.registry import plugins
from rsciio_detectors.timepix.events import index

pytestmark = pytest.mark.filterwarnings("ignore:.*(drops|dropped) the last")
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(index, "_SMALL_BLOCK", 480)
    monkeypatch.setattr(index, "_LARGE_BLOCK", 1920)
    monkeypatch.setattr(pipeline, "_PIECE_BYTES", 2000)


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    found = {
        name: catalogue.build(name, tmp_path_factory.mktemp("case")) for name in catalogue.STACKS
    }
    random = np.random.default_rng(0)
    strips = (
        eer_files.encode(eer_files.random_events(random, 1200, 0.05), 1200) for _ in range(12)
    )
    pages = [eer_files.page([strip], (30, 40), tags={274: 6}) for strip in strips]
    path = eer_files.tiff(tmp_path_factory.mktemp("case") / "a.eer", pages)
    return found | {
        "eer-turned": catalogue.Case("EER", path, np.zeros((12, 30, 40)), {"orient": True})
    }


@st.composite
def frame_options(draw, case):
    """Draw options that pick, group and weigh frames, as far as the format has them."""
    features, shape = plugins()[case.plugin].narrow(case.path).features, case.data.shape[1:]
    random = np.random.default_rng(draw(st.integers(0, 999)))
    arrangements = [
        {},
        {"first_frame": 2, "last_frame": 11},
        {"group_frames": 5, "remainder": "keep"},
        {"navigation_shape": (4, 3)},
        {"navigation_shape": (2, 2), "group_frames": 2, "first_frame": 1},
        {"navigation_shape": (3, 2), "repeats": 2},
        {"navigation_shape": (4, 3), "navigation_mask": random.random((3, 4)) < 0.4},
    ]
    choices = [{"mask": random.random(shape) < 0.3}, {"binning": draw(st.sampled_from([2, 3]))}]
    if "countable" in features:
        choices += [{"counting": True}, {"counting": True, "upsampling": 2}, {"weight": "value"}]
        choices += [{"value_window": (30, None)}]
    if "time" in features:
        choices += [{"time_window": ("1.5 ms", "9 ms")}, {"time_offset": "-3.3 us"}]
        arrangements += [{"navigation_shape": (3, 3), "flyback_time": "0.7 ms"}]
        arrangements += [{"navigation_shape": (4, 3), "frame_time": "999999.9 ns"}]
    if "gain" in features:
        gain = (1 + random.random(shape)) * (random.random(shape) > 0.1)
        choices += [{"gain": gain}, {"upsampling": 2}]
    options = draw(st.sampled_from(arrangements))
    for choice in choices:
        options = options | (choice if draw(st.booleans()) else {})
    return options


def dense_and_distances(case, options, centre):
    """Return the dense frames, and each pixel's x and y from the beam by the frames' own axes."""
    signal = case.read(pixel_size=("1 um", "1 um"), beam_center=centre, **options)
    y, x = (
        pint.Quantity(axis["offset"] + axis["scale"] * np.arange(axis["size"]), axis["units"])
        .to("um")
        .m.round(9)
        for axis in signal["axes"][-2:]
    )
    return signal["data"].astype(float), *np.meshgrid(x, y)


def assert_close(found, expected, options):
    tolerance = 1e-5 if "gain" in options else 1e-11
    np.testing.assert_allclose(np.asarray(found), expected, tolerance, tolerance)


@pytest.mark.thorough
@pytest.mark.parametrize("name", [*catalogue.STACKS, "eer-turned"])
@seeded
@given(data=st.data())
def test_each_view_is_the_same_sum_over_dense_frames(name, cases, data):
    case = cases[name]
    options, lazy = data.draw(frame_options(case)), data.draw(st.booleans())
    height, width = case.data.shape[1:]
    centre = data.draw(st.integers(0, 2 * width)) / 2, data.draw(st.integers(0, 2 * height)) / 2
    frames, x, y = dense_and_distances(case, options, centre)
    radius, random = np.hypot(x, y), np.random.default_rng(1)
    inner, outer = height // 6, width / 2
    detectors = {"ring": (inner, outer), "spots": random.random(x.shape) < 0.5, "all": None}
    weights = [(radius >= inner) & (radius < outer), detectors["spots"], np.ones(x.shape)]
    if data.draw(st.booleans()):
        weights[1] = detectors["spots"] = detectors["spots"] * random.random(x.shape)
    weighted = np.array([frames * each for each in weights])
    if (only := data.draw(st.sampled_from([None, 0, 1, 2]))) is not None:
        detectors, weighted = list(detectors.values())[only], weighted[only]

    def view(name, **more):
        return case.read(
            view=name, detector=detectors, beam_center=centre, lazy=lazy, **options, **more
        )["data"]

    total = weighted.sum((-2, -1))
    assert_close(view("virtual"), total, options)
    # Signed frames can sum to nearly nothing, so the centres are compared as moments.
    found = np.moveaxis(np.asarray(view("center_of_mass")), 0 if only is not None else 1, 0)
    np.testing.assert_array_equal(np.isnan(found[0]), total == 0)
    moments = np.array([(weighted * each).sum((-2, -1)) * (total != 0) for each in (x, y)])
    scale = np.abs(weighted).sum((-2, -1)) * width + 1
    assert_close(np.nan_to_num(found) * total / scale, moments / scale, options)
    bins = (radius // (step := width / 8)).astype(int)
    profile = np.asarray(view("radial", bin_width=step))
    expected = np.stack([weighted[..., bins == k].sum(-1) for k in range(profile.shape[-1])], -1)
    assert profile.shape[-1] > bins.max()
    assert_close(profile, expected, options)

    matrix = read_sparse(case.path, file_format=case.plugin, **case.options | options)
    assert_close(matrix.toarray(), frames.reshape(-1, x.size), options)
    assert matrix.has_canonical_format


@pytest.mark.parametrize("name", ["deep", "clog", "t3pa-frames", "t3p-frames"])
@seeded
@given(data=st.data())
def test_the_table_and_the_spectra_of_frames_agree_with_dense_frames(name, cases, data):
    case = cases[name]
    options = case.options | data.draw(frame_options(case))
    options = {k: v for k, v in options.items() if k not in ("binning", "upsampling", "weight")}
    events = read_events(case.path, **options)
    dense = case.read(weight="value", **options)["data"]
    rows = (events["frame"] - options.get("first_frame", 0),)
    if "navigation_shape" in options:
        rows = events["scan_y"], events["scan_x"]
    values, (y, x) = (
        events.get("tot", events.get("value")),
        (np.floor(events[k] + 0.5).astype(int) for k in "yx"),
    )
    frames = np.zeros(dense.shape)
    np.add.at(frames, (*rows, y, x), values)
    np.testing.assert_allclose(frames, dense, 1e-12)

    left = np.indices(dense.shape[-2:])[1] < dense.shape[-1] // 2
    signal = case.read(
        view="frame_spectra", detector=left, lazy=data.draw(st.booleans()), **options
    )
    lowest = np.floor(signal["axes"][-1]["offset"])
    spectra = np.zeros(signal["data"].shape)
    np.add.at(spectra, (*rows, (values - lowest).astype(int)), left[y, x])
    np.testing.assert_array_equal(signal["data"], spectra)


@pytest.mark.parametrize("name", catalogue.STACKS)
def test_repeats_and_regions(name, cases):
    case, left_out = cases[name], np.array([[0, 1, 0], [1, 1, 0]], bool)
    scans = case.data.reshape(2, 2, 3, *case.data.shape[1:]).astype(float).sum(0)
    options = {"navigation_shape": (3, 2), "repeats": 2}
    for lazy in (False, True):
        np.testing.assert_allclose(case.read(lazy=lazy, **options)["data"], scans, 1e-12)
        kept = case.read(lazy=lazy, navigation_mask=left_out, **options)
        np.testing.assert_allclose(kept["data"], scans * ~left_out[..., None, None], 1e-12)
        region = case.read(lazy=lazy, navigation_mask=left_out, sum_frames=True, **options)
        np.testing.assert_allclose(region["data"], scans[~left_out].sum(0), 1e-12)
    assert detector(region)["summed_frames"] == 6
