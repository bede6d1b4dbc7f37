"""The images of a plan before any is decoded: their source, their type, and how they are made."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..events.pipeline import reduce
from ..events.source import EventSource, FramedEvents, PixelBounds, TimedEvents
from ..events.times.timing import Folded, Timing
from ..frames import sums
from ..frames.corrections import Correction
from ..frames.mask import Mask
from ..frames.source import FrameSource, HeldFrames, frame_index
from ..maps.frame_map import FrameMap
from ..plan.plan import Plan
from ..types import Array, DType
from ..views.frame_views import FrameView
from ..views.image import Image, SummedImage
from .sources import EventWork, ReducedFrames, StoredFrames, TimeSlices
from .timed_sums import Totals, sum_totals


@dataclass(frozen=True, eq=False)
class Finishing:
    """What is done to each sum of frames to make an image of it: corrections, and then binning."""

    summed_type: DType
    corrections: tuple[Correction, ...]
    binning: int
    shape: tuple[int, ...]
    """That of a finished image."""
    dtype: DType

    @property
    def changes_nothing(self) -> bool:
        """Whether frames can be added straight into the result."""
        return not self.corrections and self.binning == 1

    def apply(self, summed: Array) -> Array:
        """Return the images of some sums, which it may overwrite."""
        for correction in self.corrections:
            summed = correction(summed)
        if self.binning == 1:
            return summed
        return sums.binned(summed, self.binning, self.dtype)


class Batch(NamedTuple):
    """The frames of some consecutive images."""

    source: FrameSource
    slots: Array
    """The image of each frame, counted from the first."""
    image_count: int


@dataclass(frozen=True, eq=False)
class Images:
    """The images of a result. For a view of each frame, an image is that view's few sums."""

    source: FrameSource
    frames: FrameMap
    finishing: Finishing

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole result."""
        return (*self.frames.shape, *self.finishing.shape)

    @property
    def dtype(self) -> DType:
        """The type of the result."""
        return self.finishing.dtype

    @property
    def nbytes(self) -> int:
        """The size of the whole result."""
        return math.prod(self.shape) * self.dtype.itemsize

    def batch(self, first: int, last: int) -> Batch:
        """Return the frames of the images from `first` up to `last`."""
        members = self.frames.members(first, last)
        return Batch(self.source.take(members.rows), members.slots, last - first)

    def costs(self) -> Array:
        """Return the bytes that decoding each image goes through."""
        return self.frames.sum_over_images(self.source.costs())


def prepare_images(plan: Plan) -> Images:
    """Return the images of a plan. Timed events may take a pass, which decides their type."""
    if isinstance(plan.view, FrameView):
        return _with_finishing(_view_source(plan, plan.view), plan.frames, (), binning=1)
    source, mask = _image_source(plan)
    corrections = list(plan.setup.corrections)
    if mask is not None:
        corrections.append(mask)
    if plan.pixels.is_turned:  # a gain and a mask are in stored order, so this comes last
        corrections.append(plan.pixels.turn)
    binning = plan.pixels.binning
    if binning > 1 and not corrections and (coarser := source.bin_pixels(binning)):
        source = coarser
        binning = 1
    return _with_finishing(source, plan.frames, tuple(corrections), binning)


def _with_finishing(
    source: FrameSource, frames: FrameMap, corrections: tuple[Correction, ...], binning: int
) -> Images:
    shape = source.shape
    dtype = source.sum_type(frames.most_per_image * binning**2)
    for correction in corrections:
        shape, dtype = correction.result(shape, dtype)
    if binning > 1:
        *chips, height, width = shape
        shape = (*chips, height // binning, width // binning)
    summed_type = source.sum_type(frames.most_per_image)
    finishing = Finishing(summed_type, corrections, binning, shape, np.dtype(dtype))
    return Images(source, frames, finishing)


def _image_source(plan: Plan) -> tuple[FrameSource, Mask | None]:
    """Return the frames, and the mask if it is still to be applied to their sums."""
    source = plan.source
    image = plan.view
    if isinstance(source, FrameSource):
        return source, plan.selection.mask
    assert isinstance(image, Image)
    if isinstance(source, FramedEvents):
        return _stored_frames(plan, source, image)
    assert isinstance(source, TimedEvents)
    if plan.frames.timing is None:
        return HeldFrames.of(sum_all_events(plan, source, image)[None], source.path), None
    return _image_slices(plan, source, image, plan.frames.timing), None


def _stored_frames(
    plan: Plan, events: FramedEvents, image: Image
) -> tuple[FrameSource, Mask | None]:
    selection = plan.selection
    is_as_stored = selection.keeps_unmasked and image.weight == events.measures.get("value")
    fast_path = is_as_stored and hasattr(events, "add_to")
    later_mask = None
    if fast_path:  # the mask is then applied to the summed frames, after any gain
        later_mask = selection.mask
        selection = replace(selection, mask=None)
    bounds = events.pixel_bounds(image.weight, selection.counting)
    frames = StoredFrames(
        path=events.path,
        index=events.index,
        shape=image.shape,
        dtype=image.frame_type(bounds),
        peak=max(1, bounds.peak),
        shared=EventWork(selection, image),
        events=events,
        fast_path=fast_path,
    )
    return frames, later_mask


def sum_all_events(plan: Plan, events: EventSource, image: Image) -> Array:
    """Return the one image of all events that a plan selects, whatever their frames."""
    if plan.fused:
        return plan.fused.sums
    summed = SummedImage(image)
    reduce(events, plan.selection, summed, plan.workers)
    return summed.result()


def _image_slices(plan: Plan, events: TimedEvents, image: Image, timing: Timing) -> TimeSlices:
    """Return frames of the smallest type that is sure to hold them, which takes their totals."""
    totals = Totals.for_weight(image.weight)
    if _can_bound_frames(events, timing):
        return _bounded_slices(plan, events, image, timing)
    if plan.fused and plan.fused.totals is not None:
        counts, sizes = plan.fused.totals.T
    else:
        counts, sizes = sum_totals(events, timing, plan.frames.frame_count, totals, plan.workers).T
    bounds = PixelBounds(np.uint8, int(counts.max()))
    if totals.summed_column:
        stored = np.iinfo(events.value_type)
        peak = int(sizes.max())
        if plan.selection.counting:
            # A particle lies in the frame of its first event, but has the sum of later ones.
            peak = (stored.max + 1) * int(events.index["events"].sum())
        least_type = np.int8 if stored.min else np.uint8
        bounds = PixelBounds(least_type, peak)
    slices = _time_slices(plan, events, image, timing, counts)
    return replace(slices, dtype=image.frame_type(bounds), peak=max(1, bounds.peak))


def _can_bound_frames(events: TimedEvents, timing: Timing) -> bool:
    """Tell whether the index serves in place of the pass that finds each frame's totals."""
    return events.is_index_stated and not isinstance(timing, Folded)


