"""What a format of events supplies: its detector, and its events in pieces."""

import hashlib
import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import DTypeLike

from ..frames.source import Pixels, Source
from ..io.errors import FormatError, OptionError
from ..io.workers import Workers
from ..types import Array, Columns
from .detector import Detector
from .times.triggers import Triggers

NEVER = 2**62 + 2**61
"""A tick that is later than any event."""

Wanted = frozenset[str]
"""The columns that a job needs. A source may skip the others, or give them all the same.

Two are for the pipeline alone: ``tick``, the time as int64, and ``pixel``, the flat place on the
detector, for which a source may give ``y``, ``x`` and ``chip`` instead.
"""
EVERY_COLUMN: Wanted = frozenset({"*"})
"""Those of `read_events`."""
INTERNAL_COLUMNS = ("tick", "pixel")

TIMED_FIELDS = ("start", "stop", "run", "events", "low", "high", "earliest", "latest")
"""What the index of `TimedEvents` has for each piece.

``low`` and ``high`` bound its ticks. No later piece has a tick before ``earliest``,
and no earlier one a tick after ``latest``; `TimedEvents.in_time_order` fills those two in.
"""


class PixelBounds(NamedTuple):
    """What is known of the pixels of a frame before it is decoded."""

    least_type: DTypeLike
    peak: int
    """The most that one of them can count or sum to."""


class Bounded(Columns):
    """Columns that come with bounds on their ticks, which saves looking for them."""

    def __init__(self, columns: Columns, span: tuple[int, int]) -> None:
        super().__init__(columns)
        self.span = span


def bound_ticks(events: Columns) -> tuple[int, int]:
    """Return a tick that no event is before, and one that none is after. There must be events."""
    if isinstance(events, Bounded):
        return events.span
    return int(events["tick"].min()), int(events["tick"].max())


@dataclass(frozen=True)
class Measure:
    """A column that says how much an event left in its pixel."""

    column: str
    name: str
    unit: str | None = None
    is_whole: bool = True

    @property
    def quantity(self) -> str:
        """What an image of its sums holds."""
        if self.unit:
            return f"{self.name} ({self.unit})"
        return self.name


@dataclass(frozen=True, kw_only=True, eq=False)
class EventSource(Source):
    """Events in pieces, each of which is a row of the index."""

    detector: Detector
    measures: Mapping[str, Measure] = field(default_factory=dict)
    """By the name that options know them by: ``value``, ``tot`` or ``energy``."""

    counted: ClassVar[str] = "Counts"
    """What an image of the numbers of particles holds."""
    stores_clusters: ClassVar[bool] = False
    """Whether the column ``cluster`` says which pixels belong together."""
    least_columns: ClassVar[tuple[str, ...]] = ()
    """The columns in which a particle gets its pixels' minimum, and not its first one's value."""

    @abstractmethod
    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        """Return the events of all pieces, in the order of the file.

        With `borrow` the columns may lie in this thread's buffers, and are valid only until it
        reads again.
        """

    def read_at_once(self, workers: Workers) -> Columns | None:
        """Return what `read` does for every column, if there is a quicker way for a whole file."""
        return None

    @property
    def subpixels(self) -> int:
        """The steps in a pixel on the finest grid that `upsample` can give."""
        return 1

    @property
    def has_finer_positions(self) -> bool:
        """Whether the file tells some positions more finely than that grid."""
        return False

    def upsample(self, factor: int) -> Self:
        """Return the events on a grid that is `factor` times finer than the pixels."""
        if factor > 1:
            raise OptionError("upsampling", "its events have no positions within their pixels")
        return self

    def check(self) -> None:
        self.read(EVERY_COLUMN)

    @property
    def best_measure(self) -> Measure | None:
        """The energy where that is known, and otherwise the stored value."""
        return self.measures.get("energy") or self.measures.get("value")


@dataclass(frozen=True, kw_only=True, eq=False)
class FramedEvents(EventSource):
    """Events with the column ``frame``, which is the ``number`` of their piece.

    As a fast path, a source may also have the method `FrameSource.add_to`, which must give what
    the pipeline makes of all its events.
    """

    @abstractmethod
    def pixel_bounds(self, weight: Measure | None, counting: bool) -> PixelBounds:
        """Return the bounds for frames that sum a `weight`, or that count if there is none."""

    def renumber(self, numbers: Array) -> Self:
        """Return the source whose events have other values in their column ``frame``."""
        index = self.index.copy()
        index["number"] = numbers
        return replace(self, index=index)

    def list_pixels(self, slots: Array) -> Iterator[Pixels] | None:
        """Return all events in any order, with frame k in ``slots[k]``, if that is quicker.

        They have no values, and each part is valid until the next comes.
        """
        return None

    def read_particles(self) -> Columns | None:
        """Return what the pipeline makes of the clusters, if there is a quicker way to that."""
        return None


@dataclass(frozen=True, kw_only=True, eq=False)
class TimedEvents(EventSource):
    """Events that each have a time, and are nearly in its order. The index has `TIMED_FIELDS`."""

    value_type: Any = np.uint8
    """The type that holds a stored value."""
    fault: FormatError | None = None
    """Where salvage had to stop."""
    disorder: int = 0
    """The ticks by which an event may come late in the file."""
    horizon: int = NEVER
    """The tick after which pieces have been left out."""
    triggers: Triggers | None = None
    is_index_stated: bool = False
    """Whether the file states its index, so that opening it need decode no event."""

    @property
    def runs(self) -> int:
        """The number of acquisitions, each of which has its own clock."""
        last = int(self.index["run"].max(initial=0))
        if self.triggers:
            last = max(last, int(self.triggers.columns["run"].max(initial=0)))
        return last + 1

    @property
    def last_tick(self) -> int:
        """The time of the latest event, or 0 without events."""
        return int(self.index["high"][self.index["events"] > 0].max(initial=0))

    def locate_pixels(self) -> Array:
        """Return the flat place on the detector of each stored pixel, by chip, y and x."""
        shape = self.detector.shape
        return np.arange(math.prod(shape)).reshape(-1, *shape[-2:])

    def digest_times(self) -> bytes:
        """Return a key that is the same for two sources of a file only if their times are."""
        return hashlib.sha256(self.index.tobytes()).digest()

    def in_time_order(self) -> Self:
        """Return the source prepared for `between`."""
        index = self.index[self.index["events"] > 0]
        index["latest"] = np.maximum.accumulate(index["high"])
        index["earliest"] = np.minimum.accumulate(index["low"][::-1])[::-1]
        return replace(self, index=index)

    def between(self, start: int, stop: int) -> Self:
        """Return the pieces that may have events from tick `start` up to tick `stop`."""
        if stop > self.horizon:
            cause = "a cluster never ends: mask the noisy pixels, or shorten cluster_window"
            raise FormatError(self.path, cause)
        first = np.searchsorted(self.index["latest"], start)
        near: Array = self.index[first : np.searchsorted(self.index["earliest"], stop)]
        return replace(self, index=near[(near["high"] >= start) & (near["low"] < stop)])


class Reduction(Protocol):
    """A sum over events, which threads work on in parts."""

    wanted: Wanted

    def partial(self, pieces: Iterator[Columns]) -> Any:
        """Return the sum of some pieces, on any thread. A piece is valid until the next comes."""

    def merge(self, partial: Any) -> None:
        """Add a partial sum to the result. They come in the order of the file."""
