"""Between Pixet's items and HyperSpy's metadata."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone
from typing import Any

import numpy as np

from ...core.events.detector import Detector
from ...core.events.source import Measure
from ...core.signal import units
from ...core.signal.axes import Axis
from ...core.signal.dictionary import Signal
from ...core.signal.exposures import remove_placeholders
from ...core.signal.metadata import (
    DETECTOR,
    from_format,
    get_item,
    get_number,
    is_number,
    make_general_metadata,
    merge_trees,
    set_item,
    set_quantity,
    start_of,
    to_format,
)
from ...core.signal.sidecar import Sidecar
from ...core.types import Array, PathLike, Tree
from .items import BOOKKEEPING, Item, Items, as_text, infer_kind, lookup

CHIP_SIDE = 256
PITCH = 55.0
LENGTH_UNIT = "µm"
TOT = Measure("tot", "ToT")
KEV = Measure("energy", "Energy", "keV", is_whole=False)
ENERGY = KEV.quantity
EARLIEST_EPOCH = 1e8
"""A smaller start time counts from the acquisition, not from 1970."""

_LATEST_EPOCH = 1e11
_LONGEST_SECONDS = 1e9
"""A frame that starts later than this after the first is not given a date."""
_LARGEST_SUMMAND = 1e100
"""Numbers below this cannot overflow when they are summed over the frames."""
_ZONE_STEP_SECONDS = 15 * 60
_FURTHEST_ZONE_SECONDS = 14 * 3600
_CLOCK_TOLERANCE_SECONDS = 2

_START = "Start time"
_START_TEXT = "Start time (string)"
_NODES = ("TimepixFrames", "TimepixHDF5", "AdvaPIX", "TimepixClusters", "TimepixEvents")
_PIXELMAN_CHIPS = {1: "Medipix2.1", 2: "Medipix2 MXR", 3: "Timepix", 5: "Medipix3"}
_PIXET_CHIPS = {1: "Medipix2 MXR", 2: "Timepix", 3: "Medipix3", 4: "Timepix3", 5: "Timepix2"}
_TIMEPIX_MODES = {0: "count", 1: "tot", 2: "hit", 3: "toa"}
_MEGAHERTZ_BY_CODE = {0: 10.0, 1: 20.0, 2: 40.0, 3: 80.0}
_MAIN_FRAME_NAMES = ("", "main")
_QUANTITIES = {"tot": "ToT", "itot": "iToT", "energy": ENERGY}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CTIME = re.compile(
    r"\w{3}\W+(?P<month>\w{3})\W+(?P<day>\d\d?)"
    r"\W+(?P<time>\d\d:\d\d:\d\d(?:[.,]\d+)?)\W+(?P<year>\d{4})",
    re.ASCII,
)
_DESCRIPTIONS = {
    "Acq time": "Acquisition time [s]",
    "ChipboardID": "Chipboard ID",
    "HV": "High voltage [V]",
    "Interface": "Readout interface",
    _START: "Acquisition start time",
    _START_TEXT: "Acquisition start time (string)",
    "Threshold": "Threshold [keV]",
}
_NODES_OF_FRAMES = {"TimepixFrames", "TimepixHDF5", "AdvaPIX"}


def make_detector(shape: tuple[int, ...]) -> Detector:
    """Return the detector of an image, or of several chips that no layout has placed."""
    return Detector(shape, PITCH, LENGTH_UNIT)


def pixel_axes(shape: tuple[int, ...]) -> list[Axis]:
    """Return the axes of a Timepix detector of this shape."""
    return make_detector(shape).axes()


def build_metadata(
    plugin: str, tree: Tree, path: PathLike, quantity: str, frames: int | None
) -> Tree:
    """Return HyperSpy's metadata for a tree from `Items.tree`.

    Items that vary between frames are left out. Given the number of `frames`, the result also has
    that and their total exposure.
    """
    varying = tree.get("per_frame", ())
    constant = {name: value for name, value in tree.items() if name not in varying}
    stated_units = _parse_units(tree)
    metadata = make_general_metadata(path, quantity, _find_start(tree))
    metadata = merge_trees(metadata, from_format(plugin, constant, stated_units))
    if chip := identify_chip(tree):
        set_item(metadata, f"{DETECTOR}.chip", chip)

    clock = lookup(constant, "Timepix clock")
    if is_number(clock):
        is_code = str(lookup(tree["item_types"], "Timepix clock")).startswith("byte")
        megahertz = _MEGAHERTZ_BY_CODE.get(clock, clock) if is_code else clock
        set_quantity(metadata, f"{DETECTOR}.clock", megahertz, "MHz")

    if frames is not None:
        set_item(metadata, f"{DETECTOR}.frames", frames)
        unit = lookup(stated_units, "Acq time") or "s"
        seconds = _sum_exposures(tree, unit, metadata, frames)
        if seconds is not None and is_number(seconds):
            set_quantity(metadata, f"{DETECTOR}.integration_time", units.tidy(seconds), "s")
    remove_placeholders(metadata)  # Pixet writes 0 s for each record of data-driven hits
    return metadata


def _parse_units(tree: Tree) -> dict[str, str]:
    """Return the unit of each item whose description has one in brackets."""
    stated = {}
    for name, description in tree.get("item_descriptions", {}).items():
        if match := re.search(r"\[(?P<unit>\w+)\]", description):
            # Files differ in their capitals, and only the volt should have one.
            stated[name] = match["unit"].lower().replace("v", "V")
    return stated


def _sum_exposures(tree: Tree, unit: str, metadata: Tree, frames: int) -> float | None:
    """Return the seconds of all frames, from each one's exposure in `unit` or from a common one."""
    exposures = _get_per_frame_numbers(tree, "Acq time")
    if exposures is not None and not (exposures > 0).all():
        return None  # some frame's exposure is not known
    if exposures is not None and units.converts(unit, "s"):
        seconds: float = units.convert(float(exposures.sum()), unit, "s")
        return seconds
    exposure = get_number(metadata, f"{DETECTOR}.exposure_per_frame")
    return None if exposure is None else exposure * frames


