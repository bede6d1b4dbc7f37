"""Large arrays of the metadata, which lie end to end in a companion of the sidecar."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..io.chunking import slabs
from ..io.files import DataFile
from ..io.limits import MiB
from ..io.raw_array import RawArray
from ..types import DType
from .hyperspy_private import lazy_attributes

LARGEST_INLINE = MiB // 4
_ALIGNMENT = 64
_MOST_DIMENSIONS = 32


class ArrayWriter:
    """Appends arrays to a file that is made only when the first one comes."""

    def __init__(self, reserve: Callable[[], str]) -> None:
        self._reserve = reserve
        self.path: str | None = None

    def add(self, array: Any, dtype: DType) -> int:
        """Stream an array, lazy or not, into the file. Return where it begins."""
        self.path = self.path or self._reserve()
        with open(self.path, "ab") as handle:
            handle.write(bytes(-handle.tell() % _ALIGNMENT))
            offset = handle.tell()
            for slab in slabs(array):
                handle.write(np.ascontiguousarray(slab, dtype).reshape(-1).view(np.uint8).data)
        return offset


def find_stored_array(
    file: DataFile, offset: int, dtype: DType, shape: tuple[int, ...]
) -> RawArray:
    """Return an array of the companion, or raise `ValueError` if its numbers are wrong."""
    numbers = (offset + 1, *shape)
    are_positive = all(type(number) is int and number > 0 for number in numbers)
    if not are_positive or len(shape) > _MOST_DIMENSIONS:
        raise ValueError("a stored array has no valid location")
    array = RawArray(file, offset, dtype, shape)
    if not offset < array.end <= file.size:
        raise ValueError("a stored array is not within its file")
    return array


def open_arrays(value: Any, *, lazy: bool) -> Any:
    """Return metadata with each stored array read, or if `lazy` as a dask array."""
    if isinstance(value, RawArray):
        if lazy:
            return value.to_dask("auto", frame_dimensions=0)
        return value[...]
    if type(value) in (list, tuple):
        return type(value)(open_arrays(item, lazy=lazy) for item in value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        items = (open_arrays(item, lazy=False) for item in value.flat)
        return np.fromiter(items, object).reshape(value.shape)
    if not isinstance(value, dict):
        return value
    tree = {key: open_arrays(item, lazy=lazy) for key, item in value.items()}
    is_signal = isinstance(tree.get("attributes"), dict) and "axes" in tree and "data" in tree
    if is_signal:
        tree["attributes"] |= lazy_attributes(hasattr(tree["data"], "dask"))
    return tree
