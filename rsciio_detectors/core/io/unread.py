"""Data that are described but not read, for jobs that need not wait for dask to start."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..types import Array
from .chunking import slabs
from .limits import MiB
from .workers import ONE_THREAD, Result, Workers

UNREAD: Any = "unread"
"""As a reader's ``lazy``, it asks for `Unread` data instead of a dask array, where possible."""

_PIECE_BYTES, _BYTES_IN_FLIGHT = 8 * MiB, 512 * MiB


@dataclass(frozen=True)
class Unread:
    """An array whose images are read a few at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[int, int, Workers], Array]
    """Returns a range of the images, counted over all other axes."""
    frame_bytes: int = 0
    """The memory that making one image takes, if more than the image."""

    @property
    def ndim(self) -> int:
        """The number of dimensions."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    def then(self, change: Callable[[Array], Array], dtype: Any) -> "Unread":
        """Return the data with a change of type made to each piece."""
        return replace(self, dtype=dtype, read=lambda *span: change(self.read(*span)))


def is_lazy(data: Any) -> bool:
    """Tell whether data are a dask array or `Unread`."""
    return hasattr(data, "dask") or isinstance(data, Unread)


def map_images(
    data: Any, function: Callable[[int, Array], Result], workers: Workers, path: str
) -> Iterator[Result]:
    """Read any array in bounded pieces of whole images, and work on each on the same thread.

    `function` gets the number of the first image and the piece. The results come in order.
    """
    count, image = math.prod(data.shape[:-2]), data.shape[-2:]
    size = math.prod(image) * data.dtype.itemsize
    with workers.bar(path, count, "frame") as advance:

        def work(first: int, images: Array) -> Result:
            result = function(first, images)
            advance(len(images))
            return result

        if not isinstance(data, Unread):
            yield from workers.map(lambda piece: work(*piece), _pieces(data, size))
            return
        step = max(1, _PIECE_BYTES // size)
        room = max(1, _BYTES_IN_FLIGHT // (size + max(size, data.frame_bytes)))
        threads = min(workers.count, room)
        inner = ONE_THREAD if count > step and threads > 1 else replace(workers, progress=False)
        yield from replace(workers, threads=threads).map(
            lambda span: work(span[0], data.read(*span, inner).reshape(-1, *image)),
            pairwise([*range(0, count, step), count]),
        )


def _pieces(data: Any, size: int) -> Iterator[tuple[int, Array]]:
    first, step = 0, max(1, _PIECE_BYTES // size)
    for slab in slabs(data, min(2, data.ndim)):
        for start in range(0, len(slab), step):
            yield first + start, slab[start : start + step]
        first += len(slab)