def identify_chip(tree: Tree) -> str | None:
    """Return the kind of chip, which Pixelman and Pixet number differently."""
    code = lookup(tree, "Mpx type")
    if not is_number(code):
        return None
    # The item's description lists the codes, and Pixelman's begin with "1-2.1".
    legend = lookup(tree.get("item_descriptions", {}), "Mpx type") or ""
    if lookup(tree, "Pixelman version") is not None or "1-2.1" in legend:
        return _PIXELMAN_CHIPS.get(code)
    return _PIXET_CHIPS.get(code)


def _get_per_frame_numbers(tree: Tree, name: str) -> Array | None:
    """Return an item that varies as one float for each frame, or None if it is not of that kind."""
    if name.casefold() not in map(str.casefold, tree.get("per_frame", ())):
        return None
    values = lookup(tree, name)
    if not isinstance(values, np.ndarray) or values.ndim != 1 or values.dtype.kind not in "iuf":
        return None
    if not (np.abs(values) < _LARGEST_SUMMAND).all():  # which NaN is not either
        return None
    return values.astype(np.float64)


def frame_durations(tree: Tree) -> Array | None:
    """Return how long each frame was exposed, or None unless each states its own time."""
    durations = _get_per_frame_numbers(tree, "Acq time")
    if durations is None or not (durations > 0).all():
        return None
    return durations


def could_be_tot(quantity: str, tree: Tree, sidecar: Sidecar | None) -> bool:
    """Tell whether values are ToT, or are called counts only because their mode is not stated."""
    if quantity != "Counts":
        return quantity == TOT.quantity
    is_medipix = (identify_chip(tree) or "").startswith("Medipix")
    if is_medipix or is_number(lookup(tree, "Timepix mode")):
        return False
    if sidecar is None or sidecar.quantity is None:
        return True
    # Saved counts are real ones, unless they are still the frames of such a file.
    are_of_frames = bool(sidecar.original_metadata.keys() & _NODES_OF_FRAMES)
    return are_of_frames and not were_counted(sidecar.metadata)


