"""Metadata values as plain JSON and back, with their types. docs/export.md gives the forms."""

import base64
import datetime
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..io import limits
from ..types import Tree

_TAG = "$type"
_LISTED_ELEMENTS = 64
_PLAIN_TYPE = re.compile(r"[<>|][biufcSUMm]\d{1,7}(\[\w+\])?")
_MOMENTS: dict[str, Any] = {
    "datetime": datetime.datetime,
    "date": datetime.date,
    "time": datetime.time,
}


class _UnstorableError(Exception):
    pass


def encode(tree: Tree, name: str, report: Callable[[str], None]) -> Any:
    """Return a tree as JSON values. A leaf that has no form is reported by name and left out."""
    return _encode(tree, name, report, 0)


def _encode(value: Any, name: str, report: Callable[[str], None], depth: int) -> Any:
    # A level of a tagged value is up to three levels of JSON.
    if depth > limits.NESTING - 8:
        raise _UnstorableError("nested too deeply")

    def each(items: Any, levels: int) -> list[Any]:
        return [_encode(item, name, report, depth + levels) for item in items]

    if hasattr(value, "magnitude") and hasattr(value, "units"):
        return {_TAG: "quantity", "value": each([value.magnitude], 1)[0], "units": f"{value.units}"}
    if hasattr(value, "dask"):
        value = np.asarray(value)
    if isinstance(value, np.ndarray | np.generic):
        if np.ma.is_masked(value):
            raise _UnstorableError("a masked array")
        if value.dtype == object:
            return {_TAG: "objects", "shape": list(value.shape), "value": each(value.flat, 2)}
        return _encode_array(value)
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {_TAG: "float", "value": repr(value)}
    if isinstance(value, list):
        return each(value, 1)
    if isinstance(value, Mapping):
        plain = all(isinstance(key, str) and key != _TAG for key in value)
        pairs = []
        for key, item in value.items():
            try:
                stored = _encode(item, f"{name}.{key}", report, depth + (1 if plain else 3))
                pairs.append([key if plain else each([key], 3)[0], stored])
            except _UnstorableError as error:
                report(f"{name}.{key} ({error})")
        return dict(pairs) if plain else {_TAG: "dict", "value": pairs}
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


def _encode_array(value: Any) -> Tree:
    array = np.asarray(value)
    kinds = [array.dtype[name] for name in array.dtype.names or ()] or [array.dtype]
    if not all(_PLAIN_TYPE.fullmatch(kind.str) for kind in kinds):
        raise _UnstorableError(f"an array of {array.dtype}")
    tag = "array" if isinstance(value, np.ndarray) else "scalar"
    dtype: Any = array.dtype.str
    if array.dtype.names:
        dtype = [[name, array.dtype[name].str] for name in array.dtype.names]
        array = array.astype(parse_dtype(dtype))
    node = {_TAG: tag, "dtype": dtype, "shape": list(array.shape)}
    finite = array.dtype.kind == "f" and array.dtype.itemsize <= 8 and np.isfinite(array).all()
    if array.size <= _LISTED_ELEMENTS and (array.dtype.kind in "biu" or finite):
        return node | {"value": array.ravel().tolist()}
    return node | {"base64": base64.b64encode(array.tobytes()).decode()}


def parse_dtype(description: Any) -> np.dtype[Any]:
    """Return a type of plain data: never one that holds Python objects."""
    if isinstance(description, list):
        return np.dtype([(name, parse_dtype(kind)) for name, kind in description])
    if not _PLAIN_TYPE.fullmatch(description):
        raise ValueError(f"unknown type {description!r}")
    kind: np.dtype[Any] = np.dtype(description)
    return kind


def decode(node: Any) -> Any:
    """Return the value that `encode` stored."""
    if isinstance(node, list):
        return [decode(item) for item in node]
    if not isinstance(node, dict):
        return node
    if _TAG not in node:
        return {key: decode(item) for key, item in node.items()}
    tag, value = node[_TAG], decode(node.get("value"))
    if tag in ("array", "scalar"):
        dtype = parse_dtype(node["dtype"])
        if "base64" in node:
            flat = np.frombuffer(base64.b64decode(node["base64"], validate=True), dtype).copy()
        elif dtype.kind in "biuf":
            flat = np.array(value, dtype)
        else:
            raise ValueError(f"an array of {dtype} needs base64")
        return flat.reshape(node["shape"]) if tag == "array" else flat[0]
    if tag == "objects":
        return np.fromiter(value, object).reshape(node["shape"])
    if tag == "quantity":
        return _quantity(value, node["units"])
    if tag in _MOMENTS:
        return _MOMENTS[tag].fromisoformat(value)
    if tag == "complex":
        return complex(*value)
    makers: dict[str, Any] = {"float": float, "dict": dict, "tuple": tuple, "set": set}
    return (makers | {"bytes": base64.b64decode})[tag](value)


def _quantity(value: Any, unit: str) -> Any:
    import pint

    # Pint evaluates what it is given: allow names and small powers only.
    term = r"(1|[^\W\d]\w{0,40}( \*\* -?\d{1,2}(\.\d{1,17})?)?)"
    if not re.fullmatch(rf"{term}( [*/] {term}){{0,16}}", unit):
        raise ValueError(f"unknown unit {unit!r}")
    try:
        return pint.get_application_registry().Quantity(value, unit)  # type: ignore[no-untyped-call]
    except pint.PintError as error:
        raise ValueError(str(error)) from None
