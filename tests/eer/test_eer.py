import hyperspy.api as hs
import imagecodecs
import mrcfile
import numpy as np
import pint
import pytest
import tifffile
from support import assert_same, calibration_of, detector, read
from support.eer_files import encode, image, movie, page, random_events, tiff

from rsciio_detectors import FormatError, FormatWarning, eer, iter_events, read_events, write_events
from rsciio_detectors.eer.source import EERFrames

SHAPE = (40, 56)
PIXELS = 40 * 56
CODINGS = [(65000, (8, 2, 2)), (65001, (7, 2, 2)), (65002, (7, 1, 1)), (65002, (7, 2, 1))]
CODINGS += [(65002, (6, 2, 2)), (65002, (12, 2, 2))]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.eer"


@pytest.fixture
def frames(random):
    return [random_events(random, PIXELS, 0.03) for _ in range(6)]


def images(frames, factor=1):
    return np.array([image(events, SHAPE, factor) for events in frames])


def test_vendor_example(path):
    strip = bytes.fromhex("031bfcb135fb")
    tiff(path, [page([strip], (13, 24), 65002, (7, 1, 1))])
    assert np.flatnonzero(read("eer", path)["data"]).tolist() == [3, 17, 233, 311]
    # At width 16 the frame goes on after pixel 311, so it needs a closing run.
    closed = (int.from_bytes(strip, "little") % 2**43 | 8 << 43).to_bytes(8, "little")
    tiff(path, [page([closed], (20, 16), 65002, (7, 1, 1))])
    found = np.argwhere(read("eer", path, upsampling=2)["data"]).tolist()
    assert found == [[0, 7], [3, 3], [29, 18], [39, 14]]


@pytest.mark.parametrize(("compression", "bits"), CODINGS)
@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_the_events_and_with_imagecodecs(compression, bits, seed, path):
    random = np.random.default_rng(seed)
    shape = tuple((4 * random.integers(1, 40, 2)).tolist())  # imagecodecs needs multiples of 4
    size = shape[0] * shape[1]
    frames = [random_events(random, size, density, bits) for density in (0, 1, 0.017, 0.3, 0.001)]
    frames += [[(size - 1, 1, 0)], [(0, 0, 1)]]
    movie(path, frames, shape, compression, bits)
    for factor in (1, 2, 4)[: min(bits[1:]) + 1]:
        expected = np.array([image(events, shape, factor, bits) for events in frames])
        assert_same(read("eer", path, upsampling=factor)["data"], expected)
        np.testing.assert_array_equal(
            read("eer", path, upsampling=factor, sum_frames=True)["data"], expected.sum(0)
        )
        events = read_events(path, upsampling=factor)
        found = np.zeros_like(expected)
        np.add.at(found, (events["frame"], events["y"], events["x"]), 1)
        assert_same(found, expected)
        if sum(bits) <= 16 and bits[0] in (7, 8):
            for events, frame in zip(frames, expected, strict=True):
                theirs = imagecodecs.eer_decode(
                    encode(events, size, bits), frame.shape, *bits, superres=factor // 2
                )
                np.testing.assert_array_equal(theirs, frame)
    if bits[0] in (7, 8):
        np.testing.assert_array_equal(tifffile.imread(path), read("eer", path)["data"])


