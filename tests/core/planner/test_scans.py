"""Scans with uneven pulses, in any order, with a flyback, and truncated."""

import hyperspy.api as hs
import numpy as np
import pytest
from support import tpx3_files

from rsciio_detectors import FormatError, OptionError, read_events, read_sparse
from rsciio_detectors.cli import main
from rsciio_detectors.gui.scan_reader import open_scan

NX, NY = 5, 4
IMAGE = 1 + np.random.default_rng(0).permutation(NX * NY).reshape(NY, NX)
STEPS_PER_TOA = 96
DWELLS = (400, 470, 310, 440)
"""Of each line, in periods of 25 ns."""
LINE_PERIOD = 3000
SERPENTINE = np.array([0, 1, 2, 3, 4, 9, 8, 7, 6, 5, 10, 11, 12, 13, 14, 19, 18, 17, 16, 15])
SHUFFLED = np.random.default_rng(1).permutation(NX * NY)
ORDERS = {
    "rows": (None, np.arange(NX * NY)),
    "serpentine": ("serpentine", SERPENTINE),
    "listed": (SHUFFLED, SHUFFLED),
}
AUTO = {"trigger": "tdc1_rising", "frame_time": "auto", "navigation_shape": (NX, NY)}


def write_scan(path, visits=range(NX * NY), *, rings=False, without=(), until=np.inf):
    """Write a scan of `IMAGE`, whose hits have their position as x and y. Others are at x = 99."""
    rows = []
    counters = {"tdc1_rising": 0, "tdc1_falling": 0}
    for line, dwell in enumerate(DWELLS):
        start = 1000 + line * LINE_PERIOD
        end = start + NX * dwell
        edges = [(start, "tdc1_rising"), (end, "tdc1_falling")]
        if rings:
            edges += [(start + 2, "tdc1_falling"), (start + 4, "tdc1_rising")]
            edges += [(end + 2, "tdc1_rising"), (end + 4, "tdc1_falling")]
        for toa, edge in sorted(edges):
            counters[edge] += 1
            if (line, edge) not in without:
                rows.append((toa, tpx3_files.trigger(toa * STEPS_PER_TOA, counters[edge], edge)))
        for place in range(NX):
            y, x = divmod(int(visits[line * NX + place]), NX)
            for delay in np.linspace(0, dwell - 1, IMAGE[y, x]).astype(int).tolist():
                toa = start + place * dwell + delay
                rows.append((toa, tpx3_files.hit(y, x, toa)))
        rows.append((end, tpx3_files.hit(0, 99, end)))
    return tpx3_files.write(path, [word for toa, word in sorted(rows) if toa < until])


def assert_every_route_gives(expected, path, **options):
    """Compare the routes with an image, each of whose positions lights only its own pixel."""
    y, x = np.indices(expected.shape)
    for lazy in (False, True):
        view = hs.load(path, view="virtual", lazy=lazy, **options)
        np.testing.assert_array_equal(np.asarray(view.data), expected)
        frames = np.asarray(hs.load(path, lazy=lazy, chunks=(1, 2), **options).data)
        np.testing.assert_array_equal(frames[y, x, y, x], expected)
        assert frames.sum() == expected.sum()
    np.testing.assert_array_equal(read_sparse(path, **options).sum(1), expected.ravel())
    events = read_events(path, **options)
    counts = np.zeros_like(expected)
    np.add.at(counts, (events["scan_y"], events["scan_x"]), events.get("value", 1))
    np.testing.assert_array_equal(counts, expected)
    np.testing.assert_array_equal(events["scan_x"], events["x"])
    np.testing.assert_array_equal(events["scan_y"], events["y"])


def exposure_of(signal):
    return signal.metadata.Acquisition_instrument.Detector.integration_time


def unfinished_in(signal):
    return list(signal.metadata.Acquisition_instrument.Scan.unfinished_positions)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("lines", [NY, -1])
def test_uneven_pulses_give_the_known_image(tmp_path, order, lines):
    given, visits = ORDERS[order]
    path = write_scan(tmp_path / "scan.tpx3", visits)
    options = AUTO | {"navigation_shape": (NX, lines), "scan_order": given}
    assert_every_route_gives(IMAGE, path, **options)


