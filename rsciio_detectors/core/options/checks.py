"""Checks of the options whose values come in many forms, such as images and chunks."""

import os
import re
from collections.abc import Mapping, Sequence
from numbers import Number, Real
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from ..io.errors import OptionError, wrong_value
from ..types import HyperSpySignal, ImageLike, PathLike, PintQuantity, Quantity

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

Chunks: TypeAlias = str | int | Sequence[object] | Mapping[int, object]
Distance: TypeAlias = float | Quantity
"""A number of stored pixels, or a quantity."""
Region: TypeAlias = tuple[Distance | None, Distance | None] | ImageLike
"""An inner and an outer radius, or an image of weights."""
Regions: TypeAlias = Region | Mapping[str, Region]

_REAL_KINDS = "biuf"
_AUTO_OR_BYTES = re.compile(r"auto|\s*\.?\d.*")


def check_truth(value: object, name: str) -> bool:
    """Return a truth value, which may be 0 or 1. Text is refused, since "no" would be true."""
    is_numpy_scalar = getattr(value, "shape", None) == () and not isinstance(value, PintQuantity)
    if not (is_numpy_scalar or isinstance(value, Number)) or value not in (False, True):
        raise wrong_value(name, "True or False", value)
    return bool(value)


def check_path(value: object, name: str) -> PathLike:
    """Return the name of a file or a folder, which need not exist."""
    if not isinstance(value, str | os.PathLike) or value == "":
        raise wrong_value(name, "a path", value)
    return value


def check_image(value: object, name: str) -> ImageLike:
    """Return a file, or real numbers in any form. Whether their shape fits is not yet known."""
    if isinstance(value, str | os.PathLike):
        return check_path(value, name)
    values = value.data if isinstance(value, HyperSpySignal) else value
    if not _holds_real_numbers(values):
        raise wrong_value(name, "a file, a signal or an array of real numbers", value)
    return cast(ImageLike, value)


def _holds_real_numbers(values: Any) -> bool:
    import numpy as np

    if not (hasattr(values, "__array__") or isinstance(values, tuple | list)):
        return False
    if isinstance(values, PintQuantity) and np.ndim(values.magnitude) == 0:
        return False
    dtype = getattr(values, "dtype", None)  # so that a lazy array is not computed
    if not isinstance(dtype, np.dtype):
        try:
            dtype = np.asarray(values).dtype
        except (TypeError, ValueError):  # as for rows of different lengths
            return False
    return dtype.kind in _REAL_KINDS


def check_regions(value: object, name: str) -> Regions:
    """Return a ring or an image, or a dictionary of those."""
    regions = [value]
    if isinstance(value, Mapping):
        regions = list(value.values())
    for region in regions:
        try:
            if region is not None and not _is_ring(region):
                check_image(region, name)
        except OptionError:
            wanted = "(inner, outer), an image of weights, or a dictionary of those"
            raise wrong_value(name, wanted, region) from None
    return cast(Regions, value)


def _is_ring(region: Any) -> bool:
    is_pair = isinstance(region, tuple | list) and len(region) == 2
    if not (is_pair or getattr(region, "shape", None) == (2,)):
        return False
    return all(end is None or isinstance(end, str | Real | PintQuantity) for end in region)


def check_type(value: object, name: str) -> "DTypeLike":
    """Return a type of numbers. Each format says which of those it has."""
    import numpy as np

    dtype = cast("DTypeLike", value)
    try:
        is_of_numbers = np.dtype(dtype).kind in _REAL_KINDS
    except (TypeError, ValueError, SyntaxError):
        is_of_numbers = False
    if not is_of_numbers or isinstance(value, PintQuantity):  # NumPy would take that of its values
        raise wrong_value(name, 'a type of real numbers, such as "uint16"', value)
    return dtype


def check_chunks(value: object, name: str) -> Chunks:
    """Return chunks in a form that dask takes. Whether they fit the data is not yet known."""
    if not _are_chunk_sizes(value):
        wanted = '"auto", a size such as "64 MiB", a whole number, or such a value for each axis'
        raise wrong_value(name, wanted, value)
    return cast(Chunks, value)


def _are_chunk_sizes(value: Any) -> bool:
    if isinstance(value, PintQuantity | bool):
        return False
    if isinstance(value, str):
        return bool(_AUTO_OR_BYTES.fullmatch(value))
    if isinstance(value, Mapping):
        return all(map(_are_chunk_sizes, value.values()))
    if isinstance(value, tuple | list) or getattr(value, "ndim", None) == 1:
        return all(map(_are_chunk_sizes, value))
    return value is None or (isinstance(value, Real) and value % 1 == 0 and float(value) >= -1)


def check_encoding(value: object, name: str) -> str:
    """Return the name of an encoding of text."""
    try:
        "".encode(cast(str, value))
    except (LookupError, TypeError, ValueError):
        raise wrong_value(name, 'an encoding, such as "utf-8" or "latin-1"', value) from None
    return str(value)


def check_mapping(value: object, name: str) -> Mapping[object, object]:
    """Return keys and their values."""
    if not isinstance(value, Mapping):
        raise wrong_value(name, "a dictionary", value)
    return value
