"""Converting between formats of events without making frames."""

from ..core.io.errors import FormatError, collecting_warnings, warn
from ..core.registry import Plugin, find_plugin
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import get_item
from ..core.types import Tree
from ..events import iter_events, write_events
from .loading import load, plugin_of

_DETECTOR = {
    "file_format",
    "salvage",
    "threads",
    "layout",
    "frame_shape",
    "series",
    "start_unit",
    "fourth_value",
}
"""The options that describe the file and its detector, and pick nothing from it."""
_KEEPING_PIXELS = _DETECTOR | {"progress", "first_frame", "last_frame"}
_KEEPING_PIXELS |= {"value_window", "tot_window", "size_window"}
"""The options that leave the events of frames as events of frames."""


def by_events(source: str, target: str, reading: Tree, writing: Tree) -> bool:
    """Convert by events if both formats and the options allow it, and say whether they did."""
    origin, goal = plugin_of(source, reading), find_plugin(target)
    if not (origin and goal and goal.event_writer):
        return False
    shared = origin.features & goal.features
    if "frame" in shared:
        same_kind = shared & {"cluster", "subpixel"} and "threshold" not in writing
        if not (same_kind and reading.keys() <= _KEEPING_PIXELS):
            return False
    elif reading.keys() & {"view", "frame_time", "trigger"}:
        return False
    elif "time" not in shared:
        as_clusters = "time" in origin.features and "writes_clustered_hits" in goal.features
        if not as_clusters:
            return False

    with collecting_warnings():  # reading the events reports the same
        like = load(source, {name: reading[name] for name in reading.keys() & _DETECTOR})[0]
    if "frame" in shared:
        frames = range(Signal.from_dict(like, source).frames)
        frames = frames[reading.get("first_frame") : reading.get("last_frame")]
        writing = writing | {"first_frame": frames.start, "last_frame": frames.stop}
        if "subpixel" in shared:
            finest = {"upsampling": origin.event_writer.finest_upsampling(like, source)}
            reading, writing = reading | finest, writing | finest
    elif "time" in shared:
        if any(get_item(like, f"original_metadata.{origin.name}.triggers", {}).values()):
            warn(f"{target} has the hits, and no place for the triggers")
        reading = _as_stored(origin, target, reading)
    else:
        reading = reading | {"clusters": True}
    write_events(target, iter_events(source, **reading), like=like, **writing)
    return True


def _as_stored(origin: Plugin, target: str, reading: Tree) -> Tree:
    """Return the options that read timed events as the file has them."""
    if reading.keys() & {"counting", "calibration", "layout"}:
        raise FormatError(target, "this format holds raw hits; write parquet or clusters instead")
    is_whole = reading.keys() <= _DETECTOR | {"progress", "run", "rollover"}
    if "markers" not in origin.features:
        return reading
    return {"rollover": False, "markers": is_whole} | reading
