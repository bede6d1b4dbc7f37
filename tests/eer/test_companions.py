"""A movie with its mdoc or its XML."""

import os
import shutil
import time
from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
import tifffile
from support import eer_files
from support.companion_files import epu_xml, own_mdoc, series_mdoc

from rsciio_detectors import FormatWarning, OptionError, eer, iter_events, write_events
from rsciio_detectors.eer.companions import mdocs, search

SHAPE = (8, 10)
TEM = "Acquisition_instrument.TEM"
DOSE = f"{TEM}.exposure_dose"


def make_movie(path, calibrated=True, more=""):
    """Write 12 frames, whose pixels are 0.8 Å if they are calibrated."""
    random = np.random.default_rng(0)
    frames = [eer_files.random_events(random, 80, 0.2) for _ in range(12)]
    path.parent.mkdir(parents=True, exist_ok=True)
    eer_files.movie(path, frames, SHAPE, more=more)
    if not calibrated:
        path.write_bytes(path.read_bytes().replace(b"sensorPixelSize", b"somethingUnused"))
    return path


def write(path, text):
    Path(path).write_text(text, encoding="utf-8")


def dose_of(signal):
    return signal.metadata.get_item(DOSE)


@pytest.fixture
def movie(tmp_path):
    """A movie whose frames got 2 e/Å² each."""
    write(tmp_path / "a.eer.mdoc", own_mdoc("a.eer"))
    return make_movie(tmp_path / "a.eer")


@pytest.mark.parametrize(
    ("name", "companion", "text"),
    [
        ("a.eer", "a.eer.mdoc", own_mdoc("renamed.eer")),
        ("a_EER.eer", "a.xml", epu_xml()),
        ("a.eer", "s.mrc.mdoc", series_mdoc(["b.eer", "a.eer"], TiltAngle=-12.5)),
        ("frames/a.eer", "s.mdoc", series_mdoc(["a.eer"], TiltAngle=-12.5)),
        ("Frames/a.eer", "s.mdoc", series_mdoc(["a.eer"], TiltAngle=-12.5)),
    ],
    ids=["own", "EPU", "series", "frames", "Frames"],
)
def test_each_kind_gives_the_same_items(tmp_path, name, companion, text):
    path = make_movie(tmp_path / name, calibrated=False)
    write(tmp_path / companion, text)
    signal = hs.load(path)
    tem = signal.metadata.get_item(TEM)
    assert (tem.beam_energy, tem.magnification, tem.defocus) == (300, 105000, -2.5)
    assert (tem.exposure_dose, tem.exposure_dose_units) == (24, "e/Å^2")
    assert (tem.Stage.x, tem.Stage.y, tem.Stage.z) == (0.15, -0.2505, 0.02)
    assert tem.Stage.tilt_alpha == pytest.approx(-12.5)
    assert (signal.axes_manager["x"].scale, signal.axes_manager["y"].units) == (0.08, "nm")
    assert signal.original_metadata.Companion.filename == companion
    for extension in ("hspy", "eer"):
        signal.save(tmp_path / f"saved.{extension}")
        saved = hs.load(tmp_path / f"saved.{extension}").original_metadata.as_dictionary()
        kind = "EPU" if companion == "a.xml" else "mdoc"
        np.testing.assert_equal(saved[kind], signal.original_metadata.as_dictionary()[kind])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.eer", series_mdoc(["ba.eer"])),
        ("a.eer", series_mdoc(["ba.eer"]) + "damage"),
        ("other/a.eer", series_mdoc(["a.eer"])),
        ("a.eer", series_mdoc(["a.eer"]) + "[MontSection = 0]"),
    ],
    ids=["other movie", "damaged", "other folder", "montage"],
)
def test_a_stranger_is_not_taken(tmp_path, name, text):
    write(tmp_path / "s.mdoc", text)
    assert not hs.load(make_movie(tmp_path / name)).metadata.has_item(TEM)


def test_a_link_finds_the_companion_of_its_file(movie, tmp_path):
    (tmp_path / "Movies").mkdir()
    (tmp_path / "Movies" / "link.eer").symlink_to(movie)
    assert dose_of(hs.load(tmp_path / "Movies" / "link.eer")) == 24


def test_two_series_must_agree(tmp_path):
    path = make_movie(tmp_path / "a.eer")
    write(tmp_path / "s.mdoc", series_mdoc(["a.eer"]))
    write(tmp_path / "t.mdoc", series_mdoc(["a.eer"]))
    assert dose_of(hs.load(path)) == 24
    write(tmp_path / "t.mdoc", series_mdoc(["b.eer", "a.eer"]))
    with pytest.warns(FormatWarning, match="s.mdoc and .* t.mdoc name the movie but disagree"):
        assert dose_of(hs.load(path)) is None


