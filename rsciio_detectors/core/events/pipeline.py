"""The first two stages, for every format of events: select, and join pixels into particles."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..frames.rendering import no_overflow
from ..io.chunking import shrinking_spans, split_by_cost
from ..io.workers import Workers
from ..types import Array, Columns
from .clusters.clustering import (
    Clusters,
    label_hits,
    label_pixels,
    label_stored,
    particles,
    time_order,
)
from .clusters.shapes import shapes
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
_CLUSTERED_EVENTS = 3 * 2**16
_PIECES_PER_PARTIAL = 8
_LEADING_COLUMNS = ("frame", "cluster", "y", "x", "size", "value", "energy")
"""The order of the columns for the particles of frames."""

Task = tuple[EventSource, Selection]
"""Some pieces, and the events to take from them."""


def selected(
    source: EventSource, selection: Selection, wanted: Wanted, borrow: bool = False
) -> Columns:
    """Return the events or the particles of some pieces. Timed ones are all of one run."""
    if not selection.needs_clusters:
        events = source.read(wanted | selection.columns(), borrow)
        return selection.within_windows(selection.unmasked(events, source.detector))

    found = None
    if isinstance(source, FramedEvents) and selection.counting and selection.mask is None:
        found = None if selection.shapes else source.read_particles()
    if found is None:
        if isinstance(source, TimedEvents):
            clusters, found = _clusters_in_time(source, selection)
        else:
            clusters = _clusters_in_frames(source, selection)
            found = particles(source, clusters)
        if selection.shapes:
            found |= shapes(source, clusters, found)
    accepted = selection.accepted_clusters(found)
    if selection.counting:
        if "frame" in found:
            found = {name: found[name] for name in _LEADING_COLUMNS if name in found} | found
        found = take(found, _as_slice(accepted))
        return selection.within_windows(found) if selection.windows else found

    kept = accepted[clusters.labels]
    rows, labels = clusters.rows[kept], clusters.labels[kept]
    if not selection.numbering:
        return selection.within_windows(take(clusters.pixels, rows))
    order = np.argsort(labels, kind="stable")
    return take(clusters.pixels, rows[order]) | {
        "cluster": (np.cumsum(accepted) - 1)[labels[order]]
    }


def _as_slice(kept: Array) -> Any:
    """Return which rows are kept as a slice if they follow each other, which needs no copy."""
    first, count = int(kept.argmax()) if len(kept) else 0, int(np.count_nonzero(kept))
    return slice(first, first + count) if kept[first : first + count].all() else kept


def _clusters_in_frames(source: EventSource, selection: Selection) -> Clusters:
    pixels = selection.unmasked(source.read(EVERY_COLUMN), source.detector)
    if source.stores_clusters:
        return Clusters(pixels, np.arange(row_count(pixels)), *label_stored(pixels))
    frame, y, x = pixels["frame"], _rows_apart(pixels, source.detector), pixels["x"]
    rows = np.lexsort((x, y, frame))
    return Clusters(pixels, rows, *label_pixels(frame[rows], y[rows], x[rows]))


def _clusters_in_time(source: TimedEvents, selection: Selection) -> tuple[Clusters, Columns]:
    """Return the clusters of a stretch of time, with each that begins in it whole, and particles.

    An event more than `reach` before the stretch cannot touch one of them. After the stretch, more
    is read until none of them comes near the end of what was read.
    """
    start, stop, reach = selection.start, selection.stop, selection.reach
    margin = 16 * (reach + 1)
    while True:
        low, high = start - reach, min(stop + margin, NEVER)
        pixels = source.between(low, high).read(EVERY_COLUMN | {"tick"})
        pixels = selection.unmasked(pixels, source.detector)
        kept = within(pixels["tick"], (low, high))
        if "energy" in source.measures:  # a value of 0 has no energy, and joins nothing
            kept &= pixels[source.measures["value"].column] > 0
        rows = time_order(pixels["tick"], np.flatnonzero(kept))
        columns = _rows_apart(pixels, source.detector), pixels["x"], pixels["tick"]
        y, x, ticks = (values.take(rows) for values in columns)
        clusters = Clusters(pixels, rows, *label_hits(y, x, ticks, reach))
        found = particles(source, clusters)
        at_the_end = clusters.labels[np.searchsorted(ticks, high - reach) :]
        if high == NEVER or not within(found["tick"][at_the_end], (start, stop)).any():
            return clusters, found
        margin *= 8


def _rows_apart(pixels: Columns, detector: Detector) -> Array:
    """Return y with an empty row between chips: those that no layout has placed do not touch."""
    if not detector.has_chip_axis:
        return pixels["y"]
    rows: Array = pixels["y"] + pixels["chip"] * (detector.shape[1] + 1)
    return rows


def tasks_of(source: EventSource, selection: Selection) -> list[Task]:
    """Divide the work: events in the order of the file, and clusters by run and time.

    There is at least one task, so that a file without events still has its columns.
    """
    tasks: list[Task] = []
    if isinstance(source, TimedEvents) and selection.needs_clusters:
        for number in np.unique(source.index["run"]):
            run = source.take(source.index["run"] == number).in_time_order()
            for start, stop in _stretches(run, selection):
                tasks.append((run, replace(selection, start=start, stop=stop)))
    else:
        if isinstance(source, TimedEvents) and selection.limits_time:
            source = source.in_time_order().between(selection.start, selection.stop)
        spans = split_by_cost(source.costs(), _PIECE_BYTES)
        tasks = [(source.take(slice(*span)), selection) for span in spans]
    return tasks or [(source.take(slice(0)), replace(selection, start=0, stop=0))]


def _stretches(run: TimedEvents, selection: Selection) -> list[tuple[int, int]]:
    """Divide time into stretches of about equally many events."""
    start, stop = selection.start, selection.stop
    pieces = np.sort(run.between(start, stop).index, order="high")
    spans = split_by_cost(pieces["events"], _CLUSTERED_EVENTS)[:-1]
    ends = {int(pieces["high"][last - 1]) for _, last in spans}
    return list(pairwise([start, *sorted(end for end in ends if start < end < stop), stop]))


def selected_pieces(
    source: EventSource, selection: Selection, wanted: Wanted, workers: Workers
) -> Iterator[Columns]:
    """Yield all selected events, in pieces of bounded size."""
    tasks, clusters = tasks_of(source, selection), 0
    with workers.bar(source.path, len(tasks), "piece") as advance:
        for piece in workers.map(lambda task: selected(*task, wanted), tasks):
            if selection.numbering:
                piece["cluster"] += clusters
                clusters = int(piece["cluster"].max(initial=clusters - 1)) + 1
            advance(1)
            yield piece


def reduce(
    source: EventSource, selection: Selection, reduction: Reduction, workers: Workers
) -> None:
    """Give all selected events to a reduction."""
    tasks = tasks_of(source, selection)
    batches = [
        tasks[slice(*span)]
        for span in shrinking_spans(len(tasks), _PIECES_PER_PARTIAL, workers.count)
    ]

    def partial(batch: list[Task]) -> Any:
        return reduction.partial(selected(*task, reduction.wanted, borrow=True) for task in batch)

    with no_overflow(source), workers.bar(source.path, len(batches), "piece") as advance:
        for result in workers.map(partial, batches):
            reduction.merge(result)
            advance(1)


@dataclass
class Selecting:
    """A reduction that selects single events itself, so that it can run while a file is indexed."""

    reduction: Reduction
    selection: Selection
    detector: Detector

    def __post_init__(self) -> None:
        self.wanted = self.reduction.wanted | self.selection.columns()

    def partial(self, pieces: Iterator[Columns]) -> Any:
        unmasked = (self.selection.unmasked(piece, self.detector) for piece in pieces)
        return self.reduction.partial(map(self.selection.within_windows, unmasked))

    def merge(self, partial: Any) -> None:
        self.reduction.merge(partial)
