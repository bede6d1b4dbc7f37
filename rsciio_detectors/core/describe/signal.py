"""The axes and the metadata of a plan's result."""

import math
from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from numbers import Real
from typing import NamedTuple, cast

import numpy as np

from ..events.times.timing import Pulsed
from ..execute.signals import Data
from ..frames.images import image_values
from ..options.kinds import Distance, Region
from ..plan.plan import Plan
from ..signal import units
from ..signal.axes import Axis, Role, stack_axis
from ..signal.metadata import (
    BEAM_CENTER,
    DETECTOR,
    SCAN,
    VIEW,
    copy_of,
    get_item,
    make_storable,
    merge_trees,
    set_item,
    set_quantity,
)
from ..signal.microscope import file_settings
from ..types import ImageLike, PintQuantity, Quantity, Tree
from ..views.frame_views import FrameView
from ..views.geometry import as_ring, is_quantity
from ..views.maps import MapView
from ..views.projections import Moments
from ..views.spectra import Spectra
from .attached import follow_attached
from .exposure import describe_exposure
from .history import add_history
from .maps import list_position_axes

_TRIGGER = "Acquisition_instrument.Trigger"


class Description(NamedTuple):
    """All of a signal but its data."""

    axes: list[Axis]
    metadata: Tree
    original_metadata: Tree


def describe(plan: Plan, data: Data | None = None) -> Description:
    """Return the description of a plan's result.

    A spectrum needs its `data`, which decide its bins. With them, the metadata also get any
    navigator, and a variance that is lazy if they are.
    """
    axes = _list_axes(plan, data)
    metadata = copy_of(merge_trees(plan.recording.metadata, plan.setup.metadata))
    if plan.quantity:
        set_item(metadata, "Signal.quantity", plan.quantity)
    if isinstance(plan.view, FrameView):  # the type of the frames no longer fits
        from_spectrum = get_item(plan.setup.metadata, "Signal.signal_type", "")
        set_item(metadata, "Signal.signal_type", from_spectrum)
    if plan.signal_type:
        set_item(metadata, "Signal.signal_type", plan.signal_type)
    if plan.signal_type or plan.setup.microscope is not None:
        file_settings(metadata, plan.setup.microscope or {})
    describe_exposure(metadata, plan)
    _describe_frames(metadata, plan)
    _describe_pixels(metadata, plan)
    if isinstance(plan.view, FrameView):
        _describe_view(metadata, plan.view)
    elif not isinstance(plan.view, Spectra):
        _mark_diffraction(metadata, plan)
    follow_attached(metadata, plan, axes, data)
    add_history(metadata, plan.load)
    return Description(axes, metadata, plan.recording.original_metadata)


def _list_axes(plan: Plan, data: Data | None) -> list[Axis]:
    view = plan.view
    if isinstance(view, FrameView):
        return _axes_of_view(view, plan.frames.axes)
    if isinstance(view, MapView):
        return [*list_position_axes(plan, view), view.channels]
    if not isinstance(view, Spectra):
        return [*plan.frames.axes, *plan.pixels.axes]
    assert data is not None and data.bins is not None
    channels = view.bins.axis(data.bins)
    if not view.per_pixel:
        return [channels]
    return [*(replace(axis, navigate=True) for axis in plan.pixels.axes), channels]


def _axes_of_view(view: FrameView, scan: list[Axis]) -> list[Axis]:
    axes = []
    if view.has_named_detectors:
        axes.append(Axis("detector", view.shape[0], navigate=True, role=Role.OTHER))
    if view.axis:
        return [*axes, *scan, view.axis]
    if isinstance(view.projection, Moments):
        axes.append(Axis("component", 2, navigate=True, role=Role.OTHER))
    # Without a curve at each position, the scan is itself the picture.
    axes += scan[:-2]
    axes += [replace(axis, navigate=False) for axis in scan[-2:]]
    return axes or [replace(stack_axis(1), navigate=False)]


