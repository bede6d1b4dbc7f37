"""Reading a file by path and offset, with nothing kept open in between."""

import io
import os
import stat
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from ..types import Array, PathLike
from . import limits
from .errors import FormatError, TruncatedError
from .scratch import aligned_bytes, scratch

PADDING = 128
"""Zero bytes after the data in a buffer, so that kernels may load whole words at its end."""
_LONGEST_READ = 2**30
"""macOS refuses to read 2 GiB at once."""
TEMPORARY_FOLDERS: WeakValueDictionary[str, object] = WeakValueDictionary()
"""The owner of each temporary folder that an archive was unpacked to."""
_CHECKED_BYTES = 2**14
_WRITE_SECONDS = 0.05
"""A write changes a file's time of modification a moment before its size."""
_growth_is_allowed = ContextVar("growth_is_allowed", default=False)


@contextmanager
def allowing_growth(is_allowed: bool) -> Iterator[None]:
    """Let the files that are opened in the block grow later. Each is read to its present size."""
    token = _growth_is_allowed.set(is_allowed)
    try:
        yield
    finally:
        _growth_is_allowed.reset(token)


class FilePosition(NamedTuple):
    """A byte of a file on disk."""

    file: "DataFile"
    offset: int


@dataclass(frozen=True)
class DataFile:
    """A file as it was when it was opened. Reading fails if it has changed since."""

    path: str
    size: int
    modified: int
    """The time of the last modification, in ns."""
    keeper: object = field(default=None, compare=False, repr=False)
    """What deletes an unpacked file once nothing refers to it."""
    checksum: int | None = None
    """For a file that may grow, that of its first and last bytes, which must then stay the same."""

    def __reduce__(self) -> tuple[Any, ...]:
        # A plain function goes by its name. cloudpickle would send a class method's code and
        # globals, among which TEMPORARY_FOLDERS cannot be pickled.
        return _attach_keeper, (self.path, self.size, self.modified, self.checksum)

    @staticmethod
    def at(path: PathLike) -> "DataFile":
        """Return the regular file at `path`, with its present size and time of modification."""
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise FormatError(path, "this is not a regular file")
        checksum = None
        if _growth_is_allowed.get():
            with io.FileIO(path) as handle:
                checksum = _check_ends(handle, status.st_size)
        return _attach_keeper(make_absolute(path), status.st_size, status.st_mtime_ns, checksum)

    @contextmanager
    def open(self) -> Iterator[io.FileIO]:
        """Open the file, and check before and after its use that it is the same."""
        try:
            handle = io.FileIO(self.path)
        except FileNotFoundError:
            raise FormatError(
                self.path, "the file has been moved or deleted since it was loaded"
            ) from None
        with handle:
            self._require_unchanged(handle)
            yield handle
            self._require_unchanged(handle)

    def _require_unchanged(self, handle: io.FileIO) -> None:
        status = os.fstat(handle.fileno())
        is_same = (status.st_size, status.st_mtime_ns) == (self.size, self.modified)
        if not (is_same or self._has_only_grown(handle)):
            raise changed_error(self.path)

    def _has_only_grown(self, handle: io.FileIO) -> bool:
        if self.checksum is None:
            return False
        if os.fstat(handle.fileno()).st_size == self.size:
            time.sleep(_WRITE_SECONDS)
        is_larger = os.fstat(handle.fileno()).st_size > self.size
        return is_larger and _check_ends(handle, self.size) == self.checksum

    def fill(self, handle: io.FileIO, offset: int, target: Array) -> None:
        """Fill a contiguous array from `offset` of the open file."""
        unfilled = target.reshape(-1).view(np.uint8).data
        if offset < 0 or offset + len(unfilled) > self.size:
            raise self._truncation_error(offset, len(unfilled))
        while len(unfilled):
            count = _read_at(handle, offset, unfilled)
            if not count:
                raise self._truncation_error(offset, len(unfilled))
            offset += count
            unfilled = unfilled[count:]

    def whose(self, offset: int) -> FilePosition:
        """Return the file that a byte is in, and its offset there. Files may have been joined."""
        return FilePosition(self, offset)

    def _truncation_error(self, offset: int, length: int) -> TruncatedError:
        cause = (
            f"the file is truncated: {length} bytes are needed here, but it has {self.size} in all"
        )
        return TruncatedError(self.path, cause, f"byte {offset}")

    def read(self, offset: int, length: int) -> bytes:
        """Return up to `length` bytes: fewer at the end of the file."""
        stop = min(offset + length, self.size)
        return self.padded(offset, stop)[:-PADDING].tobytes()

    def require_header(self, length: int) -> None:
        """Refuse a file that is shorter than its header."""
        if self.size < length:
            cause = f"the header takes {length} bytes, but the file has {self.size}"
            raise FormatError(self.path, cause, f"byte {self.size}")

    def read_all(self, limit: int = limits.HEADER_BYTES) -> bytes:
        """Return the whole file. Refuse one of over `limit` bytes."""
        limits.require_at_most(self.size, limit, "the size in bytes", self.path)
        return self.read(0, self.size)

    def padded(
        self, start: int, stop: int, reuse: bool = False, handle: io.FileIO | None = None
    ) -> Array:
        """Return the bytes from `start` to before `stop`, followed by `PADDING` zeros.

        With `reuse` the result is valid only until this thread asks with `reuse` again. A caller
        that reads many spans saves time by keeping a `handle` from `open`.
        """
        length = max(0, stop - start)
        buffer = _allocate_padded(length, start, reuse)
        opening = nullcontext(handle) if handle else self.open()
        with opening as opened:
            if length:
                self.fill(opened, start, buffer[:length])
        return buffer

    def joined(self, starts: Array, stops: Array, reuse: bool = False) -> Array:
        """Return several spans of bytes end to end, as `padded` does one."""
        total_length = int((stops - starts).sum())
        buffer = _allocate_padded(total_length, int(starts[0]), reuse)
        filled = 0
        with self.open() as handle:
            for first, last in group_adjoining(starts, stops):
                length = int(stops[last - 1] - starts[first])
                if length:
                    self.fill(handle, int(starts[first]), buffer[filled : filled + length])
                filled += length
        return buffer