@pytest.mark.thorough
@pytest.mark.parametrize(("compression", "bits"), CODINGS[:4])
def test_large_frames_take_the_quick_way(compression, bits, random, path):
    shape, size, padded = (301, 499), 301 * 499, compression == 65000
    frames = [random_events(random, size, density, bits) for density in (0.02, 0, 0.3, 0.01, 0.02)]
    pages = [
        page([encode(events, size, bits, padded)], shape, compression, bits) for events in frames
    ]
    tiff(path, pages * 3)
    for factor in (1, 2):
        expected = np.array([image(events, shape, factor, bits) for events in frames] * 3)
        assert_same(read("eer", path, upsampling=factor)["data"], expected)
        grouped = read("eer", path, upsampling=factor, group_frames=3)["data"]
        np.testing.assert_array_equal(grouped, expected.reshape(5, 3, *grouped.shape[1:]).sum(1))
    summed = read("eer", tiff(path, pages * 300), sum_frames=True, upsampling=2, threads=2)["data"]
    np.testing.assert_array_equal(summed, 100 * expected.sum(0))
    pages[2][0][0] = pages[2][0][0][:-999]
    with pytest.raises(FormatError, match="frame 2 .*truncated"):
        read("eer", tiff(path, pages), sum_frames=True)


@pytest.mark.parametrize("padded", [False, True])
def test_both_dialects_of_65000(padded, random, path):
    frames = [random_events(random, PIXELS, density, (8, 2, 2)) for density in (1, 0.004, 0, 0.01)]
    assert_same(
        read("eer", movie(path, frames, SHAPE, 65000, padded=padded))["data"], images(frames)
    )


def test_closing_run_may_be_absent_only_after_the_last_pixel(path):
    movie(path, [[(PIXELS - 1, 0, 0)]], SHAPE, closing=False, spare=0)
    assert read("eer", path)["data"][-1, -1] == 1
    movie(path, [[(PIXELS - 9, 0, 0)]], SHAPE, closing=False, spare=0)
    with pytest.raises(FormatError, match="frame 0 .*truncated"):
        read("eer", path)


