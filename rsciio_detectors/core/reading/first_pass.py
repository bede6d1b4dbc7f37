"""Making the result of timed events during the pass that indexes their file."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass

from ..events.frames import Steps
from ..events.pipeline import Selecting
from ..events.source import Reduction, Unindexed
from ..events.sums import FrameSums, Together, Totals
from ..events.timing import Timing, frames_asked_for
from ..frames.ranges import Groups, groups_of
from ..frames.recording import Recording
from ..io import limits
from ..io.errors import collecting_warnings, warn
from ..options.given import Options
from ..options.table import FRAME_VIEWS
from ..views.image import SummedImage
from ..views.spectra import spectrum_bins
from .hot_pixels import finds_hot_pixels
from .opening import indexed
from .steps import image_steps, view_steps


@dataclass
class FirstPass:
    """What was summed while a file was indexed."""

    image: SummedImage | None = None
    frames: FrameSums | None = None
    totals: FrameSums | None = None
    view_steps: Steps | None = None

    def frames_for(self, groups: Groups) -> FrameSums | None:
        """Return the sums of the frames, unless salvage has left fewer of them."""
        if self.frames is None or self.frames.groups.stop != groups.stop:
            return None
        return self.frames


def indexed_and_summed(
    file: Unindexed, options: Options, lazy: bool
) -> tuple[Recording, FirstPass]:
    """Index a file, and sum its events on the way where that needs nothing from the index."""
    made, reduction = FirstPass(), None
    messages: list[str] = []
    # Clusters need events in the order of time, and only the index tells where a run begins.
    needs_index = options.counting or options.run is not None or options.trigger
    if file.guess and not (needs_index or finds_hot_pixels(options)):
        # An option may not fit the guess and yet fit the file. If not, it is refused again later.
        with suppress(ValueError), collecting_warnings() as messages:
            reduction = _reduction(file.guess().restored(has_frames=False), options, lazy, made)
    recording, guess_held = indexed(file, options, reduction)
    if not guess_held:
        return recording, FirstPass()
    for message in messages:
        warn(message)
    return recording, made


def _reduction(guess: Recording, options: Options, lazy: bool, made: FirstPass) -> Reduction | None:
    detector = guess.source.detector
    timing = Timing.of(options, guess.source)
    if options.view == "image" and timing is None:
        steps = image_steps(guess, options)
        made.image = SummedImage(steps.view)
        return Selecting(made.image, steps.selection, detector)

    count = 1 if timing is None else frames_asked_for(options)
    if count is None or count > limits.FRAMES_OF_HITS or (lazy and timing):
        return None
    with collecting_warnings():  # which depend on the number of frames that the pass finds
        groups = groups_of(options, count)
    if options.view in FRAME_VIEWS:
        if options.view == "frame_spectra":
            selection = image_steps(guess, options).selection
            if None in spectrum_bins(guess.source, selection, options).window:
                return None
        steps = made.view_steps = view_steps(guess, options)
        if groups.count * math.prod(steps.view.shape) * 8 > limits.EAGER_BYTES:
            return None
        made.frames = FrameSums(steps.view, timing, groups)
        return Selecting(made.frames, steps.selection, detector)
    if options.view != "image" or timing is None:
        return None

    # Frames are summed in 64 bits, since their type is known only afterwards. For a result that is
    # larger than the file, that would cost more than the pass that it saves.
    steps = image_steps(guess, options)
    image = steps.view.binned(options.binning)
    if image is None or image.dtype.kind == "f":
        return None
    if groups.count * math.prod(image.shape) * 8 > os.path.getsize(guess.source.path):
        return None
    made.frames = FrameSums(image, timing, groups)
    # The type also allows for the frames beyond a scan, so there is room for some of those.
    made.totals = FrameSums(Totals.of(image.weight), timing, Groups(0, 2 * count, 1))
    return Together(Selecting(made.frames, steps.selection, detector), made.totals)
