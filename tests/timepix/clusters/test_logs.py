from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
from support import assert_same, calibration_of, read
from support import timepix_files as tpx

from rsciio_detectors import FormatError, FormatWarning, iter_events, read_events, write_events
from rsciio_detectors.timepix.clusters import index

FRAMES = [[], [[(202, 60, 55), (203, 60, 165)], [(7, 255, 68)]], [[(1, 2, 3), (2, 2, 1)]], []]
DATA_DRIVEN = """Frame 2 (273697060.937500, 0.000000 s)
[214, 195, 43.1598, 0] [220, 191, 20.6515, 7.8125]
[224, 182, 21.8018, 31.25] [223, 186, 4.58576, -31.25]

Frame 3 (371034565.625000, 0.000000 s)
[151, 33, 32.5745, 0] [151, 34, 13.8135]
"""


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(index, "_BLOCK", 50)
    return tpx.clog(tmp_path / "a.clog", FRAMES)


def load(path, **options):
    return read("timepix.clusters", path, **options)


def pixels_of(data):
    return {tuple(place): data[tuple(place)] for place in np.argwhere(data).tolist()}


def test_frames_and_events(path):
    signal = load(path)
    assert pixels_of(signal["data"]) == {
        (1, 60, 202): 55,
        (1, 60, 203): 165,
        (1, 255, 7): 68,
        (2, 2, 1): 3,
        (2, 2, 2): 1,
    }
    assert (signal["data"].shape, calibration_of(signal)[0]) == (
        (4, 256, 256),
        ("time", 0.5, 0, "s"),
    )
    assert signal["metadata"]["General"]["date"] == "2021-12-09"
    events = read_events(path)
    assert list(events) == ["frame", "cluster", "y", "x", "value"]
    assert (events["frame"].tolist(), events["cluster"].tolist()) == (
        [1, 1, 1, 2, 2],
        [0, 0, 1, 2, 2],
    )


def test_counting_and_spectrum(path):
    assert pixels_of(load(path, counting=True)["data"]) == {
        (1, 60, 203): 1,
        (1, 255, 7): 1,
        (2, 2, 1): 1,
    }
    found = read_events(path, counting=True, size_window=(2, None))
    assert [found[name].tolist() for name in ("x", "size", "value")] == [
        [202.75, 1.25],
        [2, 2],
        [220, 4],
    ]
    spectrum = load(path, view="spectrum", counting=True, last_frame=2)["data"]
    assert np.flatnonzero(spectrum).tolist() == [68, 220]


def test_descriptions_example(path):
    path.write_text(DATA_DRIVEN)
    signal, events = load(path), read_events(path)
    assert signal["data"][0, 191, 220] == 20.6515
    assert signal["metadata"]["Signal"]["quantity"] == "Energy (keV)"
    assert "date" not in signal["metadata"]["General"]
    assert signal["axes"][0]["scale"] == pytest.approx(0.0973375046875)
    assert_same(events["toa"], np.array([0, 7.8125, 31.25, -31.25, 0, np.nan]))
    write_events(path.with_name("b.clog"), iter_events(path), like=path, sidecar=False)
    assert_same(read_events(path.with_name("b.clog")), events)
    assert load(path.with_name("b.clog"))["axes"] == signal["axes"]


def test_plog(path):
    plog = path.with_suffix(".plog")
    plog.write_text(
        "Detector: MX-10 µ\nBias: 95\nFrame 0 (1.0, 0.2 s)\n[1, 1, 5] [9, 9, 7] [2, 2, 5]\n",
        "utf-8",
    )
    signal = hs.load(plog)
    assert signal.original_metadata.TimepixClusters.preamble == ["Detector: MX-10 µ", "Bias: 95"]
    assert pixels_of(signal.data) == {(1, 1): 5, (2, 2): 5, (9, 9): 7}
    assert read_events(plog, counting=True)["size"].tolist() == [2, 1]


def test_larger_detector(path):
    tpx.clog(path, [[[(300, 4, 1)]]])
    with pytest.warns(FormatWarning, match="512 x 256"):
        assert load(path)["data"].shape == (256, 512)
    assert load(path, frame_shape=(512, 512))["data"].shape == (512, 512)
    with pytest.raises(FormatError, match="line 2"):
        load(path, frame_shape=(256, 256))


def test_writers_give_pixets_bytes(path):
    for name, write in {
        "b.clog": lambda target: write_events(target, read_events(path), like=path),
        "c.clog": lambda target: hs.load(path, lazy=True).save(target),
    }.items():
        write(path.with_name(name))
        assert path.with_name(name).read_text() == path.read_text()
        assert path.with_name(f"{name}.idx").read_bytes() == Path(f"{path}.idx").read_bytes()


def test_real_log_is_written_back_unchanged(samples, tmp_path):
    source = samples / "timepix" / "clusters" / "data_example.clog"
    write_events(tmp_path / "a.clog", iter_events(source), like=source)
    assert (tmp_path / "a.clog").read_text().split() == source.read_text().split()


def test_hits_become_a_frame_for_each_cluster(random, tmp_path):
    source = tpx.hit_file(tmp_path / "a.t3pa", tpx.random_hits(random, 500, 900, side=20))
    write_events(tmp_path / "a.clog", iter_events(source, clusters=True), like=source)
    logged, found = (read_events(each, counting=True) for each in (tmp_path / "a.clog", source))
    for ours, theirs in (("value", "tot"), ("size", "size"), ("x", "x")):
        assert_same(logged[ours], found[theirs])
    starts = load(tmp_path / "a.clog", lazy=True)["original_metadata"]["TimepixClusters"][
        "Start time (ns)"
    ]
    assert_same(starts, found["time"])
    with pytest.raises(FormatError, match="clusters=True"):
        write_events(tmp_path / "b.clog", read_events(source))


def test_calibration(random, path):
    curves = tpx.random_calibration(random)
    for letter, matrix in zip("abct", curves[:, 0], strict=True):
        np.savetxt(path.with_name(f"cal__{letter}.txt"), matrix, "%.5f")
    events = read_events(path, calibration=path.parent)
    expected = tpx.energy(events["value"], *curves[:, 0, events["y"], events["x"]])
    np.testing.assert_allclose(events["energy"], expected, 1e-12)
    np.testing.assert_allclose(
        load(path, calibration=path.parent)["data"][2, 2, 1:3], expected[3:], 1e-12
    )
    particles = read_events(path, calibration=path.parent, counting=True)
    np.testing.assert_allclose(particles["energy"], np.add.reduceat(expected, [0, 2, 3]), 1e-12)


@pytest.mark.filterwarnings("ignore:.*no calibration")
def test_xml_and_text_calibration_agree(samples):
    folder, log = (
        samples / "timepix" / "calibration",
        samples / "timepix" / "clusters" / "data_example.clog",
    )
    text, xml = (
        read_events(log, calibration=folder / name)["energy"]
        for name in ("H08-W0276", "H08-W0276/H08-W0276_New.xml")
    )
    assert text.mean() > 5
    np.testing.assert_allclose(text, xml, 1e-5)
    with pytest.raises(FormatError, match="no calibration matrices"):
        load(log, calibration=folder / "no-matrices" / "MiniPIX-L06-W0048.xml")
