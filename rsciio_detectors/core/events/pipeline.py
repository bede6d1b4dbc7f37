"""The first two stages, for every format of events: select, and join pixels into particles."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..frames.source import no_overflow
from ..io.chunking import shrinking_spans, split_by_cost
from ..io.workers import Workers
from ..types import Array, Columns
from .clusters.clustering import (
    Clusters,
    label_hits,
    label_pixels,
    label_stored,
    measure_particles,
    sort_by_time,
)
from .clusters.shapes import measure_shapes
from .columns import row_count, take, within
from .detector import Detector
from .selection import Selection
from .source import (
    EVERY_COLUMN,
    NEVER,
    EventSource,
    FramedEvents,
    Reduction,
    TimedEvents,
    Wanted,
)

_PIECE_BYTES = 3 * 2**20
"""The stored bytes of the pieces of one task."""
_CLUSTERED_EVENTS = 3 * 2**16
"""The events in one stretch of time that is clustered."""
_TASKS_PER_PARTIAL = 8
_FIRST_MARGIN = 16
"""How far past a stretch is read at first, in units of the time within which hits join."""
_MARGIN_GROWTH = 8
_LEADING_COLUMNS = ("frame", "cluster", "y", "x", "size", "value", "energy")
"""The order of the columns for the particles of frames."""

Task = tuple[EventSource, Selection]
"""Some pieces, and the events to take from them."""


class _TimedClusters(NamedTuple):
    """The clusters in and around a stretch of time, and the particle that each one is."""

    clusters: Clusters
    particles: Columns


def read_selected(
    source: EventSource, selection: Selection, wanted: Wanted, borrow: bool = False
) -> Columns:
    """Return what a selection takes from the pieces of a source. Timed ones are all of one run.

    What a row stands for depends on the selection:

    - If it needs no clusters: an event, in the order of the file. Only this case heeds `wanted`
      and `borrow`, which are those of `EventSource.read`.
    - With `counting`: a particle.
    - With `numbering`: a pixel of an accepted cluster. The rows are sorted by the column
      ``cluster``, which counts from 0.
    - Otherwise: a pixel of an accepted cluster, in the order in which the pixels were joined.
    """
    if not selection.needs_clusters:
        events = source.read(wanted | selection.columns(), borrow)
        events = selection.unmasked(events, source.detector)
        return selection.within_windows(events)

    # The format's fast path gives no pixels, which a mask and the shapes would need.
    needs_pixels = not selection.counting or selection.mask is not None or selection.shapes
    if isinstance(source, FramedEvents) and not needs_pixels:
        stored_particles = source.read_particles()
        if stored_particles is not None:
            return _select_particles(stored_particles, selection)

    if isinstance(source, TimedEvents):
        clusters, found = _cluster_in_time(source, selection)
    else:
        clusters = _cluster_in_frames(source, selection)
        found = measure_particles(source, clusters)
    if selection.shapes:
        found |= measure_shapes(source, clusters, found)
    if selection.counting:
        return _select_particles(found, selection)
    return _select_pixels(clusters, found, selection)


def _select_particles(found: Columns, selection: Selection) -> Columns:
    """Return the particles that a selection accepts."""
    accepted = selection.accepted_clusters(found)
    if "frame" in found:
        leading = {name: found[name] for name in _LEADING_COLUMNS if name in found}
        found = leading | found
    found = take(found, _slice_if_consecutive(accepted))
    if selection.windows:
        return selection.within_windows(found)
    return found


def _select_pixels(clusters: Clusters, found: Columns, selection: Selection) -> Columns:
    """Return the pixels of those clusters whose particles, `found`, a selection accepts."""
    accepted = selection.accepted_clusters(found)
    kept = accepted[clusters.labels]
    rows = clusters.rows[kept]
    labels = clusters.labels[kept]
    if not selection.numbering:
        return selection.within_windows(take(clusters.pixels, rows))
    order = np.argsort(labels, kind="stable")
    pixels = take(clusters.pixels, rows[order])
    numbers_among_accepted = np.cumsum(accepted) - 1
    return pixels | {"cluster": numbers_among_accepted[labels[order]]}


def _slice_if_consecutive(kept: Array) -> Array | slice:
    """Return a boolean mask as a slice if its rows follow each other, which needs no copy."""
    first = int(kept.argmax()) if len(kept) else 0
    rows = slice(first, first + int(np.count_nonzero(kept)))
    if kept[rows].all():
        return rows
    return kept


def _cluster_in_frames(source: EventSource, selection: Selection) -> Clusters:
    """Return the clusters that the file stores, or else those of touching pixels in each frame."""
    pixels = selection.unmasked(source.read(EVERY_COLUMN), source.detector)
    if source.stores_clusters:
        rows = np.arange(row_count(pixels))
        labels, total = label_stored(pixels)
    else:
        frame = pixels["frame"]
        y, x = _place_for_joining(pixels, source.detector)
        rows = np.lexsort((x, y, frame))
        labels, total = label_pixels(frame[rows], y[rows], x[rows])
    return Clusters(pixels, rows, labels, total)


def _cluster_in_time(source: TimedEvents, selection: Selection) -> _TimedClusters:
    """Cluster the selection's stretch of time, so that each cluster that begins in it is whole.

    An event more than `reach` before the stretch cannot touch one of them. After the stretch, more
    is read until none of them comes near the end of what was read.
    """
    stretch = (selection.start, selection.stop)
    reach = selection.reach
    low = selection.start - reach
    margin = _FIRST_MARGIN * (reach + 1)
    while True:
        high = min(selection.stop + margin, NEVER)
        pixels = source.between(low, high).read(EVERY_COLUMN | {"tick"})
        pixels = selection.unmasked(pixels, source.detector)
        kept = within(pixels["tick"], (low, high))
        if "energy" in source.measures:  # a value of 0 has no energy, and joins nothing
            kept &= pixels[source.measures["value"].column] > 0
        rows = sort_by_time(pixels["tick"], np.flatnonzero(kept))
        y, x = _place_for_joining(pixels, source.detector)
        ticks = pixels["tick"].take(rows)
        labels, total = label_hits(y.take(rows), x.take(rows), ticks, reach)
        clusters = Clusters(pixels, rows, labels, total)
        found = measure_particles(source, clusters)

        first_near_end = np.searchsorted(ticks, high - reach)
        may_continue = labels[first_near_end:]
        if high == NEVER or not within(found["tick"][may_continue], stretch).any():
            return _TimedClusters(clusters, found)
        margin *= _MARGIN_GROWTH


def _place_for_joining(pixels: Columns, detector: Detector) -> tuple[Array, Array]:
    """Return a y and an x in which just those pixels are neighbours that touch on the sensor."""
    y = pixels["y"]
    x = pixels["x"]
    if detector.gaps:
        return detector.gaps.close(y), detector.gaps.close(x)
    if detector.has_chip_axis:  # chips that no layout has placed get an empty row between them
        y = y + pixels["chip"] * (detector.shape[1] + 1)
    return y, x


def divide_into_tasks(source: EventSource, selection: Selection) -> list[Task]:
    """Divide the work: events in the order of the file, and clusters by run and time.

    There is at least one task, so that a file without events still has its columns.
    """
    tasks: list[Task] = []
    if isinstance(source, TimedEvents) and selection.needs_clusters:
        for number in np.unique(source.index["run"]):
            run = source.take(source.index["run"] == number).in_time_order()
            for start, stop in _divide_time(run, selection):
                tasks.append((run, replace(selection, start=start, stop=stop)))
    else:
        if isinstance(source, TimedEvents) and selection.limits_time:
            source = source.in_time_order().between(selection.start, selection.stop)
        spans = split_by_cost(source.costs(), _PIECE_BYTES)
        tasks = [(source.take(slice(first, last)), selection) for first, last in spans]
    if not tasks:
        no_pieces = source.take(slice(0))
        tasks.append((no_pieces, replace(selection, start=0, stop=0)))
    return tasks


def _divide_time(run: TimedEvents, selection: Selection) -> list[tuple[int, int]]:
    """Return the start and the stop tick of stretches that hold about equally many events."""
    start = selection.start
    stop = selection.stop
    pieces = np.sort(run.between(start, stop).index, order="high")
    spans = split_by_cost(pieces["events"], _CLUSTERED_EVENTS)
    # The last stretch ends where the selection does.
    ends = {int(pieces["high"][last - 1]) for _, last in spans[:-1]}
    inner_ends = sorted(end for end in ends if start < end < stop)
    return list(pairwise([start, *inner_ends, stop]))


def iter_selected(
    source: EventSource, selection: Selection, wanted: Wanted, workers: Workers
) -> Iterator[Columns]:
    """Yield all selected events, as one table of bounded size for each task."""

    def run_task(task: Task) -> Columns:
        pieces, own_selection = task
        return read_selected(pieces, own_selection, wanted)

    tasks = divide_into_tasks(source, selection)
    next_cluster = 0
    with workers.bar(source.path, len(tasks), unit="piece") as advance:
        for events in workers.map(run_task, tasks):
            if selection.numbering:  # each task has numbered its clusters from 0
                events["cluster"] += next_cluster
                next_cluster = int(events["cluster"].max(initial=next_cluster - 1)) + 1
            advance(1)
            yield events


def reduce(
    source: EventSource, selection: Selection, reduction: Reduction, workers: Workers
) -> None:
    """Give all selected events to a reduction, and merge its partial results in order."""
    tasks = divide_into_tasks(source, selection)
    spans = shrinking_spans(len(tasks), _TASKS_PER_PARTIAL, workers.count)
    batches = [tasks[first:last] for first, last in spans]

    def run_task(task: Task) -> Columns:
        pieces, own_selection = task
        return read_selected(pieces, own_selection, reduction.wanted, borrow=True)

    def reduce_batch(batch: list[Task]) -> Any:
        # One at a time, since borrowed columns are valid only until the next read.
        return reduction.partial(run_task(task) for task in batch)

    with no_overflow(source), workers.bar(source.path, len(batches), unit="piece") as advance:
        for result in workers.map(reduce_batch, batches):
            reduction.merge(result)
            advance(1)


@dataclass
class SelectingReduction:
    """A reduction that selects single events itself, so that it can run while a file is indexed."""

    reduction: Reduction
    selection: Selection
    detector: Detector

    def __post_init__(self) -> None:
        self.wanted = self.reduction.wanted | self.selection.columns()

    def partial(self, pieces: Iterator[Columns]) -> Any:
        """Return the reduction's partial result for the selected events of some pieces."""
        unmasked = (self.selection.unmasked(piece, self.detector) for piece in pieces)
        return self.reduction.partial(map(self.selection.within_windows, unmasked))

    def merge(self, partial: Any) -> None:
        """Add a partial result to the reduction's total."""
        self.reduction.merge(partial)
