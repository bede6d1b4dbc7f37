"""The TIFF container: its chain of directories, read and written.

tifffile takes longer to list a movie's directories than the kernels take to decode its frames,
and it ends a broken chain without an error.
"""

import operator
import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import Any, BinaryIO, NamedTuple

from ..core.io import limits
from ..core.io.errors import FormatError, TruncatedError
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
    SOFTWARE = 305
    TILE_OFFSETS = 324
    TILE_BYTES = 325
    SAMPLE_FORMAT = 339
    ACQUISITION = 65001
    FRAME = 65002
    FINAL_IMAGE = 65006
    RUN_BITS = 65007
    X_BITS = 65008
    Y_BITS = 65009
    DEFECTS = 65100


# The values of `Tag.COMPRESSION` that mean events, by the bits of their runs.
EER_8_BITS = 65000
EER_7_BITS = 65001
EER_STATED_BITS = 65002

# TIFF's types of field.
BYTE = 1
ASCII = 2
SHORT = 3
LONG = 4
UNDEFINED = 7
LONG8 = 16

DERIVED_MARK = b"rsciio-detectors (derived)\0"
"""The value of `Tag.SOFTWARE` in a movie that was made from one with a companion."""

Directory = dict[int, Any]
"""By tag: bytes for text, a tuple for strips and tiles, and otherwise one number."""


class Entry(NamedTuple):
    """One tag of a directory that is being written."""

    tag: int
    field_type: int
    length: int
    """The number of values."""
    value: int
    """The value, or its offset in the file if it does not fit here."""


class Segments(NamedTuple):
    """A way to store an image in separately coded parts, and the tags that list those."""

    name: str
    offsets: Tag
    sizes: Tag
    most: int

    @property
    def tags(self) -> tuple[Tag, Tag]:
        """Both tags."""
        return self.offsets, self.sizes


