"""What a header says about its array: the type, the shape and the axes."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.io.errors import FormatError, warn
from ..core.signal import units
from ..core.signal.axes import Axis
from ..core.types import PathLike, Tree

KINDS = {"signed": "i", "unsigned": "u", "float": "f"}
"""NumPy's kind of number, by ``data-type``."""
_BYTE_ORDERS = {"little-endian": "<", "big-endian": ">", "dont-care": "="}
_UNDEFINED = ("<undefined>", "None")
"""What HyperSpy writes for an axis that has no name or no units."""


def _get_required(header: Tree, key: str, path: PathLike) -> Any:
    if key not in header:
        raise FormatError(path, f"the header has no {key}")
    return header[key]


def data_type(header: Tree, path: PathLike, allows_half: bool = False) -> np.dtype[Any]:
    """Return the type of the values, in the file's byte order. `allows_half` admits float16."""
    kind = _get_required(header, "data-type", path)
    length = _get_required(header, "data-length", path)
    float_lengths = ("2", "4", "8") if allows_half else ("4", "8")
    if kind == "float" and length not in float_lengths:
        raise FormatError(path, f"floats have a data-length of 4 or 8, not {length}")
    if "byte-order" not in header and length != "1":
        warn("the header has no byte-order, so little-endian is assumed")
    byte_order = header.get("byte-order", "little-endian")
    return np.dtype(f"{_BYTE_ORDERS[byte_order]}{KINDS[kind]}{length}")


def parse_offset(header: Tree, path: PathLike) -> int:
    """Return the number of bytes before the values."""
    offset = int(header.get("offset", 0))
    if offset < 0:
        raise FormatError(path, f"the offset is {offset}, and cannot be negative")
    return offset


def axes(header: Tree, path: PathLike) -> list[Axis]:
    """Return the axes in stored order, without those of size 1. A single value keeps one axis."""
    sizes = {
        "height": _get_required(header, "height", path),
        "width": _get_required(header, "width", path),
        "depth": header.get("depth", 1),
    }
    if sizes["depth"] == 0 and header.get("record-by") == "dont-care":  # one image
        sizes["depth"] = 1
    for name, size in sizes.items():
        if size < 1:
            raise FormatError(path, f"the {name} is {size}, and must be 1 or more")
    record_by = header.get("record-by", "dont-care")
    if record_by == "dont-care" and sizes["depth"] > 1:
        cause = f"with a depth of {sizes['depth']}, record-by must say image or vector"
        raise FormatError(path, cause)

    if record_by == "vector" and sizes["depth"] > 1:
        navigation_names = ["height", "width"]
        signal_names = ["depth"]
    else:
        navigation_names = ["depth"]
        signal_names = ["height", "width"]
    all_axes = [
        _build_axis(header, name, sizes[name], navigate=name in navigation_names)
        for name in navigation_names + signal_names
    ]
    longer_axes = [axis for axis in all_axes if axis.size > 1]
    if not longer_axes:
        return all_axes[-1:]
    return longer_axes


def _build_axis(header: Tree, name: str, size: int, navigate: bool) -> Axis:
    """Return the calibrated axis of the dimension `name`: width, height or depth."""
    label = header.get(f"{name}-name", name)
    if label in _UNDEFINED:
        label = None
    unit = header.get(f"{name}-units", "")
    if unit in _UNDEFINED:
        unit = None
    axis = Axis(
        name=label,
        size=size,
        scale=header.get(f"{name}-scale", 1.0),
        offset=header.get(f"{name}-origin", 0.0),
        units=unit,
        navigate=navigate,
    )
    if name == "depth" and "depth-scale" not in header:
        axis = _calibrate_depth(header, axis)
    if axis.scale == 0:
        warn(f"{name}-scale is 0, and is left out")
        return replace(axis, scale=1.0)
    return axis


def _calibrate_depth(header: Tree, axis: Axis) -> Axis:
    """Return the depth axis, calibrated by Bruker's keys or by the format's ``ev-per-chan``."""
    if step := header.get("depthscaleincrement"):
        origin = header.get("depthscaleorigin", 0.0)
        unit = header.get("depthscaleunits", "")
        return replace(axis, scale=step, offset=origin, units=unit)
    if step := header.get("ev-per-chan"):
        if not axis.units:
            return replace(axis, scale=step, units="eV")
        if units.converts(axis.units, "eV"):
            return replace(axis, scale=units.convert(float(step), "eV", axis.units))
        warn(f"ev-per-chan is left out, since the depth is in {axis.units}")
    return axis