def _describe_frames(metadata: Tree, plan: Plan) -> None:
    frames = plan.frames
    if plan.recording.intact is not None:
        set_item(metadata, f"{DETECTOR}.lost_frames", np.flatnonzero(~plan.recording.intact))
    if step := plan.scan_step:
        set_quantity(metadata, f"{SCAN}.step", [step.x, step.y], step.unit)
    if frames.repeats > 1:
        set_item(metadata, f"{SCAN}.repeats", frames.repeats)
    if frames.left_out is not None:
        set_item(metadata, f"{SCAN}.navigation_mask", frames.left_out)
    if frames.is_truncated:
        set_item(metadata, f"{SCAN}.unfinished_positions", frames.find_unfinished_positions())
    if trigger := plan.trigger:
        recorded = len(trigger.edge.times)
        node: Tree = {"edge": trigger.name, "triggers": recorded}
        node["lost_triggers"] = trigger.edge.count - recorded
        if trigger.edge.ignored:
            node["ignored_triggers"] = trigger.edge.ignored
        if isinstance(frames.timing, Pulsed) and not frames.timing.widths.all():
            node["lines_without_end"] = trigger.edge.numbers[frames.timing.widths == 0]
        if trigger.hits_before_first is not None:
            node["hits_before_first"] = trigger.hits_before_first
        set_item(metadata, _TRIGGER, node)


def _describe_pixels(metadata: Tree, plan: Plan) -> None:
    """Note hot pixels, late columns, the beam, and a pixel size that the axes may not show."""
    if "mask" in plan.load.found:
        set_item(metadata, f"{DETECTOR}.hot_pixels", plan.load.found["mask"])
    if "pixel_delay" in plan.load.found:
        set_item(metadata, f"{DETECTOR}.late_columns", plan.load.found["pixel_delay"])
        set_item(metadata, f"{DETECTOR}.undecided_borders", plan.load.found["undecided_borders"])
    beam = plan.pixels.beam
    if beam and plan.load.options:  # a plain load gives back what was saved
        set_quantity(metadata, BEAM_CENTER, [beam.x, beam.y], "px")
    size = plan.pixels.given_size
    if size and (units.is_of_diffraction(size.unit) or isinstance(plan.view, FrameView)):
        set_quantity(metadata, f"{DETECTOR}.pixel_size", [size.x, size.y], size.unit)


def _mark_diffraction(metadata: Tree, plan: Plan) -> None:
    """Make patterns load as pyxem's class. Without pyxem, HyperSpy would warn of the name."""
    if plan.pixels.given_size is None or get_item(metadata, "Signal.signal_type"):
        return
    axes = [axis for axis in plan.pixels.axes if not axis.navigate]
    if len(axes) == 2 and units.is_of_diffraction(axes[-1].units) and find_spec("pyxem"):
        set_item(metadata, "Signal.signal_type", "diffraction")


def _describe_view(metadata: Tree, view: FrameView) -> None:
    centre = view.geometry.pixels.centre
    node: Tree = {"name": view.name, "beam_center": [centre.x, centre.y], "beam_center_units": "px"}
    if isinstance(view.regions, Mapping):
        regions = {str(name): _store_region(region) for name, region in view.regions.items()}
        node["detector"] = make_storable(regions)
        node["detector_names"] = list(node["detector"])
    elif view.regions is not None:
        node["detector"] = _store_region(view.regions)
    set_item(metadata, VIEW, node)


def _store_region(region: Region | None) -> object:
    """Return a detector as the metadata can hold it: its radii, or its image of weights."""
    ring = (None, None) if region is None else as_ring(region)
    if ring is None:
        return np.array(image_values(cast(ImageLike, region)))
    inner, outer = ring
    radii: list[Distance] = [0, math.inf]
    if inner is not None:
        radii[0] = inner
    if outer is not None:
        radii[1] = outer
    if not any(isinstance(radius, str) or is_quantity(radius) for radius in radii):
        return [_count_pixels(radius) for radius in radii]
    return [_spell_radius(radius) for radius in radii]


def _count_pixels(radius: Distance) -> float:
    if isinstance(radius, PintQuantity):
        return float(radius.magnitude)
    return float(radius)


def _spell_radius(radius: Distance) -> str:
    if isinstance(radius, Real):
        return f"{radius:.15g} px"
    value, unit = units.split(cast(Quantity, radius), "detector", "px")
    return f"{value:.15g} {unit}"
