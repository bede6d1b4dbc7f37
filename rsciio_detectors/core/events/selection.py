"""Which events are wanted, and whether they are joined into particles."""

from dataclasses import dataclass

import numpy as np

from ..frames.mask import Mask
from ..types import Array, Columns
from .columns import row_count, take, within
from .detector import Detector
from .source import NEVER, Wanted

Window = tuple[float | None, float | None]
"""The low end is included and the high end is not. None leaves an end open."""
OPEN: Window = (None, None)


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
    """The stretch of time, in ticks."""
    cluster_windows: tuple[tuple[str, Window], ...] = ()
    windows: tuple[tuple[str, Window], ...] = ()
    """Those for the rows of the result: particles if counting, and otherwise pixels."""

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
