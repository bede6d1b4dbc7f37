"""From images that are not yet decoded to an array, a dask graph or a stream of images."""

import itertools
import math
import threading
import uuid
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..frames import sums
from ..frames.source import HeldFrames, no_overflow
from ..io.chunking import navigation_chunks, split_by_cost
from ..io.image_stream import ImageStream
from ..io.limits import MiB
from ..io.workers import Advance, Workers
from ..options.kinds import Chunks
from ..types import Array
from .images import Batch, Finishing, Images
from .sources import TimeSlices

_TASK_BYTES = 8 * MiB
_SCRATCH_BYTES = 8 * MiB
_PARTIAL_SUM_BYTES = 1024 * MiB
_TASKS_PER_THREAD = 6
"""With several tasks each, the threads end at about the same time."""


def _accumulate(batch: Batch, out: Array, advance: Advance) -> None:
    """Add the frames of a batch into zeroed `out`."""
    if not len(batch.source):
        return
    is_one_to_one = len(batch.slots) == len(out) and (batch.slots == np.arange(len(out))).all()
    for first, frames in batch.source.batches():
        rows = slice(first, first + len(frames))
        with np.errstate(all="ignore"):  # NaN and infinity are data like any other
            if is_one_to_one:
                frames.put(out[rows])
            else:
                frames.add_to(out, batch.slots[rows])
        advance(len(frames))


