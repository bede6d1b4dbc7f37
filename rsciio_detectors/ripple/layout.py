"""What a header says about its array: the type, the shape and the axes."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.io.errors import FormatError, warn
from ..core.signal import units
from ..core.signal.axes import Axis
from ..core.types import PathLike, Tree

KINDS = {"signed": "i", "unsigned": "u", "float": "f"}
ORDERS = {"little-endian": "<", "big-endian": ">", "dont-care": "="}
_UNDEFINED = ("<undefined>", "None")


def _required(header: Tree, key: str, path: PathLike) -> Any:
    if key not in header:
        raise FormatError(path, f"the header has no {key}")
    return header[key]


def data_type(header: Tree, path: PathLike, allows_half: bool = False) -> np.dtype[Any]:
    """Return the type of the values, in the file's byte order."""
    kind, length = (_required(header, key, path) for key in ("data-type", "data-length"))
    if kind == "float" and length not in ("4", "8") and not (allows_half and length == "2"):
        raise FormatError(path, f"floats have a data-length of 4 or 8, not {length}")
    if "byte-order" not in header and length != "1":
        warn("the header has no byte-order, so little-endian is taken")
    return np.dtype(f"{ORDERS[header.get('byte-order', 'little-endian')]}{KINDS[kind]}{length}")


def data_offset(header: Tree, path: PathLike) -> int:
    """Return the bytes before the values."""
    if (offset := int(header.get("offset", 0))) < 0:
        raise FormatError(path, f"the offset is {offset}, and cannot be negative")
    return offset


def axes(header: Tree, path: PathLike) -> list[Axis]:
    """Return the axes in stored order, without those of size 1."""
    sizes = {name: _required(header, name, path) for name in ("height", "width")}
    sizes["depth"] = header.get("depth", 1)
    if sizes["depth"] == 0 and header.get("record-by") == "dont-care":  # one image
        sizes["depth"] = 1
    for name, size in sizes.items():
        if size < 1:
            raise FormatError(path, f"the {name} is {size}, and must be 1 or more")
    order = header.get("record-by", "dont-care")
    if order == "dont-care" and sizes["depth"] > 1:
        cause = f"with a depth of {sizes['depth']}, record-by must say image or vector"
        raise FormatError(path, cause)
    spectra = order == "vector" and sizes["depth"] > 1
    names = ("height", "width", "depth") if spectra else ("depth", "height", "width")
    every = [_axis(header, name, sizes[name], (name == "depth") != spectra) for name in names]
    return [axis for axis in every if axis.size > 1] or every[-1:]


def _axis(header: Tree, name: str, size: int, navigate: bool) -> Axis:
    label, unit = header.get(f"{name}-name", name), header.get(f"{name}-units", "")
    axis = Axis(
        None if label in _UNDEFINED else label,
        size,
        header.get(f"{name}-scale", 1.0),
        header.get(f"{name}-origin", 0.0),
        None if unit in _UNDEFINED else unit,
        navigate,
    )
    if name == "depth" and "depth-scale" not in header:
        axis = _energy_axis(header, axis)
    if axis.scale == 0:
        warn(f"{name}-scale is 0, and is left out")
        return replace(axis, scale=1.0)
    return axis


def _energy_axis(header: Tree, axis: Axis) -> Axis:
    """Calibrate the depth by Bruker's keys, or by the description's ``ev-per-chan``."""
    if step := header.get("depthscaleincrement"):
        origin, unit = header.get("depthscaleorigin", 0.0), header.get("depthscaleunits", "")
        return replace(axis, scale=step, offset=origin, units=unit)
    if step := header.get("ev-per-chan"):
        if not axis.units:
            return replace(axis, scale=step, units="eV")
        if units.converts(axis.units, "eV"):
            return replace(axis, scale=units.convert(float(step), "eV", axis.units))
        warn(f"ev-per-chan is left out, since the depth is in {axis.units}")
    return axis
