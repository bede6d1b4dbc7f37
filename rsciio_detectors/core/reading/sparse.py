"""From an opened file to the rows of a sparse matrix, a few frames at a time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..events.source import Unindexed
from ..frames.rendering import no_overflow
from ..frames.source import FrameSource, Pixels
from ..frames.stack import Stack
from ..io.chunking import split_by_cost
from ..io.limits import MiB
from ..io.workers import Workers
from ..options.given import Options
from .first_pass import FirstPass
from .frames import as_frames
from .hot_pixels import with_hot_pixels
from .opening import Content, indexed, restored
from .signals import with_beam_center

_PIECE_BYTES = 4 * MiB


def stack_of(content: Content, options: Options) -> Stack:
    """Return the frames that the options make of one signal of a file, none of them decoded."""
    options = with_beam_center(content, options)
    if isinstance(content, Unindexed):
        recording, _ = indexed(content, options, None)
    else:
        recording, options = restored(content, options, as_frames=True)
    recording, options, _ = as_frames(*with_hot_pixels(recording, options), FirstPass())
    return Stack.of(recording, options)


def sparse_rows(stack: Stack, workers: Workers) -> Iterator[csr_array]:
    """Yield the frames in order, as matrices with a row for each and a column for each pixel."""
    source, recipe = stack.source, stack.recipe
    costs = np.add.reduceat(source.costs(), np.arange(0, len(source), recipe.group))
    spans = split_by_cost(costs, _PIECE_BYTES)
    parts = workers.map(lambda span: _matrix(stack, recipe.frames_of(source, *span)), spans)
    with no_overflow(source), workers.bar(source.path, len(costs), "frame") as advance:
        for part in parts:
            advance(part.shape[0])
            yield part


def _matrix(stack: Stack, frames: FrameSource) -> csr_array:
    recipe = stack.recipe
    shape = math.ceil(len(frames) / recipe.group), math.prod(recipe.shape)
    matrix, size = csr_array(shape, dtype=recipe.dtype), 0.0
    for first, batch in frames.batches():
        for pixels in batch.listed(np.arange(first, first + len(batch)) // recipe.group):
            slots, places, values = _corrected(pixels, frames.shape, stack)
            kept = slots >= 0
            values = np.ones(len(slots), recipe.dtype) if values is None else values
            entries = values[kept].astype(recipe.dtype), (slots[kept], places[kept])
            matrix = matrix + coo_array(entries, shape).tocsr()
            if recipe.dtype.kind in "iu" and recipe.dtype.itemsize == 8:
                # A sum that has wrapped is a multiple of 2**64 away from the rounded one.
                size += values[kept].sum(dtype=np.float64)
                if abs(matrix.data.sum(dtype=np.float64) - size) > 2.0**63:
                    raise OverflowError
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def _corrected(pixels: Pixels, shape: Any, stack: Stack) -> Pixels:
    recipe = stack.recipe
    for correction in recipe.corrections:
        pixels, shape = correction.on_pixels(pixels, shape), correction.result(shape, None)[0]
    if recipe.binning == 1:
        return pixels
    height, width = recipe.shape[-2:]
    line, x = np.divmod(pixels.places.astype(np.int64), shape[-1])
    chip, y = np.divmod(line, shape[-2])
    y, x = y // recipe.binning, x // recipe.binning
    slots = np.where((y < height) & (x < width), pixels.slots, -1)
    return Pixels(slots, (chip * height + y) * width + x, pixels.values)
