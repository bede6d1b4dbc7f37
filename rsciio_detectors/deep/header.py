"""The DEEP header."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..core.io.errors import FormatError
from ..core.io.files import DataFile

HEADER_BYTES = 128
LARGEST_SIDE = 8192
LARGEST_BIT_DEPTH = 32
PUDDLE_SIDE = 16
"""A puddle fits into a square with this many pixels a side."""
_IDENTIFIER = 13240
_VERSION = 1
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
    "version": (_VERSION, _VERSION),
    "width": (1, LARGEST_SIDE),
    "height": (1, LARGEST_SIDE),
    "bit_depth": (1, LARGEST_BIT_DEPTH),
}
"""The lowest and the highest value that each field may have."""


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
        (fields,) = np.frombuffer(file.read(0, _FIELDS.itemsize), _FIELDS)
        for name, (lowest, highest) in _RANGES.items():
            if not lowest <= fields[name] <= highest:
                allowed = lowest if lowest == highest else f"{lowest} to {highest}"
                cause = f"this is not a DEEP file: its {name} is {fields[name]}, not {allowed}"
                _, offset = fields.dtype.fields[name]
                raise FormatError(file.path, cause, f"byte {offset}")
        return cls(
            width=int(fields["width"]),
            height=int(fields["height"]),
            bit_depth=int(fields["bit_depth"]),
            frames=int(fields["frames"]),
        )

    def to_bytes(self) -> bytes:
        """Return the header as stored."""
        fields = (_IDENTIFIER, _VERSION, self.width, self.height, self.bit_depth, self.frames)
        return np.array(fields, _FIELDS).tobytes().ljust(HEADER_BYTES, b"\0")

    @property
    def index_bits(self) -> int:
        """The bits of a flat pixel index."""
        last_pixel = self.width * self.height - 1
        return last_pixel.bit_length()

    @property
    def geometry(self) -> tuple[np.uint64, ...]:
        """For the kernels: width, height, the width's reciprocal, index bits and bit depth."""
        from ..core.jit import reciprocal

        values = (self.width, self.height, reciprocal(self.width), self.index_bits, self.bit_depth)
        return tuple(np.uint64(value) for value in values)
