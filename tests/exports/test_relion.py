"""Our fractions and gain in RELION itself, which reads only movies of 4096 × 4096 pixels."""

import shutil
import subprocess

import mrcfile
import numpy as np
import pytest
import tifffile
from support import eer_files

from rsciio_detectors.cli import main

HAS_RELION = shutil.which("relion_convert_to_tiff") is not None
pytestmark = [
    pytest.mark.thorough,
    pytest.mark.skipif(not HAS_RELION, reason="RELION is not installed"),
]

SIDE = 4096


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """Return a folder with two gains, and a movie of seven frames in which some spots drift."""
    folder = tmp_path_factory.mktemp("originals")
    random = np.random.default_rng(3)
    spots = random.choice(SIDE * (SIDE - 8), 20_000, replace=False)
    frames = []
    for number in range(7):
        pixels = np.sort(spots) + number // 2 * (SIDE + 2)
        x, y = random.integers(0, 4, (2, len(pixels))).tolist()
        frames.append(list(zip(pixels.tolist(), x, y, strict=True)))
    eer_files.movie(folder / "a.eer", frames, (SIDE, SIDE))
    rows, columns = random.uniform(0.8, 1.2, (2, SIDE)).astype("f4")
    gain = np.outer(rows, columns)
    tifffile.imwrite(folder / "camera.gain", gain, rowsperstrip=1)
    mrcfile.write(folder / "legacy.mrc", gain)
    yield folder
    shutil.rmtree(folder)


@pytest.fixture
def project(originals, tmp_path, monkeypatch):
    """Work in a folder with those files, and remove its large outputs afterwards."""
    for path in originals.iterdir():
        (tmp_path / path.name).symlink_to(path)
    with monkeypatch.context() as patch:
        patch.chdir(tmp_path)
        yield tmp_path
    shutil.rmtree(tmp_path)


def convert(words):
    assert main(["convert", *words.split(), "--convention", "cryo-em"]) == 0


def relion(words):
    """Run one of RELION's programs, and return all that it printed."""
    done = subprocess.run(f"relion_{words}".split(), capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def correct_motion(project, movies, flags):
    """Import movies and align them. Return the micrograph, and what was printed."""
    optics = "--angpix 0.8 --kV 300 --Cs 2.7 --Q0 0.1 --beamtilt_x 0 --beamtilt_y 0"
    relion(
        f"import --do_movies --optics_group_name g {optics} --i {movies} --odir ./ "
        "--ofile movies.star"
    )
    # Without --skip_defect, RELION fills the pixels that it takes as hot with random values.
    printed = relion(f"run_motioncorr --i movies.star --o MC/ --use_own --skip_defect {flags}")
    micrograph = mrcfile.read(project / "MC/a.mrc")
    shutil.rmtree(project / "MC")
    return micrograph, printed


@pytest.mark.parametrize(
    ("factor", "gain", "flags"),
    [(1, "camera.gain", ""), (2, "camera.gain", ""), (1, "legacy.mrc", "--gain-mode mean-divide")],
)
def test_fractions_and_gain_equal_those_that_relion_makes(project, factor, gain, flags):
    relion(
        f"convert_to_tiff --i a.eer --o R/ --eer_grouping 3 --eer_upsampling {factor} --gain {gain}"
    )
    convert(f"a.eer ours.tif --group-frames 3 --upsampling {factor}")
    convert(f"{gain} ours.mrc --upsampling {factor} {flags}")
    ours = tifffile.imread("ours.tif")
    assert ours.shape == (2, SIDE * factor, SIDE * factor)
    assert ours.sum() == 6 * 20_000
    assert np.array_equal(ours, tifffile.imread("R/a.tif"))
    rounding = 3e-7 if flags else 0  # of a gain that has to be inverted
    theirs = mrcfile.read("R/gain-reference.mrc")
    assert theirs.shape == ours.shape[1:]
    assert np.allclose(mrcfile.read("ours.mrc"), theirs, rtol=rounding, atol=0)


def test_motion_correction_gives_the_micrograph_of_the_movie(project):
    expected, _ = correct_motion(project, "a.eer", "--gainref camera.gain --eer_grouping 2")
    # The spots of three fractions of two frames have been brought together.
    assert expected.max() > 5
    convert("camera.gain gain.mrc")
    for name in ("a.tif", "a.mrcs"):
        convert(f"a.eer {name} --group-frames 2")
        micrograph, printed = correct_motion(project, name, "--gainref gain.mrc")
        assert np.array_equal(micrograph, expected)
        assert "warning" not in printed.lower()


@pytest.mark.parametrize("name", ["f.tif", "f.mrcs"])
@pytest.mark.parametrize(("flags", "size"), [("--upsampling 2", 0.4), ("--binning 2", 1.6)])
def test_relion_reads_the_pixel_size(run, random, tmp_path, name, flags, size):
    frames = [eer_files.random_events(random, 1024, 0.1) for _ in range(4)]
    eer_files.movie(tmp_path / "a.eer", frames, (32, 32))
    convert(f"a.eer {name} {flags}")
    printed = relion(f"image_handler --i {name} --stats")
    assert float(printed.split("angpix =")[1].split()[0]) == pytest.approx(size)
