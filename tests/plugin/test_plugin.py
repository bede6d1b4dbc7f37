"""Plugins from other packages, installed into a folder of the test's own."""

import inspect
import logging
import sys
from importlib import import_module

import hyperspy.api as hs
import numpy as np
import pytest
import rsciio
from support.trial_formats import specification

import rsciio_detectors
from rsciio_detectors import FormatError, FormatWarning, read_events
from rsciio_detectors.cli import main
from rsciio_detectors.core import registry
from rsciio_detectors.testing import EventChecks, Example, FileChecks, StackChecks


class TestWholeFrames(FileChecks, StackChecks):
    @pytest.fixture
    def example(self, install, tmp_path, random):
        options = {
            "skip": {"kind": "integer", "default": 2, "help": "The bytes before the frames."}
        }
        table = [{"key": "bias", "path": "Sample.bias", "file_unit": "mV", "unit": "V"}]
        code = """
        @reader("Dense")
        def file_reader(filename, skip):
            detector = Detector(width=8, height=6, pitch="14 um", frame_time="2 ms")
            starts = range(skip, skip + 12 * 96, 96)
            return Frames(detector=detector, dtype=">u2", starts=starts, header={"bias": 1500})
        """
        install("dense_plugin", specification("Dense", options=options, metadata=table), code)
        data = random.integers(0, 60_000, (12, 6, 8))
        (tmp_path / "a.dense").write_bytes(b"ab" + data.astype(">u2").tobytes())
        return Example("Dense", tmp_path / "a.dense", data)

    def test_calibration_and_own_options(self, example, capsys):
        signal = hs.load(example.path)
        axes = [(signal.axes_manager[k].scale, signal.axes_manager[k].units) for k in range(3)]
        assert axes == [(0.002, "s"), (14, "µm"), (14, "µm")]
        assert signal.metadata.Sample.bias == 1.5
        reader = import_module("dense_plugin").file_reader
        assert inspect.signature(reader).parameters["skip"].default == 2
        with pytest.warns(FormatWarning, match="frame 11: the file is truncated"):
            np.testing.assert_array_equal(
                example.read(skip=98, salvage=True)["data"], example.data[1:]
            )
        assert main(["info", str(example.path), "--skip", "98"]) == 1
        assert "frame 11: the file is truncated" in capsys.readouterr().err


class TestEventsInFrames(FileChecks, StackChecks, EventChecks):
    @pytest.fixture
    def example(self, install, tmp_path, random):
        code = """
        def decode(content):
            y, x, value = np.frombuffer(content, "i1").reshape(-1, 3).T
            return {"y": y, "x": x, "value": value}

        @reader("Framed")
        def file_reader(filename):
            pieces = [(start, start + 60) for start in range(0, 720, 60)]
            return Events(detector=Detector(width=12, height=10), pieces=pieces, decode=decode)
        """
        install(
            "framed_plugin", specification("Framed", columns=["frame", "y", "x", "value"]), code
        )
        y, x = np.divmod(np.concatenate([random.permutation(120)[:20] for _ in range(12)]), 12)
        events = {
            "frame": np.arange(240) // 20,
            "y": y,
            "x": x,
            "value": random.integers(1, 128, 240),
        }
        np.column_stack([y, x, events["value"]]).astype("i1").tofile(tmp_path / "a.framed")
        data = np.zeros((12, 10, 12), int)
        data[events["frame"], y, x] = events["value"]
        return Example("Framed", tmp_path / "a.framed", data, {}, events)

    def test_nothing_from_the_plugin_is_trusted(self, example):
        example.path.write_bytes(b"\xff" + example.path.read_bytes()[1:])
        with pytest.raises(FormatError, match="bytes 0 to 60: event 0 has y = -1, outside 0 to 9"):
            read_events(example.path, counting=True)


