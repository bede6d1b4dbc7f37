"""Events as tables, for every format that has them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .core.events.columns import take
from .core.events.writing import pieces_of
from .core.io.archives import plugin_reading
from .core.io.errors import FormatError, collecting_warnings, one_warning
from .core.options.given import Options
from .core.options.signatures import require_keywords, show_options_of_all
from .core.options.table import TABLE
from .core.reading.opening import chosen_run
from .core.reading.tables import EventTable
from .core.registry import Plugin, find_plugin, plugins
from .core.signal.dictionary import Signal, dictionary_of
from .core.types import Columns, PathLike


def _of_events(plugin: Plugin | None, filename: PathLike) -> Plugin:
    if plugin is None or "events" not in plugin.features:
        names = ", ".join(name for name, each in plugins().items() if "events" in each.features)
        raise FormatError(
            filename, f"this is not a format of events; file_format= can name {names}"
        )
    return plugin


def _open(filename: PathLike, file_format: str | None, keywords: Any, whole: bool) -> EventTable:
    plugin = _of_events(plugin_reading(filename, file_format), filename)
    options = Options.checked(keywords, plugin, TABLE)
    with plugin.module.file_reader.opened(filename, options) as content:
        return EventTable.of(content, options, whole)


@one_warning
def read_events(filename: PathLike, *, file_format: str | None = None, **options: Any) -> Columns:
    """Read the events of a file as a table.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file.
    file_format : str, optional
        The plugin's name, where the extension does not tell it.

    Returns
    -------
    dict of numpy.ndarray
        Columns of equal length.
    """
    return _open(filename, file_format, options, whole=True).whole()


@one_warning
def iter_events(
    filename: PathLike, *, file_format: str | None = None, **options: Any
) -> Iterator[Columns]:
    """Read the same events as `read_events`, in pieces of bounded size.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file.
    file_format : str, optional
        The plugin's name, where the extension does not tell it.

    Returns
    -------
    iterator of dict of numpy.ndarray
        At least one piece. A piece holds whole stored frames.
    """
    return _open(filename, file_format, options, whole=False).pieces()


@one_warning
def read_triggers(filename: PathLike, *, file_format: str | None = None, **options: Any) -> Columns:
    """Read the triggers of a file. One that several chips report is counted once.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file.
    file_format : str, optional
        The plugin's name, where the extension does not tell it.
    **options
        Those of `read_events` that say how the file is read, such as ``salvage``, ``series``,
        ``rollover`` or ``run``.

    Returns
    -------
    dict of numpy.ndarray
        The ``time`` in ns, the name of the ``edge``, and the ``counter`` as the file has it. A file
        of several runs also gives each trigger's ``run``.
    """
    plugin = _of_events(plugin_reading(filename, file_format), filename)
    if "triggers" not in plugin.features:
        raise FormatError(filename, f"{plugin.name} files have no triggers")
    checked = Options.checked(options, plugin, TABLE)
    with plugin.module.file_reader.opened(filename, checked) as content:
        source = content.index(None, False)[0].source
    triggers = source.triggers
    if checked.run is not None:
        chosen_run(source, checked)  # which refuses a run that is not there
        triggers = triggers.of_run(checked.run % source.runs)
    stored = triggers.columns
    columns = {
        "time": stored["time"] * float(source.detector.tick) / triggers.steps_per_tick,
        "edge": np.array(triggers.edges)[stored["edge"]],
        "counter": stored["counter"],
    }
    if checked.trigger:
        stored, columns = (
            take(each, columns["edge"] == checked.trigger) for each in (stored, columns)
        )
    return columns | ({"run": stored["run"]} if source.runs > 1 else {})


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
        The file, which is replaced if it exists.
    events : dict of array_like, data frame, or iterable of those
        Columns as `read_events` gives them, whole or in pieces.
    file_format : str, optional
        The plugin's name, where the extension does not tell it.
    like : str, pathlib.Path, signal or signal dictionary, optional
        Where the frame shape, the axes and the metadata come from: usually the file that the
        events were read from.
    **options
        The format's options, such as ``frame_shape`` or ``upsampling``. The manual's page on
        events lists them.
    """
    plugin = _of_events(find_plugin(filename, file_format), filename)
    if (writer := plugin.event_writer) is None:
        raise FormatError(filename, f"{plugin.name} files are only read")
    require_keywords(writer.write_events, options, f"write_events for {plugin.name} files")
    template = None if like is None else Signal.from_dict(_as_dictionary(like), filename)
    if template is not None:
        template.require_images(filename)
    writer.write_events(filename, pieces_of(events, filename), template, **options)


def _as_dictionary(like: Any) -> Any:
    if hasattr(like, "axes_manager"):
        return dictionary_of(like)
    if isinstance(like, dict):
        return like
    plugin = plugin_reading(like)
    if plugin is None:
        raise FormatError(like, "the extension tells no format; give like= the loaded signal")
    with collecting_warnings():  # reading the events has raised them already
        return plugin.module.file_reader(like, lazy=True)[0]