def test_each_position_has_the_exposure_of_its_line(tmp_path):
    path = write_scan(tmp_path / "scan.tpx3", SHUFFLED)
    for visit in (0, 7, 19):
        others = np.arange(NX * NY).reshape(NY, NX) != SHUFFLED[visit]
        one = hs.load(path, scan_order=SHUFFLED, navigation_mask=others, sum_frames=True, **AUTO)
        assert exposure_of(one) == pytest.approx(DWELLS[visit // NX] * 25e-9)
        assert one.data.sum() == IMAGE.flat[SHUFFLED[visit]]
    assert exposure_of(hs.load(path, **AUTO)) == pytest.approx(sum(DWELLS) * NX * 25e-9)


@pytest.mark.parametrize("holdoff", ["1 us", "30 us", "70 us"])
def test_a_holdoff_ignores_ringing_at_both_ends(tmp_path, holdoff):
    path = write_scan(tmp_path / "scan.tpx3", rings=True)
    signal = hs.load(path, view="virtual", trigger_holdoff=holdoff, **AUTO)
    np.testing.assert_array_equal(signal.data, IMAGE)
    assert signal.metadata.Acquisition_instrument.Trigger.ignored_triggers == 2 * NY


def test_ringing_gives_a_warning(tmp_path):
    path = write_scan(tmp_path / "scan.tpx3", rings=True)
    with pytest.warns(UserWarning, match="trigger_holdoff ignores them"):
        hs.load(path, view="virtual", **AUTO | {"navigation_shape": (NX, -1)})


@pytest.mark.filterwarnings("ignore:.*(lost triggers|opposite edge)")
@pytest.mark.parametrize(
    ("without", "empty"),
    [
        ([(1, "tdc1_falling")], [1]),
        ([(1, "tdc1_rising")], [1]),
        ([(0, "tdc1_falling"), (1, "tdc1_rising")], [0, 1]),
    ],
)
def test_a_line_without_both_edges_is_empty(tmp_path, without, empty):
    path = write_scan(tmp_path / "scan.tpx3", without=without)
    expected = IMAGE.copy()
    expected[empty] = 0
    assert_every_route_gives(expected, path, **AUTO)
    seconds = np.delete(DWELLS, empty).sum() * NX * 25e-9
    assert exposure_of(hs.load(path, **AUTO)) == pytest.approx(seconds)


def test_a_missing_opposite_edge_says_what_would_fit(tmp_path):
    path = write_scan(tmp_path / "scan.tpx3", without=[(y, "tdc1_falling") for y in range(NY)])
    with pytest.raises(OptionError, match="opposite edge of tdc1_rising.*up to 15 us would fit"):
        hs.load(path, **AUTO)


@pytest.mark.filterwarnings("ignore:.*(salvaged|opposite edge|truncated)")
@pytest.mark.parametrize("tail", [b"", b"TPX"])
@pytest.mark.parametrize("order", ORDERS)
def test_salvage_gives_the_lines_that_there_are(tmp_path, order, tail):
    given, visits = ORDERS[order]
    path = write_scan(tmp_path / "scan.tpx3", visits, until=1500 + 2 * LINE_PERIOD)
    if not tail:
        with pytest.raises(OptionError, match=r"\(5, 2\) would fit"):
            hs.load(path, **AUTO)
    path.write_bytes(path.read_bytes() + tail)
    expected = IMAGE.copy()
    expected.flat[visits[2 * NX :]] = 0
    options = AUTO | {"scan_order": given, "salvage": True}
    assert_every_route_gives(expected, path, **options)
    signal = hs.load(path, **options)
    assert unfinished_in(signal) == sorted(visits[2 * NX :])
    assert exposure_of(signal) == pytest.approx(sum(DWELLS[:2]) * NX * 25e-9)


@pytest.mark.filterwarnings("ignore:.*(salvaged|opposite edge)")
def test_a_growing_file_gives_what_there_was_at_opening(tmp_path):
    whole = write_scan(tmp_path / "whole.tpx3").read_bytes()
    path = tmp_path / "growing.tpx3"
    path.write_bytes(whole[: 64 * 25])
    before = hs.load(path, salvage=True, **AUTO).data
    lazy = hs.load(path, salvage=True, lazy=True, **AUTO)
    with path.open("ab") as file:
        file.write(whole[64 * 25 :])
    assert 0 < before.sum() < IMAGE.sum()
    np.testing.assert_array_equal(lazy.data.compute(), before)
    np.testing.assert_array_equal(hs.load(path, salvage=True, view="virtual", **AUTO).data, IMAGE)


def write_frames(path, visits, flyback, size=1, count=None):
    """Write `size` frames for each visit, and bright ones in each flyback."""
    frames = []
    for visit, position in enumerate(visits):
        frame = np.zeros((8, 8), np.uint16)
        frame[divmod(position, NX)] = IMAGE.flat[position]
        frames += [frame] * size
        if visit % NX == NX - 1:
            frames += [np.ones_like(frame)] * flyback
    hs.signals.Signal2D(np.array(frames[:count])).save(path)
    return path


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("lines", "count"), [(NY, None), (-1, None), (-1, -2)])
def test_stored_frames_with_a_flyback(tmp_path, order, lines, count):
    given, visits = ORDERS[order]
    path = write_frames(tmp_path / "scan.pmf", visits, flyback=2, count=count)
    options = {"navigation_shape": (NX, lines), "scan_order": given, "flyback_frames": 2}
    assert_every_route_gives(IMAGE, path, **options)


def test_groups_and_repeats_with_a_flyback_and_an_order_in_a_file(tmp_path):
    path = write_frames(tmp_path / "scan.den", np.tile(SHUFFLED, 2), flyback=1, size=3)
    np.savetxt(tmp_path / "order.txt", SHUFFLED, "%d")
    options = {"scan_order": tmp_path / "order.txt", "flyback_frames": 1, "group_frames": 3}
    signal = hs.load(path, navigation_shape=(NX, -1), repeats=2, **options)
    np.testing.assert_array_equal(signal.data.sum((2, 3)), 6 * IMAGE)


@pytest.mark.filterwarnings("ignore:.*salvaged")
@pytest.mark.parametrize("lines", [NY, -1])
def test_stored_frames_of_a_scan_that_was_truncated(tmp_path, lines):
    path = write_frames(tmp_path / "scan.pmf", SERPENTINE, flyback=2, count=3 * (NX + 2) + 2)
    options = {"navigation_shape": (NX, lines), "scan_order": "serpentine", "flyback_frames": 2}
    expected = IMAGE.copy()
    expected[3, :3] = 0
    assert_every_route_gives(expected, path, salvage=True, **options)
    assert unfinished_in(hs.load(path, salvage=True, **options)) == [15, 16, 17]


def write_clocked(path, visits, count=None):
    """Write a t3p whose frames last 10 us, with two of them in each flyback."""
    records = []
    for visit, position in enumerate(visits):
        y, x = divmod(position, NX)
        first = (visit + visit // NX * 2) * 400
        records += [(y * 256 + x, first + k, 0, 0, 9) for k in range(IMAGE[y, x])]
        if visit % NX == NX - 1:
            records.append((99, first + 400, 0, 0, 9))
    np.array(records[:count], "<u4,<u8,u1,u1,<u2").tofile(path)
    return path


@pytest.mark.parametrize("flyback", [{"flyback_frames": 2}, {"flyback_time": "20 us"}])
@pytest.mark.parametrize("lines", [NY, -1])
def test_hits_that_are_cut_by_the_clock(tmp_path, flyback, lines):
    path = write_clocked(tmp_path / "scan.t3p", SHUFFLED)
    options = {"frame_time": "10 us", "navigation_shape": (NX, lines), "scan_order": SHUFFLED}
    assert_every_route_gives(IMAGE, path, **options, **flyback)
    assert exposure_of(hs.load(path, **options, **flyback)) == pytest.approx(NX * NY * 1e-5)


@pytest.mark.filterwarnings("ignore:.*salvaged")
def test_a_position_that_the_hits_end_in_is_unfinished(tmp_path):
    count = IMAGE.flat[SERPENTINE[:7]].sum() + 2
    path = write_clocked(tmp_path / "scan.t3p", SERPENTINE, count)
    options = {"frame_time": "10 us", "navigation_shape": (NX, NY), "flyback_frames": 2}
    options |= {"scan_order": "serpentine", "salvage": True}
    expected = IMAGE.copy()
    expected.flat[SERPENTINE[7:]] = 0
    assert_every_route_gives(expected, path, **options)
    assert unfinished_in(hs.load(path, **options)) == sorted(SERPENTINE[7:])


@pytest.mark.filterwarnings("ignore::rsciio_detectors.FormatWarning")
@pytest.mark.parametrize("name", ["scan.t3p", "scan.pmf"])
def test_only_salvage_lets_a_file_grow_and_nothing_lets_it_change(tmp_path, name):
    options = {"navigation_shape": (NX, NY), "flyback_frames": 2, "frame_time": "10 us"}
    path = tmp_path / name
    if name == "scan.t3p":
        write_clocked(path, range(NX * NY))
    else:
        write_frames(path, range(NX * NY), flyback=2)
    strict = hs.load(path, lazy=True, **options)
    salvaged = hs.load(path, lazy=True, salvage=True, **options)
    content = path.read_bytes()
    path.write_bytes(content + content[-16:])
    np.testing.assert_array_equal(salvaged.data.sum((2, 3)).compute(), IMAGE)
    with pytest.raises(FormatError, match="has changed"):
        strict.data.compute()
    path.write_bytes(content[16:] + content)
    with pytest.raises(FormatError, match="has changed"):
        salvaged.data.compute()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scan_order": np.arange(19)}, "has 19 entries and not 20.*from 0 to 19 once"),
        ({"scan_order": np.arange(1, 21)}, "counts from 1"),
        ({"scan_order": np.arange(20) / 2}, "has 0.5 as its entry 1"),
        ({"scan_order": [3, *range(1, 20)]}, "repeats position 3 and misses position 0"),
        ({"scan_order": "snake"}, '"serpentine"'),
        ({"navigation_shape": (-1,)}, "length of a line cannot be found"),
        ({"navigation_shape": (-1, 4)}, "1 or more"),
        ({"navigation_shape": (NX, -1), "repeats": 3}, "without -1"),
        ({"navigation_shape": None}, "needs trigger and navigation_shape"),
        ({"flyback_frames": 1}, "drop flyback_frames"),
        ({"flyback_frames": -1}, "0 or more"),
        ({"trigger": None, "trigger_holdoff": "1 us"}, "trigger_holdoff needs trigger"),
    ],
)
def test_bad_options_say_what_would_fit(tmp_path, options, message):
    with pytest.raises(OptionError, match=message):
        hs.load(write_scan(tmp_path / "scan.tpx3"), **AUTO | options)