def _fill(batch: Batch, finishing: Finishing, out: Array, advance: Advance) -> None:
    """Make the images of a batch in zeroed `out`, on this thread."""
    if finishing.changes_nothing:
        _accumulate(batch, out, advance)
        return
    frame_shape = batch.source.shape
    step = max(1, _SCRATCH_BYTES // (math.prod(frame_shape) * finishing.summed_type.itemsize))
    for first in range(0, len(out), step):
        target = out[first : first + step]
        rows = np.flatnonzero((batch.slots >= first) & (batch.slots < first + step))
        summed = np.zeros((len(target), *frame_shape), finishing.summed_type)
        some = Batch(batch.source.take(rows), batch.slots[rows] - first, len(target))
        _accumulate(some, summed, advance)
        target[:] = finishing.apply(summed)


def _sum_on_threads(
    batch: Batch, finishing: Finishing, workers: Workers, advance: Advance
) -> Array:
    """Make the one image of a batch. Each thread sums some of its frames."""
    source = batch.source
    shape = (1, *source.shape)
    frame_bytes = math.prod(shape) * finishing.summed_type.itemsize
    edges = [0, len(source)]
    if len(source):
        spent = np.cumsum(source.costs())
        threads = min(workers.count, max(2, _PARTIAL_SUM_BYTES // frame_bytes))
        threads = max(1, min(threads, int(spent[-1]) // _TASK_BYTES))
        shares = np.arange(1, threads) * (spent[-1] / threads)
        edges[1:1] = np.searchsorted(spent, shares, "right").tolist()
    totals: list[Array] = []
    lock = threading.Lock()

    def sum_some(span: tuple[int, int]) -> None:
        rows = slice(*span)
        out = np.zeros(shape, finishing.summed_type)
        _accumulate(Batch(source.take(rows), batch.slots[rows], 1), out, advance)
        with lock:
            if totals:
                sums.add_into(totals[0], out)
            else:
                totals.append(out)

    workers.run(sum_some, itertools.pairwise(edges))
    return finishing.apply(totals[0])


def _make_images(images: Images, costs: Array, first: int, last: int, workers: Workers) -> Array:
    """Return the images from `first` up to `last`, given the cost of each image of the result."""
    count = last - first
    finishing = images.finishing
    frame_count = min(count * images.frames.frames_per_image, len(images.frames.range))
    with no_overflow(images.source), workers.bar(images.source.path, frame_count, "frame") as bar:
        # Floats are always added in the order of the frames, so that every route gives one result.
        can_split = images.frames.frames_per_image > 1 and finishing.summed_type.kind != "f"
        if can_split and count == 1 < workers.count:
            image = _sum_on_threads(images.batch(first, last), finishing, workers, bar)
            return np.ascontiguousarray(image)
        out = np.zeros((count, *finishing.shape), finishing.dtype)
        if can_split and count < workers.count:
            for k in range(count):
                batch = images.batch(first + k, first + k + 1)
                out[k : k + 1] = _sum_on_threads(batch, finishing, workers, bar)
            return out

        def fill_span(span: tuple[int, int]) -> None:
            start, stop = span
            _fill(images.batch(first + start, first + stop), finishing, out[start:stop], bar)

        # Writing an image is work too, though much quicker than decoding as many bytes.
        work = costs[first:last] + out[0].nbytes // 16
        workers.run(fill_span, split_by_cost(work, _task_budget(images, work, workers)))
    return out


def _task_budget(images: Images, work: Array, workers: Workers) -> float:
    total = float(work.sum())
    is_scattered = images.frames.repeats > 1 or images.frames.order is not None
    if isinstance(images.source, TimeSlices) and is_scattered:
        # Any task may then have to decode every piece of the file, so there are few.
        return total / workers.count + float(work.max())
    budget = total / (_TASKS_PER_THREAD * workers.count)
    return min(max(budget, _TASK_BYTES // 4), _TASK_BYTES)


def make_array(images: Images, workers: Workers) -> Array:
    """Decode all images on threads."""
    source = images.source
    if isinstance(source, HeldFrames) and images.frames.keeps_frames:
        is_finished = images.finishing.changes_nothing and source.frames.dtype == images.dtype
        if is_finished and source.frames.flags.writeable:
            return source.frames.reshape(images.shape)
    array = _make_images(images, images.costs(), 0, images.frames.image_count, workers)
    return array.reshape(images.shape)


def make_image_stream(images: Images) -> ImageStream:
    """Return the images as a stream, which decodes some of them on request."""
    bytes_per_pixel = images.finishing.summed_type.itemsize + images.dtype.itemsize
    return ImageStream(
        images.shape,
        images.dtype,
        read=partial(_make_images, images, images.costs()),
        working_bytes=math.prod(images.source.shape) * bytes_per_pixel,
    )


@dataclass(frozen=True, eq=False)
class _ChunkTask:
    """A dask task. Each of its batches is a line of the chunk, with its own rows of the index."""

    batches: list[Batch]
    shape: tuple[int, ...]

    def __call__(self, finishing: Finishing, shared: object) -> Array:
        out = np.zeros((*self.shape, *finishing.shape), finishing.dtype)
        lines = out.reshape(len(self.batches), -1, *finishing.shape)
        for batch, line in zip(self.batches, lines, strict=True):
            source = replace(batch.source, shared=shared)
            with no_overflow(source):
                _fill(batch._replace(source=source), finishing, line, lambda frames: None)
        return out


def make_dask_array(images: Images, chunks: Chunks) -> Any:
    """Return the images as a dask array."""
    import dask.array as da

    scan = images.frames.shape
    image_shape = images.finishing.shape
    wanted = navigation_chunks(chunks, scan, image_shape, images.dtype)
    scan_chunks = wanted[: len(scan)]
    name = f"rsciio-detectors-{uuid.uuid4().hex}"
    # These are keys of their own, so that a gain or a mask travels to each worker once.
    finishing_key = f"finishing-{name}"
    shared_key = f"shared-{name}"
    graph: dict[Any, Any] = {finishing_key: images.finishing, shared_key: images.source.shared}

    spans = [list(itertools.pairwise(np.cumsum((0, *sizes)).tolist())) for sizes in scan_chunks]
    for chunk in np.ndindex(*map(len, spans)):
        box = [spans[axis][k] for axis, k in enumerate(chunk)]
        batches = []
        for first, last in _flat_spans(box, scan):
            batch = images.batch(first, last)
            batches.append(batch._replace(source=replace(batch.source, shared=None)))
        task = _ChunkTask(batches, tuple(stop - start for start, stop in box))
        graph[(name, *chunk, *[0] * len(image_shape))] = (task, finishing_key, shared_key)

    whole_images = (*scan_chunks, *((size,) for size in image_shape))
    meta = np.empty((0,) * len(whole_images), images.dtype)
    return da.Array(graph, name, whole_images, meta=meta).rechunk(wanted)


def _flat_spans(box: list[tuple[int, int]], shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """Return the spans of flat positions that make up a box of an array."""
    partly_covered = [axis for axis, span in enumerate(box) if span != (0, shape[axis])]
    if not partly_covered:
        return [(0, math.prod(shape))]
    # All later axes are covered whole, so the positions along this one follow each other.
    axis = partly_covered[-1]
    start, stop = box[axis]
    inner = math.prod(shape[axis + 1 :])
    spans = []
    for line in itertools.product(*(range(*span) for span in box[:axis])):
        first = int(np.ravel_multi_index((*line, start), shape[: axis + 1])) * inner
        spans.append((first, first + (stop - start) * inner))
    return spans
