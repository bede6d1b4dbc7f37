"""The fast binary frames of AdvaPIX devices: bmf of one chip, and amf of several."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.frames.raw import RawFrames
from ..core.frames.source import DenseSource, FrameSource, frame_index
from ..core.io import limits
from ..core.io.errors import FormatError, salvage_or_raise
from ..core.io.files import PADDING, DataFile, extension_of
from ..core.options.given import Options
from ..core.plan.recording import Recording
from ..core.routes.reader import file_reader_for
from ..core.types import Array, PathLike, Tree
from .pixet.dsc import read_info
from .pixet.layout import Layout
from .pixet.metadata import CHIP_SIDE
from .pixet.subframes import Subframe, make_recordings, name_in_file, set_up_frames

__all__ = ["file_reader"]

_BMF_HEADER = np.dtype(
    [("width", "<u4"), ("height", "<u4"), ("offset", "<u4"), ("frameType", "u1")]
)
_BMF_TYPES = ("i1", "u1", "<i2", "<u2", "<i4", "<u4", "<i8", "<u8", "<f4", "<f8")
"""The type of a pixel, by the header's ``frameType``."""

_AMF_VERSIONS = {b"AMF\1": 1, b"AMF\2": 2}
_AMF_HEADER_BYTES = 1000
_AMF_1_OVERLAP = 8
"""In version 1, the frames start this many bytes before the end of the header."""
_AMF_CHIP_SLOTS = 256
_CHIP_BYTES = 2 * CHIP_SIDE**2


class _Contents(NamedTuple):
    """What a bmf or amf file holds."""

    source: FrameSource
    header: Tree


@file_reader_for("AdvaPIX", set_up_frames)
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read a bmf or amf file, and its info file."""
    file = DataFile.at(filename)
    is_amf = extension_of(filename) == "amf" or file.read(0, 3) == b"AMF"
    open_file = _open_amf if is_amf else _open_bmf
    source, header = open_file(file, options.salvage)
    frames = Subframe(name_in_file(filename), source, read_info(filename))
    (recording,) = make_recordings("AdvaPIX", filename, [frames], options)
    recording.original_metadata["AdvaPIX"]["header"] = header
    return [recording]


def _read_header(file: DataFile, header_type: np.dtype[np.void], length: int) -> Tree:
    """Return the fields of a header as Python values. With its padding it has `length` bytes."""
    file.require_header(length)
    (fields,) = np.frombuffer(file.read(0, header_type.itemsize), header_type)
    return {name: fields[name].tolist() for name in header_type.names or ()}


def _find_frame_starts(
    file: DataFile, first: int, frame_bytes: int, salvage: bool, spare_bytes: int = 0
) -> Array:
    """Return the offset of each whole frame, from the byte `first` on.

    The file is truncated unless it ends after a frame, or exactly `spare_bytes` later.
    """
    count, rest = divmod(file.size - first, frame_bytes)
    limits.require_at_most(count, limits.FRAMES, "the number of frames", file.path)
    if rest not in (0, spare_bytes) or not count:
        cause = f"the file is truncated: a frame takes {frame_bytes} bytes, and {rest} are left"
        salvage_or_raise(FormatError(file.path, cause, f"frame {count}"), salvage, count)
    starts: Array = first + frame_bytes * np.arange(count)
    return starts


def _open_bmf(file: DataFile, salvage: bool) -> _Contents:
    """Return the frames and the header of a bmf file."""
    header = _read_header(file, _BMF_HEADER, _BMF_HEADER.itemsize)
    shape = (header["height"], header["width"])
    limits.require_frame_shape(shape, file.path, "byte 0")
    type_code = header["frameType"]
    if type_code >= len(_BMF_TYPES):
        raise FormatError(file.path, f"the frame type is {type_code}, not 0 to 9", "byte 12")
    dtype = np.dtype(_BMF_TYPES[type_code])
    bytes_before_pixels = header["offset"]  # in every frame
    frame_bytes = bytes_before_pixels + math.prod(shape) * dtype.itemsize
    starts = _find_frame_starts(file, _BMF_HEADER.itemsize, frame_bytes, salvage)
    source = RawFrames.at(file, starts + bytes_before_pixels, shape, dtype)
    return _Contents(source, header)


@dataclass(frozen=True, kw_only=True, eq=False)
class _AssembledFrames(DenseSource):
    """Frames that hold one record for each chip."""

    file: DataFile
    layout: Layout
    offset: int
    """The bytes before the pixels in each chip's record."""

    def read(self) -> Array:
        content = self.file.joined(self.index["start"], self.index["stop"])[:-PADDING]
        records = content.reshape(len(self), len(self.layout.chips), -1)
        pixel_bytes = records[..., self.offset : self.offset + _CHIP_BYTES].copy()
        chips = pixel_bytes.view("<u2").reshape(len(self), -1, CHIP_SIDE, CHIP_SIDE)
        return self.layout.assemble(chips)


def _make_amf_header_type(version: int) -> np.dtype[np.void]:
    """Return the fields of an amf header. Version 2 adds ``offsetAfter``."""
    fields = [("magic", "S3"), ("ver", "u1"), ("channelCount", "<u4"), ("offsetBefore", "<u4")]
    if version == 2:
        fields.append(("offsetAfter", "<u4"))
    fields += [("chipsWidth", "<u4"), ("chipsHeight", "<u4")]
    lists = [("chipLayout", "u1", _AMF_CHIP_SLOTS), ("chipAngles", "u1", _AMF_CHIP_SLOTS)]
    return np.dtype([*fields, *lists])


def _open_amf(file: DataFile, salvage: bool) -> _Contents:
    """Return the frames of an amf file, with the chips in their places, and its header."""
    version = _AMF_VERSIONS.get(file.read(0, 4))
    if version is None:
        raise FormatError(file.path, "this is not an amf file of version 1 or 2", "byte 0")
    header = _read_header(file, _make_amf_header_type(version), _AMF_HEADER_BYTES)
    header["magic"] = "AMF"  # as text, not bytes
    chip_count = header["channelCount"]
    for name in ("chipLayout", "chipAngles"):
        header[name] = header[name][:chip_count]
    rows = header["chipsHeight"]
    columns = header["chipsWidth"]
    layout = Layout.checked(rows, columns, header["chipLayout"], header["chipAngles"], file.path)
    limits.require_at_most(chip_count, len(layout.chips), "the number of chips", file.path)
    record_bytes = header["offsetBefore"] + _CHIP_BYTES + header.get("offsetAfter", 0)
    frame_bytes = chip_count * record_bytes
    overlap = _AMF_1_OVERLAP if version == 1 else 0
    first = _AMF_HEADER_BYTES - overlap
    starts = _find_frame_starts(file, first, frame_bytes, salvage, spare_bytes=overlap)
    source = _AssembledFrames(
        path=file.path,
        index=frame_index(starts, starts + frame_bytes),
        shape=layout.shape,
        dtype=np.dtype(np.uint16),
        file=file,
        layout=layout,
        offset=header["offsetBefore"],
    )
    return _Contents(source, header)
