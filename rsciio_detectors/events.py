"""Events as tables, for every format that has them."""

import os
from collections.abc import Iterator
from importlib import import_module
from typing import Any

from .core.events.columns import EventStream
from .core.events.writing import pieces_of
from .core.io.errors import FormatError, collecting_warnings, one_warning
from .core.registry import find_plugin
from .core.signal.dictionary import Signal, dictionary_of
from .core.types import Columns, PathLike

EVENT_PLUGINS = ("DEEP", "EER", "TimepixClusters", "TimepixEvents")
"""Each has ``event_reader.open_events`` and ``writer.write_events``."""


def _module(filename: PathLike, file_format: str | None, name: str) -> Any:
    plugin = find_plugin(os.fspath(filename), file_format)
    if plugin is None or plugin["name"] not in EVENT_PLUGINS:
        cause = f"not a format of events; file_format= can name {', '.join(EVENT_PLUGINS)}"
        raise FormatError(filename, cause)
    return import_module(f"{plugin['api']}.{name}")


def _open(filename: PathLike, file_format: str | None, options: Any) -> EventStream:
    reader = _module(filename, file_format, "event_reader")
    stream: EventStream = reader.open_events(filename, **options)
    return stream


@one_warning
def read_events(filename: PathLike, *, file_format: str | None = None, **options: Any) -> Columns:
    """Read the events of an EER, DEEP, clog, t3pa, t3p or t3r file.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file.
    file_format : str, optional
        The plugin's name, where the extension does not tell it.
    **options
        The format's options, such as ``first_frame``, ``counting`` or ``calibration``.
        docs/events.md lists them.

    Returns
    -------
    dict of numpy.ndarray
        Columns of equal length.
    """
    return _open(filename, file_format, options).read()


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
    **options
        As for `read_events`.

    Returns
    -------
    iterator of dict of numpy.ndarray
        At least one piece. A piece holds whole frames.
    """
    return _open(filename, file_format, options).pieces()


@one_warning
def write_events(
    filename: PathLike,
    events: Any,
    *,
    file_format: str | None = None,
    like: Any = None,
    **options: Any,
) -> None:
    """Write events to an EER, DEEP, clog, t3pa or t3p file.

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
        The format's options, such as ``frame_shape`` or ``upsampling``. docs/events.md lists them.
    """
    writer = _module(filename, file_format, "writer")
    template = None if like is None else Signal.from_dict(_as_dictionary(like), filename)
    if template is not None:
        template.require_images(filename)
    writer.write_events(filename, pieces_of(events, filename), template, **options)


def _as_dictionary(like: Any) -> Any:
    if hasattr(like, "axes_manager"):
        return dictionary_of(like)
    if isinstance(like, dict):
        return like
    plugin = find_plugin(os.fspath(like))
    if plugin is None:
        raise FormatError(like, "the extension tells no format; give like= the loaded signal")
    with collecting_warnings():  # reading the events has raised them already
        return import_module(plugin["api"]).file_reader(like, lazy=True)[0]
