"""pixel_delay and time_walk give what a file gives whose hits were never late."""

import hyperspy.api as hs
import numpy as np
import pint
import pytest
from numpy.testing import assert_array_equal
from support import timepix_files as tpx
from support import tpx3_files as asi

from rsciio_detectors import FormatWarning, OptionError, iter_events, read_events, read_sparse
from rsciio_detectors.cli import main

TICK = 25 / 16
RANDOM = np.random.default_rng(5)
PIXELS = RANDOM.uniform(-900, 900, (256, 256))
WALK = 3000 / np.arange(1, 51)
BOTH = {"pixel_delay": PIXELS, "time_walk": WALK}
FRAMES = {"frame_time": "1 us", "binning": 32}
SIGNALS = [
    FRAMES,
    FRAMES | {"lazy": True},
    FRAMES | {"last_frame": 300, "weight": "tot"},
    FRAMES | {"counting": True},
    {"frame_time": "1 us", "view": "virtual"},
    {"frame_time": "1 us", "view": "virtual", "last_frame": 400, "detector": (0, 176)},
    {"time_window": ("100 us", "200 us")},
    {"time_window": ("100 us", "200 us"), "view": "spectrum"},
    {},
]


def write(path, hits):
    if path.suffix == ".tpx3":
        words = [asi.trigger(96 * 4000 * number, number) for number in range(5)]
        return asi.write(path, words + asi.words_of(hits), length=500)
    if path.suffix == ".t3r":
        return tpx.t3r(path, hits)
    return tpx.hit_file(path, hits)


def shifted(hits, ticks):
    """Return hits that are some ticks earlier."""
    moved = hits.copy()
    time = 16 * hits["toa"].astype(int) - hits["ftoa"] - ticks.astype(int)
    moved["toa"] = -(-time // 16)
    moved["ftoa"] = -time % 16
    return moved


@pytest.fixture(params=["t3p", "t3pa", "t3r", "tpx3"])
def files(request, tmp_path):
    """Return a file of late hits, and one of the same hits on time."""
    hits = tpx.random_hits(np.random.default_rng(1), 6000, 20_000, side=12)
    hits["toa"] += 400
    hits["ftoa"] %= 16
    if request.param == "t3r":
        tpx.fit_t3r(hits)
    ticks = np.rint(PIXELS.ravel()[hits["index"]] / TICK)
    ticks += np.rint(WALK[hits["tot"].clip(max=len(WALK) - 1)] / TICK)
    plain = "tpx3" if request.param == "tpx3" else "t3p"
    late = write(tmp_path / f"late.{request.param}", hits)
    return late, write(tmp_path / f"on_time.{plain}", shifted(hits, ticks))


@pytest.mark.parametrize("options", SIGNALS)
def test_signals(files, options):
    late, on_time = files
    expected = np.asarray(hs.load(on_time, **options).data)
    assert expected.any()
    for _ in range(2):  # while the file is indexed, and with its index
        assert_array_equal(hs.load(late, **BOTH, **options).data, expected)


@pytest.mark.parametrize(
    "options",
    [{}, {"counting": True}, {"clusters": True}, {"time_window": ("99 us", "111 us")}],
)
def test_tables(files, options):
    late, on_time = files
    expected = read_events(on_time, **options)
    found = read_events(late, **BOTH, **options)
    assert list(found) == list(expected)
    for name in expected.keys() - {"toa", "ftoa"}:
        assert_array_equal(found[name], expected[name])
    times = [piece["time"] for piece in iter_events(late, **BOTH, **options)]
    assert_array_equal(np.concatenate(times), expected["time"])


def test_stored_times_and_sparse_frames(files):
    late, on_time = files
    for name in ("toa", "ftoa"):
        assert_array_equal(read_events(late, **BOTH)[name], read_events(late)[name])
    found = read_sparse(late, **BOTH, **FRAMES)
    assert_array_equal(found.toarray(), read_sparse(on_time, **FRAMES).toarray())


@pytest.mark.parametrize("files", ["tpx3"], indirect=True)
def test_triggers(files):
    late, on_time = files
    found = read_events(late, trigger="tdc1_rising", **BOTH)
    expected = read_events(on_time, trigger="tdc1_rising")
    assert_array_equal(found["delay"], expected["delay"])
    assert_array_equal(found["trigger"], expected["trigger"])
    flight = {"trigger": "tdc1_rising", "frame_time": "1 us", "view": "virtual"}
    assert_array_equal(hs.load(late, **BOTH, **flight).data, hs.load(on_time, **flight).data)


def test_hits_that_move_into_the_time_of_other_pieces(tmp_path):
    hits = tpx.random_hits(np.random.default_rng(2), 400_000, 4_000_000)
    hits["toa"] += 10**6
    columns = np.where(np.arange(256) % 2, 2e7, -2e7)
    late = write(tmp_path / "late.t3p", hits)
    on_time = write(tmp_path / "on_time.t3p", shifted(hits, columns[hits["index"] % 256] / TICK))
    for options in (
        {"time_window": ("50 ms", "51 ms"), "counting": True, "rollover": False},
        {"frame_time": "1 ms", "binning": 64, "lazy": True, "chunks": (30,), "rollover": False},
    ):
        found = hs.load(late, pixel_delay=columns, **options)
        assert_array_equal(found.data, hs.load(on_time, **options).data)


def test_two_tables_with_the_same_extremes_get_their_own_types(tmp_path):
    hits = np.zeros(302, tpx.T3P)
    hits["index"] = [*[1, 2] * 150, 0, 0]
    hits["toa"] = [*[4000, 8000] * 150, 20_000, 30_000]
    path = write(tmp_path / "hits.t3p", hits)
    for column, most in ((3, 150), (2, 300)):
        delays = np.where(np.arange(256) == column, 100_000, 0)
        assert hs.load(path, pixel_delay=delays, frame_time="50 us", binning=4).data.max() == most


@pytest.mark.parametrize("layout", [{}, {"layout": "quad"}, {"layout": "row", "chip_gap": 3}])
@pytest.mark.parametrize("shape", [(256,), (256, 256), (4, 256), (4, 256, 256)])
def test_delays_go_by_the_chips_own_pixels(tmp_path, shape, layout):
    hits = tpx.random_hits(np.random.default_rng(3), 500, 20_000, chips=4)
    delays = np.random.default_rng(4).integers(0, 99, shape) * TICK
    by_pixel = np.broadcast_to(delays[:, None] if shape == (4, 256) else delays, (4, 256, 256))
    found = read_events(write(tmp_path / "quad.t3p", hits), pixel_delay=delays, **layout)
    assert_array_equal(found["time"], tpx.times(hits) - by_pixel.ravel()[hits["index"]])


@pytest.mark.parametrize("files", ["t3p"], indirect=True)
def test_files_quantities_and_flags(files, tmp_path):
    late, on_time = files
    expected = read_events(on_time)["time"]
    walk = pint.Quantity(WALK / 1000, "us")
    assert_array_equal(read_events(late, pixel_delay=PIXELS, time_walk=walk)["time"], expected)
    np.save(tmp_path / "pixels.npy", PIXELS)
    np.savetxt(tmp_path / "walk.txt", WALK)
    flags = ["--pixel-delay", f"{tmp_path}/pixels.npy", "--time-walk", f"{tmp_path}/walk.txt"]
    assert not main(["convert", str(late), f"{tmp_path}/hits.parquet", *flags])
    table = pytest.importorskip("pyarrow.parquet").read_table(tmp_path / "hits.parquet")
    assert_array_equal(table["time"], expected)
    assert main(["convert", str(late), f"{tmp_path}/raw.t3pa", *flags])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pixel_delay": np.zeros(255)}, r"\(255,\); give \(256,\) .* \(2, 256, 256\) for each"),
        ({"pixel_delay": np.zeros((3, 256))}, r"\(2, 256\)"),
        ({"pixel_delay": np.full(256, np.nan)}, "finite"),
        ({"pixel_delay": np.zeros(256, bool)}, "numbers of ns"),
        ({"time_walk": np.zeros((9, 2))}, "one row or one column"),
        ({"time_walk": []}, "one row or one column"),
        ({"time_walk": pint.Quantity([1, 2], "m")}, "takes times"),
    ],
)
def test_wrong_tables(tmp_path, options, message):
    hits = tpx.random_hits(np.random.default_rng(3), 50, 20_000, chips=2)
    with pytest.raises(OptionError, match=message):
        hs.load(write(tmp_path / "hits.t3p", hits), **options)


