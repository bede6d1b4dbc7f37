"""Timepix3 hits, against plain NumPy histograms of the same hits."""

import pickle

import hyperspy.api as hs
import numpy as np
import pytest
from support import assert_one_warning, assert_same, calibration_of, detector, read
from support import timepix_files as tpx
from support.timepix_files import histogram, marker

from rsciio_detectors import FormatError, FormatWarning, iter_events, read_events
from rsciio_detectors.core.io import limits

pytestmark = pytest.mark.usefixtures("small_blocks")


def load(path, **options):
    return read("timepix.events", path, **options)


def as_rows(events):
    index = events["chip"] * 65536 + events["y"] * 256 + events["x"]
    return np.rec.fromarrays(
        [index, events["toa"], events["chip"], events["ftoa"], events["tot"]], tpx.T3P
    )


def test_descriptions_hex_dump(tmp_path):
    dump = "5E8600001E0B0000 0000000000050300 608700001E0B0000 0000000000050400"
    dump += "638700001F0B0000 00000000001B0100 648600001E0B0000 0000000000150400"
    (tmp_path / "a.t3p").write_bytes(bytes.fromhex(dump))
    events = read_events(tmp_path / "a.t3p")
    assert list(events) == ["run", "chip", "y", "x", "time", "toa", "ftoa", "tot"]
    rows = np.column_stack(
        [events["y"] * 256 + events["x"], events["toa"], events["tot"], events["ftoa"]]
    )
    assert rows.tolist() == [
        [34398, 2846, 3, 5],
        [34656, 2846, 4, 5],
        [34659, 2847, 1, 27],
        [34404, 2846, 4, 21],
    ]
    assert events["time"][0] == 25 * 2846 - 25 / 16 * 5


def test_events_are_exact(hits, path):
    hits["toa"] += 98_473_646_054
    tpx.hit_file(path, hits)
    events, pieces = read_events(path), list(iter_events(path))
    assert as_rows(events).tobytes() == hits.tobytes()
    assert_same(events["time"], tpx.times(hits))
    assert len(pieces) > 3
    assert_same(
        {name: np.concatenate([piece[name] for piece in pieces]) for name in events}, events
    )


@pytest.mark.parametrize(
    "record", [tpx.T3P, [tpx.T3P.descr[0], ("toa", "<u4"), *tpx.T3P.descr[2:]]]
)
@pytest.mark.parametrize("triggers", [[], [450], [3000], [0, 1, 1, 700, 701, 2999, 3000]])
def test_t3p_records_and_trigger_lines(record, triggers, hits, tmp_path):
    parts = [row.tobytes() for row in hits.astype(record)] + [b""]
    for row in triggers:
        parts[row] = b"%d\t10\t98473646054\t0\t7\t10\n" % row + parts[row]
    (tmp_path / "a.t3p").write_bytes(b"".join(parts))
    assert as_rows(read_events(tmp_path / "a.t3p")).tobytes() == hits.tobytes()
    np.testing.assert_array_equal(load(tmp_path / "a.t3p")["data"], histogram(hits))
    signal = load(tmp_path / "a.t3p", frame_time="5 ms")
    np.testing.assert_array_equal(signal["data"], histogram(hits, (tpx.times(hits), [0, 5e6, 1e7])))
    if triggers:
        lines = signal["original_metadata"]["TimepixEvents"]["trigger_lines"]
        assert lines["row"].tolist() == lines["values"][:, 0].tolist() == triggers


def test_t3r(hits, tmp_path):
    hits["tot"][:3] = 0, 1, 1022
    path = tpx.t3r(tmp_path / "a.t3r", tpx.fit_t3r(hits))
    assert as_rows(read_events(path)).tobytes() == hits.tobytes()
    path.write_bytes(b"TimeHarp 200\0\0\0\0" + bytes(200))
    with pytest.raises(FormatError, match="PicoQuant"):
        load(path)


def test_image_and_metadata(hits, path):
    signal = load(tpx.hit_file(path, hits))
    np.testing.assert_array_equal(signal["data"], histogram(hits))
    np.testing.assert_array_equal(
        load(path, weight="tot")["data"], histogram(hits, weights=hits["tot"])
    )
    assert calibration_of(signal) == [("y", 55, 0, "µm"), ("x", 55, 0, "µm")]
    device = detector(signal)
    assert (device["serial_number"], device["integration_time"]) == ("I08-W0060", 0.4)


