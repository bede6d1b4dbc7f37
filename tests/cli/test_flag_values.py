"""The ways to type the values of a flag, and where they end."""

import math
import shlex

import hyperspy.api as hs
import pytest
from support import catalogue

from rsciio_detectors.cli import convert, main
from rsciio_detectors.cli.flags import flag_of, reader_flags, reader_options, writer_options


@pytest.fixture
def parse(monkeypatch, tmp_path):
    """Return a function that gives the options and the files of a conversion."""
    monkeypatch.chdir(tmp_path)
    calls = []
    monkeypatch.setattr(convert, "run", calls.append)

    def call(line):
        assert main(["convert", *shlex.split(line)]) == 0
        parsed = calls.pop()
        options = reader_options(parsed) | writer_options(parsed)
        pairs = {name: tuple(value) for name, value in options.items() if isinstance(value, list)}
        return options | pairs, [*parsed.files, parsed.output]

    return call


@pytest.mark.parametrize(
    ("name", "typed", "value"),
    [
        ("pixel_size", "1nm", "1nm"),
        ("pixel_size", "1nm 2nm", ("1nm", "2nm")),
        ("pixel_size", "1nm,2nm", ("1nm", "2nm")),
        ("pixel_size", "1Å '2 Å' 3um", ("1Å", "2 Å", "3um")),
        ("pixel_size", "'0.1 1/nm' '0.2 nm^-1'", ("0.1 1/nm", "0.2 nm^-1")),
        ("time_offset", "-20us", "-20us"),
        ("time_offset", "'-20 us'", "-20 us"),
        ("time_offset", "-.5e-3s", "-.5e-3s"),
        ("time_window", "-20us -5us", ("-20us", "-5us")),
        ("time_window", "'-20 us' none", ("-20 us", None)),
        ("time_window", "-20us,5us", ("-20us", "5us")),
        ("value_window", "-inf -1e3", (-math.inf, -1000)),
        ("navigation_shape", "4 3", (4, 3)),
        ("navigation_shape", "4,3", (4, 3)),
        ("first_frame", "-3", -3),
        ("beam_center", "auto", "auto"),
        ("beam_center", "-1.5 -2e1", (-1.5, -20)),
        ("beam_center", "-1,2", (-1, 2)),
        ("scan_step", "2nm", "2nm"),
        ("scan_step", "2nm '3 µm'", ("2nm", "3 µm")),
        ("detector", "weights.npy", "weights.npy"),
        ("detector", "5mrad none", ("5mrad", None)),
        ("detector", "0 '0.5 nm**-1'", (0, "0.5 nm**-1")),
        ("detector", "'1 1/Å' '2 Å⁻¹'", ("1 1/Å", "2 Å⁻¹")),
        ("detector", "bf=0,5 df=ring.npy", {"bf": (0, 5), "df": "ring.npy"}),
        ("calibration", "chip.xml", "chip.xml"),
        ("calibration", "1.6 -25 200 2", (1.6, -25, 200, 2)),
        ("calibration", "-1,2,3,4", (-1, 2, 3, 4)),
        ("chunks", "-1 4", (-1, 4)),
        ("rollover", "", True),
        ("rollover", "false", False),
        ("rollover", "1024", 1024),
        ("threshold", "-1e-3", -0.001),
        ("remainder", "keep", "keep"),
        ("sum_frames", "", True),
    ],
)
def test_a_flag_takes_its_values_and_no_file(name, typed, value, parse):
    flag = f"{flag_of(name)} {typed}"
    files = ["2024.t3pa", "1nm.hspy"]
    for line in ("{0} {1} {2}", "{1} {0} {2}", "{1} {2} {0}"):
        assert parse(line.format(flag, *files)) == ({name: value}, files)


def test_every_flag_of_a_quantity_takes_a_negative_one(parse):
    names = [name for name, each in reader_flags().items() if "uantit" in each.kind.description]
    assert len(names) >= 10
    for name in names:
        expected = "-2us"
        typed = expected
        if reader_flags()[name].kind.flag.get("nargs"):
            expected = ("-2us", "-1us")
            typed = " ".join(expected)
        assert parse(f"a b {flag_of(name)} {typed}") == ({name: expected}, ["a", "b"])


def test_a_short_flag_and_a_folder_that_looks_like_a_value(parse):
    assert parse("a b --pixel-s 1nm 2nm") == ({"pixel_size": ("1nm", "2nm")}, ["a", "b"])
    assert parse("a --pixel-size 1nm 2024out --to mrc") == ({"pixel_size": "1nm"}, ["a", "2024out"])
    assert parse("--scan-step 1nm -- 2nm -3") == ({"scan_step": "1nm"}, ["2nm", "-3"])


def test_a_flag_without_its_value_is_an_error(parse, capsys):
    with pytest.raises(SystemExit):
        parse("a b --time-window -2us --salvage")
    assert "--time-window: expected 2 arguments" in capsys.readouterr().err


def test_two_sizes_reach_the_axes(run, tmp_path):
    path = catalogue.build("den", tmp_path).path
    run("convert", "--pixel-size", "1mm", "2mm", path, "b.hspy")
    assert [axis.scale for axis in hs.load("b.hspy").axes_manager.signal_axes] == [1, 2]