def pairs_file(path, clocks, borders):
    """Write particles that each light two pixels of a row, in columns that are `clocks` late."""
    random = np.random.default_rng(6)
    left = random.permutation(np.repeat(borders, 60))
    x = np.column_stack([left, left + 1]).ravel()
    hits = np.zeros(len(x), tpx.T3P)
    hits["index"] = 256 * random.integers(0, 256, len(left)).repeat(2) + x
    on_time = 100 * np.arange(1, len(left) + 1).repeat(2)
    hits["toa"] = on_time + clocks[x]
    hits["ftoa"] = random.integers(0, 8, len(x))
    hits["tot"] = 20
    return write(path, hits), 25 * on_time - TICK * hits["ftoa"]


@pytest.mark.parametrize("extension", ["t3p", "tpx3"])
def test_auto_finds_late_and_early_columns(tmp_path, extension):
    clocks = np.zeros(256, int)
    clocks[[0, 1, 100, 255]] = 1, 1, -2, 3
    path, times = pairs_file(tmp_path / f"pairs.{extension}", clocks, np.arange(255))
    assert_array_equal(read_events(path, pixel_delay="auto")["time"], times)
    metadata = hs.load(path, pixel_delay="auto", layout="quad").metadata
    listed = [[0, 0, 25], [0, 1, 25], [0, 100, -50], [0, 255, 75]]
    assert_array_equal(metadata.Acquisition_instrument.Detector.late_columns, listed)
    assert_array_equal(metadata.General.load_history[0]["options"]["pixel_delay_found"], listed)


def test_auto_does_not_guess_where_late_columns_end(tmp_path):
    clocks = np.zeros(256, int)
    clocks[100:110] = 1
    path, _ = pairs_file(tmp_path / "pairs.t3p", clocks, np.arange(105))
    with pytest.warns(FormatWarning, match="leaves chip 0 uncorrected"):
        detector = hs.load(path, pixel_delay="auto").metadata.Acquisition_instrument.Detector
    assert not len(detector.late_columns)
    assert_array_equal(detector.undecided_borders, [150])


def test_a_real_timepix4(samples):
    path = samples / "timepix/tpx4/fDrE_000000.tpx4"
    stored = read_events(path)
    found = read_events(path, pixel_delay=25 * np.arange(448), time_walk=[75] * 9 + [25])
    delays = 25 * stored["x"] + np.where(stored["tot"] < 9, 75, 25)
    assert_array_equal(found["time"], stored["time"] - delays)


@pytest.mark.parametrize(
    ("name", "columns"), [("Tantalum_IronPowder", range(194, 204)), ("background", [])]
)
def test_auto_in_real_files(samples, name, columns):
    signal = hs.load(samples / f"timepix/tpx3/{name}.tpx3", pixel_delay="auto")
    found = signal.metadata.Acquisition_instrument.Detector.late_columns
    assert found.tolist() == [[0, x, 25] for x in columns]
