"""The XML items of the acquisition, the final image and the frames."""

import re
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from ..core.io import limits
from ..core.io.errors import FormatError, warn
from ..core.signal.metadata import get_item, set_item, storable
from ..core.text.markup import parse_xml
from ..core.types import Array, PathLike, Tree

Items = dict[str, tuple[str, str | None]]
"""By name: the text and the unit."""

_NAMES = {"acquisitionID", "cameraName", "commercialName", "eerGainReference", "serialNumber"}
"""Items that are text even where they look like a number."""
_WHOLE = re.compile(r"[-+]?\d{1,18}", re.ASCII)
_REAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan", re.ASCII | re.IGNORECASE)
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_DEEPEST = 4


def parse_items(content: bytes | None, path: PathLike, what: str) -> Items:
    """Return the items of a tag. Damaged XML costs its items, and not the frames."""
    if not content:
        return {}
    try:
        root = parse_xml(content, path)
    except FormatError as error:
        warn(f"the {what} metadata are left out: {re.sub(': line .*', '', error.cause)}")
        return {}
    return {
        name: ((item.text or "").strip(), item.get("unit"))
        for item in root.iter("item")
        if (name := item.get("name"))
    }


def typed(name: str, text: str) -> Any:
    """Return an item's value as a number, a truth value or text."""
    if name in _NAMES or len(text) > 100:
        return text
    if _WHOLE.fullmatch(text):
        return int(text)
    if _REAL.fullmatch(text):
        return float(text)
    return {"yes": True, "no": False}.get(text.lower(), text)


def as_tree(items: Items) -> Tree:
    """Return items as nodes, split at the dots of their names, with ``_units`` leaves."""
    return _nested({name: (typed(name, text), unit) for name, (text, unit) in items.items()})


def as_columns(frames: list[Items], path: PathLike) -> Tree:
    """Return the items of all frames as one array for each name."""
    stated = {name: item[1] for items in frames for name, item in items.items()}
    limits.require_at_most(len(stated), limits.ITEM_KINDS, "the number of frame items", path)
    texts = {name: [items.get(name, ("",))[0] for items in frames] for name in stated}
    return _nested({name: (_column(name, texts[name]), unit) for name, unit in stated.items()})


def _column(name: str, texts: list[str]) -> Any:
    known = {text: typed(name, text) if text else np.nan for text in set(texts)}
    if any(isinstance(value, str) for value in known.values()):
        return np.array(texts) if max(map(len, known)) <= 100 else texts
    return np.array([known[text] for text in texts])


def _nested(values: dict[str, tuple[Any, str | None]]) -> Tree:
    tree: Tree = {}
    for name, (value, unit) in values.items():
        parts = name.split(".", _DEEPEST)
        parents = (".".join(parts[:k]) for k in range(1, len(parts)))
        if len(parts) > _DEEPEST or any(parent in values for parent in parents):
            name = name.replace(".", "_")
        set_item(tree, name, value)
        if unit:
            set_item(tree, f"{name}_units", unit)
    return storable(tree)  # type: ignore[no-any-return]


def flattened(tree: Any, prefix: str = "") -> dict[str, tuple[Any, str | None]]:
    """Undo `as_tree` or `as_columns`: return each value and its unit by dotted name."""
    values: dict[str, tuple[Any, str | None]] = {}
    for key, value in tree.items() if isinstance(tree, dict) else ():
        if isinstance(value, dict):
            values |= flattened(value, f"{prefix}{key}.")
        elif not (str(key).endswith("_units") and key.removesuffix("_units") in tree):
            values[f"{prefix}{key}"] = value, tree.get(f"{key}_units")
    return values


def render_items(values: dict[str, tuple[Any, str | None]]) -> bytes:
    """Return the XML of a tag."""
    from xml.sax.saxutils import escape, quoteattr  # which imports urllib, and so is slow

    parts = []
    for name, (value, unit) in values.items():
        text = ("No", "Yes")[bool(value)] if isinstance(value, bool | np.bool_) else str(value)
        attributes = f"name={quoteattr(name)}" + (f" unit={quoteattr(str(unit))}" if unit else "")
        parts.append(f"<item {attributes}>{escape(text, {chr(13): '&#13;'})}</item>")
    return _NOT_IN_XML.sub(" ", f"<metadata>{''.join(parts)}</metadata>").encode()


def timestamp(tree: Tree) -> datetime | None:
    """Return the ``timestamp`` item, if there is a valid one."""
    with suppress(TypeError, ValueError):
        return datetime.fromisoformat(get_item(tree, "timestamp"))
    return None


def seconds_from_first(stamps: Any) -> Array | None:
    """Return the frames' timestamps as seconds from the first, if all are valid."""
    with suppress(TypeError, ValueError, OverflowError):
        moments = [datetime.fromisoformat(stamp) for stamp in stamps]
        return np.array([(moment - moments[0]).total_seconds() for moment in moments])
    return None
