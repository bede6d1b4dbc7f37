"""What a plugin says of a file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..core.io.errors import FormatError
from ..core.types import Quantity


@dataclass(frozen=True, kw_only=True)
class Detector:
    """The detector that recorded a file.

    Parameters
    ----------
    width, height : int
        The size of one chip, in pixels.
    chips : int, default 1
        The number of chips. With several, images get a chip axis, and events need the column
        ``chip``.
    pitch : str or pint.Quantity, optional
        The pixel pitch, such as ``"55 um"``.
    tick : str or pint.Quantity, default "1 ns"
        The clock period, which is the unit of the column ``time``, such as ``"1 ps"``.
    frame_time : str or pint.Quantity, optional
        The frame period, or the dwell time of a `Scan`.
    subpixels : int, default 1
        The number of sub-pixel steps per pixel: an event lies in the column ``x // subpixels``, and
        likewise for ``y``. The specification must then list the feature ``subpixel``, and
        ``upsampling`` may be any divisor of this number.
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
    """The raster scan that a file holds, stored line by line.

    Parameters
    ----------
    shape : tuple of int
        The number of positions along each axis, x first, as in ``navigation_shape``.
    step : str or pint.Quantity, or a pair of them, optional
        The step size: one value for both axes, or the pair (x, y).
    """

    shape: tuple[int, ...]
    step: Quantity | tuple[Quantity, Quantity] | None = None


@dataclass(frozen=True, kw_only=True)
class Events:
    """An event file, divided into pieces: byte ranges that can be decoded independently.

    Parameters
    ----------
    detector : Detector
        The detector.
    pieces : sequence of (int, int)
        The (start, stop) byte offsets of each piece, in file order. About 1 MB per piece is best.
        With the column ``frame``, each piece is one frame unless `frames_per_piece` is given.
    decode : callable
        Takes the bytes of a piece, and returns a dictionary with each column of the specification
        but ``frame``. ``time`` is in integer clock ticks. Any exception marks the piece as damaged.
        It may run on any thread or dask worker, so it must be picklable.
    contexts : sequence, optional
        One picklable value per piece, with any state that decoding needs, such as the clock at the
        start of the piece. The call is then ``decode(content, context)``.
    header : dict, optional
        The file's metadata, which become ``original_metadata``.
    fault : FormatError, optional
        An error found after the last piece, such as truncation. It is raised unless the user gives
        ``salvage=True``.
    scan : Scan, optional
        The scan that the frames form. Timestamped events also need the detector's ``frame_time``,
        and their scan begins at tick 0.
    value_type : numpy.dtype or str, optional
        The dtype of the column ``value`` or ``tot``. Without it, opening a file decodes the first
        piece that has events.
    frames_per_piece : int or sequence of int, optional
        With the column ``frame``: the frames per piece, as one number or one for each piece.
        `decode` then also returns ``frame``, which counts from 0 in each piece.
    frame_times : sequence of float, optional
        With the column ``frame``: the start time of each frame, in seconds.
    most_per_pixel : int, optional
        With the column ``frame``: the maximum number of events per pixel and frame. A small number
        gives a small dtype. The default is max(65535, size of the largest piece in bytes).
    time_ranges : sequence of (int, int), optional
        With the column ``time``: the earliest and the latest tick of each piece. Together with
        `counts`, it avoids the indexing pass over the file. Frames extend to the latest of these
        ticks.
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
    """A file of dense frames, each stored chip by chip in row-major order.

    Give `starts` for uncompressed frames, or else `pieces` and `decode`.

    Parameters
    ----------
    detector : Detector
        The detector.
    dtype : numpy.dtype or str
        The dtype of a pixel, including its byte order.
    starts : sequence of int, optional
        The byte offset of each frame. If a frame extends beyond the file, the file is truncated.
    pieces : sequence of (int, int), optional
        The (start, stop) byte offsets of each piece. A piece is decoded independently, and is one
        frame unless `frames_per_piece` is given.
    decode : callable, optional
        Takes the bytes of a piece, and returns its frames: as an array, which may be flat, or as
        bytes of `dtype`. Any exception marks the piece as damaged. It may run on any thread or
        dask worker, so it must be picklable.
    contexts : sequence, optional
        One value for each piece, as for `Events`. The call is then ``decode(content, context)``.
    frames_per_piece : int or sequence of int, optional
        The frames per piece, as one number or one for each piece.
    frame_times : sequence of float, optional
        The start time of each frame, in seconds.
    scan : Scan, optional
        The scan that the frames form.
    header : dict, optional
        The file's metadata, which become ``original_metadata``.
    fault : FormatError, optional
        An error found after the last frame, such as truncation. It is raised unless the user gives
        ``salvage=True``.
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
