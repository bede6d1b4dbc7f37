"""Converting events to a table or to another format of events, without making frames."""

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from ..core.describe.signal import describe
from ..core.events.columns import row_count
from ..core.events.source import EVERY_COLUMN, EventSource, TimedEvents
from ..core.events.times.triggers import Triggers
from ..core.events.writing import ClusterError, StoredTemplate, warn_of_triggers
from ..core.execute.signals import Delivery
from ..core.execute.tables import make_event_stream
from ..core.io.errors import OptionError, collecting_warnings, one_warning, warn
from ..core.options.given import Options, options_of
from ..core.options.option import SIGNAL, TABLE, Stage, Trait
from ..core.plan.plan import Plan
from ..core.planner.times import check_run
from ..core.registry import Plugin, find_plugin
from ..core.routes.opening import plan_one
from ..core.signal.arrays import open_arrays
from ..core.signal.axes import shape_of
from ..core.signal.dictionary import signal_dict
from ..core.signal.metadata import get_item, set_item
from ..core.types import Tree
from ..events import check_table_options, write_events
from .loading import load, plugin_of, without_file_format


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
    if goal.varies_by_file:  # a store, which takes all that the file has
        if writing:
            name = next(iter(writing))
            raise OptionError(name, f"{name} does not apply to an nx5 event store", target)
        goal.event_writer.copy_file(source, target, origin, keywords)
        return True
    in_common = origin.features & goal.features
    if "frame" in in_common:
        if not in_common & {"cluster", "subpixel"}:
            return False
        if "threshold" not in writing and _only_picks_events(origin, keywords):
            keywords = _switch_off_defaults(source, origin, keywords)
            return _convert_frames(source, target, origin, keywords, writing)
        _warn_of_frames(source, origin, keywords)
        return False
    # Between formats of hits there are no frames to go by, so a wrong option is refused below.
    if "time" not in in_common and not keywords.keys() <= options_of(origin, TABLE).keys():
        return False
    if "view" in keywords:
        return False
    options = Options.check(keywords, origin, TABLE)
    if "time" not in origin.features or options.has(Trait.CUTS_TIME):
        return False
    if "time" in in_common:
        keywords = _switch_off_defaults(source, origin, keywords)
        _convert_hits(source, target, keywords, options, writing)
    elif "writes_clustered_hits" in goal.features and not options.counting:
        plan = _make_plan(source, origin, keywords, implied={"clusters": True})
        _check_triggers(plan, options, target)
        write_events(target, make_event_stream(plan), like=_describe_events(plan), **writing)
    else:
        return False
    return True


@one_warning
def plan_table(source: str, target: str, reading: Tree) -> Plan:
    """Return the plan of `iter_events`, and warn of the triggers that it leaves out."""
    options = check_table_options(source, reading.get("file_format"), without_file_format(reading))
    with plan_one(source, options) as plan:
        if not (options.trigger or reading.get("markers")):
            _check_triggers(plan, options, target)
        return plan


def _switch_off_defaults(source: str, origin: Plugin, keywords: Tree) -> Tree:
    """Return the options that read a store's events as they are, for a format of raw events."""
    if not origin.varies_by_file:
        return keywords
    names = [name for name in origin.event_writer.list_defaults(source) if name not in keywords]
    if names:
        warn(f"the events are written as they are stored, without the default {', '.join(names)}")
    return dict.fromkeys(options_of(origin, TABLE).keys() & names) | keywords


def _only_picks_events(origin: Plugin, keywords: Tree) -> bool:
    """Tell whether some options at most leave out stored events, and change none."""
    if not keywords.keys() <= options_of(origin, TABLE).keys():
        return False
    return all(
        option.stage in (Stage.FILE, Stage.SELECTION) or Trait.KEEPS_EVENTS in option.traits
        for option, _ in Options.check(keywords, origin, TABLE).chosen()
    )


def _make_plan(source: str, origin: Plugin, keywords: Tree, implied: Tree) -> Plan:
    """Return the plan for the user's options and those that the output implies."""
    with plan_one(source, Options.check(implied | keywords, origin, TABLE)) as plan:
        chosen = {name: value for name, value in plan.load.options.items() if name in keywords}
        return replace(plan, load=replace(plan.load, options=chosen))


def _describe_events(plan: Plan, dtype: DTypeLike = np.uint8) -> Tree:
    """Return the signal that the events would give, without its data, for a writer's ``like``."""
    axes, metadata, original_metadata = describe(plan)
    nothing = np.broadcast_to(np.zeros((), dtype), shape_of(axes))
    metadata = open_arrays(metadata, lazy=True)
    return signal_dict(nothing, axes, metadata, open_arrays(original_metadata, lazy=True))


