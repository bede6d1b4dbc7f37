"""Converting one file: choosing the route and the writer by the output's extension."""

import os
import re
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from importlib import import_module
from pathlib import Path
from threading import current_thread, main_thread
from typing import Any

from ..core.execute.signals import Delivery
from ..core.execute.tables import make_event_stream
from ..core.io.archives import find_reading_plugin
from ..core.io.errors import FormatError, naming_file, one_warning, warn
from ..core.io.export_marks import read_export_marks
from ..core.io.files import extension_of
from ..core.io.replacing import keeping_old_files
from ..core.io.workers import Workers
from ..core.options.given import Options
from ..core.options.option import MATRIX
from ..core.options.signatures import require_keywords
from ..core.registry import find_plugin, plugins
from ..core.routes.opening import plan_one, require_plugin
from ..core.signal.metadata import get_item
from ..core.signal.sidecar import is_written_here
from ..core.signal.tilts import list_angles, number_tilts
from ..core.types import Array, Tree
from ..exports.through_hyperspy import hyperspy_writes, write_with_hyperspy
from ..tilt_series.export import render_angles
from .loading import load, plugin_of, require_file, require_numbers, without_file_format

_MRC = ("mrc", "mrcs")
_TIFF = ("tif", "tiff")
_OTHER_OUTPUTS = (*_MRC, *_TIFF, "npy", "csv", "parquet", "toml")


def require_output_format(extension: str, target: str) -> None:
    """Refuse an output that nothing writes, before any input is read."""
    if not (
        extension in _OTHER_OUTPUTS or find_plugin(f"a.{extension}") or hyperspy_writes(extension)
    ):
        own = [each.extensions[0] for each in plugins().values() if each.specification["writes"]]
        known = ", ".join([*own, "t3p", "hspy", *_OTHER_OUTPUTS])
        raise FormatError(target, f"no format has the extension {extension!r}; use one of {known}")


def may_be_raw_data(target: str, source: str) -> bool:
    """Tell whether an output would replace a file of the input's format that was not made here."""
    if not os.path.lexists(target) or is_written_here(target):
        return False
    if read_export_marks(target).is_exported:
        return False
    plugin = find_plugin(target)
    return extension_of(target) == extension_of(source) or (
        plugin is not None and plugin is find_reading_plugin(source)
    )


def convert_file(
    source: str,
    target: str,
    reading: Tree,
    writing: Tree,
    claim: Callable[[str], bool],
    note_written: Callable[[Tree], None],
) -> list[str]:
    """Convert a file, and return what was written.

    `claim` says whether a name may be written, and `note_written` is given each written signal.
    """
    require_file(source)
    extension = extension_of(target)
    with keeping_old_files(may_be_raw_data(target, source)):
        if writing.get("convention") == "cryo-em" and _is_gain(source, reading):
            return _convert_gain(source, target, reading, writing, claim)
        if _convert_without_frames(source, target, reading, writing):
            return [target]
    signals = _load_for(extension, source, reading)
    if needs_numbers(target):
        require_numbers(signals, source)
    if extension_of(source) in _TIFF and extension in (*_MRC, *_TIFF):
        _warn_of_unknown_rows(source, for_cryo_em=writing.get("convention") == "cryo-em")
    return write_signals(signals, source, target, reading, writing, claim, note_written)


def needs_numbers(target: str) -> bool:
    """Tell whether an output cannot hold a colour picture."""
    return extension_of(target) in (*_MRC, "csv") or find_plugin(target) is not None


def write_signals(
    signals: list[Tree],
    source: str,
    target: str,
    reading: Tree,
    writing: Tree,
    claim: Callable[[str], bool],
    note_written: Callable[[Tree], None],
) -> list[str]:
    """Write each signal of a source, with the arguments and the result of `convert_file`."""
    targets = [target]
    if len(signals) > 1:
        targets = [_name_output(target, signal, source) for signal in signals]
    if len(set(targets)) < len(targets):
        raise FormatError(source, "several signals have the same name; pick one with subframe=")
    written = []
    for path, signal in zip(targets, signals, strict=True):
        if path == target or claim(path):
            written.append((path, signal))
    paths = []
    for path, signal in written:
        options = writing | {"progress": reading.get("progress")}
        beside: dict[str, bytes] = {}
        angles = list_angles(signal["axes"])
        if angles is not None:
            signal, beside = _prepare_tilts(path, signal, angles, claim)
        if beside:
            options["beside"] = beside
        write = _find_writer(path, signal, reading)
        with keeping_old_files(may_be_raw_data(path, source)), _dask_threads(signal, reading):
            _call_writer(write, path, signal, options)
        note_written(signal)
        paths += [path, *beside]
    return paths


@one_warning
def _prepare_tilts(
    target: str, signal: Tree, angles: Array, claim: Callable[[str], bool]
) -> tuple[Tree, dict[str, bytes]]:
    """Return a tilt series as the output can hold it, and the content of any file beside it."""
    stem, _ = os.path.splitext(target)
    extension = extension_of(target)
    if extension in (*_MRC, *_TIFF):
        beside = {}
        if claim(f"{stem}.tlt"):
            beside[f"{stem}.tlt"] = render_angles(angles)
        return number_tilts(signal), beside
    if "axis" in signal["axes"][0] and extension not in ("hspy", "zspy"):
        warn("the format has no non-uniform axis, so the tilts are numbered; hspy keeps the angles")
        return number_tilts(signal), {}
    return signal, {}


