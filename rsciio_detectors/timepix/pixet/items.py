"""Pixet's metadata items, which dsc, info and HDF5 files share: from text to values and back."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ...core.io import limits
from ...core.io.errors import excerpt, warn
from ...core.signal.metadata import make_storable
from ...core.text import characters
from ...core.types import Array, PathLike, Tree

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

_REAL_TYPES = ("double", "float")
_PARSED_DTYPES = {"double": np.float64, "float": np.float64, "u64": np.uint64, "bool": np.bool_}
"""Values are held in the widest type of their kind, which for all others is int64."""
_TYPE_BY_DTYPE_KIND = {"b": "bool", "i": "i64", "u": "u64"}
_TRUE_WORDS = {"TRUE", "1"}
_FALSE_WORDS = {"FALSE", "0"}
_SEPARATORS = re.compile(r'[\s;"]+')
_LONGEST_IN_ARRAY = 100
"""Longer texts stay a list, since an array pads each text to the longest."""
_FIXED_POINT_LIMIT = 1e15


class _ParsedItem(NamedTuple):
    """The typed value of an item, and whether it has an axis over the frames."""

    value: object
    varies: bool


@dataclass(frozen=True)
class Item:
    """One item of every frame, still as text. None stands where a frame lacks it."""

    description: str
    kind: str
    """Such as ``double[1]``."""
    texts: Sequence[str | None]


def _parse_item(item: Item, name: str) -> _ParsedItem:
    """Return an item as numbers where its type and its texts allow that, and otherwise as text."""
    type_name, _, size = item.kind.lower().rstrip("]").partition("[")
    first = item.texts[0]
    varies = item.texts.count(first) < len(item.texts)
    texts = item.texts if varies else [first]
    if type_name in TYPES or type_name == "bool":
        try:
            numbers = _parse_numbers(texts, type_name, is_scalar=size == "1")
        except (ValueError, OverflowError) as error:
            warn(f"the item {excerpt(name)} is kept as text: {error}")
        else:
            if varies:
                return _ParsedItem(numbers, varies=True)
            if numbers.ndim > 1:
                return _ParsedItem(numbers[0], varies=False)
            return _ParsedItem(numbers.item(), varies=False)

    if not varies:
        return _ParsedItem(first or "", varies=False)
    strings = [text or "" for text in texts]
    if max(map(len, strings)) > _LONGEST_IN_ARRAY:
        return _ParsedItem(strings, varies=True)
    return _ParsedItem(np.array(strings), varies=True)


def _parse_numbers(texts: Sequence[str | None], type_name: str, *, is_scalar: bool) -> Array:
    """Return a number for each text, or a row of them unless `is_scalar`. A missing text is NaN."""
    dtype = _PARSED_DTYPES.get(type_name, np.int64)
    if is_scalar and type_name != "bool" and len(texts) > 1 and None not in texts:
        # The quick way, for the usual item that changes from frame to frame.
        convert = float if type_name in _REAL_TYPES else int
        with suppress(ValueError):
            return np.array(list(map(convert, texts)), dtype)  # type: ignore[arg-type]

    rows = {text: _parse_row(text, type_name, is_scalar=is_scalar) for text in set(texts) if text}
    widths = set(map(len, rows.values()))
    if len(widths) != 1 or (is_scalar and widths != {1}):
        raise ValueError("it has the wrong number of values")
    missing = [np.nan] * widths.pop()
    if not all(texts):
        dtype = np.float64
    table = [rows[text] if text else missing for text in texts]
    values: Array = np.array(table, dtype)
    return values[:, 0] if is_scalar else values


def _parse_row(text: str, type_name: str, *, is_scalar: bool) -> list[float]:
    """Return the numbers in one text, or raise a ValueError that says why it has none."""
    tokens = [token.strip(",") for token in _SEPARATORS.split(text)]
    tokens = [token for token in tokens if token]
    is_real = type_name in _REAL_TYPES
    # Among real numbers that something else separates, a comma is a decimal comma.
    commas_separate = not is_scalar and (not is_real or len(tokens) == 1)
    if commas_separate:
        tokens = [number for token in tokens for number in token.split(",") if number]
    if type_name == "bool":
        words = [token.upper() for token in tokens]
        if not set(words) <= _TRUE_WORDS | _FALSE_WORDS:
            raise ValueError(f"{excerpt(text)} is neither TRUE nor FALSE")
        return [word in _TRUE_WORDS for word in words]
    for token in tokens:
        if characters.GROUPED.fullmatch(token):
            raise ValueError(characters.describe_ambiguous_comma(token))
    convert = characters.to_float if is_real else characters.to_int
    return list(map(convert, tokens))


@dataclass(frozen=True)
class Items:
    """The items of some frames."""

    count: int
    by_name: dict[str, Item]

    @classmethod
    def joined(cls, groups: Sequence["Items"], path: PathLike) -> "Items":
        """Return the items of several groups of frames, one group after another."""
        if len(groups) == 1:
            return groups[0]
        examples: dict[str, Item] = {}
        for group in groups:
            examples |= group.by_name
        count = sum(group.count for group in groups)
        limits.require_at_most(len(examples), limits.ITEM_KINDS, "the number of items", path)
        limits.require_at_most(len(examples) * count, limits.FRAMES, "the number of values", path)

        by_name = {}
        for name, example in examples.items():
            texts: list[str | None] = []
            for group in groups:
                if name in group.by_name:
                    texts += group.by_name[name].texts
                else:
                    texts += [None] * group.count
            by_name[name] = replace(example, texts=texts)
        return Items(count, by_name)

    def take(self, rows: Array | Sequence[int]) -> Self:
        """Return the items of some frames. A frame beyond the last has none."""
        if np.array_equal(rows, np.arange(self.count)):
            return self
        positions = np.minimum(rows, self.count)
        by_name = {}
        for name, item in self.by_name.items():
            padded = np.array([*item.texts, None], object)
            texts = padded[positions].tolist()
            if texts.count(None) < len(texts):
                by_name[name] = replace(item, texts=texts)
        return replace(self, count=len(positions), by_name=by_name)

    def texts(self, name: str) -> Sequence[str | None]:
        """Return an item's text in each frame, whatever the case of its name."""
        item = lookup(self.by_name, name)
        return item.texts if item else [None] * self.count

    def tree(self) -> Tree:
        """Return the items for ``original_metadata``. One that varies is an array over frames."""
        items: dict[str, Item] = make_storable(self.by_name)
        parsed = {name: _parse_item(item, name) for name, item in items.items()}
        tree: Tree = {name: item.value for name, item in parsed.items()}
        if items:
            tree["per_frame"] = [name for name, item in parsed.items() if item.varies]
            tree["item_types"] = {name: item.kind for name, item in items.items()}
            tree["item_descriptions"] = {name: item.description for name, item in items.items()}
        result: Tree = make_storable(tree)
        return result


