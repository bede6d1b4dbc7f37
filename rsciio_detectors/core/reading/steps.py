"""What the options say is to be done to the events of every frame."""

from dataclasses import replace

from ..events.frames import Steps
from ..events.selection import Selection
from ..events.source import FramedEvents
from ..frames.ranges import frame_range
from ..frames.recording import Recording
from ..options.given import Options
from ..views.frame_views import FrameView
from ..views.image import Image
from ..views.spectra import spectrum_range


def image_steps(recording: Recording, options: Options) -> Steps:
    """Return the steps to images."""
    selection = Selection.of(recording.source, options, recording.mask(options.mask))
    return Steps(selection, Image.of(recording.source, options))


def view_steps(recording: Recording, options: Options) -> Steps:
    """Return the steps to a view of each frame."""
    source, steps = recording.source, image_steps(recording, options)
    selection, image, mask, spectrum = steps.selection, steps.view, None, None
    if options.view == "frame_spectra":
        if isinstance(source, FramedEvents):
            frames = frame_range(options, len(source))
            source = source.take(slice(frames.start, frames.stop))
        image, spectrum = replace(image, weight=None), spectrum_range(source, selection, options)
    elif not selection.needs_clusters:
        # A mask that no cluster depends on is quicker as a hole in the detectors.
        selection, mask = replace(selection, mask=None), selection.mask
    recording = replace(recording, upsampling=image.upsampling)
    return Steps(selection, FrameView.of(recording, options, mask, image, spectrum))
