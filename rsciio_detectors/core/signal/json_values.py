"""Metadata values as JSON and back, with their types. docs/reference/saving.md has the forms."""

import base64
import datetime
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..io import limits
from ..io.files import DataFile
from ..io.raw_array import RawArray
from ..types import Array, Tree
from .arrays import LARGEST_INLINE, ArrayWriter, find_stored_array
from .hyperspy_private import WITHIN_OBJECT

_TAG = "$type"
_LISTED_ELEMENTS = 64
"""An array up to this size is written as readable numbers, and a larger one in base64."""
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_PLAIN_TYPE = re.compile(r"[<>|][biufcSUMm]\d{1,7}(\[\w+\])?")
_TIME_TYPES: dict[str, type[datetime.date | datetime.time]] = {
    "datetime": datetime.datetime,  # before date, of which it is a subclass
    "date": datetime.date,
    "time": datetime.time,
}
_CONSTRUCTORS: dict[str, Callable[[Any], object]] = {
    "float": float,
    "tuple": tuple,
    "set": set,
    "bytes": base64.b64decode,
}
_FAULTS = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)
_MOST_BITS = 14_000
"""Python refuses to turn a longer integer into text."""
_DEEPEST = limits.NESTING - 8
"""In levels of JSON. It leaves room for the levels that a tagged value adds, up to three each."""


class _UnstorableError(Exception):
    """A value has no form in JSON. The message says why."""


def _is_indivisible(name: str) -> bool:
    """Tell whether an item is in a signal, an axis or a marker, which HyperSpy needs whole."""
    return bool(WITHIN_OBJECT.search(name))


@dataclass(frozen=True)
class Encoder:
    """Turns trees into JSON values. An item that has no form is reported by name, and left out."""

    report: Callable[[str], None]
    arrays: ArrayWriter | None = None
    """Where large arrays go."""

    def encode(self, value: Any, name: str, depth: int = 0) -> Any:
        """Return the JSON form of the item with the dotted `name`, `depth` levels into the JSON."""
        if depth > _DEEPEST:
            raise _UnstorableError("nested too deeply")

        def encode_each(items: Iterable[Any], levels: int) -> list[Any]:
            return [self.encode(item, name, depth + levels) for item in items]

        if hasattr(value, "magnitude") and hasattr(value, "units"):
            inline_encoder = replace(self, arrays=None)
            magnitude = inline_encoder.encode(value.magnitude, name, depth + 1)
            return {_TAG: "quantity", "value": magnitude, "units": _spell_unit(value)}
        if isinstance(value, np.ndarray | np.generic | RawArray) or hasattr(value, "dask"):
            if np.ma.is_masked(value):
                raise _UnstorableError("a masked array")
            if value.dtype == object:
                items = encode_each(np.asarray(value).flat, levels=2)
                return {_TAG: "objects", "shape": list(value.shape), "value": items}
            return self._encode_array(value)
        if isinstance(value, int) and value.bit_length() > _MOST_BITS:
            raise _UnstorableError("a number of too many digits")
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            if math.isfinite(value):
                return value
            return {_TAG: "float", "value": repr(value)}
        if isinstance(value, list):
            return encode_each(value, levels=1)
        if isinstance(value, Mapping):
            return self._encode_mapping(value, name, depth)
        if isinstance(value, tuple):
            return {_TAG: "tuple", "value": encode_each(value, levels=2)}
        if isinstance(value, set):
            return {_TAG: "set", "value": encode_each(value, levels=2)}
        if isinstance(value, complex):
            return {_TAG: "complex", "value": encode_each([value.real, value.imag], levels=2)}
        if isinstance(value, bytes):
            return {_TAG: "bytes", "value": base64.b64encode(value).decode()}
        for tag, kind in _TIME_TYPES.items():
            if isinstance(value, kind):
                return {_TAG: tag, "value": value.isoformat()}
        raise _UnstorableError(f"of type {type(value).__name__}")

    def _encode_mapping(self, value: Mapping[Any, Any], name: str, depth: int) -> Tree:
        """Return a JSON object if the keys allow it, and otherwise a tagged list of pairs."""
        has_plain_keys = all(isinstance(key, str) and key != _TAG for key in value)
        item_depth = depth + 1 if has_plain_keys else depth + 3
        pairs = []
        for key, item in value.items():
            item_name = f"{name}.{key}"
            try:
                stored_item = self.encode(item, item_name, item_depth)
                stored_key = key if has_plain_keys else self.encode(key, name, item_depth)
                pairs.append([stored_key, stored_item])
            except _UnstorableError as error:
                if _is_indivisible(item_name):
                    raise
                self.report(f"{item_name} ({error})")
        if has_plain_keys:
            return dict(pairs)
        return {_TAG: "dict", "value": pairs}

    def _encode_array(self, value: Any) -> Tree:
        """Return an array or a NumPy scalar as an offset among `arrays`, a list, or base64."""
        description = _describe_dtype(value.dtype)
        if self.arrays and value.ndim and value.nbytes > LARGEST_INLINE:
            offset = self.arrays.add(value, parse_dtype(description))
            shape = list(value.shape)
            return {_TAG: "stored", "dtype": description, "shape": shape, "offset": offset}
        if value.dtype.names:
            array = np.asarray(value, parse_dtype(description))  # without padding between fields
        else:
            array = np.asarray(value)
        tag = "scalar" if isinstance(value, np.generic) else "array"
        node = {_TAG: tag, "dtype": description, "shape": list(array.shape)}
        if array.size <= _LISTED_ELEMENTS and _has_json_numbers(array):
            return node | {"value": array.ravel().tolist()}
        return node | {"base64": base64.b64encode(array.tobytes()).decode()}


