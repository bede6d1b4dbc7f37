"""What the author of a format imports. docs/guides/writing-a-plugin.md is the guide.

A plugin says what its detector is, and where its events or its frames lie. Images, frames, scans,
spectra, laziness, masks, counting, `read_events` and the command line all follow from that.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np

from .core.events import decoded, detector
from .core.events.source import EventSource
from .core.frames.raw import RawFrames
from .core.frames.source import FrameSource
from .core.io import limits
from .core.io.errors import FormatError, salvage_or_raise, warn
from .core.io.files import DataFile
from .core.options.given import Options
from .core.plan.recording import Contents, FusedJob, Indexed, Recording, Unindexed
from .core.registry import ENTRY_POINT_GROUP, Plugin, plugins
from .core.routes.reader import Reader, file_reader_for
from .core.signal import units
from .core.signal.metadata import from_format, make_general_metadata, make_storable, merge_trees
from .core.signal.sidecar import read_sidecar
from .core.types import PathLike, Quantity

__all__ = ["Detector", "Events", "FormatError", "Frames", "reader", "warn"]


@dataclass(frozen=True, kw_only=True)
class Detector:
    """The detector that made a file.

    Parameters
    ----------
    width, height : int
        The pixels of one chip.
    chips : int, default 1
        With more than one, images get an axis over the chips, and events need the column ``chip``.
    pitch : str or pint.Quantity, optional
        The size of a pixel, such as ``"55 um"``.
    tick : str or pint.Quantity, default "1 ns"
        The unit of the column ``time``, such as ``"1 ps"``.
    frame_time : str or pint.Quantity, optional
        The time from one stored frame to the next.
    """

    width: int
    height: int
    chips: int = 1
    pitch: Quantity | None = None
    tick: Quantity = "1 ns"
    frame_time: Quantity | None = None


@dataclass(frozen=True, kw_only=True)
class Events:
    """A file of events, in pieces that decode independently.

    Parameters
    ----------
    detector : Detector
        The detector.
    pieces : sequence of (int, int)
        The range of bytes of each piece, in the order of the file. About a megabyte each is best.
        In a format with the column ``frame``, each piece is one frame.
    decode : callable
        Takes the bytes of a piece, and returns a dictionary with each column of the specification
        but ``frame``. ``time`` is in whole ticks. Any exception means that the piece is damaged.
        It runs on any thread or worker, so it must be a function that can be pickled.
    contexts : sequence, optional
        What each piece needs from outside its bytes, such as the clock at its start. It has one
        value for each piece, which can be pickled. The call is then ``decode(content, context)``.
    header : dict, optional
        What else the file holds. It becomes ``original_metadata``.
    fault : FormatError, optional
        What is wrong after the last piece. It is raised unless the user asked for salvage.
    """

    detector: Detector
    pieces: Sequence[tuple[int, int]]
    decode: Callable[..., Mapping[str, Any]]
    contexts: Sequence[Any] | None = None
    header: Mapping[str, Any] = field(default_factory=dict)
    fault: FormatError | None = None


@dataclass(frozen=True, kw_only=True)
class Frames:
    """A file of uncompressed frames, each stored chip by chip and row by row.

    Parameters
    ----------
    detector : Detector
        The detector.
    dtype : numpy.dtype or str
        The type of a pixel, with its byte order.
    starts : sequence of int
        The byte at which each frame begins. Frames beyond the file's end mean that it is cut short.
    header : dict, optional
        What else the file holds. It becomes ``original_metadata``.
    """

    detector: Detector
    dtype: Any
    starts: Sequence[int]
    header: Mapping[str, Any] = field(default_factory=dict)


def reader(name: str) -> Callable[[Callable[..., Events | Frames]], Reader]:
    """Return a decorator that makes a plugin's ``file_reader``.

    Parameters
    ----------
    name : str
        The name in the plugin's specification.

    Returns
    -------
    callable
        Takes a function that describes a file as `Events` or `Frames`, given its name and the
        specification's own options. Returns the reader, with every option that applies.
    """
    if name not in plugins():
        raise LookupError(f"no entry point in {ENTRY_POINT_GROUP} has a plugin named {name!r}")
    plugin = plugins()[name]

    def decorate(describe: Callable[..., Events | Frames]) -> Reader:
        @functools.wraps(describe)
        def open_file(filename: PathLike, options: Options) -> Contents:
            file = DataFile.at(filename)
            content = describe(filename, **options.own_values())
            opened = _OpenedFile(plugin, file, content, _check_detector(content.detector, file))
            if isinstance(content, Frames):
                return [opened.make_recording(_find_frames(opened, content, options.salvage))]
            return _find_events(opened, content, options)

        return file_reader_for(name)(open_file)

    return decorate


def _check_detector(given: Detector, file: DataFile) -> detector.Detector:
    shape: tuple[int, ...] = (int(given.height), int(given.width))
    limits.require_frame_shape(shape, file.path)
    limits.require_at_most(given.chips, limits.CHIPS, "the number of chips", file.path)
    if given.chips > 1:
        shape = (int(given.chips), *shape)
    pitch = unit = None
    if given.pitch is not None:
        pitch, unit = units.split(given.pitch, "pitch", "um")
    if unit == "um":
        unit = "µm"
    tick = Fraction(repr(units.magnitude(given.tick, "ns", "tick")))
    return detector.Detector(shape, pitch, unit, tick)


@dataclass(frozen=True)
class _OpenedFile:
    """A file that a plugin has described."""

    plugin: Plugin
    file: DataFile
    content: Events | Frames
    detector: detector.Detector

    def make_recording(self, source: FrameSource | EventSource) -> Recording:
        starts = None
        if (period := self.content.detector.frame_time) is not None:
            starts = np.arange(len(source)) * units.magnitude(period, "s", "frame_time")
        quantity = "Counts"
        if isinstance(source, EventSource) and "value" in source.measures:
            quantity = source.measures["value"].quantity
        header = make_storable(dict(self.content.header))
        mapped = from_format(self.plugin.name, header)
        return Recording(
            source=source,
            axes=self.detector.axes(),
            metadata=merge_trees(make_general_metadata(self.file.path, quantity), mapped),
            original_metadata={self.plugin.name: header},
            starts=starts,
            sidecar=read_sidecar(self.file.path),
        )


def _find_frames(opened: _OpenedFile, content: Frames, salvage: bool) -> RawFrames:
    """Return the frames up to the first that the file does not hold whole."""
    starts = np.array(content.starts, np.int64)
    frames = RawFrames.at(opened.file, starts, opened.detector.shape, np.dtype(content.dtype))
    is_whole = (starts >= 0) & (frames.index["stop"] <= opened.file.size)
    count = int(np.append(is_whole, False).argmin())
    if 0 < count == len(frames):
        return frames
    cause = "the file is cut short: the frame is not all there"
    salvage_or_raise(FormatError(opened.file.path, cause, f"frame {count}"), salvage, count)
    return frames.take(slice(count))


def _find_events(opened: _OpenedFile, content: Events, options: Options) -> Contents:
    columns = tuple(opened.plugin.columns)
    contexts = content.contexts
    if contexts is not None and len(contexts) != len(content.pieces):
        raise TypeError("the plugin's contexts must have one value for each piece")
    decoder = decoded.Decoder(opened.file, content.decode, columns, opened.detector, contexts)

    def guess() -> Recording:
        return opened.make_recording(decoded.guess_source(decoder, content.pieces))

    def index(job: FusedJob | None, *, keep_events: bool) -> Indexed:
        reduction = job.reduction if job else None
        source, was_read = decoded.index_pieces(
            decoder, content.pieces, content.fault, options.salvage, reduction, options.workers
        )
        return Indexed(opened.make_recording(source), job_ran=was_read and job is not None)

    if "frame" not in columns:
        return Unindexed(guess, index)
    if not len(content.pieces):
        raise content.fault or FormatError(opened.file.path, "the file holds no frames")
    return [_drop_lost_frames(index(None, keep_events=False).recording)]


def _drop_lost_frames(recording: Recording) -> Recording:
    """Return the recording without the frames that salvage could not decode, which it lists."""
    source = recording.source
    assert isinstance(source, EventSource)
    intact = source.index["lost"] == 0
    starts = recording.starts
    if starts is not None:
        starts = starts[intact]
    source = source.take(np.flatnonzero(intact))
    return replace(recording, source=source, intact=intact, starts=starts)
