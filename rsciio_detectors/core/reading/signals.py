"""From an opened file to a signal dictionary."""

from dataclasses import replace

import numpy as np

from ..events.source import FramedEvents, Unindexed
from ..events.timing import Timing
from ..frames.ranges import frame_range, rearranges
from ..frames.raw import RawArray
from ..frames.recording import Recording
from ..frames.stack import load_raw, load_stack, needs_frames
from ..io.errors import collecting_warnings
from ..options.given import Options
from ..options.table import FRAME_VIEWS
from ..signal.metadata import copy_of, of_selected_frames, without_navigator
from ..types import Tree
from ..views.spectra import load_spectra
from .attached import with_attached
from .first_pass import FirstPass, indexed_and_summed
from .frames import as_frames, load_view
from .hot_pixels import with_hot_pixels
from .opening import Content, restored
from .steps import image_steps


def load(content: Content, options: Options, lazy: bool) -> Tree:
    """Apply the options to one signal of a file."""
    options = with_beam_center(content, options)
    if isinstance(content, Unindexed):
        recording, made = indexed_and_summed(content, options, lazy)
    else:
        (recording, options), made = restored(content, options, needs_frames(options)), FirstPass()
    recording, options = with_hot_pixels(recording, options)
    signal = _signal(replace(recording, metadata=copy_of(recording.metadata)), options, lazy, made)
    return with_attached(signal, recording, options)


def _signal(recording: Recording, options: Options, lazy: bool, made: FirstPass) -> Tree:
    if isinstance(recording.source, RawArray):
        return load_raw(recording, options, lazy)
    if options.view in FRAME_VIEWS:
        return load_view(recording, options, bool(lazy), made)
    if options.view != "image":
        return _load_spectra(recording, options, bool(lazy))
    recording, options, frames = as_frames(recording, options, made)
    return load_stack(recording, options, lazy, frames)


def with_beam_center(content: Content, options: Options) -> Options:
    """Return the options with "auto" replaced by the centroid of the summed frames."""
    if options.beam_center != "auto":
        return options
    plain = dict.fromkeys(("view", "beam_center", "binning", "detector", "scan_step", "chunks"))
    stored = content if isinstance(content, Unindexed) else replace(content, turn=None)
    with collecting_warnings():  # the load itself gives them again
        pattern = np.asarray(load(stored, options.changed(sum_frames=True, **plain), False)["data"])
    if pattern.ndim != 2:
        raise ValueError("beam_center needs one image: give layout= to assemble the chips")
    pattern = np.where(np.isfinite(pattern), pattern, 0).astype(np.float64)
    if not pattern.sum() > 0:
        raise ValueError('beam_center="auto" needs frames with counts in them; give (x, y)')
    profiles = pattern.sum(0), pattern.sum(1)
    centroid = (np.average(np.arange(len(profile)), weights=profile) for profile in profiles)
    x, y = (float((place + 0.5) / options.upsampling - 0.5) for place in centroid)
    return options.changed(beam_center=(x, y))


def _load_spectra(recording: Recording, options: Options, lazy: bool) -> Tree:
    source, selection = recording.source, image_steps(recording, options).selection
    if isinstance(source, FramedEvents):
        frames = frame_range(options, len(source))
        metadata = of_selected_frames(recording.metadata, len(source), len(frames))
        part = source.take(slice(frames.start, frames.stop))
        recording = replace(recording, source=part, metadata=without_navigator(metadata))
        options = options.changed(first_frame=None, last_frame=None)
    if rearranges(options) or options.frame_time is not None or options.trigger:
        raise ValueError(f"view={options.view!r} has no frames to cut, sum or arrange")
    Timing.of(options, source)  # which refuses the options that need frame_time
    return load_spectra(recording, selection, options, lazy)
