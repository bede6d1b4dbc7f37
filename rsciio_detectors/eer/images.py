"""The ordinary TIFF images of the format: a movie's final image, and a gain reference."""

import io
import logging
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..core.frames.source import DenseSource, frame_index
from ..core.io.errors import FormatError
from ..core.io.files import PADDING, DataFile
from ..core.types import Array, PathLike
from .container import Directory, Tag, directories, image_shape

_KINDS = {1: "u", 2: "i", 3: "f"}
_MOST_EXPANSION = 4096
_LZW = 5
# tifffile would hand a damaged strip to whichever of its many C codecs the file names.
_COMPRESSIONS = (1, _LZW, 8, 32946, 32773)
_PREDICTORS = (1, 2, 3)


@dataclass(frozen=True, kw_only=True, eq=False)
class FirstImage(DenseSource):
    """The image in a file's first directory."""

    file: DataFile

    @classmethod
    def open(cls, filename: PathLike) -> tuple[Self | None, Directory]:
        """Return the image, or None if the directory holds events, and the directory's tags."""
        file = DataFile.at(filename)
        directory = next(directories(file), {})
        if directory.get(Tag.COMPRESSION, 1) >= 65000:
            return None, directory
        place = "the first directory"
        shape = image_shape(directory, file, place)
        kind = _KINDS.get(directory.get(Tag.SAMPLE_FORMAT, 1))
        bits = directory.get(Tag.BITS_PER_SAMPLE, 1)
        if kind is None or bits not in (8, 16, 32, 64) or (kind, bits) == ("f", 8):
            raise FormatError(file.path, f"pixels of {bits} bits are not supported", place)
        stored = sum(directory[Tag.STRIP_BYTES])
        expansion = 1 if directory.get(Tag.COMPRESSION, 1) == 1 else _MOST_EXPANSION
        if stored * expansion < shape[0] * shape[1] * bits // 8 or 0 in directory[Tag.STRIP_BYTES]:
            raise FormatError(
                file.path,
                "the file is cut short: it has too few bytes for the image's pixels",
                place,
            )
        dtype = np.dtype(f"{kind}{bits // 8}")
        index = frame_index([0], [stored])
        return cls(path=file.path, index=index, shape=shape, dtype=dtype, file=file), directory

    def read(self) -> Array:
        import tifffile

        def mute(record: logging.LogRecord) -> bool:
            return False

        logger = logging.getLogger("tifffile")
        logger.addFilter(mute)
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
            logger.removeFilter(mute)
        return image[None]

    def _require_safe(self, page: Any, handle: io.FileIO) -> None:
        """Check what the codecs will be given. Damaged tags may read differently in tifffile."""
        layout = page.shape, page.dtype, page.bitspersample, page.is_tiled
        if layout != (self.shape, self.dtype, 8 * self.dtype.itemsize, False):
            raise ValueError(f"it is not one plane of {self.shape} pixels in strips")
        for name, value, known in (
            ("compression", page.compression, _COMPRESSIONS),
            ("predictor", page.predictor, _PREDICTORS),
            ("fill order", page.fillorder, (1,)),
        ):
            if value not in known:
                cause = f"TIFF {name} {int(value)} is not supported"
                raise FormatError(self.path, cause, "the first directory")
        # tifffile would fill missing strips with zeros, and only log that.
        needed = -(-self.shape[0] // max(1, page.rowsperstrip))
        strips = list(zip(page.dataoffsets, page.databytecounts, strict=False))
        if len(strips) != needed or not all(offset and length for offset, length in strips):
            found = sum(bool(offset and length) for offset, length in strips)
            raise ValueError(f"it has {found} strips, and needs {needed}")
        if page.compression == _LZW:
            self._require_whole_lzw(page, handle)

    def _require_whole_lzw(self, page: Any, handle: io.FileIO) -> None:
        from .lzw_kernels import TABLE_SIZE, expands_to

        table = np.empty(TABLE_SIZE, np.int64)
        row_bytes, rows = self.shape[1] * self.dtype.itemsize, page.rowsperstrip
        strips = zip(page.dataoffsets, page.databytecounts, strict=True)
        for number, (offset, length) in enumerate(strips):
            place = f"strip {number} (byte {offset})"
            if not 0 <= offset < offset + length <= self.file.size:
                raise FormatError(self.path, "the strip is not within the file", place)
            data = np.zeros(length + PADDING, np.uint8)
            self.file.fill(handle, offset, data[:length])
            # Some writers fill the last strip up with rows.
            sizes = min(rows, self.shape[0] - number * rows) * row_bytes, rows * row_bytes
            if not any(expands_to(data, length, size, table) for size in sizes):
                raise FormatError(self.path, "the LZW codes are damaged", place)
