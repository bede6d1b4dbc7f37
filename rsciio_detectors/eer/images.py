"""The ordinary TIFF images of the format: a movie's final image, and a gain reference."""

import io
import logging
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.frames.source import DenseSource, frame_index
from ..core.io import limits
from ..core.io.errors import FormatError, TruncatedError
from ..core.io.files import PADDING, DataFile
from ..core.types import Array, PathLike
from .container import EER_8_BITS, STRIPS, TILES, Directory, Tag, check_image, read_directories

if TYPE_CHECKING:
    from tifffile import TiffPage

_PLACE = "the first directory"
_UNSIGNED = 1
_KINDS = {_UNSIGNED: "u", 2: "i", 3: "f"}
"""NumPy's kind of number, by TIFF's sample format."""
_MOST_EXPANSION = 4096
"""No compression gives more bytes than this for each stored one."""

_UNCOMPRESSED = 1
_LZW = 5
_DEFLATE = 8
_OLD_DEFLATE = 32946
_PACKBITS = 32773
# tifffile would hand a damaged strip to whichever of its many C codecs the file names.
_COMPRESSIONS = (_UNCOMPRESSED, _LZW, _DEFLATE, _OLD_DEFLATE, _PACKBITS)
_PREDICTORS = (1, 2, 3)  # none, horizontal and floating point
_FILL_ORDERS = (1,)  # the most significant bit first


def _can_hold(stored_bytes: int, compression: int, decoded_bytes: int) -> bool:
    """Tell whether `stored_bytes` could be decoded to as many as `decoded_bytes`."""
    expansion = 1 if compression == _UNCOMPRESSED else _MOST_EXPANSION
    return stored_bytes * expansion >= decoded_bytes


class FirstDirectory(NamedTuple):
    """The tags of a file's first directory, and its image, which is None if it holds events."""

    image: "FirstImage | None"
    directory: Directory


