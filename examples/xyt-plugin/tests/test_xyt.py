"""The conformance suite on an XYT file, and what only this format can get wrong."""

import struct

import hyperspy.api as hs
import numpy as np
import pytest
import rsciio_xyt

from rsciio_detectors import FormatError, FormatWarning, read_events
from rsciio_detectors.cli import main
from rsciio_detectors.testing import EventChecks, Example, FileChecks, StackChecks

WIDTH, HEIGHT, FRAMES, FRAME_PS = 32, 20, 12, 1_000_001


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.setattr(rsciio_xyt, "EVENTS_PER_PIECE", 100)
    random = np.random.default_rng(0)
    ps = np.append(random.integers(0, FRAMES * FRAME_PS, 998), [FRAME_PS - 1, FRAME_PS])
    ps = ps[np.argsort(ps + random.integers(0, FRAME_PS, len(ps)))]
    y, x, value = (random.integers(0, end, len(ps)) for end in (HEIGHT, WIDTH, 300))
    rows = (struct.pack("<QHHH", *row) for row in zip(ps, x, y, value, strict=True))
    path = tmp_path / "a.xyt"
    path.write_bytes(b"XYT1" + struct.pack("<HH", WIDTH, HEIGHT) + b"".join(rows))
    frames = np.zeros((FRAMES, HEIGHT, WIDTH), int)
    np.add.at(frames, (ps // FRAME_PS, y, x), 1)
    events = {"y": y, "x": x, "time": ps / 1000, "value": value}
    return Example("XYT", path, frames, {"frame_time": f"{FRAME_PS} ps"}, events)


class TestConformance(FileChecks, StackChecks, EventChecks):
    pass


def test_a_file_that_is_truncated(example):
    example.path.write_bytes(example.path.read_bytes()[:-3])
    with pytest.raises(
        FormatError, match="a.xyt: byte 13994: the file is truncated within an event"
    ):
        hs.load(example.path)
    with pytest.warns(FormatWarning, match="salvaged 999 events"):
        assert hs.load(example.path, salvage=True).data.sum() == 999


def test_an_event_outside_the_detector(example):
    with example.path.open("ab") as file:
        file.write(struct.pack("<QHHH", 5, WIDTH, 0, 1))
    with pytest.raises(FormatError, match="x = 32, outside 0 to 31"):
        read_events(example.path)
    with pytest.warns(FormatWarning, match="salvaged 1000 events"):
        assert len(read_events(example.path, salvage=True)["x"]) == 1000


def test_the_command_line(example, capsys):
    target = example.path.with_suffix(".den")
    assert main(["convert", str(example.path), str(target), "--frame-time", f"{FRAME_PS}ps"]) == 0
    np.testing.assert_array_equal(hs.load(target).data, example.data)
    for command in ("info", "validate"):
        assert main([command, str(example.path)]) == 0
    assert "20 x 32" in capsys.readouterr().out
