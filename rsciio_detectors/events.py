"""Events as tables, for every format that has them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .core.events.columns import take
from .core.events.source import TimedEvents
from .core.events.writing import StoredTemplate, iter_tables
from .core.execute.tables import make_event_stream, make_table
from .core.io.archives import find_reading_plugin
from .core.io.errors import (
    FormatError,
    OptionError,
    collecting_warnings,
    is_path,
    one_warning,
    wrong_value,
)
from .core.options.given import Options, check_writer_values
from .core.options.option import TABLE
from .core.options.signatures import require_keywords, show_options_of_all
from .core.plan.recording import Unindexed
from .core.planner.times import check_run
from .core.registry import Plugin, find_plugin, plugins
from .core.routes.opening import format_of, plan_one
from .core.signal.dictionary import Signal, dictionary_of
from .core.types import Columns, PathLike


def _require_events(plugin: Plugin | None, filename: PathLike) -> Plugin:
    if plugin is None or "events" not in plugin.features:
        names = ", ".join(name for name, each in plugins().items() if "events" in each.features)
        cause = f"this is not an event format; give file_format= with one of {names}"
        raise OptionError("file_format", cause, filename)
    return plugin


def check_table_options(filename: PathLike, file_format: str | None, keywords: Any) -> Options:
    """Return the checked options of a table, or refuse a file that has no events."""
    plugin = _require_events(find_reading_plugin(filename, file_format), filename)
    return Options.check(keywords, plugin, TABLE)


@one_warning
def read_events(filename: PathLike, *, file_format: str | None = None, **options: Any) -> Columns:
    """Read the events of a file as a table.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file to read.
    file_format : str, optional
        The format's name, if the extension does not identify it.

    Returns
    -------
    dict of numpy.ndarray
        One array per column, with one row per event.

    Examples
    --------
    >>> from rsciio_detectors import read_events
    >>> hits = read_events("simulated_tracks.t3pa")
    >>> particles = read_events("simulated_tracks.t3pa", counting=True)
    >>> int(particles["size"].sum()) == len(hits["time"])
    True
    """
    checked = check_table_options(filename, file_format, options)
    with plan_one(filename, checked, whole_table=True) as plan:
        return make_table(plan)


@one_warning
def iter_events(
    filename: PathLike, *, file_format: str | None = None, **options: Any
) -> Iterator[Columns]:
    """Read the same events as `read_events` in chunks, so that memory use stays bounded.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file to read.
    file_format : str, optional
        The format's name, if the extension does not identify it.

    Returns
    -------
    iterator of dict of numpy.ndarray
        At least one chunk. A stored frame is never split between two chunks.

    Examples
    --------
    >>> from rsciio_detectors import iter_events
    >>> sum(len(hits["time"]) for hits in iter_events("simulated_scan.t3p"))
    818175
    """
    with plan_one(filename, check_table_options(filename, file_format, options)) as plan:
        return make_event_stream(plan)


@one_warning
def read_triggers(filename: PathLike, *, file_format: str | None = None, **options: Any) -> Columns:
    """Read the triggers of a file. A trigger that several chips report is listed once.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file to read.
    file_format : str, optional
        The format's name, if the extension does not identify it.
    **options
        The options of `read_events` that control how the file is read, such as ``salvage``,
        ``series``, ``rollover`` or ``run``.

    Returns
    -------
    dict of numpy.ndarray
        The columns ``time`` (in ns), ``edge`` (its name) and ``counter`` (as stored). A file with
        several runs also has the column ``run``.

    Examples
    --------
    >>> from rsciio_detectors import read_triggers
    >>> triggers = read_triggers("simulated_lines.tpx3")
    >>> sorted(set(triggers["edge"].tolist()))
    ['tdc1_falling', 'tdc1_rising']
    """
    plugin = _require_events(find_reading_plugin(filename, file_format), filename)
    opener = format_of(plugin)
    if "triggers" not in plugin.features or opener is None:
        raise FormatError(filename, f"{plugin.name} files have no triggers")
    checked = Options.check(options, plugin, TABLE)
    with opener.open(filename, checked) as contents:
        assert isinstance(contents, Unindexed)
        source = contents.index(None, keep_events=False).recording.source
    assert isinstance(source, TimedEvents)
    if source.triggers is None:
        raise FormatError(filename, "the file has no triggers")
    triggers = source.triggers
    if checked.run is not None:
        triggers = triggers.of_run(check_run(source, checked) or 0)
    stored = triggers.columns
    columns = {
        "time": stored["time"] * float(source.detector.tick) / triggers.steps_per_tick,
        "edge": np.array(triggers.edges)[stored["edge"]],
        "counter": stored["counter"],
    }
    if source.runs > 1:
        columns["run"] = stored["run"]
    if checked.trigger:
        return take(columns, columns["edge"] == checked.trigger)
    return columns


show_options_of_all(read_events, TABLE)
show_options_of_all(iter_events, TABLE)


@one_warning
def write_events(
    filename: PathLike,
    events: Any,
    *,
    file_format: str | None = None,
    like: Any = None,
    **options: Any,
) -> None:
    """Write events to a file.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file to write. An existing file is overwritten.
    events : dict of array_like, data frame, or iterable of those
        A table as `read_events` returns it, or its chunks as `iter_events` yields them.
    file_format : str, optional
        The format's name, if the extension does not identify it.
    like : str, pathlib.Path, signal or signal dictionary, optional
        The template for the frame shape, the axes and the metadata. It is usually the file that
        the events were read from.
    **options
        The format's options, such as ``frame_shape`` or ``upsampling``. The manual's page on
        events lists them.

    Examples
    --------
    >>> from rsciio_detectors import read_events, write_events
    >>> hits = read_events("simulated_tracks.t3pa")
    >>> left_half = {name: column[hits["x"] < 128] for name, column in hits.items()}
    >>> write_events("left.t3p", left_half, like="simulated_tracks.t3pa")
    >>> bool(read_events("left.t3p")["x"].max() < 128)
    True
    """
    plugin = _require_events(find_plugin(filename, file_format), filename)
    if (writer := plugin.event_writer) is None:
        raise FormatError(filename, f"{plugin.name} files can be read, but not written")
    require_keywords(writer.write_events, options, f"write_events for {plugin.name} files")
    options = check_writer_values(options)
    template = None
    if plugin.varies_by_file and _is_file_of_events(like):
        template = like  # a store keeps more of it than a signal has, such as its triggers
    elif like is not None:
        template = _read_template(like, filename)
        template.require_images(filename)
    writer.write_events(filename, iter_tables(events, filename), template, **options)


def _is_file_of_events(like: Any) -> bool:
    plugin = find_reading_plugin(like) if is_path(like) else None
    return plugin is not None and not plugin.features.isdisjoint({"time", "cluster", "subpixel"})


def _read_template(like: Any, filename: PathLike) -> Signal:
    if isinstance(like, Signal):
        return like
    if hasattr(like, "axes_manager"):
        return Signal.from_dict(dictionary_of(like), filename)
    if isinstance(like, dict) and "data" in like:
        return Signal.from_dict(like, filename)
    if not is_path(like):
        raise wrong_value("like", "a file, a signal or a signal dictionary", like)
    plugin = find_reading_plugin(like)
    if plugin is None:
        raise FormatError(
            like, "the extension is unknown; load the file, and give its signal as like="
        )
    with collecting_warnings():  # reading the events has raised them already
        signal = plugin.module.file_reader(like, lazy=True)[0]
    if {"events", "frame"} <= plugin.features:
        return StoredTemplate.from_dict(signal, filename)
    return Signal.from_dict(signal, filename)
