"""The advice in a message works when it is followed."""

import re

import h5py
import hyperspy.api as hs
import pytest
from support import catalogue
from support import timepix_files as tpx

from rsciio_detectors import OptionError, read_events, read_sparse
from rsciio_detectors.cli import main
from rsciio_detectors.cli.flags import spell_as_flags


@pytest.mark.parametrize(
    ("name", "flags", "advice"),
    [
        ("den", "--group-frames 5", "--remainder keep"),
        ("den", "--navigation-shape 4 4", "--navigation-shape 4 3"),
        ("den", "--navigation-shape 2 2 --repeats 20", "--repeats 3"),
        ("deep", "--upsampling 2", "--counting"),
        ("t3p", "--size-window 1 2", "--counting"),
        ("t3p", "--frame-time 1ms --navigation-shape 4 50", "--navigation-shape 4 3"),
    ],
)
def test_advice_can_be_typed_as_it_stands(name, flags, advice, run, tmp_path, capsys):
    words = ["info", str(catalogue.build(name, tmp_path).path), *flags.split()]
    main(words)
    assert re.search(rf"{advice}\b", capsys.readouterr().err)
    assert not run(*words, *advice.split()).err


def test_advice_for_a_truncated_file(run, tmp_path):
    path = catalogue.build("den-legacy", tmp_path / "run=1 b").path
    path.write_bytes(path.read_bytes()[:-9])
    error = run("info", path, status=1).err
    assert str(path) in error
    assert "give its --dtype with --salvage" in error
    assert "salvaged 11 frames" in run("info", path, "--dtype", "float32", "--salvage").err


def test_only_keywords_are_spelled_as_flags():
    message = "the mask in frame_time.txt has 'run=3' and width=8, and last_frame=None"
    assert spell_as_flags(message) == message
    spelled = spell_as_flags('drop group_frames, or give start_unit="ns"; run=0 picks one')
    assert spelled == "drop --group-frames, or give --start-unit ns; --run 0 picks one"


def test_the_options_that_pick_one_signal_are_those_of_the_format(random, tmp_path):
    configuration = catalogue.build("bpc", tmp_path).path
    with pytest.raises(OptionError, match=r"pick one with matrix=$"):
        read_sparse(configuration, chip="Timepix")
    assert read_sparse(configuration, chip="Timepix", matrix="mask").shape == (1, 256**2)

    frames = tpx.random_frames(random, (3, 6, 8))
    path = tpx.hdf5(tmp_path / "a.h5", frames.astype("u8"), {"ToT": frames}, "monday")
    with h5py.File(path, "a") as root:
        root.copy("monday", "tuesday")
    with pytest.raises(OptionError, match=r"pick one with group=$"):
        read_events(path, subframe="ToT")
    assert read_events(path, subframe="ToT", group="tuesday")["value"].sum() == frames.sum()


@pytest.mark.parametrize(
    ("name", "options", "ending"),
    [
        ("den", {"view": "radial", "bin_width": "1 keV"}, "give it in pixels"),
        ("den", {"view": "radial", "bin_width": "1 mrad"}, "or give pixel_size in mrad"),
        ("den", {"navigation_shape": (20, 2), "repeats": 20}, "without repeats, .* 12 positions.*"),
        ("eer", {"group_dose": "9 e/pixel"}, r"a group would take \d+ frames, but there are 12"),
    ],
)
def test_no_advice_that_would_fail(name, options, ending, tmp_path):
    with pytest.raises(OptionError, match=f"{ending}$"):
        hs.load(catalogue.build(name, tmp_path).path, **options)
