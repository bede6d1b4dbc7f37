"""Pixet's metadata items, which dsc, info and HDF5 files share: from text to values and back."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...core.io import limits
from ...core.io.errors import excerpt, warn
from ...core.signal.metadata import storable
from ...core.text import characters
from ...core.types import PathLike, Tree

TYPES = {
    "byte": "u1",
    "i16": "i2",
    "u16": "u2",
    "i32": "i4",
    "u32": "u4",
    "i64": "i8",
    "u64": "u8",
    "float": "f4",
    "double": "f8",
}
"""Pixet's names of the types of numbers."""
BOOKKEEPING = ("per_frame", "item_types", "item_descriptions")
"""The keys that `Items.tree` adds beside the items."""

_SEPARATORS = re.compile(r'[\s;"]+')
_LONGEST_IN_ARRAY = 100


@dataclass(frozen=True)
class Item:
    """One item of every frame, still as text. None stands where a frame lacks it."""

    description: str
    kind: str
    """Such as ``double[1]``."""
    texts: Sequence[str | None]

    def value(self, name: str) -> tuple[Any, bool]:
        """Return the typed value, and whether it has an axis over the frames."""
        kind, _, size = self.kind.lower().rstrip("]").partition("[")
        first = self.texts[0]
        varies = self.texts.count(first) < len(self.texts)
        texts = self.texts if varies else [first]
        values: Any = None
        if kind in TYPES or kind == "bool":
            try:
                values = _numbers(texts, kind, size == "1")
            except (ValueError, OverflowError) as error:
                warn(f"the item {excerpt(name)} is kept as text: {error}")
        if values is None:
            values = [each or "" for each in texts]
            short = max(map(len, values)) <= _LONGEST_IN_ARRAY
            return (np.array(values) if short else values, True) if varies else (values[0], False)
        if varies:
            return values, True
        return values[0] if values.ndim > 1 else values[0].item(), False


def _numbers(texts: Sequence[str | None], kind: str, single: bool) -> Any:
    wide = {"double": np.float64, "float": np.float64, "u64": np.uint64, "bool": bool}.get(
        kind, np.int64
    )
    if single and kind != "bool" and len(texts) > 1 and None not in texts:
        with suppress(ValueError):
            return np.array(list(map(float if wide is np.float64 else int, texts)), wide)  # type: ignore[arg-type]
    rows = {each: _row(each, kind, single) for each in set(texts) if each}
    if len(widths := set(map(len, rows.values()))) != 1 or (single and widths != {1}):
        raise ValueError("it has the wrong number of values")
    missing = [np.nan] * widths.pop()
    table = [rows[each] if each else missing for each in texts]
    values = np.array(table, wide if all(texts) else np.float64)
    return values[:, 0] if single else values


def _row(content: str, kind: str, single: bool) -> list[Any]:
    tokens = [token.strip(",") for token in _SEPARATORS.split(content) if token.strip(",")]
    is_real = kind in ("double", "float")
    if not single and (not is_real or len(tokens) == 1):
        tokens = [part for token in tokens for part in token.split(",") if part]
    if kind == "bool":
        if not {token.upper() for token in tokens} <= {"TRUE", "FALSE", "0", "1"}:
            raise ValueError(f"{excerpt(content)} is neither TRUE nor FALSE")
        return [token.upper() in ("TRUE", "1") for token in tokens]
    if grouped := next(filter(characters.GROUPED.fullmatch, tokens), None):
        raise ValueError(characters.ambiguous_comma(grouped))
    return list(map(characters.to_float if is_real else characters.to_int, tokens))


@dataclass(frozen=True)
class Items:
    """The items of some frames."""

    count: int
    by_name: dict[str, Item]

    @classmethod
    def joined(cls, parts: Sequence["Items"], path: PathLike) -> "Items":
        """Return the items of all the parts' frames, one part after another."""
        if len(parts) == 1:
            return parts[0]
        kinds = {name: item for part in parts for name, item in part.by_name.items()}
        count = sum(part.count for part in parts)
        limits.require_at_most(len(kinds), limits.ITEM_KINDS, "the number of items", path)
        limits.require_at_most(len(kinds) * count, limits.FRAMES, "the number of values", path)
        columns: dict[str, list[str | None]] = {name: [] for name in kinds}
        for part in parts:
            for name, texts in columns.items():
                texts += part.by_name[name].texts if name in part.by_name else [None] * part.count
        return Items(count, {name: replace(kinds[name], texts=columns[name]) for name in kinds})

    def take(self, rows: Any) -> Self:
        """Return the items of some frames. A frame beyond the last has none."""
        if np.array_equal(rows, np.arange(self.count)):
            return self
        rows, taken = np.minimum(rows, self.count), {}
        for name, item in self.by_name.items():
            texts = np.array([*item.texts, None], object)[rows].tolist()
            if texts.count(None) < len(texts):
                taken[name] = replace(item, texts=texts)
        return replace(self, count=len(rows), by_name=taken)

    def texts(self, name: str) -> Sequence[str | None]:
        """Return an item's text in each frame, whatever the case of its name."""
        item = lookup(self.by_name, name)
        return item.texts if item else [None] * self.count

    def tree(self) -> Tree:
        """Return the items for ``original_metadata``. One that varies is an array over frames."""
        items = storable(self.by_name)
        values = {name: item.value(name) for name, item in items.items()}
        tree = {name: value for name, (value, _) in values.items()}
        if values:
            tree |= {
                "per_frame": [name for name, (_, varies) in values.items() if varies],
                "item_types": {name: item.kind for name, item in items.items()},
                "item_descriptions": {name: item.description for name, item in items.items()},
            }
        return storable(tree)  # type: ignore[no-any-return]


def lookup(tree: Any, name: str) -> Any:
    """Return an item whatever the case of its name, or None."""
    keys = (key for key in tree if str(key).casefold() == name.casefold())
    return next((tree[key] for key in keys), None)


def kind_of(value: Any) -> str:
    """Return Pixet's type for a value."""
    if isinstance(value, str):
        return f"char[{len(value.encode(errors='replace'))}]"
    array = np.asarray(value)
    if array.dtype.kind in "iu" and array.size and np.abs(array).max() < 2**31:
        return f"i32[{array.size}]"
    name = {"b": "bool", "i": "i64", "u": "u64"}.get(array.dtype.kind, "double")
    return f"{name}[{array.size}]"


def as_text(value: Any) -> str:
    """Return a value as Pixet writes it, with more digits where it needs them."""
    if isinstance(value, str):
        return characters.one_line(value)
    return "".join(f"{_number_text(number)} " for number in np.ravel(value).tolist())


def _number_text(number: float) -> str:
    if isinstance(number, bool):
        return str(number).upper()
    if isinstance(number, float) and abs(number) < 1e15 and float(f"{number:.6f}") == number:
        return f"{number:.6f}"
    return repr(number)
