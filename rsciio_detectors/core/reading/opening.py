"""From what a format's function returns to a recording that is ready for the options."""

from dataclasses import replace
from typing import Any

from ..events.source import Reduction, TimedEvents, Unindexed
from ..frames.raw import RawArray
from ..frames.recording import Recording
from ..frames.stack import raw_as_frames
from ..io.errors import FormatError
from ..options.given import Options
from ..signal.metadata import DETECTOR, get_item
from .gaps import with_lost_frames

Content = Recording | Unindexed


def contents_of(opened: list[Recording] | Unindexed) -> list[Content]:
    """Return what a file holds: one item for each signal."""
    return [opened] if isinstance(opened, Unindexed) else list(opened)


def restored(recording: Recording, options: Options, as_frames: bool) -> tuple[Recording, Options]:
    """Return a recording with its sidecar laid over it, and the options that then hold."""
    options = options.changed(**recording.implied_options)
    recording = with_lost_frames(recording, options).restored()
    if as_frames and isinstance(recording.source, RawArray):
        size: Any = options.pixel_size
        recording = raw_as_frames(recording, options)
        options = options.changed(pixel_size=size[:2] if isinstance(size, tuple | list) else size)
    return recording, options


def indexed(
    file: Unindexed, options: Options, reduction: Reduction | None
) -> tuple[Recording, bool]:
    """Return the recording of the chosen run, and whether the reduction has all its events."""
    recording, guess_held = file.index(reduction, False)
    recording = recording.restored(has_frames=False)
    runs, source = recording.source.runs, chosen_run(recording.source, options)
    if runs > 1 and (options.run is None or options.run % runs):  # the items are of the first run
        for key in ("integration_time", "integration_time_units"):
            get_item(recording.metadata, DETECTOR, {}).pop(key, None)
    return replace(recording, source=source), guess_held


def chosen_run(source: TimedEvents, options: Options) -> TimedEvents:
    """Return the events of the run that was asked for, with the chosen edge of its triggers."""
    chosen, edge = _of_run(source, options), None
    if options.trigger and source.triggers:
        triggers = source.triggers.of_run((options.run or 0) % source.runs)
        edge = triggers.chosen(options.trigger, source.path)
    return replace(chosen, triggers=None, edge=edge)


def _of_run(source: TimedEvents, options: Options) -> TimedEvents:
    """Return the events of the run that was asked for, or of all where their clocks may differ."""
    run, runs = options.run, source.runs
    if run is None:
        of_time = options.frame_time, options.time_window, options.trigger
        if runs > 1 and any(each is not None for each in of_time):
            cause = f"the file has {runs} runs, each with its own clock"
            raise FormatError(source.path, f"{cause}: pick one with run=0, run=1, ...")
        return source
    if run not in range(-runs, runs):
        raise ValueError(f"run={run!r} is none of the file's {runs} runs, which count from 0")
    return source.take(source.index["run"] == run % runs)
