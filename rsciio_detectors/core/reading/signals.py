"""From events to a signal dictionary."""

from contextlib import suppress
from dataclasses import replace

from ..events.frames import Steps, StoredFrames, TimeSlices
from ..events.pipeline import Selecting, reduce
from ..events.selection import Selection
from ..events.source import FramedEvents, Unindexed
from ..events.timing import Timing
from ..frames.ranges import frame_range, rearranges
from ..frames.recording import Recording
from ..frames.rendering import no_overflow
from ..frames.source import HeldFrames
from ..frames.stack import load_stack
from ..io.errors import collecting_warnings
from ..options.given import Options
from ..signal import units
from ..signal.axes import stack_axis
from ..signal.metadata import (
    DETECTOR,
    get_item,
    of_selected_frames,
    set_item,
    set_quantity,
    without_navigator,
)
from ..types import Tree
from ..views.image import Image, SummedImage
from ..views.spectra import load_spectra
from .runs import chosen_run


def load_unindexed(file: Unindexed, options: Options, lazy: bool) -> Tree:
    """Index a file of timed events, and where that is possible make the result in the same pass."""
    summed, reduction = None, None
    is_one_image = options.view == "image" and options.frame_time is None
    if is_one_image and not options.counting and options.run is None:
        # An option may not fit the guess and yet fit the file. If not, it is refused again below.
        with suppress(ValueError), collecting_warnings():
            guess = file.guess()
            selection = Selection.of(guess.source, options, guess.mask(options.mask))
            summed = SummedImage(Image.of(guess.source, options))
            reduction = Selecting(summed, selection, guess.source.detector)
    recording, guess_held = file.index(reduction, False)
    recording = recording.restored(has_frames=False)

    runs, source = recording.source.runs, chosen_run(recording.source, options)
    if runs > 1 and (
        options.run is None or options.run % runs
    ):  # the file's items are of the first
        for key in ("integration_time", "integration_time_units"):
            get_item(recording.metadata, DETECTOR, {}).pop(key, None)
    return load_events(
        replace(recording, source=source), options, lazy, summed if guess_held else None
    )


def load_events(
    recording: Recording, options: Options, lazy: bool, summed: SummedImage | None = None
) -> Tree:
    """Return the signal dictionary of events. `summed` is their image, if that is made already."""
    source = recording.source
    if (options.weight if options.view != "image" else options.bin_width) is not None:
        raise ValueError("weight applies to images, and bin_width to spectra")
    selection = Selection.of(source, options, recording.mask(options.mask))
    if options.view != "image":
        return _load_spectra(recording, selection, options, lazy)

    steps = Steps(selection, image := Image.of(source, options))
    quantity = image.weight.quantity if image.weight else source.counted
    recording = replace(recording, upsampling=image.upsampling)
    if isinstance(source, FramedEvents):
        is_as_stored = not options.counting and image.weight == source.measures.get("value")
        if not is_as_stored:
            recording.new_quantity = quantity
        short_cut = hasattr(source, "add_to") and is_as_stored and selection.keeps_unmasked
        # The short cut leaves the mask to be applied to the summed frames.
        options = options if short_cut else options.changed(mask=None)
        return load_stack(
            replace(recording, source=StoredFrames.of(source, steps, short_cut)), options, lazy
        )

    recording.new_quantity = quantity
    if timing := Timing.of(options, source.detector):
        recording = _sliced(recording, steps, timing, options)
    else:
        if summed is None:
            summed = SummedImage(image)
            with no_overflow(source):
                reduce(source, selection, summed, options.workers)
        recording.source = HeldFrames.of(summed.result()[None], source.path)
    return load_stack(recording, options.changed(mask=None, frame_time=None), lazy)


def _sliced(recording: Recording, steps: Steps, timing: Timing, options: Options) -> Recording:
    """Return the recording with its events cut into frames."""
    events, metadata = recording.source.in_time_order(), recording.metadata
    count = timing.frame_count(events, options)
    period, offset = (
        float(ticks * events.detector.tick / 10**9) for ticks in (timing.period, timing.offset)
    )
    set_quantity(metadata, f"{DETECTOR}.exposure_per_frame", units.tidy(period), "s")
    set_quantity(metadata, f"{DETECTOR}.integration_time", units.tidy(period * count), "s")
    set_item(metadata, f"{DETECTOR}.frames", count)
    leading = [stack_axis(count, period, offset)] if count > 1 else []
    return replace(
        recording,
        source=TimeSlices.of(events, steps, timing, count, options.workers),
        leading=None if options.navigation_shape else leading,
    )


def _load_spectra(recording: Recording, selection: Selection, options: Options, lazy: bool) -> Tree:
    source = recording.source
    if isinstance(source, FramedEvents):
        frames = frame_range(options, len(source))
        metadata = of_selected_frames(recording.metadata, len(source), len(frames))
        part = source.take(slice(frames.start, frames.stop))
        recording = replace(recording, source=part, metadata=without_navigator(metadata))
        options = options.changed(first_frame=None, last_frame=None)
    if rearranges(options) or options.frame_time is not None:
        raise ValueError(f"view={options.view!r} has no frames to cut, sum or arrange")
    Timing.of(options, source.detector)  # which refuses the options that need frame_time
    return load_spectra(recording, selection, options, lazy)