def _convert_frames(
    source: str, target: str, origin: Plugin, keywords: Tree, writing: Tree
) -> bool:
    """Convert the events of stored frames, and say whether the format could hold them."""
    # A writer looks up each frame's own items by its number, so it is told of the whole file.
    of_all_frames = {**keywords, "last_frame": None}
    if Options.check(keywords, origin, TABLE).rearranges_frames:
        of_all_frames["first_frame"] = 0
    with collecting_warnings():  # the plan for the events gives the same
        whole = _make_plan(source, origin, of_all_frames, implied={})
        dtype = _find_type(source, origin, keywords)
    implied = {}
    if "subpixel" in origin.features:
        facts = {"original_metadata": whole.recording.original_metadata}
        implied["upsampling"] = origin.event_writer.find_lossless_upsampling(facts, source)
        # The events must be on the writer's grid, also if the default was spelled out.
        keywords = {name: value for name, value in keywords.items() if name != "upsampling"}
    plan = _make_plan(source, origin, keywords, implied)
    described = _describe_events(replace(whole, load=plan.load, selection=plan.selection), dtype)
    like = StoredTemplate.from_dict(described, target)
    frame_range = {"first_frame": plan.frames.start, "last_frame": plan.frames.stop}
    writing = writing | frame_range | implied
    try:
        write_events(target, make_event_stream(plan), like=like, **writing)
    except ClusterError as error:
        warn(
            f"{error.place} has a cluster that {target} cannot hold, so all clusters are recomputed"
        )
        return False
    return True


def _find_type(source: str, origin: Plugin, keywords: Tree) -> DTypeLike:
    """Return the type that a file's frames have when they are loaded."""
    reading = {name: keywords[name] for name in keywords.keys() & options_of(origin, SIGNAL).keys()}
    signal, *_ = load(source, reading | {"file_format": origin.name}, Delivery.STREAM)
    dtype: DTypeLike = signal["data"].dtype
    return dtype


def _warn_of_frames(source: str, origin: Plugin, keywords: Tree) -> None:
    """Name what the events of a file have, and the frames that are converted instead have not."""
    opening = {}
    for name, option in options_of(origin, TABLE).items():
        if name in keywords and option.stage is Stage.FILE:
            opening[name] = keywords[name]
    with collecting_warnings():  # loading the frames gives the same
        events = _make_plan(source, origin, opening, implied={}).source
    assert isinstance(events, EventSource)
    lost = []
    if events.least_columns:
        columns = events.take(slice(1)).read(EVERY_COLUMN)
        lost += [f"the column {name}" for name in events.least_columns if name in columns]
    if "subpixel" in origin.features and "upsampling" not in keywords:
        lost.append("any sub-pixel positions")
    if lost:
        warn(f"these options convert frames instead of events, which drops {' and '.join(lost)}")


def _convert_hits(
    source: str, target: str, keywords: Tree, options: Options, writing: Tree
) -> None:
    for option, _ in options.chosen():
        places_hits = option.stage is Stage.DETECTOR and Trait.KEEPS_EVENTS not in option.traits
        if places_hits or option.name == "counting":
            cause = "this format holds raw hits; write parquet or clusters instead"
            raise OptionError(option.name, cause, target)
    has_markers = "markers" in options_of(options.plugin, TABLE)
    if has_markers and options.takes_every_row:
        plan = _plan_every_row(source, options.plugin, keywords)
    else:
        plan = _make_plan(source, options.plugin, keywords, implied={})
    pieces = make_event_stream(plan)
    triggers = _find_triggers(plan, options)
    if not has_markers:
        _check_triggers(plan, options, target)
    elif triggers and not options.takes_every_row:
        pieces = options.plugin.event_writer.add_trigger_rows(pieces, triggers)
    like = _describe_events(plan)
    if options.run is not None:
        _keep_markers_of_run(like, options.plugin, _find_run(plan, options))
    write_events(target, pieces, like=like, **writing)


def _plan_every_row(source: str, origin: Plugin, keywords: Tree) -> Plan:
    """Return the plan for a file's rows, with the stored times if a copy can unwrap them too."""
    plan = _make_plan(source, origin, keywords, implied={"markers": True, "rollover": False})
    if origin.event_writer.keeps_period(plan.source):
        return plan
    return _make_plan(source, origin, keywords, implied={"markers": True})


def _find_run(plan: Plan, options: Options) -> int | None:
    """Return the run that is converted, counted from 0. None stands for several."""
    assert isinstance(plan.recording.source, TimedEvents)
    return check_run(plan.recording.source, options)


def _keep_markers_of_run(like: Tree, origin: Plugin, run: int | None) -> None:
    """Remove the markers of other runs in place, so that a writer does not miss them."""
    path = f"original_metadata.{origin.name}.markers"
    if markers := get_item(like, path):
        is_kept = np.asarray(markers["run"]) == run
        set_item(like, path, {name: np.asarray(each)[is_kept] for name, each in markers.items()})


def _find_triggers(plan: Plan, options: Options) -> Triggers | None:
    """Return the triggers of the runs that are converted, if there are any."""
    events = plan.recording.source
    if not isinstance(events, TimedEvents) or events.triggers is None:
        return None
    run = _find_run(plan, options)
    triggers = events.triggers if run is None else events.triggers.of_run(run)
    return triggers if row_count(triggers.columns) else None


def _check_triggers(plan: Plan, options: Options, target: str) -> None:
    """Warn if there are triggers, for an output that holds none."""
    if _find_triggers(plan, options):
        warn_of_triggers(target)
