"""Sums that are made while a tpx3 file is indexed: how much they read, and what defeats them."""

import struct
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same, tpx3_files

from rsciio_detectors import convert
from rsciio_detectors.core.io import files, index_cache
from rsciio_detectors.core.io.files import DataFile
from rsciio_detectors.core.routes import opening
from rsciio_detectors.timepix import events
from rsciio_detectors.timepix.tpx3 import file_reader, fusing, index
from rsciio_detectors.timepix.tpx3.scan import Scan
from rsciio_detectors.timepix.tpx3.windows import Window

LINES = 60
PERIOD = 4000
"""From one trigger to the next, in ToA, which is 100 us."""
HITS = 600_000
HOT = (7, 9)

TRIGGER = {"trigger": "tdc1_rising"}
VIRTUAL = TRIGGER | {"view": "virtual", "detector": (30, 100)}
SCAN = VIRTUAL | {"frame_time": "2.5 us", "navigation_shape": (32, LINES)}
FLIGHT = VIRTUAL | {"frame_time": "2.5 us"}
ONE_PASS = {
    "image": {},
    "sums of ToT": {"weight": "tot", "tot_window": (5, 40)},
    "image without hot pixels": {"mask": "auto"},
    "scan by the clock": {"view": "virtual", "frame_time": "5 us", "navigation_shape": (20, 60)},
    "scan": SCAN,
    "scan of unknown length": SCAN | {"navigation_shape": (32, -1), "scan_order": "serpentine"},
    "repeated scan": SCAN | {"navigation_shape": (32, 20), "repeats": 3},
    "scan that begins early": SCAN | {"time_offset": "-7 us", "view": "center_of_mass"},
    "scan by pulses": SCAN | {"frame_time": "auto"},
    "scan with a holdoff": SCAN | {"trigger_holdoff": "30 us"},
    "corrected scan": SCAN | {"time_walk": 900 / np.arange(1, 50)},
    "frame for each trigger": VIRTUAL,
    "binned frame for each trigger": TRIGGER | {"binning": 8},
    "time of flight": FLIGHT,
    "grouped time of flight": FLIGHT | {"group_frames": 4, "time_offset": "-10 us"},
    "time of flight in odd steps": FLIGHT | {"frame_time": "1.234 us", "last_frame": 50},
    "images by time of flight": TRIGGER | {"frame_time": "20 us"},
}


def make_hits(origin):
    """Return the y, x, ToA and ToT of hits that are nearly in the order of time."""
    random = np.random.default_rng(1)
    toa = origin + np.sort(random.integers(100, LINES * PERIOD + 500, HITS))
    toa += random.integers(0, 50, HITS)
    y, x = random.integers(0, 256, (2, HITS))
    y[::300], x[::300] = HOT
    return y, x, toa, random.integers(1, 50, HITS)


def write_stream(path, origin=0, lost=(), late=0, second_chip=False):
    """Write a line for each pulse, which begins 500 ToA after a multiple of `PERIOD`.

    The triggers come `late` lines late in the file.
    """
    y, x, toa, tot = (column.astype(np.uint64) for column in make_hits(origin))
    words = tpx3_files.hit(y, x, toa, 0, tot)
    borders = np.searchsorted(np.maximum.accumulate(toa), origin + 500 + PERIOD * np.arange(LINES))
    content = []
    pulses = []
    for line in range(LINES):
        begin = 96 * (origin + 500 + PERIOD * line)
        rising = tpx3_files.trigger(begin, 2 * line)
        falling = tpx3_files.trigger(begin + 96 * 3200, 2 * line + 1, "tdc1_falling")
        pulses.append(b"" if line in lost else tpx3_files.chunk([rising, falling]))
    for line, hits in enumerate(np.split(words, borders)):
        if line > late:
            content.append(pulses.pop(0))
        if line == LINES // 2:
            now = origin + PERIOD * (line - 1)
            content.append(tpx3_files.chunk(tpx3_files.global_time(now)))
        for part in np.array_split(hits, 3):
            chip = int(second_chip and line == LINES - 2)
            content.append(struct.pack("<4sBBH", b"TPX3", chip, 0, part.nbytes) + part.tobytes())
    path.write_bytes(b"".join(content + pulses))
    return path


@pytest.fixture(scope="module")
def stream(tmp_path_factory):
    return write_stream(tmp_path_factory.mktemp("stream") / "a.tpx3")


@pytest.fixture
def load(monkeypatch):
    """Give a function that returns a signal, and how many times its file was read for that."""
    monkeypatch.setattr(index, "_WINDOW_BYTES", 300_000)
    monkeypatch.setattr(fusing, "_BACKLOG_BYTES", 1_000_000)
    counts = []
    read_at = files._read_at

    def note(*arguments):
        count = read_at(*arguments)
        counts.append(count)
        return count

    monkeypatch.setattr(files, "_read_at", note)

    def load(path, read=file_reader, **options):
        index_cache.forget()
        counts.clear()
        with warnings.catch_warnings(action="ignore"):
            (signal,) = read(path, **options)
        # The guess reads an eighth of so short a file.
        return signal, int(sum(counts) / path.stat().st_size + 0.6)

    return load


def check_against_separate_passes(signal, load, monkeypatch, path, options):
    monkeypatch.setattr(opening, "prepare_first_pass", lambda *_: None)
    expected, passes = load(path, **options)
    assert passes >= 2
    assert signal["data"].dtype == expected["data"].dtype
    assert np.array_equal(signal["data"], expected["data"], equal_nan=True)
    assert np.nansum(abs(signal["data"])) > 0
    assert signal["axes"] == expected["axes"]
    assert repr(signal["metadata"]) == repr(expected["metadata"])
    assert repr(signal["original_metadata"]) == repr(expected["original_metadata"])


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("options", ONE_PASS.values(), ids=ONE_PASS)
def test_the_file_is_read_once(stream, load, monkeypatch, options, threads):
    signal, passes = load(stream, threads=threads, **options)
    assert passes == 1
    check_against_separate_passes(signal, load, monkeypatch, stream, options)


