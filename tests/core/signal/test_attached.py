"""Metadata survive saving, and those that belong to pixels or frames follow them."""

import json
import pickle
from pathlib import Path

import h5py
import hyperspy.api as hs
import numpy as np
import pint
import pytest
import tifffile
from numpy.testing import assert_array_equal
from support import ROOT, eer_files
from support import timepix_files as tpx

from rsciio_detectors import FormatWarning, read_events, read_sparse
from rsciio_detectors.cli import main
from rsciio_detectors.core.io import limits


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noisy(shape=(6, 8, 10)):
    signal = hs.signals.Signal2D(np.arange(np.prod(shape), dtype="u4").reshape(shape) % 251)
    signal.set_noise_variance(hs.signals.Signal2D(signal.data * 3.0))
    return signal


def assert_variance_follows(signal):
    assert_array_equal(np.asarray(signal.get_noise_variance().data), np.asarray(signal.data) * 3.0)


def test_an_item_that_cannot_come_back_is_named_at_saving():
    units = pint.UnitRegistry()
    units.define("puff = 3 * meter")
    units.formatter.default_format = "~L"
    signal = noisy()
    signal.metadata.Sample = {"odd": 2 * units.puff, "heat": units.Quantity(20, "degC")}
    signal.metadata.Sample.masked = hs.signals.Signal1D(np.ma.masked_less(np.arange(3), 1))
    with pytest.warns(FormatWarning, match=r"Sample\.odd .*Sample\._sig_masked"):
        signal.save("a.den")
    sample = hs.load("a.den").metadata.Sample
    assert (sample.keys(), sample.heat.to("K").magnitude) == (["heat"], 293.15)


def test_a_damaged_item_costs_only_itself():
    signal = noisy()
    signal.metadata.Sample = {"size": np.arange(3), "name": "gold"}
    signal.save("a.den")
    path = Path("a.den.hsmeta.json")
    document = json.loads(path.read_text())
    assert document["format_version"] == 1
    document["metadata"]["Sample"]["size"]["dtype"] = "nonsense"
    document["metadata"]["Sample"]["dose"] = {"$type": "quantity", "value": 2, "units": "1/Å²"}
    document["metadata"]["Signal"]["Noise_properties"]["_sig_variance"]["data"]["shape"] = [5]
    path.write_text(json.dumps(document))
    with pytest.warns(FormatWarning, match="cannot be restored"):
        back = hs.load("a.den")
    assert (back.metadata.Sample.keys(), back.get_noise_variance()) == (["dose", "name"], None)


def test_the_largest_item_gives_way_to_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "TABLE_BYTES", 20_000)
    signal = hs.signals.Signal2D(np.ones((2, 2)))
    signal.metadata.Sample = {"long": list(range(9000)), "name": "gold"}
    with pytest.warns(FormatWarning, match=r"Sample\.long \(too large"):
        signal.save("a.den")
    assert hs.load("a.den").metadata.Sample.keys() == ["name"]


def test_large_arrays_lie_in_a_companion():
    noisy((9, 64, 80)).as_lazy().save("a.den")
    assert json.loads(Path("a.den.hsmeta.json").read_text())["format_version"] == 2
    for lazy in (False, True):
        back = hs.load("a.den", lazy=lazy)
        assert hasattr(back.get_noise_variance().data, "dask") == lazy
        assert_variance_follows(back)
    back.inav[::-1].save("a.den", overwrite=True)
    assert main(["convert", "a.den", "b.hspy", "--first-frame", "2"]) == 0
    assert_variance_follows(hs.load("b.hspy"))

    Path("a.den.hsmeta.bin").write_bytes(b"stale")
    with pytest.warns(FormatWarning, match="variance .* missing or stale"):
        assert hs.load("a.den").get_noise_variance() is None
    noisy().save("a.den", overwrite=True)
    assert not Path("a.den.hsmeta.bin").exists()


def test_version_2_keeps_opening():
    loaded = hs.load(ROOT / "tests/data/version_2.den")
    assert_array_equal(loaded.data, np.arange(24).reshape(4, 6))
    assert_array_equal(loaded.metadata.Sample.map, np.arange(2**18 + 8).reshape(2, -1) % 7)


