"""What to sum during the pass that indexes a file, as planned from a guess of what it holds."""

import math

from ..events.source import TimedEvents
from ..execute.fused import FusedRun, prepare_counts, prepare_fused_run
from ..execute.signals import Delivery
from ..io import limits
from ..io.chunking import CHUNK_BYTES
from ..options.given import Options
from ..options.option import MATRIX, TABLE
from ..plan.plan import Plan, SetUp
from ..plan.recording import Unindexed, apply_sidecar
from ..types import PathLike
from ..views.frame_views import FrameView
from ..views.image import Image
from . import times, views
from .delays import finds_delays
from .hot_pixels import finds_hot_pixels
from .planner import plan_images, plan_pattern


def prepare_first_pass(
    file: Unindexed, options: Options, set_up: SetUp, filename: PathLike, delivery: Delivery
) -> FusedRun | None:
    """Return what can be summed while a file is indexed. An option that fits no guess may raise."""
    needs_counts = finds_hot_pixels(options)
    can_guess = _can_guess(file, options)
    if file.guess is None or not (needs_counts or can_guess):
        return None
    guess = apply_sidecar(file.guess())
    assert isinstance(guess.source, TimedEvents)
    run = None
    if can_guess:
        images = plan_images(guess, options, set_up, filename, is_guess=True)
        plan = _choose_first_job(images, options, delivery)
        if plan and (not needs_counts or _can_be_masked_later(plan)):
            holdoff = times.find_holdoff(guess.source, options) if plan.trigger else 0
            run = prepare_fused_run(plan, holdoff)
    if not needs_counts:
        return run
    source = set_up(guess, options).source
    if not isinstance(source, TimedEvents):  # the format has left it as it is
        source = guess.source
    counts = prepare_counts(source)
    return run.add_counts(counts) if run else counts


def _can_guess(file: Unindexed, options: Options) -> bool:
    """Tell whether the first job of a call can be planned before its file is indexed."""
    # Clusters need events in the order of time, and only the index tells where a run begins.
    if options.counting or options.run is not None:
        return False
    if options.use in (TABLE, MATRIX) or finds_delays(options):
        return False
    count = times.frames_asked_for(options)
    if options.trigger:
        if not file.feeds_triggers or options.time_window is not None:
            return False
        return count is None or count <= limits.FRAMES_OF_HITS
    if options.frame_time is None:
        return True
    return count is not None and count <= limits.FRAMES_OF_HITS


def _choose_first_job(images: Plan, options: Options, delivery: Delivery) -> Plan | None:
    """Return the first plan that a call would run, if that is to run during the pass."""
    if options.beam_center == "auto":
        return None if images.frames.is_open else plan_pattern(images)
    if options.view == "frame_spectra":
        assert isinstance(images.source, TimedEvents)
        if views.plan_bins(images.source, images.selection, options).range_of_window() is None:
            return None
    plan = views.add_view(images, options)
    if plan.frames.timing is None:
        return plan
    # An open map keeps every frame apart, which a sum of images is meant to avoid.
    is_summed = options.sum_frames or options.group_frames or options.fractions
    if plan.frames.is_open and is_summed and isinstance(plan.view, Image):
        return None
    if delivery is Delivery.EAGER:
        return plan
    if delivery is Delivery.LAZY or plan.chunks != "auto":
        return None
    return plan if _is_small_view(plan) else None


def _is_small_view(plan: Plan) -> bool:
    """Tell whether a result is no more than the chunk that a writer would hold of it."""
    view = plan.view
    if not isinstance(view, FrameView):
        return False
    frame_bytes = math.prod(view.shape) * view.dtype.itemsize
    if plan.frames.is_open:
        return view.axis is None
    return plan.frames.image_count * frame_bytes <= CHUNK_BYTES


def _can_be_masked_later(plan: Plan) -> bool:
    """Tell whether a plan's sums keep the pixels apart."""
    return isinstance(plan.view, Image) and plan.pixels.binning == 1
