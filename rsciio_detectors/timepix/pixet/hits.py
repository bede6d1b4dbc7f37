"""Timepix3 hits as a source of events, whichever format stores them."""

from abc import abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import DTypeLike

from ...core.events.columns import take
from ...core.events.source import TimedEvents, Wanted
from ...core.io.chunking import split_by_cost
from ...core.io.workers import Advance, Workers
from ...core.signal.dictionary import Signal
from ...core.signal.metadata import get_item
from ...core.types import Array, Columns
from .clock import TICKS_PER_TOA
from .device import BARE_COLUMNS, HIT_TYPES, Device
from .metadata import CHIP_SIDE

TRIGGER = 10
"""The Overflow of the marker row of an external trigger."""


def list_marker_kinds(signal: Signal) -> set[int]:
    """Return each Overflow among the markers of the file that a signal was loaded from."""
    kinds = get_item(signal.original_metadata, "TimepixEvents.markers.overflow", ())
    return set(np.asarray(kinds).tolist())


def has_tdc_triggers(signal: Signal) -> bool:
    """Tell whether a signal was loaded from a tpx3 file that has triggers."""
    if "TimepixEvents" in signal.original_metadata:  # a copy of the hits alone
        return False
    return any(dict(get_item(signal.original_metadata, "TPX3.triggers", {})).values())


@dataclass(frozen=True, kw_only=True, eq=False)
class Timepix3Hits(TimedEvents):
    """Hits that the `device` places and calibrates.

    A format supplies two ways to decode its pieces: `_fill_columns` for every column of a table,
    and the quicker `_read_bare` for the few columns that a sum needs.
    """

    device: Device

    hits_per_batch: ClassVar[int]
    """About how many hits one task of `read_at_once` decodes."""
    shows_progress: ClassVar[bool] = False
    """Whether `read_at_once` has a progress bar."""

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        if wanted <= BARE_COLUMNS and self._measures_only_tot:
            return self._read_bare(wanted, borrow)
        return self._read_every_column(wanted)

    def read_at_once(self, workers: Workers) -> Columns | None:
        """Return every column, which the threads decode straight into the result.

        Return None if the hits need more than decoding, such as a layout or a calibration.
        """
        if not self.device.is_plain or not self._measures_only_tot:
            return None
        columns = self._allocate_columns()
        row_counts = self._row_counts
        first_rows = np.append(0, np.cumsum(row_counts)).tolist()

        progress: AbstractContextManager[Advance] = nullcontext(lambda rows: None)
        if self.shows_progress:
            progress = workers.bar(self.path, total=first_rows[-1], unit="hit")
        with progress as advance:

            def fill_batch(pieces: tuple[int, int]) -> None:
                start, stop = pieces
                rows = slice(first_rows[start], first_rows[stop])
                batch = self.take(slice(start, stop))
                batch._fill_columns(take(columns, rows))
                advance(rows.stop - rows.start)

            workers.run(fill_batch, split_by_cost(row_counts, self.hits_per_batch))
        return columns

    @property
    def placed_chips(self) -> int:
        """The number of chips that the detector has a place for."""
        if self.device.layout:
            return len(self.device.layout.chips)
        return self.detector.shape[0] if self.detector.has_chip_axis else 1

    def locate_pixels(self) -> Array:
        if self.device.layout is None:
            return super().locate_pixels()
        return self.device.layout.places().reshape(-1, CHIP_SIDE, CHIP_SIDE)

    def _read_every_column(self, wanted: Wanted) -> Columns:
        """Return the columns of a table, placed and calibrated, and ``tick`` if it is wanted."""
        hits = self._allocate_columns()
        self._fill_columns(hits)
        if "tick" in wanted:
            hits["tick"] = hits["toa"] * TICKS_PER_TOA - hits["ftoa"]
        self.device.place(hits, self.detector)
        if "tot" not in self._measured:
            del hits["tot"]
        return hits

    def _allocate_columns(self) -> Columns:
        """Return unfilled columns with room for the rows of all pieces."""
        length = self._row_counts.sum()
        return {name: np.empty(length, dtype) for name, dtype in self._column_types.items()}

    @property
    def _measured(self) -> tuple[str, ...]:
        """What the file states of each hit: its ``tot``, its ``energy``, both or neither."""
        return ("tot",)

    @property
    def _measures_only_tot(self) -> bool:
        """Whether the file has the ToT and no energy, as both quick ways of reading assume."""
        return self._measured == ("tot",)

    @property
    def _row_counts(self) -> Array:
        """The number of rows that each piece gives."""
        return self.index["events"]

    @property
    def _column_types(self) -> dict[str, DTypeLike]:
        """The columns that `_fill_columns` fills."""
        return HIT_TYPES

    @abstractmethod
    def _fill_columns(self, columns: Columns) -> None:
        """Decode all pieces into columns from `_allocate_columns`, with x and y on each chip."""

    @abstractmethod
    def _read_bare(self, wanted: Wanted, borrow: bool) -> Columns:
        """Return at least the wanted ones of `BARE_COLUMNS`. `borrow` is as for `read`."""
