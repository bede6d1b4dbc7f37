"""Opening a file of Timepix3 hits, with its info file, its layout and its calibration."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.io.errors import FormatError, OptionError, salvage_or_raise, warn
from ...core.io.files import extension_of
from ...core.io.index_cache import recall, recall_or_make
from ...core.io.series import find_series
from ...core.io.workers import Workers
from ...core.options.given import Options
from ...core.options.option import TABLE, Trait
from ...core.plan.recording import FusedJob, Indexed, Recording, Unindexed
from ...core.routes.reader import file_reader_for
from ...core.signal.exposures import SECONDS
from ...core.signal.metadata import DETECTOR, get_item, remove_item
from ...core.signal.sidecar import read_sidecar
from ...core.text.bad_lines import bad_lines, warn_of_bad_lines
from ...core.text.characters import TextFile
from ...core.types import Array, PathLike, Tree
from ..pixet.clock import TICKS_PER_TOA
from ..pixet.device import BARE_COLUMNS, Device, record_hits, set_up_hits
from ..pixet.dsc import read_info
from ..pixet.metadata import build_metadata
from .index import PIECE, Detail, FusedReduction, HitIndex, truncate_at_fault
from .markers import describe_markers, describe_trigger_lines
from .records import CHIP_BITS, Records, are_hits
from .rollover import disorder_limit, find_period, unwrap_index
from .series import join_records
from .source import Hits
from .t3p import BinaryRecords
from .t3pa import TextRows
from .t3r import RawWords
from .triggers import add_external_triggers

PLUGIN = "TimepixEvents"

_FIRST_BYTES = 48_000
_LEAST_DISORDER = 2**15
"""In ToA: twice as long as a chip can hold a hit back before its own counter runs over."""


@file_reader_for(PLUGIN, set_up_hits)
def file_reader(filename: PathLike, options: Options) -> Unindexed:
    """Read the hits of a t3pa, t3p or t3r file: as an image, as frames or as spectra."""
    keeps_markers = bool(options.own_values()["markers"])
    if keeps_markers and not options.takes_every_row:
        cause = (
            "markers=True returns the rows as stored; drop the options that select or place hits"
        )
        raise OptionError("markers", cause)
    file = _HitFile(filename, options, keeps_markers)
    return Unindexed(file.guess, file.index)


def _open_records(filename: PathLike, options: Options) -> Records:
    """Open a file by its extension, or else by its content."""
    text = TextFile.at(filename)
    extension = extension_of(filename)
    if extension == "t3r":
        return RawWords.open(text.file)
    is_text = extension == "t3pa" or (extension != "t3p" and b"\0" not in text.read(0, 64))
    if not is_text:
        return BinaryRecords.open(text.file)
    rows = TextRows.open(text)
    if options.salvage:
        return _blank_bad_lines(rows, options.workers)
    return rows


def _blank_bad_lines(rows: TextRows, workers: Workers) -> TextRows:
    """Return the rows without the lines that cannot be parsed, and warn of those."""
    text = rows.table.text
    quick_rows = rows.with_text(counts_lines=False)

    def find_fault(start: int, stop: int) -> FormatError | None:
        return truncate_at_fault(quick_rows.read(start, stop), quick_rows).fault

    find_lines = partial(bad_lines, text, rows.table.start, find_fault, workers)
    lines = recall_or_make(rows.file, "bad rows", find_lines)
    if sum(line.stop - line.start for line in lines) == text.size - rows.table.start:
        return rows  # nothing would be left, and the pass says why
    warn_of_bad_lines(text, lines)
    return rows.with_text(blanks=tuple((line.start, line.stop) for line in lines))


class _Found(NamedTuple):
    """What the pass over a file has found."""

    pieces: Array
    period: int | None
    chips: int
    fault: FormatError | None
    items: Tree


class _HitFile:
    """A file of hits, and its companions."""

    def __init__(self, filename: PathLike, options: Options, keeps_markers: bool) -> None:
        self.filename = filename
        self.options = options
        self.keeps_markers = keeps_markers
        self.sidecar = None
        if options.series:
            paths = find_series(Path(filename))
            members = [_open_records(path, options) for path in paths]
            self.records, self.run_starts = join_records(members, options)
            self.items = read_info(paths[0]).tree()
        else:
            self.records = _open_records(filename, options)
            self.items = read_info(filename).tree()
            self.sidecar = read_sidecar(filename)
            self.run_starts = self._read_saved_run_starts()
        self.metadata = build_metadata(PLUGIN, self.items, filename, "Counts", frames=None)
        if options.series:  # the info file has the time of its own file only
            remove_item(self.metadata, SECONDS)
        known = self.sidecar.metadata if self.sidecar else self.metadata
        self.model = get_item(known, f"{DETECTOR}.model")

    def guess(self) -> Recording:
        """Return a recording without hits, of the chips that the first rows show."""
        rows = self.records.first_rows(_FIRST_BYTES)
        last_chip = int(rows["index"][are_hits(rows)].max(initial=0)) >> CHIP_BITS
        hits = self._make_source(self.records, np.zeros(0, PIECE), chips=last_chip + 1)
        return record_hits(hits, self.metadata, {PLUGIN: self.items}, self.sidecar)

    def index(self, job: FusedJob | None, *, keep_events: bool) -> Indexed:
        """Make the pass over the file, unless an earlier call has made it."""
        options = self.options
        records = self.records.with_cache() if keep_events else self.records
        fused = _fuse(job) if job else None
        needs_times = options.has(Trait.NEEDS_TIMES)
        sums_by_time = fused is not None and "tick" in fused.reduction.wanted
        least_fall = 0 if options.salvage else disorder_limit(options.rollover)
        detail = Detail(
            times=needs_times or options.use == TABLE,
            fine=needs_times and not sums_by_time,
            least_fall=least_fall,
        )
        # The index of a plain image does not tell whether the other numbers are sound.
        pixels_only = bool(
            job and job.is_only_job and fused and fused.reduction.wanted == {"pixel"}
        )
        settings = (pixels_only, str(self.model), repr(options.rollover), options.salvage)
        purpose = ("hits", *settings, *self.run_starts.items())
        was_read = False

        def make_pass() -> _Found:
            nonlocal was_read
            was_read = True
            if pixels_only:
                return self._make_pass(records.for_pixels(), detail, fused)
            return self._make_pass(records, detail, fused)

        found: _Found | None = recall(records.file, (purpose, replace(detail, fine=True)))
        found = found or recall_or_make(records.file, (purpose, detail), make_pass)
        largest_fall = int(found.pieces["fall"].max())
        hits = replace(
            self._make_source(records, found.pieces, found.chips),
            period=found.period,
            fault=found.fault,
            disorder=TICKS_PER_TOA * max(_LEAST_DISORDER, 2 * largest_fall),
        )
        if options.trigger or options.use == TABLE:
            hits = add_external_triggers(hits, found.items.get("markers"))
        recording = record_hits(
            hits, self.metadata, {PLUGIN: self.items | found.items}, self.sidecar
        )
        # Times that roll over are known only after the pass.
        had_final_times = found.period is None or not sums_by_time
        return Indexed(recording, job_ran=bool(fused and was_read and had_final_times))

    def _make_pass(self, records: Records, detail: Detail, fused: FusedReduction | None) -> _Found:
        options = self.options
        index = HitIndex.of(records, detail, self.run_starts, fused, options.workers)
        if index.fault:
            salvage_or_raise(index.fault, options.salvage, index.rows, "rows")
        pieces = index.table()
        items = {"hits": int(pieces["events"].sum()), "runs": index.restarts + 1}
        items |= describe_trigger_lines(index.triggers) | describe_markers(index.markers)
        if not index.rows:
            if isinstance(records, RawWords):
                raise FormatError(self.filename, "the file has no Timepix3 pixel words")
            warn("the file has no hits")
        period = find_period(records, self.model, index.chips)
        rollover = options.rollover if detail.times else False
        pieces, period = unwrap_index(records, pieces, rollover, period, options.workers)
        return _Found(pieces, period, index.chips, index.fault, items)

    def _read_saved_run_starts(self) -> dict[int, bool]:
        """Return the rows that begin a run, which only the sidecar of a t3p can tell."""
        rows = self.sidecar.extras.get("run_starts") if self.sidecar else None
        if isinstance(rows, list) and all(type(row) is int for row in rows):
            return dict.fromkeys(rows, True)
        return {}

    def _make_source(self, records: Records, pieces: Array, chips: int) -> Hits:
        return Hits(
            path=self.records.file.path,
            index=pieces,
            records=records,
            markers=self.keeps_markers,
            **Device().source_fields(chips, records.measured),
        )


def _fuse(job: FusedJob) -> FusedReduction | None:
    """Return how a job runs during the pass, if the few columns that the pass has are enough."""
    guessed = job.source
    assert isinstance(guessed, Hits)
    wanted = job.reduction.wanted
    if not wanted <= BARE_COLUMNS or guessed.records.measured != ("tot",):
        return None
    return FusedReduction(job.reduction, partial(guessed.bare, wanted=wanted), guessed.placed_chips)
