"""The real scippnexus gives our images from our stores, and from the files of other programs."""

import hyperspy.api as hs
import numpy as np
import pytest
from support import catalogue, nexus_files

from rsciio_detectors import read_events

scippnexus = pytest.importorskip("scippnexus")

same = np.testing.assert_array_equal
pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # as when it gives up on a group
HITS = ["t3p", "tpx3", "tpx4"]


def load(path, group):
    with scippnexus.File(path) as file:
        return file[group][()]


def count_by_pixel(path, group="entry/instrument/detector", events="events"):
    return load(path, group)[events].bins.size().values


@pytest.mark.parametrize("name", [*HITS, "eer", "deep", "clog"])
def test_the_detector_gives_the_image(name, tmp_path, run):
    source = catalogue.build(name, tmp_path / "in").path
    run("convert", source, "b.nx5")
    events = read_events(source)
    shape = hs.load(source).data.shape[-2:]
    image = np.zeros(shape, int)
    np.add.at(image, (events["y"], events["x"]), 1)
    same(count_by_pixel("b.nx5"), image)


def test_pulses_are_the_frames_of_a_movie(tmp_path, run):
    case = catalogue.build("eer", tmp_path / "in")
    run("convert", case.path, "b.nx5")
    pulses = load("b.nx5", "entry/instrument/events")
    for pulse, frame in zip(pulses.values, case.data, strict=True):
        same(np.bincount(pulse.coords["event_id"].values, minlength=frame.size), frame.ravel())


@pytest.mark.parametrize("name", HITS)
def test_pulse_and_offset_add_up_to_the_time(name, tmp_path, run):
    source = catalogue.build(name, tmp_path / "in").path
    run("convert", source, "b.nx5")
    pulses = load("b.nx5", "entry/instrument/events")
    zeros = pulses.coords["event_time_zero"].to(unit="ns").values.astype(np.float64)
    offsets = pulses.bins.constituents["data"].coords["event_time_offset"].to(unit="ns").values
    times = np.repeat(zeros, pulses.bins.size().values) + offsets
    expected = np.sort(read_events(source)["time"])
    np.testing.assert_allclose(np.sort(times) - times.min(), expected - expected[0], atol=1)


def test_both_read_a_file_of_another_program_alike(tmp_path):
    random = np.random.default_rng(0)
    numbers = random.permutation(48).reshape(nexus_files.SHAPE) + 7
    events = nexus_files.random_events(random)
    path = nexus_files.add_bank(tmp_path / "a.nx5", events, numbers=numbers)
    same(hs.load(path).data, count_by_pixel(path, "scan_1/beamline/panel", "panel_events"))