def test_markers_are_no_hits(hits, path):
    lost = [marker(116, 1), marker(117, 1, 40_000), marker(116, 1)]
    rows = np.concatenate(
        [hits[:5], *lost, hits[5:900], marker(7, 10, 2**40), marker(0, 1), hits[900:]]
    )
    with pytest.warns(
        FormatWarning, match=r"lost 2 times, for 0.001 s or more.*1 rows are marked"
    ) as caught:
        signal = load(tpx.hit_file(path, rows), frame_time="10 ms")
    assert_one_warning(caught)
    np.testing.assert_array_equal(signal["data"], histogram(hits))
    markers = signal["original_metadata"]["TimepixEvents"]["markers"]
    assert (markers["row"].tolist(), markers["overflow"].tolist()) == (
        [5, 6, 7, 903, 904],
        [1, 1, 1, 10, 1],
    )


@pytest.mark.parametrize("row", [0, 99, 100, 1234, 3000])
def test_an_image_with_a_late_marker(row, hits, path):
    signal = load(tpx.hit_file(path, np.concatenate([hits[:row], marker(7, 10), hits[row:]])))
    np.testing.assert_array_equal(signal["data"], histogram(hits))
    node = signal["original_metadata"]["TimepixEvents"]
    assert (node["markers"]["row"].tolist(), node["hits"], node["runs"]) == ([row], 3000, 1)


