from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
from support import assert_same, calibration_of, detector, read
from support import timepix_files as tpx

from rsciio_detectors import FormatError, FormatWarning
from rsciio_detectors.timepix import frames

LAYOUTS = {"matrix": False, "[X,C]": "x", "[X,Y,C]": "xy"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.pmf"


@pytest.fixture
def data(random):
    return tpx.frames_with_empty_ends(random)


def beside(path, extension):
    return Path(f"{path}.{extension}")


def load(path, **options):
    return read("timepix.frames", path, **options)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", tpx.TYPES)
def test_every_form_is_read_and_written_as_pixet_does(dtype, layout, binary, data, path):
    data = data.astype(dtype)
    data[1, 5, 7] = {"int16": -7, "uint32": 2**32 - 1, "uint64": 2**64 - 1, "float64": -2.5}[dtype]
    tpx.pmf(path, data, layout, binary)
    assert_same(load(beside(path, "dsc"))["data"], data)
    copy = path.with_name("b.pmf")
    hs.load(path, lazy=True).save(copy, binary=binary, sparse=LAYOUTS[layout], sidecar=False)
    assert copy.read_bytes() == path.read_bytes()
    written = beside(copy, "dsc").read_bytes()
    assert written == beside(path, "dsc").read_bytes().replace(b"-500 ", b"-500.000000 ")
    ours, theirs = (np.fromfile(beside(each, "idx"), "<i8").reshape(4, 3) for each in (copy, path))
    assert_same(ours[:, 1:], theirs[:, 1:])
    assert [written[start : start + 5] for start in ours[:, 0]] == [
        b"\n[F%d]" % k for k in range(1, 5)
    ]


def test_metadata_and_axes(data, path):
    signal = load(tpx.pmf(path, data, names=["ToT"]))
    assert calibration_of(signal) == [("time", 0.5, 0, "s"), ("y", 55, 0, "µm"), ("x", 55, 0, "µm")]
    general = signal["metadata"]["General"]
    assert [general[key] for key in ("date", "time", "time_zone")] == [
        "2021-12-09",
        "15:10:42.250000",
        "+01:00",
    ]
    expected = {"model": "MiniPIX", "serial_number": "I08-W0060", "bias_voltage": -500, "frames": 5}
    expected |= {
        "threshold": 5.026744,
        "threshold_units": "keV",
        "exposure_per_frame": 0.4,
        "integration_time": 2,
    }
    assert expected.items() <= detector(signal).items()
    items = signal["original_metadata"]["TimepixFrames"]
    assert_same(items["Start time"], tpx.EPOCH + 0.5 * np.arange(5))
    assert_same(items["DACs"], np.array([16, 8, 128]))
    assert signal["metadata"]["Signal"]["quantity"] == "ToT"


def test_irregular_frames_get_no_time_axis(data, path):
    dsc = beside(tpx.pmf(path, data), "dsc")
    dsc.write_text(dsc.read_text().replace("1639059044.25", "1639059094.25"))
    assert calibration_of(load(path))[0] == ("frame", 1, 0, None)


def test_a_long_dsc_whose_frames_differ(random, path):
    data = tpx.random_frames(random, (60, 2, 2))
    dsc = beside(tpx.pmf(path, data), "dsc")
    blocks = dsc.read_text().split("[F")
    blocks[31] = blocks[31].replace("MiniPIX", "") + tpx.item("Temperature", "double[1]", "21,5")
    blocks[41] = blocks[41].replace("16 8 128", "1 2 3")
    dsc.write_text("[F".join(blocks))
    items = load(path)["original_metadata"]["TimepixFrames"]
    assert items["Interface"].tolist() == ["MiniPIX"] * 30 + [""] + ["MiniPIX"] * 29
    assert_same(items["Temperature"], np.where(np.arange(60) == 30, 21.5, np.nan))
    assert items["DACs"][39:42].tolist() == [[16, 8, 128], [1, 2, 3], [16, 8, 128]]
    hs.load(path).save(path.with_name("b.pmf"), sidecar=False)
    assert_same(load(path.with_name("b.pmf"))["original_metadata"]["TimepixFrames"], items)


@pytest.mark.parametrize(
    ("name", "quantity", "expected"),
    [
        ("pixelman/data000.txt", "Counts", {"chip": "Timepix", "clock": 10, "bias_voltage": 95}),
        ("pixet-1.4.7/t2.pmf", "Packed counters", {"chip": "Timepix3", "threshold": 85.69597}),
        ("pixet-1.4.7/t2.pmf_ToT.pmf", "ToT", {"serial_number": "D03-W0005"}),
        ("pixet-1.7.8/Cd-1090000.txt", "Energy (keV)", {"chip": "Timepix"}),
        ("pixet-1.8.2/testImg2_ToA.pbf", "ToA (ns)", {"model": "MiniPIX"}),
        ("third-party-writer/tot_1328.txt", "ToT", {"exposure_per_frame": 0.15}),
        (
            "widepix/open_det_z_108.0_det_y_27.5_7.0_006.txt",
            "Counts",
            {"chip": "Medipix3", "threshold": 7.04518},
        ),
    ],
)
def test_real_metadata(name, quantity, expected, samples):
    signal = load(samples / "timepix" / "frames" / name)
    assert signal["metadata"]["Signal"]["quantity"] == quantity
    assert {key: detector(signal)[key] for key in expected} == expected


def test_real_files_keep_their_items_without_the_sidecar(samples, path):
    descriptions = [
        each
        for each in (samples / "timepix" / "frames").glob("*/*.dsc")
        if "dsc-only" not in str(each)
    ]
    for dsc in (each for each in descriptions if "2319" not in each.name):
        before = load(dsc)
        frames.file_writer(path, before, sidecar=False, sparse=True)
        after = load(path)
        assert_same(after["data"], before["data"])
        items, kept = (each["original_metadata"]["TimepixFrames"] for each in (before, after))
        for name in items["item_types"]:
            assert_same(kept[name], items[name], f"{dsc.name}: {name}")
            assert kept["item_descriptions"][name] == items["item_descriptions"][name]
        assert after["metadata"]["Signal"] == before["metadata"]["Signal"]
        assert after["axes"] == before["axes"]


def test_a_part_keeps_its_frame_times(data, path):
    hs.load(tpx.pmf(path, data), first_frame=1, group_frames=2).save(
        path.with_name("b.pmf"), sidecar=False
    )
    items = load(path.with_name("b.pmf"))["original_metadata"]["TimepixFrames"]
    assert (items["Start time"].tolist(), items["Acq time"]) == (
        [tpx.EPOCH + 0.5, tpx.EPOCH + 1.5],
        0.8,
    )


def test_descriptions_hex_dumps(tmp_path):
    doubles = "29000000 01000000 00000000 1EA91541 1D000000 02000000 00000040 ADC01541"
    shorts = "29000000 01000000 3A00 1D000000 02000000 0A00 FC000000 02000000 0C00"
    for kind, dump, pixels in (
        ("double", doubles, {(1, 41): 354887.5, (2, 29): 356395.3125}),
        ("i16", shorts, {(1, 41): 58, (2, 29): 10, (2, 252): 12}),
    ):
        (tmp_path / "a.pbf").write_bytes(bytes.fromhex(dump))
        (tmp_path / "a.pbf.dsc").write_text(
            f"B000000001\n[F0]\nType={kind} [X,Y,C] width=256 height=256\n"
        )
        image = load(tmp_path / "a.pbf")["data"]
        assert {
            tuple(place): image[tuple(place)] for place in np.argwhere(image).tolist()
        } == pixels


@pytest.mark.parametrize("ending", ["", "#\n"])
def test_descriptions_sparse_text(ending, path):
    path.write_text(
        "232\t139\t321620.312500\n4\t252\t340231.250000\n#\n39\t0\t258270.312500\n" + ending
    )
    stack = load(path)["data"]
    assert (stack.shape, stack[0, 139, 232], stack[1, 0, 39]) == (
        (2, 256, 256),
        321620.3125,
        258270.3125,
    )


def test_separator_after_the_last_frame(data, path):
    tpx.pmf(path, data, "[X,C]")
    path.write_text(path.read_text() + "#\n")
    assert_same(load(path)["data"], data)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_subframes_in_one_file(layout, binary, data, path):
    toa = data * 1.5625
    tpx.pmf(
        path,
        [each for pair in zip(toa, data, strict=True) for each in pair],
        layout,
        binary,
        ["ToA", "ToT"],
    )
    first, second = hs.load(path)
    assert_same(first.data, toa)
    assert_same(second.data, data)
    assert [each.metadata.Signal.quantity for each in (first, second)] == ["ToA (ns)", "ToT"]
    assert second.axes_manager[0].scale == 0.5
    assert_same(load(path, subframe="tot", lazy=True)["data"].compute(), data)
    with pytest.raises(FormatError, match="no subframe 'iToT', only ToA, ToT"):
        load(path, subframe="iToT")


def test_content_decides_between_text_and_binary(path):
    digits = np.ones((1, 256, 256), np.int16)
    dsc = beside(tpx.pmf(path, digits), "dsc")
    dsc.write_text("B" + dsc.read_text()[1:])
    assert path.stat().st_size == digits.nbytes
    assert_same(load(path)["data"], digits[0])
    for value in (49, 10, 0x3131, -257):  # as UTF-16, line ends, digits and a byte-order mark
        assert_same(
            load(tpx.pmf(path, digits * np.int16(value), binary=True))["data"],
            digits[0] * np.int16(value),
        )
    dsc.write_text("A" + dsc.read_text()[1:])
    digits.tofile(path)
    assert_same(load(path)["data"], digits[0])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_text_ignores_a_stale_idx(layout, data, path):
    tpx.pmf(path, data, layout)
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert_same(load(path)["data"], data)


def test_binary_lists_need_a_fitting_idx(data, path):
    idx = beside(tpx.pmf(path, data, "[X,C]", True), "idx")
    entries = np.fromfile(idx, "<i8").reshape(4, 3)
    for shift in (1, 6):
        np.add(entries, [[0, 0, 0], [0, shift, 0], [0, 0, 0], [0, 0, 0]]).tofile(idx)
        with pytest.raises(FormatError, match="idx is stale"):
            load(path)
    idx.unlink()
    with pytest.raises(FormatError, match="a.pmf.idx is missing"):
        load(path)


def test_without_a_dsc(data, path):
    def bare(layout, binary=False):
        beside(tpx.pmf(path, data, layout, binary), "dsc").unlink()
        return path

    np.testing.assert_array_equal(load(bare("matrix"), frame_shape=(6, 8))["data"], data)
    np.testing.assert_array_equal(
        load(path.rename(path.with_suffix(".txt")))["data"], data.reshape(30, 8)
    )
    np.testing.assert_array_equal(load(bare("[X,Y,C]"))["data"][:4, :6, :8], data[:4])
    for layout, binary in (("[X,C]", False), ("matrix", True)):
        with pytest.raises(FormatError, match="a.pmf.dsc is missing"):
            load(bare(layout, binary))
        assert_same(load(path, frame_shape=(6, 8), dtype="int16")["data"][:4], data[:4])


def test_a_late_fraction_makes_floats(tmp_path):
    (tmp_path / "a.txt").write_text("0 0 0 0\n" * 5000 + "0 0 13.878 1e-3\n")
    assert load(tmp_path / "a.txt")["data"][-1].tolist() == [0, 0, 13.878, 0.001]


@pytest.mark.parametrize(
    "text", ["", "Dear all,\nthe meeting is on 3 May.\n", "0.5 1.5 2.5\n", "1\n2\n", "word\n" * 50]
)
def test_other_text_gets_a_plain_message(text, tmp_path):
    (tmp_path / "notes.txt").write_text(text)
    with pytest.raises(FormatError, match="not a Timepix frame"):
        hs.load(tmp_path / "notes.txt")


def test_dsc_without_its_data(samples):
    with pytest.raises(FormatError, match="its data file test1.pmf is missing"):
        load(samples / "timepix" / "frames" / "dsc-only" / "test1.pmf.dsc")


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("1\t5\n48\t5\n", r"line 2: \(48\) is not a pixel"),
        ("1\t40000\n", "line 1: 40000 does not fit"),
        ("1\t5\n1\t6\n", "line 2: a frame lists a pixel twice"),
        ("1\t5.5\n", "line 1: '5.5' is not a whole"),
    ],
)
def test_bad_pixels(lines, cause, data, path):
    tpx.pmf(path, data[:1], "[X,C]").write_text(lines)
    with pytest.raises(FormatError, match=cause):
        load(path)


