"""The table of options, and what is made from it."""

import inspect
import pickle

import hyperspy.api as hs
import numpy as np
import pytest
from support import built_in, catalogue

from rsciio_detectors import deep, eer, read_events, ripple, write_events
from rsciio_detectors.cli import main
from rsciio_detectors.core.options.given import all_reading_options, options_of, own_options
from rsciio_detectors.core.options.option import SIGNAL, TABLE
from rsciio_detectors.core.options.table import FEATURES, READING


def test_every_option_applies_to_some_format_and_can_explain_its_refusal():
    used = {
        k
        for plugin in built_in().values()
        for use in (SIGNAL, TABLE)
        for k in options_of(plugin, use)
    }
    own = {name for plugin in built_in().values() for name in own_options(plugin)}
    assert used == READING.keys() | own
    needed = {
        word for option in READING.values() for word in option.needs.replace("|", " ").split()
    }
    assert needed <= FEATURES.keys()


def test_an_option_of_one_format_is_declared_in_that_format():
    for name in READING:
        takers = [
            plugin
            for plugin in built_in().values()
            if name in options_of(plugin, SIGNAL) | options_of(plugin, TABLE)
        ]
        assert len(takers) > 1, name
    assert "mmap_mode" in all_reading_options()


def test_a_signature_has_the_options_that_apply_and_no_other():
    of_movies, of_puddles = (inspect.signature(each.file_reader).parameters for each in (eer, deep))
    assert of_movies.keys() >= {"gain", "mask", "upsampling", "sum_frames"}
    assert of_puddles.keys() >= {"counting", "mask", "value_window", "bin_width"}
    assert not of_movies.keys() & {"counting", "tot_window", "options", "keywords"}
    assert not of_puddles.keys() & {"gain", "time_window", "clusters"}
    assert (of_movies["upsampling"].default, of_movies["correct_defects"].default) == (1, True)
    assert "gain" not in deep.file_reader.__doc__.replace("again", "")
    assert "tot_window" in inspect.signature(read_events).parameters
    assert "bit_depth : int" in deep.file_writer.__doc__


def test_ripple_keeps_the_order_of_its_arguments(tmp_path):
    case = catalogue.build("rpl", tmp_path)
    (signal,) = ripple.file_reader(case.path, True, None, "utf-8", (5,))
    assert signal["data"].chunks[0] == (5, 5, 2)
    with pytest.raises(TypeError, match="positional"):
        eer.file_reader(case.path, False, 2)


def test_readers_and_their_errors_can_be_pickled():
    assert pickle.loads(pickle.dumps(eer.file_reader)) is eer.file_reader
    with pytest.raises(TypeError) as caught:
        eer.file_reader("a.eer", gian=1)
    assert str(pickle.loads(pickle.dumps(caught.value))).endswith("did you mean gain?")


@pytest.mark.parametrize(
    ("name", "option", "message"),
    [
        (
            "eer",
            {"counting": True},
            "counting does not apply to EER files: .* not yet particles",
        ),
        ("deep", {"tot_window": (1, 2)}, "does not apply to DEEP files: .* time over threshold"),
        (
            "t3p",
            {"tot_windw": (1, 2)},
            "not an option of TimepixEvents files; did you mean tot_window",
        ),
        ("t3p", {"tot_window": 5}, r"tot_window must be a pair \(low, high\)"),
        ("t3p", {"tot_window": ("1 keV", None)}, "tot_window takes plain numbers"),
        ("t3p", {"energy_window": ("1 keV", None)}, "energy_window needs calibration="),
        ("t3p", {"size_window": (1, 2)}, "size_window needs counting=True"),
        ("clog", {"tot_window": (1, 2)}, "its values are keV"),
    ],
)
def test_refusals_are_in_the_user_s_words(name, option, message, tmp_path):
    path = catalogue.build(name, tmp_path).path
    for read in (hs.load, read_events):
        with pytest.raises((TypeError, ValueError), match=message):
            read(path, **option)


def test_options_of_the_other_use_and_of_writers(tmp_path):
    path = catalogue.build("t3p", tmp_path).path
    with pytest.raises(TypeError, match="binning does not apply here: it is for loading a signal"):
        read_events(path, binning=2)
    with pytest.raises(TypeError, match="it is for read_events"):
        hs.load(path, clusters=True)
    with pytest.raises(TypeError, match="did you mean bit_depth"):
        hs.signals.Signal2D(np.ones((2, 2), int)).save(tmp_path / "b.deep", bitdepth=3)
    with pytest.raises(TypeError, match="did you mean sidecar"):
        write_events(tmp_path / "b.t3p", read_events(path), side_car=False)


def test_help_for_a_file_shows_its_flags_only(capsys):
    def shown(*words):
        with pytest.raises(SystemExit):
            main(words)
        return "".join(capsys.readouterr())

    assert all(flag in shown("info", "--help") for flag in ("--gain", "--tot-window", "--chip"))
    assert "--gain" in shown("info", "a.eer", "--help")
    assert "--tot-window" not in shown("info", "a.eer", "--help")
    assert "did you mean --sum-frames?" in shown("info", "a.eer", "--sum-farmes")
