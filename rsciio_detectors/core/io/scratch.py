"""Working memory that a thread reuses: fresh pages cost as much as decoding into them."""

import threading
from typing import TYPE_CHECKING

import numpy as np

from ..types import Array
from .limits import MiB

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

_LARGEST_KEPT = 16 * MiB
_PAGE = 4096
_CACHE_LINE = 64
_buffers = threading.local()


def aligned_bytes(size: int, file_offset: int = 0) -> Array:
    """Return uninitialised bytes that lie in their pages as those at `file_offset` do in theirs.

    NumPy's own arrays begin 16 bytes into a page, where some processors copy three times slower.
    """
    buffer = np.empty(size + _PAGE, np.uint8)
    line_offset = file_offset // _CACHE_LINE * _CACHE_LINE
    start = (line_offset - buffer.ctypes.data) % _PAGE
    return buffer[start : start + size]


def scratch(purpose: str, count: int, dtype: "DTypeLike") -> Array:
    """Return an uninitialised array, valid until this thread asks again for the same purpose."""
    size = count * np.dtype(dtype).itemsize
    if size > _LARGEST_KEPT:
        return np.empty(count, dtype)
    buffer: Array | None = getattr(_buffers, purpose, None)
    if buffer is None or len(buffer) < size:
        buffer = aligned_bytes(size + size // 8)  # the next request may be a little larger
        setattr(_buffers, purpose, buffer)
    array: Array = buffer[:size].view(dtype)
    return array
