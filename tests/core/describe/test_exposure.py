"""Counts of frames, times and doses are those of what the result really holds.

Each file has one event in every unit of exposure, so the data themselves give the right totals.
"""

from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
from support import catalogue, eer_files, tpx3_files
from support import timepix_files as tpx

from rsciio_detectors import FormatWarning, read_events

SECOND = 40_000_000


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def detector(signal):
    return signal.metadata.Acquisition_instrument.Detector


def movie(frames=61):
    """Write frames of 4 ms, in each of which every pixel has one electron."""
    events = [(pixel, 0, 0) for pixel in range(16)]
    dose = f'<item name="totalDose" unit="e/pixel">{frames}</item>'
    rate = '<item name="meanDoseRate" unit="e/pixel/s">250</item>'
    return eer_files.movie(Path("a.eer"), [events] * frames, (4, 4), more=dose + rate)


def assert_holds_its_frames(signal):
    held = np.asarray(signal.data).sum() / 16
    found = detector(signal)
    assert (found.frames, found.total_dose) == (held, pytest.approx(held))
    assert (found.integration_time, found.dose_rate) == pytest.approx((held / 250, 250))


GROUPINGS = [
    {},
    {"group_frames": 7, "remainder": "keep"},
    {"fractions": 7, "remainder": "keep"},
    {"fractions": 7, "remainder": "spread"},
    {"first_frame": 1, "navigation_shape": (5, 3), "group_frames": 2, "repeats": 2},
    {"first_frame": 1, "navigation_shape": (10, 6), "navigation_mask": np.tri(6, 10)},
]


@pytest.mark.parametrize("options", GROUPINGS)
@pytest.mark.parametrize("extension", ["den", "deep", "pmf"])
def test_totals_follow_loads_crops_slices_and_saves(options, extension):
    signal = hs.load(movie(), **options)
    assert_holds_its_frames(signal)
    signal.save(f"whole.{extension}")
    for more in ({}, {"first_frame": -2}, {"last_frame": 3, "sum_frames": True}):
        assert_holds_its_frames(hs.load(f"whole.{extension}", **more))

    for part in (signal.inav[2:], signal.inav[::-2], signal.split(0, 1)[0]):
        part.save(f"part.{extension}", overwrite=True)
        assert_holds_its_frames(hs.load(f"part.{extension}"))
        assert_holds_its_frames(hs.load(f"part.{extension}", first_frame=-1))

    signal.axes_manager[0].scale = 0.37
    signal.crop(0, 1)
    assert_holds_its_frames(signal)
    signal.crop(0, 1, 3)
    assert_holds_its_frames(signal)


def test_the_last_fraction_is_named_only_while_it_is_there():
    signal = hs.load(movie(), fractions=7, remainder="keep")
    assert (detector(signal).summed_frames, detector(signal).frames_in_last_fraction) == (8, 13)
    signal.save("a.den")
    assert "frames_in_last_fraction" not in detector(hs.load("a.den", last_frame=6))
    assert detector(hs.load("a.den", first_frame=6)).summed_frames == 13


@pytest.mark.parametrize("change", [lambda s: s.inav[3], lambda s: s.rebin(scale=(3, 1, 1))])
def test_totals_that_cannot_be_known_are_left_out(change):
    with pytest.warns(FormatWarning, match="dropped frames, integration_time, total_dose"):
        change(hs.load(movie(60))).save("a.den")
    assert detector(hs.load("a.den")).keys().count("total_dose") == 0
    assert "summed_frames" not in detector(hs.load("a.den", sum_frames=True))


def test_a_movie_s_own_doses_say_how_its_total_is_shared():
    frames = np.zeros((4, 4, 4), "u1")
    frames[0], frames[1:, 0] = 1, 1
    stack = hs.signals.Signal2D(frames)
    stack.axes_manager[0].scale, stack.axes_manager[0].units = 0.5, "s"
    stack.save("a.eer", sidecar=False)
    later = detector(hs.load("a.eer", first_frame=1))
    assert (later.total_dose, later.dose_rate) == (0.75, 0.5)
    given = detector(hs.load("a.eer", first_frame=1, total_dose="8 e/pixel"))
    assert (given.total_dose, given.dose_rate) == (6, 4)


def test_frames_of_unequal_exposure_are_added_up(random):
    dsc = Path(f"{tpx.pmf(Path('a.pmf'), tpx.random_frames(random, (4, 6, 8)))}.dsc")
    dsc.write_text(dsc.read_text().replace("0.400000", "3.000000", 1))
    assert detector(hs.load("a.pmf", last_frame=2)).integration_time == 3.4
    hs.load("a.pmf", group_frames=2).save("a.den")
    assert detector(hs.load("a.den", first_frame=1)).integration_time == 0.8


def test_a_frame_time_shorter_than_the_exposure_removes_it():
    found = detector(hs.load(movie(), frame_time="1 ms"))
    assert not {"exposure_per_frame", "integration_time", "dose_rate"} & set(found.keys())
    assert detector(hs.load("a.eer", frame_time="5 ms")).exposure_per_frame == 0.004


def minute(name="a.t3pa", interface="MiniPIX"):
    """Write a hit in the middle of each tenth of a second, for a stated minute."""
    hits = np.zeros(600, tpx.T3P)
    hits["index"], hits["tot"] = np.arange(600), 9
    hits["toa"] = (np.arange(600) + 0.5) * SECOND // 10
    if interface == "AdvaPIX":
        hits["toa"] %= 2**30
    info = Path(f"{tpx.hit_file(Path(name), hits, interface=interface)}.info")
    info.write_text(info.read_text().replace("0.400000", "60.000000"))
    return name


