"""The pixels or the puddles of a DEEP file as columns."""

from typing import Any

from ..core.events.columns import ClusterChoice, EventStream, stream_frames
from ..core.options.given import FrameOptions
from ..core.types import PathLike
from .source import DEEPFrames


def open_events(
    filename: PathLike,
    *,
    counting: bool = False,
    value_window: Any = None,
    size_window: Any = None,
    **options: object,
) -> EventStream:
    """Open a file for `read_events` or `iter_events`."""
    common = FrameOptions.for_events(options)
    choice = ClusterChoice.parse(counting, value_window, size_window)
    return stream_frames(DEEPFrames.open(filename, choice, common), DEEPFrames.events, common)
