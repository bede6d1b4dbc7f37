"""The TIFF container: its chain of directories, read and written.

tifffile takes longer to list a movie's directories than the kernels take to decode its frames,
and it ends a broken chain without an error.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import Any

from ..core.io import limits
from ..core.io.errors import FormatError
from ..core.io.files import DataFile


class Tag(IntEnum):
    """The tags that EER and gain files use."""

    WIDTH = 256
    HEIGHT = 257
    BITS_PER_SAMPLE = 258
    COMPRESSION = 259
    PHOTOMETRIC = 262
    STRIP_OFFSETS = 273
    ORIENTATION = 274
    ROWS_PER_STRIP = 278
    STRIP_BYTES = 279
    SAMPLE_FORMAT = 339
    ACQUISITION = 65001
    FRAME = 65002
    FINAL_IMAGE = 65006
    RUN_BITS = 65007
    X_BITS = 65008
    Y_BITS = 65009
    DEFECTS = 65100


Directory = dict[Any, Any]
"""By tag: bytes for XML, a tuple for strips, and otherwise one number."""

BIGTIFF_HEADER = struct.Struct("<2sHHHQ")
SHORT, LONG, UNDEFINED, LONG8 = 3, 4, 7, 16

_KNOWN = frozenset(map(int, Tag))
_XML = frozenset(map(int, (Tag.ACQUISITION, Tag.FRAME, Tag.FINAL_IMAGE, Tag.DEFECTS)))
_LISTS = frozenset(map(int, (Tag.STRIP_OFFSETS, Tag.STRIP_BYTES)))
_TEXT_TYPES = {1: ("B", 1), 2: ("B", 1), UNDEFINED: ("B", 1)}
_NUMBER_TYPES = {1: ("B", 1), SHORT: ("H", 2), LONG: ("I", 4), LONG8: ("Q", 8)}
_MOST_ENTRIES = 4096


def directories(file: DataFile) -> Iterator[Directory]:
    """Yield the known tags of each directory. A broken chain raises where it breaks."""
    with file.open() as handle:
        budget = 2 * file.size + limits.HEADER_BYTES  # tags may share their values

        def read(offset: int, length: int) -> bytes:
            nonlocal budget
            budget -= length
            if offset + length > file.size:
                cause = f"the file is cut short: a directory reaches to byte {offset + length}"
                raise FormatError(file.path, cause, f"byte {offset}")
            if budget < 0 or length > limits.HEADER_BYTES:
                raise FormatError(file.path, "the tags are absurdly large", f"byte {offset}")
            handle.seek(offset)
            return handle.read(length).ljust(length, b"\0")

        magic = file.read(0, 4)
        if magic not in (b"II+\0", b"MM\0+", b"II*\0", b"MM\0*"):
            raise FormatError(
                file.path, "this is not a TIFF file, as EER and gain files are", "byte 0"
            )
        order, big = "<" if magic[:1] == b"I" else ">", b"+" in magic
        counter = struct.Struct(order + ("Q" if big else "H"))
        pointer = struct.Struct(order + ("Q" if big else "I"))
        entry = struct.Struct(order + ("HHQ8s" if big else "HHI4s"))
        (offset,) = pointer.unpack(read(pointer.size, pointer.size))
        seen = set()
        while offset:
            (entries,) = counter.unpack(read(offset, counter.size))
            if offset in seen or not 0 < entries <= _MOST_ENTRIES:
                raise FormatError(
                    file.path, "the chain of directories is damaged", f"byte {offset}"
                )
            seen.add(offset)
            table = read(offset + counter.size, entries * entry.size + pointer.size)
            directory: Directory = {}
            for tag, kind, count, value in entry.iter_unpack(table[: -pointer.size]):
                types = _TEXT_TYPES if tag in _XML else _NUMBER_TYPES
                if tag not in _KNOWN or kind not in types or not count:
                    continue
                letter, size = types[kind]
                if count * size > pointer.size:
                    value = read(pointer.unpack(value)[0], count * size)
                if tag in _XML:
                    directory[tag] = value[:count]
                elif tag in _LISTS:
                    directory[tag] = struct.unpack_from(f"{order}{count}{letter}", value)
                else:
                    directory[tag] = struct.unpack_from(order + letter, value)[0]
            yield directory
            (offset,) = pointer.unpack(table[-pointer.size :])


def image_shape(directory: Directory, file: DataFile, place: str) -> tuple[int, int]:
    """Return the height and width of a directory, having checked that its strips are there."""
    for tag in (Tag.WIDTH, Tag.HEIGHT, Tag.STRIP_OFFSETS, Tag.STRIP_BYTES):
        if tag not in directory:
            raise FormatError(file.path, f"tag {tag.value} ({tag.name}) is missing", place)
    shape = directory[Tag.HEIGHT], directory[Tag.WIDTH]
    limits.require_frame_shape(shape, file.path, place)
    offsets, sizes = directory[Tag.STRIP_OFFSETS], directory[Tag.STRIP_BYTES]
    if len(offsets) != len(sizes) or len(sizes) > limits.FRAME_SIDE:
        raise FormatError(file.path, f"{len(offsets)} strips have {len(sizes)} sizes", place)
    end = max(sum(sizes), *map(sum, zip(offsets, sizes, strict=True)))
    if end > file.size:
        cause = f"the file is cut short: the data reach to byte {end}, but it has {file.size}"
        raise FormatError(file.path, cause, place)
    return shape


def directory_bytes(entries: list[tuple[int, int, int, int]], following: int) -> bytes:
    """Return a BigTIFF directory of entries: tag, type, count, and the value or its offset."""
    table = b"".join(struct.pack("<HHQQ", *entry) for entry in sorted(entries))
    return struct.pack("<Q", len(entries)) + table + struct.pack("<Q", following)