@pytest.mark.parametrize("origin", [0, 2**30 - 90_000, 2**30 + 5, 7 * 2**32 + 3 * 2**30])
def test_a_scan_and_its_delays_are_right_wherever_the_clock_stands(tmp_path, load, origin):
    path = write_stream(tmp_path / "a.tpx3", origin)
    y, x, toa, _ = make_hits(origin)
    radius = np.hypot(y - 127.5, x - 127.5)
    since_first = toa[(radius >= 30) & (radius < 100) & (toa >= origin + 500)] - origin - 500
    line = np.minimum(since_first // PERIOD, LINES - 1)
    place = (since_first - line * PERIOD) // 100
    scan, passes = load(path, **SCAN)
    expected = np.bincount((32 * line + place)[place < 32]).reshape(LINES, 32)
    assert_same(scan["data"], expected)
    assert passes == 1
    flight, passes = load(path, **FLIGHT)
    assert_same(flight["data"], np.bincount(place))
    assert passes == 1


DEFEATS = {
    "lost triggers": ({"lost": (20, 21)}, SCAN),
    "lost triggers in an open scan": ({"lost": (20,)}, VIRTUAL),
    "late triggers": ({"late": 30}, SCAN),
    "late triggers and delays": ({"late": 30}, FLIGHT),
    "late pulses": ({"late": 30}, SCAN | {"frame_time": "auto"}),
    "a chip that comes late": ({"second_chip": True}, {}),
    "a clock that has rolled over": ({"origin": 2**30}, {"time_window": ("26.844 s", None)}),
    "a scan that is too long": ({}, SCAN | {"navigation_shape": (32, 70), "salvage": True}),
}


@pytest.mark.parametrize(("oddity", "options"), DEFEATS.values(), ids=DEFEATS)
def test_a_wrong_guess_changes_no_value(tmp_path, load, monkeypatch, oddity, options):
    path = write_stream(tmp_path / "a.tpx3", **oddity)
    signal, passes = load(path, **options)
    assert passes >= 2
    check_against_separate_passes(signal, load, monkeypatch, path, options)


@pytest.mark.parametrize("options", [{}, SCAN | {"navigation_shape": (32, 20)}, FLIGHT])
@pytest.mark.parametrize(("start", "stop"), [(2_000_003, 2_001_000), (4_000_000, None)])
def test_salvage_changes_no_value(stream, tmp_path, load, monkeypatch, options, start, stop):
    content = bytearray(stream.read_bytes())
    del content[start:stop]
    path = tmp_path / "a.tpx3"
    path.write_bytes(content)
    options = options | {"salvage": True}
    signal, _ = load(path, **options)
    check_against_separate_passes(signal, load, monkeypatch, path, options)


@pytest.mark.parametrize("extension", ["tpx3", "t3p"])
@pytest.mark.parametrize("more", [{}, {"beam_center": "auto"}, {"counting": True}])
def test_what_is_found_by_auto_shares_the_first_pass(
    stream, tmp_path, load, monkeypatch, extension, more
):
    path = stream
    options = SCAN | {"mask": "auto"} | more
    if extension == "t3p":
        with warnings.catch_warnings(action="ignore"):
            convert(stream, tmp_path / "a.t3p")
        options |= {"trigger": None, "read": events.file_reader}
        path = tmp_path / "a.t3p"
    signal, passes = load(path, **options)
    # Particles at the borders of the stretches of time are read twice.
    assert passes == 2 or "counting" in more
    assert "mask" in repr(signal["metadata"]["General"]["load_history"])
    check_against_separate_passes(signal, load, monkeypatch, path, options)
    assert load(path, **options)[1] > passes


def test_a_conversion_of_a_view_reads_once(stream, tmp_path, load):
    def read(path, **options):
        return convert(path, tmp_path / "a.rpl", **options)[:1]

    _, passes = load(stream, read, **SCAN)
    assert passes == 1
    expected, _ = load(stream, **SCAN)
    assert (tmp_path / "a.raw").read_bytes() == expected["data"].tobytes()


STEPS = st.sampled_from([0, 1, -3, 2**21, -(2**21), 2**22 + 1, -(2**22) - 1, 2**28, 2**29 + 7])


@settings(deadline=None, max_examples=150)
@given(st.lists(st.tuples(STEPS, st.integers(0, 2**23), st.integers(0, 1)), max_size=12), st.data())
def test_bursts_spare_the_scan_words_and_change_nothing(tmp_path_factory, chunks, data):
    random = np.random.default_rng(data.draw(st.integers(0, 99)))
    clock = 2**30 - 1000
    content = [tpx3_files.chunk([])]
    for step, spread, chip in chunks:
        clock += step + 2**30
        times = clock + random.integers(0, 1 + (spread >> random.integers(0, 12)), 40)
        hits = [tpx3_files.hit(1, 2, int(toa), int(random.integers(16))) for toa in times]
        content += [tpx3_files.chunk(hits[:20], chip), tpx3_files.chunk(hits[20:], chip)]
    path = tmp_path_factory.getbasetemp() / "bursts.tpx3"
    path.write_bytes(b"".join(content))
    file = DataFile.at(path)
    window = Window.read(file, 0, file.size)

    def scan_with(window):
        scan = Scan(file, salvage=False, unwraps=True)
        scan.scan_block(window)
        scan.end_passage()
        return scan.pieces, repr(scan.passages)

    assert scan_with(window) == scan_with(replace(window, bursts=window.bursts[:0]))