def test_a_model_is_named(capsys):
    signal = hs.signals.Signal1D(np.ones((2, 9)))
    model = signal.create_model()
    model.append(hs.model.components1D.Offset())
    model.store("flat")
    with pytest.warns(FormatWarning, match="the model 'flat'"):
        signal.save("a.den")
    signal.save("a.hspy")
    assert main(["convert", "a.hspy", "b.rpl"]) == main(["convert", "a.hspy", "b.hspy"]) == 0
    assert capsys.readouterr().err.count("the model 'flat'") == 1
    assert len(hs.load("b.hspy").models) == 1


@pytest.mark.parametrize("shape", [(6, 8, 10), (6, 80, 90)])
@pytest.mark.parametrize("extension", ["den", "deep", "pmf"])
@pytest.mark.parametrize(
    "options",
    [
        {"first_frame": 1, "last_frame": 5, "group_frames": 2},
        {"binning": 2, "navigation_shape": (3, 2), "lazy": True},
        {"sum_frames": True},
    ],
)
def test_the_variance_follows_the_options(shape, extension, options):
    noisy(shape).save(f"a.{extension}")
    assert_variance_follows(hs.load(f"a.{extension}", **options))


def test_a_constant_variance_is_summed_or_left_out():
    signal = noisy()
    signal.set_noise_variance(2.0)
    signal.save("a.den")
    assert hs.load("a.den", group_frames=3, binning=2).get_noise_variance() == 24
    with pytest.warns(FormatWarning, match="dropped the noise variance"):
        assert hs.load("a.den", view="virtual").get_noise_variance() is None


def test_markers_and_a_navigator_stay_only_while_they_fit():
    signal, moving = noisy(), np.empty(6, object)
    moving[:] = [np.array([[k, k]]) for k in range(6)]
    for name, offsets in (("fixed", np.array([[1, 2]])), ("moving", moving)):
        marker = hs.plot.markers.Points(offsets, name=name)
        signal.add_marker(marker, permanent=True, plot_marker=False, plot_signal=False)
    signal.navigator = hs.signals.Signal1D(np.arange(6))
    signal.save("a.den")
    assert len(hs.load("a.den", binning=2).metadata.Markers) == 2
    with pytest.warns(FormatWarning, match="marker 'moving'.*the navigator"):
        part = hs.load("a.den", first_frame=2)
    assert (part.metadata.Markers.keys(), part.navigator) == (["fixed"], None)
    with pytest.warns(FormatWarning, match="marker 'fixed'"):
        assert not hs.load("a.den", pixel_size="2 nm").metadata.Markers.keys()

    whole = hs.load("a.den")
    with pytest.warns(FormatWarning, match="marker 'moving'"):
        whole.crop(0, 1, 4)
    whole.crop(1, 2, 7)
    assert_array_equal(whole.navigator.data, [1, 2, 3])
    assert_variance_follows(whole)


def test_what_a_split_left_behind_is_not_saved():
    with pytest.warns(FormatWarning, match="dropped the noise variance"):
        noisy().split(0, 2)[1].save("a.den")
    assert hs.load("a.den").get_noise_variance() is None


def test_a_reader_s_navigator_never_has_another_shape(random):
    tpx.hit_file(Path("a.t3p"), tpx.random_hits(random, 900, 24_000))
    signal = hs.load("a.t3p", frame_time="1 us", lazy=True)
    whole = signal.navigator.data.copy()
    for other in (*signal.split(0, 2), hs.stack([signal, signal]), signal.deepcopy()):
        assert other.navigator is None
    signal.crop("time", 10, 30)
    assert_array_equal(signal.navigator.data, whole[10:30])
    assert pickle.loads(pickle.dumps(signal.data)).shape == (20, 256, 256)


