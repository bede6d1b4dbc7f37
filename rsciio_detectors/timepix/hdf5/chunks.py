"""Reading an HDF5 dataset, once its chunks are checked.

HDF5 fills a lost chunk with zeros, reads beyond a short one, and can crash in its rarer filters.
"""

import math
from itertools import product
from typing import Any

from ...core.types import Array

_DEFLATE, _SHUFFLE, _CHECKSUM, _LZF = 1, 2, 3, 32000


def checked_values(dataset: Any) -> Array:
    """Return a dataset's values, or raise OSError, as h5py does for the damage that it sees."""
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(number)[0] for number in range(properties.get_nfilters())]
    if unknown := set(filters) - {_DEFLATE, _SHUFFLE, _CHECKSUM, _LZF}:
        raise OSError(f"HDF5 filter {min(unknown)} is not supported")
    if dataset.chunks:
        _require_chunks(dataset, filters)
    values: Array = dataset[()]
    return values


def _require_chunks(dataset: Any, filters: list[int]) -> None:
    chunks: list[Any] = []
    dataset.id.chunk_iter(chunks.append)
    shape = dataset.chunks
    starts = [range(0, size, step) for size, step in zip(dataset.shape, shape, strict=True)]
    found = sorted(chunk.chunk_offset for chunk in chunks)
    if len(found) != math.prod(map(len, starts)) or found != list(product(*starts)):
        raise OSError("chunks are missing or out of place")
    size = math.prod(shape) * dataset.id.get_type().get_size()
    for chunk in chunks:
        applied = {code for bit, code in enumerate(filters) if not chunk.filter_mask >> bit & 1}
        if not applied & {_DEFLATE, _LZF} and chunk.size < size:
            raise OSError(f"an uncompressed chunk has {chunk.size} bytes of {size}")
