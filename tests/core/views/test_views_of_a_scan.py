"""The views of one scan: their calibration, their exports, their peers and their limits."""

import tomllib

import hyperspy.api as hs
import numpy as np
import pint
import pytest
from support import calibration_of, catalogue, read
from support import timepix_files as tpx

from rsciio_detectors import FormatError, FormatWarning, read_sparse
from rsciio_detectors.cli import main
from rsciio_detectors.core.events import pipeline
from rsciio_detectors.timepix.events import index

pytestmark = pytest.mark.filterwarnings("ignore:.*(drops|dropped) the last")
SCAN = {"frame_time": "1 ms", "navigation_shape": (4, 3)}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(index, "_SMALL_BLOCK", 480)
    monkeypatch.setattr(index, "_LARGE_BLOCK", 1920)
    monkeypatch.setattr(pipeline, "_PIECE_BYTES", 2000)


@pytest.fixture
def scan(random, tmp_path):
    """Return a t3p of a disc that wanders with the position, and its dense frames."""
    hits = tpx.random_hits(random, 6000, 12 * 40_000)
    position = (tpx.times(hits) // 1e6).astype(int)
    y, x = (np.array([[120], [135]]) + random.normal(position, 18, (2, len(hits)))).astype(int)
    hits["index"] = y * 256 + x
    frames = np.zeros((12, 256, 256))
    np.add.at(frames, (position, y, x), 1)
    return tpx.hit_file(tmp_path / "scan.t3p", hits), frames.reshape(3, 4, 256, 256)


def test_views_are_calibrated_signals_that_plot(scan):
    path, frames = scan
    options = SCAN | {
        "scan_step": ("0.2 nm", "3 A"),
        "pixel_size": "0.05 1/nm",
        "beam_center": "auto",
    }
    y, x = np.indices((256, 256))
    centre = [np.average(each, weights=frames.sum((0, 1))) for each in (x, y)]
    radius = np.hypot(x - centre[0], y - centre[1])

    image = hs.load(
        path, view="virtual", detector=("0.5 1/nm", pint.Quantity(0.15, "1/angstrom")), **options
    )
    np.testing.assert_array_equal(image.data, frames[..., (radius >= 10) & (radius < 30)].sum(-1))
    assert [(a.name, a.scale, a.units) for a in image.axes_manager.signal_axes] == [
        ("scan_x", 0.2, "nm"),
        ("scan_y", 0.3, "nm"),
    ]
    assert image.metadata.Acquisition_instrument.Detector.beam_center == pytest.approx(centre)
    shifts = hs.load(path, view="center_of_mass", **options)
    assert shifts.data[0, 1, 2] == pytest.approx(
        0.05 * (np.average(x, weights=frames[1, 2]) - centre[0])
    )
    assert shifts.metadata.Signal.quantity == "Centre of mass (1/nm)"
    profile = hs.load(path, view="radial", bin_width="0.2 1/nm", **options)
    assert calibration_of(read("timepix.events", path, view="radial", bin_width=4, **options))[
        -1
    ] == ("r", 0.2, 0.1, "1/nm")
    curve = hs.load(path, view="virtual", frame_time="1 ms")
    assert (curve.axes_manager[0].name, curve.data.tolist()) == (
        "time",
        frames.sum((2, 3)).ravel().tolist(),
    )
    whole = hs.load(path, view="radial", lazy=True)
    assert (whole.data.ndim, whole.data.sum().compute()) == (1, 6000)
    for signal, dimensions in (
        (image, (0, 2)),
        (shifts, (1, 2)),
        (profile, (2, 1)),
        (curve, (0, 1)),
    ):
        manager = signal.axes_manager
        assert (manager.navigation_dimension, manager.signal_dimension) == dimensions
        signal.plot()
        signal._plot.close()


@pytest.mark.parametrize("extension", ["hspy", "den", "pmf"])
def test_the_options_survive_export(extension, scan):
    path, _ = scan
    left_out = np.eye(3, 4, dtype=bool)
    options = SCAN | {
        "scan_step": "2 nm",
        "pixel_size": "0.3 mrad",
        "beam_center": (140, 121.5),
        "navigation_mask": left_out,
    }
    detectors = {"bright": (0, "3 mrad"), "dark": (20, None), "spots": np.eye(256)}
    hs.load(path, view="virtual", detector=detectors, **options).save(
        path.with_name(f"b.{extension}")
    )
    metadata = hs.load(path.with_name(f"b.{extension}")).metadata
    device, positions = (
        metadata.Acquisition_instrument.Detector,
        metadata.Acquisition_instrument.Scan,
    )
    assert (list(device.beam_center), list(device.pixel_size), device.pixel_size_units) == (
        [140, 121.5],
        [0.3, 0.3],
        "mrad",
    )
    assert (list(positions.step), positions.step_units) == ([2, 2], "nm")
    np.testing.assert_array_equal(positions.navigation_mask, left_out)
    assert list(metadata.Signal.View.detector_names) == ["bright", "dark", "spots"]
    assert list(metadata.Signal.View.detector.bright) == ["0 px", "3 mrad"]


def test_an_exported_scan_keeps_its_beam(scan):
    path, _ = scan
    options = SCAN | {"pixel_size": "0.3 mrad", "beam_center": (140, 121.5), "binning": 2}
    hs.load(path, **options).save(path.with_suffix(".den"))
    ring = {"view": "virtual", "detector": ("2 mrad", "7 mrad")}
    np.testing.assert_array_equal(
        hs.load(path.with_suffix(".den"), **ring).data, hs.load(path, **ring, **options).data
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_pyxem_agrees(scan):
    pyxem = pytest.importorskip("pyxem")
    path, _ = scan
    options = SCAN | {"scan_step": "0.2 nm", "pixel_size": "0.05 1/nm", "beam_center": (141, 126)}
    patterns = hs.load(path, **options)
    assert isinstance(patterns, pyxem.signals.Diffraction2D)
    half = -0.5001 * 0.05  # HyperSpy moves the centre of a circle by half a pixel
    theirs = patterns.get_virtual_image(hs.roi.CircleROI(half, half, r=1.53, r_inner=0.52))
    ours = hs.load(path, view="virtual", detector=("0.52 1/nm", "1.53 1/nm"), **options)
    np.testing.assert_array_equal(theirs.data, ours.data)
    assert theirs.axes_manager[0].scale == 0.2
    # pyxem gives the shift, in pixels, that would bring the beam to the point (128, 128).
    shifts = patterns.get_direct_beam_position(method="center_of_mass").data
    ours = hs.load(path, view="center_of_mass", **options).data
    np.testing.assert_allclose(
        (128 - shifts - (141, 126)) * 0.05, np.moveaxis(ours, 0, -1), atol=1e-5
    )


def test_libertem_opens_the_sparse_set(scan):
    libertem = pytest.importorskip("libertem.api")
    (path, frames), flags = scan, ["--frame-time", "1ms", "--navigation-shape", "4", "3"]
    assert main(["convert", str(path), str(path.with_suffix(".toml")), *flags]) == 0
    assert tomllib.loads(path.with_suffix(".toml").read_text())["params"]["nav_shape"] == [3, 4]
    context = libertem.Context.make_with("inline")
    data = context.load("raw_csr", path=str(path.with_suffix(".toml")))
    weights = np.random.default_rng(0).integers(0, 9, (256, 256)).astype(np.float32)
    result = context.run(context.create_mask_analysis(dataset=data, factories=[lambda: weights]))
    np.testing.assert_array_equal(result.mask_0.raw_data, (frames * weights).sum((2, 3)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"detector": np.ones((128, 128))}, r"have the shape \(256, 256\)"),
        (
            {"detector": ("1 mrad", "9 mrad")},
            "frames are in µm; give it in pixels, or give pixel_size in mrad",
        ),
        ({"detector": (9, 3)}, "inner < outer"),
        ({"navigation_mask": np.ones((4, 3))}, r"the scan needs \(3, 4\)"),
        ({"pixel_size": "0.051/nm"}, "put a space before its unit"),
        ({"pixel_size": "2 s"}, "'1 nm', '0.05 1/nm' or '0.3 mrad'"),
        ({"view": "image", "detector": (1, 2)}, "detector applies to the views virtual"),
        ({"beam_center": 5}, r"must be \(x, y\)"),
    ],
)
def test_bad_input_says_what_would_fit(options, message, scan):
    with pytest.raises(ValueError, match=message):
        hs.load(scan[0], **SCAN | {"view": "virtual"} | options)


