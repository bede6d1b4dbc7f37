"""From images that are not yet decoded to the rows of a sparse matrix, a few at a time."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..frames.source import Pixels, no_overflow
from ..frames.sums import widen_half_floats
from ..io.chunking import split_by_cost
from ..io.limits import MiB
from ..io.workers import Workers
from .images import Batch, Finishing, Images

_BATCH_BYTES = 4 * MiB


def make_sparse_rows(images: Images, workers: Workers) -> Iterator[csr_array]:
    """Yield the images in order, as matrices with a row for each and a column for each pixel."""

    def make(span: tuple[int, int]) -> csr_array:
        return _make_matrix(images.batch(*span), images.finishing)

    source = images.source
    spans = split_by_cost(images.costs(), _BATCH_BYTES)
    with no_overflow(source), workers.bar(source.path, images.frames.image_count, "frame") as bar:
        for matrix in workers.map(make, spans):
            bar(matrix.shape[0])
            yield matrix


def _make_matrix(batch: Batch, finishing: Finishing) -> csr_array:
    shape = (batch.image_count, math.prod(finishing.shape))
    dtype = widen_half_floats(finishing.dtype)
    matrix = csr_array(shape, dtype=dtype)
    rounded_sum = 0.0
    for pixels in _list_pixels(batch):
        slots, places, values = _finish_pixels(pixels, batch.source.shape, finishing)
        if values is None:
            values = np.ones(len(slots), dtype)
        is_held = slots >= 0
        entries = (values[is_held].astype(dtype), (slots[is_held], places[is_held]))
        matrix = matrix + coo_array(entries, shape).tocsr()
        if dtype.kind in "iu" and dtype.itemsize == 8:
            # A sum that has wrapped is a multiple of 2**64 away from the rounded one.
            rounded_sum += values[is_held].sum(dtype=np.float64)
            if abs(matrix.data.sum(dtype=np.float64) - rounded_sum) > 2.0**63:
                raise OverflowError
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def _list_pixels(batch: Batch) -> Iterator[Pixels]:
    if len(batch.source):
        for first, frames in batch.source.batches():
            yield from frames.listed(batch.slots[first : first + len(frames)])


def _finish_pixels(pixels: Pixels, shape: tuple[int, ...], finishing: Finishing) -> Pixels:
    """Do to listed pixels in frames of `shape` what `Finishing.apply` does to dense frames."""
    for correction in finishing.corrections:
        pixels = correction.on_pixels(pixels, shape)
        shape, _ = correction.result(shape, None)
    if finishing.binning == 1:
        return pixels
    height, width = finishing.shape[-2:]
    line, x = np.divmod(pixels.places.astype(np.int64), shape[-1])
    chip, y = np.divmod(line, shape[-2])
    y //= finishing.binning
    x //= finishing.binning
    slots = np.where((y < height) & (x < width), pixels.slots, -1)
    return Pixels(slots, (chip * height + y) * width + x, pixels.values)
