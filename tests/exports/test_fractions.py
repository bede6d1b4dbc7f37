"""From a movie to what programs for cryo-EM read."""

import struct
from pathlib import Path

import hyperspy.api as hs
import mrcfile
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from support import catalogue, eer_files

from rsciio_detectors import FormatError, FormatWarning, write_events
from rsciio_detectors.eer.gains import correction

SHAPE = (24, 40)


@pytest.fixture
def events(random, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = [eer_files.random_events(random, 960, 0.1) for _ in range(14)]
    eer_files.movie(Path("a.eer"), frames, SHAPE)
    return frames


def summed(events, edges, factor=1):
    frames = np.array([eer_files.image(frame, SHAPE, factor) for frame in events[: edges[-1]]])
    return np.add.reduceat(frames, edges[:-1])


def as_relion_reads(path):
    """Return the frames and the pixel size in Å, by the rules of that program."""
    if path.endswith("mrc"):
        content = Path(path).read_bytes()
        nx, ny, nz, mode, _, _, _, mx, _, _, length = struct.unpack_from("<10if", content)
        kind = {0: "i1", 1: "<i2", 2: "<f4", 6: "<u2", 12: "<f2"}[mode]
        return np.frombuffer(content, kind, offset=1024).reshape(nz, ny, nx), length / mx
    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages[0]
        assert page.dtype in ("u1", "u2", "i2", "f4")
        assert page.compression in (1, 5, 8)
        assert not page.is_tiled
        pixels, per = page.tags["XResolution"].value
        unit = {2: 2.54e8, 3: 1e8}[page.tags["ResolutionUnit"].value]
        return np.array([each.asarray()[::-1] for each in tiff.pages]), unit * per / pixels


@pytest.mark.parametrize("factor", [1, 2, 4])
@pytest.mark.parametrize("words", ["f.mrc", "f.tif", "f.tif --compression deflate"])
def test_relion_gets_the_pixels_and_the_pixel_size_of_the_movie(events, run, words, factor):
    flags = f"--fractions 3 --remainder keep --upsampling {factor} --convention cryo-em"
    run("convert", "a.eer", *words.split(), *flags.split())
    frames, pixel = as_relion_reads(words[:5])
    assert_array_equal(frames, summed(events, [0, 4, 8, 14], factor))
    assert pixel == pytest.approx(0.8 / factor, rel=1e-6)


@pytest.mark.parametrize("compression", ["lzw", "deflate", "none"])
def test_a_tiff_keeps_stored_order_and_its_calibration(events, run, compression):
    run("convert", "a.eer", "f.tif", "--fractions", 7, "--compression", compression)
    loaded, movie = hs.load("f.tif"), hs.load("a.eer", fractions=7)
    assert_array_equal(loaded.data, summed(events, range(0, 15, 2)))
    for number in range(3):
        ours, theirs = movie.axes_manager[number], loaded.axes_manager[number]
        assert (theirs.scale, theirs.units) == (pytest.approx(ours.scale), ours.units)


def test_a_tiff_claims_no_pixel_size_that_is_not_known(events, run):
    hs.signals.Signal2D(np.ones((2, 3, 4), "u2")).save("b.den")
    run("convert", "b.den", "b.tif")
    with tifffile.TiffFile("b.tif") as tiff:
        assert tiff.pages[0].tags["ResolutionUnit"].value == 1


@pytest.mark.parametrize("lazy", [False, True])
def test_fractions_are_exactly_so_many(events, lazy):
    with pytest.warns(FormatWarning, match="dropped the last 4 frames"):
        assert_array_equal(
            hs.load("a.eer", fractions=5, lazy=lazy).data, summed(events, range(0, 11, 2))
        )
    kept = {"fractions": 5, "remainder": "keep", "lazy": lazy}
    expected = summed(events, [0, 2, 4, 6, 8, 14])
    assert_array_equal(hs.load("a.eer", **kept).data, expected)
    assert_array_equal(hs.load("a.eer", view="virtual", **kept).data, expected.sum((1, 2)))
    with pytest.raises(ValueError, match="more than the 14 frames"):
        hs.load("a.eer", fractions=15)


@pytest.mark.parametrize("name", ["deep", "clog", "pmf", "den", "t3p"])
def test_every_format_has_fractions(name, tmp_path):
    case = catalogue.build(name, tmp_path / name)
    options = case.options | ({"frame_time": "1 us", "last_frame": 5} if name == "t3p" else {})
    frames = hs.load(case.path, **options).data
    frames = frames.reshape(-1, *frames.shape[-2:])
    found = hs.load(case.path, fractions=2, remainder="keep", **options).data
    half = len(frames) // 2
    assert_allclose(found, [frames[:half].sum(0), frames[half:].sum(0)], rtol=1e-6)


def test_total_dose_serves_a_movie_that_states_none(events):
    movie = hs.load("a.eer", total_dose="28 e/A^2", group_dose="4 e/A^2")
    assert_array_equal(movie.data, summed(events, range(0, 15, 2)))
    detector = movie.metadata.Acquisition_instrument.Detector
    assert (detector.total_dose, detector.total_dose_units) == (pytest.approx(17.92), "e/pixel")


def test_defects_come_from_a_list_or_a_mask_without_a_gain(events):
    Path("bad.txt").write_text("5 3 1 1\n")
    mask = np.zeros(SHAPE, bool)
    mask[3, 5] = True
    expected = summed(events, [0, 14])[0].astype(float)
    expected[3, 5] = (expected[2:5, 4:7].sum() - expected[3, 5]) / 8
    for defects in ("bad.txt", mask):
        assert_allclose(hs.load("a.eer", defects=defects, sum_frames=True).data, expected, 1e-6)
    Path("bad.txt").write_text("5 3 1 1\n5 3\n")
    with pytest.raises(FormatError, match="line 2"):
        hs.load("a.eer", defects="bad.txt")


@pytest.mark.parametrize("extension", ["hspy", "rpl", "npy"])
def test_a_gain_is_any_image_and_turns_by_quarters(events, random, extension):
    gain = random.uniform(0.5, 2, SHAPE[::-1]).astype("f4")
    name = f"gain.{extension}"
    np.save(name, gain) if extension == "npy" else hs.signals.Signal2D(gain).save(name)
    found = hs.load("a.eer", gain=name, gain_rotate=1, sum_frames=True)
    assert_allclose(found.data, summed(events, [0, 14])[0] * gain.T[::-1], 1e-6)


def test_a_gain_is_exported_as_multipliers_on_the_grid_of_the_fractions(events, run, random):
    gain = random.uniform(0.5, 2, SHAPE).astype("f4")
    defects = b"<defects><point>5,3</point><col>7-8</col></defects>"
    tifffile.imwrite("a.gain", gain, extratags=[(65100, 7, len(defects), defects)])
    run("convert", "a.gain", "gain.mrc", "--convention", "cryo-em", "--upsampling", 2)
    assert Path("gain_defects.txt").read_text() == "14 0 4 48\n10 6 2 2\n"
    gain[3, 5] = gain[:, 7:9] = 0
    assert_array_equal(as_relion_reads("gain.mrc")[0][0], np.kron(gain, np.ones((2, 2))))


def test_a_legacy_gain_is_inverted_for_fractions(events, run):
    mrcfile.write("old.mrc", np.tile(np.float32([1, 3]), (24, 20)))
    run("convert", "old.mrc", "new.mrc", "--convention", "cryo-em", "--gain-mode", "mean-divide")
    assert_allclose(mrcfile.read("new.mrc")[0, :2], [2, 2 / 3], 1e-6)


def test_a_smaller_mode_is_refused_if_values_would_change(events, run):
    run("convert", "a.eer", "f.mrc", "--fractions", 2, "--mrc-mode", 0)
    frames = as_relion_reads("f.mrc")[0]
    assert frames.dtype == "i1"
    assert_array_equal(frames, summed(events, [0, 7, 14]))
    assert mrcfile.validate("f.mrc")
    hs.signals.Signal2D(np.full((2, 3, 4), 128, "u1")).save("b.den")
    assert "would change" in run("convert", "b.den", "b.mrc", "--mrc-mode", 0, status=1).err
    assert not list(Path().glob("*b.mrc*"))


def test_a_batch_reads_the_gain_once_and_resumes(events, run, monkeypatch):
    for name in "bcde":
        eer_files.movie(Path(f"{name}.eer"), events[::-1], SHAPE)
    tifffile.imwrite("a.gain", np.full(SHAPE, 2, "f4"))
    reads, read = [], correction.read_gain
    monkeypatch.setattr(correction, "read_gain", lambda gain: reads.append(gain) or read(gain))
    words = "convert", "*.eer", "out", "--to", "mrc", "--gain", "a.gain", "--fractions", 2
    assert len(run(*words).out.split()) == 5
    assert reads == ["a.gain"]
    assert_array_equal(mrcfile.read("out/e.mrc"), 2 * summed(events[::-1], [0, 7, 14]))
    Path("out/c.mrc").unlink()
    assert "--skip-existing" in run(*words, status=1).err
    Path("out/c.mrc").unlink()
    assert run(*words, "--skip-existing").out.split() == [str(Path("out/c.mrc"))]


@pytest.mark.parametrize(("side", "factor"), [(4096, 2), (2048, 1), (8192, 1)])
def test_a_movie_that_relion_would_misread_gives_a_warning(tmp_path, side, factor):
    events = {"frame": [0], "x": [1], "y": [1]}
    with pytest.warns(FormatWarning, match=f"RELION would misread .* {side} x {side}"):
        write_events(tmp_path / "a.eer", events, frame_shape=(side, side), upsampling=factor)


def test_the_items_of_a_part_of_a_movie_describe_that_part(events, run):
    run("convert", "a.eer", "b.eer", "--last-frame", 5)
    with tifffile.TiffFile("b.eer") as tiff:
        items = tiff.eer_metadata
    assert (items["numberOfFrames"], items["exposureTime"]) == (5, pytest.approx(5 / 250))
    assert items["totalDose"] == pytest.approx(sum(map(len, events[:5])) / 960)


def test_a_batch_with_unequal_fractions_gives_a_warning_whose_advice_works(events, run):
    eer_files.movie(Path("b.eer"), events[:6], SHAPE)
    words = ("convert", "a.eer", "b.eer", "out", "--to", "tif", "--convention", "cryo-em")
    assert "--group-frames 3" in run(*words, "--fractions", 2).err
    assert "make them equal" not in run(*words, "--overwrite", "--group-frames", 3).err
