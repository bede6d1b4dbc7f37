"""The XML items of the acquisition, the final image and the frames."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from ..core.io import limits
from ..core.io.errors import FormatError, warn
from ..core.signal.metadata import get_item, make_storable, set_item
from ..core.text.markup import parse_xml
from ..core.types import Array, PathLike, Tree


class Item(NamedTuple):
    """A value and its unit. The value is the text as parsed, a typed value, or one per frame."""

    value: Any
    unit: str | None = None


Items = dict[str, Item]
"""By their dotted names."""

_TEXT_ITEMS = {"acquisitionID", "cameraName", "commercialName", "eerGainReference", "serialNumber"}
"""Items that are text even where they look like a number."""
_WHOLE = re.compile(r"[-+]?\d{1,18}", re.ASCII)
_REAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan", re.ASCII | re.IGNORECASE)
_TRUTH_VALUES = {"yes": True, "no": False}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_EXTRA_ESCAPES = {"\r": "&#13;"}  # a parser would turn a bare one into a line feed
_MOST_LEVELS = 4
_LONG_TEXT = 100
"""Text with more characters is never a number, and is not put into an array."""


def parse_items(content: bytes | None, path: PathLike, what: str) -> Items:
    """Return the items of a tag, as text. Damaged XML is dropped, and `what` is warned of."""
    if not content:
        return {}
    try:
        root = parse_xml(content, path)
    except FormatError as error:
        # Without its line and column, the same fault in many frames makes one warning.
        cause = re.sub(": line .*", "", error.cause)
        warn(f"the {what} metadata are left out: {cause}")
        return {}
    items = {}
    for element in root.iter("item"):
        if name := element.get("name"):
            text = element.text or ""
            items[name] = Item(text.strip(), element.get("unit"))
    return items


def _parse_value(name: str, text: str) -> int | float | bool | str:
    """Return an item's text as a number or a truth value, if it is one."""
    if name in _TEXT_ITEMS or len(text) > _LONG_TEXT:
        return text
    if _WHOLE.fullmatch(text):
        return int(text)
    if _REAL.fullmatch(text):
        return float(text)
    return _TRUTH_VALUES.get(text.lower(), text)


def build_tree(items: Items) -> Tree:
    """Return parsed items as nested metadata with typed values."""
    typed = {name: Item(_parse_value(name, text), unit) for name, (text, unit) in items.items()}
    return _nest_items(typed)


def build_columns(frames: list[Items], path: PathLike) -> Tree:
    """Return the parsed items of all frames as nested metadata, with an array for each name."""
    units = {name: item.unit for items in frames for name, item in items.items()}
    limits.require_at_most(len(units), limits.ITEM_KINDS, "the number of frame items", path)
    missing = Item("")
    columns = {}
    for name, unit in units.items():
        texts = [items.get(name, missing).value for items in frames]
        columns[name] = Item(_parse_column(name, texts), unit)
    return _nest_items(columns)


def _parse_column(name: str, texts: list[str]) -> Array | list[str]:
    """Return an item's values in all frames: numbers with NaN where it is missing, or text."""
    values = {text: _parse_value(name, text) for text in set(texts) if text}
    if not any(isinstance(value, str) for value in values.values()):
        return np.array([values.get(text, np.nan) for text in texts])
    # An array would give every frame the room of the longest text.
    if max(map(len, values)) > _LONG_TEXT:
        return texts
    return np.array(texts)


def _nest_items(items: Items) -> Tree:
    """Return items as nodes, split at the dots of their names, with ``_units`` leaves."""
    tree: Tree = {}
    for name, (value, unit) in items.items():
        levels = name.split(".", _MOST_LEVELS)
        parents = [".".join(levels[:depth]) for depth in range(1, len(levels))]
        # A name cannot be both a leaf and a node.
        if len(levels) > _MOST_LEVELS or any(parent in items for parent in parents):
            name = name.replace(".", "_")
        set_item(tree, name, value)
        if unit:
            set_item(tree, f"{name}_units", unit)
    nested: Tree = make_storable(tree)
    return nested


def flatten_tree(tree: object, prefix: str = "") -> Items:
    """Undo `build_tree` or `build_columns`. Anything but a dictionary has no items."""
    if not isinstance(tree, dict):
        return {}
    items: Items = {}
    for key, value in tree.items():
        if isinstance(value, dict):
            items |= flatten_tree(value, f"{prefix}{key}.")
            continue
        is_unit = str(key).endswith("_units") and key.removesuffix("_units") in tree
        if not is_unit:
            items[f"{prefix}{key}"] = Item(value, tree.get(f"{key}_units"))
    return items


def render_items(items: Items) -> bytes:
    """Return the XML of a tag that holds the items."""
    from xml.sax.saxutils import escape, quoteattr  # which imports urllib, and so is slow

    elements = []
    for name, (value, unit) in items.items():
        if isinstance(value, bool | np.bool_):
            value = "Yes" if value else "No"
        attributes = f"name={quoteattr(name)}"
        if unit:
            attributes += f" unit={quoteattr(str(unit))}"
        text = escape(str(value), _EXTRA_ESCAPES)
        elements.append(f"<item {attributes}>{text}</item>")
    xml = f"<metadata>{''.join(elements)}</metadata>"
    return _NOT_IN_XML.sub(" ", xml).encode()


def parse_timestamp(tree: Tree) -> datetime | None:
    """Return the ``timestamp`` item, if there is a valid one."""
    with suppress(TypeError, ValueError):
        return datetime.fromisoformat(get_item(tree, "timestamp"))
    return None


def parse_frame_times(timestamps: Iterable[str] | None) -> Array | None:
    """Return the frames' timestamps as seconds from the first, or None unless all are valid."""
    if timestamps is None:
        return None
    with suppress(TypeError, ValueError, OverflowError):
        moments = [datetime.fromisoformat(timestamp) for timestamp in timestamps]
        return np.array([(moment - moments[0]).total_seconds() for moment in moments])
    return None
