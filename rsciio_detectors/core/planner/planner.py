"""Making the plan of one call for one recording."""

import os
from dataclasses import replace

import numpy as np

from ..events.selection import Selection
from ..events.source import EventSource, TimedEvents
from ..execute.fused import FusedRun
from ..execute.signals import Delivery, make_data
from ..frames.corrections import Turn
from ..io.errors import OptionError
from ..io.raw_array import RawArray
from ..maps.frame_map import FrameMap
from ..maps.pixel_map import Position
from ..options.given import Options
from ..options.option import MATRIX, Trait
from ..plan.plan import Load, Plan, SetUp
from ..plan.recording import Recording, as_stack_of_images
from ..signal.axes import shape_of
from ..types import Array, ImageLike, PathLike
from . import frames, maps, pixels, times, views
from .delays import correct_times
from .hot_pixels import find_hot_pixels, finds_hot_pixels
from .selection import read_mask, select_events


def make_plan(
    recording: Recording,
    options: Options,
    set_up: SetUp,
    filename: PathLike,
    fused: FusedRun | None = None,
) -> Plan:
    """Return what some options make of a recording, or raise `OptionError` if they do not fit it.

    `fused` is what was summed while the file was indexed.
    """
    if maps.asks_for_map(recording, options):
        return maps.plan_map(recording, options, _record_load(filename, options))
    plan = plan_images(recording, options, set_up, filename, fused)
    found: dict[str, Array | list[float]] = dict(plan.load.found)
    if finds_hot_pixels(options):
        hot = find_hot_pixels(plan, counts=fused.counts_for(plan) if fused else None)
        found["mask"] = np.argwhere(hot)
        plan = _add_mask(plan, hot)
    if options.beam_center == "auto":
        beam = _find_beam(_use_fused(plan_pattern(plan), fused))
        found["beam_center"] = [beam.x, beam.y]
        plan = replace(plan, pixels=pixels.place_beam(plan.pixels, beam))
        fused = None
    plan = replace(plan, load=replace(plan.load, found=found))
    return _use_fused(views.add_view(plan, options), fused)


def _use_fused(plan: Plan, fused: FusedRun | None) -> Plan:
    if fused is None:
        return plan
    return replace(plan, fused=fused.result_for(plan))


def plan_images(
    recording: Recording,
    options: Options,
    set_up: SetUp,
    filename: PathLike,
    fused: FusedRun | None = None,
    *,
    is_guess: bool = False,
) -> Plan:
    """Return the plan for the frames or the events themselves, without a view or a found mask.

    With `is_guess`, the recording's events and triggers are not known yet.
    """
    recording = _as_needed(recording, options)
    setup = set_up(recording, options)
    source = recording.source if setup.source is None else setup.source
    _refuse_frames_of_spectrum(recording, options)

    # pixel_size may reach beyond a frame, to the depth of a volume or to the positions of a map.
    frame_axes = setup.axes or recording.axes
    stated_axes = recording.navigation_axes
    all_axes = [*(stated_axes or []), *frame_axes]
    all_axes = pixels.apply_pixel_size(all_axes, options.pixel_size, recording.length_unit)
    navigated = len(stated_axes or [])
    if stated_axes is not None:
        stated_axes = all_axes[:navigated]
    pixel_map = pixels.map_pixels(all_axes[navigated:], source, setup, options)

    acquisition = trigger = period = None
    load = _record_load(filename, options)
    if isinstance(source, TimedEvents):
        assert isinstance(recording.source, TimedEvents)
        run = times.check_run(source, options)
        source, found = correct_times(source, recording.source, run, options)
        load = replace(load, found=found)
        trigger = times.choose_trigger(source, run, options)
        source = times.take_run(source, run)
        acquisition = times.find_acquisition(source, run, recording.metadata, options)
        if options.has(Trait.CUTS_TIME):
            source = source.in_time_order()
        if is_guess and trigger:
            frame_map = times.guess_triggered_frames(source, trigger, options)
        else:
            frame_map = times.map_timed_frames(source, trigger, options, fused)
    elif isinstance(source, RawArray):
        frame_map = frames.map_whole_array(stated_axes or [], options)
    else:
        period = frames.frame_period(options)
        size = setup.frames_per_group
        frame_map = frames.map_stored_frames(recording, stated_axes, options, size)

    selection = Selection()
    image = None
    quantity = setup.quantity
    if isinstance(source, EventSource):
        selection = select_events(source, options)
        image = views.plan_image(source, options)
        quantity = views.name_values(source, image, options.counting) or quantity

    plan = Plan(
        recording=recording,
        setup=setup,
        source=source,
        selection=selection,
        frames=frame_map,
        pixels=pixel_map,
        view=image,
        quantity=quantity,
        acquisition=acquisition,
        trigger=trigger,
        scan_step=frames.read_scan_step(options),
        frame_period=period,
        signal_type=options.signal_type,
        load=load,
        workers=options.workers,
        chunks=options.chunks,
    )
    plan = _add_stated_beam(plan, pixels.find_saved_beam(recording.metadata, frame_axes), options)
    if options.mask is None or finds_hot_pixels(options):
        return plan
    return _add_mask(plan, options.mask)


