"""Tilt series, from movies of the plain encoders and an mdoc that is written here."""

import json
import os
import shutil
from pathlib import Path

import hyperspy.api as hs
import mrcfile
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_one_warning, catalogue, eer_files

from rsciio_detectors import FormatError, FormatWarning, OptionError

SHAPE = (16, 24)
ANGLES = [0.01, 3.0, -2.99, 6.02]
ORDER = [2, 0, 1, 3]
DOSES = [2.0, 3.0, 4.0, 5.0]


def write_mdoc(path, names, angles=ANGLES, **keys):
    lines = ["PixelSpacing = 5.4", "Voltage = 300", "", "[T = Tilt axis angle = 85.3, binning = 4]"]
    for number, (name, angle) in enumerate(zip(names, angles, strict=True)):
        items = {"TiltAngle": angle, "StagePosition": f"{20 + number} -155", "StageZ": 160}
        items |= {"Magnification": 105000, "ExposureDose": DOSES[number], "PixelSpacing": 5.4}
        items |= {"Binning": 4, "SubFramePath": f"\\\\server\\share\\{name}", "NumSubFrames": 1}
        items["DateTime"] = f"30-Nov-15  15:2{number}:38"
        items |= {key: values[number] for key, values in keys.items()}
        lines += ["", f"[ZValue = {number}]", *(f"{key} = {value}" for key, value in items.items())]
    path.write_bytes("\r\n".join([*lines, ""]).encode())
    return path


@pytest.fixture
def frames(tmp_path, random, monkeypatch):
    """Write a series with six frames in each movie, and return those by rising angle."""
    monkeypatch.chdir(tmp_path)
    Path("Frames").mkdir()
    movies = []
    for number in range(4):
        events = [eer_files.random_events(random, 16 * 24, 0.1) for _ in range(6)]
        eer_files.movie(Path(f"Frames/t{number}.eer"), events, SHAPE)
        movies.append([eer_files.image(each, SHAPE) for each in events])
    write_mdoc(tmp_path / "s.mdoc", [f"t{number}.eer" for number in range(4)])
    return np.array(movies)[ORDER]


def microscope(signal):
    return signal.metadata.Acquisition_instrument.TEM


@pytest.mark.parametrize("lazy", [False, True])
def test_each_movie_is_summed_by_rising_angle(frames, lazy):
    series = hs.load("s.mdoc", lazy=lazy)
    assert_array_equal(series.data, frames.sum(1))
    tilt = series.axes_manager["tilt"]
    assert (tilt.units, tilt.is_uniform, list(tilt.axis)) == ("deg", False, sorted(ANGLES))
    assert (series.axes_manager["x"].scale, series.axes_manager["x"].units) == (0.08, "nm")
    tem = microscope(series)
    assert (tem.beam_energy, tem.magnification, tem.Stage.y, tem.Stage.z) == (
        300,
        105000,
        -0.155,
        0.16,
    )
    assert_allclose(tem.Stage.x, [0.022, 0.020, 0.021, 0.023])
    assert_array_equal(tem.exposure_dose, [4, 2, 3, 5])
    assert_array_equal(tem.prior_dose, [5, 0, 2, 9])
    assert (series.metadata.General.date, series.metadata.General.time) == (
        "2015-11-30",
        "15:20:38",
    )
    assert not lazy or series.data.chunks == ((1,) * 4, (16,), (24,))


def test_even_angles_give_a_uniform_axis(frames, tmp_path):
    write_mdoc(tmp_path / "s.mdoc", [f"t{k}.eer" for k in range(4)], [0, 3, -3, 6])
    tilt = hs.load("s.mdoc").axes_manager["tilt"]
    assert (tilt.scale, tilt.offset) == (3, -3)


