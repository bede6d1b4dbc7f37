"""ASI's streams, and triggers in them and in Pixet's files."""

import hyperspy.api as hs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import timepix_files as tpx
from support import tpx3_files as asi

from rsciio_detectors import FormatError, FormatWarning, iter_events, read_events, read_triggers
from rsciio_detectors.cli import main

ROLLOVER, RISING = 2**30, {"trigger": "tdc1_rising"}
SAMPLES = ["background", "raw_test_data_11", "raw_test_data_12"]


@pytest.mark.parametrize("name", SAMPLES)
def test_real_hits_beside_a_plain_decoder(samples, name):
    path = samples / f"timepix/tpx3/{name}.tpx3"
    hits = read_events(path)
    hits["toa"] %= ROLLOVER
    columns = [hits[name] for name in ("chip", "y", "x", "toa", "ftoa", "tot")]
    assert_array_equal(np.stack(columns, 1), asi.decode(path))


@pytest.mark.parametrize("name", SAMPLES)
def test_real_hits_beside_tpx3awkward(samples, name):
    decoding = pytest.importorskip("tpx3awkward.processing.decoding")
    path = samples / f"timepix/tpx3/{name}.tpx3"
    theirs = decoding.decode_tpx3_binary(np.fromfile(path, "<u8"))[0]
    x, y, ticks, tot = (theirs[name].to_numpy().astype(np.int64) for name in ("x", "y", "t", "ToT"))
    phase = (x // 2 - 1) % 16 + 1
    ours = read_events(path, layout="quad")
    rows = [
        sorted(zip(*(column.tolist() for column in columns), strict=True))
        for columns in (
            (x, y, (ticks - phase) * 1.5625, tot // 25),
            (ours["x"], ours["y"], ours["time"], ours["tot"]),
        )
    ]
    assert rows[0] == rows[1]


def test_the_real_triggers(samples):
    path = samples / "timepix/tpx3/background.tpx3"
    triggers, hits = read_triggers(path), read_events(path)
    assert (hits["time"].min(), hits["time"].max()) == (993_451.5625, 119_998_253_920.3125)
    assert set(triggers["edge"]) == {"tdc1_rising"} and len(triggers["time"]) == 7200
    assert triggers["time"][0] == pytest.approx(10.38845e6, abs=5)
    assert_allclose(np.diff(triggers["time"]), 16.66653e6, rtol=1e-5)

    latest = np.searchsorted(triggers["time"], hits["time"], "right") - 1
    delay = (hits["time"] - triggers["time"][latest])[latest >= 0]
    pieces = list(iter_events(path, **RISING))
    assert_array_equal(np.concatenate([piece["trigger"] for piece in pieces]), latest[latest >= 0])
    assert_allclose(read_events(path, **RISING)["delay"], delay, atol=1e-4)
    flight = hs.load(path, frame_time="1 ms", layout="quad", **RISING)
    assert_array_equal(flight.data.sum((1, 2)), np.bincount((delay // 1e6).astype(int)))
    assert flight.metadata.Acquisition_instrument.Trigger.hits_before_first == (latest < 0).sum()


def test_the_real_series(samples):
    series = read_events(samples / "timepix/tpx3/raw_test_data_11.tpx3", series=True)
    assert (len(series["x"]), series["run"].max()) == (27, 0)


@pytest.mark.parametrize("clock", ["none", "global", "late global", "triggers"])
def test_times_across_rollovers(clock, random, tmp_path):
    first = 0 if clock == "none" else 3 * ROLLOVER
    steady = first + 5000 + np.arange(900) * (ROLLOVER // 100)
    toa, words = steady + random.integers(0, 40_000, 900), []
    toa[100], toa[101] = first + ROLLOVER + 2, first + ROLLOVER - 2  # out of order
    for number, (near, each) in enumerate(zip(steady.tolist(), toa.tolist(), strict=True)):
        words.append(asi.hit(1, 2, each, 5))
        if number % 4 == 3 and clock == "triggers":
            words.append(asi.trigger(96 * near + 7, number // 4))
        elif number % 4 == 3 and clock != "none" and (clock == "global" or number > 250):
            words += asi.global_time(near)
    path = asi.write(tmp_path / "a.tpx3", words)
    assert_array_equal(read_events(path)["time"], 25 * toa - 5 * 1.5625)
    assert_array_equal(read_events(path, rollover=False)["toa"], toa % ROLLOVER)
    if clock == "triggers":
        assert_allclose(read_triggers(path)["time"], 25 * (steady[3::4] + 7 / 96), rtol=1e-15)


def test_a_reset_clock_begins_a_run(tmp_path):
    old, chunks = 61_091 * 40_000_000, []
    for toa, x in ((old, 1), (100, 2)):
        for chip in range(3):
            words = [*asi.global_time(toa), asi.trigger(96 * toa, 1), asi.hit(0, x, toa + 9)]
            chunks.append(asi.chunk(words, chip))
    (path := tmp_path / "a.tpx3").write_bytes(b"".join(chunks) + asi.chunk([0x71 << 56], 3))
    hits = read_events(path)
    assert (hits["run"].tolist(), hits["toa"].tolist()) == (
        [0] * 3 + [1] * 3,
        [old + 9] * 3 + [109] * 3,
    )
    assert hs.load(path).data.shape == (4, 256, 256)
    assert read_triggers(path)["run"].tolist() == [0, 1]
    assert read_events(path, run=1, **RISING)["delay"].tolist() == [225] * 3
    with pytest.raises(FormatError, match="pick one with run="):
        hs.load(path, **RISING)


def simulated_scan(random, path, lost=(), falling=False):
    """Write 6 lines of 5 positions of 10 µs, which begin unevenly and pass a rollover."""
    image = random.integers(1, 9, (6, 5))
    starts = ROLLOVER - 7000 + np.cumsum(random.integers(2100, 2900, 6))
    rows = [(int(starts[0]) - 50, None)]
    for (line, position), count in np.ndenumerate(image):
        rows += [
            (int(starts[line] + 400 * position + k), None) for k in random.integers(0, 400, count)
        ]
    rows += [(int(start) + 2050, None) for start in starts]  # during the flyback
    rows += [(int(start), line) for line, start in enumerate(starts) if line not in lost]
    rows.sort(key=lambda row: row[0] + random.integers(0, 3000))
    if path.suffix == ".t3p":
        records = np.zeros(len(rows), tpx.T3P)
        records["toa"], records["tot"] = [toa % ROLLOVER for toa, _ in rows], 9
        records["overflow"] = [0 if line is None else 10 for _, line in rows]
        tpx.hit_file(path, records, interface="AdvaPIX")
        return image
    words = []
    for toa, line in rows:
        if line is None:
            words.append(asi.hit(3, 4, toa))
        else:
            words.append(asi.trigger(96 * toa, 4093 + line * (1 + falling)))
            if falling:
                words.append(asi.trigger(96 * (toa + 2000), 4094 + 2 * line, "tdc1_falling"))
    asi.write(path, words)
    return image


SCAN = {"frame_time": "10 us", "navigation_shape": (5, 6)}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("name", "edge"), [("a.tpx3", "tdc1_rising"), ("a.t3p", "external")])
def test_a_scan_that_follows_its_line_triggers(name, edge, lazy, random, tmp_path):
    image, options = simulated_scan(random, path := tmp_path / name), SCAN | {"trigger": edge}
    assert_array_equal(hs.load(path, view="virtual", lazy=lazy, **options).data, image)
    frames = hs.load(path, lazy=lazy, chunks=(2, 3), **options)
    assert_array_equal(frames.data.sum((2, 3)), image)
    hits = read_events(path, **options)
    assert_array_equal(np.bincount(5 * hits["scan_y"] + hits["scan_x"]), image.ravel())
    assert_array_equal(hits["trigger"], hits["scan_y"])

    lines = hs.load(path, trigger=edge, lazy=lazy)
    assert_array_equal(lines.data.sum((1, 2)), image.sum(1) + 1)
    flight = hs.load(path, trigger=edge, frame_time="10 us", lazy=lazy, chunks=(4,))
    assert_array_equal(flight.data.sum((1, 2)), [*image.sum(0), 6])
    assert (flight.axes_manager[0].name, flight.axes_manager[0].scale) == ("delay", 1e-5)
    curve = hs.load(path, trigger=edge, frame_time="10 us", view="virtual", lazy=lazy)
    assert_array_equal(curve.data, [*image.sum(0), 6])


@pytest.mark.parametrize("falling", [False, True])
def test_a_lost_trigger_moves_no_line(falling, random, tmp_path):
    image = simulated_scan(random, path := tmp_path / "a.tpx3", lost=(2,), falling=falling)
    image[2] = 0
    with pytest.warns(FormatWarning, match="1 lost triggers, of which the first is number 2"):
        assert_array_equal(hs.load(path, view="virtual", **SCAN, **RISING).data, image)
    with pytest.raises(FormatError, match="its trigger edges are: tdc1_rising"):
        hs.load(path, trigger="tdc2_falling")


def test_a_trigger_for_each_position(tmp_path):
    words = []
    for position in range(6):
        words += [asi.hit(0, 0, 1000 * position + 101)] * position  # before their trigger's word
        words.append(asi.trigger(96 * (1000 * position + 100) + 5, position, "tdc2_rising"))
    path = asi.write(tmp_path / "a.tpx3", words)
    scan = hs.load(path, trigger="tdc2_rising", navigation_shape=(3, 2), view="virtual")
    assert scan.data.tolist() == [[0, 1, 2], [3, 4, 5]]
    with pytest.raises(ValueError, match="would fit"):
        hs.load(path, trigger="tdc2_rising", navigation_shape=(3, 3))


@pytest.mark.parametrize(
    ("spoil", "place", "kept"),
    [
        (lambda content: content[:-12], 72, [0, 1, 2, 3, 4, 5]),
        (lambda content: content[:-4], 72, [0, 1, 2, 3, 4, 5, 6]),
        (lambda content: content[:24] + b"junk" + content[28:], 24, [0, 1, 4, 5, 6, 7]),
        (lambda content: content[:48] + b"odd" + content[48:], 48, [0, 1, 2, 3, 4, 5, 6, 7]),
        (lambda content: content[:34] + content[39:], 24, [0, 1, 4, 5, 6, 7]),
    ],
)
def test_salvage_finds_the_next_chunk(spoil, place, kept, tmp_path):
    path = asi.write(tmp_path / "a.tpx3", [asi.hit(0, x, x) for x in range(8)], length=2)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(FormatError, match=f"byte {place}: "):
        read_events(path)
    with pytest.warns(FormatWarning, match=f"byte {place}: "):
        assert read_events(path, salvage=True)["x"].tolist() == kept


def test_a_hit_may_spell_a_header_and_counting_frames_are_no_hits(tmp_path):
    like_a_header = 0xB << 60 | int.from_bytes(b"TPX3", "little")
    assert len(read_events(asi.write(tmp_path / "a.tpx3", [like_a_header] * 9))["x"]) == 9
    with pytest.raises(FormatError, match="count-mode frames"):
        hs.load(asi.write(tmp_path / "a.tpx3", [asi.hit(1, 1, 1), 0xA << 60]))


@pytest.mark.parametrize("extension", ["t3p", "t3pa", "parquet"])
def test_conversion(extension, samples, tmp_path, capsys):
    path, target = samples / "timepix/tpx3/background.tpx3", tmp_path / f"a.{extension}"
    assert main(["convert", str(path), str(target)]) == 0
    if extension == "parquet":
        back = pytest.importorskip("pyarrow.parquet").read_table(target)
    else:
        back = read_events(target)
        assert "has the hits but not the triggers" in capsys.readouterr().err
    for name, values in read_events(path).items():
        assert_array_equal(back[name], values)