@pytest.mark.parametrize(
    ("companion", "text", "scale"),
    [
        ("a_EER.eer.mdoc", own_mdoc("a", Binning=0.5), 0.16),
        ("a_EER.eer.mdoc", own_mdoc("a", Binning=2), 0.04),
        ("a_EER.eer.mdoc", own_mdoc("a", Binning=0), 1),
        ("a_EER.eer.mdoc", own_mdoc("a", Binning=None), 0.08),
        ("a_EER.eer.mdoc", own_mdoc("a", PixelSpacing="NaN"), 1),
        ("s.mdoc", series_mdoc(["a_EER.eer"], Binning=4), 1),
        ("s.mdoc", series_mdoc(["a_EER.eer"], Binning=None), 1),
        ("a.xml", epu_xml(binning=2), 0.04),
        ("a.xml", epu_xml(fineness=2), 1),
    ],
    ids=range(9),
)
def test_the_pixel_size_is_that_of_the_sensor(tmp_path, companion, text, scale):
    write(tmp_path / companion, text)
    path = make_movie(tmp_path / "a_EER.eer", calibrated=False)
    assert hs.load(path).axes_manager["x"].scale == scale


def test_the_movies_own_pixel_size_wins(movie):
    write(f"{movie}.mdoc", own_mdoc("a.eer", PixelSpacing=0.9))
    with pytest.warns(FormatWarning, match="0.9 Å, but the movie's own, 0.8 Å"):
        assert hs.load(movie).axes_manager["x"].scale == 0.08
    write(f"{movie}.mdoc", own_mdoc("a.eer", PixelSpacing=0.4, Binning=0.5))
    assert hs.load(movie, upsampling=2).axes_manager["x"].scale == 0.04


@pytest.mark.parametrize(
    ("companion", "text"),
    [
        ("a_EER.eer.mdoc", ""),
        ("a_EER.eer.mdoc", own_mdoc("a") + "damage"),
        ("a.xml", epu_xml()[:-9]),
        ("a.xml", "<Other/>"),
        ("s.mdoc", series_mdoc(["a_EER.eer"]) + "damage"),
    ],
    ids=range(5),
)
def test_a_damaged_companion_costs_only_its_items(tmp_path, companion, text):
    path = make_movie(tmp_path / "a_EER.eer")
    plain = hs.load(path)
    write(tmp_path / companion, text)
    with pytest.warns(FormatWarning, match=f"ignored the companion {companion}"):
        signal = hs.load(path)
    np.testing.assert_array_equal(signal.data, plain.data)
    assert not signal.metadata.has_item(TEM)


@pytest.mark.parametrize("companion", ["a.eer.mdoc", "s.mdoc"])
def test_a_number_that_may_be_truncated_is_warned_of(tmp_path, companion):
    path = make_movie(tmp_path / "a.eer")
    text = series_mdoc(["a.eer"], ExposureDose=None)
    write(tmp_path / companion, text + "ExposureDose = 2")
    with pytest.warns(FormatWarning, match="may be truncated: check its last value, ExposureDose"):
        hs.load(path)
    write(tmp_path / companion, text + "ExposureDose = 24\nSpotSize = 8")
    assert dose_of(hs.load(path)) == 24


def test_a_bad_value_costs_only_itself(movie):
    write(f"{movie}.mdoc", own_mdoc("a.eer", ExposureDose=0, StageZ="NaN", TiltAngle="steep"))
    with pytest.warns(FormatWarning, match="TiltAngle is left out"):
        tem = hs.load(movie).metadata.get_item(TEM)
    assert "exposure_dose" not in tem
    assert tem.Stage.keys() == ["x", "x_units", "y", "y_units"]


def test_a_folder_is_listed_and_a_series_parsed_once(tmp_path, monkeypatch):
    names = [f"{number}.eer" for number in range(2000)]
    (tmp_path / "frames").mkdir()
    for first in range(0, 2000, 50):
        write(tmp_path / f"{first}.mdoc", series_mdoc(names[first : first + 50]))
    listed, parsed = [], []
    list_folder, parse = os.listdir, mdocs.read_mdoc
    monkeypatch.setattr(os, "listdir", lambda path: listed.append(path) or list_folder(path))
    monkeypatch.setattr(mdocs, "read_mdoc", lambda path: parsed.append(path) or parse(path))
    monkeypatch.setattr(search, "find_stamp_lag", lambda status: 0)

    def find(name):
        return search.find_companion(tmp_path / "frames" / name)

    assert [find(name).items["TiltAngle"] for name in names] == list(range(0, 150, 3)) * 40
    assert (len(listed), len(parsed)) == (2, 40)
    time.sleep(0.05)
    write(tmp_path / "0.mdoc", series_mdoc(names[:50], ExposureDose=42))
    assert find("7.eer").items["ExposureDose"] == 42
    assert (len(listed), len(parsed)) == (2, 41)
    write(tmp_path / "new.mdoc", series_mdoc(["new.eer"]))
    assert find("new.eer").filename == "new.mdoc"
    assert (len(listed), len(parsed)) == (3, 42)


