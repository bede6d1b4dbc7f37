"""Pixet's HDF5, the bmf and amf of AdvaPIX, and pixel configurations."""

import struct

import h5py
import hyperspy.api as hs
import numpy as np
import pytest
from support import assert_same, calibration_of, detector, read
from support import timepix_files as tpx

from rsciio_detectors import FormatError, FormatWarning
from rsciio_detectors.timepix import config, hdf5


@pytest.fixture
def data(random):
    return tpx.frames_with_empty_ends(random)


def test_hdf5(random, tmp_path):
    data = tpx.random_frames(random, (11, 6, 8))
    path = tpx.hdf5(tmp_path / "a.h5", data.astype("u8"), {"ToA": data / 2, "ToT": data}, "set/one")
    tpx.hdf5(path, data[:2], group="two")
    signals = hdf5.file_reader(path)
    assert [each["metadata"]["General"]["title"] for each in signals] == [
        "a two",
        "a set/one ToA",
        "a set/one ToT",
    ]
    for signal, expected in zip(signals, (data[:2], data / 2, data), strict=True):
        assert_same(signal["data"], expected)
    main = read("timepix.hdf5", path, group="set/one", subframe="main")
    assert_same(main["data"], data.astype("u8"))
    assert calibration_of(main)[0] == ("time", 0.5, 0, "s")
    assert (detector(main)["serial_number"], detector(main)["exposure_per_frame"]) == (
        "I08-W0060",
        0.4,
    )


@pytest.mark.parametrize("compression", [None, "gzip", "lzf"])
@pytest.mark.parametrize("extras", [False, True])
def test_hdf5_repacked(compression, extras, data, tmp_path):
    path = tpx.hdf5(tmp_path / "a.h5", data[:2])
    filters = {"compression": compression, "shuffle": extras, "fletcher32": extras}
    with h5py.File(path, "a") as root:
        del root["Frame_0/Data"]
        root["Frame_0"].create_dataset("Data", data=data[0].ravel(), chunks=(20,), **filters)
    assert_same(read("timepix.hdf5", path)["data"], data[:2])


@pytest.mark.parametrize(
    ("before_name", "value", "cause"),
    [
        (8, b"\5\0\x08\0\1\0\0", "filter 5 is not supported"),
        (8, b"\2", "an uncompressed chunk has"),
        (24, b"\0", "an uncompressed chunk has"),
    ],
)
def test_hdf5_with_damaged_filters(before_name, value, cause, tmp_path):
    frames = np.arange(3, dtype="i2").repeat(48).reshape(3, 6, 8)
    path = tpx.hdf5(tmp_path / "a.h5", frames)
    content = bytearray(path.read_bytes())
    at = content.index(b"deflate") - before_name
    content[at : at + len(value)] = value
    path.write_bytes(content)
    with pytest.raises(FormatError, match=f"Frame_0: .*{cause}"):
        hdf5.file_reader(path)
    with pytest.warns(FormatWarning, match="salvaged 2 frames"):
        assert_same(read("timepix.hdf5", path, salvage=True)["data"], frames[1:])


def test_hdf5_with_a_missing_chunk(data, tmp_path):
    path = tpx.hdf5(tmp_path / "a.h5", data[:1])
    with h5py.File(path, "a") as root:
        del root["Frame_0/Data"]
        root["Frame_0"].create_dataset("Data", (48,), data.dtype, chunks=(24,))[:24] = 1
    with pytest.raises(FormatError, match="chunks are missing"):
        hdf5.file_reader(path)


def test_hdf5_opens_no_other_file(data, tmp_path):
    path, other = tpx.hdf5(tmp_path / "a.h5", data[:1]), tpx.hdf5(tmp_path / "b.h5", data[:1])
    for link in ("external", "storage"):
        with h5py.File(path, "a") as root:
            del root["Frame_0/Data"]
            if link == "external":
                root["Frame_0/Data"] = h5py.ExternalLink(other, "Frame_0/Data")
            else:
                root["Frame_0"].create_dataset("Data", (48,), "i2", external=[(str(other), 0, 96)])
        with pytest.raises(FormatError, match="in another file"):
            hdf5.file_reader(path)


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_bmf(dtype, data, tmp_path):
    signal = read("timepix.advapix", tpx.bmf(tmp_path / "a.bmf", data.astype(dtype)))
    assert_same(signal["data"], data.astype(dtype))
    expected = {"model": "AdvaPIX", "chip": "Timepix", "clock": 50, "exposure_per_frame": 0.001}
    assert expected.items() <= detector(signal).items()
    assert signal["metadata"]["General"]["time_zone"] == "+01:00"
    assert signal["original_metadata"]["AdvaPIX"]["Pixet version"] == "1.8"


@pytest.mark.parametrize("version", [1, 2])
def test_amf(version, random, tmp_path):
    tiles = tpx.random_frames(random, (2, 4, 256, 256), "uint16")
    path = tpx.amf(tmp_path / "a.amf", tiles, (2, 2), [2, 0, 3, 1], [0, 1, 2, 3], version)
    a, b, c, d = tiles.swapaxes(0, 1)
    # A quarter turn clockwise makes the left column, read upwards, the top row.
    expected = np.block(
        [[c, a[:, ::-1].swapaxes(1, 2)], [d[:, ::-1, ::-1], b[:, :, ::-1].swapaxes(1, 2)]]
    )
    assert_same(read("timepix.advapix", path)["data"], expected)


def test_bpc_equals_the_exported_matrices(samples):
    folder = samples / "timepix" / "config"
    decoded = config.file_reader(folder / "pixel_cfg.bpc", chip="Timepix")
    for signal, name in zip(
        decoded, ("mask_bits", "test_bits", "low_threshold", "mode_mask"), strict=True
    ):
        np.testing.assert_array_equal(signal["data"], np.loadtxt(folder / f"{name}.txt"))


@pytest.mark.parametrize(
    ("chip", "word", "expected"),
    [
        ("Timepix", bytes([0b10_1001_0_1]), {"mask": 1, "test": 0, "trim": 9, "mode": 2}),
        ("Timepix3", bytes([0b1_1011_1]), {"mask": 0, "test": 1, "trim": 11}),
        ("Timepix2", bytes([0b10011_1_0]), {"mask": 0, "test": 1, "trim": 19}),
        (
            "Medipix3",
            struct.pack("<H", 0b10001_00111_0_0_1),
            {"mask": 1, "test": 0, "trim": 7, "trim_high": 17},
        ),
    ],
)
def test_bpc_bits(chip, word, expected, tmp_path):
    (tmp_path / "a.bpc").write_bytes(word * 65536)
    signals = hs.load(tmp_path / "a.bpc", chip=chip)
    assert {each.metadata.General.title: each.data[9, 9] for each in signals} == expected
