import gc
import threading

import hyperspy.api as hs
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backend_bases import MouseEvent
from numpy.testing import assert_allclose, assert_array_equal
from support import catalogue
from support import timepix_files as tpx

from rsciio_detectors import FormatError, explore
from rsciio_detectors.gui.scan_reader import ScanReader

SCAN = {"frame_time": "10 us", "navigation_shape": (8, 6)}


@pytest.fixture(autouse=True)
def no_figures():
    yield
    plt.close("all")


@pytest.fixture
def scan(random, tmp_path):
    """A file, and its frames as worked out from the hits."""
    hits = tpx.random_hits(random, 20_000, 48 * 400 - 20)
    hits = hits[tpx.times(hits) >= 0]
    frames = np.zeros((48, 256 * 256), int)
    np.add.at(frames, ((tpx.times(hits) // 10_000).astype(int), hits["index"]), 1)
    return tpx.hit_file(tmp_path / "a.t3p", hits), frames.reshape(6, 8, 256, 256)


def under_ring(frames, options):
    (x, y), (inner, outer) = options["beam_center"], options["detector"]
    radius = np.hypot(*(np.indices(frames.shape[-2:]) - np.reshape([y, x], (2, 1, 1))))
    return frames[..., (inner <= radius) & (radius < outer)].sum(-1)


def drag(plot, start, *stops):
    canvas = plot.figure.canvas
    canvas.draw()
    steps = [("button_press_event", start), *(("motion_notify_event", stop) for stop in stops)]
    for name, place in [*steps, ("button_release_event", steps[-1][1])]:
        canvas.callbacks.process(
            name, MouseEvent(name, canvas, *plot.transData.transform(place), 1)
        )


def test_dragging_the_ring_redraws_the_image(scan):
    path, frames = scan
    explorer = explore(path, detector=(20, 60), **SCAN)
    assert_array_equal(explorer.pattern.data, frames.sum((0, 1)))
    pattern, image = plt.gcf().axes
    pitch = 55
    drag(pattern, (0, 40 * pitch), (10 * pitch, 30 * pitch), (30 * pitch, 20 * pitch))
    assert explorer.options["beam_center"] == pytest.approx((157.5, 107.5), abs=1)
    drag(pattern, (explorer.ring.cx + 60 * pitch, explorer.ring.cy), (110 * pitch, -20 * pitch))
    assert explorer.options["detector"] == pytest.approx((20, 80), abs=1)
    expected = under_ring(frames, explorer.options)
    assert_array_equal(explorer.image.data, expected)
    assert_array_equal(image.images[0].get_array(), expected)
    assert_array_equal(hs.load(path, **explorer.options).data, expected)


def test_a_rectangle_gives_the_pattern_of_its_positions(scan):
    path, frames = scan
    explorer = explore(path, scan_step="2 nm", **SCAN)
    explorer.region.right, explorer.region.left, explorer.region.bottom = 10, 4, 4
    assert_array_equal(explorer.pattern.data, frames[:2, 2:5].sum((0, 1)))
    assert_array_equal(hs.load(path, **explorer.pattern_options).data, explorer.pattern.data)


def test_the_ring_is_in_the_units_of_the_pattern(scan):
    more = {"binning": 2, "pixel_size": "0.1 mrad", "beam_center": (100, 120)}
    explorer = explore(scan[0], detector=("1 mrad", "5 mrad"), **more, **SCAN)
    assert (explorer.ring.r_inner, explorer.ring.r) == pytest.approx((1, 5))
    explorer.ring.cx = 2
    assert explorer.options["beam_center"] == (120, 120)
    assert explorer.options["detector"] == (10, 50)


def test_moves_never_queue_up(scan, monkeypatch):
    explorer, gate, radii = explore(scan[0], **SCAN), threading.Event(), []
    read = ScanReader.image

    def held(reader, ring):
        gate.wait(60)
        radii.append(ring["detector"][1])
        return read(reader, ring)

    monkeypatch.setattr(ScanReader, "image", held)
    for radius in range(60, 100):
        explorer.ring.r = 55 * radius
    gate.set()
    assert_array_equal(explorer.image.data, under_ring(scan[1], explorer.options))
    assert radii == [60, 99]


def test_hits_without_a_scan_give_a_curve_over_time(scan):
    explorer = explore(scan[0], detector=(0, None))
    assert explorer.options["frame_time"] == "2 us"
    assert explorer.image.axes_manager[0].name == "time"
    assert explorer.image.data.sum() == scan[1].sum()
    explorer.region.right = 20e-6
    assert_array_equal(explorer.pattern.data, scan[1][0, :2].sum(0))


@pytest.mark.parametrize("name", ["eer", "deep", "clog", "pmf", "den", "rpl", "h5"])
def test_every_family_can_be_explored(name, tmp_path):
    case = catalogue.build(name, tmp_path)
    explorer = explore(case.path, **case.options)
    assert_allclose(
        explorer.image.data, under_ring(case.data.astype(float), explorer.options), 1e-6
    )
    axis = explorer.image.axes_manager[0]
    explorer.region.left = axis.offset + 5 * axis.scale
    assert_allclose(explorer.pattern.data, case.data[5:].sum(0, dtype=float), 1e-6)


@pytest.mark.parametrize("remainder", ["keep", "spread"])
def test_a_region_of_fractions(remainder, tmp_path):
    case = catalogue.build("eer", tmp_path)
    explorer = explore(case.path, fractions=5, remainder=remainder)
    explorer.region.left = explorer.image.axes_manager[0].axis[3]
    assert_array_equal(explorer.pattern.data, case.data[6:].sum(0))


def test_an_explorer_without_a_name_lives_with_its_figure(scan):
    ring = explore(scan[0], **SCAN).ring
    gc.collect()
    assert ring.events.changed.connected


def test_no_stale_image_is_handed_out(scan):
    explorer = explore(scan[0], **SCAN)
    scan[0].write_bytes(b"\xff" * 7)
    explorer.ring.r = 3000
    for _ in range(2):
        with pytest.raises(FormatError):
            explorer.image.save("never.hspy")


def test_the_command_needs_a_screen(scan, run):
    assert "needs a screen" in run("explore", scan[0], status=1).err
