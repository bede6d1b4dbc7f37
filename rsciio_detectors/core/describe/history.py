"""``General.load_history``: the loads whose options have shaped a signal."""

import hashlib
import os
from collections.abc import Mapping
from functools import cache
from importlib import metadata as installed

import numpy as np

from ..plan.plan import Load
from ..signal.metadata import get_item, make_storable, set_item
from ..types import HyperSpySignal, PintQuantity, Tree

HISTORY = "General.load_history"
_LONGEST_LIST = 16
"""A longer list of numbers is taken as an array."""


def add_history(metadata: Tree, load: Load) -> None:
    """Append a load to the history, unless it is a plain one."""
    if not load.options:
        return
    options: Tree = {}
    for name, value in sorted(load.options.items()):
        options[name] = _summarise(value)
        if name in load.found:
            options[f"{name}_found"] = load.found[name]
    entry = {"file": os.path.basename(load.filename), "version": _version(), "options": options}
    earlier = get_item(metadata, HISTORY)
    if not isinstance(earlier, list):
        earlier = []
    set_item(metadata, HISTORY, [*earlier, make_storable(entry)])


@cache
def _version() -> str:
    try:
        return installed.version("rsciio-detectors")
    except installed.PackageNotFoundError:  # run from a folder that was never installed
        return "unknown"


def _summarise(value: object) -> object:
    """Return an option's value in a small form that every format can store."""
    if isinstance(value, os.PathLike) or (isinstance(value, str) and os.path.exists(value)):
        return os.path.basename(os.path.normpath(value))  # a folder may end in a slash
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, PintQuantity):
        return f"{float(value.magnitude):.15g} {value.units:~C}"
    if isinstance(value, Mapping):
        return {str(key): _summarise(item) for key, item in value.items()}
    if isinstance(value, tuple | list) and len(value) <= _LONGEST_LIST:
        return _summarise_items(list(value))
    if isinstance(value, HyperSpySignal):
        return _summarise_array(value.data)
    if isinstance(value, tuple | list) or (hasattr(value, "shape") and not isinstance(value, type)):
        return _summarise_array(value)
    return getattr(value, "__name__", str(value))  # such as a type of NumPy


def _summarise_items(items: list[object]) -> object:
    if items and all(isinstance(item, tuple | list) for item in items):  # the rows of an image
        return _summarise_array(items)
    summaries = [_summarise(item) for item in items]
    if any(isinstance(item, str) for item in summaries):
        # HyperSpy's own formats cannot mix text with other values in a list.
        return [str(item).replace("None", "none") for item in summaries]
    return summaries


def _summarise_array(values: object) -> object:
    if isinstance(values, np.dtype):
        return values.name
    array = np.asarray(values)
    if array.ndim < 2 and array.size <= _LONGEST_LIST:
        return _summarise(array.tolist())
    digest = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return {"shape": list(array.shape), "dtype": array.dtype.name, "sha256": digest.hexdigest()}
