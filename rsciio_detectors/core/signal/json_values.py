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
from ..types import Array, Tree
from .arrays import LARGEST_INLINE, ArrayWriter, StoredArray

_TAG = "$type"
_LISTED_ELEMENTS = 64
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_PLAIN_TYPE = re.compile(r"[<>|][biufcSUMm]\d{1,7}(\[\w+\])?")
_MOMENTS: dict[str, Any] = {
    "datetime": datetime.datetime,
    "date": datetime.date,
    "time": datetime.time,
}


_FAULTS = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)
_MOST_BITS = 14_000
"""Python turns no longer whole number into text."""


class _UnstorableError(Exception):
    pass


def _is_indivisible(name: str) -> bool:
    """Tell whether an item is part of a signal, an axis or a marker, which HyperSpy needs whole."""
    return bool(re.search(r"(\._sig_|\._hspy_|^metadata\.Markers\.)(?!.*metadata\.).*\.", name))


@dataclass(frozen=True)
class Encoder:
    """Turns trees into JSON values. An item that has no form is reported by name, and left out."""

    report: Callable[[str], None]
    arrays: ArrayWriter | None = None
    """Where large arrays go."""

    def encode(self, value: Any, name: str, depth: int = 0) -> Any:
        """Return the form of a value."""
        # A level of a tagged value is up to three levels of JSON.
        if depth > limits.NESTING - 8:
            raise _UnstorableError("nested too deeply")

        def each(items: Any, levels: int) -> list[Any]:
            return [self.encode(item, name, depth + levels) for item in items]

        if hasattr(value, "magnitude") and hasattr(value, "units"):
            magnitude = replace(self, arrays=None).encode(value.magnitude, name, depth + 1)
            return {_TAG: "quantity", "value": magnitude, "units": _unit_of(value)}
        if isinstance(value, np.ndarray | np.generic | StoredArray) or hasattr(value, "dask"):
            if np.ma.is_masked(value):
                raise _UnstorableError("a masked array")
            if value.dtype == object:
                items = each(np.asarray(value).flat, 2)
                return {_TAG: "objects", "shape": list(value.shape), "value": items}
            return self._array(value)
        if isinstance(value, int) and value.bit_length() > _MOST_BITS:
            raise _UnstorableError("a number of too many digits")
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {_TAG: "float", "value": repr(value)}
        if isinstance(value, list):
            return each(value, 1)
        if isinstance(value, Mapping):
            return self._mapping(value, name, depth)
        if isinstance(value, tuple | set):
            return {_TAG: "tuple" if isinstance(value, tuple) else "set", "value": each(value, 2)}
        if isinstance(value, complex):
            return {_TAG: "complex", "value": each([value.real, value.imag], 2)}
        if isinstance(value, bytes):
            return {_TAG: "bytes", "value": base64.b64encode(value).decode()}
        for tag, kind in _MOMENTS.items():
            if isinstance(value, kind):
                return {_TAG: tag, "value": value.isoformat()}
        raise _UnstorableError(f"of type {type(value).__name__}")

    def _mapping(self, value: Mapping[Any, Any], name: str, depth: int) -> Tree:
        plain = all(isinstance(key, str) and key != _TAG for key in value)
        pairs = []
        for key, item in value.items():
            try:
                stored = self.encode(item, f"{name}.{key}", depth + (1 if plain else 3))
                pairs.append([key if plain else self.encode(key, name, depth + 3), stored])
            except _UnstorableError as error:
                if _is_indivisible(f"{name}.{key}"):
                    raise
                self.report(f"{name}.{key} ({error})")
        return dict(pairs) if plain else {_TAG: "dict", "value": pairs}

    def _array(self, value: Any) -> Tree:
        names = value.dtype.names or ()
        kinds = [value.dtype[name] for name in names] or [value.dtype]
        if not all(_PLAIN_TYPE.fullmatch(kind.str) for kind in kinds):
            raise _UnstorableError(f"an array of {value.dtype}")
        dtype: Any = [[name, value.dtype[name].str] for name in names] or value.dtype.str
        tag = "scalar" if isinstance(value, np.generic) else "array"
        if self.arrays and value.ndim and value.nbytes > LARGEST_INLINE:
            offset = self.arrays.add(value, parse_dtype(dtype))
            return {_TAG: "stored", "dtype": dtype, "shape": list(value.shape), "offset": offset}
        array = np.asarray(value, parse_dtype(dtype) if names else None)
        node = {_TAG: tag, "dtype": dtype, "shape": list(array.shape)}
        finite = array.dtype.kind == "f" and array.dtype.itemsize <= 8 and np.isfinite(array).all()
        if array.size <= _LISTED_ELEMENTS and (array.dtype.kind in "biu" or finite):
            return node | {"value": array.ravel().tolist()}
        return node | {"base64": base64.b64encode(array.tobytes()).decode()}


