"""Which fields the dialog shows for a file, and how it words a message. None of it needs Qt."""

import numpy as np
import pytest
from support import catalogue, eer_files, tpx3_files
from support import timepix_files as tpx

from rsciio_detectors.core.io.archives import find_reading_plugin
from rsciio_detectors.gui.fitting import fit_options
from rsciio_detectors.gui.labels import blame_field, use_labels
from rsciio_detectors.gui.survey import survey_file


def survey(path, **keywords):
    return survey_file(str(path), find_reading_plugin(path), keywords)


def fit(path, **keywords):
    return fit_options(survey(path, **keywords))


@pytest.mark.parametrize("name", catalogue.ALL)
def test_the_options_of_every_example_fit_it(name, tmp_path):
    case = catalogue.build(name, tmp_path)
    plugin = find_reading_plugin(case.path, case.options.get("file_format"))
    found = survey_file(str(case.path), plugin, {})
    assert found.is_readable
    assert not found.needs_salvage
    assert case.options.keys() - {"file_format"} <= fit_options(found).choices.keys()


def test_only_the_edges_of_the_file_are_offered(tmp_path):
    hits = [tpx3_files.hit(1, 2, toa) for toa in (100, 200, 300)]
    edges = [tpx3_files.trigger(960 * k, k, "tdc2_falling") for k in (1, 2)]
    path = tpx3_files.write(tmp_path / "a.tpx3", edges + hits)
    assert fit(path).choices["trigger"] == ("tdc2_falling",)
    assert fit(path).likeliest[:3] == ("trigger", "frame_time", "navigation_shape")
    assert survey(path).facts.startswith("3 hits in 5e-06 s, 1 chip, 2 tdc2_falling triggers")
    plain = tpx3_files.write(tmp_path / "b.tpx3", hits)
    assert not fit(plain).choices.keys() & {"trigger", "trigger_holdoff"}


@pytest.mark.parametrize(("chips", "runs"), [(1, 1), (4, 1), (1, 2)])
def test_a_layout_needs_chips_and_a_run_needs_runs(chips, runs, random, tmp_path):
    hits = tpx.random_hits(random, 200, 40_000, chips=chips)
    fitting = fit(tpx.hit_file(tmp_path / "a.t3pa", *[hits] * runs))
    assert ("layout" in fitting.likeliest) == ("chip_gap" in fitting.choices) == (chips > 1)
    assert ("run" in fitting.choices) == (runs > 1)


@pytest.mark.parametrize("count", [1, 3])
def test_frame_options_need_several_frames(count, tmp_path):
    fitting = fit(eer_files.movie(tmp_path / "a.eer", [[(3, 0, 0)]] * count, (4, 4))).choices
    for name in ("first_frame", "sum_frames", "group_dose", "navigation_shape"):
        assert (name in fitting) == (count > 1)
    assert {"gain", "binning"} <= fitting.keys()
    assert not fitting.keys() & {"final_image", "electrons"}


def test_a_gain_image_takes_no_gain(tmp_path):
    assert not fit(catalogue.build("gain", tmp_path).path).choices.keys() & {"gain", "upsampling"}


def test_a_map_begins_with_its_energy_axis(tmp_path):
    spectra = fit(catalogue.build("rpl-spectra", tmp_path / "a").path)
    assert spectra.likeliest[0] == "energy_axis"
    assert spectra.choices["view"] == ("image", "spectrum")
    assert not spectra.choices.keys() & {"spectra", "sum_frames", "detector", "beam_center"}
    images = fit(catalogue.build("rpl", tmp_path / "b").path)
    assert images.likeliest[:2] == ("energy_axis", "spectra")


def test_a_series_needs_other_files_and_a_subframe_other_signals(random, tmp_path):
    frames = tpx.random_frames(random, (2, 4, 4))
    tpx.pmf(tmp_path / "a_1.pmf", frames)
    assert not fit(tmp_path / "a_1.pmf").choices.keys() & {"series", "subframe"}
    tpx.pmf(tmp_path / "a_2.pmf", np.concatenate([frames, frames]), names=("ToT", "ToA"))
    assert {"series", "subframe"} <= fit(tmp_path / "a_2.pmf").choices.keys()


def test_an_unreadable_file_has_only_the_fields_for_opening_it(tmp_path):
    (tmp_path / "a.den").write_bytes(b"abc")
    assert fit(tmp_path / "a.den").likeliest == ("dtype", "salvage")


NAMES = ("frame_time", "mask", "run", "salvage", "view", "navigation_shape")


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("it ends; salvage=True keeps some", "it ends; “Salvage” keeps some"),
        ("frame_time needs navigation_shape.", "“Frame time” needs “Scan shape”."),
        ('give view="profile" or mask=', 'give “View” = "profile" or “Mask”'),
        ("the file's first run is run=0", "the file's first run is “Run” = 0"),
        ("/data/frame_time/a, frame_time.txt, 'a frame_time', other_name", None),
    ],
)
def test_messages_name_labels(message, expected):
    assert use_labels(message, NAMES) == (expected or message)


def test_an_error_begins_with_the_label_of_its_field():
    assert blame_field("mask", "mask has 3 rows", NAMES) == "“Mask” has 3 rows"
    assert blame_field("mask", "a.txt is empty", NAMES) == "“Mask”: a.txt is empty"
