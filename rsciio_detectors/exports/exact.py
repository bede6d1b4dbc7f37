"""Changing the type of values only where none of them changes."""

from typing import Any

import numpy as np

from ..core.io.errors import FormatError
from ..core.types import Array


def exactly(values: Array, dtype: np.dtype[Any], path: str, refusal: str) -> Array:
    """Return values in another type, or raise the `refusal` if any would change."""
    with np.errstate(all="ignore"):
        converted = np.ascontiguousarray(values, dtype)
        if np.can_cast(values.dtype, dtype):
            return converted
        if dtype.kind in "iu" and values.dtype.kind in "iu":
            bounds = np.iinfo(dtype)
            fits = bounds.min <= int(values.min()) and int(values.max()) <= bounds.max
        else:
            fits = np.array_equal(converted.astype(values.dtype), values, values.dtype.kind == "f")
    if not fits:
        raise FormatError(path, refusal)
    return converted