def test_the_options_apply_to_each_movie(frames, random):
    gain = 1 + random.random(SHAPE, np.float32)
    series = hs.load("s.mdoc", gain=gain, binning=2, first_frame=2, last_frame=5)
    corrected = frames[:, 2:5].sum(1) * gain
    assert_allclose(series.data, corrected.reshape(4, 8, 2, 12, 2).sum((2, 4)), rtol=1e-6)
    assert series.axes_manager["x"].scale == 0.16
    assert_array_equal(microscope(series).exposure_dose, [2, 1, 1.5, 2.5])
    assert_array_equal(microscope(series).prior_dose, [5, 0, 2, 9])
    (entry,) = series.metadata.General.load_history
    assert entry["file"] == "s.mdoc"
    assert entry["options"].keys() == {"gain", "binning", "first_frame", "last_frame"}
    assert hs.load("s.mdoc", upsampling=2).data.shape == (4, 32, 48)


@pytest.mark.parametrize("option", [{"group_frames": 2}, {"fractions": 2}, {"view": "virtual"}])
def test_options_that_give_no_sum_are_refused(frames, option):
    with pytest.raises(OptionError, match="does not apply to a tilt series"):
        hs.load("s.mdoc", **option)


@pytest.mark.parametrize(
    ("keys", "doses", "prior"),
    [
        ({"PriorRecordDose": [1, 7, 8, 30]}, [4, 2, 3, 5], [8, 1, 7, 30]),
        (
            {"DateTime": [f"1-Dec-2015 0{9 - k}:00:00" for k in range(4)]},
            [4, 2, 3, 5],
            [5, 12, 9, 0],
        ),
        ({"DateTime": [""] * 4}, [4, 2, 3, 5], None),
        ({"ExposureDose": [2, "NaN", 4, 5]}, [4, 2, np.nan, 5], None),
        ({"ExposureDose": [0] * 4, "PriorRecordDose": [0] * 4}, None, None),
    ],
)
def test_doses_are_stated_added_up_or_left_out(frames, tmp_path, keys, doses, prior):
    write_mdoc(tmp_path / "s.mdoc", [f"t{k}.eer" for k in range(4)], **keys)
    tem = microscope(hs.load("s.mdoc"))
    assert_array_equal(tem.get_item("exposure_dose"), doses)
    assert_array_equal(tem.get_item("prior_dose"), prior)


@pytest.mark.parametrize("name", ["deep", "den", "rpl", "pmf", "clog", "t3p"])
def test_movies_may_have_any_format(tmp_path, name):
    case = catalogue.build(name, tmp_path / "frames")
    series = hs.load(write_mdoc(tmp_path / "s.mdoc", [case.path.name] * 2, [5, -5]))
    summed = case.data.reshape(-1, *case.data.shape[-2:]).sum(0, dtype=float)
    assert_array_equal(series.data, [summed, summed])


@pytest.mark.parametrize(("binning", "scale"), [(1, 0.54), (4, 1)])
def test_only_an_unbinned_series_gives_its_movies_a_pixel_size(tmp_path, binning, scale):
    name = catalogue.build("deep", tmp_path).path.name
    path = write_mdoc(tmp_path / "s.mdoc", [name], [0], Binning=[binning])
    assert hs.load(path).axes_manager["x"].scale == pytest.approx(scale)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("fault", ["missing", "unreadable"])
def test_a_lost_movie_is_named_or_listed(frames, lazy, fault):
    os.remove("Frames/t1.eer")
    if fault == "unreadable":
        Path("Frames/t1.eer").write_bytes(b"nothing")
    with pytest.raises(FormatError, match=r"t1\.eer"):
        hs.load("s.mdoc", lazy=lazy)
    with pytest.warns(FormatWarning, match=r"t1\.eer.*salvaged 3 tilts") as caught:
        series = hs.load("s.mdoc", salvage=True, lazy=lazy)
    assert_one_warning(caught)
    frames[2] = 0
    assert_array_equal(series.data, frames.sum(1))
    assert list(series.metadata.Acquisition_instrument.Detector.lost_frames) == [2]
    assert_array_equal(microscope(series).exposure_dose, [4, 2, 0, 5])
    assert_array_equal(microscope(series).prior_dose, [5, 0, 2, 9])


