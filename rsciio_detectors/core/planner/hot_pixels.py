"""``mask="auto"``: the pixels that fire far more often than any of their neighbours."""

from dataclasses import replace
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..events.plain_frames import PixelsOfFrames
from ..events.selection import Selection
from ..events.source import EventSource
from ..execute.images import sum_all_events
from ..frames.source import FrameSource
from ..io.workers import Workers
from ..options.given import Options
from ..plan.plan import Plan
from ..types import Array
from ..views.image import Image

_SENSITIVITY = 3
"""A sound pixel may count this many times as much as its brightest neighbour."""
_FALSE_ALARMS = 1e-3
"""The chance that any sound pixel of a detector is taken as hot."""
_SPARSE = 0.1
"""Frames are sparse if less than this share of their pixels fires."""
_REACH = 2
"""A pixel beside a hot one is compared with all that are at most this many pixels away."""


def finds_hot_pixels(options: Options) -> bool:
    """Tell whether the mask is to be found from the data."""
    return isinstance(options.mask, str) and options.mask == "auto"


def find_hot_pixels(plan: Plan, counts: Array | None = None) -> Array:
    """Return True for each hot pixel of a plan's source, whatever the plan selects from it.

    `counts` are those of its events in each pixel, if they are known.
    """
    source = plan.source
    if isinstance(source, PixelsOfFrames):
        source = source.frames
    if isinstance(source, EventSource):
        if counts is None:
            every_event = replace(plan, selection=Selection())
            counts = sum_all_events(every_event, source, Image(source.detector, None))
        if source.detector.gaps is None:
            return _find_outliers(counts, pairs=True)
        on_chips = source.detector.gaps.index_chips(counts.shape)
        hot = np.zeros(counts.shape, bool)
        hot[on_chips] = _find_outliers(counts[on_chips], pairs=True)
        return hot
    assert isinstance(source, FrameSource)
    firings, values = _sum_firings(source, plan.workers)
    # In a sparse frame a value is the energy of one particle, and a large one is no fault.
    if firings.mean() < _SPARSE * len(source):
        return _find_outliers(firings, pairs=True)
    return _find_outliers(values, pairs=False)


def _sum_firings(source: FrameSource, workers: Workers) -> Array:
    """Return two images: in how many frames each pixel fired, and the sum of its values' sizes."""

    def sum_batch(batch: tuple[int, FrameSource]) -> Array:
        _, frames = batch
        values = frames.dense()
        with np.errstate(all="ignore"):
            return np.stack([np.count_nonzero(values, 0), np.nansum(abs(values * 1.0), 0)])

    with np.errstate(over="ignore"):
        return sum(workers.map(sum_batch, source.batches()), np.zeros((2, *source.shape)))


def _find_outliers(counts: Array, pairs: bool) -> Array:
    """Return True where a count is too large to be a Poisson number near those around it.

    With `pairs`, which is for numbers of events, two such pixels that touch only each other are
    found too.
    """
    counts = counts.astype(np.float64)
    brightest = np.zeros(counts.shape)
    second = np.zeros(counts.shape)
    for neighbour in _neighbours_of(counts):
        second = np.maximum(second, np.minimum(brightest, neighbour))
        brightest = np.maximum(brightest, neighbour)
    hot = _is_improbable(counts, brightest, counts.size)
    if pairs:
        is_suspect = _is_improbable(counts, second, counts.size)
        others = np.where(is_suspect, 0, counts)
        brightest_other = np.maximum.reduce(_neighbours_of(others))
        hot |= is_suspect & _is_improbable(counts, brightest_other, counts.size)
    # A mostly dark sum of values holds single particles, whose pixels may differ by any factor.
    holds_counts = pairs or np.count_nonzero(counts) > counts.size / 2
    while holds_counts and (hidden := _find_hidden(counts, hot)).any():
        hot |= hidden
    return hot


def _find_hidden(counts: Array, hot: Array) -> Array:
    """Return True at the outliers that a hot neighbour has hidden.

    Such a pixel may also be the flank of a sharp spot, or belong to a track. So it must stand out
    alone, and from a wider surrounding.
    """
    beside_hot = np.logical_or.reduce(_neighbours_of(hot)) & ~hot
    side = 2 * _REACH + 1
    padded = _pad_images(np.where(hot, 0, counts), _REACH)
    surroundings = sliding_window_view(padded, (side, side), axis=(-2, -1))[beside_hot]
    surroundings[:, _REACH, _REACH] = 0
    brightest = surroundings.max(axis=(1, 2))
    hidden = np.zeros(counts.shape, bool)
    hidden[beside_hot] = _is_improbable(counts[beside_hot], brightest, counts.size)
    return hidden


def _pad_images(images: Array, margin: int) -> Array:
    """Return an image, or that of each chip, with zeros around it."""
    return np.pad(images, [(0, 0)] * (images.ndim - 2) + [(margin, margin)] * 2)


def _neighbours_of(counts: Array) -> list[Array]:
    """Return eight images, in which each pixel has the value of one of its neighbours."""
    height, width = counts.shape[-2:]
    padded = _pad_images(counts, 1)
    shifts = [(y, x) for y, x in product(range(3), repeat=2) if (y, x) != (1, 1)]
    return [padded[..., y : y + height, x : x + width] for y, x in shifts]


def _is_improbable(counts: Array, neighbour: Array, pixel_count: int) -> Array:
    from scipy.special import gammainc

    with np.errstate(over="ignore"):
        mean = _SENSITIVITY * np.maximum(neighbour, 1)
    found: Array = counts > mean
    # This is the chance of at least that many counts, for a Poisson distribution of that mean.
    found[found] = gammainc(counts[found], mean[found]) < _FALSE_ALARMS / pixel_count
    return found
