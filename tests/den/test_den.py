import struct

import hyperspy.api as hs
import numpy as np
import pytest
from support import assert_same, calibration_of, read

from rsciio_detectors import FormatError, FormatWarning, den
from rsciio_detectors.core.io.raw_array import RawArray

VOLUME = np.arange(60, dtype="<f4").reshape(3, 4, 5)


def extended(data, code, y_major=0):
    header = struct.pack(
        f"<5H{data.ndim}I", 0, data.ndim, data.itemsize, y_major, code, *data.shape[::-1]
    )
    return header.ljust(4096, b"\0") + (data.swapaxes(-1, -2) if y_major else data).tobytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.den"


def test_writes_the_reference_files_byte_for_byte(samples, path):
    references = sorted((samples / "den" / "denpy").glob("*.den"))
    assert references
    for reference in references:
        form = {"legacy": "legacy" in reference.name, "y_major": "ymajor" in reference.name}
        hs.load(reference, lazy=True).save(path, overwrite=True, **form)
        assert path.read_bytes() == reference.read_bytes(), reference.name


@pytest.mark.parametrize("y_major", [0, 1])
@pytest.mark.parametrize(
    ("code", "dtype"), list(enumerate(["u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "u1"]))
)
def test_extended_bytes(code, dtype, y_major, path):
    data = VOLUME.astype(dtype).reshape(2, 1, 6, 5)
    den.file_writer(path, {"data": data}, y_major=bool(y_major), sidecar=False)
    assert path.read_bytes() == extended(data, code, y_major)
    signal = read("den", path)
    assert_same(signal["data"], data)
    assert [axis["navigate"] for axis in signal["axes"]] == [True, True, False, False]


@pytest.mark.parametrize(("code", "dtype"), [(8, "u1"), (0, "u2"), (7, "f8")])
@pytest.mark.parametrize("lazy", [False, True])
def test_no_dimensions(code, dtype, lazy, path):
    path.write_bytes(extended(np.array(7, dtype), code))
    assert np.asarray(hs.load(path, lazy=lazy).data).ravel().tolist() == [7]


def test_one_dimension_and_an_uninitialised_header(path):
    content = bytearray(extended(VOLUME[0, 0], 6))
    content[14:4096] = b"\xab" * 4082
    path.write_bytes(content)
    assert type(hs.load(path)) is hs.signals.Signal1D
    assert_same(hs.load(path).data, VOLUME[0, 0])


@pytest.mark.parametrize("y_major", [0, 1])
def test_deprecated_header(y_major, path):
    stored = VOLUME.swapaxes(1, 2) if y_major else VOLUME
    path.write_bytes(struct.pack("<3H3I", 0, 0, y_major, 4, 5, 3) + stored.tobytes())
    assert_same(read("den", path)["data"], VOLUME)


def test_params(samples, path):
    signal = hs.load(samples / "den" / "kct" / "redExp_pbct_CM.den")
    assert signal.original_metadata.DEN.params.number_of_angles == 5001
    signal.save(path, sidecar=False)
    assert hs.load(path).original_metadata.DEN.params.pixel_sizex == 0.001064
    hs.signals.Signal2D(VOLUME).save(path, overwrite=True)
    assert "params" not in hs.load(path).original_metadata.DEN


def test_pixel_size(path):
    path.write_bytes(extended(VOLUME, 6))
    assert calibration_of(read("den", path)) == [(name, 1, 0, None) for name in "zyx"]
    assert calibration_of(read("den", path, pixel_size="2 mm")) == [
        (name, 2, 0, "mm") for name in "zyx"
    ]
    each = read("den", path, pixel_size=("1 mm", "2 mm", "3 mm"))
    assert [axis["scale"] for axis in each["axes"]] == [3, 2, 1]
    with pytest.raises(ValueError, match="a number and a unit"):
        read("den", path, pixel_size=2)


@pytest.mark.parametrize("lazy", [False, True])
def test_wrong_size(lazy, path):
    path.write_bytes(extended(VOLUME, 6) + b"x")
    with pytest.raises(FormatError, match="4336 bytes, but the file has 4337"):
        read("den", path, lazy=lazy)
    path.write_bytes(extended(VOLUME, 6)[:-1])
    with pytest.raises(FormatError, match="4336 bytes, but the file has 4335"):
        read("den", path, lazy=lazy)
    with pytest.warns(FormatWarning, match="salvaged 2 frames"):
        np.testing.assert_array_equal(
            read("den", path, lazy=lazy, salvage=True)["data"], VOLUME[:2]
        )


def test_cut_legacy_file_needs_its_type(path):
    path.write_bytes(struct.pack("<3H", 4, 5, 3) + VOLUME.tobytes()[:-9])
    with pytest.raises(FormatError, match="give its dtype"):
        read("den", path, salvage=True)
    with pytest.warns(FormatWarning, match="salvaged 2 frames"):
        assert_same(read("den", path, salvage=True, dtype="float32")["data"], VOLUME[:2])


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (VOLUME.astype("i1"), {}, "not int8; use change_dtype"),
        (VOLUME.astype("i2"), {"legacy": True}, "legacy DEN holds uint16"),
        (VOLUME[None], {"legacy": True}, "3 dimensions"),
        (np.zeros(65536, "u2"), {"legacy": True}, "65535"),
        (VOLUME, {"legacy": True, "y_major": True}, "cannot be y-major"),
        (np.zeros((1,) * 17), {}, "16 dimensions"),
    ],
)
def test_refusals(data, options, cause, path):
    with pytest.raises(FormatError, match=cause):
        den.file_writer(path, {"data": data}, **options)
    assert not list(path.parent.iterdir())


def test_a_lazy_slice_reads_only_its_part(path, monkeypatch):
    path.write_bytes(extended(VOLUME, 6))
    sizes, original = [], RawArray.__getitem__

    def counted(self, key):
        sizes.append(original(self, key).size)
        return original(self, key)

    monkeypatch.setattr(RawArray, "__getitem__", counted)
    lazy = read("den", path, lazy=True)["data"]
    assert not sizes
    assert_same(lazy[1, 2:].compute(), VOLUME[1, 2:])
    assert sizes == [10]
