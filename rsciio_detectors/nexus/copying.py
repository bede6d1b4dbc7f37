"""Copying a whole file of events into a store."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..core.events.pipeline import iter_selected
from ..core.events.selection import Selection
from ..core.events.source import (
    EVERY_COLUMN,
    INTERNAL_COLUMNS,
    EventSource,
    FramedEvents,
    TimedEvents,
)
from ..core.execute.signals import Delivery
from ..core.io.errors import FormatError, OptionError, collecting_warnings, warn
from ..core.io.files import DataFile
from ..core.options.given import Options, options_of
from ..core.options.option import SIGNAL, TABLE, Stage
from ..core.plan.recording import Recording, Unindexed, apply_sidecar
from ..core.registry import Plugin
from ..core.routes.opening import format_of, plan_one
from ..core.signal.axes import Axis
from ..core.signal.metadata import get_item
from ..core.types import Columns, PathLike, Tree
from .defaults import Defaults, asks_for_view, gather_defaults, unpack_file
from .header import OWN, PLUGIN, Header
from .saving import Content, save
from .source import name_bounds
from .store import open_store

_KEPT_FEATURES = {"tot", "subpixel", "calibration", "layout", "runs"}
_KEPT_FEATURES |= {"triggers", "tdc", "markers", "pulses"}
_TIMEPIX3 = ("TimepixEvents", "TPX3")
_PER_FRAME = ("starts", "durations", "doses")


def copy_file(source: PathLike, target: PathLike, plugin: Plugin, keywords: Tree) -> None:
    """Write all events of a file to a store, with the options that shape a result as defaults."""
    options = Options.check(keywords, plugin, SIGNAL)
    opening, shaping = _sort_keywords(keywords, options)
    defaults = Defaults({}, {})
    if shaping:
        with plan_one(source, options, delivery=Delivery.LAZY) as plan:
            defaults = gather_defaults(shaping, plan, options)
    with open_recording(source, plugin, opening) as recording:
        if plugin.name == PLUGIN:
            defaults = _inherit_defaults(source, defaults, keywords)
        events = recording.source
        assert isinstance(events, EventSource)
        is_cut = isinstance(events, TimedEvents) or recording.intact is not None
        if options.salvage and is_cut and "navigation_shape" in shaping:
            defaults.values["salvage"] = True  # which lets the scan be unfinished
        subpixels = _count_subpixels(events)
        events = events.upsample(subpixels)
        wanted = EVERY_COLUMN | {"tick"} if isinstance(events, TimedEvents) else EVERY_COLUMN
        sample = events.take(slice(1)).read(wanted)
        columns = {name: sample[name] for name in sample if name not in INTERNAL_COLUMNS}
        header = describe_recording(recording, plugin, columns, subpixels, target)
        if header.source in _TIMEPIX3 and {"toa", "ftoa"} <= columns.keys():
            if "toa" not in getattr(events, "datasets", ()):  # a table's may be any numbers
                header.derived.extend(["toa", "ftoa"])
        names = {name: os.path.basename(file.path) for name, file in defaults.files.items()}
        header = replace(header, defaults=defaults.values, files=names)
        content = Content(header=header, pieces=(), files=defaults.files)
        if isinstance(events, FramedEvents):
            content = _add_frames(content, recording, events, options)
        else:
            assert isinstance(events, TimedEvents)
            pieces = iter_selected(events, Selection(), wanted, options.workers)
            content = replace(content, pieces=pieces, triggers=events.triggers)
        save(target, content, options.workers)


def list_defaults(filename: PathLike) -> list[str]:
    """Return the names of the options that a store has defaults for."""
    with collecting_warnings(), open_store(DataFile.at(filename)) as store:
        return [*store.header.defaults, *store.header.files] if store else []


def _sort_keywords(keywords: Tree, options: Options) -> tuple[Tree, Tree]:
    """Return the options that say how the file is read, and those that become defaults."""
    opening = {}
    shaping = {}
    for option, _ in options.chosen():
        name = option.name
        if asks_for_view(option):
            raise OptionError(
                name, f"an event store holds the events themselves: give {name} when loading it"
            )
        if option.stage is not Stage.FILE and name != "rollover":
            shaping[name] = keywords[name]
        elif name in options_of(options.plugin, TABLE):
            opening[name] = keywords[name]
    return opening, shaping


def _inherit_defaults(source: PathLike, given: Defaults, keywords: Tree) -> Defaults:
    """Add the defaults of a store that is copied, unless the `keywords` override them."""
    with collecting_warnings(), open_store(DataFile.at(source)) as store:
        if store is None:
            return given
        header = store.header
        for name in header.defaults.keys() - keywords.keys():
            given.values[name] = header.defaults[name]
        for name in header.files.keys() - keywords.keys() - given.files.keys():
            path = unpack_file(store.find(f"{OWN}/files/{name}"), header.files[name])
            given.files[name] = DataFile.at(path)
    return given


@contextmanager
def open_recording(filename: PathLike, plugin: Plugin, keywords: Tree) -> Iterator[Recording]:
    """Give the events of a file as it has them, with its triggers and its sidecar."""
    refusal = FormatError(filename, "it holds whole frames, but an event store is made from events")
    file_format = format_of(plugin)
    if file_format is None or "events" not in plugin.features:
        raise refusal
    with file_format.open(filename, Options.check(keywords, plugin, TABLE)) as contents:
        if isinstance(contents, Unindexed):
            recordings = [contents.index(None, keep_events=False).recording]
        else:
            recordings = contents
        if len(recordings) != 1 or not isinstance(recordings[0].source, EventSource):
            raise refusal
        yield apply_sidecar(recordings[0])


def _count_subpixels(events: EventSource) -> int:
    if events.has_finer_positions:
        warn(
            "the event store keeps sub-pixel positions only to the finest upsampling that can be "
            "read"
        )
    return events.subpixels


def list_axes(axes: list[Axis]) -> list[Tree]:
    """Return axes as the header has them."""
    return [axis.to_dict() | {"role": axis.role and axis.role.name.lower()} for axis in axes]


def list_types(columns: Columns, filename: PathLike) -> dict[str, str]:
    """Return the type of each column, and refuse one that a store has no place for."""
    for name, values in columns.items():
        is_reserved = name.startswith(("event_", "subpixel_")) or name in INTERNAL_COLUMNS
        if is_reserved or not name.isidentifier():
            raise FormatError(
                filename, f"an event store cannot have a column named {name!r}; rename it"
            )
        if values.dtype.kind not in "biuf" or values.itemsize > 8:
            raise FormatError(
                filename, f"an event store holds numbers, but {name} is {values.dtype}"
            )
    return {name: values.dtype.name for name, values in columns.items()}


def list_derived(columns: Mapping[str, Any], has_chip_axis: bool) -> list[str]:
    """Return the columns that the datasets of NXevent_data and the pulses hold."""
    derived = {"y", "x", "run", "time"} if "time" in columns else {"y", "x", "frame"}
    if has_chip_axis:
        derived.add("chip")
    return [name for name in columns if name in derived]


def describe_recording(
    recording: Recording, plugin: Plugin, columns: Columns, subpixels: int, target: PathLike
) -> Header:
    """Return the header for events of a recording that have some `columns`."""
    events = recording.source
    assert isinstance(events, EventSource)
    detector = events.detector
    source = plugin.name
    if source == PLUGIN:
        source = get_item(recording.original_metadata, f"{PLUGIN}.source")
    derived = list_derived(columns, detector.has_chip_axis)
    if "time" in getattr(events, "datasets", ()):  # which may be finer than the ticks
        derived.remove("time")
    scan = recording.navigation_axes
    return Header(
        source=source or None,
        features=sorted(plugin.features & _KEPT_FEATURES),
        columns=list_types(columns, target),
        derived=derived,
        shape=[int(size) for size in detector.shape],
        pitch=detector.pitch,
        unit=detector.unit,
        tick=[detector.tick.numerator, detector.tick.denominator],
        subpixels=subpixels,
        measures={name: asdict(measure) for name, measure in events.measures.items()},
        counted=events.counted,
        least_columns=list(events.least_columns),
        axes=list_axes(recording.axes),
        navigation_axes=None if scan is None else list_axes(scan),
        length_unit=recording.length_unit,
        metadata=recording.metadata,
        original_metadata=recording.original_metadata,
        timed=_describe_times(events) if isinstance(events, TimedEvents) else None,
    )


def _describe_times(events: TimedEvents) -> Tree:
    timed: Tree = {
        "value_type": np.dtype(events.value_type).str,
        "disorder": int(events.disorder),
        "fault": events.fault and [events.fault.cause, events.fault.place],
        "triggers": None,
    }
    if triggers := events.triggers:
        timed["triggers"] = {
            "edges": list(triggers.edges),
            "steps_per_tick": triggers.steps_per_tick,
            "counter_period": triggers.counter_period,
            "has_failed": bool(triggers.failed),
        }
    return timed


def list_frames(recording: Recording) -> Columns:
    """Return what a recording knows of each of its intact frames, as columns of the pulses."""
    numbers = np.arange(recording.frame_count)
    pulses = {"frame": numbers if recording.intact is None else numbers[recording.intact]}
    for name in _PER_FRAME:
        if (values := getattr(recording, name)) is not None:
            pulses[name] = np.asarray(values)
    return pulses


def describe_frames(recording: Recording) -> Tree:
    """Return the header's items for a recording of events in frames, without their bounds."""
    saved_type = recording.sidecar.dtype if recording.sidecar else None
    return {
        "frames": recording.frame_count,
        "per_frame": [name for name in _PER_FRAME if getattr(recording, name) is not None],
        "figure": None,
        "was_saved": recording.sidecar is not None,
        "saved_type": None if saved_type is None else saved_type.str,
        "bounds": {},
    }


def _add_frames(
    content: Content, recording: Recording, events: FramedEvents, options: Options
) -> Content:
    framed = describe_frames(recording)
    for weight in (None, events.measures.get("value")):
        for counting in (False, True):
            least_type, peak = events.pixel_bounds(weight, counting)
            bounds = [np.dtype(least_type).str, int(peak)]
            framed["bounds"].setdefault(name_bounds(True, counting), bounds)
            framed["bounds"][name_bounds(weight is not None, counting)] = bounds
    pulses = list_frames(recording)
    if (figure := events.navigator_values()) and figure[0] != "Stored bytes":
        framed["figure"] = figure[0]
        pulses["figure"] = figure[1].astype(np.int64)
    pulses["events"] = np.zeros(len(events), np.int64)

    def count_events() -> Iterator[Columns]:
        by_pulse = events.renumber(np.arange(len(events)))
        for piece in iter_selected(by_pulse, Selection(), EVERY_COLUMN, options.workers):
            if len(rows := piece["frame"]):
                pulses["events"][rows[0] : rows[-1] + 1] += np.bincount(rows - rows[0])
            yield piece

    header = replace(content.header, framed=framed)
    return replace(content, header=header, pieces=count_events(), list_frames=lambda: pulses)
