"""From the options to the view: what the events or the frames are reduced to."""

import math
from dataclasses import replace

import numpy as np

from ..events.selection import Selection
from ..events.source import EventSource, FramedEvents
from ..execute.spectra import make_spectrum
from ..frames.source import FrameSource
from ..io.errors import OptionError
from ..maps.pixel_map import PixelMap
from ..options import kinds
from ..options.given import Options
from ..options.kinds import Distance
from ..options.table import FRAME_VIEWS
from ..plan.plan import Plan
from ..signal import units
from ..signal.axes import Axis, Role
from ..types import Array, DType
from ..views.frame_views import FrameView
from ..views.geometry import Geometry, is_quantity
from ..views.image import Image
from ..views.profile import Profile
from ..views.projections import Histogram, Moments, Projection, Virtual, radial_bins
from ..views.spectra import Bins, Spectra
from .energy_axis import EnergyCalibration, read_energy_axis
from .selection import find_measure


def plan_image(source: EventSource, options: Options) -> Image:
    """Return where events land, and what is summed for each."""
    weight = None
    if options.weight is not None:
        weight = find_measure(source, options.weight, "weight", f'weight="{options.weight}"')
    elif isinstance(source, FramedEvents) and not options.counting:
        weight = source.best_measure  # the events are the pixels of stored frames
    return Image(source.detector, weight, options.upsampling)


def name_values(source: EventSource, image: Image, counting: bool) -> str | None:
    """Return what an image of events holds, or None if that is what their stored frames hold."""
    has_stored_frames = isinstance(source, FramedEvents) and not counting
    if has_stored_frames and image.weight == source.measures.get("value"):
        return None
    if image.weight:
        return image.weight.quantity
    return source.counted


def plan_bins(source: EventSource, selection: Selection, options: Options) -> Bins:
    """Return the bins of a spectrum. Their width is a quantity if the values have a unit."""
    measure = source.best_measure or find_measure(source, "value", "view", "a spectrum")
    given = options.bin_width
    width: float = 1
    try:
        if given is not None and measure.unit:
            width = units.magnitude(given, measure.unit, "bin_width")  # type: ignore[arg-type]
        elif given is not None and measure.is_whole:
            width = kinds.positive_integer(given, f"bin_width of {measure.name}")
        elif given is not None:
            width = kinds.positive_number(given, f"bin_width of {measure.name}")
    except OptionError as error:
        raise OptionError("bin_width", error.cause) from None
    window = selection.window_on(measure.column)
    low, _ = window
    origin = low if low is not None and math.isfinite(low) else 0
    if measure.is_whole:
        origin = math.ceil(origin)
    return Bins(measure, width, origin, window)


def add_view(plan: Plan, options: Options) -> Plan:
    """Return a plan for images as one for the view that the options name."""
    if options.view in FRAME_VIEWS:
        return _add_frame_view(plan, options)
    if options.view == "image":
        return plan
    spectra = _plan_spectra(plan, options)
    if options.view == "spectrum_image":
        image = replace(spectra.image, binning=plan.pixels.binning)
        spectra = replace(spectra, image=image, per_pixel=True)
    return replace(plan, view=spectra, quantity="Counts")


def _plan_spectra(plan: Plan, options: Options) -> Spectra:
    assert isinstance(plan.source, EventSource)
    bins = plan_bins(plan.source, plan.selection, options)
    return Spectra(bins, Image(plan.source.detector, None, options.upsampling), per_pixel=False)


def _add_frame_view(plan: Plan, options: Options) -> Plan:
    image = plan.view if isinstance(plan.view, Image) else None
    selection = plan.selection
    spectra = None
    mask = None
    if options.view == "frame_spectra":
        spectra = _plan_spectra(plan, options)
        image = spectra.image
    elif not selection.needs_clusters:
        # A mask that no cluster depends on is quicker as a hole in the detectors.
        mask = selection.mask
        selection = replace(selection, mask=None)

    geometry = Geometry(plan.pixels)
    detectors = geometry.weigh_detectors(options.detector, mask)
    dtype = _type_of_values(plan, image, options.view)
    projection: Projection
    axis = None
    first_bin = 0
    quantity = plan.quantity
    if spectra:
        bins = spectra.bins.range_of_window() or make_spectrum(plan, spectra).bins
        projection = Histogram(detectors, bins.size, dtype, None)
        axis = spectra.bins.axis(bins)
        first_bin = bins.first
        quantity = "Counts"
    elif options.view == "radial":
        axis, rings = _plan_rings(geometry, options.bin_width)
        projection = Histogram(detectors, axis.size, dtype, rings)
    elif options.view == "profile":
        projection = Profile(detectors, geometry, dtype)
        axis = replace(plan.pixels.axes[-1], is_binned=True, role=Role.ENERGY)
        if options.energy_axis is not None:
            calibration = read_energy_axis(options.energy_axis)
            axis = _calibrate_columns(plan.pixels, calibration)
            setup = calibration.add_to_setup(plan.setup, plan.recording.metadata)
            plan = replace(plan, setup=setup)
    elif options.view == "center_of_mass":
        projection = Moments(detectors, geometry)
    else:
        projection = Virtual(detectors, dtype)
    view = FrameView(
        name=options.view,
        geometry=geometry,
        projection=projection,
        regions=options.detector,
        corrections=plan.setup.corrections,
        image=image,
        axis=axis,
        bins=spectra.bins if spectra else None,
        first_bin=first_bin,
    )
    if options.view == "center_of_mass":
        quantity = f"Centre of mass ({view.step.unit})"
    return replace(plan, view=view, selection=selection, quantity=quantity)


def _type_of_values(plan: Plan, image: Image | None, name: str) -> DType:
    """Return the type of the corrected pixels that a view sums."""
    if image:
        dtype = image.dtype
    else:
        assert isinstance(plan.source, FrameSource)
        dtype = plan.source.dtype
    if dtype.kind == "c":
        raise OptionError("view", f"the view {name} needs real numbers")
    for correction in plan.setup.corrections:
        _, corrected = correction.result(plan.pixels.grid, dtype)
        dtype = np.dtype(corrected)
    return dtype


def _calibrate_columns(pixels: PixelMap, calibration: EnergyCalibration) -> Axis:
    """Return the energies of a profile, given those of the stored columns or of its own."""
    columns = pixels.axes[-1]
    stored = replace(pixels, upsampling=1, binning=1).axes[-1]
    # A spectrum with as many channels as the result has been binned like it.
    if calibration.channel_count == columns.size or pixels.binning == pixels.upsampling:
        return calibration.calibrate(columns)
    return calibration.calibrate(stored).rescale(pixels.binning / pixels.upsampling, columns.size)


def _plan_rings(geometry: Geometry, bin_width: Distance | None) -> tuple[Axis, Array]:
    """Return the axis of a radial profile, and the bin of each flat pixel."""
    if bin_width is None:
        bin_width = 1
    width = geometry.in_pixels(bin_width, "bin_width")
    scale = 1.0
    unit = "px"
    if size := geometry.pixels.given_size:
        scale = size.x
        unit = size.unit
    elif is_quantity(bin_width):
        x = geometry.pixels.stored_axes[-1]
        scale = abs(x.scale)
        unit = str(x.units)
    rings = radial_bins(geometry, width, to_scale=unit != "px")
    step = units.tidy(width * scale)
    count = int(rings.max()) + 1
    return Axis("r", count, step, step / 2, unit, is_binned=True, role=Role.ENERGY), rings
