"""The DEEP header."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..core.io.errors import FormatError
from ..core.io.files import DataFile

HEADER_BYTES = 128
LARGEST_SIDE = 8192
_IDENTIFIER = 13240
_FIELDS = np.dtype(
    [
        ("identifier", "<u4"),
        ("version", "<u2"),
        ("width", "<u4"),
        ("height", "<u4"),
        ("bit_depth", "<u2"),
        ("frames", "<u4"),
    ]
)
_RANGES = {
    "identifier": (_IDENTIFIER, _IDENTIFIER),
    "version": (1, 1),
    "width": (1, LARGEST_SIDE),
    "height": (1, LARGEST_SIDE),
    "bit_depth": (1, 32),
}


@dataclass(frozen=True)
class Header:
    """The fields that vary."""

    width: int
    height: int
    bit_depth: int
    frames: int

    @classmethod
    def read(cls, file: DataFile) -> Self:
        """Read and check a file's header."""
        file.require_header(HEADER_BYTES)
        fields: Any = np.frombuffer(file.read(0, _FIELDS.itemsize), _FIELDS)[0]
        for name, (lowest, highest) in _RANGES.items():
            if not lowest <= fields[name] <= highest:
                allowed = lowest if lowest == highest else f"{lowest} to {highest}"
                cause = f"this is not a DEEP file: its {name} is {fields[name]}, not {allowed}"
                raise FormatError(file.path, cause, f"byte {fields.dtype.fields[name][1]}")
        return cls(*fields.item()[2:])

    def to_bytes(self) -> bytes:
        """Return the header as stored."""
        fields = (_IDENTIFIER, 1, self.width, self.height, self.bit_depth, self.frames)
        return np.array(fields, _FIELDS).tobytes().ljust(HEADER_BYTES, b"\0")

    @property
    def index_bits(self) -> int:
        """The bits of a pixel index."""
        return (self.width * self.height - 1).bit_length()

    @property
    def geometry(self) -> tuple[np.uint64, ...]:
        """What the kernels need to know."""
        from ..core.jit import reciprocal

        inverse = reciprocal(self.width)
        return tuple(
            map(np.uint64, (self.width, self.height, inverse, self.index_bits, self.bit_depth))
        )