def were_counted(metadata: Tree) -> bool:
    """Tell whether some load has joined the pixels of a signal into particles."""
    history = get_item(metadata, "General.load_history")
    loads = history if isinstance(history, list) else []
    return any(get_item(load, "options.counting") for load in loads)


def make_measures(quantity: str, is_whole: bool, may_be_tot: bool) -> dict[str, Measure]:
    """Return the measures of stored values, by the names that the options know them by."""
    if quantity == ENERGY:
        return dict.fromkeys(("value", "energy"), replace(KEV, column="value"))
    stored = Measure("value", quantity, is_whole=is_whole)
    if may_be_tot:
        return {"value": stored, "tot": stored}
    return {"value": stored}


def frame_starts(tree: Tree) -> Array | None:
    """Return when each frame began, in seconds, or None unless each states its own time."""
    return _get_per_frame_numbers(tree, _START)


def _get_first_value(tree: Tree, name: str) -> Any:
    """Return an item, or its first value if it has several."""
    value = lookup(tree, name)
    if isinstance(value, np.ndarray | list) and len(value):
        return value[0]
    return value


def _find_start(tree: Tree) -> datetime | None:
    """Return the first frame's start. Its epoch time and its local time together give the zone."""
    local = _parse_local_time(_get_first_value(tree, _START_TEXT))
    epoch = _get_first_value(tree, _START)
    if not is_number(epoch) or not EARLIEST_EPOCH < epoch < _LATEST_EPOCH:
        return local
    universal = datetime.fromtimestamp(float(epoch), UTC)
    if local is None:
        return universal
    seconds_ahead = (local.replace(tzinfo=UTC) - universal).total_seconds()
    offset = round(seconds_ahead / _ZONE_STEP_SECONDS) * _ZONE_STEP_SECONDS
    clocks_agree = abs(seconds_ahead - offset) < _CLOCK_TOLERANCE_SECONDS
    if clocks_agree and abs(offset) <= _FURTHEST_ZONE_SECONDS:
        return local.replace(tzinfo=timezone(timedelta(seconds=offset)))
    return universal


def _parse_local_time(text: object) -> datetime | None:
    """Return a time that is written as C's ctime or as ISO 8601. For anything else return None."""
    if not isinstance(text, str):
        return None
    with suppress(ValueError):
        if match := _CTIME.match(text):  # strptime would follow the user's language
            month = _MONTHS.index(match["month"].lower()) + 1
            day = int(match["day"])
            text = f"{match['year']}-{month:02}-{day:02}T{match['time']}"
        return datetime.fromisoformat(text)
    return None


def infer_quantity(name: str | None, dtype: np.dtype[Any], tree: Tree) -> str:
    """Return what pixels hold, given their subframe if any, their type and the items."""
    name = (name or "").casefold()
    is_real = dtype.kind == "f"
    if name in _MAIN_FRAME_NAMES:
        mode = lookup(tree, "Timepix mode")
        if is_number(mode):
            name = _TIMEPIX_MODES.get(mode, name)
    if name == "toa":
        return "ToA (ns)" if is_real else "ToA"
    may_be_tot = name in (*_MAIN_FRAME_NAMES, "tot", "itot")
    if is_real and may_be_tot and _are_floats_calibrated(name, tree):
        return ENERGY
    if name in _MAIN_FRAME_NAMES and dtype == np.uint64 and identify_chip(tree) == "Timepix3":
        return "Packed counters"
    return _QUANTITIES.get(name, "Counts")


def _are_floats_calibrated(name: str, tree: Tree) -> bool:
    """Tell whether a ToT that is stored as floats is an energy."""
    stated = lookup(tree, "Calibrated")
    if is_number(stated):
        return bool(stated)
    # Pixet saves ToT as floats only once it is calibrated. Other programs do not keep to that.
    if not tree:  # without items, only the name of a subframe points to Pixet
        return bool(name)
    return lookup(tree, "Pixet version") is not None


