"""The ordinary TIFF images of the format: a movie's final image, and a gain reference."""

import io
import logging
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.frames.source import DenseSource, frame_index
from ..core.io.errors import FormatError, TruncatedError
from ..core.io.files import PADDING, DataFile
from ..core.types import Array, PathLike
from .container import EER_8_BITS, Directory, Tag, check_image, read_directories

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
        shape = check_image(directory, file, _PLACE)
        kind = _KINDS.get(directory.get(Tag.SAMPLE_FORMAT, _UNSIGNED))
        bits = directory.get(Tag.BITS_PER_SAMPLE, 1)
        if kind is None or bits not in (8, 16, 32, 64) or (kind == "f" and bits == 8):
            raise FormatError(file.path, f"pixels of {bits} bits are not supported", _PLACE)
        dtype = np.dtype(f"{kind}{bits // 8}")

        strip_bytes = directory[Tag.STRIP_BYTES]
        stored_bytes = sum(strip_bytes)
        expansion = 1 if compression == _UNCOMPRESSED else _MOST_EXPANSION
        if stored_bytes * expansion < math.prod(shape) * dtype.itemsize or 0 in strip_bytes:
            cause = "the file is cut short: it has too few bytes for the image's pixels"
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
        if page.is_tiled or found_layout != expected_layout:
            raise ValueError(f"it is not one plane of {self.shape} pixels in strips")
        self._require_supported("compression", page.compression, _COMPRESSIONS)
        self._require_supported("predictor", page.predictor, _PREDICTORS)
        self._require_supported("fill order", page.fillorder, _FILL_ORDERS)

        # tifffile would fill missing strips with zeros, and only log that.
        height, _ = self.shape
        needed = math.ceil(height / max(1, page.rowsperstrip))
        strips = list(zip(page.dataoffsets, page.databytecounts, strict=False))
        found = sum(1 for offset, length in strips if offset and length)
        if len(strips) != needed or found != needed:
            raise ValueError(f"it has {found} strips, and needs {needed}")
        if page.compression == _LZW:
            self._require_intact_lzw(page, handle)

    def _require_supported(self, name: str, value: int, supported: tuple[int, ...]) -> None:
        if value not in supported:
            raise FormatError(self.path, f"TIFF {name} {int(value)} is not supported", _PLACE)

    def _require_intact_lzw(self, page: "TiffPage", handle: io.FileIO) -> None:
        """Check the codes of each strip, since a wrong one can crash imagecodecs."""
        from .lzw_kernels import TABLE_SIZE, expands_to

        table = np.empty(TABLE_SIZE, np.int64)
        height, width = self.shape
        row_bytes = width * self.dtype.itemsize
        full_rows = page.rowsperstrip
        strips = zip(page.dataoffsets, page.databytecounts, strict=True)
        for number, (offset, length) in enumerate(strips):
            place = f"strip {number} (byte {offset})"
            if not 0 <= offset < offset + length <= self.file.size:
                raise FormatError(self.path, "the strip is not within the file", place)
            data = np.zeros(length + PADDING, np.uint8)
            self.file.fill(handle, offset, data[:length])
            rows = min(full_rows, height - number * full_rows)
            # Some writers fill the last strip up with rows.
            sizes = (rows * row_bytes, full_rows * row_bytes)
            if not any(expands_to(data, length, size, table) for size in sizes):
                raise FormatError(self.path, "the LZW codes are damaged", place)
