"""A stream of images: data that are read a few images at a time, without waiting for dask."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from ..types import Array, DType
from .chunking import slabs
from .limits import MiB
from .workers import ONE_THREAD, Result, Workers

_BATCH_BYTES = 8 * MiB
_BYTES_IN_FLIGHT = 512 * MiB


@dataclass(frozen=True)
class ImageStream:
    """An array whose last two axes are images, which are made on request."""

    shape: tuple[int, ...]
    dtype: DType
    read: Callable[[int, int, Workers], Array]
    """Returns the images from a first up to a last, counted over all other axes."""
    working_bytes: int = 0
    """The memory that making one image takes, if more than the image."""

    @property
    def ndim(self) -> int:
        """The number of dimensions."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    def convert(self, function: Callable[[Array], Array], dtype: DType) -> "ImageStream":
        """Return the stream with a change of type made to each batch of images."""

        def read(first: int, last: int, workers: Workers) -> Array:
            return function(self.read(first, last, workers))

        return replace(self, dtype=dtype, read=read)


def is_lazy(data: object) -> bool:
    """Tell whether data are a dask array or an `ImageStream`."""
    return hasattr(data, "dask") or isinstance(data, ImageStream)


def map_images(
    data: Any, function: Callable[[int, Array], Result], workers: Workers, path: str
) -> Iterator[Result]:
    """Read any array in bounded batches of whole images, and work on each on the same thread.

    `function` gets the number of the first image and the batch. The results come in order.
    """
    count = math.prod(data.shape[:-2])
    image_shape = data.shape[-2:]
    image_bytes = math.prod(image_shape) * data.dtype.itemsize
    step = max(1, _BATCH_BYTES // image_bytes)
    with workers.bar(path, count, "frame") as advance:

        def work(first: int, images: Array) -> Result:
            result = function(first, images)
            advance(len(images))
            return result

        if not isinstance(data, ImageStream):
            yield from workers.map(lambda batch: work(*batch), _batches_of(data, step))
            return

        bytes_per_thread = image_bytes + max(image_bytes, data.working_bytes)
        threads = min(workers.count, max(1, _BYTES_IN_FLIGHT // bytes_per_thread))
        # Either the batches run side by side, or the threads share each batch.
        within_batch = replace(workers, progress=False)
        if count > step and threads > 1:
            within_batch = ONE_THREAD

        def read_and_work(span: tuple[int, int]) -> Result:
            first, last = span
            return work(first, data.read(first, last, within_batch).reshape(-1, *image_shape))

        spans = pairwise([*range(0, count, step), count])
        yield from replace(workers, threads=threads).map(read_and_work, spans)


def _batches_of(data: Any, step: int) -> Iterator[tuple[int, Array]]:
    """Yield `step` images at a time of a NumPy or dask array, with the number of the first."""
    first = 0
    for slab in slabs(data, min(2, data.ndim)):
        for start in range(0, len(slab), step):
            yield first + start, slab[start : start + step]
        first += len(slab)