@pytest.mark.parametrize(
    ("period", "interface", "rollover"),
    [
        (2**30, "AdvaPIX", None),
        (2**28, "AdvaPIX Quad", None),
        (2**28, "MiniPIX", True),
        (2**27, "MiniPIX", 2**27),
    ],
)
def test_rollover(period, interface, rollover, random, path):
    hits = tpx.random_hits(random, 3000, 60_000)
    # Bursts straddle each rollover, so that rows step back and forth across it.
    hits["toa"] += np.repeat(np.arange(1, 7) * period // 2 - 30_000, 500).astype(np.uint64)
    hits = np.concatenate(
        [
            burst[np.argsort(burst["toa"] % 2**40 + random.integers(0, 9000, 500))]
            for burst in hits.reshape(6, 500)
        ]
    )
    hits["toa"][500:1000] = period - 5000 + random.integers(0, 10_000, 500)
    wrapped = hits.copy()
    wrapped["toa"] %= period
    tpx.hit_file(path, wrapped, interface=interface)
    assert as_rows(read_events(path, rollover=rollover)).tobytes() == hits.tobytes()
    assert as_rows(read_events(path, rollover=False)).tobytes() == wrapped.tobytes()
    data = load(path, rollover=rollover, frame_time="2 s", lazy=True, chunks=(2,))["data"]
    np.testing.assert_array_equal(
        data, histogram(hits, (tpx.times(hits), 2e9 * np.arange(len(data) + 1)))
    )
    if rollover:
        with pytest.warns(FormatWarning, match="give rollover=True"):
            load(path, frame_time="2 s")


def test_runs(hits, tmp_path):
    path = tpx.hit_file(tmp_path / "a.t3pa", hits[:1000], hits[1000:1001], hits[1001:])
    np.testing.assert_array_equal(load(path)["data"], histogram(hits))
    np.testing.assert_array_equal(load(path, run=2)["data"], histogram(hits[1001:]))
    np.testing.assert_array_equal(
        load(path, run=0, frame_time="1 s")["data"], histogram(hits[:1000])
    )
    assert np.bincount(read_events(path)["run"]).tolist() == [1000, 1, 1999]
    with pytest.raises(FormatError, match="3 runs, each with its own clock"):
        load(path, frame_time="1 ms")
    with pytest.raises(ValueError, match="not one of the file's 3 runs"):
        load(path, run=3)


def test_chips(random, path):
    hits, curves = (
        tpx.random_hits(random, 3000, 400_000, chips=4),
        tpx.random_calibration(random, 4),
    )
    tiles = histogram(hits, chips=4)
    signal = load(tpx.hit_file(path, hits))
    np.testing.assert_array_equal(signal["data"], tiles)
    assert calibration_of(signal)[0] == ("chip", 1, 0, None)
    assert load(path, frame_time="5 ms", binning=2)["data"].shape == (2, 4, 128, 128)

    def assembled(a, b, c, d):
        return np.block([[d, a[::-1].T], [b[::-1, ::-1], c]])

    xml = tpx.device_xml(path.with_suffix(".xml"), curves, (2, 2), (3, 0, 1, 2), (0, 1, 2, 0))
    for options in ({}, {"tot_window": (0, None)}):
        np.testing.assert_array_equal(load(path, layout=xml, **options)["data"], assembled(*tiles))
    energy = tpx.energy(hits["tot"], *curves.reshape(4, -1)[:, hits["index"]])
    expected = assembled(*histogram(hits, weights=energy, chips=4))
    np.testing.assert_allclose(
        load(path, calibration=xml, weight="energy")["data"], expected, 1e-12
    )


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("period", "offset"), [(1e6, 0), (777_777.7, 1234.5), (312_500, -50)])
def test_frames(period, offset, lazy, hits, path):
    hits["toa"][::50], hits["ftoa"][::50] = 12_500 * np.arange(60) // 2 + 40_000, np.arange(60) % 2
    options = {
        "frame_time": f"{period} ns",
        "time_offset": f"{offset} ns",
        "weight": "tot",
        "chunks": (3,),
    }
    signal = load(tpx.hit_file(path, hits), lazy=lazy, **options)
    count = int((tpx.times(hits).max() - offset) // period) + 1
    edges = offset + period * np.arange(count + 1)
    np.testing.assert_array_equal(
        signal["data"], histogram(hits, (tpx.times(hits), edges), weights=hits["tot"])
    )
    assert calibration_of(signal)[0] == (
        "time",
        pytest.approx(period / 1e9),
        pytest.approx(offset / 1e9),
        "s",
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_scan_with_flyback(lazy, hits, path):
    options = {
        "frame_time": "500 us",
        "flyback_time": "1.3 ms",
        "time_offset": "100 us",
        "chunks": (2, 3),
    }
    data = load(tpx.hit_file(path, hits), navigation_shape=(4, 3), lazy=lazy, **options)["data"]
    lines = [
        histogram(hits, (tpx.times(hits), 1e5 + 3.3e6 * y + 5e5 * np.arange(5))) for y in range(3)
    ]
    np.testing.assert_array_equal(data, lines)


@pytest.mark.parametrize("counting", [False, True])
@pytest.mark.parametrize("binning", [4, 256])
def test_binning_while_decoding(binning, counting, random, path):
    tpx.hit_file(path, tpx.random_hits(random, 3000, 400_000, chips=2))
    options = {"frame_time": "4 ms", "time_offset": "-1 us", "weight": "tot", "counting": counting}
    side = 256 // binning
    blocks = load(path, **options)["data"].reshape(3, 2, side, binning, side, binning)
    binned = load(path, binning=binning, **options)["data"]
    np.testing.assert_array_equal(binned, blocks.sum((3, 5)))


def test_a_huge_scan_is_lazy_and_a_chunk_carries_its_own_stretch(random, tmp_path):
    hits = tpx.random_hits(random, 30_000, 512 * 512 * 400)
    with pytest.warns(FormatWarning, match="lazy"):
        signal = hs.load(
            tpx.hit_file(tmp_path / "a.t3p", hits), frame_time="10 us", navigation_shape=(512, 512)
        )
    counts = np.bincount((tpx.times(hits) // 1e4).astype(int), minlength=512**2).reshape(512, 512)
    np.testing.assert_array_equal(signal.navigator.data, counts)
    np.testing.assert_array_equal(signal.data[300].sum((1, 2)), counts[300])
    task = signal.data.dask[(signal.data.name, 300, 0, 0, 0)][0]
    assert len(task.batches[0].source.events.index) <= 3
    assert len(pickle.dumps(task)) < 30_000


def test_windows_and_mask(hits, random, path):
    hidden = random.random((256, 256)) < 0.3
    times = tpx.times(hits)
    kept = hits[
        (times >= 2e6) & (times < 7e6) & (hits["tot"] < 90) & ~hidden.ravel()[hits["index"]]
    ]
    options = {"time_window": ("2 ms", "7 ms"), "tot_window": (None, 90), "mask": hidden}
    np.testing.assert_array_equal(
        load(tpx.hit_file(path, hits), **options)["data"], histogram(kept)
    )
    np.testing.assert_array_equal(
        load(path, frame_time="1 ms", sum_frames=True, **options)["data"], histogram(kept)
    )
    np.testing.assert_array_equal(load(path, mask=hidden)["data"], histogram(hits) * ~hidden)
    assert as_rows(read_events(path, **options)).tobytes() == kept.tobytes()
    (hidden | np.uint8(0b100)).tofile(path.with_suffix(".bpc"))
    np.testing.assert_array_equal(
        load(path, mask=path.with_suffix(".bpc"))["data"], histogram(hits) * ~hidden
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_spectra(lazy, hits, random, path):
    signal = load(tpx.hit_file(path, hits), view="spectrum", lazy=lazy)
    np.testing.assert_array_equal(signal["data"], np.bincount(hits["tot"]))
    assert calibration_of(signal) == [("ToT", 1, 0, None)]

    curves = tpx.random_calibration(random)
    energy = tpx.energy(hits["tot"], *curves.reshape(4, -1)[:, hits["index"]])
    options = {"calibration": tpx.device_xml(path.with_suffix(".xml"), curves), "lazy": lazy}
    options |= {"bin_width": "2500 eV", "energy_window": ("10 keV", "60 keV")}
    expected = np.moveaxis(histogram(hits, (energy, np.linspace(10, 60, 21))), 0, -1)
    signal = load(path, view="spectrum", **options)
    np.testing.assert_array_equal(signal["data"], expected.sum((0, 1)))
    assert calibration_of(signal) == [("Energy", 2.5, 11.25, "keV")]
    assert signal["axes"][0]["is_binned"]
    cube = hs.load(path, view="spectrum_image", binning=4, **options)
    assert (cube.axes_manager.navigation_shape, cube.axes_manager[0].scale) == ((64, 64), 220)
    np.testing.assert_array_equal(cube.data, expected.reshape(64, 4, 64, 4, 20).sum((1, 3)))


def test_a_large_spectrum_image_comes_back_lazy(hits, path, monkeypatch):
    monkeypatch.setattr(limits, "EAGER_BYTES", 1000)
    with pytest.warns(FormatWarning, match="lazy"):
        signal = hs.load(tpx.hit_file(path, hits), view="spectrum_image", bin_width=10)
    np.testing.assert_array_equal(signal.navigator.data, histogram(hits))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(signal.data)).sum(2), histogram(hits))


def test_calibration_doubts(hits, random, path):
    curves = tpx.random_calibration(random)
    curves[0].ravel()[hits["index"][:2]] = 0
    xml = tpx.device_xml(path.with_suffix(".xml"), curves)
    xml.write_text(xml.read_text().replace("I08-", "H01-"))
    with pytest.warns(FormatWarning, match="from chip I08-W0060.* for H01-W0060; 2 pixels have no"):
        assert read_events(tpx.hit_file(path, hits), calibration=xml)["energy"][:2].tolist() == [
            0,
            0,
        ]


def test_no_hits(path):
    with pytest.warns(FormatWarning, match="no hits"):
        assert not load(tpx.hit_file(path, np.zeros(0, tpx.T3P)), frame_time="1 s", counting=True)[
            "data"
        ].any()
        assert [len(column) for column in read_events(path, counting=True).values()] == [0] * 9


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (
            "1\t5\t9.85E+10\t3\t0\t0",
            "line 3: '9.85E\\+10' is in scientific notation and may have lost digits",
        ),
        ("1\t5\t-7\t3\t0\t0", "line 3: a ToA of -7 is impossible"),
        ("1\t5\t7\t3", "line 3: the reader expected 6 values in the line, and found 4"),
        ("1\t99999999\t7\t3\t0\t0", "line 3: a Matrix Index of 99999999"),
    ],
)
def test_bad_rows(line, cause, hits, tmp_path):
    path = tpx.hit_file(tmp_path / "a.t3pa", hits[:1])
    path.write_text(f"{path.read_text()}{line}\n2\t5\t7\t3\t0\t0\n")
    with pytest.raises(FormatError, match=cause):
        load(path)
    with pytest.warns(FormatWarning, match="left out 1 bad lines"):
        assert load(path, salvage=True)["data"].sum() == 2