def test_a_scan_longer_than_the_file(scan, tmp_path):
    with pytest.warns(FormatWarning, match=r"navigation_shape=\(4, 3\) would fit"):
        assert (
            hs.load(scan[0], view="virtual", **SCAN | {"navigation_shape": (4, 5)}).data.sum()
            == 6000
        )
    with pytest.raises(ValueError, match=r"navigation_shape=\(5, 2\) would fit"):
        catalogue.build("den", tmp_path).read(view="virtual", navigation_shape=(5, 3))
    with pytest.raises(ValueError, match="repeats=2 would fit"):
        catalogue.build("eer", tmp_path).read(navigation_shape=(3, 2), repeats=3)


def test_sums_never_wrap(tmp_path):
    hs.signals.Signal2D(np.full((2, 300, 300), 2**16 - 1, "u2")).save(tmp_path / "a.den")
    assert hs.load(tmp_path / "a.den", view="virtual").data.tolist() == [90_000 * (2**16 - 1)] * 2
    hs.signals.Signal2D(np.full((2, 2, 2), 2**62 + 1)).save(tmp_path / "b.den")
    assert (
        hs.load(tmp_path / "b.den", view="virtual", detector=np.eye(2) * [1, 0]).data[0]
        == 2**62 + 1
    )
    for view in ("virtual", "radial"):
        with pytest.raises(FormatError, match="does not fit"):
            hs.load(tmp_path / "b.den", view=view)
    with pytest.raises(FormatError, match="does not fit"):
        read_sparse(tmp_path / "b.den", sum_frames=True)


