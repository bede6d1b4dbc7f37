"""Large arrays of the metadata, which lie end to end in a companion of the sidecar."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..io.chunking import slabs
from ..io.files import DataFile
from ..io.limits import MiB
from ..types import Array

LARGEST_INLINE = MiB // 4
_ALIGNMENT = 64


class ArrayWriter:
    """Appends arrays to a file that is made only when the first one comes."""

    def __init__(self, reserve: Callable[[], str]) -> None:
        self._reserve = reserve
        self.path: str | None = None

    def add(self, array: Any, dtype: np.dtype[Any]) -> int:
        """Stream an array, lazy or not, into the file. Return where it begins."""
        self.path = self.path or self._reserve()
        with open(self.path, "ab") as handle:
            handle.write(bytes(-handle.tell() % _ALIGNMENT))
            offset = handle.tell()
            for slab in slabs(array):
                handle.write(np.ascontiguousarray(slab, dtype).reshape(-1).view(np.uint8).data)
        return offset


@dataclass(frozen=True)
class StoredArray:
    """An array in the companion. Indexing it reads only that part."""

    file: DataFile
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def __post_init__(self) -> None:
        numbers = (self.offset + 1, *self.shape)
        if not all(type(number) is int and number > 0 for number in numbers) or self.ndim > 32:
            raise ValueError("a stored array has no valid place")
        if not self.offset < self.offset + self.nbytes <= self.file.size:
            raise ValueError("a stored array is not within its file")

    @property
    def ndim(self) -> int:
        """The number of dimensions."""
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        """The size in the file."""
        return math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, key: Any) -> Array:
        with self.file.open() as handle:
            return np.array(np.memmap(handle, self.dtype, "r", self.offset, self.shape)[key])

    def lazy(self) -> Any:
        """Return the array as a dask array."""
        import dask.array as da

        name, meta = f"rsciio-detectors-{uuid.uuid4().hex}", np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(self, "auto", name=name, meta=meta)


def open_arrays(value: Any, lazy: bool) -> Any:
    """Return metadata with each stored array read, or as a dask array."""
    if isinstance(value, StoredArray):
        return value.lazy() if lazy else value[...]
    if type(value) in (list, tuple):
        return type(value)(open_arrays(item, lazy) for item in value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        items = (open_arrays(item, False) for item in value.flat)
        return np.fromiter(items, object).reshape(value.shape)
    if not isinstance(value, dict):
        return value
    tree = {key: open_arrays(item, lazy) for key, item in value.items()}
    if isinstance(tree.get("attributes"), dict) and "axes" in tree and "data" in tree:
        tree["attributes"] |= {"_lazy": hasattr(tree["data"], "dask")}
    return tree
