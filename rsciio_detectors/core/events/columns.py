"""Event tables: columns of equal length, whole or in pieces."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..frames.source import FrameSource
from ..io import limits
from ..io.chunking import split_by_cost
from ..options.given import FrameOptions, window_option
from ..types import Array, Columns
from .clustering import cluster_totals, particles

Source = TypeVar("Source", bound=FrameSource)

_PIECE_BYTES = 2 * limits.MiB


@dataclass(frozen=True)
class EventStream:
    """The events of a file that has been opened."""

    pieces: Callable[[], Iterator[Columns]]
    """Yields at least one piece, so that a file without events still has its columns."""
    whole: Callable[[], Columns] | None = None
    """A quicker way to all events than joining the pieces."""

    def read(self) -> Columns:
        """Return all events."""
        return self.whole() if self.whole else concatenate(list(self.pieces()))


def stream_frames(
    source: Source, events_of: Callable[[Source], Columns], options: FrameOptions
) -> EventStream:
    """Return the stream of a frame source's events, a few frames at a time."""
    frames, workers = options.frame_range(len(source)), options.workers
    source = source.take(slice(frames.start, frames.stop))
    # After salvage too, `frame` is the position in the stack that the reader returns.
    source.index["number"] = frames

    def pieces() -> Iterator[Columns]:
        spans = split_by_cost(source.costs(), _PIECE_BYTES)
        results = workers.map(lambda span: events_of(source.take(slice(*span))), spans)
        with workers.bar(source.path, len(source), "frame") as advance:
            for (first, last), piece in zip(spans, results, strict=True):
                advance(last - first)
                yield piece

    return EventStream(pieces)


def concatenate(pieces: list[Columns]) -> Columns:
    """Join pieces that have the same columns."""
    if len(pieces) == 1:
        return pieces[0]
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def take(columns: Columns, rows: Any) -> Columns:
    """Return some rows."""
    if isinstance(rows, np.ndarray) and rows.dtype == bool:  # found once, not for each column
        rows = np.flatnonzero(rows)
    return {name: values[rows] for name, values in columns.items()}


def row_count(columns: Columns) -> int:
    """Return the number of rows."""
    return len(next(iter(columns.values())))


def within(values: Array, window: tuple[Any, Any]) -> Array:
    """Tell which values lie in the half-open window. An end that is None is open."""
    low, high = window
    inside = np.ones(len(values), bool)
    if low is not None:
        inside &= values >= low
    if high is not None:
        inside &= values < high
    return inside


def runs_of(*keys: Array) -> tuple[Array, Array]:
    """Find the runs of rows with equal keys. Return each row's run, and each run's first row."""
    changes = np.zeros(len(keys[0]), bool)
    changes[:1] = True
    for key in keys:
        changes[1:] |= key[1:] != key[:-1]
    return np.cumsum(changes) - 1, np.flatnonzero(changes)


@dataclass(frozen=True)
class ClusterChoice:
    """What to do with the clusters of a format that stores them: reject some, and count."""

    counting: bool = False
    value_window: tuple[Any, Any] = (None, None)
    size_window: tuple[Any, Any] = (None, None)

    @classmethod
    def parse(cls, counting: bool, value_window: Any, size_window: Any) -> "ClusterChoice":
        """Check the options."""
        return cls(
            bool(counting),
            window_option(value_window, "value_window"),
            window_option(size_window, "size_window"),
        )

    @property
    def keeps_pixels(self) -> bool:
        """Whether the pixels pass unchanged."""
        return self == ClusterChoice()

    def accepts(self, totals: Array, sizes: Array) -> Array:
        """Tell which clusters lie in both windows."""
        return within(totals, self.value_window) & within(sizes, self.size_window)

    def apply(self, pixels: Columns, weight: str = "value") -> Columns:
        """Return the pixels of the accepted clusters, or one row for each if counting."""
        if self.keeps_pixels:
            return pixels
        labels, firsts = runs_of(pixels["cluster"])
        found = particles(labels, len(firsts), pixels["y"], pixels["x"], pixels[weight])
        found |= {
            name: cluster_totals(labels, len(firsts), pixels[name]) for name in ("value", weight)
        }
        accepted = self.accepts(found["value"], found["size"])
        if not self.counting:
            return take(pixels, accepted[labels])
        if "toa" in pixels:
            found["toa"] = np.fmin.reduceat(pixels["toa"], firsts)
        return take({name: pixels[name][firsts] for name in ("frame", "cluster")} | found, accepted)