def lookup(tree: Mapping[str, Any], name: str) -> Any:
    """Return an item whatever the case of its name, or None."""
    wanted = name.casefold()
    for key in tree:
        if str(key).casefold() == wanted:
            return tree[key]
    return None


def infer_kind(value: object) -> str:
    """Return Pixet's type for a text, a number or an array, such as ``double[3]``."""
    if isinstance(value, str):
        return f"char[{len(value.encode(errors='replace'))}]"
    array = np.asarray(value)
    if array.dtype.kind in "iu" and array.size and np.abs(array).max() < 2**31:
        return f"i32[{array.size}]"
    type_name = _TYPE_BY_DTYPE_KIND.get(array.dtype.kind, "double")
    return f"{type_name}[{array.size}]"


def as_text(value: object) -> str:
    """Return a value as Pixet writes it, with more digits where it needs them."""
    if isinstance(value, str):
        return characters.one_line(value)
    numbers = np.asanyarray(value).ravel().tolist()
    return "".join(f"{_format_number(number)} " for number in numbers)


def _format_number(number: float) -> str:
    """Return a number with Pixet's six decimals, or in full if those would change it."""
    if isinstance(number, bool):
        return str(number).upper()
    if isinstance(number, float) and abs(number) < _FIXED_POINT_LIMIT:
        text = f"{number:.6f}"
        if float(text) == number:
            return text
    return repr(number)
