"""Keeping a full disk and Ctrl-C from HDF5, which crashes the process after a failed write.

RosettaSciIO's writers open their files by name. While one of them runs, h5py is given a file object
for that name instead, whose writes never fail. The error is raised once HDF5 has closed the file.
"""

import io
import os
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import h5py

from ..core.types import Array

_open_hdf5 = h5py.File.__init__
_guarded: dict[str, "GuardedFile"] = {}
"""The files that are being written, by their paths."""
_guarded_lock = threading.Lock()


class GuardedFile(io.RawIOBase):
    """A file that keeps in memory what the disk refuses, since HDF5 may read it again."""

    def __init__(self, disk: io.FileIO) -> None:
        self.failure: BaseException | None = None
        self.opened: list[Any] = []
        """The `h5py.File` objects that write to it."""
        self._disk = disk
        self._position = 0
        self._size = 0
        self._refused: list[tuple[int, bytes]] = []

    def stop_on_failure(self, data: Any) -> Any:
        """Return a dask array that ends at a failure, so that little has to be kept in memory."""

        def pass_chunk(chunk: Array) -> Array:
            if self.failure:
                raise self.failure
            return chunk

        return data.map_blocks(pass_chunk, dtype=data.dtype, name=f"guarded-{uuid.uuid4().hex}")

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        start = self._position
        size = len(buffer)
        self._disk.seek(start)
        content = bytearray(self._disk.read(size).ljust(size, b"\0"))
        for offset, refused in self._refused:
            low = max(start, offset)
            high = min(start + size, offset + len(refused))
            if low < high:
                content[low - start : high - start] = refused[low - offset : high - offset]
        memoryview(buffer).cast("B")[:] = content
        self._position += size
        return size

    def write(self, buffer: Any) -> int:
        content = memoryview(buffer).cast("B")
        written = 0
        try:
            self._disk.seek(self._position)
            while written < len(content) and not self._refused:
                written += self._disk.write(content[written:])
        except OSError as error:
            self.failure = self.failure or error
        if written < len(content):
            self._refused.append((self._position, bytes(content)))
        self._position += len(content)
        self._size = max(self._size, self._position)
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._disk.truncate(self._size)
        except OSError as error:
            self.failure = self.failure or error
        return self._size


def _open_guarded(self: Any, name: Any, *arguments: Any, **keywords: Any) -> None:
    """Stand in for the constructor of `h5py.File`, and leave all other files as they are."""
    if isinstance(name, str):
        name = _guarded.get(name, name)
    _open_hdf5(self, name, *arguments, **keywords)
    if isinstance(name, GuardedFile):
        name.opened.append(self)


@contextmanager
def _redirecting(path: str, file: GuardedFile) -> Iterator[None]:
    with _guarded_lock:
        _guarded[path] = file
        h5py.File.__init__ = _open_guarded
    try:
        yield
    finally:
        with _guarded_lock:
            del _guarded[path]
            if not _guarded:
                h5py.File.__init__ = _open_hdf5


@contextmanager
def _deferring_interrupt(file: GuardedFile) -> Iterator[None]:
    """Make Ctrl-C a failure of the file. Raised within a write, it would reach HDF5 as an error."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def note_interrupt(*_: object) -> None:
        file.failure = KeyboardInterrupt()

    signal.signal(signal.SIGINT, note_interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def guarding_hdf5(path: str) -> Iterator[GuardedFile]:
    """Create a file for h5py to open within the block, and raise its failure at the end."""
    with ExitStack() as stack:
        file = GuardedFile(stack.enter_context(io.FileIO(path, "x+")))
        stack.enter_context(_redirecting(path, file))
        stack.enter_context(_deferring_interrupt(file))
        try:
            yield file
        finally:
            # A writer may leave its file open after an error, and HDF5 then crashes at exit.
            for hdf5_file in file.opened:
                hdf5_file.close()
    if file.failure:
        raise file.failure
