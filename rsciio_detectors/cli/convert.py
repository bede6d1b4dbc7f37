"""``rsciio-detectors convert``."""

import argparse
import os
import re
import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import dask

from ..core.io.errors import FormatError, collecting_warnings
from ..core.io.files import extension_of
from ..core.io.workers import Workers
from ..core.options.given import EVENT_KEYWORDS
from ..core.registry import find_plugin
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import get_item
from ..core.types import Tree
from ..events import iter_events, write_events
from ..exports import mrc as exports
from .flags import reader_options, writer_options
from .loading import load, plugin_name
from .reporting import attempt

_HITS, _LOG = "TimepixEvents", "TimepixClusters"
_KEEPING_PIXELS = EVENT_KEYWORDS | {"file_format", "value_window", "size_window", "frame_shape"}
"""The options that leave the events of frames as events of frames."""
_DETECTOR = {"file_format", "salvage", "threads", "layout", "frame_shape"}


def run(parsed: argparse.Namespace) -> bool:
    """Convert each file, and go on after one that fails."""
    if parsed.to:
        os.makedirs(parsed.output, exist_ok=True)
        names = [f"{Path(path).stem}.{parsed.to.lstrip('.')}" for path in parsed.files]
        targets = [os.path.join(parsed.output, name) for name in names]
    elif len(parsed.files) > 1 or not extension_of(parsed.output):
        raise ValueError("to convert into a folder, name the format with --to, as in --to mrc")
    else:
        targets = [parsed.output]
    written: set[str] = set()

    def claim(target: str) -> str:
        if target in written:
            raise FileExistsError(f"{target} was written from another file of the same name")
        if os.path.lexists(target) and not parsed.overwrite:
            raise FileExistsError(f"{target} exists; --overwrite replaces it")
        return target

    def convert(source: str, target: str) -> None:
        for done in _convert(
            source, claim(target), reader_options(parsed), writer_options(parsed), claim
        ):
            written.add(done)
            print(done)

    with dask.config.set(num_workers=Workers(getattr(parsed, "threads", None)).count):
        succeeded = [
            attempt(pair[0], partial(convert, *pair))
            for pair in zip(parsed.files, targets, strict=True)
        ]
    return all(succeeded)


def _convert(
    source: str, target: str, reading: Tree, writing: Tree, claim: Callable[[str], str]
) -> list[str]:
    os.stat(source)
    if extension_of(target) == "parquet":
        exports.write_parquet(target, iter_events(source, **reading), **writing)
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
        write(path, signal, progress=reading.get("progress"), **writing)
    return targets


def _named(target: str, signal: Tree, source: str) -> str:
    """Return the path for one of several signals, such as ``out_ToT.den``."""
    title = str(get_item(signal, "metadata.General.title", "")).removeprefix(Path(source).stem)
    stem, extension = os.path.splitext(target)
    label = re.sub(r"\W+", "_", title.strip())[:60]
    return f"{stem}_{label}{extension}"


def _writer(target: str) -> Callable[..., None]:
    if extension_of(target) in ("mrc", "mrcs"):
        return exports.write_mrc
    plugin = find_plugin(target)
    if plugin is None or extension_of(target) == "h5":

        def write(path: str, signal: Tree, progress: bool | None, **others: Any) -> None:
            shown = sys.stderr.isatty() if progress is None else progress
            exports.write_with_hyperspy(path, signal, progress=shown, **others)

        return write
    if not plugin["writes"]:
        only = (
            "is written from the hits of a t3pa, t3p or t3r"
            if plugin["name"] == _HITS
            else "is only read"
        )
        raise FormatError(target, f"this format {only}")
    own: Callable[..., None] = import_module(plugin["api"]).file_writer
    return own


def _by_events(source: str, target: str, reading: Tree, writing: Tree) -> bool:
    """Convert by events if both formats and the options allow it, and say whether they did."""
    origin, goal = plugin_name(source, reading), plugin_name(target, {})
    puddles = origin in ("DEEP", _LOG) and goal in ("DEEP", _LOG) and "threshold" not in writing
    are_frames = (puddles or origin == goal == "EER") and reading.keys() <= _KEEPING_PIXELS
    are_hits = origin == _HITS and (goal == _HITS or (goal == _LOG and "frame_time" not in reading))
    if not (are_frames or are_hits):
        return False
    with collecting_warnings():  # reading the events reports the same
        like = load(source, {name: reading[name] for name in reading.keys() & _DETECTOR})[0]
    if are_frames:
        frames = range(Signal.from_dict(like, source).frames)[
            reading.get("first_frame") : reading.get("last_frame")
        ]
        writing = writing | {"first_frame": frames.start, "last_frame": frames.stop}
    if origin == "EER":
        bits = get_item(like, "original_metadata.EER.bits")
        if bits["x"] != bits["y"] or bits["x"] > 2:
            raise FormatError(
                source, f"sub-pixel depths of {bits['x']} and {bits['y']} bits cannot be written"
            )
        reading, writing = (
            options | {"upsampling": 2 ** bits["x"]} for options in (reading, writing)
        )
    elif goal == _LOG and are_hits:
        reading = reading | {"clusters": True}
    elif are_hits:
        if reading.keys() & {"counting", "calibration", "layout"}:
            raise FormatError(target, "t3pa and t3p hold raw hits; write parquet or clog instead")
        is_whole = reading.keys() <= _DETECTOR | {"progress", "run", "rollover"}
        reading = {"rollover": False, "markers": is_whole} | reading
    write_events(target, iter_events(source, **reading), like=like, **writing)
    return True
