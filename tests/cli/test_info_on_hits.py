"""What info and the previews show of a file of hits."""

import json

import hyperspy.api as hs
import numpy as np
import pytest
from support import catalogue, tpx3_files
from support.tpx3_files import chunk, hit, trigger

from rsciio_detectors import read_events
from rsciio_detectors.core.registry import plugins
from rsciio_detectors.exports import pictures
from rsciio_detectors.gui.outlook import make_outlook

STEPS_PER_TOA = 96


def paste(line):
    return eval(line, {"hs": hs})


@pytest.fixture
def scan(tmp_path):
    """Return four lines that last 75 us and begin each 100 us, apart from a late last one."""
    words = []
    for line, start in enumerate([4000, 8000, 12000, 18000]):
        words.append(trigger(start * STEPS_PER_TOA, 2 * line, "tdc1_rising"))
        words += [hit(5, 7, start + 500 + 1000 * position) for position in range(3)]
        words.append(trigger((start + 3000) * STEPS_PER_TOA, 2 * line + 1, "tdc1_falling"))
    tpx3_files.write(tmp_path / "scan.tpx3", words)
    return tmp_path / "scan.tpx3"


def test_info_shows_the_hits_and_the_edges(run, scan):
    (entry,) = json.loads(run("info", scan, "--json").out)
    edges = entry["hits"].pop("edges")
    assert entry["hits"] == {"count": 12, "duration": 400e-6, "runs": 1, "chips": 1}
    assert edges["tdc1_rising"] == {
        "count": 4,
        "count_per_run": [4],
        "period": 100e-6,
        "shortest_period": 100e-6,
        "longest_period": 150e-6,
        "pulse_width": 75e-6,
    }
    assert edges["tdc1_falling"]["pulse_width"] == 25e-6
    text = run("info", scan).out
    assert "4 triggers, period 100 us (100 us to 150 us), pulse width 75 us" in text
    assert paste(text.splitlines()[-1].strip()).data.tolist() == [3, 3, 3, 3]


def test_the_comment_gives_the_scan_once_it_is_filled_in(run, scan):
    call, comment = run("info", scan).out.splitlines()[-1].strip().split(")  # ")
    blanks = comment.split("fill in ")[1].replace("WIDTH", "3")
    np.testing.assert_array_equal(paste(f"{call}, {blanks})").data, np.ones((4, 3)))


def test_ringing_gives_a_measured_width_and_names_the_holdoff(run, tmp_path):
    words = []
    for start in (4000, 8000):
        for delay, edge in ((0, "rising"), (4, "falling"), (8, "rising"), (3008, "falling")):
            words.append(trigger((start + delay) * STEPS_PER_TOA, len(words), f"tdc1_{edge}"))
    tpx3_files.write(tmp_path / "a.tpx3", [*words, hit(5, 7, 11_500)])
    text = run("info", tmp_path / "a.tpx3").out
    assert "pulse width 75 us" in text
    assert "trigger_holdoff=" in text.splitlines()[-1]


def test_info_keeps_the_users_own_frames(run, scan):
    line = run("info", scan, "--frame-time", "1 ms").out.splitlines()[-1]
    assert line.endswith("frame_time='1 ms')")


@pytest.mark.parametrize("name", [each for each in catalogue.ALL if each.startswith(("t3", "tpx"))])
def test_info_agrees_with_the_table_of_hits(run, tmp_path, name):
    path = catalogue.build(name, tmp_path).path
    (entry,) = json.loads(run("info", path, "--json").out)
    times = read_events(path)["time"]
    assert entry["hits"]["count"] == len(times)
    loaded = paste(entry["python"])
    early = loaded.metadata.get_item("Acquisition_instrument.Trigger.hits_before_first", 0)
    assert loaded.data.sum() + early == len(times)
    assert entry["hits"]["duration"] == pytest.approx(np.ptp(times) * 1e-9, rel=1e-12)


def test_each_run_has_its_own_clock(run, tmp_path):
    header = "Index\tMatrix Index\tToA\tToT\tFToA\tOverflow"
    rows = ["0 9 100 1 0 0", "1 9 140 1 0 0", "0 0 0 0 0 10", "1 9 10 1 0 0", "2 0 80 0 0 10"]
    rows += ["3 9 90 1 0 0", "4 9 130 1 0 0"]
    path = tmp_path / "runs.t3pa"
    path.write_text("\n".join([header, *(row.replace(" ", "\t") for row in rows), ""]))
    (entry,) = json.loads(run("info", path, "--json").out)
    assert (entry["hits"]["runs"], entry["hits"]["duration"]) == (2, 4e-6)
    edge = entry["hits"]["edges"]["external"]
    assert (edge["count_per_run"], edge["period"], edge["pulse_width"]) == ([0, 2], 2e-6, None)
    assert paste(entry["python"]).data.tolist() == [1, 2]


@pytest.mark.parametrize("route", ["image", "spectrum_image", "dialog"])
def test_chips_are_drawn_side_by_side(run, tmp_path, monkeypatch, route):
    path = tmp_path / "chips.tpx3"
    path.write_bytes(b"".join(chunk([hit(5, 7, 100)] * (chip + 1), chip) for chip in range(3)))
    drawn = []
    monkeypatch.setattr(pictures, "draw_image", lambda plot, image, **_: drawn.append(image))
    if route == "dialog":
        make_outlook(str(path), plugins()["TPX3"], {}, proposing=False)
    else:
        run("preview", path, "--view", route)
    (image,) = drawn
    assert image[image > 0].tolist() == [1, 2, 3]
