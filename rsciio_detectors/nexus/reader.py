"""Reading a store with the options of the format that it was made from."""

from dataclasses import replace
from functools import cache

from ..core.events.source import TimedEvents
from ..core.frames.source import find_intact_frames, mark_intact
from ..core.io.errors import OptionError, collecting_warnings
from ..core.io.files import DataFile
from ..core.options.given import Options
from ..core.plan.plan import Setup
from ..core.plan.recording import Contents, Indexed, Recording, Unindexed
from ..core.registry import Plugin, plugins
from ..core.routes.opening import format_of
from ..core.routes.reader import file_reader_for
from ..core.signal.metadata import get_item
from ..core.types import PathLike, Tree
from ..plugin.sources import set_up_subpixels
from .defaults import choose_defaults, unpack_file
from .foreign import open_foreign
from .header import OWN, PLUGIN
from .source import StoredFrameEvents, StoredHits
from .store import Store, open_store

_WITH_OWN_SET_UP = ("EER", "TimepixClusters", "TimepixEvents", "TPX3")


@cache
def _make_plugin(columns: tuple[str, ...], features: tuple[str, ...], is_eer: bool) -> Plugin:
    narrowed = {"columns": list(columns), "features": list(features)}
    narrowed_options: dict[str, object] = {"options_from": "EER" if is_eer else None, "options": {}}
    return Plugin(plugins()[PLUGIN].specification | narrowed | narrowed_options)


@cache
def _make_foreign_plugin() -> Plugin:
    narrowed = {"columns": ["y", "x", "time", "tot"], "features": ["triggers", "pulses"]}
    return Plugin(plugins()[PLUGIN].specification | narrowed | {"options_from": None})


def _find_plugin(store: Store | None) -> Plugin:
    if store is None:
        return _make_foreign_plugin()
    header = store.header
    # Any other column is only passed on, and gives no option a meaning.
    meaningful = {"y", "x", "time"} if header.timed else {"frame", "cluster", "y", "x"}
    meaningful |= {measure["column"] for measure in header.measures.values()}
    columns = tuple(name for name in header.columns if name in meaningful)
    return _make_plugin(columns, tuple(header.features), header.source == "EER")


def narrow_plugin(filename: PathLike) -> Plugin:
    """Return the plugin with only the columns, features and options that one file has."""
    with collecting_warnings(), open_store(DataFile.at(filename)) as store:
        return _find_plugin(store)


def _settle_options(filename: PathLike, options: Options) -> Options:
    """Return the options checked against what a store holds, and with its defaults."""
    file = DataFile.at(filename)
    with open_store(file) as store:
        plugin = _find_plugin(store)
        options = Options.check(options.keywords, plugin, options.use)
        defaults = {}
        if store:
            stored = store.header.defaults | dict.fromkeys(store.header.files)
            defaults = choose_defaults(stored, options, file.path)
            for name in defaults.keys() & store.header.files.keys():
                content = store.find(f"{OWN}/files/{name}", "u")
                defaults[name] = unpack_file(content, store.header.files[name])
    settled = Options.check({**defaults, **options.keywords}, plugin, options.use)
    settled.require_consistent()
    return replace(settled, keywords=options.keywords)


def _set_up(recording: Recording, options: Options) -> Setup:
    """Leave a gain, a layout or a calibration to the format that the events came from."""
    if not isinstance(recording.source, StoredHits | StoredFrameEvents):
        return Setup()
    source = get_item(recording.original_metadata, f"{PLUGIN}.source")
    if source not in _WITH_OWN_SET_UP:
        return set_up_subpixels(recording, options)
    for name in ("final_image", "electrons"):
        if options.own.get(name):
            cause = "an event store has no final image; give sum_frames=True instead"
            raise OptionError(name, cause)
    file_format = format_of(plugins()[source])
    assert file_format is not None
    return file_format.set_up(recording, options)


@file_reader_for(PLUGIN, _set_up, settle_options=_settle_options)
def file_reader(filename: PathLike, options: Options) -> Contents:
    """Read a store of events. It takes the options of the format that it was made from."""
    with open_store(DataFile.at(filename)) as store:
        recording = store.read_recording() if store else None
    if recording is None:
        return open_foreign(filename, options)
    if options.keywords.get("salvage"):
        recording = _salvage(recording, options)
    if not isinstance(recording.source, TimedEvents):
        return [recording]
    indexed = Indexed(recording, job_ran=False)
    return Unindexed(None, lambda job, *, keep_events: indexed)


def _salvage(recording: Recording, options: Options) -> Recording:
    """Return the recording without its damaged pulses."""
    source = recording.source
    assert isinstance(source, StoredHits | StoredFrameEvents)
    if not len(source):
        return recording
    rows = find_intact_frames(source, options.workers)
    kept = source.take(rows)
    if isinstance(kept, StoredHits):
        return replace(recording, source=kept)
    intact = mark_intact(kept.index["number"], recording.frame_count)
    per_frame: Tree = {}
    for name in ("starts", "durations", "doses"):
        if (values := getattr(recording, name)) is not None:
            per_frame[name] = values[rows]
    return replace(recording, source=kept, intact=intact, **per_frame)