def _describe_dtype(dtype: np.dtype[Any]) -> str | list[list[str]]:
    """Return what `parse_dtype` reads: a type's code, or the name and the code of each field."""
    description: str | list[list[str]]
    if dtype.names:
        description = [[name, dtype[name].str] for name in dtype.names]
        codes = [dtype[name].str for name in dtype.names]
    else:
        description = dtype.str
        codes = [dtype.str]
    if not all(_PLAIN_TYPE.fullmatch(code) for code in codes):
        raise _UnstorableError(f"an array of {dtype}")
    return description


def _has_json_numbers(array: Array) -> bool:
    """Tell whether JSON holds every value exactly. It has no NaN, infinity or long double."""
    if array.dtype.kind == "f":
        return array.dtype.itemsize <= 8 and bool(np.isfinite(array).all())
    return array.dtype.kind in "biu"


def _spell_unit(quantity: Any) -> str:
    """Return a unit in full, whatever its registry prints, if it means the same on loading."""
    try:
        unit = format(quantity.units, "D")
        one_as_given = type(quantity)(1.0, quantity.units)
        one_as_loaded = _make_quantity(1.0, unit)
        given_size = one_as_given.to_root_units().magnitude
        loaded_size = one_as_loaded.to_root_units().magnitude
    except _FAULTS:
        raise _UnstorableError(f"pint does not know the unit {quantity.units}") from None
    if not math.isclose(given_size, loaded_size, rel_tol=1e-6):
        raise _UnstorableError(f"pint has another meaning for the unit {unit}")
    return unit


def parse_dtype(description: Any) -> np.dtype[Any]:
    """Return the type for a code, or for a list of fields. It never holds Python objects."""
    if isinstance(description, list):
        return np.dtype([(name, parse_dtype(kind)) for name, kind in description])
    if not _PLAIN_TYPE.fullmatch(description):
        raise ValueError(f"the type {description!r} is unknown")
    kind: np.dtype[Any] = np.dtype(description)
    return kind


@dataclass(frozen=True)
class Decoder:
    """Turns JSON values into trees. An item that is damaged is reported by name, and left out."""

    report: Callable[[str], None]
    arrays: DataFile | None = None
    """The file of the large arrays."""

    def decode(self, node: Any, name: str) -> Any:
        """Return the value that `Encoder` stored as `node`, for the item with the dotted `name`."""
        if isinstance(node, list):
            return [self.decode(item, name) for item in node]
        if not isinstance(node, dict):
            return node
        if _TAG not in node:
            return self._decode_mapping(node.items(), name)
        tag = node[_TAG]
        if tag == "dict":
            pairs = [(self.decode(key, name), item) for key, item in node["value"]]
            return self._decode_mapping(pairs, name)
        if tag == "stored":
            if self.arrays is None:
                raise ValueError("the file of large arrays is missing or stale")
            dtype = parse_dtype(node["dtype"])
            return find_stored_array(self.arrays, node["offset"], dtype, tuple(node["shape"]))
        value = self.decode(node.get("value"), name)
        if tag == "array":
            return _decode_flat_array(node, value).reshape(node["shape"])
        if tag == "scalar":
            return _decode_flat_array(node, value)[0]
        if tag == "objects":
            return np.fromiter(value, object).reshape(node["shape"])
        if tag == "quantity":
            return _make_quantity(value, node["units"])
        if tag in _TIME_TYPES:
            return _TIME_TYPES[tag].fromisoformat(value)
        if tag == "complex":
            return complex(*value)
        return _CONSTRUCTORS[tag](value)

    def _decode_mapping(self, pairs: Iterable[tuple[Any, Any]], name: str) -> Tree:
        tree = {}
        for key, item in pairs:
            item_name = f"{name}.{key}"
            try:
                tree[key] = self.decode(item, item_name)
            except _FAULTS as error:
                if _is_indivisible(item_name) or name == "axes":
                    raise
                self.report(f"{item_name} ({error})")
        return tree


def _decode_flat_array(node: Tree, value: Any) -> Array:
    """Return the elements of an array, from the node's base64 or else from the list `value`."""
    dtype = parse_dtype(node["dtype"])
    if "base64" in node:
        content = base64.b64decode(node["base64"], validate=True)
        return np.frombuffer(content, dtype).copy()  # a copy can be written to
    if dtype.kind not in "biuf":
        raise ValueError(f"an array of {dtype} needs base64")
    return np.array(value, dtype)


def _make_quantity(value: Any, unit: str) -> Any:
    """Return a pint quantity. Raise `ValueError` if the unit, which is from a file, is unknown."""
    import pint

    # Version 1 has units as the user's registry printed them, which may be as in "1/Å²".
    unit = re.sub("[⁻⁰¹²³⁴-⁹]+", lambda power: f"**{power[0].translate(_SUPERSCRIPTS)}", unit)
    unit = unit.replace("·", "*")
    unit = re.sub(r" *(\*\*|[*/]) *", r" \1 ", unit)  # one space on each side of an operator
    # Pint evaluates what it is given: allow names and small powers only.
    term = r"(1|[^\W\d]\w{0,40}( \*\* -?\d{1,2}(\.\d{1,17})?)?)"
    if not re.fullmatch(rf"{term}( [*/] {term}){{0,16}}", unit):
        raise ValueError(f"the unit {unit!r} is unknown")
    try:
        return pint.get_application_registry().Quantity(value, unit)  # type: ignore[no-untyped-call]
    except pint.PintError as error:
        raise ValueError(str(error)) from None
