"""What a plugin says of a file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..core.io.errors import FormatError
from ..core.types import Quantity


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
        The time from one stored frame to the next, or from one position of a `Scan` to the next.
    subpixels : int, default 1
        How many steps of an event's ``y`` or ``x`` make one pixel. The specification then lists
        the feature ``subpixel``, and ``upsampling`` may be any divisor of this number.
    """

    width: int
    height: int
    chips: int = 1
    pitch: Quantity | None = None
    tick: Quantity = "1 ns"
    frame_time: Quantity | None = None
    subpixels: int = 1


@dataclass(frozen=True, kw_only=True)
class Scan:
    """The scan that a file holds, line by line.

    Parameters
    ----------
    shape : tuple of int
        The number of positions along each axis, x first, as in ``navigation_shape``.
    step : str or pint.Quantity, or a pair of them, optional
        The distance between positions, or that along x and that along y.
    """

    shape: tuple[int, ...]
    step: Quantity | tuple[Quantity, Quantity] | None = None


@dataclass(frozen=True, kw_only=True)
class Events:
    """A file of events, in pieces that decode independently.

    Parameters
    ----------
    detector : Detector
        The detector.
    pieces : sequence of (int, int)
        The range of bytes of each piece, in the order of the file. About a megabyte each is best.
        In a format with the column ``frame``, each is one frame unless `frames_per_piece` is given.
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
    scan : Scan, optional
        The scan that the frames make. Events with times also need the detector's ``frame_time``,
        and their scan begins at tick 0.
    value_type : numpy.dtype or str, optional
        The type of the column ``value`` or ``tot``. Without it, opening a file decodes the first
        piece that has events.
    frames_per_piece : int or sequence of int, optional
        With the column ``frame``: the number of frames in every piece, or in each. `decode` then
        also returns ``frame``, which counts from 0 in each piece.
    frame_times : sequence of float, optional
        With the column ``frame``: when each frame began, in seconds.
    most_per_pixel : int, optional
        With the column ``frame``: the most events that one pixel can have in one frame. A small
        number gives frames of a small type. The default is 65,535, or the bytes of the largest
        piece if those are more.
    time_ranges : sequence of (int, int), optional
        With the column ``time``: the earliest and the latest tick of each piece. Together with
        `counts`, it saves the pass that indexes the file. Frames reach to the latest stated tick.
    counts : sequence of int, optional
        With `time_ranges`: the number of events in each piece.
    """

    detector: Detector
    pieces: Sequence[tuple[int, int]]
    decode: Callable[..., Mapping[str, Any]]
    contexts: Sequence[Any] | None = None
    header: Mapping[str, Any] = field(default_factory=dict)
    fault: FormatError | None = None
    scan: Scan | None = None
    value_type: Any = None
    frames_per_piece: int | Sequence[int] | None = None
    frame_times: Sequence[float] | None = None
    most_per_pixel: int | None = None
    time_ranges: Sequence[tuple[int, int]] | None = None
    counts: Sequence[int] | None = None


@dataclass(frozen=True, kw_only=True)
class Frames:
    """A file of dense frames, each chip by chip and row by row.

    Give `starts` for uncompressed frames, or else `pieces` and `decode`.

    Parameters
    ----------
    detector : Detector
        The detector.
    dtype : numpy.dtype or str
        The type of a pixel, with its byte order.
    starts : sequence of int, optional
        The byte at which each frame begins. Frames beyond the file's end mean that it is truncated.
    pieces : sequence of (int, int), optional
        The range of bytes of each piece, which is one frame unless `frames_per_piece` is given.
    decode : callable, optional
        Takes the bytes of a piece, and returns its frames: as an array, which may be flat, or as
        bytes of `dtype`. Any exception means that the piece is damaged. It runs on any thread or
        worker, so it must be a function that can be pickled.
    contexts : sequence, optional
        One value for each piece, as for `Events`. The call is then ``decode(content, context)``.
    frames_per_piece : int or sequence of int, optional
        The number of frames in every piece, or in each.
    frame_times : sequence of float, optional
        When each frame began, in seconds.
    scan : Scan, optional
        The scan that the frames make.
    header : dict, optional
        What else the file holds. It becomes ``original_metadata``.
    fault : FormatError, optional
        What is wrong after the last frame. It is raised unless the user asked for salvage.
    """

    detector: Detector
    dtype: Any
    starts: Sequence[int] | None = None
    pieces: Sequence[tuple[int, int]] | None = None
    decode: Callable[..., Any] | None = None
    contexts: Sequence[Any] | None = None
    frames_per_piece: int | Sequence[int] | None = None
    frame_times: Sequence[float] | None = None
    scan: Scan | None = None
    header: Mapping[str, Any] = field(default_factory=dict)
    fault: FormatError | None = None
