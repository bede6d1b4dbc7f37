"""Metadata trees, and the tables that map a format's keys to HyperSpy's."""

import math
import re
from collections.abc import Mapping
from datetime import datetime
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..io.errors import warn
from ..registry import plugins
from ..types import Array, PathLike, Tree
from . import units
from .hyperspy_private import RESERVED_KEY

DETECTOR = "Acquisition_instrument.Detector"
BEAM_CENTER = f"{DETECTOR}.beam_center"
SCAN = "Acquisition_instrument.Scan"
VIEW = "Signal.View"


def get_item(tree: Tree, path: str, default: Any = None) -> Any:
    """Return the value at a dotted path."""
    node: Any = tree
    for key in path.split("."):
        if not isinstance(node, Mapping) or key not in node:
            return default
        node = node[key]
    return node


def set_item(tree: Tree, path: str, value: Any) -> None:
    """Set the value at a dotted path, making the nodes that lead to it."""
    *parents, leaf = path.split(".")
    for key in parents:
        if not isinstance(tree.get(key), dict):
            tree[key] = {}
        tree = tree[key]
    tree[leaf] = value


def set_quantity(tree: Tree, path: str, value: Any, unit: str) -> None:
    """Set a physical value, with its ``_units`` leaf."""
    set_item(tree, path, value)
    set_item(tree, f"{path}_units", unit)


def remove_item(tree: Tree, path: str) -> None:
    """Remove the value at a dotted path and its ``_units`` leaf, if they are there."""
    parent, _, leaf = path.rpartition(".")
    node = get_item(tree, parent)
    if isinstance(node, dict):
        node.pop(leaf, None)
        node.pop(f"{leaf}_units", None)


def get_number(tree: Tree, path: str) -> float | None:
    """Return the value at a dotted path if it is a finite number."""
    value = get_item(tree, path)
    if is_number(value):
        return float(value)
    return None


def is_number(value: Any) -> bool:
    """Tell whether a value is one finite number."""
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < math.inf


def merge_trees(base: Tree, over: Tree) -> Tree:
    """Return `base` with the leaves of `over` laid on it."""
    result = dict(base)
    for key, value in over.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            value = merge_trees(base[key], value)
        result[key] = value
    return result


def copy_of(tree: Tree) -> Tree:
    """Return a tree with nodes of its own, which share their leaves."""
    copy = dict(tree)
    for key, item in tree.items():
        if isinstance(item, dict):
            copy[key] = copy_of(item)
    return copy


def make_storable(value: Any) -> Any:
    """Return metadata from a file in a form that HyperSpy and its own formats can hold."""
    if isinstance(value, dict):
        return {_storable_key(key): make_storable(item) for key, item in value.items()}
    if isinstance(value, list):
        items = [make_storable(item) for item in value]
        # hspy would turn the numbers of a mixed list into text.
        if 0 < sum(isinstance(item, str) for item in items) < len(items):
            return {str(position): item for position, item in enumerate(items)}
        return items
    if isinstance(value, str):
        return value.replace("\0", "").encode(errors="replace").decode()
    if isinstance(value, int) and not -(2**63) <= value < 2**64:
        return str(value)
    if isinstance(value, np.ndarray) and value.dtype.kind == "U" and not _is_ascii(value):
        return make_storable(value.tolist())
    return value


def _is_ascii(text: Array) -> bool:
    return bool(np.ascontiguousarray(text).view(np.uint32).max(initial=0) < 128)


def _storable_key(key: str) -> str:
    key = re.sub(r"[/\\\0]", "_", make_storable(key)[:200])
    if RESERVED_KEY.fullmatch(key) or not key.strip(". "):
        return f"item {key}"
    return key


def make_general_metadata(
    path: PathLike, quantity: str | None = None, start: datetime | None = None
) -> Tree:
    """Return the metadata that every signal has."""
    node = {"title": Path(path).stem, "original_filename": Path(path).name}
    if start is not None:
        node |= {"date": start.date().isoformat(), "time": start.time().isoformat()}
        if start.tzinfo is not None:
            zone = f"{start:%z}"
            node["time_zone"] = f"{zone[:3]}:{zone[3:5]}"
    signal = {"signal_type": ""}
    if quantity:
        signal["quantity"] = quantity
    return {"General": make_storable(node), "Signal": signal}


def start_of(metadata: Tree) -> datetime | None:
    """Return the date, time and zone of `metadata` as one value, if they are there."""
    date = get_item(metadata, "General.date")
    time = get_item(metadata, "General.time")
    zone = get_item(metadata, "General.time_zone")
    try:
        start = datetime.fromisoformat(f"{date}T{time}")
    except ValueError:
        return None
    try:
        return datetime.fromisoformat(f"{date}T{time}{zone}")
    except ValueError:
        from dateutil import tz  # type: ignore[import-untyped]

        if isinstance(zone, str) and re.fullmatch(r"\w[\w/+-]*", zone):  # such as Europe/Prague
            return start.replace(tzinfo=tz.gettz(zone))
        return start


def table(plugin: str) -> list[Tree]:
    """Return a plugin's metadata table. It may name another plugin, whose table it shares."""
    rows: list[Tree] | str = plugins()[plugin].specification["metadata"]
    if isinstance(rows, str):
        return table(rows)
    return rows


def from_format(plugin: str, items: Tree, stated_units: Mapping[str, str] | None = None) -> Tree:
    """Map a file's items to HyperSpy's metadata. Of two rows for one path, the later wins.

    `stated_units` has the units that the file itself gives, which overrule the table's.
    """
    spellings = {key.casefold(): key for key in items}
    metadata: Tree = {}
    for row in table(plugin):
        key = spellings.get(row["key"].casefold())
        if key is None:
            continue
        value = items[key]
        if "unit" in row:
            try:
                if not is_number(value):
                    raise ValueError("it is not a number")
                unit = (stated_units or {}).get(key, row["file_unit"])
                value = units.convert(float(value), unit, row["unit"])
            except ValueError as error:
                warn(f"{key} is left out of the metadata: {error}")
                continue
            if plugins()[plugin].specification.get("units_leaves", True):
                set_item(metadata, f"{row['path']}_units", row["unit"])
        set_item(metadata, row["path"], value)
    return make_storable(metadata)  # type: ignore[no-any-return]


def to_format(plugin: str, metadata: Tree) -> Tree:
    """Map HyperSpy's metadata to a format's items, in the format's units."""
    items: Tree = {}
    for row in table(plugin):
        value = get_item(metadata, row["path"])
        if row.get("read_only"):
            continue
        if "unit" not in row:
            if isinstance(value, str) or is_number(value):
                items[row["key"]] = value
        elif is_number(value):
            unit = str(get_item(metadata, f"{row['path']}_units", row["unit"]))
            if unit == row["file_unit"] or units.converts(unit, row["file_unit"]):
                items[row["key"]] = units.convert(float(value), unit, row["file_unit"])
    return items
