"""The chunks of lazy signals, and streaming any array in bounded pieces."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from ..types import Array
from .limits import MiB

CHUNK_BYTES = 32 * MiB
_SLAB_BYTES = 128 * MiB


def split_by_cost(costs: Array, budget: float) -> list[tuple[int, int]]:
    """Cut items into half-open ranges that each cost about `budget`, or hold one item."""
    spent = np.cumsum(costs, dtype=np.float64)
    edges = [0]
    while edges[-1] < len(costs):
        limit = (spent[edges[-1] - 1] if edges[-1] else 0) + budget
        edges.append(max(edges[-1] + 1, int(np.searchsorted(spent, limit, "right"))))
    return list(pairwise(edges))


def shrinking_spans(count: int, longest: int, threads: int) -> list[tuple[int, int]]:
    """Divide items into ranges that get shorter, so that all threads end at about the same time."""
    edges = [0]
    while (left := count - edges[-1]) > 0:
        edges.append(edges[-1] + max(1, min(longest, left // (2 * threads))))
    return list(pairwise(edges))


def navigation_chunks(
    chunks: Any, leading: tuple[int, ...], frame: tuple[int, ...], dtype: np.dtype[Any]
) -> tuple[tuple[int, ...], ...]:
    """Return the user's chunks in full. By default a chunk is a stretch of whole frames."""
    import dask
    from dask.array.core import normalize_chunks
    from dask.utils import parse_bytes

    if chunks is None or (isinstance(chunks, str) and chunks == "auto"):
        budget = min(CHUNK_BYTES, parse_bytes(dask.config.get("array.chunk-size")))
        room = budget // (math.prod(frame) * dtype.itemsize)
        chunks = frame
        for size in reversed(leading):
            chunks = (max(1, min(size, room)), *chunks)
            room //= size
    elif isinstance(chunks, tuple | list) and len(chunks) == len(leading):
        chunks = (*chunks, *frame)
    return tuple(normalize_chunks(chunks, (*leading, *frame), dtype=dtype))


def slabs(data: Any, whole: int = 0) -> Iterator[Array]:
    """Yield an array, lazy or not, in order and in bounded pieces.

    The last `whole` axes are never cut, and each piece has one more axis before them.
    """
    leading, tail = data.shape[: data.ndim - whole], data.shape[data.ndim - whole :]
    if not leading:
        yield np.asarray(data).reshape(1, *tail)
        return
    lazy = hasattr(data, "dask")
    budget = _SLAB_BYTES if lazy else CHUNK_BYTES
    row_bytes = [math.prod(data.shape[k + 1 :]) * data.dtype.itemsize for k in range(len(leading))]
    axis = next((k for k, size in enumerate(row_bytes) if size <= budget), len(leading) - 1)
    rows = max(1, budget // row_bytes[axis])
    # Cutting where chunks end computes each of them once.
    sizes = data.chunks[axis] if lazy else (leading[axis],)
    steps = [min(rows, size - done) for size in sizes for done in range(0, size, rows)]
    edges = np.cumsum([0, *steps]).tolist()
    for outer in np.ndindex(*leading[:axis]):
        for first, last in split_by_cost(np.array(steps), rows):
            yield np.asarray(data[(*outer, slice(edges[first], edges[last]))]).reshape(-1, *tail)