def test_nan_outside_the_detector_does_not_matter(tmp_path):
    hs.signals.Signal2D(np.array([[[np.nan, 2], [4, 6]]] * 2)).save(tmp_path / "a.den")
    weights = np.array([[0, 1], [0.5, 0]])
    assert hs.load(tmp_path / "a.den", view="virtual", detector=weights).data.tolist() == [4, 4]
    assert hs.load(tmp_path / "a.den", view="center_of_mass", detector=weights).data.tolist() == [
        [0, 0],
        [0, 0],
    ]


def test_flags(scan, monkeypatch):
    (path, _), left_out = scan, np.eye(3, 4, dtype=bool)
    monkeypatch.chdir(path.parent)
    np.save("out.npy", left_out)
    flags = [
        "--frame-time",
        "1ms",
        "--navigation-shape",
        "4",
        "3",
        "--scan-step",
        "2nm",
        "--beam-center",
        "140",
        "120",
    ]
    flags += ["--pixel-size", "0.05 1/nm", "--navigation-mask", "out.npy"]
    options = SCAN | {"beam_center": (140, 120), "navigation_mask": left_out, "view": "virtual"}
    for words, detectors in (
        ("10 30", (10, 30)),
        ("a=0,10 b=10,none", {"a": (0, 10), "b": (10, None)}),
    ):
        given = [*flags, "--detector", *words.split()]
        assert (
            main(["convert", "scan.t3p", "b.hspy", "--overwrite", "--view", "virtual", *given]) == 0
        )
        np.testing.assert_array_equal(
            hs.load("b.hspy").data, hs.load(path, detector=detectors, **options).data
        )
        for view in ("virtual", "center_of_mass", "radial", "frame_spectra"):
            assert main(["preview", "scan.t3p", "--view", view, *given]) == 0
