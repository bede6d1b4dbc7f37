"""Where the explorer starts: the bright-field disc of a pattern, and rings that suit it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.maps.pixel_map import PixelMap, Position
from ..core.types import Array

_LONGEST_SIDE = 512
_SHORTEST_SIDE = 16
"""The search bins a pattern to a size between these two."""
_ENOUGH_COUNTS = 16
"""With fewer counts in a pixel of the disc, noise would break up its outline."""
_BACKGROUND_PERCENTILE = 5
_LEAST_CONTRAST = 3
"""A disc is at least this many times as bright as the background."""
_BRIGHT_FIELD_MARGIN = 1.1
_DEFLECTION_MARGIN = 1.3
"""Radii in units of the disc's. The second leaves room for the specimen to deflect the disc."""


class Disc(NamedTuple):
    """The direct beam on a pattern, in stored pixels."""

    centre: Position
    radius: float


def find_disc(pattern: Array, stored_pixels: float) -> Disc | None:
    """Return the strongest connected region above half maximum, or None if none stands out.

    Unlike the centroid of the whole pattern, it is not drawn aside by hot pixels, a background or
    weaker Bragg discs. One pixel of the pattern is `stored_pixels` wide.
    """
    binned, binning = _bin_pattern(pattern)
    smooth = _remove_hot_pixels(binned)
    peak = smooth.max()
    background = np.percentile(smooth, _BACKGROUND_PERCENTILE)
    if peak <= max(0, _LEAST_CONTRAST * background) or _is_noisy(peak, pattern):
        return None
    # The outline is taken from before the filter, which would shrink a small disc.
    labels, _ = ndimage.label(binned >= (peak + background) / 2)
    strengths = np.bincount(labels.ravel(), weights=(smooth - background).ravel())
    strongest = 1 + strengths[1:].argmax()  # label 0 is what lies outside all regions
    rows, columns = np.nonzero(ndimage.binary_fill_holes(labels == strongest))
    step = binning * stored_pixels
    y, x = (round(float((indices.mean() + 0.5) * step - 0.5), 1) for indices in (rows, columns))
    return Disc(Position(y, x), radius=math.sqrt(len(rows) / math.pi) * step)


def _remove_hot_pixels(image: Array) -> Array:
    smooth: Array = ndimage.median_filter(image, size=3)
    return smooth


def _is_noisy(peak: float, pattern: Array) -> bool:
    """Tell whether a peak has too few counts. Floats may have any scale, so they never do."""
    return peak < _ENOUGH_COUNTS and pattern.dtype.kind != "f"


def _bin_pattern(pattern: Array) -> tuple[Array, int]:
    """Return a pattern that is binned until its peak has enough counts, and the binning."""
    values = np.where(np.isfinite(pattern), pattern, 0)
    binning = min(math.ceil(max(values.shape) / _LONGEST_SIDE), *values.shape)
    while True:
        height, width = (side // binning for side in values.shape)
        blocks = values[: height * binning, : width * binning].reshape(height, binning, width, -1)
        binned = blocks.sum(axis=(1, 3), dtype=np.float64)
        peak = _remove_hot_pixels(binned).max()
        if not _is_noisy(peak, pattern) or min(height, width) < 2 * _SHORTEST_SIDE:
            return binned, binning
        binning *= 2


def propose_rings(
    pixels: PixelMap, centre: Position, disc: Disc | None
) -> dict[str, tuple[float, float]]:
    """Return the inner and the outer radius of each kind of image, in stored pixels."""
    height, width = (axis.size for axis in pixels.stored_axes)
    to_edge = max(2, min(centre.x, centre.y, width - 1 - centre.x, height - 1 - centre.y))
    radius = disc.radius if disc else to_edge / 4
    clear_of_disc = round(radius * _DEFLECTION_MARGIN, 1)
    return {
        "bright_field": (0.0, round(radius * _BRIGHT_FIELD_MARGIN, 1)),
        "dark_field": (clear_of_disc, round(max(to_edge, 1.5 * clear_of_disc), 1)),
        "center_of_mass": (0.0, clear_of_disc),
    }