def _check_ends(handle: io.FileIO, size: int) -> int:
    """Return a checksum of both ends of a file's first `size` bytes."""
    length = min(size, _CHECKED_BYTES)
    position = handle.tell()
    ends = memoryview(bytearray(2 * length))
    _read_at(handle, 0, ends[:length])
    _read_at(handle, size - length, ends[length:])
    handle.seek(position)
    return zlib.crc32(ends)


def _attach_keeper(path: str, size: int, modified: int, checksum: int | None = None) -> DataFile:
    """Return a `DataFile` that keeps its folder from being deleted, if that is temporary."""
    keeper = TEMPORARY_FOLDERS.get(os.path.dirname(path))
    return DataFile(path, size, modified, keeper, checksum)


def _read_at(handle: io.FileIO, offset: int, target: memoryview) -> int:
    """Read into `target` from `offset`, and return the number of bytes read."""
    if hasattr(os, "preadv"):  # one call, so other threads are waited for once
        return os.preadv(handle.fileno(), [target[:_LONGEST_READ]], offset)
    handle.seek(offset)
    return handle.readinto(target) or 0


def _allocate_padded(length: int, file_offset: int, reuse: bool) -> Array:
    """Return `length` uninitialised bytes, followed by `PADDING` zeros."""
    size = int(length) + PADDING
    buffer = scratch("file", size, np.uint8) if reuse else aligned_bytes(size, int(file_offset))
    buffer[-PADDING:] = 0
    return buffer


def changed_error(path: PathLike) -> FormatError:
    """Return the error for a file that no longer holds what was found when it was loaded."""
    return FormatError(path, "the file has changed since it was loaded; load it again")


def group_adjoining(starts: Array, stops: Array) -> list[tuple[int, int]]:
    """Group spans that follow each other without a gap.

    Return for each group the number of its first span, and that after its last.
    """
    if not len(starts):
        return []
    after_gaps = np.flatnonzero(starts[1:] != stops[:-1]) + 1
    return list(pairwise([0, *after_gaps.tolist(), len(starts)]))


def make_absolute(path: PathLike) -> str:
    """Return an absolute path to the same file, with its links kept where that is possible.

    `os.path.abspath` drops ``link/..``, whereas the system goes up from where the link leads.
    """
    parts = Path(path).parts
    if os.pardir not in parts:
        return os.path.abspath(path)
    after_last = len(parts) - parts[::-1].index(os.pardir)
    folder = os.path.realpath(os.path.join(*parts[:after_last]))
    return os.path.join(folder, *parts[after_last:])


def find_companion(stem: PathLike, extension: str) -> Path | None:
    """Return the file ``stem.extension`` if it exists, whatever the case of its extension.

    If `stem` is a link, the companion may also lie beside the file that it leads to.
    """
    stems = [os.fspath(stem)]
    if os.path.islink(stem):
        stems.append(os.path.realpath(stem))
    for candidate in stems:
        for spelling in (extension, extension.upper(), extension.capitalize()):
            path = f"{candidate}.{spelling}"
            if os.path.isfile(path):
                return Path(path)
    return None


def companion_to_write(filename: PathLike, extension: str) -> Path:
    """Return the path of a file's companion, whether that exists or not."""
    return find_companion(filename, extension) or Path(f"{_follow_link(filename)}.{extension}")


def find_sibling(filename: PathLike, extension: str) -> Path:
    """Return the path that differs from a file's in its extension, whether it exists or not."""
    stem, _ = os.path.splitext(filename)
    linked_stem, _ = os.path.splitext(_follow_link(filename))
    found = find_companion(stem, extension) or find_companion(linked_stem, extension)
    return found or Path(f"{linked_stem}.{extension}")


def _follow_link(filename: PathLike) -> str:
    if os.path.islink(filename):
        return os.path.realpath(filename)
    return os.fspath(filename)


def extension_of(path: PathLike) -> str:
    """Return the extension in lower case, without its dot."""
    return Path(path).suffix[1:].lower()
