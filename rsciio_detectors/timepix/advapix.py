"""The fast binary frames of AdvaPIX devices: bmf of one chip, and amf of several."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.frames.raw import RawFrames
from ..core.frames.recording import Recording
from ..core.frames.source import DenseSource, FrameSource, frame_index
from ..core.io import limits
from ..core.io.errors import FormatError, salvage_or_raise
from ..core.io.files import PADDING, DataFile, extension_of
from ..core.options.given import Options
from ..core.reading.reader import reader
from ..core.types import Array, PathLike, Tree
from .pixet.dsc import read_info
from .pixet.layout import Layout
from .pixet.metadata import CHIP_SIDE
from .pixet.subframes import Subframe, name_in_file, recordings_of

__all__ = ["file_reader"]

_BMF = np.dtype([("width", "<u4"), ("height", "<u4"), ("offset", "<u4"), ("frameType", "u1")])
_BMF_TYPES = ("i1", "u1", "<i2", "<u2", "<i4", "<u4", "<i8", "<u8", "<f4", "<f8")
_AMF_BYTES, _AMF_1_SLIP = 1000, 8
_CHIP_BYTES = 2 * CHIP_SIDE**2


def _amf_header(*offsets: str) -> np.dtype[Any]:
    numbers = ("channelCount", *offsets, "chipsWidth", "chipsHeight")
    lists = [(name, "u1", 256) for name in ("chipLayout", "chipAngles")]
    return np.dtype([("magic", "S3"), ("ver", "u1"), *((name, "<u4") for name in numbers), *lists])


_AMF = {1: _amf_header("offsetBefore"), 2: _amf_header("offsetBefore", "offsetAfter")}


@reader("AdvaPIX")
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read a bmf or amf file, and its info file."""
    file = DataFile.at(filename)
    is_amf = extension_of(filename) == "amf" or file.read(0, 3) == b"AMF"
    source, header = (_open_amf if is_amf else _open_bmf)(file, options.salvage)
    frames = Subframe(name_in_file(filename), source, read_info(filename))
    (recording,) = recordings_of("AdvaPIX", filename, [frames], options)
    recording.original_metadata["AdvaPIX"]["header"] = header
    return [recording]


def _header(file: DataFile, layout: np.dtype[Any], length: int) -> Tree:
    file.require_header(length)
    fields = np.frombuffer(file.read(0, layout.itemsize), layout)[0]
    return {name: fields[name].tolist() for name in layout.names or ()}


def _block_starts(file: DataFile, first: int, length: int, salvage: bool, spare: int = 0) -> Array:
    count, rest = divmod(file.size - first, length)
    limits.require_at_most(count, limits.FRAMES, "the number of frames", file.path)
    if rest not in (0, spare) or not count:
        cause = f"the file is cut short: a frame takes {length} bytes, and {rest} are left"
        salvage_or_raise(FormatError(file.path, cause, f"frame {count}"), salvage, count)
    starts: Array = first + length * np.arange(count)
    return starts


def _open_bmf(file: DataFile, salvage: bool) -> tuple[FrameSource, Tree]:
    header = _header(file, _BMF, _BMF.itemsize)
    shape = header["height"], header["width"]
    limits.require_frame_shape(shape, file.path, "byte 0")
    if header["frameType"] >= len(_BMF_TYPES):
        raise FormatError(
            file.path, f"the frame type is {header['frameType']}, not 0 to 9", "byte 12"
        )
    dtype = np.dtype(_BMF_TYPES[header["frameType"]])
    length = header["offset"] + shape[0] * shape[1] * dtype.itemsize
    starts = _block_starts(file, _BMF.itemsize, length, salvage) + header["offset"]
    return RawFrames.at(file, starts, shape, dtype), header


@dataclass(frozen=True, kw_only=True, eq=False)
class _AssembledFrames(DenseSource):
    """Frames that hold a block for each chip."""

    file: DataFile
    layout: Layout
    offset: int

    def read(self) -> Array:
        content = self.file.joined(self.index["start"], self.index["stop"])[:-PADDING]
        blocks = content.reshape(len(self), len(self.layout.chips), -1)
        tiles = blocks[..., self.offset : self.offset + _CHIP_BYTES].copy().view("<u2")
        return self.layout.assemble(tiles.reshape(len(self), -1, CHIP_SIDE, CHIP_SIDE))


def _open_amf(file: DataFile, salvage: bool) -> tuple[FrameSource, Tree]:
    magic = file.read(0, 4)
    if magic not in (b"AMF\1", b"AMF\2"):
        raise FormatError(file.path, "this is not an amf file of version 1 or 2", "byte 0")
    slip = _AMF_1_SLIP if magic[3] == 1 else 0
    header: Tree = _header(file, _AMF[magic[3]], _AMF_BYTES) | {"magic": "AMF"}
    chips = header["channelCount"]
    header |= {name: header[name][:chips] for name in ("chipLayout", "chipAngles")}
    rows, columns = header["chipsHeight"], header["chipsWidth"]
    layout = Layout.checked(rows, columns, header["chipLayout"], header["chipAngles"], file.path)
    limits.require_at_most(chips, len(layout.chips), "the number of chips", file.path)
    length = chips * (header["offsetBefore"] + _CHIP_BYTES + header.get("offsetAfter", 0))
    starts = _block_starts(file, _AMF_BYTES - slip, length, salvage, slip)
    source = _AssembledFrames(
        path=file.path,
        index=frame_index(starts, starts + length),
        shape=layout.shape,
        dtype=np.dtype(np.uint16),
        file=file,
        layout=layout,
        offset=header["offsetBefore"],
    )
    return source, header