def test_the_command_line_converts_a_scan(tmp_path):
    path = write_scan(tmp_path / "scan.tpx3", SERPENTINE, rings=True)
    flags = "--trigger tdc1_rising --trigger-holdoff 1us --frame-time auto --navigation-shape 5 -1"
    flags += " --scan-order serpentine"
    assert main(["convert", str(path), str(tmp_path / "scan.den"), *flags.split()]) == 0
    signal = hs.load(tmp_path / "scan.den")
    np.testing.assert_array_equal(signal.data.sum((2, 3)), IMAGE)
    signal.inav[:, 1:2].save(tmp_path / "line.den")
    assert exposure_of(hs.load(tmp_path / "line.den")) == pytest.approx(DWELLS[1] * NX * 25e-9)


@pytest.mark.filterwarnings("ignore:.*salvaged")
def test_the_explorer_finds_the_pattern_of_a_region(tmp_path):
    path = write_scan(tmp_path / "scan.tpx3", SHUFFLED, until=3 * LINE_PERIOD + 500)
    options = AUTO | {"scan_order": SHUFFLED, "salvage": True, "detector": (0, 500)}
    expected = IMAGE.copy()
    expected.flat[SHUFFLED[3 * NX :]] = 0
    opened = open_scan(path, options)
    np.testing.assert_array_equal(opened.image["data"], expected)
    pattern = opened.reader.pattern(np.s_[1:3, 2:5])["data"]
    np.testing.assert_array_equal(pattern[1:3, 2:5], expected[1:3, 2:5])
    assert pattern.sum() == expected[1:3, 2:5].sum()
