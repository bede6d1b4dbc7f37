"""Memory stays near the size of the result, and what passes a limit is refused beforehand."""

import tracemalloc
import zipfile

import hyperspy.api as hs
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import read

from rsciio_detectors import FormatError, write_events
from rsciio_detectors.core.execute import spectra
from rsciio_detectors.core.io import limits

HIT = np.arange(256)
Y = HIT % 251
X = HIT * 7 % 256
TOT = 1 + 3 * HIT
FRAME = HIT // 4
SCAN = {"frame_time": "40 us", "navigation_shape": (8, 8)}
TOT_AS_KEV = {"calibration": (1, 0, 0, 0)}
SLACK = 16 * limits.MiB


@pytest.fixture(autouse=True)
def hits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_events("a.t3p", {"y": Y, "x": X, "tot": TOT, "toa": 400 * HIT + 10})


def measure(work):
    """Return the result and the peak memory of some work, once its kernels are loaded."""
    work()
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def load_hits(**options):
    return read("timepix.events", "a.t3p", **options)["data"]


@pytest.mark.parametrize("scan", [SCAN, {"frame_time": "40 us"}])
def test_fine_rings_of_hits(scan):
    options = {"view": "radial", "bin_width": 2**-10, "beam_center": (0, 0)} | scan
    first = load_hits(**options)  # during the pass that indexes the file
    data, peak = measure(lambda: load_hits(**options))
    assert peak < data.nbytes + SLACK
    assert_array_equal(first, data)
    frames, rings = np.nonzero(data.reshape(64, -1))
    expected = np.floor(np.sqrt(X**2 + Y**2) * 2**10)
    assert set(zip(frames, rings, strict=True)) == set(zip(FRAME, expected, strict=True))
    assert data.sum() == len(HIT)


def test_fine_spectra_of_frames():
    options = {"view": "frame_spectra", "bin_width": f"{2**-7} keV"} | SCAN | TOT_AS_KEV
    data, peak = measure(lambda: load_hits(**options))
    assert peak < data.nbytes + SLACK
    assert_array_equal(np.nonzero(data.reshape(64, -1)), (FRAME, TOT * 2**7))


def test_fine_rings_of_summed_dense_frames(random):
    frames = random.integers(0, 99, (64, 16, 16), "u2")
    hs.signals.Signal2D(frames).save("a.den")
    options = {"view": "radial", "bin_width": 2**-12, "beam_center": (0, 0), "sum_frames": True}
    data, peak = measure(lambda: read("den", "a.den", **options)["data"])
    assert peak < data.nbytes + SLACK
    y, x = np.indices((16, 16)).reshape(2, -1)
    rings = (np.sqrt(x**2 + y**2) * 2**12).astype(int)
    assert_array_equal(data, np.bincount(rings, frames.sum(0).ravel()))


def test_a_spectrum_needs_no_upsampled_image():
    data, peak = measure(lambda: load_hits(view="spectrum", counting=True, upsampling=32))
    assert peak < SLACK
    assert data.sum() == len(HIT)


@pytest.mark.parametrize("pixels", [200, 256 * 100])
def test_a_chunk_of_spectra_may_be_part_of_a_row(pixels, monkeypatch):
    monkeypatch.setattr(spectra, "_CHUNK_BYTES", pixels * 8 * 2)
    data = load_hits(view="spectrum_image", bin_width=100, lazy=True)
    assert np.prod(data.chunksize) == pixels * 8
    expected = np.zeros((256, 256, 8), int)
    expected[Y, X, TOT // 100] = 1
    assert_array_equal(data.compute(), expected)


def peak_of_refusal(cause, work):
    def refuse():
        with pytest.raises(FormatError, match=cause):
            work()

    return measure(refuse)[1]


WINDOW = {"energy_window": ("0 keV", "100 keV")} | TOT_AS_KEV
FINE = {"counting": True, "upsampling": 64}


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("4194304 bins", {"view": "spectrum", "bin_width": "1e-320 keV"} | WINDOW),
        ("4194304 bins", {"view": "radial", "bin_width": 1e-9}),
        ("decoded size", {"view": "spectrum_image", "bin_width": "1 eV"} | WINDOW | FINE),
        ("decoded size", {"frame_time": "25 ns", "navigation_shape": (4096, 4096)} | FINE),
        ("the options ask for", {"frame_time": "25 ns", "last_frame": 2**25}),
    ],
)
def test_options_beyond_a_limit(cause, options):
    assert peak_of_refusal(cause, lambda: load_hits(**options)) < SLACK


def test_a_frame_shape_beyond_the_limit(tmp_path):
    (tmp_path / "a.clog").write_text("Frame 1 (0, 1 s)\n[1, 1, 5]\n")
    with pytest.raises(FormatError, match="limit of 16384"):
        read("timepix.clusters", "a.clog", frame_shape=(2, 16385))


def test_too_many_raw_frames_load_but_are_not_summed(monkeypatch):
    hs.signals.Signal2D(np.ones((9, 2, 2), "u1")).save("a.den")
    monkeypatch.setattr(limits, "FRAMES", 8)
    assert read("den", "a.den")["data"].shape == (9, 2, 2)
    with pytest.raises(FormatError, match="the number of frames is 9"):
        read("den", "a.den", sum_frames=True)


def test_a_zip_is_refused_by_its_stated_size(monkeypatch):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("a.t3p")
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 999)
    monkeypatch.setattr(zipfile.ZipFile, "open", lambda *_: pytest.fail("it was unpacked"))
    with pytest.raises(FormatError, match="unpacked size exceeds the limit"):
        read("timepix.events", "a.zip")