def assert_holds_its_time(signal):
    assert detector(signal).integration_time == pytest.approx(np.asarray(signal.data).sum() / 10)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"time_window": ("0 s", "10 s"), "view": "spectrum"},
        {"time_window": ("50 s", "90 s")},
        {"time_window": (None, "2.5 s"), "view": "virtual"},
        {"frame_time": "7 s", "view": "virtual"},
        {"frame_time": "7 s", "last_frame": 12, "time_offset": "-3 s", "view": "virtual"},
        {"frame_time": "2 s", "time_window": ("3 s", "8.5 s"), "sum_frames": True},
        {"frame_time": "2 s", "navigation_shape": (4, 6), "flyback_time": "2 s", "binning": 256},
    ],
)
def test_hits_have_the_time_that_was_recorded_and_selected(options):
    assert_holds_its_time(hs.load(minute(), **options))


def test_a_converted_window_has_the_same_hits_and_keeps_its_place_in_time(run):
    run("convert", minute(interface="AdvaPIX"), "b.t3p", "--time-window", "30s", "40s")
    expected = read_events("a.t3pa", time_window=("30 s", "40 s"))
    assert read_events("b.t3p")["time"].tolist() == expected["time"].tolist()
    assert_holds_its_time(hs.load("b.t3p"))
    assert_holds_its_time(hs.load("b.t3p", time_window=("0 s", "32 s")))
    Path("b.t3p.hsmeta.json").unlink()
    assert_holds_its_time(hs.load("b.t3p", time_window=("33 s", "35 s")))


def test_a_truncated_file_has_no_known_end():
    path = Path(minute("a.t3p"))
    path.write_bytes(path.read_bytes()[: 16 * 300 + 5])
    with pytest.warns(FormatWarning, match="salvaged"):
        assert "integration_time" not in detector(hs.load(path, salvage=True))
    with pytest.warns(FormatWarning, match="salvaged"):
        assert_holds_its_time(hs.load(path, salvage=True, time_window=("5 s", "20 s")))


def triggered():
    """Write 20 s of such hits, with triggers 1, 2 and 3 s apart and a last one at the end."""
    hits = np.zeros(200, tpx.T3P)
    hits["toa"], hits["tot"] = (np.arange(200) + 0.5) * SECOND // 10, 9
    words = tpx3_files.words_of(hits)
    for counter, second in reversed(list(enumerate((1, 2, 4, 7, 19), start=1))):
        words.insert(10 * second, tpx3_files.trigger(96 * SECOND * second, counter))
    tpx3_files.write(Path("a.tpx3"), words)
    return "a.tpx3"


@pytest.mark.parametrize(
    "options",
    [
        {"last_frame": 4},
        {"first_frame": 1, "last_frame": 3, "time_window": ("3 s", None)},
        {"frame_time": "0.5 s", "last_frame": 5, "time_window": (None, "19 s")},
        {"frame_time": "0.2 s", "navigation_shape": (3, 5), "time_offset": "0.1 s"},
    ],
)
def test_frames_by_triggers_have_the_time_between_them(options):
    assert_holds_its_time(hs.load(triggered(), trigger="tdc1_rising", view="virtual", **options))


def test_the_time_after_the_last_event_is_not_known():
    for options in ({"trigger": "tdc1_rising"}, {"frame_time": "1 s", "last_frame": 30}):
        assert "integration_time" not in detector(hs.load(triggered(), view="virtual", **options))


def test_ten_seconds_of_a_real_minute(samples, run):
    path = samples / "timepix/events/minipix/241Am_gamma_60sec.t3pa"
    spectrum = hs.load(path, view="spectrum", time_window=("0 s", "10 s"))
    run("convert", path, "a.hspy", "--view", "spectrum", "--time-window", "0s", "10s")
    assert detector(spectrum).integration_time == detector(hs.load("a.hspy")).integration_time == 10


def test_a_time_or_a_dose_of_zero_is_no_measurement(random):
    log = "Frame 1 (1000.0, {} s)\n[1, 1, 4]\n\nFrame 2 (9000.0, 0.000000 s)\n[9, 2, 3]\n"
    for first in ("0.000000", "0.500000"):
        Path("a.clog").write_text(log.format(first))
        assert detector(hs.load("a.clog")).keys() == ["frames"]
    info = Path(f"{minute()}.info")
    info.write_text(info.read_text().replace("60.000000", "0.000000"))
    assert "integration_time" not in detector(hs.load("a.t3pa"))
    dose = '<item name="totalDose" unit="e/pixel">0</item>'
    eer_files.movie(Path("a.eer"), [[(3, 0, 0)]] * 2, (4, 4), more=dose)
    assert "total_dose" not in detector(hs.load("a.eer"))


def test_the_two_components_of_a_saved_view_are_not_its_two_positions(tmp_path):
    case = catalogue.build("eer", tmp_path)
    view = hs.load(case.path, navigation_shape=(2, 1), group_frames=6, view="center_of_mass")
    view.save(tmp_path / "view.den")
    assert hs.load(tmp_path / "view.den").metadata["_Exposures"].names == ["scan_y", "scan_x"]
