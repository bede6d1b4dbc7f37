"""Opening a file of Timepix3 hits, with its info file, its layout and its calibration."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.events.selection import needs_times
from ...core.events.source import Reduction, Unindexed
from ...core.frames.recording import Recording
from ...core.io.errors import FormatError, salvage_or_raise, warn
from ...core.io.files import extension_of
from ...core.io.index_cache import recall, recall_or_make
from ...core.io.series import series_of
from ...core.io.workers import Workers
from ...core.options.given import Options
from ...core.options.table import TABLE
from ...core.reading.reader import reader
from ...core.signal.metadata import DETECTOR, get_item
from ...core.signal.sidecar import read_sidecar
from ...core.text.bad_lines import bad_lines, warn_of_bad_lines
from ...core.text.characters import TextFile
from ...core.types import Array, PathLike, Tree
from ..pixet.clock import TICKS_PER_TOA
from ..pixet.device import BARE_COLUMNS, Device
from ..pixet.dsc import read_info
from ..pixet.metadata import metadata_of
from .index import SEGMENT, Detail, FusedReduction, HitIndex, up_to_fault
from .markers import markers_node, trigger_lines_node
from .records import CHIP_BITS, Records, are_hits
from .rollover import disorder_limit, known_period, unwrapped
from .series import joined_records
from .source import Hits
from .t3p import BinaryRecords
from .t3pa import TextRows
from .t3r import RawWords
from .triggers import external_triggers

PLUGIN = "TimepixEvents"

_FIRST_BYTES = 48_000
_LEAST_DISORDER = 2**15
"""In ToA: twice as long as a chip can hold a hit back before its own counter runs over."""
_WITH_MARKERS = {
    "markers",
    "run",
    "rollover",
    "cluster_window",
    "salvage",
    "threads",
    "progress",
    "series",
}


@reader(PLUGIN)
def file_reader(filename: PathLike, options: Options) -> Unindexed:
    """Read the hits of a t3pa, t3p or t3r file: as an image, as frames or as spectra."""
    others = (value for name, value in options.given.items() if name not in _WITH_MARKERS)
    if options.markers and any(value is not None and value is not False for value in others):
        raise ValueError("markers=True gives the rows as they are, without picking or placing them")
    file = _HitFile(filename, options)
    return Unindexed(file.guess, file.index)


def _open_records(filename: PathLike, options: Options) -> Records:
    """Open a file by its extension, or else by its content."""
    text, extension = TextFile.at(filename), extension_of(filename)
    if extension == "t3r":
        return RawWords.open(text.file)
    if extension == "t3pa" or (extension != "t3p" and b"\0" not in text.read(0, 64)):
        rows = TextRows.open(text)
        return _without_bad_lines(rows, options.workers) if options.salvage else rows
    return BinaryRecords.open(text.file)


def _without_bad_lines(rows: TextRows, workers: Workers) -> TextRows:
    text, quick = rows.table.text, rows.with_text(counts_lines=False)

    def first_fault(start: int, stop: int) -> FormatError | None:
        return up_to_fault(quick.read(start, stop), quick).fault

    find = partial(bad_lines, text, rows.table.start, first_fault, workers)
    lines = recall_or_make(rows.file, "bad rows", find)
    if sum(line.stop - line.start for line in lines) == text.size - rows.table.start:
        return rows  # nothing would be left, and the pass says why
    warn_of_bad_lines(text, lines)
    return rows.with_text(blanks=tuple(line[:2] for line in lines))


class _Found(NamedTuple):
    """What the pass over a file has found."""

    segments: Array
    period: int | None
    chips: int
    fault: FormatError | None
    items: Tree


class _HitFile:
    """A file of hits, and its companions."""

    def __init__(self, filename: PathLike, options: Options) -> None:
        self.filename, self.options = filename, options
        self.records, self.items = _open_records(filename, options), read_info(filename).tree()
        self.sidecar = None if options.series else read_sidecar(filename)
        self.run_starts = self._saved_run_starts()
        if options.series:
            paths = series_of(Path(filename))
            members = [_open_records(path, options) for path in paths]
            self.records, self.run_starts = joined_records(members, options)
            self.items = read_info(paths[0]).tree()
        self.metadata = metadata_of(PLUGIN, self.items, filename, "Counts", None)
        if options.series:  # the info file has the time of its own file only
            for key in ("integration_time", "integration_time_units"):
                get_item(self.metadata, DETECTOR, {}).pop(key, None)
        known = get_item(self.sidecar.metadata if self.sidecar else self.metadata, DETECTOR, {})
        self.model = get_item(known, "model")
        self.device = Device.of(options, get_item(known, "serial_number"))
        self.guessed_chips = len(self.device.layout.chips) if self.device.layout else 1

    def guess(self) -> Recording:
        """Return a recording without hits, of the chips that the layout or the first rows show."""
        if not self.device.layout:
            rows = self.records.first_rows(_FIRST_BYTES)
            last = int(rows["index"][are_hits(rows)].max(initial=0)) >> CHIP_BITS
            self.guessed_chips = last + 1
        return self._recording(
            self._hits(self.records, np.zeros(0, SEGMENT), self.guessed_chips), {}
        )

    def index(self, reduction: Reduction | None, keep: bool) -> tuple[Recording, bool]:
        """Make the pass that `Unindexed.index` describes, unless an earlier call has made it."""
        options, fused = self.options, None
        records = self.records.remembering() if keep else self.records
        if reduction and reduction.wanted <= BARE_COLUMNS and records.measured == ("tot",):
            guessed = self._hits(records, np.zeros(0, SEGMENT), self.guessed_chips)
            columns = partial(guessed.bare, wanted=reduction.wanted)
            fused = FusedReduction(reduction, columns, self.guessed_chips)
        detail = Detail(
            times=options.use == TABLE or needs_times(options),
            fine=needs_times(options) and fused is None,
            least_fall=0 if options.salvage else disorder_limit(options.rollover),
        )
        # The index of a plain image does not tell whether the other numbers are sound.
        pixels_only = fused is not None and fused.reduction.wanted == {"pixel"}
        model, rollover = str(self.model), options.rollover
        purpose = (
            "hits",
            pixels_only,
            model,
            repr(rollover),
            options.salvage,
            *self.run_starts.items(),
        )
        passes = []

        def make() -> _Found:
            passes.append(fused)
            return self._found(records.for_pixels() if pixels_only else records, detail, fused)

        found = recall(records.file, (purpose, replace(detail, fine=True)))
        found = found or recall_or_make(records.file, (purpose, detail), make)
        hits = replace(
            self._hits(records, found.segments, found.chips),
            period=found.period,
            fault=found.fault,
            disorder=TICKS_PER_TOA * max(_LEAST_DISORDER, 2 * int(found.segments["fall"].max())),
        )
        if options.trigger or options.use == TABLE:
            hits = replace(hits, triggers=external_triggers(hits, found.items.get("markers")))
        guess_held = any(passes) and found.period is None and hits.detector == guessed.detector
        return self._recording(hits, found.items), guess_held

    def _found(self, records: Records, detail: Detail, fused: FusedReduction | None) -> _Found:
        options = self.options
        index = HitIndex.of(records, detail, self.run_starts, fused, options.workers)
        if index.fault:
            salvage_or_raise(index.fault, options.salvage, index.rows, "rows")
        segments = index.table()
        items = {"hits": int(segments["events"].sum()), "runs": index.restarts + 1}
        items |= trigger_lines_node(index.triggers) | markers_node(index.markers)
        if not index.rows:
            if isinstance(records, RawWords):
                raise FormatError(self.filename, "the file has no Timepix3 pixel words")
            warn("the file has no hits")
        period = known_period(records, self.model, index.chips)
        rollover = options.rollover if detail.times else False
        segments, period = unwrapped(records, segments, rollover, period, options.workers)
        return _Found(segments, period, index.chips, index.fault, items)

    def _saved_run_starts(self) -> dict[int, bool]:
        """Return the rows that begin a run, which only the sidecar of a t3p can tell."""
        rows = self.sidecar.extras.get("run_starts") if self.sidecar else None
        are_rows = isinstance(rows, list) and all(type(row) is int for row in rows)
        return dict.fromkeys(rows or (), True) if are_rows else {}

    def _hits(self, records: Records, segments: Array, chips: int) -> Hits:
        fields = self.device.source_fields(chips, records.measured, self.filename)
        path, markers = self.records.file.path, self.options.markers
        return Hits(path=path, index=segments, records=records, markers=markers, **fields)

    def _recording(self, hits: Hits, found: Tree) -> Recording:
        items = {PLUGIN: self.items | found}
        return self.device.recording(
            hits, metadata=self.metadata, original_metadata=items, sidecar=self.sidecar
        )