def _bounded_slices(plan: Plan, events: TimedEvents, image: Image, timing: Timing) -> TimeSlices:
    """Return frames whose type holds all events of the pieces that reach into any one of them."""
    slices = _uncounted_slices(plan, events, image, timing)
    used = slices.index[plan.frames.start : plan.frames.stop]
    begun = _count_before(events.index, "low", used["stop"])
    ended = _count_before(events.index, "high", used["start"])
    bounds = PixelBounds(np.uint8, int((begun - ended).max()))
    if image.weight and image.weight.is_whole:
        most_events = bounds.peak
        if plan.selection.counting:
            most_events = int(events.index["events"].sum())
        stored = np.iinfo(events.value_type)
        bounds = PixelBounds(events.value_type, (stored.max + 1) * most_events)
    return replace(slices, dtype=image.frame_type(bounds), peak=max(1, bounds.peak))


def _count_before(pieces: Array, end: str, ticks: Array) -> Array:
    """Return the events of the pieces whose `end`, low or high, comes before each tick."""
    pieces = np.sort(pieces, order=end)
    counts: Array = np.append(0, np.cumsum(pieces["events"]))[np.searchsorted(pieces[end], ticks)]
    return counts


def _uncounted_slices(
    plan: Plan, events: TimedEvents, view: Image | FrameView, timing: Timing
) -> TimeSlices:
    """Return the frames of a timing, whose work is divided as if events came at a steady rate."""
    count = plan.frames.frame_count
    mean = math.ceil(events.index["events"].sum() / count)
    slices = _time_slices(plan, events, view, timing, np.full(count, mean))
    return replace(slices, are_counted=False)


def _time_slices(
    plan: Plan, events: TimedEvents, view: Image | FrameView, timing: Timing, counts: Array
) -> TimeSlices:
    """Return the frames of a timing, which have about `counts` events."""
    stretches = timing.stretches(0, len(counts))
    folded = timing if isinstance(timing, Folded) else None
    return TimeSlices(
        path=events.path,
        index=frame_index(stretches.starts, stretches.stops, events=counts),
        shape=view.shape,
        dtype=view.dtype,
        shared=EventWork(plan.selection, view, folded),
        events=events,
        are_delays=folded is not None,
    )


def _view_source(plan: Plan, view: FrameView) -> FrameSource:
    source = plan.source
    if isinstance(source, TimedEvents):
        timing = plan.frames.timing
        assert timing is not None
        if _can_bound_frames(source, timing):
            return _uncounted_slices(plan, source, view, timing)
        totals = sum_totals(source, timing, plan.frames.frame_count, Totals(None), plan.workers)
        return _time_slices(plan, source, view, timing, counts=totals[:, 0])
    if isinstance(source, FramedEvents):
        return StoredFrames(
            path=source.path,
            index=source.index,
            shape=view.shape,
            dtype=view.dtype,
            shared=EventWork(plan.selection, view),
            events=source,
        )
    assert isinstance(source, FrameSource)
    return ReducedFrames(
        path=source.path,
        index=source.index,
        shape=view.shape,
        dtype=view.dtype,
        shared=view,
        frames=source,
    )