def test_an_mdoc_cannot_lead_to_another_folder(frames, tmp_path):
    (tmp_path / "inner").mkdir()
    for name in ("../Frames/t0.eer", str(tmp_path / "Frames/t0.eer"), "..\\Frames\\t0.eer"):
        path = write_mdoc(tmp_path / "inner/s.mdoc", ["x"], [0], SubFramePath=[name])
        with pytest.raises(FormatError, match=r"the movie t0\.eer is neither"):
            hs.load(path)


def test_the_folders_are_listed_once_for_all_movies(frames, monkeypatch):
    listed = []
    for name in ("listdir", "scandir"):
        original = getattr(os, name)
        monkeypatch.setattr(os, name, lambda path, f=original: listed.append(path) or f(path))
    from rsciio_detectors.tilt_series.series import Series

    Series.open("s.mdoc")
    assert len(listed) == len(set(listed)) == 3


def test_movies_of_another_size_are_refused(frames, random):
    eer_files.movie(Path("Frames/t3.eer"), [eer_files.random_events(random, 64, 0.1)], (8, 8))
    with pytest.raises(FormatError, match=r"t3\.eer has 8 x 8 pixels.* earlier tilt has 24 x 16"):
        hs.load("s.mdoc")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[MontSection = 0]\n[ZValue = 0]", "montage"),
        ("[FrameSet = 0]", "load the movie"),
        ("Voltage = 300", "lists no tilts"),
        ("[ZValue = 0]\nSubFramePath = a.eer", "line 1: this section has no TiltAngle"),
        ("\n[ZValue = 0]\nTiltAngle = 1\nSubFramePath = X:\\..", "line 2: .* names no movie"),
    ],
)
def test_what_is_no_series_says_why(tmp_path, text, message):
    (tmp_path / "s.mdoc").write_text(text)
    with pytest.raises(FormatError, match=message):
        hs.load(tmp_path / "s.mdoc")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r"])
def test_other_line_ends_and_encodings_read_the_same(frames, encoding, line_end):
    text = "T = 20 µm\n" + Path("s.mdoc").read_text()
    Path("s.mdoc").write_text(text, encoding="utf-8")
    expected = hs.load("s.mdoc").original_metadata.TiltSeries.mdoc.as_dictionary()
    Path("s.mdoc").write_bytes(text.replace("\n", line_end).encode(encoding))
    series = hs.load("s.mdoc")
    assert_array_equal(series.data, frames.sum(1))
    assert series.original_metadata.TiltSeries.mdoc.as_dictionary() == expected


def test_the_doses_follow_a_crop_and_a_saved_slice(frames, tmp_path):
    series = hs.load("s.mdoc")
    series.crop("tilt", 1, 3)
    assert_array_equal(microscope(series).exposure_dose, [2, 3])
    assert_array_equal(microscope(series).prior_dose, [0, 2])
    write_mdoc(tmp_path / "s.mdoc", [f"t{k}.eer" for k in range(4)], [0, 3, -3, 6])
    hs.load("s.mdoc").inav[2:].save("part.den")
    assert_array_equal(microscope(hs.load("part.den")).exposure_dose, [3, 5])
    with pytest.warns(FormatWarning, match="per-tilt metadata"):
        hs.load("s.mdoc").inav[2].save("one.den")
    assert "exposure_dose" not in microscope(hs.load("one.den"))


@pytest.mark.parametrize("extension", ["mrc", "tif"])
def test_convert_writes_the_sums_and_their_angles(frames, run, extension):
    assert not run("convert", "s.mdoc", f"cryo.{extension}", "--convention", "cryo-em").err
    printed = run("convert", "s.mdoc", f"stack.{extension}")
    assert (printed.out.split(), printed.err) == ([f"stack.{extension}", "stack.tlt"], "")
    read = mrcfile.read if extension == "mrc" else tifffile.imread
    assert_array_equal(read(f"stack.{extension}"), frames.sum(1))
    assert list(np.loadtxt("stack.tlt")) == sorted(ANGLES)
    os.remove(f"stack.{extension}")
    assert "stack.tlt exists" in run("convert", "s.mdoc", f"stack.{extension}", status=1).err


