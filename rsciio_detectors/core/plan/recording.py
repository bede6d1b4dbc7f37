"""The facts of one file: its data, and all that is known about them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

from ..events.source import EventSource, Measure, Reduction, TimedEvents
from ..events.times.trigger_feed import TriggerFeed
from ..frames.raw import RawFrames
from ..frames.source import FrameSource
from ..io.errors import warn
from ..io.raw_array import RawArray
from ..signal.attached import remove_navigator
from ..signal.axes import Axis, assign_roles, shape_of
from ..signal.metadata import copy_of
from ..signal.sidecar import Sidecar
from ..types import Array, Tree

AnySource = RawArray | FrameSource | EventSource


@dataclass(frozen=True, kw_only=True, eq=False)
class Recording:
    """One signal of a file, as the file and its sidecar have it. No option has shaped it."""

    source: AnySource
    axes: list[Axis]
    """The axes of one frame. A format gives all axes of a raw array here."""
    metadata: Tree
    original_metadata: Tree
    navigation_axes: list[Axis] | None = None
    """The axes over the frames, where the file or its sidecar states them."""
    starts: Array | None = None
    """When each frame of the source began, in seconds."""
    durations: Array | None = None
    """How long each was exposed, where the file states that for each."""
    doses: Array | None = None
    """The dose of each, where the file states that for each."""
    intact: Array | None = None
    """After salvage, True for each frame of the file that the source has."""
    measures: Mapping[str, Measure] = field(default_factory=dict)
    """What the values of plain frames are. A source of events has its own."""
    length_unit: str | None = None
    """The unit of the file's own lengths, to which a user's are converted."""
    sidecar: Sidecar | None = field(default=None, repr=False)

    @property
    def frame_count(self) -> int:
        """The number of stored frames, lost ones included."""
        if self.intact is not None:
            return len(self.intact)
        if isinstance(self.source, RawArray):
            return math.prod(shape_of(self.navigation_axes or []))
        return len(self.source)


def apply_sidecar(recording: Recording) -> Recording:
    """Return what a format has found with its sidecar laid over it, and a role for each axis."""
    if recording.intact is not None and recording.intact.all():
        recording = replace(recording, intact=None)
    if recording.sidecar is not None:
        recording = _restore(recording, recording.sidecar)

    if isinstance(recording.source, RawArray):
        axes = assign_roles(recording.axes)
        navigated = sum(axis.navigate for axis in axes)
        return replace(recording, navigation_axes=axes[:navigated], axes=axes[navigated:])
    navigation_axes = recording.navigation_axes or []
    axes = assign_roles([*navigation_axes, *recording.axes])
    recording = replace(recording, axes=axes[len(navigation_axes) :])
    if recording.navigation_axes is None:
        return recording
    return replace(recording, navigation_axes=axes[: len(navigation_axes)])


def _restore(recording: Recording, sidecar: Sidecar) -> Recording:
    metadata, original = sidecar.restore(recording.metadata, recording.original_metadata)
    metadata = copy_of(metadata)
    if isinstance(recording.source, TimedEvents):
        # The file has no frames, so the saved axes and type are those of some result.
        remove_navigator(metadata)
        return replace(recording, metadata=metadata, original_metadata=original, sidecar=None)
    fitted = _with_saved_axes(recording, sidecar.axes)
    if fitted is None:
        warn("the sidecar describes data of another shape, and is ignored")
        return replace(recording, sidecar=None)
    return replace(fitted, metadata=metadata, original_metadata=original)


def _with_saved_axes(recording: Recording, axes: list[Axis]) -> Recording | None:
    """Return the recording with the sidecar's axes, or None if they do not fit the data."""
    shape = shape_of(axes)
    source = recording.source
    if isinstance(source, RawArray):
        has_same_images = not source.transposed or shape[-2:] == source.shape[-2:]
        if math.prod(shape) != math.prod(source.shape) or not has_same_images:
            return None
        return replace(recording, source=replace(source, shape=shape), axes=axes)
    depth = len(recording.axes)
    if shape[-depth:] != shape_of(recording.axes):
        return None
    if math.prod(shape[:-depth]) != recording.frame_count:
        return None
    return replace(recording, axes=axes[-depth:], navigation_axes=axes[:-depth])


def as_stack_of_images(recording: Recording, raw: RawArray) -> Recording:
    """Return the recording of a raw array with two signal axes as one of its images."""
    return replace(recording, source=RawFrames.of(raw), sidecar=None)


@dataclass(frozen=True)
class FusedJob:
    """A reduction that is to run during the pass that indexes a file."""

    source: TimedEvents
    """The guessed source that it was made for, with its layout and its calibration."""
    reduction: Reduction
    is_only_job: bool
    """Whether nothing else will be read with this index."""
    triggers: TriggerFeed | None = None
    """What is to get the triggers, each before the events that follow it."""


class Indexed(NamedTuple):
    """What the pass over a file gives."""

    recording: Recording
    job_ran: bool
    """Whether the fused job got every event, each with its final time less `clock_shift`."""
    clock_shift: int = 0


class IndexPass(Protocol):
    """Makes the pass over a file of timed events, unless an earlier call has left its index."""

    def __call__(self, job: FusedJob | None, *, keep_events: bool) -> Indexed:
        """With `keep_events`, all events will be read next, so it may keep what it decodes."""


@dataclass(frozen=True)
class Unindexed:
    """A file of timed events, whose chips, runs and times only a pass over it can tell."""

    guess: Callable[[], Recording] | None
    """Returns what its first piece suggests. It is None if the pass can run no job."""
    index: IndexPass
    scan: Mapping[str, object] = field(default_factory=dict)
    """The options that cut the events into the scan that the file states."""
    feeds_triggers: bool = False
    """Whether the pass can run a job with triggers. The guess then has some of every edge."""


Contents = list[Recording] | Unindexed
"""What a format finds in a file: a recording for each signal, or timed events."""
