"""Making what is attached to the frames follow a plan: defects, variance, markers, navigator."""

import math
from dataclasses import replace

import numpy as np

from ..events.selection import Selection
from ..events.source import EventSource
from ..execute.signals import Data, Delivery, make_data
from ..frames.raw import RawFrames
from ..frames.source import FrameSource, HeldFrames
from ..io.errors import collecting_warnings, warn
from ..io.image_stream import is_lazy
from ..io.raw_array import RawArray
from ..maps.pixel_map import refine_pixels
from ..plan.plan import Plan
from ..signal import attached
from ..signal.arrays import open_arrays
from ..signal.attached import DEFECTS, NOISE, drop
from ..signal.axes import Axis, shape_of
from ..signal.dictionary import make_navigator, signal_dict
from ..signal.hyperspy_private import NAVIGATOR, VARIANCE
from ..signal.metadata import get_item, get_number, set_item
from ..types import Tree
from ..views.frame_views import FrameView
from ..views.maps import MapView
from ..views.spectra import Spectra

_THE_VARIANCE = "the noise variance"


def follow_attached(metadata: Tree, plan: Plan, axes: list[Axis], data: Data | None) -> None:
    """Make each attached item fit a plan's result, or leave it out with a warning."""
    _follow_defects(metadata, plan)
    if get_item(metadata, NOISE):
        _follow_noise(metadata, plan, axes, lazy=data is None or is_lazy(data.values))
    _follow_markers(metadata, plan)
    _follow_navigator(metadata, plan, axes, data)


def _is_of_images(plan: Plan) -> bool:
    return not isinstance(plan.view, FrameView | Spectra | MapView)


def _has_same_frames(plan: Plan) -> bool:
    """Tell whether the result is navigated as the saved signal was."""
    stated = plan.recording.navigation_axes
    frames = plan.frames
    if frames.order is not None or frames.flyback:
        return False
    return stated is None or (frames.axes == stated and frames.left_out is None)


def _follow_defects(metadata: Tree, plan: Plan) -> None:
    """Give the defects as rows and columns of the result."""
    pixels = plan.pixels
    if plan.setup.defects is not None:
        set_item(metadata, DEFECTS, plan.setup.defects)
    defects = open_arrays(get_item(metadata, DEFECTS), lazy=False)
    if defects is None or pixels.keeps_pixels or isinstance(plan.view, FrameView | Spectra):
        return
    if not (isinstance(defects, np.ndarray) and defects.shape[1:] == (2,)):
        drop(metadata, DEFECTS, "the list of defects")
        return
    if plan.setup.defects is None:  # saved ones are in stored pixels
        defects = refine_pixels(defects, pixels.upsampling)
    set_item(metadata, DEFECTS, pixels.move_pixels(defects))


def _follow_noise(metadata: Tree, plan: Plan, axes: list[Axis], lazy: bool) -> None:
    """Sum the variance as the frames were summed, which holds for independent pixels."""
    changes_values = plan.quantity or plan.setup.corrections or not plan.selection.keeps_unmasked
    if changes_values or plan.pixels.upsampling > 1 or not _is_of_images(plan):
        drop(metadata, NOISE, _THE_VARIANCE)
        return
    frames_per_image = np.unique(plan.frames.sum_per_image(1.0))
    for path in (f"{NOISE}.variance", f"{NOISE}.Variance_linear_model.gain_offset"):
        value = get_number(metadata, path)
        if value and len(frames_per_image) > 1:  # one number cannot stand for unequal sums
            drop(metadata, path, _THE_VARIANCE)
        elif value and (terms := int(frames_per_image[0]) * plan.pixels.binning**2) != 1:
            set_item(metadata, path, value * terms)

    variance = get_item(metadata, VARIANCE)
    if variance is None or isinstance(plan.source, RawArray):
        return
    source = _frames_of_variance(variance, plan)
    if source is None:
        drop(metadata, VARIANCE, _THE_VARIANCE)
        return
    of_variance = replace(
        plan,
        recording=replace(plan.recording, sidecar=None),
        source=source,
        selection=Selection(mask=plan.selection.mask),
        view=None,
    )
    delivery = Delivery.LAZY if lazy else Delivery.EAGER
    with collecting_warnings():  # the frames have given the same
        summed = signal_dict(make_data(of_variance, delivery).values, axes, {}, {})
    set_item(metadata, VARIANCE, variance | {"data": summed["data"], "axes": summed["axes"]})


def _frames_of_variance(variance: Tree, plan: Plan) -> FrameSource | None:
    """Return the variance of each frame of the plan's source, if it has one for each."""
    recording = plan.recording
    frame_shape = shape_of(recording.axes)
    shape = attached.attached_shape(variance) or ()
    if shape[-2:] != frame_shape or math.prod(shape[:-2]) != recording.frame_count:
        return None
    if isinstance(plan.source, EventSource) and recording.navigation_axes is None:
        return None
    values = variance["data"]
    source: FrameSource
    if isinstance(values, RawArray):
        source = RawFrames.of(values)
    else:
        source = HeldFrames.of(values.reshape(-1, *frame_shape), plan.source.path)
    if recording.intact is None:
        return source
    return source.take(np.flatnonzero(recording.intact))


def _follow_markers(metadata: Tree, plan: Plan) -> None:
    """Keep the markers whose coordinates still hold. Binning and upsampling change none."""
    pixels = plan.pixels
    are_recalibrated = plan.load.options.keys() & {"pixel_size", "beam_center", "energy_axis"}
    have_moved = are_recalibrated or pixels.is_turned or not _is_of_images(plan)
    markers = attached.markers_of(metadata)
    for name, marker in list(markers.items()):
        if have_moved or (attached.marker_shape(marker) and not _has_same_frames(plan)):
            attached.drop_from(markers, name, f"the marker {name!r}")


def _follow_navigator(metadata: Tree, plan: Plan, axes: list[Axis], data: Data | None) -> None:
    """Keep a saved navigator while it fits. Otherwise add any that came with the data."""
    navigation_axes = [axis for axis in axes if axis.navigate]
    if saved := get_item(metadata, NAVIGATOR):
        is_stated = plan.recording.navigation_axes is not None
        if is_stated and _has_same_frames(plan) and navigation_axes == plan.frames.axes:
            set_item(metadata, NAVIGATOR, open_arrays(saved, lazy=False))
            return
        attached.remove_navigator(metadata)
        if not attached.is_made_here(saved):
            warn("dropped the navigator, which does not match the data of the result")
    if data and data.navigator:
        name, values = data.navigator
        set_item(metadata, NAVIGATOR, make_navigator(name, values, navigation_axes))
