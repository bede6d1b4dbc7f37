"""A negative time_offset holds the hits before each trigger, on every route."""

import hyperspy.api as hs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import timepix_files as tpx
from support import tpx3_files as asi

from rsciio_detectors import iter_events, read_events, read_sparse
from rsciio_detectors.cli import main

TRIGGERS = np.array([4000, 8000, 9000, 14_000])
HITS = np.arange(3007, 16_000, 50)
# The ToA counts 25 ns, so the offset is 800.
OWNERS = (HITS[:, None] + 800 >= TRIGGERS).sum(1) - 1
DELAYS = (HITS - TRIGGERS[OWNERS])[OWNERS >= 0]


@pytest.fixture(params=["tpx3", "t3p", "t3pa"])
def path(request, tmp_path):
    path = tmp_path / f"a.{request.param}"
    if request.param == "tpx3":
        words = [(toa, asi.hit(1, 2, toa)) for toa in HITS.tolist()]
        words += [(toa, asi.trigger(96 * toa, k + 1)) for k, toa in enumerate(TRIGGERS.tolist())]
        return asi.write(path, [word for _, word in sorted(words)])
    records = np.zeros(len(HITS) + len(TRIGGERS), tpx.T3P)
    records["toa"] = np.sort([*HITS, *TRIGGERS])
    is_trigger = np.isin(records["toa"], TRIGGERS)
    records["overflow"] = 10 * is_trigger
    records["index"] = 258 * ~is_trigger
    records["tot"] = 9
    tpx.hit_file(path, records, interface="AdvaPIX")
    return path


@pytest.fixture
def early(path):
    edge = "tdc1_rising" if path.suffix == ".tpx3" else "external"
    return {"trigger": edge, "time_offset": "-20 us"}


@pytest.mark.parametrize("lazy", [False, True])
def test_frames_of_delays(path, early, lazy):
    expected = np.bincount((DELAYS + 800) // 400)
    curve = hs.load(path, frame_time="10 us", view="virtual", lazy=lazy, **early)
    assert_array_equal(curve.data, expected)
    assert curve.axes_manager[0].offset == pytest.approx(-20e-6)
    assert curve.metadata.Acquisition_instrument.Trigger.hits_before_first == 4
    frames = hs.load(path, frame_time="10 us", lazy=lazy, **early)
    assert_array_equal(frames.data[:, 1, 2], expected)
    spectra = hs.load(path, frame_time="10 us", view="frame_spectra", lazy=lazy, **early)
    assert_array_equal(spectra.data.sum(1), expected)
    particles = hs.load(path, frame_time="10 us", counting=True, lazy=lazy, **early)
    assert_array_equal(particles.data[:, 1, 2], expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_frame_for_each_trigger(path, early, lazy):
    frames = hs.load(path, lazy=lazy, **early)
    assert_array_equal(frames.data[:, 1, 2], np.bincount(OWNERS[OWNERS >= 0]))


def test_a_sparse_matrix(path, early):
    matrix = read_sparse(path, frame_time="10 us", **early)
    assert_array_equal(np.ravel(matrix.sum(1)), np.bincount((DELAYS + 800) // 400))


def test_conversions(path, early, tmp_path):
    flags = ["--trigger", early["trigger"], "--time-offset=-20us"]
    target = tmp_path / "b.rpl"
    assert main(["convert", str(path), str(target), "--frame-time", "10us", *flags]) == 0
    assert_array_equal(hs.load(target).data[:, 1, 2], np.bincount((DELAYS + 800) // 400))
    parquet = pytest.importorskip("pyarrow.parquet")
    target = tmp_path / "b.parquet"
    assert main(["convert", str(path), str(target), *flags]) == 0
    assert_allclose(parquet.read_table(target)["delay"], 25 * DELAYS)


@pytest.mark.parametrize("cut", [{}, {"frame_time": "10 us"}])
def test_the_columns_of_a_table(path, early, cut):
    for hits in (read_events(path, **early, **cut), *iter_events(path, **early, **cut)):
        assert_array_equal(hits["trigger"], OWNERS[OWNERS >= 0])
        assert_allclose(hits["delay"], 25 * DELAYS)
        if cut:
            assert_array_equal(hits["frame"], (DELAYS + 800) // 400)


def test_a_table_of_a_scan_has_the_hits_of_its_signal(path, early):
    scan = {"frame_time": "10 us", "navigation_shape": (2, 4), **early}
    hits = read_events(path, **scan)
    assert_array_equal(hits["trigger"], hits["scan_y"])
    assert np.bincount(hits["frame"]).tolist() == [8] * 8
    assert hs.load(path, view="virtual", **scan).data.tolist() == [[8, 8]] * 4


def test_the_exposure_counts_the_time_before_each_trigger(path, early):
    """The second trigger's frames end after 25 us, where those of the third begin."""
    total = hs.load(path, frame_time="10 us", last_frame=4, sum_frames=True, **early)
    detector = total.metadata.Acquisition_instrument.Detector
    assert detector.integration_time == pytest.approx(3 * 40e-6 + 25e-6)
