"""Working memory that a thread reuses: fresh pages cost as much as decoding into them."""

import threading
from typing import Any

import numpy as np

from .limits import MiB
from .types import Array

_LARGEST_KEPT = 16 * MiB
_buffers = threading.local()


def scratch(purpose: str, count: int, dtype: Any) -> Array:
    """Return an uninitialised array, valid until this thread asks again for the same purpose."""
    size = count * np.dtype(dtype).itemsize
    if size > _LARGEST_KEPT:
        return np.empty(count, dtype)
    buffer: Array | None = getattr(_buffers, purpose, None)
    if buffer is None or len(buffer) < size:
        buffer = np.empty(size + size // 8, np.uint8)
        setattr(_buffers, purpose, buffer)
    part: Array = buffer[:size].view(dtype)
    return part
