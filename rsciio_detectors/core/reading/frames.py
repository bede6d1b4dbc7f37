"""From events to frames, or to a view of each frame."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..events.columns import row_count
from ..events.frames import Steps, StoredFrames, TimeSlices
from ..events.pipeline import reduce, selected_pieces
from ..events.selection import Selection
from ..events.source import EventSource, FramedEvents, TimedEvents
from ..events.sums import FrameSums, Totals, frame_totals, warn_of_early_events
from ..events.timing import Timing
from ..frames.layout import groups_in, leading_axes, stack_metadata
from ..frames.recording import Recording
from ..frames.rendering import Recipe
from ..frames.scan import arranged
from ..frames.source import FrameSource, HeldFrames
from ..frames.stack import Stack
from ..io import limits
from ..io.chunking import navigation_chunks
from ..options.given import Options
from ..signal import units
from ..signal.axes import Axis, stack_axis, steady_period
from ..signal.metadata import DETECTOR, set_item, set_quantity
from ..types import Array, Tree
from ..views.frame_views import FrameView, ReducedFrames
from ..views.image import Image, SummedImage
from .first_pass import FirstPass
from .steps import image_steps, view_steps


def _described(recording: Recording, image: Image, options: Options) -> Recording:
    """Return the recording with the grid and the quantity that its events are given."""
    source = recording.source
    is_as_stored = isinstance(source, FramedEvents) and not options.counting
    quantity = recording.new_quantity
    if not (is_as_stored and image.weight == source.measures.get("value")):
        quantity = image.weight.quantity if image.weight else source.counted
    return replace(recording, upsampling=image.upsampling, new_quantity=quantity)


def _cut_by_time(recording: Recording, timing: Timing, options: Options) -> tuple[Recording, int]:
    """Return the recording with the times of its frames, and their number."""
    events, metadata = recording.source.in_time_order(), recording.metadata
    count = timing.frame_count(events, options)
    warn_of_early_events(events, timing, options.workers)
    set_item(metadata, f"{DETECTOR}.frames", count)
    recording, step = replace(recording, source=events), events.detector.tick / 10**9
    if edge := timing.edge:
        _note_triggers(metadata, events, options)
        step /= edge.steps_per_tick if timing.folds else 1
    period, offset = (float(ticks * step) for ticks in (timing.period, timing.offset))
    leading = [stack_axis(count, period, offset)]
    if edge and not period:
        starts = timing.edges(0, count)[0] * float(step)
        leading = [stack_axis(count)]
        if steady := steady_period(starts):
            leading = [stack_axis(count, steady, float(starts[0]))]
    else:
        exposure = units.tidy(period * (len(edge.times) if edge and timing.folds else 1))
        set_quantity(metadata, f"{DETECTOR}.exposure_per_frame", exposure, "s")
        set_quantity(metadata, f"{DETECTOR}.integration_time", units.tidy(exposure * count), "s")
    if timing.folds:
        leading = [replace(leading[0], name="delay")]
    leading = leading if count > 1 else []
    return replace(recording, leading=None if options.navigation_shape else leading), count


def _note_triggers(metadata: Tree, events: TimedEvents, options: Options) -> None:
    assert events.edge is not None
    edge, before = events.edge, Selection(stop=events.edge.first_tick)
    early = selected_pieces(events, before, frozenset({"tick"}), options.workers)
    node = {"edge": options.trigger, "triggers": len(edge.times)}
    node["lost_triggers"] = edge.count - len(edge.times)
    node["hits_before_first"] = sum(map(row_count, early))
    set_item(metadata, "Acquisition_instrument.Trigger", node)


def as_frames(
    recording: Recording, options: Options, made: FirstPass
) -> tuple[Recording, Options, Array | None]:
    """Return a recording as one of frames, the options that are left, and any finished result."""
    source = recording.source
    if not isinstance(source, EventSource):
        return recording, options, None
    steps = image_steps(recording, options)
    image, recording = steps.view, _described(recording, steps.view, options)
    if isinstance(source, FramedEvents):
        is_as_stored = steps.selection.keeps_unmasked and image.weight == source.measures.get(
            "value"
        )
        short_cut = is_as_stored and hasattr(source, "add_to")
        dtype, peak = image.frame_type(*source.pixel_bounds(image.weight, options.counting))
        if short_cut:  # the mask is then applied to the summed frames, after any gain
            steps = replace(steps, selection=replace(steps.selection, mask=None))
        frames = StoredFrames.of(source, steps, dtype, peak, short_cut)
        return (
            replace(recording, source=frames),
            options if short_cut else options.changed(mask=None),
            None,
        )

    left = options.changed(mask=None, frame_time=None)
    if (timing := Timing.of(options, recording.source)) is None:
        summed = made.image or SummedImage(image)
        if not made.image:
            reduce(source, steps.selection, summed, options.workers)
        return (
            replace(recording, source=HeldFrames.of(summed.result()[None], source.path)),
            left,
            None,
        )

    recording, count = _cut_by_time(recording, timing, options)
    slices = _time_slices(recording.source, steps, timing, count, options, made)
    sums = made.frames and made.frames_for(groups_in(recording, options, count))
    return replace(recording, source=slices), left, sums.total if sums else None


def _time_slices(
    events: TimedEvents, steps: Steps, timing: Timing, count: int, options: Options, made: FirstPass
) -> TimeSlices:
    """Return frames of the smallest type that is sure to hold them, which takes their totals."""
    totals = Totals.of(steps.view.weight)
    if made.totals and count <= len(made.totals.total):
        counts, sums = made.totals.total[:count].T
    else:
        counts, sums = frame_totals(events, timing, count, totals, options.workers).T
    least: Any = np.uint8
    peak = int(counts.max())
    if totals.summed:
        bounds, peak = np.iinfo(events.value_type), int(sums.max())
        least = np.int8 if bounds.min else least
        if options.counting:
            # A particle lies in the frame of its first event, but has the sum of later ones.
            peak = (bounds.max + 1) * int(events.index["events"].sum())
    return TimeSlices.of(events, steps, timing, counts, *steps.view.frame_type(least, peak))


def load_view(recording: Recording, options: Options, lazy: bool, made: FirstPass) -> Tree:
    """Return the signal dictionary of a view of each frame."""
    source, timing, count = recording.source, None, len(recording.source)
    if isinstance(source, EventSource):
        steps = made.view_steps or view_steps(recording, options)
        view, recording = steps.view, _described(recording, steps.view.image, options)
    else:
        view = FrameView.of(recording, options, recording.mask(options.mask), None)
    if isinstance(source, TimedEvents):
        timing, count = Timing.of(options, source), 1
        if timing:
            recording, count = _cut_by_time(recording, timing, options)
        options = options.changed(frame_time=None)

    groups = groups_in(recording, options, count)
    leading = leading_axes(recording, options, groups, count)
    recording = replace(
        recording, metadata=stack_metadata(recording, options, groups, count, leading)
    )
    shape = (*(axis.size for axis in leading), *view.shape)
    is_small = math.prod(shape) * view.dtype.itemsize <= limits.EAGER_BYTES

    data: Any
    if isinstance(source, TimedEvents) and (timing is None or (is_small and not lazy)):
        if (sums := made.frames_for(groups)) is None:
            sums = FrameSums(view, timing, groups)
            sums.run(recording.source, steps.selection, options.workers)
        data = sums.total.reshape(shape)
        if lazy:
            import dask.array as da

            data = da.from_array(data)
    else:
        frames: FrameSource
        if timing:
            counts = frame_totals(recording.source, timing, count, Totals(None), options.workers)
            frames = TimeSlices.of(recording.source, steps, timing, counts[:, 0], view.dtype, None)
        elif isinstance(source, FramedEvents):
            frames = StoredFrames.of(source, steps, view.dtype, None)
        else:
            frames = ReducedFrames.of(source, view)
        frames = arranged(frames, groups)
        recipe = Recipe.make(frames, groups.per_result, (), 1)
        axes = [Axis(None, size) for size in view.shape]
        stack = Stack(
            frames, recipe, leading, axes, recording.metadata, recording.original_metadata
        )
        data = stack.data(options, lazy, "a larger bin_width", _scan_chunks(stack, options.chunks))

    signal: Tree = view.signal(data, leading, recording, options)
    if hasattr(data, "dask") and not (
        _is_for_scan(options.chunks, leading) or options.chunks == "auto"
    ):
        signal["data"] = signal["data"].rechunk(options.chunks)
    return signal


def _is_for_scan(chunks: Any, leading: list[Axis]) -> bool:
    return isinstance(chunks, tuple | list) and len(chunks) == len(leading)


def _scan_chunks(stack: Stack, chunks: Any) -> Any:
    """Return chunks over the scan. A view is small, so they go by what has to be read for it."""
    if _is_for_scan(chunks, stack.leading):
        return chunks
    scan, recipe = tuple(axis.size for axis in stack.leading), stack.recipe
    read = math.ceil(stack.source.costs().sum() / math.prod(scan))
    size = max(read, math.prod(recipe.shape) * recipe.dtype.itemsize)
    return navigation_chunks("auto", scan, (size,), np.dtype(np.uint8))[:-1]
