"""A store gives what its source does, describes itself, and refuses damage."""

import shutil
import warnings

import h5py
import numpy as np
import pytest
import tifffile
from support import ROOT, catalogue
from support import timepix_files as tpx

from rsciio_detectors import FormatError, OptionError, read_events, read_triggers, write_events
from rsciio_detectors.conversion.by_events import convert_by_events
from rsciio_detectors.core.registry import find_plugin
from rsciio_detectors.nexus import chunks, file_reader

SOURCES = [name for name in catalogue.EVENTS if not name.startswith("nx5")]
EVENTS = "entry/instrument/events"
SCAN = {"frame_time": "1 ms", "navigation_shape": (4, 3), "scan_step": "2 nm"}


def store(source, **options):
    target = source.parent.parent / "store.nx5"
    assert convert_by_events(str(source), str(target), options, {})
    return target


def load(path, **options):
    (signal,) = find_plugin(path).module.file_reader(path, **options)
    return signal


def assert_same_table(found, expected):
    assert list(found) == list(expected)
    for name, values in expected.items():
        np.testing.assert_array_equal(found[name], values, name, strict=True)


def assert_same_signal(found, expected):
    np.testing.assert_array_equal(found["data"], expected["data"])
    assert found["axes"] == expected["axes"]


@pytest.fixture
def quad(tmp_path):
    """Hits on four chips, which fill several chunks."""
    random = np.random.default_rng(1)
    hits = tpx.random_hits(random, 150_000, 12 * 40_000)
    hits["index"] += random.integers(0, 4, 150_000).astype(hits["index"].dtype) << 16
    hits["overflow"] = hits["index"] >> 16
    (tmp_path / "in").mkdir()
    path = tmp_path / "in" / "a.t3p"
    tpx.hit_file(path, hits)
    return path


@pytest.mark.parametrize("name", SOURCES)
def test_a_store_gives_what_its_source_does(name, tmp_path):
    case = catalogue.build(name, tmp_path / "in")
    path = store(case.path)
    tables = [{}, {"upsampling": 2} if name.startswith("eer") else {"counting": True}]
    for options in tables:
        assert_same_table(read_events(path, **options), read_events(case.path, **options))
    found = load(path, **case.options)
    expected = load(case.path, **case.options)
    assert_same_signal(found, expected)
    if "frame" in case.events:
        assert found["data"].dtype == expected["data"].dtype
    for signal in (found, expected):
        signal["metadata"]["General"].pop("load_history", None)
        del signal["metadata"]["General"]["original_filename"]
    np.testing.assert_equal(found["metadata"], expected["metadata"])
    del found["original_metadata"]["NeXusEvents"]
    np.testing.assert_equal(found["original_metadata"], expected["original_metadata"])


@pytest.mark.parametrize("like", ["file", "signal"])
@pytest.mark.parametrize("name", SOURCES)
def test_a_table_comes_back(name, like, tmp_path):
    case = catalogue.build(name, tmp_path / "in")
    events = read_events(case.path)
    events["own"] = np.arange(len(events["x"])) % 2 == 0
    path = tmp_path / "a.nx5"
    write_events(path, events, like=case.path if like == "file" else load(case.path))
    assert_same_table(read_events(path), events)
    np.testing.assert_array_equal(load(path, **case.options)["data"], case.data)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("eer", {"group_frames": 4}),
        ("deep", {"first_frame": 2}),
        ("clog", {"navigation_shape": (4, 3)}),
        ("t3p", {"layout": "quad", "pixel_delay": np.full(256, 25.0), **SCAN}),
    ],
)
def test_a_store_converts_back_without_its_defaults(name, options, tmp_path):
    case = catalogue.build(name, tmp_path / "in")
    path = store(case.path, **options)
    back = tmp_path / case.path.name
    with pytest.warns(UserWarning, match="without the default"):
        assert convert_by_events(str(path), str(back), {}, {})
    direct = back.with_stem("direct")
    assert convert_by_events(str(case.path), str(direct), {}, {})
    finest = {"upsampling": 4} if name == "eer" else {}
    assert_same_table(read_events(back, **finest), read_events(direct, **finest))


