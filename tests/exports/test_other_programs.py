"""What ImageJ, HyperSpy, pyxem and libtiff make of exported files and units."""

from pathlib import Path

import hyperspy.api as hs
import mrcfile
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

CUBE = np.arange(60, dtype="u2").reshape(3, 4, 5)
CRYO_EM = ("--convention", "cryo-em")


def save_den(data=CUBE, steps=()):
    """Write a.den, with a scale and a unit for each of its last axes."""
    signal = hs.signals.Signal2D(data)
    for axis, name, step in zip(signal.axes_manager._axes[::-1], "xyz", steps[::-1], strict=False):
        axis.name = name
        axis.scale, axis.units = step
    signal.save("a.den")


def list_steps(signal):
    return [(pytest.approx(axis.scale), axis.units) for axis in signal.axes_manager._axes]


def test_a_tiff_for_cryo_em_has_its_pixel_size_without_private_tags(run):
    save_den(steps=[(0.7, "Å"), (0.9, "Å")])
    assert "warning" not in run("convert", "a.den", "a.tif", *CRYO_EM).err
    with tifffile.TiffFile("a.tif") as tiff:
        assert max(tag.code for page in tiff.pages for tag in page.tags) < 32768
    loaded = eval(run("info", "a.tif").out.splitlines()[-1].strip())
    assert list_steps(loaded)[1:] == [(0.7e-4, "µm"), (0.9e-4, "µm")]
    assert hs.load("a.tif").axes_manager["width"].scale == pytest.approx(0.9e-8)


@pytest.mark.parametrize(
    ("unit", "in_imagej"), [("mm", "mm"), ("µm", "micron"), ("nm", "nm"), ("Å", r"\u00C5")]
)
def test_a_volume_has_its_steps_in_imagej_and_hyperspy(run, unit, in_imagej):
    steps = [(2.5, unit), (0.3, unit), (0.7, unit)]
    save_den(steps=steps)
    run("convert", "a.den", "a.tif")
    with tifffile.TiffFile("a.tif") as tiff:
        stated = tiff.imagej_metadata
        assert (stated["slices"], stated["spacing"], stated["unit"]) == (3, 2.5, in_imagej)
        assert tiff.pages[0].get_resolution() == pytest.approx((1 / 0.7, 1 / 0.3))
    loaded = hs.load("a.tif")
    assert_array_equal(loaded.data, CUBE)
    assert list_steps(loaded) == steps


def test_the_slice_spacing_is_in_the_unit_of_the_pixels(run):
    save_den(steps=[(2, "mm"), (50, "µm"), (50, "µm")])
    run("convert", "a.den", "a.tif")
    with tifffile.TiffFile("a.tif") as tiff:
        assert tiff.imagej_metadata["spacing"] == 2000


@pytest.mark.parametrize("signs", [(-1, 1, 1), (1, -1, 1)])
def test_a_volume_keeps_a_falling_axis(run, signs):
    steps = [(2 * sign, "mm") for sign in signs]
    save_den(steps=steps)
    run("convert", "a.den", "a.tif")
    assert list_steps(hs.load("a.tif")) == steps


@pytest.mark.parametrize("dtype", ["f8", "i8", "u8"])
def test_64_bits_give_a_warning_whose_advice_works(run, dtype):
    values = (CUBE / 3).astype(dtype)
    save_den(values)
    assert "--float32" in run("convert", "a.den", "a.tif").err
    assert tifffile.imread("a.tif").dtype == dtype
    assert run("convert", "a.den", "b.tif", "--float32").err == ""
    assert_array_equal(tifffile.imread("b.tif"), values.astype("f4"), strict=True)


@pytest.mark.parametrize("target", ["a.tif", "a.mrc"])
def test_float32_makes_no_value_infinite(run, target):
    save_den(CUBE * 1e300)
    assert "too large" in run("convert", "a.den", target, "--float32", status=1).err
    assert not Path(target).exists()


def test_an_mrc_of_unknown_scale_has_no_voxel_size(run):
    save_den()
    assert run("convert", "a.den", "a.mrc").err == ""
    assert run("convert", "a.mrc", "b.mrc").err == ""
    for name in ("a.mrc", "b.mrc"):
        with mrcfile.open(name) as mrc:
            assert mrc.voxel_size.item() == (0, 0, 0)


@pytest.mark.parametrize("words", [("a.mrc",), ("a.tif", *CRYO_EM)])
def test_a_dropped_calibration_is_named(run, words):
    save_den(steps=[(0.05, "1/nm"), (0.05, "1/nm")])
    assert "x (0.05 1/nm)" in run("convert", "a.den", *words).err


@pytest.mark.parametrize(
    ("given", "kept"), [("nm^-1", "nm^-1"), ("A^-1", "A^-1"), ("1/A", "1/Å"), ("nm-1", "1/nm")]
)
def test_pyxems_spellings_stay(run, given, kept):
    save_den()
    loaded = hs.load("a.den", pixel_size=f"0.5 {given}")
    assert list_steps(loaded)[1:] == [(0.5, kept)] * 2


def test_a_detector_may_have_another_spelling_than_the_pixels(run):
    save_den()
    options = {"view": "virtual", "beam_center": (2, 1), "pixel_size": "0.1 A^-1"}
    found = hs.load("a.den", detector=("0.5 1/nm", "1.2 nm^-1"), **options)
    assert_array_equal(found.data, CUBE[:, [0, 1, 1, 2], [2, 1, 3, 2]].sum(1))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("size", ["0.05 nm^-1", "0.005 A^-1"])
def test_pyxem_converts_its_spellings(run, size):
    pytest.importorskip("pyxem")
    save_den()
    patterns = hs.load("a.den", pixel_size=size)
    patterns.set_signal_type("electron_diffraction")
    patterns.calibration.beam_energy = 200  # a wavelength of 2.508 pm
    patterns.calibration.convert_signal_units("mrad")
    assert patterns.axes_manager[-1].scale == pytest.approx(0.05 * 2.508, rel=1e-3)


def test_a_file_that_a_writer_names_itself_is_not_replaced_unasked(run, tmp_path):
    hs.signals.Signal2D(np.ones((2, 2, 4, 4), "u2")).save("a.den")
    run("convert", "a.den", "x.tvips")
    (tmp_path / "x_000.tvips").write_bytes(b"measured")
    assert "x_000.tvips exists" in run("convert", "a.den", "x.tvips", status=1).err
    assert (tmp_path / "x_000.tvips").read_bytes() == b"measured"