def build_items(plugin: str, signal: Signal, count: int) -> Items:
    """Return the items of `count` frames to write: the signal's own, updated from its metadata."""
    items = Items(count, _collect_original_items(signal, count))
    tree = items.tree()
    original = to_format(plugin, build_metadata(plugin, tree, path="", quantity="", frames=None))
    current = to_format(plugin, signal.metadata)
    if plugin != "TimepixEvents" and "Acq time" in current:
        current["Acq time"] = signal.exposure()
    for name, value in current.items():
        if value != original.get(name):
            _replace_item(items, name, [value])

    has_start = lookup(tree, _START) is not None or lookup(tree, _START_TEXT) is not None
    lacks_frame_starts = count > 1 and signal.period() and frame_starts(tree) is None
    if not has_start or lacks_frame_starts:
        _add_start_times(items, signal)
    return items


def _collect_original_items(signal: Signal, count: int) -> dict[str, Item]:
    """Return the items of the file that a signal came from, as far as they fit its frames."""
    tree = _find_original_tree(signal)
    varying = list(tree.get("per_frame", ()))
    descriptions = get_item(tree, "item_descriptions", {})
    items = {}
    for name, kind in dict(tree.get("item_types", {})).items():
        value = tree.get(name)
        if name in BOOKKEEPING or value is None:
            continue
        if hasattr(value, "dask"):  # the arrays of a lazily loaded hspy
            value = np.asarray(value)
        if name in varying and len(value) != count:
            continue
        if np.asarray(value).dtype.kind not in "biufU":  # neither numbers nor text
            continue
        if name in varying:
            texts = [_format_frame_value(frame_value) for frame_value in value]
        else:
            texts = [as_text(value)] * count
        if not re.fullmatch(r"\w+\[\d+\]", str(kind), re.ASCII):
            kind = infer_kind(value)
        items[name] = Item(str(descriptions.get(name, name)), kind, texts)
    return items


def _find_original_tree(signal: Signal) -> Tree:
    """Return the items that a Timepix reader left in ``original_metadata``, or an empty tree."""
    for name in _NODES:
        node = signal.original_metadata.get(name)
        if isinstance(node, dict) and "item_types" in node:
            return node
    return {}


def _format_frame_value(value: Any) -> str | None:
    """Return one frame's value as text, or None where the frame lacked the item."""
    if not isinstance(value, str) and np.isnan(value).all():
        return None
    return as_text(value)


def _replace_item(items: Items, name: str, values: list[Any]) -> None:
    """Set an item in place, from one value or from one for each frame. None only removes it."""
    for old_name in list(items.by_name):
        if old_name.casefold() == name.casefold():
            del items.by_name[old_name]
    if values[0] is not None:
        texts = list(map(as_text, values)) * (items.count // len(values))
        items.by_name[name] = Item(_DESCRIPTIONS.get(name, name), infer_kind(values[0]), texts)


def _add_start_times(items: Items, signal: Signal) -> None:
    """Set each frame's start in place, as far as the signal's date and time axis tell it."""
    start = start_of(signal.metadata)
    period = signal.period()
    seconds = np.zeros(1)
    if period and items.count == signal.frames:
        seconds = signal.starts()
    has_frame_times = period or items.count == 1
    if start is not None and has_frame_times and np.abs(seconds).max() < _LONGEST_SECONDS:
        moments = [start + timedelta(seconds=elapsed) for elapsed in seconds.tolist()]
        _replace_item(items, _START_TEXT, [_format_ctime(moment) for moment in moments])
        items.by_name[_START_TEXT] = replace(items.by_name[_START_TEXT], kind="char[64]")
        if start.tzinfo is not None:  # without a zone, the time since 1970 is not known
            seconds = seconds + start.timestamp()
    if period or seconds[0]:
        _replace_item(items, _START, seconds.tolist())


def _format_ctime(moment: datetime) -> str:
    """Return a time as C's ctime writes it, but with microseconds."""
    up_to_seconds, year = moment.ctime().rsplit(" ", 1)
    return f"{up_to_seconds}.{moment.microsecond:06} {year}"
