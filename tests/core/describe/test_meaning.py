"""The roles of axes, what the values are, and the history of a signal."""

import hashlib
import re
from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pint
import pytest
from support import ROOT, catalogue
from support import timepix_files as tpx

import rsciio_detectors
from rsciio_detectors import FormatError, OptionError
from rsciio_detectors.core.describe import in_hyperspy


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def calibration(axis):
    return axis.scale, axis.offset, axis.units


def x_ray_map():
    signal = hs.signals.Signal1D(np.ones((3, 4, 5), "u2"))
    energy = signal.axes_manager[-1]
    energy.scale, energy.offset, energy.units = 0.01, -0.5, "keV"
    return signal


@pytest.mark.parametrize("name", ["a.rpl", "a.den"])
@pytest.mark.parametrize("by_image", [False, True])
def test_pixel_size_never_reaches_an_energy_axis(name, by_image):
    (x_ray_map().T if by_image else x_ray_map()).save(name)
    axes = hs.load(name, pixel_size=("2 nm", "3 nm")).axes_manager
    by_size = {axis.size: calibration(axis) for axis in axes.navigation_axes + axes.signal_axes}
    assert by_size == {4: (2, 0, "nm"), 3: (3, 0, "nm"), 5: (0.01, -0.5, "keV")}
    with pytest.raises(OptionError, match="3 values for 2 axes"):
        hs.load(name, pixel_size=("2 nm",) * 3)


def test_one_spectrum_has_no_pixels():
    x_ray_map().inav[0, 0].save("a.rpl", sidecar=False)
    with pytest.raises(OptionError, match="no axis of pixels"):
        hs.load("a.rpl", pixel_size="2 nm")


@pytest.mark.parametrize("extension", ["den", "rpl", "deep", "pmf"])
def test_the_beam_stays_on_its_pixel_through_two_saves(extension):
    patterns = np.zeros((2, 12, 16), "u2")
    patterns[:, 4:6, 8:10] = 5
    hs.signals.Signal2D(patterns).save("raw.den")
    hs.load("raw.den", beam_center=(8.5, 4.5), binning=2).save(f"a.{extension}")
    hs.load(f"a.{extension}", pixel_size="2 nm").save(f"b.{extension}")
    shifts = hs.load(f"b.{extension}", view="center_of_mass")
    assert not shifts.data.any()
    assert shifts.metadata.Acquisition_instrument.Detector.beam_center == [4, 2]


@pytest.mark.parametrize("name", ["a.pmf", "a.clog"])
def test_the_sidecar_says_what_the_values_are(name):
    frames = np.array([[[0, 15], [31, 0]]] * 2, "i2")
    halved = hs.load(tpx.pmf(Path("raw.pmf"), frames, names=("ToT",))) / 2
    halved.save(name)
    assert hs.load(name, view="spectrum").axes_manager[-1].name == "ToT"
    in_kev = hs.load(name, calibration=(2, 0, 0, 0))
    assert (in_kev.data.max(), in_kev.metadata.Signal.quantity) == (7.75, "Energy (keV)")

    (in_kev * 4).save(name, overwrite=True)  # whose values are whole numbers
    assert hs.load(name, view="spectrum").axes_manager[-1].units == "keV"
    with pytest.raises(OptionError, match="keV"):
        hs.load(name, calibration=(2, 0, 0, 0))


def history(signal):
    return signal.metadata.General.as_dictionary().get("load_history")


def test_a_plain_load_has_no_history(tmp_path):
    path = catalogue.build("eer", tmp_path).path
    assert history(hs.load(path, lazy=True, chunks=(2,), threads=1, binning=1, gain=None)) is None


@pytest.mark.parametrize("extension", ["den", "hspy"])
def test_the_history_has_each_load_that_shaped_a_signal(extension, tmp_path):
    path = catalogue.build("eer", tmp_path / "movies").path
    gain = catalogue.build("gain", tmp_path / "gains").path
    mask = np.eye(48, 64, dtype=bool)
    options = {"gain": gain, "mask": mask, "frame_time": pint.Quantity(5, "ms")}
    hs.load(path, group_frames=2, **options).save("first.den")
    second = hs.load("first.den", beam_center="auto", view="virtual", detector=(2, None))
    second.save(f"second.{extension}")

    first, last = history(hs.load(f"second.{extension}"))
    digest = hashlib.sha256(mask.tobytes()).hexdigest()
    assert first == {
        "file": "a.eer",
        "version": rsciio_detectors.__version__,
        "options": {
            "gain": "a.gain",
            "mask": {"shape": [48, 64], "dtype": "bool", "sha256": digest},
            "frame_time": "5 ms",
            "group_frames": 2,
        },
    }
    assert (last["file"], last["options"]["beam_center"]) == ("first.den", "auto")
    assert last["options"]["beam_center_found"] == second.metadata.Signal.View.beam_center
    assert last["options"]["detector"] == [2, None]


@pytest.mark.parametrize(
    "options",
    [{"colour": 1}, {"gain": "a"}, {"binning": 0}, {"last_frame": 0}, {"tot_window": (1, 2)}],
)
def test_an_option_that_does_not_fit_is_one_kind_of_error(options, tmp_path):
    path = catalogue.build("clog", tmp_path).path
    with pytest.raises(OptionError, match="a.clog: ") as caught:
        hs.load(path, **options)
    assert all(isinstance(caught.value, kind) for kind in (FormatError, TypeError, ValueError))


def test_a_change_in_hyperspy_does_not_fail_a_load(tmp_path, monkeypatch, caplog):
    monkeypatch.delattr(in_hyperspy, "_CropFollower")
    case = catalogue.build("eer", tmp_path)
    np.testing.assert_array_equal(hs.load(case.path).data, case.data)
    assert "will not follow a crop" in caplog.text


def test_hyperspy_s_private_names_are_in_one_module():
    private = re.compile(r"_HyperSpy|_sig_|_hspy_|\"_lazy\"|signal\._[a-z]|axes_manager\._")
    modules = (ROOT / "rsciio_detectors").rglob("*.py")
    users = [path.name for path in modules if private.search(path.read_text(encoding="utf-8"))]
    assert users == ["hyperspy_private.py"]


@pytest.mark.parametrize("name", ["a.pmf", "a.clog"])
def test_only_tot_can_be_calibrated(name, random, tmp_path):
    frames = tpx.random_frames(random, (2, 6, 8))
    unstated = tpx.pmf(Path("unstated.pmf"), frames)
    hs.load(unstated).save(name)
    assert hs.load(name, calibration=(2, 0, 0, 0)).data.sum() == frames.sum() / 2

    counts = [hs.load(unstated, counting=True), hs.load(catalogue.build("t3p", tmp_path).path)]
    for signal in counts:
        signal.save(name, overwrite=True)
        with pytest.raises(OptionError, match="Counts"):
            hs.load(name, calibration=(2, 0, 0, 0))


def test_a_frame_in_counting_mode_cannot_be_calibrated(random):
    dsc = Path(f"{tpx.pmf(Path('a.txt'), tpx.random_frames(random, (1, 6, 8)))}.dsc")
    dsc.write_text(dsc.read_text() + tpx.item("Timepix mode", "i32[1]", "0"))
    with pytest.raises(OptionError, match="the frames hold Counts"):
        hs.load("a.txt", calibration=(2, 0, 0, 0))
