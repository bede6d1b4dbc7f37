"""``rsciio-detectors convert``."""

import argparse
import os
import re
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask

from ..core.io.archives import plugin_reading
from ..core.io.errors import FormatError, collecting_warnings, one_warning, warn
from ..core.io.files import extension_of
from ..core.io.replacing import keeping_old_files
from ..core.io.workers import Workers
from ..core.registry import Plugin, find_plugin
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import get_item
from ..core.signal.sidecar import is_written_here
from ..core.types import Tree
from ..events import iter_events, write_events
from ..exports.mrc import write_mrc
from ..exports.parquet import write_parquet
from ..exports.through_hyperspy import hyperspy_writes, write_with_hyperspy
from .flags import reader_options, writer_options
from .inputs import data_files
from .loading import load, plugin_of
from .reporting import attempt

_USE_A_FOLDER = "to convert files into a folder, name it last, and give the format as in --to mrc"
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


def run(parsed: argparse.Namespace) -> bool:
    """Convert each file, and go on after one that fails."""
    sources = data_files(parsed.files)
    if parsed.to:
        if os.path.isfile(parsed.output):
            raise ValueError(
                f"with --to the last word names a folder, but {parsed.output} is a file"
            )
        os.makedirs(parsed.output, exist_ok=True)
        names = [f"{_stem(path)}.{parsed.to.lstrip('.')}" for path in sources]
        targets = [os.path.join(parsed.output, name) for name in names]
    elif len(sources) > 1 or not extension_of(parsed.output):
        raise ValueError(_USE_A_FOLDER)
    else:
        targets = [parsed.output]
    written: set[str] = set()

    def claim(source: str, target: str) -> str:
        if target in written:
            raise FileExistsError(f"{target} was written from another file of the same name")
        if os.path.lexists(target) and not parsed.overwrite:
            if not parsed.to and _may_be_raw_data(target, source):
                raise FileExistsError(
                    f"{target} exists, and may be meant as input; {_USE_A_FOLDER}"
                )
            raise FileExistsError(f"{target} exists; --overwrite replaces it")
        return target

    def convert(source: str, target: str) -> None:
        options, own_claim = (
            (reader_options(parsed), writer_options(parsed)),
            partial(claim, source),
        )
        with keeping_old_files(_may_be_raw_data(own_claim(target), source)):
            done = _convert(source, target, *options, own_claim)
        written.update(done)
        print("\n".join(done))

    with dask.config.set(num_workers=Workers(getattr(parsed, "threads", None)).count):
        succeeded = [
            attempt(pair[0], partial(convert, *pair)) for pair in zip(sources, targets, strict=True)
        ]
    return all(succeeded)


def _stem(path: str) -> str:
    return Path(Path(path).stem if extension_of(path) == "gz" else path).stem


def _may_be_raw_data(target: str, source: str) -> bool:
    """Tell whether an output would replace a file of the input's format that was not made here."""
    if not os.path.lexists(target) or is_written_here(target):
        return False
    plugin = find_plugin(target)
    return extension_of(target) == extension_of(source) or (
        plugin is not None and plugin is plugin_reading(source)
    )


def _convert(
    source: str, target: str, reading: Tree, writing: Tree, claim: Callable[[str], str]
) -> list[str]:
    os.stat(source)
    if extension_of(target) == "parquet":
        write_parquet(target, iter_events(source, **reading), **writing)
        return [target]
    if extension_of(target) == "toml":
        _to_csr(source, target, reading, writing)
        return [target]
    if _by_events(source, target, reading, writing):
        return [target]
    write = _writer(target)
    signals = load(source, reading)
    targets = (
        [target] if len(signals) == 1 else [claim(_named(target, each, source)) for each in signals]
    )
    if len(set(targets)) < len(targets):
        raise FormatError(source, "it holds several signals of one name; pick one with --subframe")
    for path, signal in zip(targets, signals, strict=True):
        with keeping_old_files(_may_be_raw_data(path, source)):
            write(path, signal, progress=reading.get("progress"), **writing)
    return targets


@one_warning
def _to_csr(source: str, target: str, reading: Tree, writing: Tree) -> None:
    from ..exports.csr import write_csr
    from ..sparse import open_stack

    options = {name: value for name, value in reading.items() if name != "file_format"}
    write_csr(target, *open_stack(source, reading.get("file_format"), options), **writing)


def _named(target: str, signal: Tree, source: str) -> str:
    """Return the path for one of several signals, such as ``out_ToT.den``."""
    title = str(get_item(signal, "metadata.General.title", "")).removeprefix(Path(source).stem)
    stem, extension = os.path.splitext(target)
    label = re.sub(r"\W+", "_", title.strip())[:60]
    return f"{stem}_{label}{extension}"


def _writer(target: str) -> Callable[..., None]:
    if extension_of(target) in ("mrc", "mrcs"):
        return write_mrc
    plugin = find_plugin(target)
    if plugin and plugin.specification["writes"]:
        own: Callable[..., None] = plugin.module.file_writer
        return own
    if plugin is None or hyperspy_writes(extension_of(target)):

        def write(path: str, signal: Tree, progress: bool | None, **others: Any) -> None:
            shown = sys.stderr.isatty() if progress is None else progress
            write_with_hyperspy(path, signal, progress=shown, **others)

        return write
    if plugin.event_writer:
        raise FormatError(target, "this format is written from events that have times")
    raise FormatError(target, "this format is only read")


def _by_events(source: str, target: str, reading: Tree, writing: Tree) -> bool:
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