@pytest.mark.parametrize(
    ("options", "frames"),
    [
        ({"lazy": True}, 12),
        ({"first_frame": 2, "last_frame": 7}, 5),
        ({"group_frames": 5, "last_frame": 10}, 10),
        ({"group_frames": 5, "remainder": "keep"}, 12),
        ({"sum_frames": True, "last_frame": 3, "binning": 2}, 3),
        ({"upsampling": 2, "first_frame": 11}, 1),
        ({"navigation_shape": (3, 2), "last_frame": 6, "view": "virtual"}, 6),
        ({"total_dose": "99 e/Å^2", "last_frame": 4}, 4),
    ],
)
def test_the_dose_is_that_of_the_loaded_frames(movie, options, frames):
    assert dose_of(hs.load(movie, **options)) == 2 * frames


def test_the_dose_of_a_truncated_movie(movie):
    movie.write_bytes(movie.read_bytes()[:-20])
    with pytest.warns(FormatWarning, match="salvaged 11"):
        signal = hs.load(movie, salvage=True, total_dose="auto", group_dose="10 e/Å^2")
    assert (len(signal.data), dose_of(signal)) == (2, 20)
    movie.write_bytes(movie.read_bytes().replace(b"numberOfFrames", b"somethingOther"))
    with pytest.warns(FormatWarning, match="exposure_dose is left out"):
        assert dose_of(hs.load(movie, salvage=True)) is None


def test_the_dose_follows_crop_save_and_reload(movie, tmp_path):
    signal = hs.load(movie, group_frames=5, remainder="keep")
    signal.inav[1:].save(tmp_path / "b.den")
    assert dose_of(hs.load(tmp_path / "b.den")) == 14
    assert dose_of(hs.load(tmp_path / "b.den", first_frame=1)) == 4
    with pytest.warns(FormatWarning, match="exposure_dose"):
        signal.inav[0].save(tmp_path / "c.den")
    assert dose_of(hs.load(tmp_path / "c.den")) is None
    signal.crop(0, 0, 2)
    assert dose_of(signal) == 20
    assert signal.metadata.get_item(TEM).Stage.x == 0.15


def test_an_array_of_doses_is_left_alone(movie, tmp_path):
    signal = hs.load(movie)
    signal.metadata.set_item(DOSE, np.arange(12.0))
    signal.crop(0, 0, 6)
    signal.save(tmp_path / "b.den")
    assert dose_of(hs.load(tmp_path / "b.den", last_frame=2)).tolist() == list(range(12))


@pytest.mark.parametrize("extension", ["eer", "deep", "hspy"])
def test_the_dose_follows_convert(movie, run, extension):
    run("convert", movie, f"b.{extension}", "--first-frame", 3, "--last-frame", 8)
    assert dose_of(hs.load(f"b.{extension}")) == 10


@pytest.mark.parametrize("sidecar", [True, False])
def test_a_part_of_a_movie_takes_no_companion(movie, tmp_path, sidecar):
    target = tmp_path / "b.eer"
    write(f"{target}.mdoc", own_mdoc("b.eer", ExposureDose=99, PixelSpacing=5))
    part = {"first_frame": 3, "last_frame": 8}
    write_events(target, iter_events(movie, **part), like=movie, sidecar=sidecar, **part)
    assert dose_of(hs.load(target)) == (10 if sidecar else None)
    with tifffile.TiffFile(target) as file:
        assert file.pages[0].software == "rsciio-detectors (derived)"
    hs.load(movie, **part).save(movie, overwrite=True, sidecar=sidecar)
    assert dose_of(hs.load(movie)) == (10 if sidecar else None)


@pytest.mark.parametrize("sidecar", [True, False])
def test_a_movie_that_was_written_without_a_companion_takes_one(tmp_path, sidecar):
    path = tmp_path / "a.eer"
    hs.signals.Signal2D(np.ones((12, *SHAPE), "u1")).save(path, sidecar=sidecar)
    write(f"{path}.mdoc", own_mdoc("a.eer"))
    loaded = hs.load(path, first_frame=3, last_frame=8)
    assert dose_of(loaded) == 10
    assert loaded.axes_manager.signal_axes[0].scale == 0.08
    assert loaded.original_metadata.Companion.filename == "a.eer.mdoc"


