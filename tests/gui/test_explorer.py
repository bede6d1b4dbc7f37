import gc
import threading

import hyperspy.api as hs
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backend_bases import KeyEvent, MouseEvent
from numpy.testing import assert_allclose, assert_array_equal
from support import catalogue
from support import timepix_files as tpx

from rsciio_detectors import FormatError, explore
from rsciio_detectors.gui.explorer_beam import find_disc
from rsciio_detectors.gui.scan_reader import ScanReader

pytestmark = pytest.mark.thorough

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


@pytest.fixture
def discs(random, tmp_path):
    """A scan of frames with a disc of radius 8 at x = 40, y = 22, and its frames."""
    frames = random.poisson(1 + 30 * disc(40, 22, 8, (56, 64)), (5, 6, 56, 64)).astype("u2")
    hs.signals.Signal2D(frames).save(tmp_path / "discs.den")
    return tmp_path / "discs.den", frames


def disc(x, y, radius, shape):
    rows, columns = np.indices(shape)
    return np.hypot(columns - x, rows - y) < radius


def plots():
    """Return the plots of the pattern and of the image."""
    return [part.axes[0] for part in plt.gcf().subfigs]


def fields():
    """Return what is written around each number, by its label."""
    boxes = plt.gcf().subfigs[0].axes[1:]
    return {box.texts[0].get_text(): [text.get_text() for text in box.texts[1:]] for box in boxes}


def click(x, y):
    canvas = plt.gcf().canvas
    for name in ("button_press_event", "button_release_event"):
        canvas.callbacks.process(name, MouseEvent(name, canvas, x, y, 1))


def choose(label):
    plt.gcf().canvas.draw()
    (text,) = (text for text in plt.gcf().subfigs[1].axes[1].texts if text.get_text() == label)
    click(*text.get_window_extent().get_points().mean(0))


def type_into(label, text):
    canvas = plt.gcf().canvas
    box = plt.gcf().subfigs[0].axes[1 + list(fields()).index(label)]
    click(*box.transAxes.transform((0.9, 0.5)))
    for key in ["end", *["backspace"] * len(fields()[label][0]), *text, "enter"]:
        canvas.callbacks.process("key_press_event", KeyEvent("key_press_event", canvas, key))
    click(1, 1)


def centres_of_mass(frames, options):
    x, y = options["beam_center"]
    rows, columns = np.indices(frames.shape[-2:])
    moments = [under_ring(frames * lever, options) for lever in (columns - x, rows - y)]
    return np.array(moments) / under_ring(frames, options)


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
    pattern, image = plots()
    pitch = 55
    drag(pattern, (0, 40 * pitch), (10 * pitch, 30 * pitch), (30 * pitch, 20 * pitch))
    assert explorer.options["beam_center"] == pytest.approx((157.5, 107.5), abs=1)
    drag(pattern, (explorer.ring.cx + 60 * pitch, explorer.ring.cy), (110 * pitch, -20 * pitch))
    assert explorer.options["detector"] == pytest.approx((20, 80), abs=1)
    expected = under_ring(frames, explorer.options)
    assert_array_equal(explorer.image.data, expected)
    assert_array_equal(image.images[0].get_array(), expected)
    assert_array_equal(hs.load(path, **explorer.options).data, expected)


def test_the_inner_circle_can_be_dragged_and_the_ring_can_leave_the_frame(discs):
    path, frames = discs
    explorer = explore(path, detector=(10, 30), beam_center=(32, 28))
    pattern, _ = plots()
    drag(pattern, (10, 0), (15, 0))
    drag(pattern, (0, 20), (20, 20))
    assert explorer.options["detector"] == pytest.approx((15, 30), abs=0.3)
    assert explorer.options["beam_center"] == pytest.approx((52, 28), abs=0.3)
    for circle, radius in zip(pattern.patches, explorer.options["detector"], strict=True):
        assert np.add(circle.center, (32, 28)) == pytest.approx(explorer.options["beam_center"])
        assert circle.width == circle.height == pytest.approx(2 * radius)
    assert_array_equal(explorer.image.data, under_ring(frames, explorer.options))


@pytest.mark.parametrize("binning", [1, 2])
def test_it_starts_on_the_bright_field_disc(discs, binning):
    path, frames = discs
    explorer = explore(path, binning=binning)
    assert explorer.mode == "bright_field"
    assert explorer.options["beam_center"] == pytest.approx((40, 22), abs=0.2 * binning)
    assert explorer.options["detector"] == pytest.approx((0, 8.8), abs=0.4)
    x, y = explorer.pattern.axes_manager.signal_axes
    brightness = explorer.pattern.data - np.median(explorer.pattern.data)
    assert np.average(x.axis, weights=brightness.sum(0)) == pytest.approx(0, abs=0.4)
    assert np.average(y.axis, weights=brightness.sum(1)) == pytest.approx(0, abs=0.4)
    if binning == 1:
        assert_array_equal(explorer.image.data, under_ring(frames, explorer.options))