@dataclass(frozen=True, kw_only=True, eq=False)
class FirstImage(DenseSource):
    """The image in a file's first directory."""

    file: DataFile

    @classmethod
    def open(cls, filename: PathLike) -> FirstDirectory:
        """Read and check the first directory of a file, but not its pixels."""
        file = DataFile.at(filename)
        directory = next(read_directories(file), {})
        compression = directory.get(Tag.COMPRESSION, _UNCOMPRESSED)
        if compression >= EER_8_BITS:
            return FirstDirectory(image=None, directory=directory)
        segments = TILES if Tag.TILE_OFFSETS in directory else STRIPS
        shape = check_image(directory, file, _PLACE, segments)
        kind = _KINDS.get(directory.get(Tag.SAMPLE_FORMAT, _UNSIGNED))
        bits = directory.get(Tag.BITS_PER_SAMPLE, 1)
        if kind is None or bits not in (8, 16, 32, 64) or (kind == "f" and bits == 8):
            raise FormatError(file.path, f"pixels of {bits} bits are not supported", _PLACE)
        dtype = np.dtype(f"{kind}{bits // 8}")

        sizes = directory[segments.sizes]
        stored_bytes = sum(sizes)
        if (
            not _can_hold(stored_bytes, compression, math.prod(shape) * dtype.itemsize)
            or 0 in sizes
        ):
            cause = "the file is truncated: it has too few bytes for the image's pixels"
            raise TruncatedError(file.path, cause, _PLACE)
        index = frame_index(starts=[0], stops=[stored_bytes])
        image = cls(path=file.path, index=index, shape=shape, dtype=dtype, file=file)
        return FirstDirectory(image, directory)

    def read(self) -> Array:
        """Return the image as a stack of one frame."""
        import tifffile

        def drop_record(record: logging.LogRecord) -> bool:
            return False

        logger = logging.getLogger("tifffile")
        logger.addFilter(drop_record)
        try:
            with self.file.open() as handle, tifffile.TiffFile(handle) as tiff:
                page = tiff.pages.first
                self._require_safe(page, handle)
                image: Array = page.asarray(maxworkers=1)
        except FormatError:
            raise
        except Exception as error:  # tifffile and its codecs raise many kinds
            raise FormatError(self.path, f"the image is damaged: {error}") from None
        finally:
            logger.removeFilter(drop_record)
        return image[np.newaxis]

    def _require_safe(self, page: "TiffPage", handle: io.FileIO) -> None:
        """Check what the codecs will be given. Damaged tags may read differently in tifffile."""
        found_layout = (page.shape, page.dtype, page.bitspersample)
        expected_layout = (self.shape, self.dtype, 8 * self.dtype.itemsize)
        if page.tiledepth != 1 or found_layout != expected_layout:
            raise ValueError(f"it is not one plane of {self.shape} pixels")
        self._require_supported("compression", page.compression, _COMPRESSIONS)
        self._require_supported("predictor", page.predictor, _PREDICTORS)
        self._require_supported("fill order", page.fillorder, _FILL_ORDERS)

        # tifffile would fill missing strips or tiles with zeros, and only log that.
        height, width = self.shape
        if page.is_tiled:
            name = TILES.name
            self._require_sound_tiles(page)
            needed = math.ceil(height / page.tilelength) * math.ceil(width / page.tilewidth)
        else:
            name = STRIPS.name
            needed = math.ceil(height / max(1, page.rowsperstrip))
        segments = list(zip(page.dataoffsets, page.databytecounts, strict=False))
        found = sum(1 for offset, length in segments if offset and length)
        if len(segments) != needed or found != needed:
            raise ValueError(f"it has {found} {name}s, and needs {needed}")
        if page.compression == _LZW:
            self._require_intact_lzw(page, handle, name)

    def _require_sound_tiles(self, page: "TiffPage") -> None:
        """Bound what the tiles take when decoded, since they may reach far beyond the image."""
        limits.require_frame_shape((page.tilelength, page.tilewidth), self.path, "the tiles")
        tile_bytes = self._count_tile_bytes(page)
        for number, length in enumerate(page.databytecounts):
            if not _can_hold(min(length, self.file.size), page.compression, tile_bytes):
                cause = "the tile has too few bytes for its pixels"
                raise FormatError(self.path, cause, f"tile {number}")

    def _count_tile_bytes(self, page: "TiffPage") -> int:
        return page.tilelength * page.tilewidth * self.dtype.itemsize

    def _list_decoded_sizes(self, page: "TiffPage", number: int) -> tuple[int, ...]:
        """Return the bytes that a strip or a tile may have when decoded."""
        if page.is_tiled:  # those at the edges are filled up
            return (self._count_tile_bytes(page),)
        height, width = self.shape
        row_bytes = width * self.dtype.itemsize
        full_rows = page.rowsperstrip
        rows = min(full_rows, height - number * full_rows)
        # Some writers fill the last strip up with rows.
        return rows * row_bytes, full_rows * row_bytes

    def _require_supported(self, name: str, value: int, supported: tuple[int, ...]) -> None:
        if value not in supported:
            raise FormatError(self.path, f"TIFF {name} {int(value)} is not supported", _PLACE)

    def _require_intact_lzw(self, page: "TiffPage", handle: io.FileIO, name: str) -> None:
        """Check the codes of each strip or tile, since a wrong one can crash imagecodecs."""
        from .lzw_kernels import TABLE_SIZE, expands_to

        table = np.empty(TABLE_SIZE, np.int64)
        segments = zip(page.dataoffsets, page.databytecounts, strict=True)
        for number, (offset, length) in enumerate(segments):
            place = f"{name} {number} (byte {offset})"
            if not 0 <= offset < offset + length <= self.file.size:
                raise FormatError(self.path, f"the {name} is not within the file", place)
            data = np.zeros(length + PADDING, np.uint8)
            self.file.fill(handle, offset, data[:length])
            sizes = self._list_decoded_sizes(page, number)
            if not any(expands_to(data, length, size, table) for size in sizes):
                raise FormatError(self.path, "the LZW codes are damaged", place)
