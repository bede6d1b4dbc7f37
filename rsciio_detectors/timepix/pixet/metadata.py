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
from ...core.signal.metadata import (
    DETECTOR,
    from_format,
    general,
    get_item,
    get_number,
    is_number,
    merged,
    set_item,
    set_quantity,
    start_of,
    to_format,
)
from ...core.types import Array, PathLike, Tree
from .items import BOOKKEEPING, Item, Items, as_text, kind_of, lookup

CHIP_SIDE = 256
PITCH, LENGTH_UNIT = 55.0, "µm"
TOT, KEV = Measure("tot", "ToT"), Measure("energy", "Energy", "keV", is_whole=False)
ENERGY = KEV.quantity
EARLIEST_EPOCH = 1e8
"""A smaller start time counts from the acquisition, not from 1970."""

_NODES = ("TimepixFrames", "TimepixHDF5", "AdvaPIX", "TimepixClusters", "TimepixEvents")
_PIXELMAN_CHIPS = {1: "Medipix2.1", 2: "Medipix2 MXR", 3: "Timepix", 5: "Medipix3"}
_PIXET_CHIPS = {1: "Medipix2 MXR", 2: "Timepix", 3: "Medipix3", 4: "Timepix3", 5: "Timepix2"}
_TIMEPIX_MODES = {0: "count", 1: "tot", 2: "hit", 3: "toa"}
_CLOCK_CODES = {0: 10.0, 1: 20.0, 2: 40.0, 3: 80.0}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CTIME = re.compile(r"\w{3}\W+(\w{3})\W+(\d\d?)\W+(\d\d:\d\d:\d\d(?:[.,]\d+)?)\W+(\d{4})", re.ASCII)
_DESCRIPTIONS = {
    "Acq time": "Acquisition time [s]",
    "ChipboardID": "Chipboard ID",
    "HV": "High voltage [V]",
    "Interface": "Readout interface",
    "Start time": "Acquisition start time",
    "Start time (string)": "Acquisition start time (string)",
    "Threshold": "Threshold [keV]",
}


def timepix(shape: tuple[int, ...]) -> Detector:
    """Return the detector of an image, or of several chips that no layout has placed."""
    return Detector(shape, PITCH, LENGTH_UNIT)


def pixel_axes(shape: tuple[int, ...]) -> list[Axis]:
    """Return the axes of that detector."""
    return timepix(shape).axes()


def _first(tree: Tree, name: str) -> Any:
    value = lookup(tree, name)
    return value[0] if isinstance(value, np.ndarray | list) and len(value) else value


def _stated_units(tree: Tree) -> dict[str, str]:
    found = {
        name: re.search(r"\[(\w+)\]", description)
        for name, description in tree.get("item_descriptions", {}).items()
    }
    return {name: match[1].lower().replace("v", "V") for name, match in found.items() if match}


def metadata_of(plugin: str, tree: Tree, path: PathLike, quantity: str, frames: int | None) -> Tree:
    """Map items to metadata. An item that varies between frames stays where it is."""
    steady = {name: value for name, value in tree.items() if name not in tree.get("per_frame", ())}
    stated = _stated_units(tree)
    metadata = merged(general(path, quantity, _start(tree)), from_format(plugin, steady, stated))
    if chip := chip_name(tree):
        set_item(metadata, f"{DETECTOR}.chip", chip)
    if is_number(clock := lookup(steady, "Timepix clock")):
        is_code = str(lookup(tree["item_types"], "Timepix clock")).startswith("byte")
        megahertz = _CLOCK_CODES.get(clock, clock) if is_code else clock
        set_quantity(metadata, f"{DETECTOR}.clock", megahertz, "MHz")
    if frames is not None:
        set_item(metadata, f"{DETECTOR}.frames", frames)
        exposure = get_number(metadata, f"{DETECTOR}.exposure_per_frame")
        exposures = _per_frame_numbers(tree, "Acq time")
        unit = lookup(stated, "Acq time") or "s"
        total = None if exposure is None else exposure * frames
        if exposures is not None and units.converts(unit, "s"):
            total = units.convert(float(exposures.sum()), unit, "s")
        if is_number(total):
            set_quantity(metadata, f"{DETECTOR}.integration_time", units.tidy(total or 0.0), "s")
    return metadata


def chip_name(tree: Tree) -> str | None:
    """Return the kind of chip, which Pixelman and Pixet number differently."""
    code = lookup(tree, "Mpx type")
    legend = lookup(tree.get("item_descriptions", {}), "Mpx type") or ""
    is_pixelman = lookup(tree, "Pixelman version") is not None or "1-2.1" in legend
    return (_PIXELMAN_CHIPS if is_pixelman else _PIXET_CHIPS).get(code) if is_number(code) else None


def _per_frame_numbers(tree: Tree, name: str) -> Array | None:
    values = lookup(tree, name)
    varies = name.casefold() in map(str.casefold, tree.get("per_frame", ()))
    if (
        varies
        and isinstance(values, np.ndarray)
        and values.ndim == 1
        and values.dtype.kind in "iuf"
    ):
        return values.astype(np.float64) if (np.abs(values) < 1e100).all() else None
    return None


def frame_starts(tree: Tree) -> Array | None:
    """Return when each frame began, in seconds."""
    return _per_frame_numbers(tree, "Start time")


