"""Running a plan during the pass that indexes its file, which saves a second pass."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from ..events.delays.corrected import CorrectedEvents, CorrectingReduction
from ..events.pipeline import SelectingReduction
from ..events.source import Reduction, TimedEvents
from ..io import limits
from ..plan.plan import FusedSums, Plan
from ..types import Columns
from ..views.frame_views import FrameView
from ..views.image import Image, SummedImage
from .timed_sums import TimedSums, Totals, each_frame

_SUM_BYTES = 8


@dataclass(frozen=True)
class FusedRun:
    """The reduction of a plan that was made from a guess."""

    plan: Plan
    reduction: Reduction
    _sums: SummedImage | TimedSums
    _totals: TimedSums | None = None

    @property
    def source(self) -> TimedEvents:
        """The guessed source as its format made it, whose events the reduction takes."""
        source = self.plan.source
        assert isinstance(source, TimedEvents)
        return source.stored if isinstance(source, CorrectedEvents) else source

    def result_for(self, final: Plan) -> FusedSums | None:
        """Return the sums if the plan for the indexed file agrees with the guessed one.

        Both come from the same options, so they can differ only in the chips and the frames found.
        """
        assert isinstance(self.plan.source, TimedEvents) and isinstance(final.source, TimedEvents)
        if final.source.detector != self.plan.source.detector:
            return None
        if final.frames.range != self.plan.frames.range or final.frames.is_cut_short:
            return None
        if isinstance(self._sums, SummedImage):
            return FusedSums(self._sums.result())
        count = final.frames.frame_count
        if self._totals is None or count > len(self._totals.total):
            return FusedSums(self._sums.total)
        return FusedSums(self._sums.total, self._totals.total[:count])


def prepare_fused_run(plan: Plan, lazy: bool) -> FusedRun | None:
    """Return the run of a plan for a file that is not yet indexed, if that is worth it."""
    run = _prepare_sums(plan, lazy)
    if run and isinstance(plan.source, CorrectedEvents):
        return replace(run, reduction=CorrectingReduction(run.reduction, plan.source.delays))
    return run


def _prepare_sums(plan: Plan, lazy: bool) -> FusedRun | None:
    assert isinstance(plan.source, TimedEvents)
    view = plan.view
    frames = plan.frames
    detector = plan.source.detector
    if isinstance(view, Image) and frames.timing is None:
        image = SummedImage(view)
        return FusedRun(plan, SelectingReduction(image, plan.selection, detector), image)
    if lazy and frames.timing:
        return None
    if isinstance(view, FrameView):
        if frames.image_count * math.prod(view.shape) * _SUM_BYTES > limits.EAGER_BYTES:
            return None
        sums = TimedSums(view, frames)
        return FusedRun(plan, SelectingReduction(sums, plan.selection, detector), sums)
    if not isinstance(view, Image) or frames.timing is None:
        return None

    # Frames are summed in 64 bits, since their type is known only afterwards. For a result that is
    # larger than the file, that would take longer than the pass that it saves.
    binned = view.bin_pixels(plan.pixels.binning)
    if binned is None or binned.dtype.kind == "f":
        return None
    size = frames.image_count * math.prod(binned.shape) * _SUM_BYTES
    if size > os.path.getsize(plan.source.path):
        return None
    sums = TimedSums(binned, frames)
    # The type also allows for the frames beyond a scan, so there is room for some of those.
    with_room = each_frame(frames.timing, 2 * frames.frame_count)
    totals = TimedSums(Totals.for_weight(binned.weight), with_room)
    return FusedRun(
        plan, _Both(SelectingReduction(sums, plan.selection, detector), totals), sums, totals
    )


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
