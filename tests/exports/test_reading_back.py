"""Exported MRC and TIFF files, given back as data or as a gain."""

from pathlib import Path

import hyperspy.api as hs
import mrcfile
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from support import eer_files

from rsciio_detectors import FormatWarning

SHAPE = (24, 40)
CRYO_EM = ("--convention", "cryo-em")
GAIN = np.linspace(0.5, 1.5, 960, dtype="f4").reshape(SHAPE)


@pytest.fixture
def frames(random, run):
    """Write a.eer, whose pixels are 0.8 Å, and a.gain. Return the frames."""
    events = [eer_files.random_events(random, 960, 0.1) for _ in range(6)]
    eer_files.movie(Path("a.eer"), events, SHAPE)
    tifffile.imwrite("a.gain", GAIN)
    return np.array([eer_files.image(frame, SHAPE, 1) for frame in events])


def write_early_tiff(name, values, quantity="Counts"):
    """Write the tags that earlier versions wrote in either convention."""
    tags = [(code, "d", 1, 0.0, True) for code in (65006, 65007)]
    tags += [(code, "d", 1, 1.0, True) for code in (65009, 65010)]
    tags.append((65022, "s", 0, quantity, True))
    tifffile.imwrite(name, values, photometric="minisblack", extratags=tags)


@pytest.mark.parametrize("first", ["b.tif", "b.mrc", "b.mrcs"])
@pytest.mark.parametrize("flags", [(), CRYO_EM])
def test_a_second_conversion_keeps_the_rows_and_the_pixel_size(frames, run, first, flags):
    run("convert", "a.eer", first, *flags)
    for words in (("c.mrc", *CRYO_EM), ("c.tif", *CRYO_EM), ("d.tif",), ("c.hspy",)):
        assert "warning" not in run("convert", first, *words).err
    with mrcfile.open("c.mrc") as mrc:
        assert_array_equal(mrc.data, frames)
        assert mrc.is_image_stack()
        assert mrc.voxel_size.x == pytest.approx(0.8)
    assert_array_equal(tifffile.imread("c.tif"), frames[:, ::-1])
    assert_array_equal(tifffile.imread("d.tif"), frames)
    loaded = hs.load("c.hspy")
    assert_array_equal(loaded.data, frames)
    x = loaded.axes_manager.signal_axes[0]
    assert x.scale_as_quantity.to("nm").magnitude == pytest.approx(0.08)


@pytest.mark.parametrize("words", [("b.mrc",), ("b.tif",), ("b.tif", *CRYO_EM)])
def test_a_volume_keeps_its_voxel_size(run, words):
    with mrcfile.new("a.mrc", np.ones((3, 4, 5), "f4")) as mrc:
        mrc.voxel_size = (1.5, 2, 7)
    run("convert", "a.mrc", *words)
    run("convert", words[0], "c.mrc")
    with mrcfile.open("c.mrc") as mrc:
        assert mrc.is_volume()
        assert mrc.voxel_size.item() == pytest.approx((1.5, 2, 7))


@pytest.mark.parametrize("first", ["b.tif", "b.mrc"])
@pytest.mark.parametrize("flags", [(), CRYO_EM])
def test_an_exported_gain_corrects_as_the_original_does(frames, run, first, flags):
    run("convert", "a.gain", first, *flags)
    run("convert", first, "c.mrc")
    run("convert", first, "d.tif", *CRYO_EM)
    for gain in (first, "c.mrc", "d.tif"):
        assert_allclose(hs.load("a.eer", gain=gain).data, frames * GAIN, 1e-6)


def test_the_signal_of_an_exported_gain_is_understood(frames, run):
    run("convert", "a.gain", "b.mrc", *CRYO_EM)
    run("convert", "a.gain", "c.tif", *CRYO_EM)
    assert_allclose(hs.load("a.eer", gain=hs.load("b.mrc")).data, frames * GAIN, 1e-6)
    with pytest.warns(FormatWarning, match="rows were flipped back"):
        assert_allclose(hs.load("a.eer", gain=hs.load("c.tif")).data, frames * GAIN, 1e-6)


def test_an_early_tiff_gain_gives_a_warning_whose_advice_works(frames, run):
    write_early_tiff("b.tif", GAIN[::-1], "Gain")
    assert "--gain-flip" in run("convert", "b.tif", "c.mrc", *CRYO_EM).err
    assert run("convert", "b.tif", "d.mrc", *CRYO_EM, "--gain-flip", "y").err == ""
    assert_array_equal(mrcfile.read("d.mrc"), GAIN)
    with pytest.warns(FormatWarning, match='gain_flip="y"'):
        hs.load("a.eer", gain="b.tif")
    assert_allclose(hs.load("a.eer", gain="b.tif", gain_flip="y").data, frames * GAIN, 1e-6)


def test_a_tiff_of_unknown_row_order_is_not_mirrored_silently(frames, run):
    write_early_tiff("early.tif", frames.astype("u1"))
    assert "mirrored" in run("convert", "early.tif", "b.mrc").err
    assert "mirrored" in run("convert", "early.tif", "b.tif", *CRYO_EM).err
    tifffile.imwrite("foreign.tif", frames.astype("u1"))
    assert "mirrored" in run("convert", "foreign.tif", "c.mrc", *CRYO_EM).err
    assert run("convert", "foreign.tif", "d.mrc").err == ""


@pytest.mark.parametrize("extension", ["mrc", "tif"])
def test_an_export_is_no_raw_data_to_set_aside(frames, run, extension):
    run("convert", "a.eer", f"b.{extension}")
    for _ in range(2):
        run("convert", f"b.{extension}", f"c.{extension}", "--overwrite")
    assert not list(Path().glob("*.old*"))


def test_an_mrc_gain_without_its_mode_is_told_what_is_missing(run):
    mrcfile.write("a.mrc", GAIN)
    words = ("convert", "a.mrc", "b.mrc", "--upsampling", 2, *CRYO_EM)
    assert "--gain-mode" in run(*words, status=1).err
    run(*words, "--gain-mode", "multiply")
    assert_array_equal(mrcfile.read("b.mrc")[::2, ::2], GAIN)
