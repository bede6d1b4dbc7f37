"""From the options to the plan for a map of spectra, which a raw array holds."""

import math
from dataclasses import replace
from typing import NamedTuple

from ..events.selection import Selection
from ..io.errors import OptionError
from ..io.raw_array import RawArray
from ..maps.frame_map import FrameMap
from ..maps.pixel_map import PixelMap
from ..options.given import Options
from ..options.option import SIGNAL, Trait
from ..plan.plan import Load, Plan, Setup
from ..plan.recording import Recording
from ..signal.axes import Axis, Role, shape_of
from ..views.maps import MapView
from . import pixels
from .energy_axis import read_energy_axis
from .selection import read_mask


class _MapAxes(NamedTuple):
    positions: list[Axis]
    channels: Axis
    by_image: bool


def asks_for_map(recording: Recording, options: Options) -> bool:
    """Tell whether the options take a raw array as a map of spectra."""
    if "maps" not in options.plugin.features or options.use != SIGNAL:
        return False
    if options.view == "profile" and not (options.spectra or holds_spectra(recording)):
        return False  # the images are frames, and energy_axis is for their columns
    if options.has(Trait.MAKES_SPECTRA) or options.view == "spectrum":
        return True
    return holds_spectra(recording) and (options.binning > 1 or options.mask is not None)


def holds_spectra(recording: Recording) -> bool:
    """Tell whether a file stores a spectrum for each position."""
    return [axis.role for axis in recording.axes] == [Role.ENERGY]


def plan_map(recording: Recording, options: Options, load: Load) -> Plan:
    """Return the plan for the spectra of a map, or for their sum."""
    _refuse_options_of_frames(options)
    positions, channels, by_image = _find_map_axes(recording, options)
    setup = Setup()
    if options.energy_axis is not None:
        calibration = read_energy_axis(options.energy_axis)
        channels = calibration.calibrate(channels)
        setup = calibration.add_to_setup(setup, recording.metadata)
    positions = pixels.apply_pixel_size(positions, options.pixel_size, recording.length_unit)

    count = math.prod(shape_of(positions))
    as_stored = Plan(
        recording=recording,
        setup=setup,
        source=recording.source,
        selection=Selection(),
        frames=FrameMap(count, 0, count, axes=positions),
        pixels=PixelMap([channels]),
        view=None,
        quantity=None,
        signal_type=options.signal_type,
        load=load,
        workers=options.workers,
        chunks=options.chunks,
    )
    if not (by_image or options.has(Trait.NEEDS_IMAGES)):
        return as_stored

    # A line of spectra is read as a map of one row.
    missing = [Axis(None, 1, navigate=True)] * (2 - len(positions))
    pixel_map = pixels.map_pixels([*missing, *positions], recording.source, setup, options)
    mask = None
    if options.mask is not None:
        mask = read_mask(options.mask, shape_of(pixel_map.stored_axes), setup)
    return replace(
        as_stored,
        selection=Selection(mask=mask),
        frames=FrameMap(1, 0, 1),
        pixels=pixel_map,
        view=MapView(channels, by_image, options.view == "spectrum", len(positions)),
    )


def _refuse_options_of_frames(options: Options) -> None:
    if options.view not in ("image", "spectrum"):
        cause = f'view="{options.view}" is for frames; a map of spectra has view="spectrum"'
        raise OptionError("view", cause)
    if isinstance(options.mask, str) and options.mask == "auto":
        cause = 'mask="auto" finds the hot pixels of a camera; give a map a file or an array'
        raise OptionError("mask", cause)
    for name in options.unfit_for_maps:
        cause = f"{name} does not apply to a map of spectra; slice the signal instead"
        raise OptionError(name, cause)


def _find_map_axes(recording: Recording, options: Options) -> _MapAxes:
    """Return the axes of the positions and of the channels, as the result is to have them."""
    navigation_axes = recording.navigation_axes or []
    is_raw = isinstance(recording.source, RawArray)
    if is_raw and holds_spectra(recording) and len(navigation_axes) <= 2:
        return _MapAxes(navigation_axes, recording.axes[0], by_image=False)
    are_images = {axis.role for axis in recording.axes} == {Role.IMAGE}
    if is_raw and are_images and len(navigation_axes) == 1:
        positions = [replace(axis, navigate=True) for axis in recording.axes]
        channels = replace(navigation_axes[0], navigate=False, role=Role.ENERGY)
        return _MapAxes(positions, channels, by_image=True)
    name = next(iter(options.names_with(Trait.MAKES_SPECTRA | Trait.NEEDS_IMAGES)))
    shape = shape_of([*navigation_axes, *recording.axes])
    cause = (
        f"{name} needs a three-dimensional map, which is an image for each channel or a spectrum "
        f"for each position of an image, but the data have the shape {shape}"
    )
    raise OptionError(name, cause)