def test_strips_as_one_stream_or_as_several(frames, path):
    whole = [encode(events, PIXELS) for events in frames]
    tiff(path, [page([data[:33], data[33:70], data[70:]], SHAPE) for data in whole])
    assert_same(read("eer", path)["data"], images(frames))
    half = PIXELS // 2
    halves = [
        [
            encode([(p - k * half, x, y) for p, x, y in events if p // half == k], half)
            for k in (0, 1)
        ]
        for events in frames
    ]
    tiff(path, [page(strips, SHAPE) for strips in halves])
    assert_same(read("eer", path, upsampling=4)["data"], images(frames, 4))


@pytest.mark.parametrize("order", "<>")
def test_unknown_directories_and_tags_are_skipped(order, frames, path):
    pages = [
        page([encode(events, PIXELS)], SHAPE, tags={65004: 1, 60000: (99, b"x")})
        for events in frames
    ]
    pages.insert(2, page([b"junk"], (2, 2), 34712))
    assert_same(read("eer", tiff(path, pages, order))["data"], images(frames))


def test_codings_may_differ_between_frames(frames, path):
    pages = [
        page([encode(e, PIXELS, (6 + k, 2, 2))], SHAPE, 65002, (6 + k, 2, 2))
        for k, e in enumerate(frames)
    ]
    assert_same(read("eer", tiff(path, pages), upsampling=2)["data"], images(frames, 2))


@pytest.mark.parametrize(
    ("bits", "factor", "cause"), [((7, 3, 3), 2, "disagree"), ((7, 2, 1), 4, "up to 2")]
)
def test_upsampling_beyond_the_bits(bits, factor, cause, path):
    movie(path, [[(5, 1, 1)]], SHAPE, 65002, bits)
    assert read("eer", path)["data"][0, 5] == 1
    with pytest.raises(FormatError, match=cause):
        read("eer", path, upsampling=factor)


def test_metadata_and_axes(frames, path):
    more = '<item name="totalDose" unit="e/pixel">0.18</item>'
    signal = read("eer", movie(path, frames, SHAPE, more=more), upsampling=2, group_frames=3)
    assert calibration_of(signal) == [
        ("time", 0.012, 0, "s"),
        *((n, 0.04, -0.02, "nm") for n in "yx"),
    ]
    general, camera = signal["metadata"]["General"], detector(signal)
    assert [general[key] for key in ("date", "time", "time_zone")] == [
        "2024-03-05",
        "14:02:11.250000",
        "+01:00",
    ]
    assert (camera["model"], camera["serial_number"], camera["frames"]) == (
        "Falcon 4i",
        "0123",
        6,
    )
    assert (camera["exposure_per_frame"], camera["integration_time"]) == (0.004, 0.024)
    assert (camera["total_dose"], camera["total_dose_units"]) == (0.18 / 4, "e/pixel")
    assert_same(signal["original_metadata"]["EER"]["frames"]["frameID"], np.arange(6))


@pytest.mark.parametrize(
    ("item", "scale", "unit"),
    [('unit="nm">0.09', 0.09, "nm"), ('unit="angstrom">0.9', 0.09, "nm"), (">0", 1, None)],
)
def test_pixel_size_obeys_its_unit(item, scale, unit, path):
    xml = "".join(
        f'<item name="sensorPixelSize.{side}" {item}</item>' for side in ("width", "height")
    )
    tiff(
        path,
        [
            page(
                [encode([], PIXELS)],
                SHAPE,
                tags={65001: (2, f"<metadata>{xml}</metadata>\0".encode())},
            )
        ],
    )
    assert calibration_of(read("eer", path))[1] == ("x", scale, 0, unit)


@pytest.mark.parametrize(
    "dose",
    ["0.09 e/pixel", "0.14 e/Å^2", "14 e/nm2", pint.Quantity(0.14, "1/angstrom**2")],
    ids=str,
)
@pytest.mark.parametrize("stated", ['<item name="totalDose" unit="e/pixel">0.18</item>', ""])
def test_group_by_dose(dose, stated, frames, path):
    data = read("eer", movie(path, frames, SHAPE, more=stated), group_dose=dose)["data"]
    np.testing.assert_array_equal(data, images(frames).reshape(2, 3, *SHAPE).sum(1))


# What the TIFF standard says of row 0 and column 0, as operations on an image.
ORIENTED = [lambda a: a, np.fliplr, lambda a: np.rot90(a, 2), np.flipud, np.transpose]
ORIENTED += [lambda a: np.rot90(a, -1), lambda a: np.rot90(a, 2).T, np.rot90]


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(orientation, frames, path):
    movie(path, frames[:1], SHAPE, tags={274: orientation})
    stored = image(frames[0], SHAPE, 2)
    assert_same(read("eer", path, upsampling=2)["data"], stored)
    expected = ORIENTED[orientation - 1](stored)
    np.testing.assert_array_equal(hs.load(path, upsampling=2, orient=True).data, expected)
    events = read_events(path, upsampling=2, orient=True)
    assert expected[events["y"], events["x"]].sum() == len(frames[0])


def test_final_image(frames, path):
    final = np.arange(20 * 28, dtype="<u2").reshape(20, 28)
    items = {
        "binning": 2,
        "pixelValueToCameraCounts": 0.5,
        "countsToElectrons": 0.25,
        "darkCorrection": "Yes",
    }
    xml = "".join(f'<item name="{name}">{value}</item>' for name, value in items.items())
    size = '<metadata><item name="sensorPixelSize.width" unit="m">1e-10</item></metadata>'
    tags = {258: 16, 262: 1, 65001: size.encode(), 65006: f"<metadata>{xml}</metadata>".encode()}
    pages = [page([encode(events, PIXELS)], SHAPE) for events in frames]
    tiff(path, [page([final.tobytes()], final.shape, 1, tags=tags), *pages])
    assert_same(read("eer", path)["data"], images(frames))
    signal = read("eer", path, final_image=True)
    assert_same(signal["data"], final)
    assert calibration_of(signal)[1] == ("x", 0.2, 0.05, "nm")
    assert signal["original_metadata"]["EER"]["final_image"]["darkCorrection"] is True
    assert_same(read("eer", path, final_image=True, electrons=True)["data"], final / 8)
    with pytest.raises(FormatError, match="no final image"):
        read("eer", tiff(path, pages), final_image=True)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("factor", "binning"), [(1, 1), (2, 1), (4, 2), (1, 4)])
def test_gain(factor, binning, lazy, frames, random, path):
    gain = 1 + random.random(SHAPE, np.float32)
    tifffile.imwrite(path.with_suffix(".gain"), gain, compression="lzw")
    options = {"upsampling": factor, "binning": binning, "sum_frames": True, "lazy": lazy}
    data = read("eer", movie(path, frames, SHAPE), gain=path.with_suffix(".gain"), **options)[
        "data"
    ]
    expected = images(frames, factor).sum(0) * np.kron(gain, np.ones((factor, factor)))
    expected = expected.reshape(data.shape[0], binning, -1, binning).sum((1, 3))
    assert data.dtype == np.float32
    np.testing.assert_allclose(data, expected, 1e-6)


def test_gain_conventions(frames, random, path):
    gain, summed = 1 + random.random(SHAPE, np.float32), images(frames).sum(0)
    mrcfile.write(path.with_suffix(".mrc"), gain)
    movie(path, frames, SHAPE, tags={274: 5})
    for options, expected in (
        ({}, summed * gain.mean() / gain),
        ({"gain_mode": "multiply", "gain_flip": "y"}, summed * gain[::-1]),
        ({"gain_mode": "divide", "gain_flip": "xy"}, summed / gain[::-1, ::-1]),
        ({"gain": gain, "gain_flip": "x", "orient": True}, (summed * gain[:, ::-1]).T),
        ({"gain": np.kron(gain, np.ones((2, 2)))}, summed * gain),
    ):
        data = read("eer", path, sum_frames=True, **{"gain": path.with_suffix(".mrc")} | options)[
            "data"
        ]
        np.testing.assert_allclose(data, expected, 1e-6)
    with pytest.raises(ValueError, match="the gain has"):
        read("eer", path, gain=gain.T)


@pytest.mark.parametrize("factor", [1, 2])
def test_defects(factor, path):
    xml = b"<defects><point>3,4</point><area>10,20,16,26</area><row>7-8</row><col>50-50</col>"
    xml += b"<nonmaskingpoint>0,0</nonmaskingpoint></defects>"
    declared = (
        b'<?xml version="1.0" standalone=?><metadata><item name="serialNumber">7</item></metadata>'
    )
    gain, expected = np.full(SHAPE, 2, np.float32), np.zeros(SHAPE, bool)
    expected[4, 3] = expected[20:27, 10:17] = expected[7:9] = expected[:, 50] = expected[0, 0] = (
        True
    )
    gain[expected], gain[30, 30], expected[30, 30] = 90, 0, True
    tags = [(65100, 7, len(xml), xml, True), (65001, 7, len(declared), declared, True)]
    tifffile.imwrite(path.with_suffix(".gain"), gain, compression="lzw", extratags=tags)
    assert_same(eer.defect_mask(path.with_suffix(".gain")), expected)
    assert (
        hs.load(path.with_suffix(".gain")).metadata.Acquisition_instrument.Detector.serial_number
        == "7"
    )

    movie(path, [[(pixel, 0, 3) for pixel in range(PIXELS)]], SHAPE)
    plain = read("eer", path, upsampling=factor)["data"]
    signal = read("eer", path, upsampling=factor, gain=path.with_suffix(".gain"))
    np.testing.assert_allclose(signal["data"], 2 * plain, 1e-6)
    defects = detector(signal)["defects"]
    np.testing.assert_array_equal(
        defects, np.argwhere(np.kron(expected, np.ones((factor, factor))))
    )
    assert_same(
        read("eer", path, gain=path.with_suffix(".gain"), correct_defects=False)["data"], gain
    )


def test_a_real_sized_movie_opens_without_reading_frames(path, monkeypatch):
    strip = b"\xff" * (4096**2 // 127 * 7 // 8) + bytes(64)
    tiff(path, [page([strip], (4096, 4096))] * 200)
    monkeypatch.delattr(EERFrames, "read_streams")
    with pytest.warns(FormatWarning, match="lazy"):
        signal = hs.load(path)
    assert signal.data.shape == (200, 4096, 4096)
    assert signal.navigator.data.shape == (200,)


def test_damaged_frames(frames, path):
    strips = [encode(events, PIXELS) for events in frames]
    strips[1], strips[4] = strips[1][:40], b"\xfe" * 200
    tiff(path, [page([strip], SHAPE) for strip in strips])
    with pytest.raises(FormatError, match=r"frame 1 \(byte \d+\): the frame is truncated"):
        read("eer", path)
    with pytest.raises(FormatError, match="frame 4 .*corrupt"):
        read("eer", path, lazy=True, chunks=(1,))["data"][4].compute()
    with pytest.warns(FormatWarning, match="frame 1 .*frame 4 .*salvaged 4 frames"):
        assert_same(read("eer", path, salvage=True)["data"], images(frames)[[0, 2, 3, 5]])


def test_tifffile_reads_what_we_write(frames, path):
    source = movie(path.with_name("b.eer"), [*frames, []], SHAPE, tags={274: 2})
    hs.load(source, lazy=True).save(path, sidecar=False)
    with tifffile.TiffFile(path) as theirs:
        np.testing.assert_array_equal(theirs.asarray(), images([*frames, []]))
        assert theirs.is_bigtiff and theirs.pages[0].tags[274].value == 2
        assert all(each.databytecounts[0] % 8 == 0 for each in theirs.pages)
        stated = theirs.eer_metadata
    assert (stated["commercialName"], stated["numberOfFrames"]) == ("Falcon 4i", 7)
    assert (stated["sensorPixelSize.width"], stated["exposureTime"]) == (8e-11, 0.028)
    assert stated["totalDose"] == pytest.approx(sum(map(len, frames)) / PIXELS)
    assert calibration_of(read("eer", path)) == calibration_of(read("eer", source))


@pytest.mark.parametrize("factor", [2, 4])
def test_trimming_keeps_sub_pixel_positions(factor, frames, path):
    source = movie(path.with_name("b.eer"), frames, SHAPE)
    part = {"upsampling": factor, "first_frame": 2, "last_frame": 5}
    write_events(path, iter_events(source, **part), like=source, **part)
    with tifffile.TiffFile(path, superres=factor // 2) as theirs:
        np.testing.assert_array_equal(theirs.asarray(), images(frames[2:5], factor))
    signal = hs.load(path)
    assert (
        signal.axes_manager[0].offset,
        signal.metadata.Acquisition_instrument.Detector.frames,
    ) == (0.008, 3)
    assert signal.original_metadata.EER.frames.frameID.tolist() == [2, 3, 4]


def test_writer_refusals(path):
    with pytest.raises(FormatError, match="0 or 1 events in each pixel of a frame, not 2"):
        hs.signals.Signal2D(np.full((2, 4, 4), 2)).save(path)
    twice = {"frame": [0, 0], "y": [4, 5], "x": [8, 9]}
    with pytest.raises(FormatError, match="two events lie in one pixel"):
        write_events(path, twice, frame_shape=(8, 8), upsampling=4)
    with pytest.raises(FormatError, match="x must be from 0 to 7"):
        write_events(path, twice, frame_shape=(8, 8))
    assert not list(path.parent.iterdir())


def test_a_later_part_is_stamped_with_its_own_start(frames, path):
    source = movie(path.with_name("b.eer"), frames, SHAPE)
    hs.load(source, first_frame=2).save(path, sidecar=False)
    with tifffile.TiffFile(path) as theirs:
        assert "14:02:11.258" in str(theirs.eer_metadata["timestamp"])
