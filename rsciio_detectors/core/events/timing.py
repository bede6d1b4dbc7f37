"""Cutting hits into frames by their time."""

import math
from bisect import bisect_right
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, ClassVar, Self

import numpy as np

from ...timepix.events.clock import NEVER, exact_ticks, first_ticks, ticks_of
from ...timepix.events.index import TICKS_PER_TOA
from ...timepix.events.source import Hits
from ..frames.source import FrameSource, frame_index
from ..frames.sums import scatter_add, type_holding
from ..io import limits
from ..io.chunking import split_by_cost
from ..io.errors import FormatError, warn
from ..io.workers import ONE_THREAD
from ..options.given import FrameOptions
from ..types import Array, Columns, Quantity
from .selection import Sieve

_BYTES_PER_HIT = 16
_PIECE_HITS = 2**17
_LONGEST_CLUSTER = 2**16
"""In cluster windows. A frame carries the segments of so much time after its end."""
_LEAST_DISORDER = 2**15 * TICKS_PER_TOA


@dataclass(frozen=True)
class Timing:
    """When frames begin, in ticks. After each `line` frames comes a pause of `flyback`."""

    offset: Fraction
    period: Fraction
    flyback: Fraction
    line: int

    @classmethod
    def parse(cls, options: FrameOptions, offset: Quantity, flyback: Quantity) -> Self:
        """Check the options."""
        pause, line = Fraction(0), 1
        if flyback is not None:
            pause = exact_ticks(flyback, "flyback_time", positive=False)
            if not options.navigation_shape or pause < 0:
                raise ValueError("flyback_time needs navigation_shape, and cannot be negative")
            line = options.navigation_shape[0] * (options.group_frames or 1)
            if options.first_frame:
                raise ValueError("with flyback_time, set the start of the scan by time_offset")
        start = (
            Fraction(0) if offset is None else exact_ticks(offset, "time_offset", positive=False)
        )
        return cls(start, exact_ticks(options.frame_time, "frame_time"), pause, line)

    def begun_by(self, tick: int) -> int:
        """Return the number of frames that begin at or before a tick."""
        lines, rest = divmod(tick - self.offset, self.line * self.period + self.flyback)
        return max(0, lines * self.line + min(self.line, rest // self.period + 1))

    def index(self, count: int) -> Array:
        """Return the table of frames, whose ranges are ticks."""
        numbers = np.arange(count)
        terms = (numbers, self.period), (numbers // self.line, self.flyback)
        edges = (first_ticks(origin, *terms) for origin in (self.offset, self.offset + self.period))
        return frame_index(*edges, hits=0)

    def locate(self, ticks: Array, index: Array) -> tuple[Array, Array]:
        """Return each tick's row in a table of frames, and whether it lies in that frame at all."""
        # Floats make a quick guess, which the exact edges confirm or a search corrects.
        elapsed, length = ticks - float(self.offset), float(self.line * self.period + self.flyback)
        number = np.floor(elapsed / length)
        if self.line > 1:
            number = number * self.line + (elapsed - number * length) / float(self.period)
        row = (number - index["number"][0]).clip(0, len(index) - 1).astype(np.int64)
        inside = (ticks >= index["start"][row]) & (ticks < index["stop"][row])
        if len(missed := np.flatnonzero(~inside)):
            row[missed], inside[missed] = _search(ticks[missed], index)
        return row, inside


def _search(ticks: Array, index: Array) -> tuple[Array, Array]:
    # NumPy would copy the whole column to search it, so only the frames that matter are taken.
    first, last = (bisect_right(index["start"], tick) for tick in (ticks.min(), ticks.max()))
    first = max(0, first - 1)
    near = index[first : last + 1]
    frame = np.maximum(np.searchsorted(near["start"], ticks, "right") - 1, 0)
    return first + frame, (ticks >= near["start"][frame]) & (ticks < near["stop"][frame])


@dataclass(frozen=True, kw_only=True, eq=False)
class HitFrames(FrameSource):
    """Frames of hits or particles. It keeps only the segments that its frames may need."""

    hits: Hits
    sieve: Sieve
    timing: Timing
    weight: str | None
    binning: int = 1

    batch_bytes: ClassVar[int] = 4 * limits.MiB

    def take(self, rows: Any) -> Self:
        index = self.index[rows].copy()
        if not len(index):
            return replace(self, index=index)
        start, stop = int(index["start"][0]), int(index["stop"][-1])
        if self.sieve.clusters:
            start, stop = start - self.sieve.reach, stop + _LONGEST_CLUSTER * (self.sieve.reach + 1)
        stop = min(stop, self.hits.horizon)
        return replace(
            self, index=index, hits=replace(self.hits.between(start, stop), horizon=stop)
        )

    def binned(self, factor: int) -> Self | None:
        *chips, height, width = self.shape
        if height % factor or width % factor:
            return None
        # `peak` bounds the total of a frame, so it holds for larger pixels too.
        return replace(self, binning=factor, shape=(*chips, height // factor, width // factor))

    def stored(self) -> Array:
        sizes: Array = self.index["hits"] * _BYTES_PER_HIT
        return sizes

    def activity(self) -> tuple[str, Array]:
        return "Hits", self.index["hits"]

    def add_to(self, out: Array, slots: Array) -> None:
        start, stop = int(self.index["start"][0]), int(self.index["stop"][-1])
        sieve = replace(
            self.sieve, start=max(start, self.sieve.start), stop=min(stop, self.sieve.stop)
        )
        for events in sieve.pieces(self.hits, ONE_THREAD):
            frame, inside = self.timing.locate(ticks_of(events), self.index)
            places = slots[frame] * math.prod(self.shape) + self.hits.places(events, self.binning)
            values = events[self.weight] if self.weight else np.ones(len(places), out.dtype)
            scatter_add(out, places[inside], values[inside])


def cut_into_frames(
    hits: Hits,
    sieve: Sieve,
    weight: str | None,
    timing: Timing,
    fault: FormatError | None,
    options: FrameOptions,
) -> HitFrames:
    """Return the frames up to the last hit, or as many as the options ask for."""
    hits = hits.in_time_order()
    plain = replace(hits, layout=None, mask=None, calibration=None)
    index = timing.index(_frame_count(plain, timing, fault, options))
    tot = np.zeros(len(index))

    def totals(span: tuple[int, int]) -> tuple[int, Array, Array, int]:
        found: Columns = plain.take(slice(*span)).read()
        ticks = ticks_of(found)
        frame, inside = timing.locate(ticks, index)
        first = int(frame.min())
        frame = frame[inside] - first
        early = int((ticks < index["start"][0]).sum())
        return first, np.bincount(frame), np.bincount(frame, found["tot"][inside]), early

    early, spans = 0, split_by_cost(plain.counts, _PIECE_HITS)
    with options.workers.bar(hits.records.file.path, len(spans), "piece") as advance:
        for first, counts, sums, before in options.workers.map(totals, spans):
            index["hits"][first : first + len(counts)] += counts
            tot[first : first + len(sums)] += sums
            early += before
            advance(1)
    if early and not timing.offset:
        warn(f"{early} hits have a time below 0, and are in no frame; time_offset can include them")

    # A particle lies in the frame of its first hit, but has the ToT of later ones too.
    most_tot = 2**16 * int(hits.segments["hits"].sum()) if sieve.counting else int(tot.max())
    peak = max(1, most_tot if weight else int(index["hits"].max()))
    dtype = np.dtype(np.float64) if weight == "energy" else type_holding(np.uint8, peak, 1)
    fields: Any = {
        "path": hits.records.file.path,
        "shape": hits.shape,
        "dtype": dtype,
        "peak": peak,
    }
    return HitFrames(index=index, hits=hits, sieve=sieve, timing=timing, weight=weight, **fields)


def _frame_count(
    hits: Hits, timing: Timing, fault: FormatError | None, options: FrameOptions
) -> int:
    path, segments = hits.records.file.path, hits.segments
    count = 0
    if len(segments):
        ending = hits.between(int(segments["high"].max()) - 2**8, NEVER).read()
        last = int(ticks_of(ending).max())
        count = timing.begun_by(last)
        if fault:  # hits of the latest frames would have come later in the file
            disorder = max(_LEAST_DISORDER, 2 * TICKS_PER_TOA * int(segments["fall"].max()))
            count = timing.begun_by(last - disorder) - 1
    if fault and count < 1:
        raise FormatError(path, f"{fault.cause}, and no whole frame lies before that", fault.place)
    asked = max(0, options.last_frame or 0)
    if options.navigation_shape and options.last_frame is None and (options.first_frame or 0) >= 0:
        group = options.group_frames or 1
        asked = (options.first_frame or 0) + math.prod(options.navigation_shape) * group
        if not fault and count <= asked - options.navigation_shape[0] * group:
            warn(
                f"the hits end in frame {count}, so the rest of the scan's {asked} frames are empty"
            )
        if count > limits.FRAMES_OF_HITS >= asked:
            warn(f"left out the last {count - asked} frames, beyond navigation_shape")
            count = asked
    elif asked and (options.first_frame or 0) >= 0:
        count = min(count, asked)
    count = count if fault else max(count, asked, 1)
    limits.require_at_most(
        count, limits.FRAMES_OF_HITS, "without last_frame, the number of frames", path
    )
    return count
