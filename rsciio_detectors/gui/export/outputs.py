"""The formats that an export can write, and the options that apply to each."""

import inspect
from collections.abc import Callable
from dataclasses import replace

from ...core.io.export_marks import MRC_EXTENSIONS, TIFF_EXTENSIONS
from ...core.options.given import all_reading_options, all_writing_options, options_of
from ...core.options.option import MATRIX, SIGNAL, TABLE, Option
from ...core.options.table import in_sections
from ...core.registry import Plugin, find_plugin, plugins

Sections = dict[str, list[Option[object]]]
"""Options, by the title of their tab."""

_OF_SIGNALS = {
    "hspy": "HyperSpy, with all axes and metadata",
    "mrc": "MRC, for RELION, cryoSPARC and IMOD",
    "tif": "TIFF, for ImageJ and RELION",
    "npy": "NumPy array, without axes or metadata",
    "csv": "Text table of spectra, curves or events",
}
_OF_EVENTS = {
    "parquet": "Parquet table of events",
    "nx5": "NeXus events",
    "toml": "Sparse frames for LiberTEM",
}
_OF_HITS = {"t3p": "Timepix3 hits, binary", "t3pa": "Timepix3 hits, text"}


def list_outputs(origin: Plugin | None) -> dict[str, str]:
    """Return a description of each output by its extension. A signal has no `origin`."""
    outputs = dict(_OF_SIGNALS)
    features = origin.features if origin else frozenset()
    if "events" in features:
        outputs |= _OF_EVENTS
    if {"time", "tot"} <= features:
        outputs |= _OF_HITS
    for plugin in plugins().values():
        specification = plugin.specification
        if specification["writes"]:
            extension = plugin.extensions[specification["default_extension"]]
            outputs[extension] = specification["description"]
    return outputs


def list_sections(extension: str, origin: Plugin | None) -> Sections:
    """Return the options of the output's writer, and then those that read a file for it."""
    writing = _list_writing_options(extension)
    reading = {}
    if origin:
        reading = _list_reading_options(extension, origin)
        # For a file, `convert` gives the reader any name that readers have.
        for name in all_reading_options():
            writing.pop(name, None)
    return {"Output": list(_keep_typeable(writing).values())} | in_sections(_keep_typeable(reading))


def _keep_typeable(options: dict[str, Option[object]]) -> dict[str, Option[object]]:
    """Leave out the options whose values cannot be typed, and the terminal's progress bar."""
    return {
        name: option
        for name, option in options.items()
        if option.kind.flag is not None and name != "progress"
    }


def _list_reading_options(extension: str, origin: Plugin) -> dict[str, Option[object]]:
    if extension == "parquet" or extension in _OF_HITS:
        return options_of(origin, TABLE)
    if extension == "toml":
        return options_of(origin, MATRIX)
    if extension == "csv":
        return options_of(origin, TABLE) | options_of(origin, SIGNAL)
    return options_of(origin, SIGNAL)


def _list_writing_options(extension: str) -> dict[str, Option[object]]:
    write = _find_writer(extension)
    if write is None:
        return {}
    known = all_writing_options()
    # The table has no defaults for these, since each writer has its own.
    return {
        name: replace(known[name], default=parameter.default)
        for name, parameter in inspect.signature(write).parameters.items()
        if name in known
    }


def _find_writer(extension: str) -> Callable[..., None] | None:
    """Return the function whose keywords are a format's options, or None if it has none."""
    if extension in MRC_EXTENSIONS:
        from ...exports.mrc import write_mrc

        return write_mrc
    if extension in TIFF_EXTENSIONS:
        from ...exports.tiff.writer import write_tiff

        return write_tiff
    if extension == "toml":
        from ...exports.csr import write_csr

        return write_csr
    plugin = find_plugin(f"a.{extension}")
    write: Callable[..., None] | None = None
    if plugin and plugin.specification["writes"]:
        write = plugin.module.file_writer
    elif plugin and plugin.event_writer and not plugin.varies_by_file:
        write = plugin.event_writer.write_events
    return write