_SMALLEST_TILE_SIDE = 16
_MOST_TILES = (limits.FRAME_SIDE // _SMALLEST_TILE_SIDE) ** 2
STRIPS = Segments("strip", Tag.STRIP_OFFSETS, Tag.STRIP_BYTES, most=limits.FRAME_SIDE)
TILES = Segments("tile", Tag.TILE_OFFSETS, Tag.TILE_BYTES, most=_MOST_TILES)

BIGTIFF_HEADER_BYTES = 16
BIGTIFF_OFFSET_BYTES = 8
_BIGTIFF_VERSION = 43
_BIGTIFF_COUNT = struct.Struct("<Q")
_BIGTIFF_ENTRY = struct.Struct("<HHQQ")


class _Layout(NamedTuple):
    """How a variant of TIFF stores the fields of a directory."""

    byte_order: str
    entry_count: struct.Struct
    entry: struct.Struct
    offset: struct.Struct


_LAYOUTS = {
    b"II*\0": _Layout("<", struct.Struct("<H"), struct.Struct("<HHI4s"), struct.Struct("<I")),
    b"MM\0*": _Layout(">", struct.Struct(">H"), struct.Struct(">HHI4s"), struct.Struct(">I")),
    b"II+\0": _Layout("<", struct.Struct("<Q"), struct.Struct("<HHQ8s"), struct.Struct("<Q")),
    b"MM\0+": _Layout(">", struct.Struct(">Q"), struct.Struct(">HHQ8s"), struct.Struct(">Q")),
}
"""By the first four bytes of the file: classic TIFF and BigTIFF, in either byte order."""

_KNOWN_TAGS = frozenset(map(int, Tag))
_TEXT_TAGS = frozenset(
    map(int, (Tag.SOFTWARE, Tag.ACQUISITION, Tag.FRAME, Tag.FINAL_IMAGE, Tag.DEFECTS))
)
_LIST_TAGS = frozenset(map(int, (*STRIPS.tags, *TILES.tags)))
# By type of field: the letter of `struct`, and the bytes of one value.
_TEXT_TYPES = {BYTE: ("B", 1), ASCII: ("B", 1), UNDEFINED: ("B", 1)}
_NUMBER_TYPES = {BYTE: ("B", 1), SHORT: ("H", 2), LONG: ("I", 4), LONG8: ("Q", 8)}
_MOST_ENTRIES = 4096


def read_directories(file: DataFile) -> Iterator[Directory]:
    """Yield the known tags of each directory. A broken chain raises where it breaks."""
    with file.open() as handle:
        layout = _LAYOUTS.get(file.read(0, 4))
        if layout is None:
            cause = "this is not a TIFF file, as EER and gain files are"
            raise FormatError(file.path, cause, "byte 0")
        yield from _DirectoryReader(file, handle, layout).follow_chain()


def is_marked_as_derived(file: DataFile) -> bool:
    """Tell whether a movie was written here from one that had a companion."""
    first: Directory = next(read_directories(file), {})
    return first.get(Tag.SOFTWARE) == DERIVED_MARK


class _DirectoryReader:
    """Reads the directories of an open file, and limits the bytes that their tags can ask for."""

    def __init__(self, file: DataFile, handle: BinaryIO, layout: _Layout) -> None:
        self._file = file
        self._handle = handle
        self._layout = layout
        # Twice the size, because tags may share their values.
        self._bytes_left = 2 * file.size + limits.HEADER_BYTES

    def follow_chain(self) -> Iterator[Directory]:
        """Yield the directories in the order in which they are linked."""
        layout = self._layout
        link_bytes = layout.offset.size
        # The first link is the second half of the header, in both variants of TIFF.
        (offset,) = layout.offset.unpack(self._read(offset=link_bytes, length=link_bytes))
        seen = set()
        while offset:
            (entries,) = layout.entry_count.unpack(self._read(offset, layout.entry_count.size))
            if offset in seen or not 0 < entries <= _MOST_ENTRIES:
                cause = "the chain of TIFF directories (IFDs) is damaged"
                raise FormatError(self._file.path, cause, f"byte {offset}")
            seen.add(offset)
            table_bytes = entries * layout.entry.size
            content = self._read(offset + layout.entry_count.size, table_bytes + link_bytes)
            yield self._parse_entries(content[:table_bytes])
            (offset,) = layout.offset.unpack(content[table_bytes:])

    def _parse_entries(self, table: bytes) -> Directory:
        """Return the values of the known tags. A tag of an unexpected type is skipped."""
        layout = self._layout
        directory: Directory = {}
        for tag, field_type, count, value in layout.entry.iter_unpack(table):
            types = _TEXT_TYPES if tag in _TEXT_TAGS else _NUMBER_TYPES
            if tag not in _KNOWN_TAGS or field_type not in types or not count:
                continue
            letter, size = types[field_type]
            if count * size > layout.offset.size:
                # The entry has no room for the values, and says where they are.
                (offset,) = layout.offset.unpack(value)
                value = self._read(offset, count * size)
            if tag in _TEXT_TAGS:
                directory[tag] = value[:count]
            elif tag in _LIST_TAGS:
                directory[tag] = struct.unpack_from(f"{layout.byte_order}{count}{letter}", value)
            else:
                (directory[tag],) = struct.unpack_from(layout.byte_order + letter, value)
        return directory

    def _read(self, offset: int, length: int) -> bytes:
        self._bytes_left -= length
        if offset + length > self._file.size:
            cause = f"the file is truncated: a directory reaches to byte {offset + length}"
            raise TruncatedError(self._file.path, cause, f"byte {offset}")
        if self._bytes_left < 0 or length > limits.HEADER_BYTES:
            raise FormatError(
                self._file.path, "the TIFF tags are implausibly large", f"byte {offset}"
            )
        self._handle.seek(offset)
        return self._handle.read(length).ljust(length, b"\0")


def check_image(
    directory: Directory, file: DataFile, place: str, segments: Segments = STRIPS
) -> tuple[int, int]:
    """Check that a directory's strips or tiles are in the file, and return its height and width."""
    for tag in (Tag.WIDTH, Tag.HEIGHT, *segments.tags):
        if tag not in directory:
            raise FormatError(file.path, f"tag {tag.value} ({tag.name}) is missing", place)
    shape = (directory[Tag.HEIGHT], directory[Tag.WIDTH])
    limits.require_frame_shape(shape, file.path, place)
    offsets = directory[segments.offsets]
    sizes = directory[segments.sizes]
    if len(offsets) != len(sizes) or len(sizes) > segments.most:
        cause = f"{len(offsets)} {segments.name}s have {len(sizes)} sizes"
        raise FormatError(file.path, cause, place)
    last_end = max(map(operator.add, offsets, sizes))
    # Segments that overlap could add up to more than the file holds.
    end = max(last_end, sum(sizes))
    if end > file.size:
        cause = f"the file is truncated: the data reach to byte {end}, but it has {file.size}"
        raise TruncatedError(file.path, cause, place)
    return shape


def pack_header(first_directory: int) -> bytes:
    """Return the header of a little-endian BigTIFF file, given the offset of its directories."""
    return struct.pack("<2sHHHQ", b"II", _BIGTIFF_VERSION, BIGTIFF_OFFSET_BYTES, 0, first_directory)


def pack_directory(entries: list[Entry], next_directory: int) -> bytes:
    """Return a BigTIFF directory. It ends in a link, which is the offset of the next one."""
    table = b"".join(_BIGTIFF_ENTRY.pack(*entry) for entry in sorted(entries))
    return _BIGTIFF_COUNT.pack(len(entries)) + table + struct.pack("<Q", next_directory)


def locate_link(directory_offset: int, entry_count: int) -> int:
    """Return the offset of the link that ends a BigTIFF directory."""
    return directory_offset + _BIGTIFF_COUNT.size + entry_count * _BIGTIFF_ENTRY.size
