"""From what a plugin says of a file to the source of its frames or its events."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.events.decoded_index import EventPieces, index_timed_pieces
from ..core.events.decoder import Decoder
from ..core.events.source import EventSource
from ..core.frames.decoded import DecodedFrames
from ..core.frames.pieces import PieceFunction, index_frames
from ..core.frames.raw import RawFrames
from ..core.io import limits
from ..core.io.errors import FormatError, OptionError, salvage_or_raise
from ..core.io.files import DataFile
from ..core.options.given import Options
from ..core.options.option import TABLE
from ..core.plan.plan import Setup
from ..core.plan.recording import Contents, FusedJob, Indexed, Recording, Unindexed
from ..core.types import Array
from .description import Events, Frames
from .recordings import OpenedFile


class _WholePieces(NamedTuple):
    """The pieces up to the first that the file does not hold whole."""

    starts: Array
    stops: Array
    fault: FormatError | None
    """What is wrong after them."""


def find_frames(opened: OpenedFile, content: Frames, options: Options) -> Recording:
    """Return the recording of dense frames. Only salvage decodes any."""
    if content.starts is None:
        return _find_decoded_frames(opened, content, options)
    if content.pieces is not None or content.decode or content.frames_per_piece is not None:
        raise TypeError("the plugin's Frames must have either starts, or pieces and decode")
    starts = np.array(content.starts, np.int64)
    frames = RawFrames.at(opened.file, starts, opened.detector.shape, np.dtype(content.dtype))
    is_whole = (starts >= 0) & (frames.index["stop"] <= opened.file.size)
    count = int(np.append(is_whole, False).argmin())
    fault = content.fault
    if count < len(frames) or not (count or fault):
        cause = "the file is truncated: the frame is incomplete"
        fault = FormatError(opened.file.path, cause, f"frame {count}")
    if fault:
        salvage_or_raise(fault, options.salvage, count)
    return opened.arrange_frames(frames.take(slice(count)), count, options.salvage)


def _find_decoded_frames(opened: OpenedFile, content: Frames, options: Options) -> Recording:
    if content.pieces is None or content.decode is None:
        raise TypeError("the plugin's Frames must have either starts, or pieces and decode")
    _require_one_for_each_piece(content.contexts, content.pieces, "contexts")
    whole = _find_whole_pieces(opened.file, content.pieces, content.fault)
    index = _index_frames(opened.file, whole, content.pieces, content.frames_per_piece)
    stored_type = np.dtype(content.dtype)
    frames = DecodedFrames(
        path=opened.file.path,
        index=index,
        shape=opened.detector.shape,
        dtype=stored_type.newbyteorder("="),
        function=PieceFunction(opened.file, content.decode, content.contexts),
        stored_type=stored_type,
    )
    faults = []
    if options.salvage:
        damage = frames.find_damage(options.workers)
        faults = list(damage.values())
        frames = frames.take(np.flatnonzero(~np.isin(index["piece"], list(damage))))
    if whole.fault:
        faults.append(whole.fault)
    if faults:
        salvage_or_raise(faults, options.salvage, len(frames))
    return opened.arrange_frames(frames, len(index), options.salvage)


def find_events(opened: OpenedFile, content: Events, options: Options) -> Contents:
    """Return the recording of events in frames, or the means to index events with times."""
    _require_one_for_each_piece(content.contexts, content.pieces, "contexts")
    is_framed = "frame" in opened.plugin.columns
    unfit: tuple[str, ...] = ("time_ranges", "counts")
    if not is_framed:
        unfit = ("frames_per_piece", "frame_times", "most_per_pixel")
    for name in unfit:
        if getattr(content, name) is not None:
            raise TypeError(
                f"the plugin's {name} does not apply to the columns of its specification"
            )

    columns = list(opened.plugin.columns)
    if is_framed and content.frames_per_piece is None:
        columns.remove("frame")
    function = PieceFunction(opened.file, content.decode, content.contexts)
    decoder = Decoder(function, tuple(columns), opened.detector, int(content.detector.subpixels))
    whole = _find_whole_pieces(opened.file, content.pieces, content.fault)
    if not is_framed:
        index = index_timed_pieces(whole.starts, whole.stops)
        pieces = EventPieces(decoder, index, whole.fault, content.value_type)
        return _find_timed_events(opened, content, pieces, options)

    if content.most_per_pixel is not None and content.most_per_pixel < 1:
        raise TypeError("the plugin's most_per_pixel must be at least 1")
    index = _index_frames(opened.file, whole, content.pieces, content.frames_per_piece)
    pieces = EventPieces(decoder, index, whole.fault, content.value_type)
    source = pieces.make_framed_source(content.most_per_pixel, options.salvage, options.workers)
    return [opened.arrange_frames(source, len(index), options.salvage)]


def _find_timed_events(
    opened: OpenedFile, content: Events, pieces: EventPieces, options: Options
) -> Unindexed:
    scan = opened.state_timed_scan()
    if (content.time_ranges is None) != (content.counts is None):
        raise TypeError("the plugin must state both time_ranges and counts, or neither")
    # Salvage has to find the damaged pieces, which only the pass can.
    if content.time_ranges is not None and not options.salvage:
        counts, ranges = _check_stated_index(opened.file, content, len(pieces.index))
        recording = opened.make_recording(pieces.make_stated_source(counts, ranges))
        return Unindexed(None, lambda job, *, keep_events: Indexed(recording, job_ran=False), scan)

    def guess() -> Recording:
        return opened.make_recording(pieces.guess_timed_source())

    def index(job: FusedJob | None, *, keep_events: bool) -> Indexed:
        if keep_events:
            pieces.decoder.function.cache.lift_limit()
        if job is None:
            source, _ = pieces.index_timed_source(options.salvage, options.workers)
            return Indexed(opened.make_recording(source), job_ran=False)
        decoder = replace(pieces.decoder, detector=job.source.detector)
        source, was_read = replace(pieces, decoder=decoder).index_timed_source(
            options.salvage, options.workers, job.reduction, keep=not job.is_only_job
        )
        # The job has summed whole numbers if the first piece had those.
        job_ran = was_read and source.measures == job.source.measures
        return Indexed(opened.make_recording(source.upsample(1)), job_ran)

    return Unindexed(guess, index, scan)


def _check_stated_index(file: DataFile, content: Events, whole: int) -> tuple[Array, Array]:
    """Return the counts and the ranges of ticks of the first `whole` pieces."""
    _require_one_for_each_piece(content.time_ranges, content.pieces, "time_ranges")
    _require_one_for_each_piece(content.counts, content.pieces, "counts")
    # As floats, numbers from a damaged header cannot wrap.
    counts = np.array(content.counts, np.float64)[:whole]
    low, high = np.array(content.time_ranges, np.float64).reshape(-1, 2)[:whole].T
    is_sound = (low > -limits.TICKS) & (low <= high) & (high < limits.TICKS)
    is_sound &= (counts > 0) & (counts < 2**32)
    is_sound |= counts == 0
    if not is_sound.all():
        cause = "the stated event count or time range is impossible"
        raise FormatError(file.path, cause, f"piece {is_sound.argmin()}")
    ranges = np.zeros((whole, 2), np.int64)
    filled = counts > 0
    ranges[filled] = np.array(content.time_ranges, object).reshape(-1, 2)[:whole][filled]
    return counts.astype(np.int64), ranges


def _require_one_for_each_piece(
    values: Sequence[object] | None, pieces: Sequence[tuple[int, int]], name: str
) -> None:
    if values is not None and len(values) != len(pieces):
        raise TypeError(f"the plugin's {name} must have one value for each piece")


def _find_whole_pieces(
    file: DataFile, pieces: Sequence[tuple[int, int]], fault: FormatError | None
) -> _WholePieces:
    starts, stops = np.array(pieces, np.int64).reshape(-1, 2).T
    is_whole = (starts >= 0) & (starts <= stops) & (stops <= file.size)
    count = int(np.append(is_whole, False).argmin())
    if count < len(starts):
        cause = f"the file is truncated: its data should end at byte {stops.max()}"
        if stops[count] <= file.size:
            cause = f"piece {count} has the impossible range {starts[count]} to {stops[count]}"
        fault = FormatError(file.path, cause, f"byte {file.size}")
    return _WholePieces(starts[:count], stops[:count], fault)


def _index_frames(
    file: DataFile,
    whole: _WholePieces,
    pieces: Sequence[tuple[int, int]],
    frames_per_piece: int | Sequence[int] | None,
) -> Array:
    """Return a row for each frame of the whole pieces. There is at least one."""
    if frames_per_piece is None:
        frames_per_piece = 1
    counts = np.array(frames_per_piece, np.float64)
    if counts.ndim:
        _require_one_for_each_piece(counts.tolist(), pieces, "frames_per_piece")
    counts = np.broadcast_to(counts, len(pieces))[: len(whole.starts)]
    if (counts < 0).any():
        raise FormatError(file.path, "the number of frames is negative", f"piece {counts.argmin()}")
    limits.require_at_most(int(counts.sum()), limits.FRAMES, "the number of frames", file.path)
    if not counts.sum():
        raise whole.fault or FormatError(file.path, "the file holds no frames")
    return index_frames(whole.starts, whole.stops, counts.astype(np.int64))


def set_up_subpixels(recording: Recording, options: Options) -> Setup:
    """Put events that have positions within pixels on the grid that ``upsampling`` asks for."""
    source = recording.source
    factor = options.upsampling
    if factor == 1 or not isinstance(source, EventSource):
        return Setup()
    # Clusters are made of whole pixels. The planner places their centroids on the finer grid.
    joins_pixels = options.counting or options.clusters
    if joins_pixels and options.use == TABLE:
        cause = "a table of particles or clusters uses physical pixels: drop upsampling"
        raise OptionError("upsampling", cause)
    subpixels = source.subpixels
    if joins_pixels or (subpixels == 1 and options.use != TABLE):
        return Setup()
    if subpixels % factor:
        cause = f"upsampling={factor} must divide the file's {subpixels} sub-pixel steps per pixel"
        raise OptionError("upsampling", cause)
    if max(source.detector.grid(factor)) > 2 * limits.FRAME_SIDE and options.use != TABLE:
        cause = f"upsampling={factor} exceeds the limit of {2 * limits.FRAME_SIDE} pixels a side"
        raise OptionError("upsampling", cause)
    return Setup(source=source.upsample(factor))