def test_a_copy_of_a_store_has_its_defaults(quad, tmp_path):
    path = store(quad, layout="quad", **SCAN)
    copy = tmp_path / "copy.nx5"
    assert convert_by_events(str(path), str(copy), {"scan_step": "3 nm"}, {})
    expected = load(quad, view="virtual", layout="quad", **SCAN | {"scan_step": "3 nm"})
    assert_same_signal(load(copy, view="virtual"), expected)


def test_runs_and_far_times_are_kept(tmp_path):
    events = {
        "run": np.array([0, 0, 1, 1]),
        "y": np.array([0, 1, 2, 3]),
        "x": np.array([4, 5, 6, 7]),
        "time": np.array([-0.1, 2.0**47, 1 / 3, 5]),
    }
    path = tmp_path / "a.nx5"
    write_events(path, events, frame_shape=(4, 8))
    assert_same_table(read_events(path), events)
    assert read_events(path, run=1, time_window=("0 ns", "1 ns"))["x"].tolist() == [6]


@pytest.mark.filterwarnings("ignore:.*no hits")
def test_a_file_without_hits(tmp_path):
    source = tmp_path / "in" / "a.t3pa"
    source.parent.mkdir()
    source.write_text("Index\tMatrix Index\tToA\tToT\tFToA\tOverflow\n")
    path = store(source)
    assert_same_table(read_events(path), read_events(source))
    assert_same_signal(load(path), load(source))


def test_triggers_are_kept(tmp_path):
    case = catalogue.build("tpx3", tmp_path / "in")
    path = store(case.path)
    triggers = read_triggers(case.path)
    assert len(triggers["time"]) == 5
    assert_same_table(read_triggers(path), triggers)
    edge = str(triggers["edge"][0])
    assert_same_signal(load(path, trigger=edge), load(case.path, trigger=edge))


def test_the_scan_the_layout_and_the_calibration_are_defaults(quad):
    folder = quad.parent / "calibration"
    folder.mkdir()
    for letter, value in zip("abct", (1.5, 20, 100, 2), strict=True):
        np.savetxt(folder / f"{letter}.txt", value + np.eye(512), "%g")
    np.save(quad.parent / "delays.npy", np.arange(256.0))
    device = {"layout": "quad", "calibration": folder, "pixel_delay": quad.parent / "delays.npy"}
    calls = [
        {"view": "virtual", "weight": "energy", "detector": (0, 100)},
        {"view": "virtual", "navigation_shape": (3, 4)},
        {"view": "virtual", "layout": "quad", "scan_step": "5 nm"},
    ]
    expected = [load(quad, **device | SCAN | options) for options in calls]
    spectrum = load(quad, view="spectrum", **device)
    frame = load(quad, frame_time="1 ms", first_frame=3, last_frame=4, **device)
    table = read_events(quad, **device)
    path = store(quad, **device, **SCAN)
    shutil.rmtree(quad.parent)
    for options, signal in zip(calls, expected, strict=True):
        assert_same_signal(load(path, **options), signal)
    assert_same_signal(load(path, view="spectrum"), spectrum)
    assert_same_signal(load(path, first_frame=3, last_frame=4), frame)
    assert_same_table(read_events(path), table)
    unplaced = load(path, layout=None, calibration=None, frame_time=None)
    assert unplaced["data"].shape == (4, 256, 256)
    assert unplaced["data"].sum() == 150_000


def test_a_gain_is_kept_within_the_store(tmp_path):
    movie = catalogue.build("eer", tmp_path / "in").path
    gain = catalogue.build("gain", tmp_path / "in").path
    expected = load(movie, gain=gain, group_frames=4, upsampling=2)
    path = store(movie, gain=gain, group_frames=4)
    gain.unlink()
    assert_same_signal(load(path, upsampling=2), expected)


def test_the_options_depend_on_the_source(tmp_path):
    path = store(catalogue.build("eer", tmp_path / "in").path)
    with pytest.raises(OptionError, match="time-stamped events"):
        file_reader(path, time_window=("0 s", "1 s"))