def test_the_dose_and_the_defects_are_in_the_pixels_of_the_result(random):
    frames = [eer_files.random_events(random, 24 * 32, 0.05) for _ in range(8)]
    more = '<item name="totalDose" unit="e/pixel">4</item>'
    path = eer_files.movie(Path("a.eer"), frames, (24, 32), tags={274: 6}, more=more)
    gain = np.ones((24, 32))
    gain[5, 9] = 0

    def detector(**options):
        return hs.load(path, gain=gain, **options).metadata.Acquisition_instrument.Detector

    whole = detector().total_dose
    assert detector(last_frame=2).total_dose == whole / 4
    assert detector(binning=2).total_dose == 4 * detector(upsampling=1).total_dose
    assert detector(upsampling=2).total_dose == whole / 4
    for options in ({"binning": 4}, {"upsampling": 2}, {"orient": True, "upsampling": 2}):
        image = np.kron(gain, np.ones((options.get("upsampling", 1),) * 2))
        image = np.rot90(image, -1) if "orient" in options else image
        expected = np.unique(np.argwhere(image == 0) // options.get("binning", 1), axis=0)
        assert_array_equal(detector(**options).defects, expected)

    signal = hs.load(path, gain=gain)
    signal.crop("x", 4, 20)
    signal.crop(0, 0, 4)
    cropped = signal.metadata.Acquisition_instrument.Detector
    assert (cropped.defects.tolist(), cropped.total_dose) == ([[5, 5]], whole / 2)


def spoil(path, start, length, byte=b"\0"):
    content = bytearray(path.read_bytes())
    content[start : start + length] = byte * length
    path.write_bytes(content)


def without_the_second_frame(extension):
    """Save six frames, of which frame k has k + 1 counts, and destroy the second."""
    data = (np.arange(64 * 64) <= np.arange(6)[:, None]).astype("u1").reshape(6, 64, 64)
    path = Path(f"a.{extension}")
    if extension == "h5":
        with h5py.File(tpx.hdf5(path, data), "a") as root:
            del root["Frame_1/Data"]
        return path, {"file_format": "TimepixHDF5"}
    hs.signals.Signal2D(data).save(path, sidecar=False)
    content = path.read_bytes()
    if extension == "eer":
        with tifffile.TiffFile(path) as tiff:
            place = tiff.pages[1].dataoffsets[0], tiff.pages[1].databytecounts[0]
        spoil(path, *place)
    elif extension == "deep":
        hs.signals.Signal2D(data[:1]).save("first.deep", bit_depth=1)
        spoil(path, Path("first.deep").stat().st_size + 5, 3, b"\xfe")
    elif extension == "clog":
        spoil(path, content.index(b"Frame 2"), 8, b"?")
    else:
        spoil(path, content.index(b"1 1 0"), 1, b"?")
    return path, {"frame_shape": (64, 64)} if extension == "clog" else {}


@pytest.mark.filterwarnings("ignore::rsciio_detectors.FormatWarning")
@pytest.mark.parametrize("extension", ["eer", "deep", "clog", "pmf", "h5"])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_lost_frame_keeps_its_place(extension, lazy):
    path, options = without_the_second_frame(extension)
    options["salvage"] = True

    def counts(**more):
        signal = hs.load(path, lazy=lazy, **options, **more)
        assert list(signal.metadata.Acquisition_instrument.Detector.lost_frames) == [1]
        return np.asarray(signal.data if "view" in more else signal.data.sum((-2, -1))).tolist()

    assert counts() == [1, 3, 4, 5, 6]
    assert counts(navigation_shape=(3, 2), chunks=(1, 1)) == [[1, 0, 3], [4, 5, 6]]
    assert counts(group_frames=2) == [1, 7, 11]
    assert counts(first_frame=1, last_frame=4) == [0, 3, 4]
    assert counts(view="virtual", navigation_shape=(3, 1), repeats=2) == [[5, 5, 9]]
    assert read_sparse(path, first_frame=0, **options).sum(1).tolist() == [1, 0, 3, 4, 5, 6]
    part = hs.load(path, last_frame=4, **options)
    assert part.metadata.Acquisition_instrument.Detector.frames == 3
    if extension in ("eer", "deep", "clog"):
        events = read_events(path, navigation_shape=(3, 2), **options)
        assert np.bincount(events["scan_x"] + 3 * events["scan_y"]).tolist() == [1, 0, 3, 4, 5, 6]