def _unit_of(quantity: Any) -> str:
    """Return a unit in full, whatever its registry prints, if it means the same on loading."""
    try:
        unit = format(quantity.units, "D")
        ones = type(quantity)(1.0, quantity.units), _quantity(1.0, unit)
        theirs, ours = (one.to_root_units().magnitude for one in ones)
    except _FAULTS:
        raise _UnstorableError(f"pint does not know the unit {quantity.units}") from None
    if not math.isclose(theirs, ours, rel_tol=1e-6):
        raise _UnstorableError(f"pint has another meaning for the unit {unit}")
    return unit


def parse_dtype(description: Any) -> np.dtype[Any]:
    """Return a type of plain data: never one that holds Python objects."""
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
        """Return the value that `Encoder` stored."""
        if isinstance(node, list):
            return [self.decode(item, name) for item in node]
        if not isinstance(node, dict):
            return node
        if _TAG not in node:
            return self._mapping(node.items(), name)
        if (tag := node[_TAG]) == "dict":
            pairs = [(self.decode(key, name), item) for key, item in node["value"]]
            return self._mapping(pairs, name)
        if tag == "stored":
            if self.arrays is None:
                raise ValueError("the file of large arrays is missing or stale")
            dtype = parse_dtype(node["dtype"])
            return StoredArray(self.arrays, node["offset"], dtype, tuple(node["shape"]))
        value = self.decode(node.get("value"), name)
        if tag in ("array", "scalar"):
            flat = _flat_array(node, value)
            return flat.reshape(node["shape"]) if tag == "array" else flat[0]
        if tag == "objects":
            return np.fromiter(value, object).reshape(node["shape"])
        if tag == "quantity":
            return _quantity(value, node["units"])
        if tag in _MOMENTS:
            return _MOMENTS[tag].fromisoformat(value)
        if tag == "complex":
            return complex(*value)
        makers: dict[str, Any] = {"float": float, "tuple": tuple, "set": set}
        return (makers | {"bytes": base64.b64decode})[tag](value)

    def _mapping(self, pairs: Iterable[tuple[Any, Any]], name: str) -> Tree:
        tree = {}
        for key, item in pairs:
            try:
                tree[key] = self.decode(item, f"{name}.{key}")
            except _FAULTS as error:
                if _is_indivisible(f"{name}.{key}") or name == "axes":
                    raise
                self.report(f"{name}.{key} ({error})")
        return tree


def _flat_array(node: Tree, value: Any) -> Array:
    dtype = parse_dtype(node["dtype"])
    if "base64" in node:
        return np.frombuffer(base64.b64decode(node["base64"], validate=True), dtype).copy()
    if dtype.kind not in "biuf":
        raise ValueError(f"an array of {dtype} needs base64")
    return np.array(value, dtype)


def _quantity(value: Any, unit: str) -> Any:
    import pint

    # Version 1 has units as the user's registry printed them, which may be as in "1/Å²".
    unit = re.sub("[⁻⁰¹²³⁴-⁹]+", lambda power: f"**{power[0].translate(_SUPERSCRIPTS)}", unit)
    unit = re.sub(r" *(\*\*|[*/]) *", r" \1 ", unit.replace("·", "*"))
    # Pint evaluates what it is given: allow names and small powers only.
    term = r"(1|[^\W\d]\w{0,40}( \*\* -?\d{1,2}(\.\d{1,17})?)?)"
    if not re.fullmatch(rf"{term}( [*/] {term}){{0,16}}", unit):
        raise ValueError(f"the unit {unit!r} is unknown")
    try:
        return pint.get_application_registry().Quantity(value, unit)  # type: ignore[no-untyped-call]
    except pint.PintError as error:
        raise ValueError(str(error)) from None