def test_convert_keeps_the_angles_in_other_formats(frames, run):
    run("convert", "s.mdoc", "s.hspy")
    assert list(hs.load("s.hspy").axes_manager["tilt"].axis) == sorted(ANGLES)
    assert "tilts are numbered" in run("convert", "s.mdoc", "s.den").err
    tem = microscope(hs.load("s.den"))
    assert (list(tem.Stage.tilt_alpha), list(tem.prior_dose)) == (sorted(ANGLES), [5, 0, 2, 9])


@pytest.mark.parametrize("extension", ["tif", "mrc"])
def test_convert_writes_fractions_and_an_mdoc_that_names_them(frames, run, extension):
    flags = ["--to", extension, "--fractions", 3, "--convention", "cryo-em"]
    assert "300 kV" in run("convert", "s.mdoc", "out", *flags).err
    mdocfile = pytest.importorskip("mdocfile")
    before, after = mdocfile.read("s.mdoc"), mdocfile.read("out/s.mdoc")
    assert [str(name) for name in after.SubFramePath] == [f"t{k}.{extension}" for k in range(4)]
    assert list(after.NumSubFrames) == [3] * 4
    old, new = (Path(path).read_bytes().split(b"\r\n") for path in ("s.mdoc", "out/s.mdoc"))
    changed = {first.split()[0] for first, second in zip(old, new, strict=True) if first != second}
    assert changed == {b"SubFramePath", b"NumSubFrames"}
    assert list(before.TiltAngle) == list(after.TiltAngle) == ANGLES

    again = hs.load("out/s.mdoc")
    assert_array_equal(again.data, frames.sum(1))
    assert again.axes_manager["x"].scale == pytest.approx(0.08)
    os.remove("out/s.mdoc")
    assert run("convert", "s.mdoc", "out", *flags, "--skip-existing").out.split() == ["out/s.mdoc"]


def test_the_mdoc_of_fractions_is_written_only_for_a_whole_series(frames, run):
    original = Path("s.mdoc").read_bytes()
    assert (
        "would overwrite this one"
        in run("convert", "s.mdoc", ".", "--to", "tif", "--overwrite", status=1).err
    )
    assert Path("s.mdoc").read_bytes() == original
    Path("Frames/t1.eer").write_bytes(b"nothing")
    assert "not written" in run("convert", "s.mdoc", "out", "--to", "tif", status=1).err
    assert sorted(os.listdir("out")) == ["t0.tif", "t2.tif", "t3.tif"]
    os.remove("Frames/t1.eer")
    assert "t1.eer is neither" in run("convert", "s.mdoc", "other", "--to", "tif", status=1).err
    run("convert", "s.mdoc", "other", "--to", "tif", "--salvage")
    assert "s.mdoc" in os.listdir("other")


def test_info_and_preview_take_an_uneven_series(frames, run):
    assert "tilt: 4 non-uniform, from -2.99 to 6.02 deg" in run("info", "s.mdoc").out
    (entry,) = json.loads(run("info", "s.mdoc", "--json").out)
    assert entry["axes"][0]["axis"] == sorted(ANGLES)
    run("preview", "s.mdoc", "-o", "s.png")
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")


def test_the_real_mdoc_agrees_with_mdocfile(samples, tmp_path):
    original = samples / "eer/companions/tilt_series.mdoc"
    with pytest.raises(FormatError, match=r"the movie TS_01_\d+_-6\d\.0\.mrc is neither"):
        hs.load(original)
    (tmp_path / "s.mdoc").write_bytes(original.read_bytes().replace(b".0.mrc", b".0.deep"))
    table = pytest.importorskip("mdocfile").read(tmp_path / "s.mdoc").sort_values("TiltAngle")
    movie = catalogue.build("deep", tmp_path / "movie").path
    for path in table.SubFramePath:
        shutil.copy(movie, tmp_path / str(path).rpartition("\\")[2])
    series = hs.load(tmp_path / "s.mdoc")
    assert series.data.shape[0] == 41
    assert_allclose(series.axes_manager["tilt"].axis, table.TiltAngle)
    assert_allclose(microscope(series).defocus, table.TargetDefocus)
    assert "exposure_dose" not in microscope(series)
    assert series.axes_manager["x"].scale == 1  # the 5.4 Å are those of the binned stack
