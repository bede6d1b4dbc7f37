"""The three DEN headers: legacy, deprecated and extended."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..core.io.errors import FormatError, OptionError
from ..core.io.files import DataFile
from ..core.io.raw_array import RawArray

MAX_DIMENSIONS = 16
EXTENDED_BYTES = 4096
TYPES = tuple(
    np.dtype(f"<{code}") for code in ("u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "u1")
)
"""By their code in the extended header."""
LEGACY_TYPES = (np.dtype("<u2"), np.dtype("<f4"), np.dtype("<f8"))
_UINT8_CODE = TYPES.index(np.dtype("u1"))

EXTENDED = np.dtype(
    [
        ("zero", "<u2"),
        ("dimensions", "<u2"),
        ("element_size", "<u2"),
        ("y_major", "<u2"),
        ("type", "<u2"),
        ("sizes", "<u4", MAX_DIMENSIONS),
    ]
)
LEGACY = np.dtype([("y", "<u2"), ("x", "<u2"), ("z", "<u2")])
_DEPRECATED = np.dtype(
    [("zeros", "<u4"), ("y_major", "<u2"), ("y", "<u4"), ("x", "<u4"), ("z", "<u4")]
)


class Header(NamedTuple):
    """Which of the three forms a file has, and the array that its header describes."""

    form: str
    array: RawArray


def read_header(file: DataFile, legacy_type: DTypeLike | None = None) -> Header:
    """Read a header of any form.

    The two older forms state no type. It is `legacy_type`, or else the one that fills the file.
    """
    if file.size < LEGACY.itemsize:
        raise FormatError(
            file.path, f"the file has {file.size} bytes, too few for a header", "byte 0"
        )
    content = file.read(0, EXTENDED.itemsize).ljust(EXTENDED.itemsize, b"\0")
    (extended,) = np.frombuffer(content, EXTENDED, count=1)
    if extended["zero"]:
        (legacy,) = np.frombuffer(content, LEGACY, count=1)
        return Header("legacy", _describe_untyped(file, legacy, legacy_type, y_major=False))

    (deprecated,) = np.frombuffer(content, _DEPRECATED, count=1)
    looks_deprecated = deprecated["zeros"] == 0 and deprecated["y_major"] <= 1
    # So does an extended header of no dimensions, if its one value has one byte.
    is_single_byte = (
        extended["element_size"] == 1
        and extended["type"] == _UINT8_CODE
        and file.size == EXTENDED_BYTES + 1
    )
    if looks_deprecated and not is_single_byte:
        y_major = bool(deprecated["y_major"])
        return Header("deprecated", _describe_untyped(file, deprecated, legacy_type, y_major))
    return Header("extended", _describe_extended(file, extended))


def _describe_extended(file: DataFile, header: np.void) -> RawArray:
    """Check the fields of an extended header, and return its array."""
    file.require_header(EXTENDED_BYTES)

    def check_field(name: str, lowest: int, highest: int) -> int:
        value = int(header[name])
        if not lowest <= value <= highest:
            allowed = lowest if lowest == highest else f"{lowest} to {highest}"
            cause = f"the header's {name} is {value}, and should be {allowed}"
            assert EXTENDED.fields is not None
            _, offset, *_ = EXTENDED.fields[name]
            raise FormatError(file.path, cause, f"byte {offset}")
        return value

    dimensions = check_field("dimensions", 0, MAX_DIMENSIONS)
    type_code = check_field("type", 0, len(TYPES) - 1)
    dtype = TYPES[type_code]
    check_field("element_size", dtype.itemsize, dtype.itemsize)
    sizes = header["sizes"][:dimensions]  # x comes first
    shape = _check_shape(file, reversed(sizes))
    y_major = check_field("y_major", 0, 1) == 1
    return RawArray(file, EXTENDED_BYTES, dtype, shape, transposed=y_major and dimensions > 1)


def _describe_untyped(
    file: DataFile, header: np.void, given_type: DTypeLike | None, y_major: bool
) -> RawArray:
    """Return the array of an older header, with the user's type or the one that fills the file."""
    shape = _check_shape(file, [header["z"], header["y"], header["x"]])
    if given_type is not None:
        dtype = np.dtype(given_type)
        if dtype not in LEGACY_TYPES:
            cause = f"dtype must be uint16, float32 or float64, not {given_type!r}"
            raise OptionError("dtype", cause)
        return RawArray(file, header.itemsize, dtype, shape, y_major)
    arrays = [RawArray(file, header.itemsize, dtype, shape, y_major) for dtype in LEGACY_TYPES]
    for array in arrays:
        if array.end == file.size:
            return array
    expected_sizes = ", ".join(str(array.end) for array in arrays)
    raise FormatError(
        file.path,
        f"the header calls for {expected_sizes} bytes as uint16, "
        f"float32 or float64, but the file has {file.size}; if it is truncated, give its dtype= "
        "with salvage=True",
        "byte 0",
    )


def _check_shape(file: DataFile, sizes: Iterable[int]) -> tuple[int, ...]:
    """Return a header's sizes as a shape, unless one of them is 0."""
    shape = tuple(int(size) for size in sizes)
    if not math.prod(shape):
        raise FormatError(file.path, f"the header's shape {shape} holds no data", "byte 0")
    return shape