def _start(tree: Tree) -> datetime | None:
    """Return the first frame's start. The epoch time and its local twin give the zone."""
    local, epoch = _local_time(_first(tree, "Start time (string)")), _first(tree, "Start time")
    if not is_number(epoch) or not EARLIEST_EPOCH < epoch < 1e11:
        return local
    universal = datetime.fromtimestamp(float(epoch), UTC)
    if local is not None:
        ahead = (local.replace(tzinfo=UTC) - universal).total_seconds()
        zone = round(ahead / 900) * 900
        if abs(zone) <= 14 * 3600 and abs(ahead - zone) < 2:
            return local.replace(tzinfo=timezone(timedelta(seconds=zone)))
    return universal


def _local_time(written: Any) -> datetime | None:
    with suppress(TypeError, ValueError):
        if match := _CTIME.match(written):  # strptime would follow the user's language
            month = _MONTHS.index(match[1].lower()) + 1
            written = f"{match[4]}-{month:02}-{int(match[2]):02}T{match[3]}"
        return datetime.fromisoformat(written)
    return None


def quantity_of(name: str | None, dtype: np.dtype[Any], tree: Tree) -> str:
    """Say what the pixels of a subframe, or of a main frame, hold."""
    name, is_real = (name or "").casefold(), dtype.kind == "f"
    if name in ("", "main") and is_number(mode := lookup(tree, "Timepix mode")):
        name = _TIMEPIX_MODES.get(mode, name)
    if name == "toa":
        return "ToA (ns)" if is_real else "ToA"
    # Pixet saves ToT as floats only once it is calibrated. Other programs do not keep to that.
    by_pixet = lookup(tree, "Pixet version") is not None or (bool(name) and not tree)
    if is_number(stated := lookup(tree, "Calibrated")):
        by_pixet = bool(stated)
    if is_real and by_pixet and name in ("", "main", "tot", "itot"):
        return ENERGY
    if name in ("", "main") and dtype == np.uint64 and chip_name(tree) == "Timepix3":
        return "Packed counters"
    return {"tot": "ToT", "itot": "iToT", "energy": ENERGY}.get(name, "Counts")


def _carried(signal: Signal, count: int) -> dict[str, Item]:
    """Return the items of the file that a signal came from, as far as they fit its frames."""
    nodes = (signal.original_metadata.get(name) for name in _NODES)
    tree = next((node for node in nodes if isinstance(node, dict) and "item_types" in node), {})
    items = {}
    for name, kind in dict(tree.get("item_types", {})).items():
        if name in BOOKKEEPING or (value := tree.get(name)) is None:
            continue
        value = np.asarray(value) if hasattr(value, "dask") else value
        varies = name in list(tree.get("per_frame", ()))
        if (varies and len(value) != count) or np.asarray(value).dtype.kind not in "biufU":
            continue
        texts: list[str | None] = (
            [as_text(value)] * count if not varies else [_text(v) for v in value]
        )
        description = get_item(tree, "item_descriptions", {}).get(name, name)
        valid = re.fullmatch(r"\w+\[\d+\]", str(kind), re.ASCII)
        items[name] = Item(str(description), kind if valid else kind_of(value), texts)
    return items


def _text(value: Any) -> str | None:
    """Return one frame's value as text, or None where the frame lacked the item."""
    return None if not isinstance(value, str) and np.isnan(value).all() else as_text(value)


def items_for(plugin: str, signal: Signal, count: int) -> Items:
    """Return the items to write for a signal: those it came with, updated from its metadata."""
    items = _carried(signal, count)
    tree = Items(count, items).tree()
    known = to_format(plugin, metadata_of(plugin, tree, "", "", None))
    wanted = to_format(plugin, signal.metadata)
    if plugin != "TimepixEvents" and "Acq time" in wanted:
        wanted["Acq time"] = signal.exposure()

    def put(name: str, values: list[Any]) -> None:
        for old in [key for key in items if key.casefold() == name.casefold()]:
            del items[old]
        if values[0] is not None:
            texts = list(map(as_text, values)) * (count // len(values))
            items[name] = Item(_DESCRIPTIONS.get(name, name), kind_of(values[0]), texts)

    for name, value in wanted.items():
        if value != known.get(name):
            put(name, [value])
    start, period = start_of(signal.metadata), signal.period()
    is_carried = any(
        lookup(tree, name) is not None for name in ("Start time", "Start time (string)")
    )
    if not is_carried or (count > 1 and period and frame_starts(tree) is None):
        elapsed = signal.starts() if period and count == signal.frames else np.zeros(1)
        if start is not None and (period or count == 1) and np.abs(elapsed).max() < 1e9:
            moments = [start + timedelta(seconds=seconds) for seconds in elapsed.tolist()]
            put("Start time (string)", [_ctime(moment) for moment in moments])
            items["Start time (string)"] = replace(items["Start time (string)"], kind="char[64]")
            if start.tzinfo is not None:
                elapsed = elapsed + start.timestamp()
        if period or elapsed[0]:
            put("Start time", elapsed.tolist())
    return Items(count, items)


def _ctime(moment: datetime) -> str:
    written = moment.ctime()
    return f"{written[:19]}.{moment.microsecond:06}{written[19:]}"
