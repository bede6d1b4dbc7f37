"""The axes and the times of a map of spectra that is transposed, masked, binned or summed."""

import math

import numpy as np

from ..frames.sums import binned
from ..plan.plan import Plan
from ..signal import exposures
from ..signal.axes import Axis, shape_of
from ..signal.exposures import PerImage
from ..signal.microscope import sum_times_per_spectrum
from ..types import Array, Tree
from ..views.maps import MapView


def list_position_axes(plan: Plan, view: MapView) -> list[Axis]:
    """Return the navigation axes of the result."""
    if view.summed:
        return []
    return plan.pixels.axes[2 - view.dimensions :]


def describe_map_times(metadata: Tree, plan: Plan, view: MapView) -> None:
    """Give each spectrum of the result the times of all stored spectra that it holds."""
    counts = _sum_positions(plan, view, 1.0)
    unequal_counts = np.unique(counts[counts > 0])
    spectra = None
    if len(unequal_counts) == 1:
        spectra = int(unequal_counts[0])
    sum_times_per_spectrum(metadata, spectra)

    # Where each spectrum is that of a frame, as in a scan of hits, the frames are summed too.
    count = math.prod(shape_of(plan.pixels.stored_axes))
    has_frames = exposures.NODE in metadata and exposures.is_for_images(metadata, count)
    if has_frames and not view.by_image:
        stored = exposures.read_exposures(metadata, count)
        held = stored.transform(len(counts), lambda each: _sum_positions(plan, view, each))
        exposures.write_exposures(metadata, held, list_position_axes(plan, view))


def _sum_positions(plan: Plan, view: MapView, values: PerImage) -> Array:
    """Return for each spectrum of the result the sum of its stored positions' values."""
    shape = shape_of(plan.pixels.stored_axes)
    image = np.full(math.prod(shape), values, np.float64).reshape(shape)
    if plan.selection.mask:
        image[plan.selection.mask.pixels()] = 0
    if view.summed:
        return np.array([image.sum()])
    return binned(image, plan.pixels.binning, image.dtype).reshape(-1)
