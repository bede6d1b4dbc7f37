"""What `write_events` accepts reads back, or a warning names what does not."""

import hyperspy.api as hs
import numpy as np
import pytest
from support import timepix_files as tpx

from rsciio_detectors import FormatError, FormatWarning, OptionError, read_events, write_events

same = np.testing.assert_array_equal
PIXELS = {"frame": [0, 0], "y": [1, 5], "x": [2, 6], "value": [3, 4]}
HITS = {"y": [1, 5], "x": [2, 6], "tot": [3, 4], "toa": [100, 200]}


@pytest.mark.parametrize("extension", ["t3p", "t3pa"])
@pytest.mark.parametrize("count", [1, 3, 51, 600])
@pytest.mark.parametrize(
    "unusual", [{"toa": 2**48}, {"toa": 2**57}, {"tot": 60_000}, {"ftoa": 200}, {"chip": 3}]
)
def test_unusual_hits_read_back(extension, count, unusual, tmp_path):
    number = np.arange(count)
    hits = {"y": number % 256, "x": number % 251, "tot": number + 1, "toa": 40 * number + 20}
    for name, start in unusual.items():
        hits[name] = start + hits.get(name, 0 * number)
    path = tmp_path / f"a.{extension}"
    write_events(path, hits)
    read = read_events(path)
    for name, values in hits.items():
        same(read[name], values)


@pytest.mark.parametrize(
    ("name", "events"), [("a.t3p", HITS), ("a.t3pa", HITS), ("a.clog", PIXELS), ("a.deep", PIXELS)]
)
def test_a_column_without_a_place_is_named(name, events, tmp_path):
    options = {} if events is HITS else {"frame_shape": (8, 8)}
    with pytest.warns(FormatWarning, match="left out: charge$"):
        write_events(tmp_path / name, events | {"charge": [1, 2]}, **options)


def test_values_are_named_unless_eer_holds_them(tmp_path):
    write_events(tmp_path / "a.eer", PIXELS | {"value": [1, 1]}, frame_shape=(8, 8))
    with pytest.warns(FormatWarning, match="left out: value"):
        write_events(tmp_path / "a.eer", PIXELS, frame_shape=(8, 8))


@pytest.mark.parametrize(
    ("columns", "options", "named"),
    [
        ({"time": [0.0, 7.0]}, {}, "time is not written, and differs"),
        ({"run": [0, 5]}, {}, "renumbered from 0"),
        ({"run": [0, 1]}, {"sidecar": False}, "column run"),
    ],
)
def test_a_column_that_changes_is_named(columns, options, named, tmp_path):
    with pytest.warns(FormatWarning, match=named):
        write_events(tmp_path / "a.t3p", HITS | columns, **options)


def test_an_energy_that_would_not_read_back_is_refused(tmp_path):
    with pytest.raises(FormatError, match="drop the column energy"):
        write_events(tmp_path / "a.t3pa", HITS | {"energy": [1, np.inf]})
    assert not list(tmp_path.iterdir())


def test_what_hits_lose_of_like_is_named(tmp_path):
    rows = np.array([(0, 5, 10, 0, 0), (7, 90, 0, 0, 20)], tpx.T3P)
    source = tpx.hit_file(tmp_path / "a.t3pa", rows, interface="AdvaPIX")
    target = tmp_path / "b.t3p"
    with pytest.warns(FormatWarning, match="triggers of like="):
        write_events(target, read_events(source), like=source)
    assert "markers" not in hs.load(target).original_metadata.TimepixEvents
    every_row = read_events(source, markers=True)
    with pytest.warns(FormatWarning, match="pixel size"):
        write_events(target, every_row, like=hs.load(source, pixel_size="1 mrad"))
    with pytest.warns(FormatWarning, match="read as a rollover"):
        write_events(target, HITS | {"toa": [2**29, 5]}, like=source)


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize("quantity", ["Counts", "iToT", "ToT", "Energy (keV)"])
def test_a_log_keeps_the_quantity_of_like(quantity, is_loaded, tmp_path):
    frames = hs.signals.Signal2D(3 * np.eye(4, dtype="u2"))
    frames.metadata.set_item("Signal.quantity", quantity)
    source = tmp_path / "a.clog"
    target = tmp_path / "b.clog"
    frames.save(source)
    write_events(target, read_events(source), like=hs.load(source) if is_loaded else source)
    assert hs.load(target).metadata.Signal.quantity == quantity
    if quantity == "ToT":
        assert "energy" in read_events(target, calibration=(1.6, 25, 200, 2))
    else:
        with pytest.raises(OptionError, match="drop calibration"):
            read_events(target, calibration=(1.6, 25, 200, 2))


@pytest.mark.parametrize(
    ("calibration", "quantity"), [(None, "ToT"), ((1.6, 25, 200, 2), "Energy (keV)")]
)
def test_a_log_of_hits_has_their_quantity(calibration, quantity, tmp_path, random):
    source = tpx.hit_file(tmp_path / "a.t3p", tpx.random_hits(random, 20, 10**6))
    hits = read_events(source, clusters=True, calibration=calibration)
    write_events(tmp_path / "b.clog", hits, like=source)
    assert hs.load(tmp_path / "b.clog").metadata.Signal.quantity == quantity
    same(read_events(tmp_path / "b.clog")["value"], hits.get("energy", hits["tot"]))


@pytest.mark.parametrize("fourth", ["toa", "count"])
def test_a_log_keeps_the_meaning_of_its_fourth_value(fourth, tmp_path):
    write_events(tmp_path / "a.clog", PIXELS | {fourth: [1, 2]}, frame_shape=(8, 8))
    same(read_events(tmp_path / "a.clog")[fourth], [1, 2])


@pytest.mark.parametrize("extension", ["clog", "deep"])
def test_values_beyond_the_type_of_like_get_a_wider_one(extension, tmp_path):
    hs.signals.Signal2D(np.eye(8, dtype="u1")).save(tmp_path / "a.clog")
    overlapping = {"frame": [0, 0], "cluster": [0, 1], "y": [1, 1], "x": [2, 2]}
    target = tmp_path / f"b.{extension}"
    write_events(target, overlapping | {"value": [200, 200]}, like=tmp_path / "a.clog")
    assert hs.load(target).data.max() == 400