def test_only_what_is_needed_is_unpacked(quad, monkeypatch):
    path = store(quad, layout="quad", **SCAN)
    unpacked = set()
    unpack = chunks.Column._unpack

    def note(column, number, *handle):
        if column.size == 150_000:
            unpacked.add((column.name.rpartition("/")[2], number))
        return unpack(column, number, *handle)

    monkeypatch.setattr(chunks.Column, "_unpack", note)
    file_reader(path, lazy=True)
    assert not unpacked
    file_reader(path, first_frame=11, last_frame=12)
    assert unpacked == {("event_id", 2), ("event_time_offset", 2)}


def test_hdf5_itself_reads_the_events(quad):
    hits = read_events(quad)
    with h5py.File(store(quad)) as root:
        events = root[EVENTS]
        ids = events["event_id"][:]
        sizes = np.diff(events["event_index"][:], append=len(ids))
        times = np.repeat(events["event_time_zero"][:], sizes) + events["event_time_offset"][:]
        numbers = root["entry/instrument/detector/detector_number"][:]
    np.testing.assert_array_equal(ids, numbers[hits["chip"], hits["y"], hits["x"]])
    np.testing.assert_array_equal(times, hits["time"])


@pytest.mark.parametrize(
    ("dataset", "row", "value", "message"),
    [
        ("event_index", 2, 5, "pulse 2: the index decreases"),
        ("event_index", 1, 5, "pulse 0: the index contradicts"),
        ("event_id", 70_000, 2**18, "event 70000: event_id is 262144, outside"),
        ("event_time_offset", 9, np.nan, "event 9: event_time_offset lies outside"),
    ],
)
def test_an_inconsistent_store_is_refused(quad, dataset, row, value, message):
    path = store(quad)
    with h5py.File(path, "r+") as root:
        root[EVENTS][dataset][row] = value
    with pytest.raises(FormatError, match=message):
        read_events(path)


def test_a_damaged_chunk_is_refused_or_left_out(quad):
    path = store(quad)
    with h5py.File(path) as root:
        offset = root[EVENTS]["tot"].id.get_chunk_info(1).byte_offset
    content = bytearray(path.read_bytes())
    content[offset + 99] ^= 1
    path.write_bytes(content)
    with pytest.raises(FormatError, match="tot, chunk 1"):
        read_events(path)
    with pytest.warns(UserWarning, match="salvaged"):
        assert len(read_events(path, salvage=True)["x"]) == 150_000 - 2**16
    path.write_bytes(content[:-100])
    with pytest.raises(FormatError, match="truncated"):
        file_reader(path)


def test_a_link_to_another_file_is_not_followed(quad):
    path = store(quad)
    other = shutil.copy(path, quad.parent)
    with h5py.File(path, "r+") as root:
        del root[EVENTS]["event_id"]
        root[EVENTS]["event_id"] = h5py.ExternalLink(other, f"{EVENTS}/event_id")
    with pytest.raises(FormatError, match="in another file"):
        file_reader(path)


def test_lost_frames_stay_lost(tmp_path):
    case = catalogue.build("eer", tmp_path / "in")
    with tifffile.TiffFile(case.path) as movie:
        offset = movie.pages[4].dataoffsets[0]
    content = bytearray(case.path.read_bytes())
    content[offset : offset + 40] = b"\xff" * 40
    case.path.write_bytes(content)
    with warnings.catch_warnings(action="ignore"):
        expected = load(case.path, salvage=True)
        path = store(case.path, salvage=True)
    with pytest.warns(UserWarning, match="salvaged frames are stacked without gaps"):
        found = load(path)
    assert_same_signal(found, expected)
    assert found["metadata"]["Acquisition_instrument"]["Detector"]["lost_frames"].tolist() == [4]


@pytest.mark.parametrize(("name", "options"), [("tpx3-frames", SCAN), ("eer", {})])
def test_version_1_is_read(name, options, tmp_path):
    case = catalogue.build(name, tmp_path)
    path = ROOT / "tests" / "data" / f"version_1_{name[:4]}.nx5"
    signal = load(path)
    np.testing.assert_array_equal(signal["data"].reshape(case.data.shape), case.data)
    assert signal["axes"] == load(case.path, **options)["axes"]
    events = read_events(path)
    for column, values in case.events.items():
        np.testing.assert_array_equal(events[column], values)