def test_a_given_or_a_saved_centre_comes_first(discs, tmp_path):
    assert explore(discs[0], beam_center=(30, 31)).options["beam_center"] == (30, 31)
    centred = hs.load(discs[0], beam_center=(38, 20))
    centred.save(tmp_path / "centred.den")
    assert explore(tmp_path / "centred.den").options["beam_center"] == (38, 20)


@pytest.mark.parametrize("counts", [0.3, 3, 3000])
def test_the_disc_is_found_among_hot_pixels_and_bragg_discs(random, counts):
    shape = (256, 300)
    mean = 0.02 + disc(200.3, 90.6, 25, shape) + 0.6 * disc(120, 90, 25, shape)
    pattern = random.poisson(counts * mean)
    pattern[200, 10] = 1000 * counts
    (y, x), radius = find_disc(pattern, stored_pixels=1)
    assert (x, y, radius) == pytest.approx((200.3, 90.6, 25), abs=2 if counts < 10 else 0.2)


@pytest.mark.parametrize("counts", [0, 0.01, 0.5, 100])
def test_an_even_pattern_has_no_disc(random, counts):
    assert find_disc(random.poisson(counts, (256, 256)), stored_pixels=1) is None


def test_each_mode_shows_what_its_options_load(discs):
    path, frames = discs
    explorer = explore(path, pixel_size="0.5 mrad")
    _, plot = plots()
    labels = ["Dark field", "Centre of mass, x", "Centre of mass, y", "Bright field"]
    for label in labels:
        choose(label)
        options = explorer.options
        inner, outer = options["detector"]
        assert inner > 8 if label == "Dark field" else inner == 0 and 8 < outer < 11
        if label.startswith("Centre"):
            expected = 0.5 * centres_of_mass(frames, options)
            shown = expected["xy".index(label[-1])]
        else:
            shown = expected = under_ring(frames, options)
        loaded = hs.load(path, **options)
        assert_allclose(loaded.data, expected, atol=1e-12)
        assert_array_equal(explorer.image.data, loaded.data)
        assert_allclose(plot.images[0].get_array(), shown, atol=1e-12)
        for node in ("Signal", "Acquisition_instrument"):
            ours, theirs = (each.metadata[node] for each in (explorer.image, loaded))
            assert ours.as_dictionary() == theirs.as_dictionary()
        assert explorer.image.metadata.General.load_history == loaded.metadata.General.load_history
        (bar,) = plot.child_axes
        assert bar.get_ylim() == pytest.approx((shown.min(), shown.max()))
        assert ("mrad" in bar.get_ylabel()) == label.startswith("Centre")


def test_the_patterns_colour_bar_follows_the_region(discs):
    explorer = explore(discs[0])
    explorer.region.right = 2
    summed = discs[1][:, :2].sum((0, 1))
    assert_array_equal(explorer.pattern.data, summed)
    assert plots()[0].child_axes[0].get_ylim() == pytest.approx((summed.min(), summed.max()))


def test_a_mode_keeps_its_radii_and_all_share_the_centre(discs):
    explorer = explore(discs[0], detector=(12, None))
    assert explorer.mode == "dark_field"
    explorer.mode = "bright_field"
    explorer.ring.cx = 2
    explorer.mode = "dark_field"
    assert explorer.options["detector"] == (12, None)
    assert explorer.options["beam_center"] == pytest.approx((42, 22), abs=0.1)
    assert fields()["Outer radius"] == ["inf", "px"]
    with pytest.raises(ValueError, match="mode must be one of 'bright_field'"):
        explorer.mode = "dark"


def test_the_numbers_are_shown_and_can_be_typed(discs):
    path, frames = discs
    explorer = explore(path, pixel_size="0.5 mrad", detector=("1 mrad", "4 mrad"))
    assert fields()["Outer radius"] == ["8", "px = 4 mrad"]
    type_into("Centre x", "35.5")
    type_into("Outer radius", "20")
    assert fields()["Outer radius"] == ["20", "px = 10 mrad"]
    assert (explorer.ring.r_inner, explorer.ring.r) == (1, 10)
    for text, complaint in (("30", "inner < outer"), ("a", "not a number")):
        type_into("Inner radius", text)
        assert fields()["Inner radius"] == ["2", "px = 1 mrad"]
        assert complaint in fields()["Centre y"][-1]
    typed = {"beam_center": (35.5, float(fields()["Centre y"][0])), "detector": (2, 20)}
    assert typed.items() <= explorer.options.items()
    assert_array_equal(explorer.image.data, under_ring(frames, typed))


def test_a_curve_has_a_centre_of_mass_also_once_the_window_is_closed(scan):
    explorer = explore(scan[0], frame_time="10 us")
    for mode in ("center_of_mass_y", "center_of_mass_x"):
        explorer.mode = mode
        expected = centres_of_mass(scan[1].reshape(48, 256, 256), explorer.options)
        assert_allclose(explorer.image.data, expected, atol=1e-9)
        if plt.get_fignums():
            assert_allclose(plots()[1].lines[0].get_ydata(), expected[1], atol=1e-9)
            plt.close("all")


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
