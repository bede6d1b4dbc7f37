"""``validate`` compares the doses that a movie states with its events."""

from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
from support import eer_files

from rsciio_detectors import iter_events, write_events
from rsciio_detectors.eer.source import EERFrames

SHAPE = (30, 41)
PIXELS = 30 * 41
COUNTS = np.array([50, 0, 61, 47, 55, 58, 43, 52])
DOSES = COUNTS / PIXELS


def movie(doses=DOSES, total=None, damaged=None):
    """Write a movie that states its doses to six decimals, as a camera does."""
    if total is None:
        total = DOSES.sum()
    pages = []
    for number, (count, dose) in enumerate(zip(COUNTS, doses, strict=True)):
        item = "" if np.isnan(dose) else f'<item name="dose" unit="e/pixel">{dose:.6f}</item>'
        tags = {65002: f"<metadata>{item}</metadata>".encode()}
        if not number:
            more = f'<item name="totalDose" unit="e/pixel">{total:.6f}</item>'
            tags[65001] = eer_files.ACQUISITION.format(frames=8, exposure=1, more=more).encode()
        strip = eer_files.encode([(7 * k, 1, 2) for k in range(count)], PIXELS)
        if number == damaged:
            strip = b"\xff" * len(strip)
        pages.append(eer_files.page([strip], SHAPE, tags=tags))
    return eer_files.tiff(Path("a.eer"), pages)


@pytest.mark.parametrize(
    "stated",
    [
        {},
        {"total": DOSES.round(6).sum()},
        {"doses": 0 * DOSES, "total": 0},
        {"doses": np.where(COUNTS > 55, np.nan, DOSES)},
    ],
)
def test_right_or_unknown_doses_are_valid(stated, run):
    assert run("validate", movie(**stated)).out == "a.eer: valid\n"


def test_the_frames_that_differ_are_named(run):
    doses = DOSES + np.array([0, 0, 2e-6, 0, -2e-6, 1 / PIXELS, 1e-3, 0])
    (line,) = run("validate", movie(doses), status=1).out.splitlines()
    assert line.endswith(
        "in 4 of 8 frames (2, 4 to 6): frame 2 states 0.049595 e/pixel, and has 0.049593"
    )


@pytest.mark.parametrize("doses", [DOSES, np.nan * DOSES])
def test_a_total_that_differs(doses, run):
    report = run("validate", movie(doses, total=0.29757), status=1).out
    assert report == "a.eer: totalDose states 0.297570 e/pixel, and the frames have 0.297561\n"


def test_a_damaged_frame_shifts_no_number_and_excuses_the_total(run):
    doses = np.where(np.arange(8) == 5, 0.5, DOSES)
    damage, dose = run("validate", movie(doses, damaged=2), status=1).out.splitlines()
    assert damage.startswith("a.eer: frame 2 ")
    assert "in 1 of 7 frames (5)" in dose


def test_each_frame_is_decoded_once(run, monkeypatch):
    decoded = []
    read_streams = EERFrames.read_streams

    def note(frames):
        decoded.extend(frames.index["number"])
        return read_streams(frames)

    monkeypatch.setattr(EERFrames, "read_streams", note)
    run("validate", movie())
    assert sorted(decoded) == list(range(8))


@pytest.mark.parametrize("upsampling", [1, 2, 4])
def test_what_the_writer_makes_is_valid(upsampling, run):
    part = {"upsampling": upsampling, "first_frame": 1, "last_frame": 6}
    write_events("b.eer", iter_events(movie(), **part), like="a.eer", **part)
    hs.load("a.eer", upsampling=upsampling).inav[2:].isig[:20, :10].save("c.eer")
    run("convert", "a.eer", "d.eer", "--first-frame", 3, "--upsampling", upsampling)
    assert run("validate", "b.eer", "c.eer", "d.eer").out.count(": valid") == 3
    expected = hs.load("a.eer", first_frame=3, upsampling=upsampling)
    assert np.array_equal(hs.load("d.eer").data, expected.data)


def test_advice_is_spelled_as_flags(run):
    assert "--remainder keep" in run("validate", movie(), "--fractions", 3, status=1).out
