"""The options given at conversion, which a store keeps as its defaults."""

import os
import tempfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.io import limits
from ..core.io.errors import FormatError, OptionError, is_path
from ..core.io.files import DataFile
from ..core.options.given import Options, options_of
from ..core.options.option import TABLE, Option, Stage, Trait
from ..core.options.table import SPECTRUM_VIEWS
from ..core.plan.plan import Plan
from ..core.types import HyperSpySignal, Tree
from .chunks import Column

_WORDS = ("auto", "quad", "row", "serpentine")
"""What an option that takes a file may be instead."""
_PLAIN_SCAN = {"navigation_shape", "scan_step"}
_REGROUPING = {"sum_frames", "group_frames", "fractions", "group_dose"}
_NEEDS_SCAN = {"flyback_time", "flyback_frames", "scan_order", "repeats", "navigation_mask"}


class Defaults(NamedTuple):
    """Options in a form that needs no other file."""

    values: Tree
    files: dict[str, DataFile]
    """The files to be copied into the store, by option."""


def _names_file(option: Option[object], value: object) -> bool:
    takes_files = "pathlib.Path" in option.kind.description
    return takes_files and is_path(value) and value not in _WORDS


def asks_for_view(option: Option[object]) -> bool:
    """Tell whether an option says what to make of the events, which is chosen on loading."""
    is_view = option.stage is Stage.VIEW and Trait.KEEPS_EVENTS not in option.traits
    return is_view or option.name in ("final_image", "electrons")


def gather_defaults(keywords: Mapping[str, Any], plan: Plan, options: Options) -> Defaults:
    """Return those `keywords` that shape a result, given the plan that they make of the source."""
    defaults = Defaults({}, {})
    for option, _ in options.chosen():
        name = option.name
        if name not in keywords:
            continue
        value = keywords[name]
        if name == "mask" and plan.selection.mask:
            defaults.values[name] = plan.selection.mask.pixels()
        elif name == "calibration":
            _add_calibration(defaults, plan, needs_layout=options.layout is None)
        elif name == "gain" and isinstance(value, str) and value == "auto":
            raise OptionError(
                name, 'an event store keeps a copy of the gain: give its file instead of "auto"'
            )
        elif _names_file(option, value):
            defaults.files[name] = DataFile.at(value)
        elif isinstance(value, HyperSpySignal):
            defaults.values[name] = np.asarray(value.data)
        else:
            defaults.values[name] = value
    return defaults


def _add_calibration(defaults: Defaults, plan: Plan, needs_layout: bool) -> None:
    """Keep a calibration as numbers, since every dask worker would need its files."""
    source: Any = plan.setup.source
    calibration = getattr(source, "device", source).calibration
    defaults.values["calibration"] = tuple(calibration.coefficients)
    if calibration.layout is None:
        return
    if not hasattr(source, "device"):  # the frames of a log are assembled already
        defaults.values["calibration"] = tuple(
            calibration.layout.assemble(calibration.coefficients)
        )
    elif needs_layout:
        (defaults.files["layout"],) = calibration.files


def choose_defaults(stored: Tree, options: Options, path: str) -> Tree:
    """Return the defaults that go with the options of a call. None switches one off."""
    given = options.keywords
    known = options_of(options.plugin, options.use)
    defaults = {name: stored[name] for name in stored if name in known and name not in given}
    for name, value in defaults.items():
        if asks_for_view(known[name]):
            raise FormatError(path, f"{name} cannot be saved as a default option of an event store")
        if _names_file(known[name], value):
            raise FormatError(path, f"its default {name} names another file, which is not read")
    chosen = {option.name: option for option, _ in options.chosen()}
    of_frames = {name for name in defaults if known[name].stage is Stage.FRAMES}
    dropped: set[str] = set()
    if options.use == TABLE:  # which has all events, unless it asks for frames
        if not any(option.stage is Stage.FRAMES for option in chosen.values()):
            dropped = of_frames
    if options.view in SPECTRUM_VIEWS and options.view != "frame_spectra":
        dropped = of_frames
        if "frame" in options.plugin.features:
            dropped = {name for name in dropped if Trait.KEEPS_EVENTS not in known[name].traits}
    if chosen.keys() & _REGROUPING:
        dropped |= _REGROUPING | {"remainder"}
    settled = defaults.keys() | chosen.keys()
    has_plain_scan = not (settled & _NEEDS_SCAN or settled >= {"trigger", "frame_time"})
    picks_frames = chosen.keys() & {*_REGROUPING, "first_frame", "last_frame"}
    if has_plain_scan and picks_frames and "navigation_shape" not in chosen:
        dropped |= _PLAIN_SCAN
    if "navigation_shape" in given and "navigation_shape" not in chosen:
        dropped |= _PLAIN_SCAN | _NEEDS_SCAN
    if "frame_time" in given and not options.has(Trait.CUTS_TIME):
        if "time" in options.plugin.features:
            dropped |= of_frames
    return {name: value for name, value in defaults.items() if name not in dropped}


@cache
def _make_folder(file: DataFile, dataset: str) -> tempfile.TemporaryDirectory[str]:
    """Return a folder that lasts as long as this process, since a lazy signal may."""
    return tempfile.TemporaryDirectory(prefix="rsciio-detectors-")


def unpack_file(content: Column, name: str) -> Path:
    """Return the path of a copy of a file that lies within a store."""
    limits.require_at_most(content.size, limits.TABLE_BYTES, "its size", content.file.path, name)
    folder = _make_folder(content.file, content.name).name
    path = Path(folder, os.path.basename(name))
    if not path.is_file():
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as handle:
            handle.write(content.read_all().tobytes())
        os.replace(handle.name, path)  # another thread never sees half of it
    return path
