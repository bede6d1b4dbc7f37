"""Running a plan during the pass that indexes its file, which saves a second pass."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..events.delays.corrected import CorrectedEvents, CorrectingReduction
from ..events.pipeline import SelectingReduction
from ..events.source import Reduction, TimedEvents
from ..events.times.timing import Folded, Pulsed, Regular, Timing, Triggered
from ..events.times.trigger_feed import TriggerFeed
from ..io import limits
from ..maps.frame_map import FrameMap
from ..plan.plan import FusedSums, Plan
from ..types import Array, Columns
from ..views.frame_views import FrameView
from ..views.image import Image, SummedImage
from .timed_sums import TimedSums, Totals, each_frame
from .triggered_sums import DelayReduction, LineSums

_SUM_BYTES = 8
_OPEN_VIEW_BYTES = 256 * limits.MiB
"""The room for a view whose frames only the pass can count. Unused pages of it take no memory."""
_OPEN_DELAYS = 2**17
"""The most frames of delay that are allowed for then."""


@dataclass(frozen=True)
class _ImageRun:
    """The sum of all events that a guessed plan selects."""

    plan: Plan
    image: SummedImage

    def result_for(self, final: Plan) -> FusedSums | None:
        if final.selection.mask and not self.plan.selection.mask:  # it has been found since
            self.image.apply_mask(final.selection.mask)
        return FusedSums(self.image.result())


@dataclass(frozen=True)
class _FramesRun:
    """The sums of the frames of a guessed plan."""

    plan: Plan
    frames: FrameMap
    """The plan's own, or if that is open, as many single frames as there is room for."""
    sums: TimedSums
    totals: TimedSums | None

    def result_for(self, final: Plan) -> FusedSums | None:
        if final.frames.is_truncated:
            return None
        sums = self.sums.total
        if self.plan.frames.is_open:
            if final.frames.stop > self.frames.stop:
                return None
            sums = _group_frames(sums, final.frames)
        elif final.frames.range != self.frames.range:
            return None
        if final.selection.mask and not self.plan.selection.mask:
            final.selection.mask(sums)
        count = final.frames.frame_count
        if self.totals is None or count > len(self.totals.total):
            return FusedSums(sums)
        return FusedSums(sums, self.totals.total[:count])


def _group_frames(sums: Array, frames: FrameMap) -> Array:
    """Return the images of a frame map, given the sums of each single frame."""
    members = frames.members(0, frames.image_count)
    if frames.is_even and frames.frames_per_image == 1:
        return sums[members.rows].copy()
    images = np.zeros((frames.image_count, *sums.shape[1:]), sums.dtype)
    np.add.at(images, members.slots, sums[members.rows])
    return images


@dataclass(frozen=True)
class FusedRun:
    """What is summed during the pass, from plans that were made from a guess."""

    source: TimedEvents
    """The guessed source as its format made it, whose events the reduction takes."""
    reduction: Reduction
    sums: _ImageRun | _FramesRun | None = None
    counts: SummedImage | None = None
    """Those of all events, from which hot pixels are found."""
    triggers: TriggerFeed | None = None
    delays: DelayReduction | None = None
    clock_shift: int = 0
    """The ticks that the pass turns out to have left out of every time."""

    def add_counts(self, counts: "FusedRun") -> "FusedRun":
        """Return the run that also does what one from `prepare_counts` does."""
        reduction = _Both(counts.reduction, self.reduction)
        return replace(self, reduction=reduction, counts=counts.counts)

    def counts_for(self, final: Plan) -> Array | None:
        """Return the counts of each pixel, if they are those of the final plan's source."""
        if self.counts is None or not self._has_detector_of(final):
            return None
        stored = final.recording.source
        assert isinstance(stored, TimedEvents)
        is_one_of_several_runs = stored.runs > 1 and final.acquisition is not None
        return None if is_one_of_several_runs else self.counts.result()

    def longest_delay_for(self, timing: Timing) -> int | None:
        """Return the longest delay of any event, if the pass has had the final triggers."""
        if self.delays is None or not self._had_times_of(timing):
            return None
        return self.delays.longest_delay

    def result_for(self, final: Plan) -> FusedSums | None:
        """Return the sums if the plan for the indexed file agrees with the guessed one.

        Both come from the same options, so they can differ only in what the pass has found: the
        chips, the frames, the triggers and the clock.
        """
        if self.sums is None or not self._has_detector_of(final):
            return None
        if not self._had_times_of(final.frames.timing):
            return None
        return self.sums.result_for(final)

    def _has_detector_of(self, final: Plan) -> bool:
        assert isinstance(final.source, TimedEvents)
        return final.source.detector == self.source.detector

    def _had_times_of(self, timing: Timing | None) -> bool:
        if self.triggers and isinstance(timing, Triggered | Pulsed | Folded):
            return self.triggers.was_right(timing.edge, self.clock_shift)
        return not (self.clock_shift and "tick" in self.reduction.wanted)


