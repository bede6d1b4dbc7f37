"""``mask="auto"``: the pixels that fire far more often than any of their neighbours."""

from dataclasses import replace
from itertools import product

import numpy as np

from ..events.pipeline import reduce
from ..events.plain_frames import PixelsOfFrames
from ..events.selection import Selection
from ..events.source import EventSource
from ..frames.recording import Recording
from ..frames.source import FrameSource
from ..io.workers import Workers
from ..options.given import Options
from ..signal.metadata import DETECTOR, copy_of, set_item
from ..types import Array
from ..views.image import Image, SummedImage

_SENSITIVITY = 3
"""A sound pixel may count so many times as much as its brightest neighbour."""
_FALSE_ALARMS = 1e-3
"""The chance that any sound pixel of a detector is taken as hot."""
_SPARSE = 0.1


def finds_hot_pixels(options: Options) -> bool:
    """Tell whether the mask is to be found from the data."""
    return isinstance(options.mask, str) and options.mask == "auto"


def with_hot_pixels(recording: Recording, options: Options) -> tuple[Recording, Options]:
    """Return the options with the mask that "auto" stands for, which the metadata then list."""
    if not finds_hot_pixels(options):
        return recording, options
    source = recording.source
    source = source.frames if isinstance(source, PixelsOfFrames) else source
    if isinstance(source, EventSource):
        summed = SummedImage(Image(source.detector, None, 1))
        reduce(source, Selection(), summed, options.workers)
        hot = hot_pixels(summed.result(), pairs=True)
    else:
        hot = hot_pixels(*_firing(source, options.workers))
    metadata = copy_of(recording.metadata)
    set_item(metadata, f"{DETECTOR}.hot_pixels", np.argwhere(hot))
    return replace(recording, metadata=metadata), options.changed(mask=hot)


def _firing(source: FrameSource, workers: Workers) -> tuple[Array, bool]:
    """Return how much each pixel fired, and whether that is in frames and not in values."""

    def sums(batch: tuple[int, FrameSource]) -> Array:
        frames = batch[1].dense()
        with np.errstate(all="ignore"):
            return np.stack([np.count_nonzero(frames, 0), np.nansum(abs(frames * 1.0), 0)])

    with np.errstate(over="ignore"):
        frames, values = sum(workers.map(sums, source.batches()), np.zeros((2, *source.shape)))
    # In a sparse frame a value is the energy of one particle, and a large one is no fault.
    is_sparse = bool(frames.mean() < _SPARSE * len(source))
    return frames if is_sparse else values, is_sparse


def hot_pixels(counts: Array, pairs: bool) -> Array:
    """Return True where a count is too large to be a Poisson number near those around it.

    With `pairs`, two such pixels that touch only each other are found too.
    """
    height, width = counts.shape[-2:]
    padded = np.pad(counts.astype(np.float64), [(0, 0)] * (counts.ndim - 2) + [(1, 1)] * 2)
    shifts = [(y, x) for y, x in product(range(3), repeat=2) if (y, x) != (1, 1)]

    def around(image: Array) -> list[Array]:
        return [image[..., y : y + height, x : x + width] for y, x in shifts]

    first, second = np.zeros(counts.shape), np.zeros(counts.shape)
    for neighbour in around(padded):
        second, first = (
            np.maximum(second, np.minimum(first, neighbour)),
            np.maximum(first, neighbour),
        )
    hot = _is_improbable(counts, first)
    if pairs:
        suspect = _is_improbable(counts, second)
        padded[..., 1:-1, 1:-1][suspect] = 0
        hot |= suspect & _is_improbable(counts, np.maximum.reduce(around(padded)))
    return hot


def _is_improbable(counts: Array, neighbour: Array) -> Array:
    from scipy.special import gammainc

    with np.errstate(over="ignore"):
        mean = _SENSITIVITY * np.maximum(neighbour, 1)
    found: Array = counts > mean
    found[found] = gammainc(counts[found], mean[found]) < _FALSE_ALARMS / counts.size
    return found
