"""A profile is each frame summed over y, for every format, and eXSpy takes it as EELS."""

import hyperspy.api as hs
import numpy as np
import pytest
from support import catalogue, eer_files, read

from rsciio_detectors import write_events
from rsciio_detectors.core.io.errors import OptionError
from rsciio_detectors.core.registry import plugins

pytestmark = pytest.mark.filterwarnings("ignore:.*(drops|dropped) the last")
ENERGIES = ("0.5 eV", "-20 eV")
SCAN = {"frame_time": "1 us", "navigation_shape": (4, 3), "view": "profile"}


def load(case, **options):
    reader = plugins()[case.plugin].module.file_reader
    return np.asarray(reader(case.path, **case.options | options)[0]["data"])


@pytest.mark.thorough
@pytest.mark.parametrize("name", catalogue.STACKS)
def test_a_profile_is_the_frames_summed_over_y(tmp_path, name):
    case = catalogue.build(name, tmp_path)
    random = np.random.default_rng(0)
    variants = [{}, {"binning": 3, "mask": random.random(case.data.shape[1:]) < 0.3}]
    if "countable" in plugins()[case.plugin].narrow(case.path).features:
        variants.append({"counting": True, "upsampling": 2})
    for options in variants:
        frames = load(case, **options).astype(float)
        for lazy in (False, True):
            profiles = load(case, view="profile", lazy=lazy, **options)
            np.testing.assert_allclose(profiles, frames.sum(-2), rtol=1e-6)
        weights = random.random(frames.shape[-2:])
        for detectors in ({"a": weights < 0.5, "b": weights > 0.2}, {"a": weights}):
            profiles = load(case, view="profile", detector=detectors, **options)
            expected = [(frames * each).sum(-2) for each in detectors.values()]
            np.testing.assert_allclose(profiles, expected, rtol=1e-6)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_profile_of_a_turned_movie_with_a_gain(tmp_path, orientation):
    random = np.random.default_rng(0)
    strips = [eer_files.encode(eer_files.random_events(random, 1200, 0.2), 1200) for _ in range(3)]
    pages = [eer_files.page([strip], (30, 40), tags={274: orientation}) for strip in strips]
    path = eer_files.tiff(tmp_path / "a.eer", pages)
    gain = {"gain": random.uniform(0.5, 2, (30, 40)), "gain_mode": "multiply"}
    for options in ({"binning": 7}, gain):
        frames = hs.load(path, orient=True, **options)
        profiles = hs.load(path, orient=True, view="profile", **options)
        np.testing.assert_allclose(profiles.data, frames.data.sum(1), rtol=1e-5)


@pytest.fixture
def scan(tmp_path):
    """Return a file of hits, and its spectrum image."""
    random = np.random.default_rng(0)
    position = np.sort(random.integers(0, 12, 5000))
    y, x = random.integers(0, 256, (2, 5000))
    hits = {"y": y, "x": x, "toa": 40 * position + 5, "tot": np.ones_like(x)}
    write_events(tmp_path / "a.t3p", hits)
    cube = np.bincount(256 * position + x, minlength=12 * 256).reshape(3, 4, 256)
    return tmp_path / "a.t3p", cube


@pytest.mark.parametrize("lazy", [False, True])
def test_exspy_takes_a_profile_as_eels(scan, lazy):
    exspy = pytest.importorskip("exspy")
    path, cube = scan
    options = SCAN | {"energy_axis": ENERGIES, "scan_step": "2 nm", "lazy": lazy}
    spectra = hs.load(path, signal_type="EELS", **options)
    assert isinstance(spectra, exspy.signals.EELSSpectrum)
    np.testing.assert_array_equal(spectra.data, cube)
    axis = spectra.axes_manager[-1]
    assert (axis.scale, axis.offset, axis.units, axis.is_binned) == (0.5, -20, "eV", True)
    assert [each.scale for each in spectra.axes_manager.navigation_axes] == [2, 2]
    peaks = spectra.estimate_zero_loss_peak_centre()
    np.testing.assert_allclose(peaks.data, -20 + 0.5 * cube.argmax(-1))


@pytest.mark.parametrize("more", [{"binning": 4}, {"counting": True, "upsampling": 2}])
def test_a_column_keeps_its_energy(scan, more):
    path, _ = scan
    axis = hs.load(path, energy_axis=ENERGIES, **SCAN, **more).axes_manager[-1]
    halves = np.arange(-20.125, 107.75, 0.25)  # the centres of the halves of the stored columns
    np.testing.assert_allclose(axis.axis, halves.reshape(axis.size, -1).mean(1))


@pytest.mark.parametrize("binning", [1, 4])
def test_a_spectrum_calibrates_a_profile(scan, binning):
    exspy = pytest.importorskip("exspy")
    path, _ = scan
    reference = hs.load(path, energy_axis=ENERGIES, signal_type="EELS", binning=binning, **SCAN)
    reference.set_microscope_parameters(beam_energy=200, convergence_angle=5, collection_angle=9)
    spectra = hs.load(path, energy_axis=reference, binning=4, **SCAN)
    assert isinstance(spectra, exspy.signals.EELSSpectrum)
    axis = spectra.axes_manager[-1]
    assert (axis.name, axis.scale, axis.offset) == ("Energy loss", 2, -19.25)
    microscope = spectra.metadata.Acquisition_instrument.TEM
    assert (microscope.beam_energy, microscope.Detector.EELS.collection_angle) == (200, 9)


def test_the_view_decides_whether_a_stack_is_frames_or_a_map(tmp_path):
    frames = np.random.default_rng(0).integers(0, 9, (5, 6, 7), np.uint16)
    path = tmp_path / "a.den"
    hs.signals.Signal2D(frames).save(path)
    profiles = read("den", path, view="profile", energy_axis=ENERGIES, signal_type="EELS")
    np.testing.assert_array_equal(profiles["data"], frames.sum(1))
    assert profiles["metadata"]["Signal"]["signal_type"] == "EELS"
    assert read("den", path, energy_axis=ENERGIES)["data"].shape == (6, 7, 5)


def test_what_a_profile_needs_is_named(scan, tmp_path):
    path, _ = scan
    with pytest.raises(OptionError, match='energy_axis needs view="profile"'):
        hs.load(path, energy_axis=ENERGIES)
    chips = tmp_path / "chips.t3pa"
    chips.write_text("Index\tMatrix Index\tToA\tToT\tFToA\tOverflow\n0\t196610\t5\t1\t0\t3\n")
    with pytest.raises(OptionError, match="give layout="):
        hs.load(chips, view="profile")
    assert hs.load(chips, view="profile", layout="quad").data.shape == (512,)
