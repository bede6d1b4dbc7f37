"""The three DEN headers."""

import math
from typing import Any

import numpy as np

from ..core.frames.raw import RawArray
from ..core.io.errors import FormatError
from ..core.io.files import DataFile

MAX_DIMENSIONS = 16
EXTENDED_BYTES = 4096
TYPES = tuple(
    np.dtype(f"<{code}") for code in ("u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "u1")
)
"""By their code in the extended header."""
LEGACY_TYPES = (np.dtype("<u2"), np.dtype("<f4"), np.dtype("<f8"))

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


def read_header(file: DataFile, legacy_type: Any = None) -> tuple[str, RawArray]:
    """Return the name of a file's form, and the array that its header describes."""
    if file.size < LEGACY.itemsize:
        raise FormatError(file.path, f"{file.size} bytes are too few for a header", "byte 0")
    head = file.read(0, EXTENDED.itemsize).ljust(EXTENDED.itemsize, b"\0")
    extended, legacy, deprecated = (
        np.frombuffer(head, layout, 1)[0] for layout in (EXTENDED, LEGACY, _DEPRECATED)
    )
    if extended["zero"]:
        return "legacy", _typed_by_size(file, legacy, False, legacy_type)
    # An extended header of no dimensions begins with two zeros as well.
    is_one_byte = (extended["element_size"], extended["type"], file.size) == (1, 8, 4097)
    if not deprecated["zeros"] and deprecated["y_major"] <= 1 and not is_one_byte:
        return "deprecated", _typed_by_size(file, deprecated, deprecated["y_major"], legacy_type)
    return "extended", _extended(file, extended)


def _extended(file: DataFile, header: Any) -> RawArray:
    file.require_header(EXTENDED_BYTES)

    def field(name: str, lowest: int, highest: int) -> int:
        if not lowest <= header[name] <= highest:
            allowed = lowest if lowest == highest else f"{lowest} to {highest}"
            cause = f"the header's {name} is {header[name]}, and should be {allowed}"
            raise FormatError(file.path, cause, f"byte {header.dtype.fields[name][1]}")
        return int(header[name])

    dimensions = field("dimensions", 0, MAX_DIMENSIONS)
    dtype = TYPES[field("type", 0, len(TYPES) - 1)]
    field("element_size", dtype.itemsize, dtype.itemsize)
    shape = _filled(file, header["sizes"][:dimensions][::-1])
    y_major = field("y_major", 0, 1) == 1
    return RawArray(file, EXTENDED_BYTES, dtype, shape, y_major and dimensions > 1)


def _typed_by_size(file: DataFile, header: Any, y_major: int, told: Any) -> RawArray:
    shape = _filled(file, [header[name] for name in "zyx"])
    if told is not None and np.dtype(told) not in LEGACY_TYPES:
        raise ValueError(f"dtype must be uint16, float32 or float64, not {told!r}")
    types = LEGACY_TYPES if told is None else (np.dtype(told),)
    arrays = [RawArray(file, header.itemsize, kind, shape, bool(y_major)) for kind in types]
    for array in arrays:
        if array.end == file.size or told is not None:
            return array
    raise FormatError(
        file.path,
        f"the header calls for {', '.join(str(array.end) for array in arrays)} bytes as uint16, "
        f"float32 or float64, but the file has {file.size}; if it is cut short, give its dtype= "
        "with salvage=True",
        "byte 0",
    )


def _filled(file: DataFile, sizes: Any) -> tuple[int, ...]:
    shape = tuple(map(int, sizes))
    if not math.prod(shape):
        raise FormatError(file.path, f"the header's shape {shape} holds no data", "byte 0")
    return shape
