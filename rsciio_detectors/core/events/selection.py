"""The options that say which events are wanted, and whether they are joined into particles."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..frames.mask import Mask
from ..io.errors import FormatError
from ..options.given import Options
from ..signal import units
from ..types import Array, Columns
from .columns import row_count, take, within
from .detector import Detector
from .source import NEVER, EventSource, Measure, TimedEvents, Wanted
from .timing import exact_ticks

Window = tuple[Any, Any]
OPEN: Window = (None, None)


def measure_named(source: EventSource, name: str, option: str) -> Measure:
    """Return the measure that an option refers to, or explain why the file has none."""
    if name in source.measures:
        return source.measures[name]
    if name == "energy" and "tot" in source.measures:
        raise ValueError(f"{option} needs calibration=; without it, the values are ToT")
    if (held := source.measures.get("value")) is None:
        cause = f"the file has no {name} for {option}: its events have no values"
        raise FormatError(source.path, cause)
    cause = f"the file has no {name} for {option}: its values are {held.unit or held.name}"
    raise FormatError(source.path, cause)


def needs_times(options: Options) -> bool:
    """Tell whether a result depends on when the events happened."""
    timed = options.frame_time is not None or options.time_window is not None
    return bool(timed or options.trigger or options.counting or options.clusters)


@dataclass(frozen=True)
class Selection:
    """Which events pass. Where there are clusters, the windows apply to whole ones."""

    mask: Mask | None = None
    counting: bool = False
    shapes: bool = False
    numbering: bool = False
    """Whether pixels are kept, each with the number of the cluster that was found for it."""
    reach: int = 0
    """The most ticks between two events that join."""
    start: int = -NEVER
    stop: int = NEVER
    cluster_windows: tuple[tuple[str, Window], ...] = ()
    windows: tuple[tuple[str, Window], ...] = ()
    """Those for the rows of the result: particles if counting, and otherwise pixels."""

    @classmethod
    def of(cls, source: EventSource, options: Options, mask: Mask | None) -> Self:
        """Check the options against what the events have."""
        joins = options.counting or options.clusters
        windows: list[tuple[str, Window]] = []
        cluster_windows: list[tuple[str, Window]] = []
        for name in ("value", "tot", "energy", "size"):
            option = f"{name}_window"
            if (window := getattr(options, option)) is None:
                continue
            if name == "size" and not (joins or source.stores_clusters):
                raise ValueError("size_window needs counting=True")
            column = name if name == "size" else measure_named(source, name, option).column
            if name == "energy":
                window = tuple(_kev(end) for end in window)
            # Stored clusters are picked by their stored sums, even where their pixels are kept.
            by_cluster = name != "energy" if source.stores_clusters else options.clusters
            if window != OPEN:
                (cluster_windows if by_cluster or name == "size" else windows).append(
                    (column, window)
                )
        return cls(
            mask=mask,
            counting=options.counting,
            shapes=options.shapes,
            numbering=options.clusters and not options.counting,
            cluster_windows=tuple(cluster_windows),
            windows=tuple(windows),
            **(_times(source.detector, options) if isinstance(source, TimedEvents) else {}),
        )

    @property
    def needs_clusters(self) -> bool:
        """Whether pixels have to be joined into clusters."""
        return self.counting or self.numbering or bool(self.cluster_windows)

    @property
    def limits_time(self) -> bool:
        """Whether some times are left out."""
        return (self.start, self.stop) != (-NEVER, NEVER)

    @property
    def keeps_unmasked(self) -> bool:
        """Whether every event passes unchanged, unless it is masked."""
        return not (self.needs_clusters or self.limits_time or self.windows)

    def columns(self) -> Wanted:
        """Return the columns that are needed to select single events."""
        names = {name for name, _ in self.windows}
        if self.mask:
            names.add("pixel")
        if self.limits_time:
            names.add("tick")
        return frozenset(names)

    def window_on(self, column: str) -> Window:
        """Return the limits of a column of the result."""
        return dict(self.windows).get(column, OPEN)

    def unmasked(self, events: Columns, detector: Detector) -> Columns:
        """Return the events that the mask does not hide."""
        if self.mask is None:
            return events
        return take(events, ~self.mask.pixels().reshape(-1)[detector.places(events)])

    def accepted_clusters(self, particles: Columns) -> Array:
        """Tell which clusters begin in the stretch of time, and lie in their windows."""
        return self._accepted(particles, self.cluster_windows)

    def within_windows(self, events: Columns) -> Columns:
        """Return the rows of the result that lie in the stretch of time and in their windows."""
        if not (self.windows or self.limits_time):
            return events
        return take(events, self._accepted(events, self.windows))

    def _accepted(self, events: Columns, windows: tuple[tuple[str, Window], ...]) -> Array:
        accepted = np.ones(row_count(events), bool)
        if self.limits_time:
            accepted &= within(events["tick"], (self.start, self.stop))
        for column, window in windows:
            accepted &= within(events[column], window)
        return accepted


def _kev(energy: Any) -> float | None:
    return (
        None if energy is None else units.magnitude(energy, "keV", "energy_window", positive=False)
    )


def _times(detector: Detector, options: Options) -> dict[str, Any]:
    times = {"reach": math.floor(exact_ticks(options.cluster_window, detector, "cluster_window"))}
    if times["reach"] < 0:
        raise ValueError(f"cluster_window cannot be negative, as {options.cluster_window!r} is")
    for name, end in zip(("start", "stop"), options.time_window or OPEN, strict=True):
        if end is not None:
            times[name] = math.ceil(exact_ticks(end, detector, "time_window"))
    return times
