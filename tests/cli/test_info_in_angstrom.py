"""info gives the pixel size of cryo-EM files in Å, as the summary for RELION does."""

import json

import pytest
from support import catalogue

CALIBRATION = ("--pixel-size", "0.083nm")


@pytest.fixture
def movie(tmp_path):
    return catalogue.build("eer", tmp_path / "movie").path


def test_a_movie_has_both_units(run, movie):
    assert run("info", movie, *CALIBRATION).out.count(" x 0.83 Å (0.083 nm)\n") == 2
    finer = run("info", movie, *CALIBRATION, "--upsampling", 2).out
    assert " x 0.415 Å (0.0415 nm) from -0.2075 Å\n" in finer


@pytest.mark.parametrize("name", ["a.mrc", "a.tif"])
def test_fractions_have_the_pixel_size_of_their_summary(run, movie, name):
    summary = run("convert", movie, name, *CALIBRATION, "--convention", "cryo-em").err
    assert " 0.83 Å\n" in summary
    assert run("info", name).out.count(" x 0.83 Å") >= 2


def test_json_keeps_the_units_of_the_signal(run, movie):
    (entry,) = json.loads(run("info", movie, *CALIBRATION, "--json").out)
    assert (entry["axes"][-1]["scale"], entry["axes"][-1]["units"]) == (0.083, "nm")


def test_the_pitch_of_a_sensor_and_other_formats_keep_their_units(run, movie, tmp_path):
    assert " x 14000 nm\n" in run("info", movie, "--pixel-size", "14um").out
    frames = catalogue.build("deep", tmp_path / "frames").path
    assert " x 0.083 nm\n" in run("info", frames, *CALIBRATION).out
