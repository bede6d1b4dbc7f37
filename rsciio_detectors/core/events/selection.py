"""From hits to the events that the user wants: clustered into particles, and within windows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...timepix.events.clock import NEVER, exact_ticks, ticks_of
from ...timepix.events.source import Hits
from ...timepix.pixet.metadata import CHIP_SIDE
from ..io.chunking import split_by_cost
from ..io.workers import Workers
from ..options.given import window_option
from ..types import Array, Columns, Quantity
from ..views.spectra import quantity_window
from .clustering import cluster_totals, label_hits, particles
from .columns import take, within

_PIECE_HITS = 2**17


@dataclass(frozen=True)
class Sieve:
    """The options that pick events. With clustering, the windows apply to whole particles."""

    counting: bool
    labelling: bool
    """Whether hits are kept, each with the number of its cluster."""
    reach: int
    """The most ticks between two hits that join."""
    start: int
    stop: int
    windows: tuple[tuple[str, tuple[Any, Any]], ...]

    @classmethod
    def parse(
        cls,
        calibrated: bool,
        *,
        counting: bool = False,
        clusters: bool = False,
        cluster_window: Quantity = "200 ns",
        time_window: Any = None,
        tot_window: Any = None,
        energy_window: Any = None,
        size_window: Any = None,
    ) -> Self:
        """Check the options."""
        if energy_window is not None and not calibrated:
            raise ValueError("energy_window needs calibration=; without it, use tot_window")
        if size_window is not None and not (counting or clusters):
            raise ValueError("size_window needs counting=True")
        start, stop = (
            open_end if end is None else math.ceil(exact_ticks(end, "time_window", positive=False))
            for end, open_end in zip(
                window_option(time_window, "time_window"), (-NEVER, NEVER), strict=True
            )
        )
        windows = {
            "tot": window_option(tot_window, "tot_window"),
            "energy": quantity_window(energy_window, "keV", "energy_window"),
            "size": window_option(size_window, "size_window"),
        }
        if (reach := math.floor(exact_ticks(cluster_window, "cluster_window", positive=False))) < 0:
            raise ValueError(f"cluster_window cannot be negative, as {cluster_window!r} is")
        given = tuple((name, window) for name, window in windows.items() if window != (None, None))
        return cls(bool(counting), bool(clusters and not counting), reach, start, stop, given)

    @property
    def clusters(self) -> bool:
        """Whether hits are joined into clusters."""
        return self.counting or self.labelling

    @property
    def needs_times(self) -> bool:
        """Whether the times of the hits matter."""
        return self.clusters or (self.start, self.stop) != (-NEVER, NEVER)

    @property
    def keeps_all(self) -> bool:
        """Whether every hit is an event."""
        return not self.needs_times and not self.windows

    def _accepts(self, events: Columns, start: int, stop: int) -> Array:
        accepted = within(ticks_of(events), (start, stop))
        for name, window in self.windows:
            accepted &= within(events[name], window)
        return accepted

    def events(self, hits: Hits, start: int = -NEVER, stop: int = NEVER) -> Columns:
        """Return the events from tick `start` up to tick `stop`. Clustering needs a single run."""
        start, stop = max(start, self.start), min(stop, self.stop)
        if self.clusters:
            return self._clustered(hits, start, stop)
        events = hits.read()
        if not self.windows and (start, stop) == (-NEVER, NEVER):
            return events
        return take(events, self._accepts(events, start, stop))

    def _clustered(self, hits: Hits, start: int, stop: int) -> Columns:
        """Return the clusters that begin in a stretch of time, each of them whole.

        A hit more than `reach` before the stretch cannot touch one of them. After the stretch, more
        is read until none of them comes near the end of what was read.
        """
        margin = 16 * (self.reach + 1)
        while True:
            low, high = start - self.reach, min(stop + margin, NEVER)
            found = hits.between(low, high).read()
            ticks = ticks_of(found)
            rows = np.flatnonzero(
                within(ticks, (low, high)) & (found.get("energy") is None or found["tot"] > 0)
            )
            rows = rows[np.argsort(ticks[rows], kind="stable")]
            found, ticks = take(found, rows), ticks[rows]
            # Without a layout, chips do not touch.
            y = found["y"] + found["chip"] * (CHIP_SIDE + 1) if len(hits.shape) == 3 else found["y"]
            labels, count = label_hits(y, found["x"], ticks, self.reach)
            firsts = np.flatnonzero(np.diff(np.maximum.accumulate(labels), prepend=-1))
            ours = within(ticks[firsts], (start, stop))
            if high == NEVER or not ours[labels[ticks >= high - self.reach]].any():
                break
            margin *= 8
        events = take(
            {name: found[name] for name in ("run", "chip", "time", "toa", "ftoa")}, firsts
        )
        events |= particles(
            labels, count, found["y"], found["x"], found.get("energy", found["tot"])
        )
        events |= {
            k: cluster_totals(labels, count, found[k]) for k in ("tot", "energy") if k in found
        }
        accepted = self._accepts(events, start, stop)
        if self.counting:
            return take({name: events[name] for name in (*found, "size")}, accepted)
        rows = np.flatnonzero(accepted[labels])
        numbered = found | {"cluster": (np.cumsum(accepted) - 1)[labels]}
        return take(numbered, rows[np.argsort(labels[rows], kind="stable")])

    def pieces(self, hits: Hits, workers: Workers) -> Iterator[Columns]:
        """Yield all events: hits in the order of the file, and clusters by run and time."""
        if self.needs_times and not self.clusters:
            hits = hits.in_time_order().between(self.start, self.stop)
        spans = split_by_cost(hits.counts + 1, _PIECE_HITS)
        tasks = [(hits.take(slice(*span)), -NEVER, NEVER) for span in spans]
        if self.clusters:
            numbers = hits.segments["run"]
            runs = (hits.take(numbers == run).in_time_order() for run in np.unique(numbers))
            tasks = [(run, *span) for run in runs for span in self._stretches(run)]
        tasks = tasks or [(hits.take(slice(0)), 0, 0)]
        clusters = 0
        with workers.bar(hits.records.file.path, len(tasks), "piece") as advance:
            for piece in workers.map(lambda task: self.events(*task), tasks):
                if self.labelling:
                    piece["cluster"] += clusters
                    clusters = int(piece["cluster"].max(initial=clusters - 1)) + 1
                advance(1)
                yield piece

    def _stretches(self, run: Hits) -> list[tuple[int, int]]:
        """Cut time into stretches of about equally many hits."""
        segments = np.sort(run.between(self.start, self.stop).segments, order="high")
        ends = [
            int(segments["high"][last - 1])
            for _, last in split_by_cost(segments["hits"], 2 * _PIECE_HITS)
        ]
        edges = sorted({self.start, *(end for end in ends[:-1] if self.start < end < self.stop)})
        return list(zip(edges, [*edges[1:], self.stop], strict=True))
