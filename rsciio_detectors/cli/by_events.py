"""Converting between formats of events without making frames."""

from dataclasses import replace

import numpy as np

from ..core.describe.signal import describe
from ..core.events.source import EventSource, TimedEvents
from ..core.execute.tables import make_event_stream
from ..core.io.errors import OptionError, collecting_warnings, one_warning, warn
from ..core.options.given import Options, options_of
from ..core.options.option import TABLE, Stage, Trait
from ..core.plan.plan import Plan
from ..core.registry import Plugin, find_plugin
from ..core.routes.opening import plan_one
from ..core.signal.arrays import open_arrays
from ..core.signal.axes import shape_of
from ..core.signal.dictionary import signal_dict
from ..core.signal.metadata import set_item
from ..core.types import Tree
from ..events import write_events
from .loading import plugin_of, without_file_format


@one_warning
def convert_by_events(source: str, target: str, reading: Tree, writing: Tree) -> bool:
    """Convert by events if both formats and the options allow it, and say whether they did."""
    origin = plugin_of(source, reading)
    goal = find_plugin(target)
    if not (origin and goal and goal.event_writer):
        return False
    keywords = without_file_format(reading)
    if keywords.get("view") == "image":
        del keywords["view"]
    in_common = origin.features & goal.features
    # Between formats of hits there are no frames to go by, so a wrong option is refused below.
    if "time" not in in_common and not keywords.keys() <= options_of(origin, TABLE).keys():
        return False
    if "view" in keywords:
        return False
    options = Options.check(keywords, origin, TABLE)

    if "frame" in in_common:
        are_alike = in_common & {"cluster", "subpixel"} and "threshold" not in writing
        if not (are_alike and options.keeps_events):
            return False
        _convert_frames(source, target, keywords, origin, writing, "subpixel" in in_common)
    elif "time" not in origin.features or options.has(Trait.CUTS_TIME):
        return False
    elif "time" in in_common:
        _convert_hits(source, target, keywords, options, writing)
    elif "writes_clustered_hits" in goal.features and not options.counting:
        _convert_hits_to_clusters(source, target, keywords, origin, writing)
    else:
        return False
    return True


def _make_plan(source: str, origin: Plugin, keywords: Tree, implied: Tree) -> Plan:
    """Return the plan for the user's options and those that the output implies."""
    with plan_one(source, Options.check(implied | keywords, origin, TABLE)) as plan:
        chosen = {name: value for name, value in plan.load.options.items() if name in keywords}
        return replace(plan, load=replace(plan.load, options=chosen))


def _describe_events(plan: Plan) -> Tree:
    """Return the signal that the events would give, without its data, for a writer's ``like``."""
    axes, metadata, original_metadata = describe(plan)
    nothing = np.broadcast_to(np.uint8(0), shape_of(axes))
    metadata = open_arrays(metadata, lazy=True)
    return signal_dict(nothing, axes, metadata, open_arrays(original_metadata, lazy=True))


def _convert_frames(
    source: str, target: str, keywords: Tree, origin: Plugin, writing: Tree, has_subpixels: bool
) -> None:
    # A writer looks up each frame's own items by its number, so it is told of the whole file.
    of_all_frames = {**keywords, "last_frame": None}
    if Options.check(keywords, origin, TABLE).rearranges_frames:
        of_all_frames["first_frame"] = 0
    with collecting_warnings():  # the plan for the events gives the same
        whole = _make_plan(source, origin, of_all_frames, implied={})
    implied = {}
    if has_subpixels:
        facts = {"original_metadata": whole.recording.original_metadata}
        implied["upsampling"] = origin.event_writer.find_lossless_upsampling(facts, source)
    plan = _make_plan(source, origin, keywords, implied)
    like = _describe_events(replace(whole, load=plan.load))
    frame_range = {"first_frame": plan.frames.start, "last_frame": plan.frames.stop}
    writing = writing | frame_range | implied
    write_events(target, make_event_stream(plan), like=like, **writing)


def _convert_hits(
    source: str, target: str, keywords: Tree, options: Options, writing: Tree
) -> None:
    for option, _ in options.chosen():
        places_hits = option.stage is Stage.DETECTOR and Trait.KEEPS_EVENTS not in option.traits
        if places_hits or option.name == "counting":
            cause = "this format holds raw hits; write parquet or clusters instead"
            raise OptionError(option.name, cause, target)
    implied = {}
    if options.takes_every_row and "markers" in options.plugin.features:
        # Only with every row can the rollovers be found again, so a selection is unwrapped.
        implied = {"rollover": False, "markers": True}
    plan = _make_plan(source, options.plugin, keywords, implied)
    events = plan.recording.source
    assert isinstance(events, TimedEvents)
    if not implied and events.triggers and len(events.triggers.columns["time"]):
        warn(f"{target} has the hits, and no place for the triggers")
    write_events(target, make_event_stream(plan), like=_describe_events(plan), **writing)


def _convert_hits_to_clusters(
    source: str, target: str, keywords: Tree, origin: Plugin, writing: Tree
) -> None:
    plan = _make_plan(source, origin, keywords, implied={"clusters": True})
    like = _describe_events(plan)
    assert isinstance(plan.source, EventSource)
    if measure := plan.source.best_measure:  # which the log's frames hold, and not counts
        set_item(like["metadata"], "Signal.quantity", measure.quantity)
    write_events(target, make_event_stream(plan), like=like, **writing)
