"""The pixels or the clusters of a log as columns."""

from typing import Any

from ...core.events.columns import EventStream, stream_frames
from ...core.options.given import EVENT_KEYWORDS, FrameOptions
from ...core.signal.sidecar import read_sidecar
from ...core.types import PathLike
from ..pixet.dsc import read_info
from ..pixet.items import lookup
from .source import LogFrames


def open_events(filename: PathLike, **options: Any) -> EventStream:
    """Open a log for `read_events` or `iter_events`."""
    common = FrameOptions.parse({key: options.pop(key) for key in EVENT_KEYWORDS & options.keys()})
    if saved := read_sidecar(filename):
        options.setdefault("frame_shape", saved.frame_shape)
    chip_id = lookup(read_info(filename).tree(), "ChipboardID")
    source, _ = LogFrames.open(filename, common, chip_id, **options)
    return stream_frames(source, LogFrames.events, common)