def _record_load(filename: PathLike, options: Options) -> Load:
    shaping = {}
    for option, value in options.chosen():
        if Trait.NO_EFFECT not in option.traits:
            shaping[option.name] = value
    return Load(os.fspath(filename), shaping, found={})


def _as_needed(recording: Recording, options: Options) -> Recording:
    """Return the recording of a raw array as one of frames, if the options need that."""
    needing = options.names_with(Trait.NEEDS_IMAGES)
    if not isinstance(recording.source, RawArray) or not (needing or options.use == MATRIX):
        return recording
    if len(recording.axes) != 2:
        cause = "the frame options need a file of images; slice the signal instead"
        raise OptionError(next(iter(needing), "view"), cause)
    return as_stack_of_images(recording, recording.source)


def _refuse_frames_of_spectrum(recording: Recording, options: Options) -> None:
    if options.view not in ("spectrum", "spectrum_image"):
        return
    refused = options.names_with(Trait.COMBINES_FRAMES | Trait.CUTS_TIME | Trait.PICKS_FRAMES)
    if not isinstance(recording.source, TimedEvents):  # stored frames can be picked by their range
        refused = [name for name in refused if name not in options.names_with(Trait.KEEPS_EVENTS)]
    if refused:
        cause = f"view={options.view!r} has no frames to select, sum or arrange"
        raise OptionError(refused[0], cause)


def _add_mask(plan: Plan, given: ImageLike) -> Plan:
    mask = read_mask(given, shape_of(plan.pixels.stored_axes), plan.setup)
    return replace(plan, selection=replace(plan.selection, mask=mask))


def _add_stated_beam(plan: Plan, saved: Position | None, options: Options) -> Plan:
    """Return the plan with the user's beam, or else with the one that was saved with the data."""
    given = options.beam_center
    has_chips = len(plan.pixels.stored_axes) > 2
    if given is not None and has_chips and (given == "auto" or options.view != "spectrum"):
        cause = "beam_center needs one image: give layout= to assemble the chips"
        raise OptionError("beam_center", cause)
    if isinstance(given, tuple):
        x, y = given
        return replace(plan, pixels=pixels.place_beam(plan.pixels, Position(y, x)))
    if saved and options.pixel_size is not None:  # which has moved the origin
        return replace(plan, pixels=pixels.place_beam(plan.pixels, saved))
    return replace(plan, pixels=replace(plan.pixels, beam=saved))


def plan_pattern(plan: Plan) -> Plan:
    """Return the smaller plan for the sum of the frames, in stored order and not binned."""
    summed: FrameMap = replace(plan.frames, summed=True, axes=[])
    return replace(plan, frames=summed, pixels=replace(plan.pixels, binning=1, turn=Turn()))


def _find_beam(plan: Plan) -> Position:
    """Return the centroid of a plan's one image."""
    pattern = np.asarray(make_data(plan, Delivery.EAGER).values)
    pattern = np.where(np.isfinite(pattern), pattern, 0).astype(np.float64)
    if not pattern.sum() > 0:
        cause = 'beam_center="auto" needs frames with counts in them; give (x, y)'
        raise OptionError("beam_center", cause)

    def centroid(profile: Array) -> float:
        on_grid = np.average(np.arange(len(profile)), weights=profile)
        return float((on_grid + 0.5) / plan.pixels.upsampling - 0.5)

    return Position(y=centroid(pattern.sum(1)), x=centroid(pattern.sum(0)))