def _load_for(extension: str, source: str, reading: Tree) -> list[Tree]:
    """Return the signals of a file in the form that the output's writer takes."""
    if extension in (*_MRC, *_TIFF):
        signals = load(source, reading, Delivery.STREAM)
        if all(map(_are_images, signals)):
            return signals
    return load(source, reading, Delivery.SLABS)


def _call_writer(write: Callable[..., None], path: str, content: object, writing: Tree) -> None:
    """Write a file, after refusing any flag that its format does not have."""
    with naming_file(path):
        require_keywords(write, writing, "this format")
    write(path, content, **writing)


def _dask_threads(signal: Tree, reading: Tree) -> AbstractContextManager[Any]:
    """Hold dask to the user's threads. Its setting is global, so only the main thread makes it."""
    if not hasattr(signal["data"], "dask") or current_thread() is not main_thread():
        return nullcontext()
    import dask

    return dask.config.set(num_workers=Workers(reading.get("threads")).count)


def _convert_without_frames(source: str, target: str, reading: Tree, writing: Tree) -> bool:
    """Convert to a table, a sparse matrix or a format of events, and say whether that was done."""
    extension = extension_of(target)
    origin = plugin_of(source, reading)
    has_events = origin is not None and "events" in origin.features
    if extension == "parquet" or (extension == "csv" and has_events and "view" not in reading):
        from ..exports.parquet import write_parquet
        from ..exports.plain import write_table
        from .by_events import plan_table

        plan = plan_table(source, target, reading)
        if extension == "csv":
            _call_writer(write_table, target, make_event_stream(plan), writing)
        else:
            _call_writer(write_parquet, target, plan, writing)
        return True
    if extension == "toml":
        _convert_to_csr(source, target, reading, writing)
        return True
    if find_plugin(target) is None:
        return False
    from .by_events import convert_by_events

    return convert_by_events(source, target, reading, writing)


@one_warning
def _convert_to_csr(source: str, target: str, reading: Tree, writing: Tree) -> None:
    from ..exports.csr import write_csr

    plugin = require_plugin(source, reading.get("file_format"))
    with plan_one(source, Options.check(without_file_format(reading), plugin, MATRIX)) as plan:
        _call_writer(write_csr, target, plan, writing)


def _is_gain(source: str, reading: Tree) -> bool:
    if extension_of(source) == "gain" or read_export_marks(source).is_gain:
        return True
    return "gain_mode" in reading and "gain" not in reading


@one_warning
def _warn_of_unknown_rows(source: str, *, for_cryo_em: bool) -> None:
    """Warn of a TIFF file that does not say whether it is already written for cryo-EM."""
    marks = read_export_marks(source)
    if marks.may_have_reversed_rows:
        warn(
            "this TIFF file from an earlier version does not state its row order, so the rows "
            'are taken as stored; if it was written with convention="cryo-em", the result is '
            "mirrored, so convert the original file instead"
        )
    elif for_cryo_em and not marks.is_exported:
        warn(
            "this TIFF file does not state its row order, so the rows are taken as stored; if "
            "cryo-EM programs already read it the right way up, the result is mirrored, so "
            "give them the file itself"
        )


@one_warning
def _convert_gain(
    source: str, target: str, reading: Tree, writing: Tree, claim: Callable[[str], bool]
) -> list[str]:
    if extension_of(target) not in (*_MRC, *_TIFF):
        raise FormatError(target, "a gain reference for cryo-EM must be written as mrc or tif")
    exports = (plugin.specification.get("gain_export") for plugin in plugins().values())
    gain = import_module(next(filter(None, exports))).export_gain(source, reading)
    stem, _ = os.path.splitext(target)
    beside = {}
    if claim(f"{stem}_defects.txt"):
        beside[f"{stem}_defects.txt"] = gain.defect_list
    write = _find_writer(target, gain.signal, reading)
    _call_writer(write, target, gain.signal, writing | {"beside": beside})
    return [target, *beside]


def _name_output(target: str, signal: Tree, source: str) -> str:
    """Return the path for one of several signals, such as ``out_ToT.den``."""
    title = str(get_item(signal, "metadata.General.title", "")).removeprefix(Path(source).stem)
    stem, extension = os.path.splitext(target)
    label = re.sub(r"\W+", "_", title.strip())[:60]
    return f"{stem}_{label}{extension}"


def _are_images(signal: Tree) -> bool:
    is_signal_axis = [not axis.get("navigate") for axis in signal["axes"]]
    return (
        sum(is_signal_axis) == 2 and all(is_signal_axis[-2:]) and signal["data"].dtype.kind != "V"
    )


def _find_writer(target: str, signal: Tree, reading: Tree) -> Callable[..., None]:
    """Return the function that writes a format. Each is imported only when it is needed."""
    extension = extension_of(target)
    plugin = find_plugin(target)
    if extension in _MRC:
        from ..exports.mrc import write_mrc

        return partial(write_mrc, threads=reading.get("threads"))
    if extension in _TIFF and _are_images(signal):
        from ..exports.tiff.writer import write_tiff

        return partial(write_tiff, threads=reading.get("threads"))
    if extension in ("npy", "csv"):
        from ..exports.plain import write_curves, write_npy

        return write_npy if extension == "npy" else write_curves
    if plugin and plugin.specification["writes"]:
        own: Callable[..., None] = plugin.module.file_writer
        return own
    if plugin is None or hyperspy_writes(extension):

        def write(path: str, signal: Tree, progress: bool | None = None) -> None:
            shown = sys.stderr.isatty() if progress is None else progress
            write_with_hyperspy(path, signal, progress=shown)

        return write
    if plugin.event_writer:
        raise FormatError(target, "this format can only be written from events with timestamps")
    raise FormatError(target, "this format can be read, but not written")