def test_a_plugin_s_times_are_corrected(install, tmp_path):
    code = """
    def decode(content):
        chip, x, time, tot = np.frombuffer(content, "u1").reshape(-1, 4).T
        return {"chip": chip, "y": 0 * x, "x": x, "time": time, "tot": tot}

    @reader("Late")
    def file_reader(filename):
        detector = Detector(width=3, height=4, chips=2, tick="0.1 ns")
        return Events(detector=detector, pieces=[(0, 8), (8, 12)], decode=decode)
    """
    install("late", specification("Late", columns=["chip", "y", "x", "time", "tot"]), code)
    path = tmp_path / "a.late"
    path.write_bytes(bytes([0, 1, 50, 0, 1, 1, 60, 1, 1, 2, 90, 7]))
    late = {"pixel_delay": [[0, 1, 0], [0, 0.52, 7]], "time_walk": [0.3, 0.1]}
    assert rsciio_detectors.read_events(path, **late)["time"].tolist() == [3.7, 5.4, 1.9]
    curve = {"frame_time": "1 ns", "view": "virtual"} | late
    assert hs.load(path, last_frame=4, **curve).data.tolist() == [0, 1, 0, 1]
    assert hs.load(path, **curve).data.tolist() == [0, 1, 0, 1, 0, 1]
    listed = "Acquisition_instrument.Detector.late_columns"
    assert not len(hs.load(path, pixel_delay="auto").metadata.get_item(listed))


def test_chips_and_float_values(install, tmp_path):
    code = """
    def decode(content):
        chip, y, x, time = np.frombuffer(content, "u1").reshape(-1, 4).T
        return {"chip": chip, "y": y, "x": x, "time": time, "value": x / 4 - 0.25}

    @reader("Chips")
    def file_reader(filename):
        detector = Detector(width=4, height=2, chips=2, tick="2.5 us")
        return Events(detector=detector, pieces=[(0, 8), (8, 12)], decode=decode)
    """
    install(
        "chips_plugin", specification("Chips", columns=["chip", "y", "x", "time", "value"]), code
    )
    path = tmp_path / "a.chips"
    path.write_bytes(bytes([0, 1, 2, 1, 1, 0, 2, 1, 1, 1, 0, 2]))
    assert np.argwhere(hs.load(path, frame_time="5 us").data).tolist() == [
        [0, 0, 1, 2],
        [0, 1, 0, 2],
        [1, 1, 1, 0],
    ]
    assert hs.load(path, weight="value").data[1].sum(0).tolist() == [-0.25, 0, 0.25, 0]
    assert read_events(path, counting=True)["time"].tolist() == [2500, 2500, 5000]
    spectrum = hs.load(path, view="spectrum", bin_width=0.25)
    assert (spectrum.data.tolist(), spectrum.axes_manager[0].offset) == ([1, 0, 2], -0.125)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "there is no package"),
        ("name: [", "while parsing"),
        ("just words", "must be a YAML mapping"),
        (specification("Odd", file_extensions="odd"), "needs 'file_extensions', as a list"),
        (specification("Odd", columns=["y", "x"]), "either frame or time"),
        (specification("EER"), "another plugin has the name EER"),
    ],
)
def test_a_broken_plugin_costs_a_warning(content, cause, install, caplog, tmp_path):
    with caplog.at_level(logging.WARNING):
        install("broken_plugin", content)
    assert "'broken_plugin'" in caplog.text
    assert cause in caplog.text
    hs.signals.Signal2D(np.ones((2, 2))).save(tmp_path / "a.den")
    assert main(["info", str(tmp_path / "a.den")]) == 0


def test_a_plugin_s_code_is_not_imported_until_it_is_needed(install):
    install("failing_plugin", specification("Failing", file_extensions=["failing", "den"]), "1 / 0")
    (entry,) = (each for each in rsciio.IO_PLUGINS if each["name"] == "Failing")
    assert entry["file_extensions"] == ["failing"]
    assert "failing_plugin" not in sys.modules


FRAMES_OF_A_TYPE = """
@reader("{}")
def file_reader(filename, dtype="u1"):
    step = 4 * np.dtype(dtype).itemsize
    return Frames(detector=Detector(width=2, height=2), dtype=dtype, starts=[0, step])
"""