def prepare_counts(source: TimedEvents) -> FusedRun:
    """Return the run that counts all events of each pixel."""
    counts = SummedImage(Image(source.detector, None))
    return FusedRun(source, counts, counts=counts)


def prepare_fused_run(plan: Plan, holdoff: int = 0) -> FusedRun | None:
    """Return the run of a plan for a file that is not yet indexed, if that is worth it.

    `holdoff` is that of its triggers, in their steps.
    """
    source = plan.source
    assert isinstance(source, TimedEvents)
    run: FusedRun | None
    if isinstance(plan.view, Image) and plan.frames.timing is None:
        image = SummedImage(plan.view)
        reduction = SelectingReduction(image, plan.selection, source.detector)
        run = FusedRun(source, reduction, _ImageRun(plan, image))
    else:
        run = _prepare_frames(plan, source, holdoff)
    if run and isinstance(source, CorrectedEvents):
        correcting = CorrectingReduction(run.reduction, source.delays)
        return replace(run, source=source.stored, reduction=correcting)
    return run


def _prepare_frames(plan: Plan, source: TimedEvents, holdoff: int) -> FusedRun | None:
    view = plan.view
    if isinstance(view, Image):
        view = view.bin_pixels(plan.pixels.binning)
        if view is None or view.dtype.kind == "f":
            return None
    elif not isinstance(view, FrameView):
        return None
    frames = _fit_frames(plan.frames, view, source.path)
    if frames is None:
        return None

    timing = frames.timing
    feed = None
    if plan.trigger and isinstance(timing, Triggered | Pulsed | Folded):
        feed = TriggerFeed(plan.trigger.name, timing, holdoff)
    sums = _prepare_sums(view, frames, feed)
    reduction: Reduction = SelectingReduction(sums, plan.selection, source.detector)
    totals = None
    if isinstance(view, Image):
        assert timing is not None
        # The type also allows for the frames beyond a scan, so there is room for some of those.
        with_room = each_frame(timing, 2 * frames.frame_count)
        totals = _prepare_sums(Totals.for_weight(view.weight), with_room, feed)
        reduction = _Both(reduction, totals)
    delays = None
    if feed and isinstance(timing, Folded):
        reduction = delays = DelayReduction(reduction, timing, feed)
    run = _FramesRun(plan, frames, sums, totals)
    return FusedRun(source, reduction, run, triggers=feed, delays=delays)


def _fit_frames(frames: FrameMap, view: Image | FrameView, path: str) -> FrameMap | None:
    """Return the frames to sum during the pass, or None if they would take too much memory."""
    most_bytes = limits.EAGER_BYTES
    if isinstance(view, Image):
        # Frames are summed in 64 bits, since their type is known only afterwards. For a result
        # that is larger than the file, that would take longer than the pass that it saves.
        most_bytes = min(most_bytes, os.path.getsize(path))
    elif frames.is_open:
        most_bytes = min(most_bytes, _OPEN_VIEW_BYTES)
    room = most_bytes // (math.prod(view.shape) * _SUM_BYTES)
    if not frames.is_open:
        return frames if frames.image_count <= room else None
    assert frames.timing is not None
    if isinstance(frames.timing, Folded):
        room = min(room, _OPEN_DELAYS)
    return each_frame(frames.timing, room) if room else None


def _prepare_sums(
    view: Image | FrameView | Totals, frames: FrameMap, feed: TriggerFeed | None
) -> TimedSums:
    timing = frames.timing
    if isinstance(timing, Folded):  # a `DelayReduction` makes the delays the ticks
        delays: Regular = timing.delays
        return TimedSums(view, replace(frames, timing=delays))
    if feed:
        return LineSums(view, frames, feed)
    return TimedSums(view, frames)


class _Both:
    """Two reductions that share a pass."""

    def __init__(self, first: Reduction, second: Reduction) -> None:
        self._reductions = (first, second)
        self.wanted = first.wanted | second.wanted

    def partial(self, pieces: Iterator[Columns]) -> list[list[Any]]:
        # A piece is valid only until the next comes, so both take it at once.
        return [[each.partial(iter([piece])) for each in self._reductions] for piece in pieces]

    def merge(self, partial: list[list[Any]]) -> None:
        for of_piece in partial:
            for reduction, result in zip(self._reductions, of_piece, strict=True):
                reduction.merge(result)
