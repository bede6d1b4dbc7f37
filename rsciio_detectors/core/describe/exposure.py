"""The frame counts, the exposure and the dose of a result, from what its frame map holds."""

import math
from dataclasses import replace

import numpy as np

from ..events.selection import Selection
from ..events.source import NEVER, TimedEvents
from ..events.times.timing import Folded, Pulsed, Regular, Timing, Triggered
from ..maps.frame_map import FrameMap
from ..plan.plan import Acquisition, Plan
from ..signal import exposures, units
from ..signal.exposures import (
    DOSE,
    DOSE_RATE,
    FRAME_EXPOSURE,
    FRAMES,
    SECONDS,
    SUMMED_FRAMES,
    UNKNOWN,
    Exposures,
    PerImage,
)
from ..signal.metadata import get_item, get_number, remove_item, set_item, set_quantity
from ..signal.microscope import sum_times_per_spectrum
from ..types import Array, Tree
from ..views.frame_views import FrameView
from ..views.maps import MapView
from ..views.spectra import Spectra
from .maps import describe_map_times


def describe_exposure(metadata: Tree, plan: Plan) -> None:
    """Replace the file's counts, times and doses by those of a plan's result."""
    if isinstance(plan.view, MapView):
        describe_map_times(metadata, plan, plan.view)
    elif not isinstance(plan.source, TimedEvents):
        _describe_stored_frames(metadata, plan)
    elif plan.frames.timing:
        _describe_time_slices(metadata, plan, plan.source, plan.frames.timing)
    else:
        _describe_one_stretch(metadata, plan, plan.source)
    if not isinstance(plan.view, FrameView | Spectra):
        _give_doses_per_result_pixel(metadata, plan.pixels.area)
    if plan.view is None:  # the images of a map's channels
        sum_times_per_spectrum(metadata, plan.pixels.binning**2)


def _write_regrouped(metadata: Tree, stored: Exposures, plan: Plan) -> None:
    """Write the totals of the result's images, given those of the source's frames."""
    frames = plan.frames
    held = stored.transform(frames.image_count, frames.sum_per_image)
    usual_frames = None
    if isinstance(plan.view, Spectra):  # which is no image of summed frames
        usual_frames = get_number(metadata, SUMMED_FRAMES) or 1
    elif not frames.summed and not isinstance(stored.frames, np.ndarray):
        usual_frames = stored.frames * frames.frames_per_image
    is_whole_file = frames.is_consecutive and len(frames.range) == frames.frame_count
    keeps_totals = is_whole_file and frames.timing is None
    exposures.write_exposures(metadata, held, frames.axes, usual_frames, keeps_totals)


def _describe_stored_frames(metadata: Tree, plan: Plan) -> None:
    recording = plan.recording
    _remove_contradicted_times(metadata, plan.frame_period)
    if dose := plan.setup.total_dose:
        set_quantity(metadata, DOSE, dose.value, dose.unit)
        exposures.renew_dose_rate(metadata)

    count = recording.frame_count
    if recording.intact is not None and not recording.sidecar:
        count = int(recording.intact.sum())  # a format's own totals leave the lost frames out
    stored = exposures.read_exposures(metadata, count, recording.durations, recording.doses)
    if recording.intact is not None and recording.sidecar:
        stored = stored.take(np.flatnonzero(recording.intact))
    if dose:  # the beam gives each frame the same, however many electrons are detected
        shared = exposures.share_out(dose.value, None, stored.frames, stored.count)
        stored = replace(stored, dose=shared)

    if not plan.frames.keeps_frames:
        _write_regrouped(metadata, stored, plan)
    elif _is_for_stored_frames(metadata, plan, count) and not np.isnan(stored.frames).all():
        exposures.write_node(metadata, stored, plan.frames.axes)


def _is_for_stored_frames(metadata: Tree, plan: Plan, count: int) -> bool:
    """Tell whether the totals are for the frames, and not for the pixels of a saved view."""
    saved_names = {axis.name for axis in exposures.read_saved_axes(metadata) or []}
    pixel_names = {axis.name for axis in plan.recording.axes if axis.name}
    return exposures.is_for_images(metadata, count) and not saved_names & pixel_names


def _remove_contradicted_times(metadata: Tree, period: float | None) -> None:
    """Remove the file's times if the user's frames are too short to have been exposed that long."""
    exposure = get_number(metadata, FRAME_EXPOSURE)
    unit = str(get_item(metadata, f"{FRAME_EXPOSURE}_units", "s"))
    if period is None or exposure is None or not units.converts(unit, "s"):
        return
    per_image = units.convert(exposure, unit, "s") * (get_number(metadata, SUMMED_FRAMES) or 1)
    if per_image > period and not math.isclose(per_image, period, rel_tol=1e-3):
        for path in (FRAME_EXPOSURE, SECONDS, DOSE_RATE):
            remove_item(metadata, path)


def _give_doses_per_result_pixel(metadata: Tree, area: float) -> None:
    for path in (DOSE, DOSE_RATE):
        dose = get_number(metadata, path)
        is_per_pixel = "/pixel" in str(get_item(metadata, f"{path}_units"))
        if dose is not None and is_per_pixel and area != 1:
            set_item(metadata, path, units.tidy(dose * area))


def _seconds_per_tick(source: TimedEvents) -> float:
    return float(source.detector.tick / 10**9)