def test_sums_do_not_wrap(path):
    tpx.pmf(path, np.full((4, 2, 2), 32767, np.int16))
    assert load(path, sum_frames=True, binning=2)["data"].tolist() == [[16 * 32767]]
    for layout in ("matrix", "[X,C]"):
        with pytest.raises(FormatError, match="does not fit its integer type"):
            load(tpx.pmf(path, np.full((2, 2, 2), 2**63, np.uint64), layout), sum_frames=True)


def test_series_is_in_numerical_order_and_notes_gaps(data, tmp_path):
    for number, frame in zip((0, 2, 9, 10, 100), data, strict=True):
        tpx.pmf(tmp_path / f"run3_{number}_ToT.txt", [frame])
        tpx.pmf(tmp_path / f"run3_{number}_ToA.txt", [frame * 2.0])
    with pytest.warns(FormatWarning, match="96 files are missing"):
        assert_same(load(tmp_path / "run3_9_ToT.txt", series=True)["data"], data)


def test_masks(random, tmp_path):
    data, hidden = tpx.random_frames(random, (3, 256, 256)), random.random((256, 256)) < 0.1
    path = tpx.pmf(tmp_path / "a.pmf", data, binary=True)
    np.savetxt(tmp_path / "mask.txt", ~hidden, "%d")
    (~hidden | np.uint8(0b10100)).tofile(tmp_path / "mask.bpc")
    for mask in (hidden, 1 - hidden, tmp_path / "mask.txt", str(tmp_path / "mask.bpc")):
        np.testing.assert_array_equal(
            load(path, mask=mask, sum_frames=True)["data"], data.sum(0) * ~hidden
        )
    with pytest.raises(ValueError, match="the mask has"):
        load(path, mask=hidden[1:])