def test_half_floats_by_an_option_whose_name_another_format_has(install, tmp_path):
    own = {"dtype": {"help": "The type.", "default": "u1"}}
    install("halves", specification("Halves", options=own), FRAMES_OF_A_TYPE.format("Halves"))
    frames = np.arange(8).reshape(2, 2, 2).astype(">f2")
    frames.tofile(path := tmp_path / "a.halves")
    assert hs.load(path, dtype=">f2", view="virtual").data.tolist() == [6, 22]
    assert hs.load(path, dtype=">f2", view="radial").data.sum(1).tolist() == [6, 22]
    assert np.isfinite(hs.load(path, dtype=">f2", view="center_of_mass").data).all()
    assert rsciio_detectors.read_sparse(path, dtype=">f2").sum(1).tolist() == [6, 22]


def test_info_names_a_plugin_whose_extension_another_reader_has(install, tmp_path, capsys):
    described = specification("Second", file_extensions=["blo"])
    install("second", described, FRAMES_OF_A_TYPE.format("Second"))
    (tmp_path / "a.blo").write_bytes(bytes(range(8)))
    assert main(["info", str(tmp_path / "a.blo")]) == 0
    assert eval(capsys.readouterr().out.splitlines()[-1].strip()).data.sum() == 28


@pytest.mark.filterwarnings("ignore::rsciio_detectors.FormatWarning")
def test_a_plugin_s_lost_frame_is_listed_and_keeps_its_place(install, tmp_path):
    code = """
    def decode(content):
        if content == b"?":
            raise ValueError("the frame is damaged")
        return {"y": np.zeros(content[0], int), "x": np.ones(content[0], int)}

    @reader("Lossy")
    def file_reader(filename):
        pieces = [(k, k + 1) for k in range(4)]
        return Events(detector=Detector(width=2, height=2), pieces=pieces, decode=decode)
    """
    install("lossy", specification("Lossy", columns=["frame", "y", "x"]), code)
    (path := tmp_path / "a.lossy").write_bytes(b"\1\2?\4")
    counts = hs.load(path, salvage=True, view="virtual")
    assert counts.data.tolist() == [1, 2, 0, 4]
    assert counts.metadata.Acquisition_instrument.Detector.lost_frames.tolist() == [2]
    assert hs.load(path, salvage=True).data.sum((1, 2)).tolist() == [1, 2, 4]


def test_contexts_further_columns_and_any_exception(install, tmp_path):
    code = """
    def decode(content, clock):
        time = np.frombuffer(content, "u1").astype(int)
        flag = np.array([0, 1, 0, 1], "u1")[time]
        return {"y": 0 * time, "x": 0 * time, "time": clock + time, "flag": flag}

    @reader("Clock")
    def file_reader(filename):
        detector = Detector(width=2, height=2)
        pieces = [(0, 2), (2, 3), (3, 4)]
        return Events(detector=detector, pieces=pieces, decode=decode, contexts=[0, 10, 20])
    """
    install("clock", specification("Clock", columns=["y", "x", "time", "flag"]), code)
    (path := tmp_path / "a.clock").write_bytes(bytes([1, 2, 9, 3]))
    with pytest.raises(FormatError, match="bytes 2 to 3: IndexError: index 9"):
        read_events(path)
    with pytest.warns(FormatWarning, match="salvaged 3 events"):
        events = read_events(path, salvage=True)
    assert events["time"].tolist() == [1, 2, 23]
    assert events["flag"].tolist() == [1, 0, 1]

    # A sum leaves out the columns that it does not need, and a later table still has them.
    path.write_bytes(bytes([1, 2, 0, 3]))
    assert hs.load(path, time_window=("2 ns", "11 ns")).data.tolist() == [[2, 0], [0, 0]]
    events = read_events(path)
    assert events["time"].tolist() == [1, 2, 10, 23]
    assert events["flag"].tolist() == [1, 0, 0, 1]


def test_columns_with_the_engines_own_names_are_passed_over(install):
    install("own_names", specification("OwnNames", columns=["y", "x", "time", "pixel", "tick"]))
    assert registry.plugins()["OwnNames"].columns == ["y", "x", "time"]
