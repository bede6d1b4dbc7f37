"""What a file of hits holds: how many, for how long, and the rhythm of its triggers."""

from dataclasses import dataclass

import numpy as np

from ..events.source import TimedEvents
from ..events.times.triggers import Triggers
from ..signal import units
from ..types import Array


@dataclass(frozen=True)
class EdgeSummary:
    """The recorded triggers of one edge. Times are in s, and None where none was measured."""

    count: int
    count_per_run: list[int]
    period: float | None
    """The median time from one trigger to the next in its run."""
    shortest_period: float | None
    longest_period: float | None
    pulse_width: float | None
    """The median time to the opposite edge, where that comes before the next trigger."""


@dataclass(frozen=True)
class HitSummary:
    """The hits of a whole file."""

    count: int
    duration: float | None
    """The seconds from the first hit of a run to its last, summed over the runs."""
    runs: int
    chips: int | None
    """Up to the highest that the file names. None if the format does not tell chips apart."""
    edges: dict[str, EdgeSummary]


def summarise_hits(source: TimedEvents, tells_chips: bool) -> HitSummary:
    """Return the summary of events whose index has their times, without reading any."""
    pieces = source.index[source.index["events"] > 0]
    tick = float(source.detector.tick / 10**9)
    duration = None
    if len(pieces):
        duration = units.tidy(_count_ticks(pieces) * tick)
    chips = None
    if source.detector.has_chip_axis:
        chips = source.detector.shape[0]
    elif tells_chips:
        chips = 1
    edges = {}
    if triggers := source.triggers:
        for kind in np.unique(triggers.columns["edge"]):
            edges[triggers.edges[kind]] = _summarise_edge(triggers, kind, source.runs, tick)
    return HitSummary(int(pieces["events"].sum()), duration, source.runs, chips, edges)


def _count_ticks(pieces: Array) -> int:
    """Return the ticks that some pieces span. Each run has its own clock."""
    by_run = pieces[np.argsort(pieces["run"], kind="stable")]
    _, firsts = np.unique(by_run["run"], return_index=True)
    starts = np.minimum.reduceat(by_run["low"], firsts)
    ends = np.maximum.reduceat(by_run["high"], firsts)
    return sum((ends - starts).tolist())


def _summarise_edge(triggers: Triggers, kind: int, runs: int, tick: float) -> EdgeSummary:
    kinds = triggers.columns["edge"]
    step = tick / triggers.steps_per_tick
    is_own = kinds == kind
    periods, _ = _measure_intervals(triggers, is_own)

    # `edges` lists the two edges of each input together.
    intervals, rows = _measure_intervals(triggers, kinds // 2 == kind // 2)
    is_pulse = is_own[rows[0]] & ~is_own[rows[1]]

    def find_seconds(steps: Array, quantile: float) -> float | None:
        if not len(steps):
            return None
        # With ringing there are two kinds of interval, and none lies between them.
        return units.tidy(float(np.quantile(steps, quantile, method="higher")) * step)

    return EdgeSummary(
        count=int(is_own.sum()),
        count_per_run=np.bincount(triggers.columns["run"][is_own], minlength=runs).tolist(),
        period=find_seconds(periods, 0.5),
        shortest_period=find_seconds(periods, 0),
        longest_period=find_seconds(periods, 1),
        pulse_width=find_seconds(intervals[is_pulse], 0.5),
    )


def _measure_intervals(triggers: Triggers, is_chosen: Array) -> tuple[Array, Array]:
    """Return the steps from each chosen trigger to the next in its run, and the rows of both."""
    rows = np.flatnonzero(is_chosen)
    pairs = np.stack([rows[:-1], rows[1:]])
    runs = triggers.columns["run"][pairs]
    pairs = pairs[:, runs[0] == runs[1]]
    starts, ends = triggers.columns["time"][pairs]
    return ends - starts, pairs
