"""From a frame source to an array: at once on threads, or lazily as a dask graph."""

import itertools
import math
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..io.chunking import navigation_chunks, split_by_cost
from ..io.errors import FormatError
from ..io.limits import MiB
from ..io.workers import Advance, Workers
from ..types import Array
from . import sums
from .corrections import Correction
from .source import FrameSource, Source

_TASK_BYTES = 8 * MiB
_SCRATCH_BYTES = 8 * MiB
_PARTIAL_SUM_BYTES = 1024 * MiB


@dataclass(frozen=True, eq=False)
class Recipe:
    """What is done to frames: sum each `group`, correct, then bin."""

    group: int
    summed_type: np.dtype[Any]
    corrections: tuple[Correction, ...]
    binning: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @classmethod
    def make(
        cls, source: FrameSource, group: int, corrections: tuple[Correction, ...], binning: int
    ) -> "Recipe":
        """Work out the shape and the type of the result."""
        summed = source.sum_type(group)
        shape, dtype = source.shape, source.sum_type(group * binning**2)
        for correction in corrections:
            shape, dtype = correction.result(shape, dtype)
        if binning > 1:
            shape = (*shape[:-2], shape[-2] // binning, shape[-1] // binning)
        return cls(group, summed, corrections, binning, shape, np.dtype(dtype))

    @property
    def is_direct(self) -> bool:
        """Whether frames can be added straight into the result."""
        return not self.corrections and self.binning == 1

    def finish(self, summed: Array) -> Array:
        """Correct and bin summed frames."""
        for correction in self.corrections:
            summed = correction(summed)
        return summed if self.binning == 1 else sums.binned(summed, self.binning, self.dtype)

    def frames_of(self, source: FrameSource, first: int, last: int) -> FrameSource:
        """Return the frames of a range of groups."""
        return source.take(slice(first * self.group, last * self.group))


@contextmanager
def no_overflow(source: Source) -> Iterator[None]:
    """Turn a sum that wraps into an error that names the file."""
    try:
        yield
    except OverflowError:
        raise FormatError(source.path, "a pixel's sum does not fit its integer type") from None


def _accumulate(source: FrameSource, group: int, out: Array, advance: Advance) -> None:
    for first, batch in source.batches():
        with np.errstate(all="ignore"):  # NaN and infinity are data like any other
            if group == 1:
                batch.put(out[first : first + len(batch)])
            else:
                batch.add_to(out, np.arange(first, first + len(batch)) // group)
        advance(len(batch))


def _fill(source: FrameSource, recipe: Recipe, out: Array, advance: Advance) -> None:
    """Render all groups of `source` into zeroed `out`, on this thread."""
    if recipe.is_direct:
        _accumulate(source, recipe.group, out, advance)
        return
    step = max(1, _SCRATCH_BYTES // (math.prod(source.shape) * recipe.summed_type.itemsize))
    for first in range(0, len(out), step):
        target = out[first : first + step]
        summed = np.zeros((len(target), *source.shape), recipe.summed_type)
        _accumulate(recipe.frames_of(source, first, first + step), recipe.group, summed, advance)
        target[:] = recipe.finish(summed)


def _sum_on_threads(
    source: FrameSource, recipe: Recipe, workers: Workers, advance: Advance
) -> Array:
    """Sum one group, each thread into a frame of its own."""
    frame_bytes = math.prod(source.shape) * recipe.summed_type.itemsize
    costs = source.costs()
    work = int(costs.sum())
    threads = min(workers.count, max(2, _PARTIAL_SUM_BYTES // frame_bytes))
    threads = max(1, min(threads, work // _TASK_BYTES))
    edges = np.searchsorted(np.cumsum(costs), np.arange(1, threads) * (work / threads), "right")
    totals: list[Array] = []
    lock = threading.Lock()

    def partial_sum(frames: tuple[int, int]) -> None:
        out = np.zeros((1, *source.shape), recipe.summed_type)
        _accumulate(source.take(slice(*frames)), len(source), out, advance)
        with lock:
            if totals:
                sums.add_into(totals[0], out)
            else:
                totals.append(out)

    workers.run(partial_sum, itertools.pairwise([0, *edges.tolist(), len(source)]))
    return recipe.finish(totals[0])


def render(source: FrameSource, recipe: Recipe, workers: Workers) -> Array:
    """Return the groups of `source` as an array."""
    groups = math.ceil(len(source) / recipe.group)
    with no_overflow(source), workers.bar(source.path, len(source), "frame") as advance:
        # Floats are always added in the order of the frames, so that every route gives one result.
        splits = recipe.group > 1 and recipe.summed_type.kind != "f" and groups < workers.count
        if splits and groups == 1:
            return np.ascontiguousarray(_sum_on_threads(source, recipe, workers, advance))
        out = np.zeros((groups, *recipe.shape), recipe.dtype)
        if splits:
            for k in range(groups):
                part = recipe.frames_of(source, k, k + 1)
                out[k : k + 1] = _sum_on_threads(part, recipe, workers, advance)
            return out

        def task(span: tuple[int, int]) -> None:
            _fill(recipe.frames_of(source, *span), recipe, out[slice(*span)], advance)

        costs = np.add.reduceat(source.costs(), np.arange(0, len(source), recipe.group))
        costs += out[0].nbytes // 16
        # Several tasks for each thread let the threads end at about the same time.
        budget = np.clip(costs.sum() / (6 * workers.count), _TASK_BYTES // 4, _TASK_BYTES)
        workers.run(task, split_by_cost(costs, budget))
    return out


@dataclass(frozen=True, eq=False)
class _Chunk:
    """A dask task: runs of frames, each with its own part of the index."""

    runs: list[FrameSource]
    shape: tuple[int, ...]

    def __call__(self, recipe: Recipe, shared: Any) -> Array:
        out = np.zeros((*self.shape, *recipe.shape), recipe.dtype)
        targets = out.reshape(len(self.runs), -1, *recipe.shape)
        for source, target in zip(self.runs, targets, strict=True):
            with no_overflow(source):
                _fill(replace(source, shared=shared), recipe, target, lambda frames: None)
        return out


def render_lazily(
    source: FrameSource, recipe: Recipe, leading: tuple[int, ...], chunks: Any
) -> Any:
    """Return the groups of `source` as a dask array, with the navigation shape `leading`."""
    import dask.array as da

    wanted = navigation_chunks(chunks, leading, recipe.shape, recipe.dtype)
    over_frames = wanted[: len(leading)]
    name = f"rsciio-detectors-{uuid.uuid4().hex}"
    # These are keys of their own, so that a gain or a mask travels to each worker once.
    graph: dict[Any, Any] = {f"recipe-{name}": recipe, f"shared-{name}": source.shared}
    spans = [list(itertools.pairwise(np.cumsum((0, *sizes)).tolist())) for sizes in over_frames]
    for block in np.ndindex(*map(len, spans)):
        box = [spans[axis][k] for axis, k in enumerate(block)]
        runs = [recipe.frames_of(source, *run) for run in _runs(box, leading)]
        runs = [replace(run, shared=None) for run in runs]
        task = _Chunk(runs, tuple(stop - start for start, stop in box))
        graph[(name, *block, *[0] * len(recipe.shape))] = (task, f"recipe-{name}", f"shared-{name}")
    whole_frames = (*over_frames, *((size,) for size in recipe.shape))
    meta = np.empty((0,) * len(whole_frames), recipe.dtype)
    return da.Array(graph, name, whole_frames, meta=meta).rechunk(wanted)


def _runs(box: list[tuple[int, int]], shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """Return the ranges of flat positions that make up a box of an array."""
    partial = [axis for axis, span in enumerate(box) if span != (0, shape[axis])]
    if not partial:
        return [(0, math.prod(shape))]
    axis = partial[-1]
    inner = math.prod(shape[axis + 1 :])
    lines = itertools.product(*(range(*span) for span in box[:axis]))
    corners = [(*line, box[axis][0]) for line in lines]
    firsts = [int(np.ravel_multi_index(corner, shape[: axis + 1])) * inner for corner in corners]
    return [(first, first + (box[axis][1] - box[axis][0]) * inner) for first in firsts]