def _describe_one_stretch(metadata: Tree, plan: Plan, source: TimedEvents) -> None:
    """Give the integration time of timed events that are not divided into frames."""
    acquisition = plan.acquisition
    selection = plan.selection
    is_as_stated = acquisition is not None and acquisition.end_is_known
    if not is_as_stated or selection.limits_time:
        remove_item(metadata, SECONDS)
        remove_item(metadata, exposures.START)
    if (
        acquisition
        and selection.limits_time
        and (is_as_stated or selection.stop <= acquisition.stop)
    ):
        start = max(selection.start, acquisition.start)
        stop = min(selection.stop, acquisition.stop)
        seconds = _seconds_per_tick(source)
        set_quantity(metadata, SECONDS, units.tidy(max(0, stop - start) * seconds, 12), "s")
        set_item(metadata, exposures.START, units.tidy(start * seconds))
    exposures.write_node(metadata, Exposures(1, get_number(metadata, FRAMES) or 1), axes=[])


def _describe_time_slices(metadata: Tree, plan: Plan, source: TimedEvents, timing: Timing) -> None:
    frames = plan.frames
    acquisition = plan.acquisition
    assert acquisition is not None
    for path in (SECONDS, FRAME_EXPOSURE, exposures.START):
        remove_item(metadata, path)
    set_item(metadata, FRAMES, frames.frame_count)

    tick = source.detector.tick / 10**9
    if isinstance(timing, Folded):
        step = tick / timing.edge.steps_per_tick
        whole_frame = float(timing.delays.period * step) * len(timing.edge.times)
        seconds: PerImage = _sum_delays(timing, frames, plan.selection, acquisition) * float(step)
    else:
        whole_frame = float(timing.period * tick)
        shares = _find_recorded_ticks(timing, frames, plan.selection, acquisition)
        seconds = whole_frame if shares is None else shares * float(tick)
    if whole_frame:
        whole_frame = units.tidy(whole_frame)
        set_quantity(metadata, FRAME_EXPOSURE, whole_frame, "s")
        if isinstance(seconds, np.ndarray):  # so that whole frames are alike to the last digit
            seconds[np.isclose(seconds, whole_frame, rtol=1e-9, atol=0)] = whole_frame
    _write_regrouped(metadata, Exposures(frames.frame_count, 1.0, seconds), plan)


def _recorded_stretch(selection: Selection, acquisition: Acquisition) -> tuple[int, int]:
    """Return the ticks between which events were recorded and are selected."""
    start = max(selection.start, acquisition.start)
    if acquisition.end_is_known:
        return start, min(selection.stop, acquisition.stop)
    return start, selection.stop


def _find_recorded_ticks(
    timing: Regular | Triggered | Pulsed,
    frames: FrameMap,
    selection: Selection,
    acquisition: Acquisition,
) -> Array | None:
    """Return how long each frame of the file was recording, or None if each was for its period."""
    start, stop = _recorded_stretch(selection, acquisition)
    known_frames = frames.frame_count
    if isinstance(timing, Regular):
        if not acquisition.end_is_known:
            # The detector was recording to the end of the line that has the last event.
            line = frames.size * (frames.scan or (1,))[0] + frames.flyback
            first = frames.start % line if frames.scan else 0
            begun = timing.count_begun_by(acquisition.stop - 1)
            known_frames = first + math.ceil((begun - first) / line) * line
        begin = timing.stretches(frames.start, frames.start + 1).starts[0]
        end = timing.stretches(frames.stop - 1, frames.stop).stops[0]
        if start <= begin and end <= stop and frames.stop <= known_frames:
            return None

    starts, stops = timing.stretches(0, frames.frame_count)
    if isinstance(timing, Triggered) and not timing.period:
        last = int(timing.edge.numbers[-1])  # whose frame lasts to the end
        stops[last : last + 1] = NEVER
        if not acquisition.end_is_known and stop > acquisition.stop:
            known_frames = last
    lengths = stops.clip(start, max(start, stop)) - starts.clip(start, max(start, stop))
    ticks: Array = lengths.astype(np.float64)
    if isinstance(timing, Pulsed):
        ticks = np.where(lengths == stops - starts, timing.periods(len(ticks)), ticks)
    elif timing.period:  # which may be no whole number of ticks
        is_whole = (lengths == stops - starts) & (lengths >= math.floor(timing.period))
        ticks[is_whole & (lengths > 0)] = float(timing.period)
    beyond = ticks[known_frames:]
    beyond[beyond > 0] = UNKNOWN
    return ticks


def _sum_delays(
    timing: Folded, frames: FrameMap, selection: Selection, acquisition: Acquisition
) -> Array:
    """Return for each frame of delays how long it was recording, in steps and over all triggers.

    The delays after one trigger end where those of the next begin.
    """
    steps = timing.edge.steps_per_tick
    start, stop = (float(tick) * steps for tick in _recorded_stretch(selection, acquisition))
    times = timing.edge.times.astype(np.float64)
    next_times = np.append(times[1:] - timing.edge.lead, math.inf)
    edges = float(timing.delays.offset) + float(timing.delays.period) * np.arange(frames.stop + 1)
    shortest = (start - times).clip(edges[0], edges[-1])
    longest = (np.minimum(next_times, stop) - times).clip(shortest, edges[-1])
    below_edges = _sum_of_minima(longest, edges) - _sum_of_minima(shortest, edges)
    held: Array = np.diff(below_edges).clip(min=0)
    return np.append(held, np.zeros(frames.frame_count - frames.stop))


def _sum_of_minima(values: Array, limits: Array) -> Array:
    """Return for each limit the sum of all values, none of which counts for more than that."""
    values = np.sort(values)
    below = np.searchsorted(values, limits)
    sums: Array = np.append(0, np.cumsum(values))[below] + (len(values) - below) * limits
    return sums
