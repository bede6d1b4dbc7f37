"""What the author of a format imports. docs/guides/writing-a-plugin.md is the guide.

A plugin says what its detector is, and where its events or its frames lie. Images, frames, scans,
spectra, laziness, masks, counting, `read_events` and the command line all follow from that.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from .core.events import decoded, detector
from .core.events.source import Reduction, Unindexed
from .core.frames.raw import RawFrames
from .core.frames.recording import Recording
from .core.io import limits
from .core.io.errors import FormatError, salvage_or_raise, warn
from .core.io.files import DataFile
from .core.options.given import Options, own_options
from .core.reading import reader as reading
from .core.registry import ENTRY_POINT_GROUP, Plugin, plugins
from .core.signal import units
from .core.signal.metadata import from_format, general, merged, storable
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
    pitch: Quantity = None
    tick: Quantity = "1 ns"
    frame_time: Quantity = None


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
        but ``frame``. ``time`` is in whole ticks. It raises `ValueError` for damaged bytes. It
        runs on any thread or worker, so it must be a function that can be pickled.
    header : dict, optional
        What else the file holds. It becomes ``original_metadata``.
    fault : FormatError, optional
        What is wrong after the last piece. It is raised unless the user asked for salvage.
    """

    detector: Detector
    pieces: Sequence[tuple[int, int]]
    decode: Callable[[bytes], Mapping[str, Any]]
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


def reader(name: str) -> Callable[[Callable[..., Events | Frames]], reading.Reader]:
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

    def decorate(describe: Callable[..., Events | Frames]) -> reading.Reader:
        @functools.wraps(describe)
        def open_file(filename: PathLike, options: Options) -> list[Recording] | Unindexed:
            file, own = DataFile.at(filename), {}
            for key, option in own_options(plugin).items():
                own[key] = option.default if options.given.get(key) is None else options.given[key]
            return _opened(plugin, file, describe(filename, **own), options)

        return reading.reader(name)(open_file)

    return decorate


def _checked(given: Detector, path: str) -> detector.Detector:
    shape: tuple[int, ...] = int(given.height), int(given.width)
    limits.require_frame_shape(shape, path)
    limits.require_at_most(given.chips, limits.CHIPS, "the number of chips", path)
    pitch, unit = (None, None) if given.pitch is None else units.split(given.pitch, "pitch", "um")
    return detector.Detector(
        (int(given.chips), *shape) if given.chips > 1 else shape,
        pitch,
        "µm" if unit == "um" else unit,
        Fraction(repr(units.magnitude(given.tick, "ns", "tick"))),
    )


def _opened(
    plugin: Plugin, file: DataFile, content: Events | Frames, options: Options
) -> list[Recording] | Unindexed:
    checked, header = _checked(content.detector, file.path), storable(dict(content.header))

    def recording(source: Any) -> Recording:
        starts, period = None, content.detector.frame_time
        if period is not None:
            starts = np.arange(len(source)) * units.magnitude(period, "s", "frame_time")
        value = getattr(source, "measures", {}).get("value")
        own = general(file.path, value.quantity if value else "Counts")
        return Recording(
            source=source,
            axes=checked.axes(),
            metadata=merged(own, from_format(plugin.name, header)),
            original_metadata={plugin.name: header},
            starts=starts,
            sidecar=read_sidecar(file.path),
        )

    if isinstance(content, Frames):
        starts = np.array(content.starts, np.int64)
        frames = RawFrames.at(file, starts, checked.shape, np.dtype(content.dtype))
        whole = (starts >= 0) & (frames.index["stop"] <= file.size)
        if not (len(whole) and whole.all()):
            count = int(whole.argmin()) if len(whole) else 0
            fault = FormatError(
                file.path, "the file is cut short: the frame is not all there", f"frame {count}"
            )
            salvage_or_raise(fault, options.salvage, count)
            frames = frames.take(slice(count))
        return [recording(frames)]

    decoder = decoded.Decoder(file, content.decode, tuple(plugin.columns), checked)

    def index(reduction: Reduction | None, keep: bool) -> tuple[Recording, bool]:
        source, was_read = decoded.decoded_source(
            decoder, content.pieces, content.fault, options, reduction
        )
        return recording(source), was_read and reduction is not None

    if "frame" not in plugin.columns:
        return Unindexed(lambda: recording(decoded.guessed_source(decoder, content.pieces)), index)
    if not len(content.pieces):
        raise content.fault or FormatError(file.path, "the file holds no frames")
    return [index(None, False)[0]]
