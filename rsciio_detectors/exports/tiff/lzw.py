"""Compressing strips with LZW: counts by a kernel of our own, and other data by imagecodecs."""

import threading

import imagecodecs
import numpy as np

from ...core.io.scratch import scratch
from ...core.types import Array

STRIPS_AT_ONCE = 4
"""The kernel's `LANES`, which is repeated here so that other data need not import Numba."""

_SHORTEST_STRIP = 2**14
_SAMPLING_STEP = 127
_FEW_BYTES = 48
"""With more different bytes than this, the kernel's dictionaries outgrow a core's cache."""


class Encoder:
    """Compresses strips, on any thread. Each thread keeps its 8 MB of dictionaries for reuse."""

    def __init__(self) -> None:
        self._of_thread = threading.local()

    def __call__(self, strips: list[Array]) -> list[bytes]:
        """Return the compressed bytes of each of a few contiguous strips."""
        if not _suit_kernel(strips):
            return [bytes(imagecodecs.lzw_encode(strip.tobytes())) for strip in strips]
        return self.compress_together(strips)

    def compress_together(self, strips: list[Array]) -> list[bytes]:
        """Compress `STRIPS_AT_ONCE` strips of one size with the kernel, whatever they hold."""
        from . import lzw_kernels as kernels

        size = strips[0].nbytes
        rows = scratch("strips", kernels.LANES * size, np.uint8).reshape(kernels.LANES, size)
        for row, strip in zip(rows, strips, strict=True):
            row[:] = _view_as_bytes(strip)
        if not hasattr(self._of_thread, "tables"):
            self._of_thread.tables = kernels.make_tables()
        missed = np.empty(kernels.LANES * kernels.CODES, np.uint32)
        states = np.zeros((kernels.LANES, kernels.WORDS + 1), np.uint64)
        words = size // 2 + 4
        out = scratch("codes", kernels.LANES * words, np.uint32).reshape(kernels.LANES, words)
        kernels.compress(rows, self._of_thread.tables, missed, states, out)
        lengths = 4 * states[:, kernels.WORDS] + (states[:, kernels.FILLED] + 7) // 8
        pairs = zip(out.view(np.uint8), lengths.tolist(), strict=True)
        return [row[:length].tobytes() for row, length in pairs]


def _view_as_bytes(strip: Array) -> Array:
    return strip.reshape(-1).view(np.uint8)


def _suit_kernel(strips: list[Array]) -> bool:
    """Tell whether strips fill the kernel's lanes, and have few different bytes."""
    first = strips[0]
    if len(strips) != STRIPS_AT_ONCE or strips[-1].nbytes != first.nbytes:
        return False
    if first.dtype.kind not in "iu" or first.nbytes < _SHORTEST_STRIP:
        return False
    sample = _view_as_bytes(first)[::_SAMPLING_STEP]
    return bool(np.count_nonzero(np.bincount(sample)) <= _FEW_BYTES)
