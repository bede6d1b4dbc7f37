"""The chunks of lazy signals, dividing work into spans, and streaming an array in slabs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..types import Array
from .errors import wrong_value
from .limits import MiB

CHUNK_BYTES = 32 * MiB
_SLAB_BYTES = 128 * MiB
"""For lazy arrays: several chunks, which dask computes in parallel."""


def split_by_cost(costs: Array, budget: float) -> list[tuple[int, int]]:
    """Divide items into spans that each cost at most `budget`, or hold a single item."""
    cumulative = np.cumsum(costs, dtype=np.float64)
    spans = []
    start = 0
    while start < len(costs):
        spent = cumulative[start - 1] if start else 0
        affordable = int(np.searchsorted(cumulative, spent + budget, side="right"))
        stop = max(start + 1, affordable)
        spans.append((start, stop))
        start = stop
    return spans


def shrinking_spans(count: int, longest: int, threads: int) -> list[tuple[int, int]]:
    """Divide `count` items into ever shorter spans, so that all threads end at about one time."""
    spans = []
    start = 0
    while start < count:
        half_share = (count - start) // (2 * threads)
        stop = start + max(1, min(longest, half_share))
        spans.append((start, stop))
        start = stop
    return spans


def navigation_chunks(
    chunks: Any, leading: tuple[int, ...], frame: tuple[int, ...], dtype: np.dtype[Any]
) -> tuple[tuple[int, ...], ...]:
    """Return the sizes of the chunks along every axis of an array of shape ``leading + frame``.

    `chunks` is anything that dask takes, or sizes for the navigation axes alone. With None or
    "auto" a chunk holds consecutive whole frames.
    """
    import dask
    from dask.array.core import normalize_chunks
    from dask.utils import parse_bytes

    if chunks is None or (isinstance(chunks, str) and chunks == "auto"):
        budget = min(CHUNK_BYTES, parse_bytes(dask.config.get("array.chunk-size")))
        indices_per_chunk = budget // (math.prod(frame) * dtype.itemsize)
        chunks = frame
        # The fastest axis is filled first, so that the frames of a chunk are consecutive.
        for size in reversed(leading):
            chunk_size = max(1, min(size, indices_per_chunk))
            chunks = (chunk_size, *chunks)
            indices_per_chunk //= size
    elif isinstance(chunks, tuple | list) and len(chunks) == len(leading):
        chunks = (*chunks, *frame)
    shape = (*leading, *frame)
    try:
        return tuple(normalize_chunks(chunks, shape, dtype=dtype))
    except (ArithmeticError, TypeError, ValueError):
        wanted = f'"auto", or a size for each axis of {shape} or for the first {len(leading)}'
        raise wrong_value("chunks", wanted, chunks) from None


def slabs(data: Any, whole: int = 0) -> Iterator[Array]:
    """Yield a NumPy or dask array in order, as NumPy slabs of bounded size.

    The last `whole` axes are never divided, and each slab has one more axis before them.
    """
    divisible_shape = data.shape[: data.ndim - whole]
    whole_shape = data.shape[data.ndim - whole :]
    if not divisible_shape:
        yield np.asarray(data).reshape(1, *whole_shape)
        return
    is_lazy = hasattr(data, "dask")
    budget = _SLAB_BYTES if is_lazy else CHUNK_BYTES

    # Divide the slowest axis of which one row fits the budget, or failing that the fastest.
    for axis in range(len(divisible_shape)):
        row_bytes = math.prod(data.shape[axis + 1 :]) * data.dtype.itemsize
        if row_bytes <= budget:
            break
    rows_per_slab = max(1, budget // row_bytes)

    # Dividing where chunks end computes each of them once.
    chunk_sizes = data.chunks[axis] if is_lazy else (divisible_shape[axis],)
    lengths = []
    for size in chunk_sizes:
        for start in range(0, size, rows_per_slab):
            lengths.append(min(rows_per_slab, size - start))
    edges = np.cumsum([0, *lengths]).tolist()
    spans = split_by_cost(np.array(lengths), rows_per_slab)

    for outer_index in np.ndindex(*divisible_shape[:axis]):
        for first, last in spans:
            rows = slice(edges[first], edges[last])
            yield np.asarray(data[(*outer_index, rows)]).reshape(-1, *whole_shape)
