"""Summing events by their triggers during the pass that finds those."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..events.columns import row_count
from ..events.source import NEVER, Bounded, Reduction, bound_ticks
from ..events.times.timing import Folded, Pulsed, Stretches, Triggered
from ..events.times.trigger_feed import TriggerFeed
from ..maps.frame_map import FrameMap
from ..types import Columns
from ..views.frame_views import FrameView
from ..views.image import Image
from .timed_sums import Reach, TimedSums, Totals, find_reach


class LineSums(TimedSums):
    """The sums of a scan whose lines begin at the triggers of a feed."""

    def __init__(
        self, view: Image | FrameView | Totals, frames: FrameMap, feed: TriggerFeed
    ) -> None:
        super().__init__(view, replace(frames, timing=None))
        self.wanted |= {"tick"}
        timing = frames.timing
        assert isinstance(timing, Triggered | Pulsed)
        if isinstance(timing, Triggered):
            timing = replace(timing, end=NEVER)
        self._line_timing = timing
        self._feed = feed
        self._range = frames.range
        is_one_to_one = frames.is_even and frames.frames_per_image == 1
        self._slot_of_frame = None if is_one_to_one else frames.slots()

    def _find_slots(self, events: Columns) -> Reach:
        span = bound_ticks(events)
        first_line, edge = self._feed.find_edge(*span)
        if edge is None:
            return Reach(0, 0, None)
        line = self._line_timing.line
        origin = first_line * line
        start = max(origin, self._range.start)
        stop = min(origin + edge.count * line, self._range.stop)
        if stop <= start:
            return Reach(0, 0, None)
        timing = replace(self._line_timing, edge=edge)
        stretches: Stretches = timing.stretches(start - origin, stop - origin)
        slots = np.arange(start, stop) - self._range.start
        if self._slot_of_frame is not None:
            slots = self._slot_of_frame[slots]
        return find_reach(events["tick"], span, stretches, slots)


class DelayReduction:
    """A reduction that gets each event's delay since a trigger of a feed, in place of its tick."""

    def __init__(self, reduction: Reduction, timing: Folded, feed: TriggerFeed) -> None:
        self.wanted = reduction.wanted | {"tick"}
        self.longest_delay = 0
        self._reduction = reduction
        self._feed = feed
        # Events before the first trigger get a delay that lies before every frame.
        self._too_early = int(timing.stretches(0, 1).starts[0]) - 1

    def partial(self, pieces: Iterator[Columns]) -> tuple[Any, list[int]]:
        longest_delays = []

        def iter_delayed() -> Iterator[Columns]:
            for events in filter(row_count, pieces):
                _, edge = self._feed.find_edge(*bound_ticks(events))
                if edge is None:
                    continue
                delays, (low, high) = edge.find_delays(events["tick"], at_least=self._too_early)
                longest_delays.append(high)
                yield Bounded(events | {"tick": delays}, (low, high))

        return self._reduction.partial(iter_delayed()), longest_delays

    def merge(self, partial: tuple[Any, list[int]]) -> None:
        sums, longest_delays = partial
        self.longest_delay = max([self.longest_delay, *longest_delays])
        self._reduction.merge(sums)