@pytest.mark.parametrize("lazy", [False, True])
def test_calibration_comes_before_the_sum(lazy, random, tmp_path):
    data, curves = tpx.random_frames(random, (3, 256, 256)), tpx.random_calibration(random)
    path, xml = (
        tpx.pmf(tmp_path / "a.pmf", data, binary=True, names=["ToT"]),
        tpx.device_xml(tmp_path / "d.xml", curves),
    )
    signal = load(path, calibration=xml, sum_frames=True, lazy=lazy)
    np.testing.assert_allclose(
        signal["data"], (tpx.energy(data, *curves) * (data > 0)).sum(0), 1e-12
    )
    assert signal["metadata"]["Signal"]["quantity"] == "Energy (keV)"
    with pytest.raises(FormatError, match="the frames hold ToA"):
        load(tpx.pmf(path, data, binary=True, names=["ToA"]), calibration=xml)


@pytest.mark.parametrize("dtype", ["bool", "i1", "u1", "u2", "i4", "i8", "f2", "f4"])
def test_other_types_are_widened_exactly(dtype, random, path):
    data = (
        (random.normal(0, 50, (2, 4, 4)) + 200 * dtype.startswith("u"))
        .clip(-120, 250)
        .astype(dtype)
    )
    frames.file_writer(path, {"data": data}, sidecar=False)
    np.testing.assert_array_equal(np.loadtxt(path).reshape(data.shape), data)
    np.testing.assert_array_equal(load(path)["data"], data)


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.pbf", np.ones((2, 2, 2)), "one binary frame"),
        ("a.dsc", np.ones((2, 2)), "name the txt"),
        ("a.pmf", np.array([[-1, 2**60 + 1]]), "would round"),
        ("a.pmf", np.ones((2, 2), complex), "no type"),
    ],
)
def test_writer_refusals(name, data, cause, tmp_path):
    with pytest.raises(FormatError, match=cause):
        frames.file_writer(tmp_path / name, {"data": data})


def test_one_frame_has_no_idx(data, path):
    hs.signals.Signal2D(data).save(path)
    hs.signals.Signal2D(data[1]).save(path, overwrite=True)
    assert not beside(path, "idx").exists()


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("layout", ["matrix", "[X,C]"])
def test_the_header_of_a_onefile_may_count_whole_frames(layout, binary, random, tmp_path):
    frames = tpx.random_frames(random, (6, 4, 5))
    path = tpx.pmf(tmp_path / "a.pmf", frames, layout, binary, names=("ToA", "ToT"))
    dsc = tmp_path / "a.pmf.dsc"
    content = dsc.read_bytes()
    dsc.write_bytes(content.replace(b"000000006", b"000000003", 1))
    np.testing.assert_array_equal(hs.load(path, subframe="ToT").data, frames[1::2])
    dsc.write_bytes(content.replace(b"000000006", b"000000002", 1))
    with pytest.warns(FormatWarning, match="counts 2 frames, but describes 6"):
        hs.load(path, subframe="ToT")
