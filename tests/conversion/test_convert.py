"""`convert` in Python, for files and for signals."""

import os
import subprocess
import sys
from pathlib import Path

import hyperspy.api as hs
import mrcfile
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from rsciio_detectors import BatchError, FormatError, OptionError, convert


def test_a_file_takes_the_options_of_reader_and_writer(movies):
    assert convert(Path("a.eer"), Path("a.tif"), group_frames=3, float32=True) == ["a.tif"]
    assert_array_equal(tifffile.imread("a.tif"), movies["a"].reshape(2, 3, 16, 24).sum(1))
    convert("a.eer", "a.mrc", mrc_mode=2, gain=None)
    assert_array_equal(mrcfile.read("a.mrc"), movies["a"].astype("f4"), strict=True)


def test_it_writes_what_the_command_does(movies, run, capsys):
    written = convert("*.eer", "ours", to="tif", fractions=2, convention="cryo-em")
    summary = capsys.readouterr().err
    flags = ["--to", "tif", "--fractions", 2, "--convention", "cryo-em"]
    assert run("convert", "*.eer", "theirs", *flags).err == summary
    assert "of the 4 movies" in summary
    assert written == [os.path.join("ours", f"{name}.tif") for name in movies]
    for name in movies:
        assert_array_equal(*(tifffile.imread(f"{each}/{name}.tif") for each in ("ours", "theirs")))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group_frame": 2}, "did you mean group_frames"),
        ({"float32": "no"}, "float32 must be True or False"),
        ({"overwrite": "no"}, "overwrite must be True or False"),
        ({"threads": 0}, "threads must be"),
        ({"group_frames": -1}, "group_frames must be"),
        ({"bit_depth": 8}, "bit_depth is not an option of this format"),
        ({"overwrite": True, "skip_existing": True}, "only one of overwrite=True"),
        ({"executor": "two"}, "executor must be"),
    ],
)
def test_a_wrong_option_is_refused(options, message, movies):
    with pytest.raises(OptionError, match=message):
        convert("a.eer", "a.mrc", **options)
    assert not os.path.exists("a.mrc")


@pytest.mark.parametrize("source", [[], np.ones((2, 2)), None, ["a.eer", "b.eer"]])
def test_a_wrong_source_is_refused(source, movies):
    with pytest.raises(OptionError):
        convert(source, "a.mrc")


def test_an_existing_output_needs_a_decision(movies):
    Path("a.npy").write_text("old")
    with pytest.raises(FileExistsError, match="overwrite=True replaces it"):
        convert("a.eer", "a.npy")
    assert convert("a.eer", "a.npy", skip_existing=True) == []
    assert Path("a.npy").read_text() == "old"
    assert convert("a.eer", "a.npy", overwrite=True) == ["a.npy"]
    assert_array_equal(np.load("a.npy"), movies["a"])


def test_a_batch_goes_on_and_then_names_its_failures(movies):
    Path("b.eer").write_text("no movie")
    with pytest.raises(BatchError, match=r"(?s)2 of the files.*b\.eer.*e\.eer") as caught:
        convert((f"{name}.eer" for name in "abcde"), "out", to="npy")
    assert isinstance(caught.value.failures["b.eer"], FormatError)
    assert isinstance(caught.value.failures["e.eer"], FileNotFoundError)
    assert caught.value.written == [os.path.join("out", f"{name}.npy") for name in "acd"]
    assert_array_equal(np.load("out/d.npy"), movies["d"])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("extension", ["mrc", "tif", "npy", "den", "hspy"])
def test_a_signal(extension, lazy, movies):
    signal = hs.load("a.eer", lazy=lazy, pixel_size="2 Å").inav[1:4]
    target = f"part.{extension}"
    assert convert(signal, target) == [target]
    read = {"mrc": mrcfile.read, "tif": tifffile.imread, "npy": np.load}
    assert_array_equal(read.get(extension, hs.load)(target), movies["a"][1:4])
    assert hasattr(signal.data, "dask") == lazy
    if extension == "mrc":
        with mrcfile.open(target) as written:
            assert written.voxel_size.x == pytest.approx(2)
    with pytest.raises(FileExistsError):
        convert(signal, target)


def test_a_signal_does_not_destroy_raw_data(movies):
    raw = Path("a.eer").read_bytes()
    with pytest.warns(UserWarning, match="kept as a.old.eer"):
        convert(hs.load("b.eer"), "a.eer", overwrite=True)
    assert Path("a.old.eer").read_bytes() == raw


@pytest.mark.parametrize(
    ("target", "options"), [("s.mrc", {"binning": 2}), ("s", {"to": "mrc"}), ("s.parquet", {})]
)
def test_a_signal_refuses_what_is_for_files(target, options, movies):
    with pytest.raises(FormatError, match="a signal"):
        convert(hs.load("a.eer"), target, **options)


def test_nothing_heavy_is_imported(movies):
    code = "import sys, rsciio_detectors\nassert 'numpy' not in sys.modules\n"
    code += "rsciio_detectors.convert('a.eer', 'a.mrc')\n"
    code += "print({'hyperspy', 'dask', 'distributed'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
