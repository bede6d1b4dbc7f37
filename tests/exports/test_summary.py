"""The numbers for RELION that a conversion for cryo-EM prints."""

from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
from support import eer_files

CRYO_EM = ("--convention", "cryo-em")
BATCH = ("a.eer", "b.eer", "out", "--to", "tif", *CRYO_EM)
DETECTED = "e/Å², only detected, which is less than on the specimen"


def write_movie(name, frames=14, states_dose=True):
    """Write a movie whose pixels of 0.8 Å detect 0.25 e/Å² in each frame."""
    events = [(pixel, 0, 0) for pixel in range(0, 256, 4)]
    dose = f'<item name="totalDose" unit="e/pixel">{0.16 * frames}</item>'
    eer_files.movie(Path(name), [events] * frames, (20, 20), more=dose * states_dose)


def read_summary(text):
    lines = [line.split(":", 1) for line in text.splitlines() if line.startswith("  ")]
    return {name.strip(): value.strip() for name, value in lines}


@pytest.mark.parametrize(
    ("flags", "pixel_size", "frames", "dose"),
    [
        ("", "0.8 Å", "1", 0.25),
        ("--fractions 3", "0.8 Å", "4", 1),
        ("--fractions 3 --upsampling 2", "0.4 Å", "4", 1),
        ("--fractions 3 --binning 2", "1.6 Å", "4", 1),
        ("--fractions 3 --binning 3", "2.4 Å", "4", 1),
        ("--fractions 3 --pixel-size 1.6A", "1.6 Å", "4", 0.25),
        ("--fractions 3 --first-frame 8", "0.8 Å", "2", 0.5),
        ("--fractions 3 --remainder keep", "0.8 Å", "4 (but some have 6,", 1),
        ("--group-frames 8 --remainder keep", "0.8 Å", "8 (but some have 6,", 2),
        ("--fractions 3 --remainder spread", "0.8 Å", "5 (but some have 4,", 1.25),
        ("--sum-frames", "0.8 Å", "14", 3.5),
    ],
)
def test_the_summary_is_that_of_the_fractions(run, flags, pixel_size, frames, dose):
    write_movie("a.eer")
    printed = run("convert", "a.eer", "f.mrc", *CRYO_EM, *flags.split())
    summary = read_summary(printed.err)
    assert printed.out == "f.mrc\n"
    assert summary["Pixel size"] == pixel_size
    assert summary["Voltage"].startswith("unknown")
    assert summary["Frames in a fraction"].removesuffix(" and a dose in proportion)") == frames
    assert summary["Dose of a fraction"] == f"{dose} {DETECTED}"


@pytest.mark.parametrize("flags", ["", "--upsampling 2", "--pixel-size 2A", "--remainder keep"])
def test_a_given_dose_is_shared_by_all_frames_of_the_movie(run, flags):
    write_movie("a.eer", states_dose=False)
    words = ("convert", "a.eer", "f.tif", *CRYO_EM, "--fractions", 3, *flags.split())
    assert read_summary(run(*words).err)["Dose of a fraction"].startswith("unknown")
    summary = read_summary(run(*words, "--overwrite", "--total-dose", "28 e/A^2").err)
    assert summary["Dose of a fraction"] == "8 e/Å², by the total dose that was given"


@pytest.mark.parametrize(
    ("flags", "dose"),
    [
        ("--fractions 3", "2 e/Å², on the specimen"),
        ("--fractions 3 --remainder keep --upsampling 2", "2 e/Å², on the specimen"),
        ("--fractions 3 --remainder spread --binning 2", "2.5 e/Å², on the specimen"),
        ("--fractions 3 --first-frame 8", "1 e/Å², on the specimen"),
        ("--group-dose 1.4e/A^2 --total-dose auto", "1.5 e/Å², on the specimen"),
        ("--fractions 3 --total-dose 14e/A^2", "4 e/Å², by the total dose that was given"),
    ],
)
def test_an_mdoc_gives_the_voltage_and_the_dose_on_the_specimen(run, flags, dose):
    write_movie("a.eer")
    Path("a.eer.mdoc").write_text("Voltage = 300\n\n[FrameSet = 0]\nExposureDose = 7\n")
    summary = read_summary(run("convert", "a.eer", "f.tif", *CRYO_EM, *flags.split()).err)
    assert summary["Voltage"] == "300 kV"
    assert summary["Dose of a fraction"] == dose


def test_nothing_is_made_up_for_a_stack_that_states_nothing(run):
    hs.signals.Signal2D(np.ones((3, 4, 4), "u1")).save("a.hspy")
    summary = read_summary(run("convert", "a.hspy", "f.mrc", *CRYO_EM).err)
    assert [value.split()[0] for value in summary.values()] == ["unknown"] * 4


def test_only_fractions_that_were_written_for_cryo_em_have_a_summary(run):
    write_movie("a.eer")
    assert not run("convert", "a.eer", "f.mrc").err
    assert not run("convert", "a.eer", "f.mrc", *CRYO_EM, "--skip-existing").err


def test_a_batch_gives_ranges_and_counts_what_is_unknown(run):
    write_movie("a.eer", 12)
    write_movie("b.eer", 6)
    write_movie("c.eer", 6, states_dose=False)
    summary = read_summary(run("convert", "c.eer", *BATCH, "--fractions", 3).err)
    assert summary["Pixel size"] == "0.8 Å"
    assert summary["Frames in a fraction"] == "2 to 4"
    expected = f"0.5 to 1 {DETECTED}, in 2 of 3; unknown in 1 of 3"
    assert summary["Dose of a fraction"].startswith(expected)


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--fractions 2 --total-dose 9e/A^2", "3, and without --fractions"),
        ("--group-dose 3e/A^2 --total-dose 6e/A^2", "3, and without --group-dose"),
        ("--group-frames 4 --remainder keep", "4, and without --remainder"),
        ("--fractions 3 --remainder keep", "2, and without --fractions and --remainder"),
    ],
)
def test_any_batch_of_unequal_fractions_is_told_how_to_make_them_equal(run, flags, advice):
    write_movie("a.eer", 14)
    write_movie("b.eer", 6)
    assert f"--group-frames {advice}\n" in run("convert", *BATCH, *flags.split()).err
    again = run("convert", *BATCH, "--overwrite", "--group-frames", advice[0]).err
    assert "make them equal" not in again
    assert read_summary(again)["Frames in a fraction"] == advice[0]
