"""Files as people keep them: packed, without companions, appended to, or with a bad line."""

import gc
import gzip
import tempfile
import zipfile
from pathlib import Path

import h5py
import hyperspy.api as hs
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import catalogue
from support import timepix_files as tpx

from rsciio_detectors import FormatError, FormatWarning, read_events
from rsciio_detectors.cli import main
from rsciio_detectors.core.io import limits

FRAMES = {"file_format": "TimepixFrames"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.chdir(tmp_path)


def packed(path, kind):
    if kind == "gz":
        for each in list(path.parent.iterdir()):
            if each == path or each.suffix == ".dsc":
                Path(f"{each}.gz").write_bytes(gzip.compress(each.read_bytes()))
                each.unlink()
        return Path(f"{path}.gz")
    with zipfile.ZipFile("all.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for each in path.parent.iterdir():
            archive.write(each, f"run/{each.name}")
        archive.writestr(f"__MACOSX/run/._{path.name}", "")
    return Path("all.zip")


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["gz", "zip"])
@pytest.mark.parametrize("name", ["t3pa", "t3p", "clog", "pmf"])
def test_an_archive_loads_as_its_file(name, kind):
    case = catalogue.build(name, Path("run").absolute())
    plain = hs.load(case.path, **case.options)
    path = packed(case.path, kind)
    signal = hs.load(path, file_format=case.plugin, lazy=True, **case.options)
    gc.collect()
    assert_array_equal(signal.data, plain.data)
    assert str(signal.original_metadata) == str(plain.original_metadata)
    del signal
    assert main(["convert", str(path), "out", "--to", "den"]) == 0
    gc.collect()
    assert list(Path("temporary").iterdir()) == []


def test_bad_archives(random, monkeypatch):
    hits = tpx.random_hits(random, 9000, 99_000)
    content = gzip.compress(tpx.hit_file(Path("a.t3pa"), hits).read_bytes())
    Path("a.t3pa.gz").write_bytes(content[: len(content) // 2])
    with pytest.raises(FormatError, match=r"a\.t3pa\.gz: .*truncated"):
        read_events("a.t3pa.gz")
    with pytest.warns(FormatWarning):
        toa = read_events("a.t3pa.gz", salvage=True)["toa"]
    assert len(toa) > 4000 and toa.tolist() == hits["toa"][: len(toa)].tolist()

    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("a.t3pa", "")
        archive.writestr("b.t3pa", "")
    with pytest.raises(FormatError, match="one data file"):
        read_events("a.zip")
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 999)
    with pytest.raises(FormatError, match="limit of 999"):
        read_events("a.t3pa.gz", salvage=True)


@pytest.mark.parametrize("dtype", ["int16", "uint32", "uint64", "float64"])
@pytest.mark.parametrize("layout", ["[X,C]", "[X,Y,C]"])
def test_binary_lists_without_a_dsc(layout, dtype, random):
    frames = tpx.random_frames(random, (3, 256, 256), dtype, 0.01)
    tpx.pmf(Path("a.pmf"), frames, layout, binary=True)
    Path("a.pmf.dsc").unlink()
    if layout == "[X,C]":
        with pytest.raises(FormatError, match="give frame_shape=$"):
            hs.load("a.pmf")
    else:
        assert_array_equal(hs.load("a.pmf").data, frames, strict=True)
    for options in ({}, {"dtype": dtype, "salvage": True}):
        assert_array_equal(hs.load("a.pmf", frame_shape=(256, 256), **options).data, frames)
    Path("a.pmf.idx").unlink()
    with pytest.raises(FormatError, match="only its idx"):
        hs.load("a.pmf", frame_shape=(256, 256), dtype=dtype)


@pytest.mark.parametrize(
    "text",
    ["# bad\n13\n\n7 # too\n", "x;y\r\n1;2\r\n1;1\r\n", "row col\n2 1\n1 1", "(1, 2)\n(1, 1)\n"],
)
def test_a_mask_that_lists_pixels(text):
    hs.signals.Signal2D(np.ones((4, 6))).save("a.den")
    Path("bad.txt").write_text(text, "utf-16")
    assert np.argwhere(hs.load("a.den", mask="bad.txt").data == 0).tolist() == [[1, 1], [2, 1]]
    Path("bad.txt").write_text("3\n24\n")
    with pytest.raises(FormatError, match="line 2: '24' is not a pixel"):
        hs.load("a.den", mask="bad.txt")


def test_the_calibration_of_the_right_chip(random):
    path = tpx.hit_file(Path("a.t3pa"), tpx.random_hits(random, 9, 999))
    for chip, slope in (("I08-W0060", 2), ("I08-W00601", 3), ("A01-W0060", 4)):
        Path(f"nested/{chip}").mkdir(parents=True)
        for letter, value in zip("abct", (slope, 0, 0, 0), strict=True):
            np.savetxt(f"{chip}_calib_{letter}.txt", np.full((256, 256), value), "%d")
            Path(f"nested/{chip}/{letter}.txt").symlink_to(f"../../{chip}_calib_{letter}.txt")
    for sets in (".", "nested"):
        hits = read_events(path, calibration=sets)
        assert_array_equal(hits["energy"], hits["tot"] / 2)
    Path("a.t3pa.info").unlink()
    with pytest.raises(FormatError, match="do not name their chip"):
        read_events(path, calibration=".")


def test_acquisitions_in_several_modes(random):
    first, second, third = (tpx.random_frames(random, (2, 4, 6)) for _ in range(3))
    tpx.hdf5("a.h5", first, {"ToA": first, "ToT": first})
    tpx.hdf5("b.h5", second, {"Event": second, "iToT": second}, "b")
    tpx.hdf5("b.h5", third / 8, group="c")
    with h5py.File("a.h5", "a") as root, h5py.File("b.h5") as appended:
        for number, name in enumerate(("b/Frame_0", "b/Frame_1", "c/Frame_0", "c/Frame_1"), 2):
            root.copy(appended[name], f"Frame_{number}")
    signals = hs.load("a.h5", file_format="TimepixHDF5")
    for signal, expected in zip(signals, (first, first, second, second, third / 8), strict=True):
        assert_array_equal(signal.data, expected)
    assert len(hs.load("a.h5", file_format="TimepixHDF5", subframe="main")) == 2


@pytest.mark.parametrize(
    "names",
    [
        ("Run_8.TXT", "run_9.txt", "RUN_10.txt"),
        ("a_095958.txt", "a_100003.txt", "a_100107.txt"),
        ("a 09-59-58.txt", "a 10-00-03.txt", "a 10-01-07.txt"),
        ("20231231_235958_ToT.txt", "20240101_000003_ToT.txt", "20240101_000107_ToT.txt"),
    ],
)
def test_series(names, random):
    frames = tpx.random_frames(random, (3, 4, 6))
    for name, frame in zip(names, frames, strict=True):
        tpx.pmf(Path(name), [frame])
    assert_array_equal(hs.load(names[1], series=True, **FRAMES).data, frames)


def test_a_series_that_may_pass_midnight(random):
    for name in ("a_23-59-58.txt", "a_00-00-03.txt"):
        tpx.pmf(Path(name), tpx.random_frames(random, (1, 4, 6)))
    with pytest.warns(FormatWarning, match="midnight"):
        hs.load(name, series=True, **FRAMES)


def test_salvage_skips_the_bad_lines_of_hits(random):
    hits = tpx.random_hits(random, 30_000, 400_000)
    lines = tpx.hit_file(Path("a.t3pa"), hits).read_text().splitlines()
    bad = {5: "5\t5", 6: "\0\0\0", 17_000: "1\t99999999\t3\t4\t5\t0", 29_999: "junk"}
    for row, line in bad.items():
        lines[row + 1] = line
    Path("a.t3pa").write_text("\n".join(lines) + "\n")
    with pytest.warns(FormatWarning, match="line 7: .* line 17002: .* 4 bad lines"):
        assert_array_equal(
            read_events("a.t3pa", salvage=True)["toa"], np.delete(hits["toa"], list(bad))
        )


def test_salvage_skips_a_bad_cluster():
    frames = [[[(1, 1, 5)], [(9, 9, 777)], [(4, 4, 6)]], [[(2, 2, 7)]]]
    path = tpx.clog(Path("a.clog"), frames)
    path.write_text(path.read_text().replace("777", "7?7"))
    with pytest.warns(FormatWarning, match="1 bad lines"):
        assert hs.load(path, salvage=True).data.sum((1, 2)).tolist() == [11, 7]


@pytest.mark.parametrize("text", ["x,y,note\n3,4,very hot\n", "3.0 4.0\n", "3.000e+00 4.000e+00\n"])
def test_a_list_of_pixels_may_have_remarks_and_floats(text):
    Path("bad.txt").write_text(text)
    hs.signals.Signal2D(np.ones((2, 6, 6), "u1")).save("a.den")
    assert np.argwhere(hs.load("a.den", mask="bad.txt").data[0] == 0).tolist() == [[4, 3]]


def test_a_spoilt_first_pixel_is_not_silently_a_title():
    hs.signals.Signal2D(np.ones((2, 6, 6), "u1")).save("a.den")
    Path("bad.txt").write_text("x,y\nn/a,4\n1,2\n")
    with pytest.warns(FormatWarning, match="n/a,4.*may be a pixel"):
        hs.load("a.den", mask="bad.txt")
    Path("bad.txt").write_text("x,y\n3\n")
    with pytest.raises(FormatError, match="line 2"):
        hs.load("a.den", mask="bad.txt")


def test_a_t3pa_may_have_a_column_of_words_but_no_points_for_thousands():
    Path("a.t3pa").write_text("Matrix Index,ToA,note\n5,100,checked\n6,200,fine\n")
    with pytest.warns(FormatWarning, match="note"):
        assert read_events("a.t3pa")["x"].tolist() == [5, 6]
    Path("b.t3pa").write_text("Matrix Index,ToA,ToT\n5,100,3\n6,1.000,4\n")
    with pytest.raises(FormatError, match="line 3.*thousands"):
        read_events("b.t3pa")
    Path("c.t3pa").write_text("Matrix Index,ToA,ToT\nn/a,n/a,3\n6,100,4\n")
    with pytest.warns(FormatWarning, match="damaged row"):
        read_events("c.t3pa")