def test_wildcards_may_match_the_companions_too(tmp_path, run):
    write(tmp_path / "a.eer.mdoc", own_mdoc("a.eer"))
    write(tmp_path / "b.xml", epu_xml())
    make_movie(tmp_path / "a.eer")
    make_movie(tmp_path / "b_EER.eer")
    printed = run("convert", "*", "out", "--to", "mrc")
    assert sorted(Path(line).name for line in printed.out.split()) == ["a.mrc", "b_EER.mrc"]


def test_total_dose_auto(movie, tmp_path):
    options = {"total_dose": "auto", "group_dose": "6 e/Å^2"}
    detector = hs.load(movie, **options).metadata.Acquisition_instrument.Detector
    assert (detector.summed_frames, detector.total_dose) == (3, pytest.approx(24 * 0.64))
    hs.load(movie, last_frame=6).save(tmp_path / "b.eer")
    assert hs.load(tmp_path / "b.eer", **options).data.shape == (2, *SHAPE)
    with pytest.raises(OptionError, match="no mdoc or XML of this movie states its dose"):
        hs.load(make_movie(tmp_path / "c.eer"), **options)


def test_gain_auto(tmp_path):
    more = '<item name="eerGainReference">Images/300kV/own.gain</item>'
    path = make_movie(tmp_path / "grid" / "data" / "a_EER.eer", more=more)
    counts = hs.load(path).data
    write(path.with_name("a.xml"), epu_xml(gains=[("BM", "no.gain"), ("EF-Falcon", "x\\epu.gain")]))
    with pytest.raises(OptionError, match="own.gain or epu.gain is neither beside"):
        hs.load(path, gain="auto")
    for factor, name in enumerate(["grid/epu.gain", "own.gain", "grid/data/own.gain"], start=2):
        tifffile.imwrite(tmp_path / name, np.full(SHAPE, factor, "f4"))
        signal = hs.load(path, gain="auto")
        np.testing.assert_array_equal(signal.data, counts * factor)
        assert signal.metadata.Acquisition_instrument.Detector.gain_reference == Path(name).name
    with pytest.raises(OptionError, match="names a gain"):
        hs.load(make_movie(tmp_path / "b.eer"), gain="auto")


def test_auto_on_the_command_line(movie, run, tmp_path):
    write(f"{movie}.mdoc", own_mdoc("a.eer", GainReference="g.gain"))
    tifffile.imwrite(tmp_path / "g.gain", np.full(SHAPE, 2, "f4"))
    run(
        "convert",
        movie,
        "b.den",
        "--gain",
        "auto",
        "--total-dose",
        "auto",
        "--group-dose",
        "8 e/A^2",
    )
    expected = 2 * hs.load(movie).data.reshape(3, 4, *SHAPE).sum(1)
    np.testing.assert_array_equal(hs.load("b.den").data, expected)


def test_the_final_image_has_the_whole_dose(tmp_path):
    final = eer_files.page(
        [bytes(40)], (4, 5), 1, tags={258: 16, 65006: b'<m><item name="binning">2</item></m>'}
    )
    path = eer_files.tiff(
        tmp_path / "a.eer", [final, eer_files.page([eer_files.encode([], 80)], SHAPE)]
    )
    write(f"{path}.mdoc", own_mdoc("a.eer"))
    signal = hs.load(path, final_image=True)
    assert (dose_of(signal), signal.axes_manager["x"].scale) == (24, 0.16)


@pytest.mark.parametrize(
    ("pattern", "name", "companion", "expected"),
    [
        ("Foil*.xml", "a_EER.eer", "a.xml", (300, 75000, -3.25, 40.054, 0.106847, -0.438543)),
        ("one*", "a.eer", "a.eer.mdoc", (300, 33000, -4.5, 7.65892, 0.25654, -0.14282)),
        ("tilt*", "TS_01_000_0.0.mrc", "s.mdoc", (np.nan, 105000, -4, np.nan, 1, 0.0207936)),
    ],
)
def test_real_companions(samples, tmp_path, pattern, name, companion, expected):
    (source,) = (samples / "eer" / "companions").glob(pattern)
    shutil.copy(source, tmp_path / companion)
    (signal,) = eer.file_reader(make_movie(tmp_path / name, calibrated=False))
    tem = signal["metadata"]["Acquisition_instrument"]["TEM"]
    keys = ("beam_energy", "magnification", "defocus", "exposure_dose")
    found = [tem.get(key, np.nan) for key in keys]
    found += [signal["axes"][-1]["scale"], tem["Stage"]["x"]]
    assert found == pytest.approx(expected, rel=1e-5, nan_ok=True)
