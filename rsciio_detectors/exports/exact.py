"""Changing the type of values only where none of them changes, or by rounding on request."""

from typing import Any

import numpy as np

from ..core.io.errors import FormatError
from ..core.types import Array


def cast_exactly(values: Array, dtype: np.dtype[Any], path: str, refusal: str) -> Array:
    """Return the values as a contiguous array of `dtype`.

    If any value would change, raise a `FormatError` for `path`, with `refusal` as its cause.
    """
    with np.errstate(all="ignore"):
        converted = np.ascontiguousarray(values, dtype)
        if np.can_cast(values.dtype, dtype):
            return converted
        if dtype.kind in "iu" and values.dtype.kind in "iu":
            # Casting back would hide a wrap between signed and unsigned integers.
            bounds = np.iinfo(dtype)
            fits = bounds.min <= int(values.min()) and int(values.max()) <= bounds.max
        else:
            restored = converted.astype(values.dtype)
            fits = np.array_equal(restored, values, equal_nan=values.dtype.kind == "f")
    if not fits:
        raise FormatError(path, refusal)
    return converted


def round_to_float32(values: Array, path: str) -> Array:
    """Return the nearest float32 of each value. Refuse one that would become infinite."""
    try:
        with np.errstate(all="ignore", over="raise"):
            return values.astype(np.float32)
    except FloatingPointError:
        raise FormatError(path, "some values are too large for float32") from None
