"""Opening a file of Timepix3 hits, with its info file, its layout and its calibration."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.events.selection import needs_times
from ...core.events.source import Reduction, Unindexed
from ...core.frames.recording import Recording
from ...core.io.errors import FormatError, salvage_or_raise, warn
from ...core.io.files import extension_of
from ...core.io.kept import kept, recall
from ...core.io.workers import Workers
from ...core.options.given import Options
from ...core.options.table import TABLE
from ...core.reading.reader import reader
from ...core.signal.metadata import DETECTOR, get_item, set_item
from ...core.signal.sidecar import read_sidecar
from ...core.text.bad_lines import bad_lines, warn_of_bad_lines
from ...core.text.characters import TextFile
from ...core.types import Array, PathLike, Tree
from ..pixet.calibration import Calibration
from ..pixet.configuration import pixet_mask_values
from ..pixet.dsc import read_info
from ..pixet.layout import read_layout
from ..pixet.metadata import CHIP_SIDE, KEV, LENGTH_UNIT, TOT, metadata_of, timepix
from .clock import NS_PER_TICK, TICKS_PER_TOA
from .index import SEGMENT, Detail, HitIndex, Passenger, up_to_fault
from .markers import markers_node, trigger_lines_node
from .records import CHIP_BITS, Records, are_hits
from .rollover import disorder_limit, known_period, unwrapped
from .source import BARE_COLUMNS, Hits
from .t3p import BinaryRecords
from .t3pa import TextRows
from .t3r import RawWords

PLUGIN = "TimepixEvents"

_FIRST_BYTES = 48_000
_LEAST_DISORDER = 2**15
"""In ToA: twice as long as a chip can hold a hit back before its own counter runs over."""
_WITH_MARKERS = {"markers", "run", "rollover", "cluster_window", "salvage", "threads", "progress"}


@reader(PLUGIN)
def file_reader(filename: PathLike, options: Options) -> Unindexed:
    """Read the hits of a t3pa, t3p or t3r file: as an image, as frames or as spectra."""
    others = (value for name, value in options.given.items() if name not in _WITH_MARKERS)
    if options.markers and any(value is not None and value is not False for value in others):
        raise ValueError("markers=True gives the rows as they are, without picking or placing them")
    file = _HitFile(filename, options)
    return Unindexed(file.guess, file.index)


def _open_records(filename: PathLike) -> Records:
    """Open a file by its extension, or else by its content."""
    text, extension = TextFile.at(filename), extension_of(filename)
    if extension == "t3r":
        return RawWords.open(text.file)
    if extension == "t3pa" or (extension != "t3p" and b"\0" not in text.read(0, 64)):
        return TextRows.open(text)
    return BinaryRecords.open(text.file)


def _without_bad_lines(rows: TextRows, workers: Workers) -> TextRows:
    text, quick = rows.table.text, rows.with_text(counts_lines=False)

    def first_fault(start: int, stop: int) -> FormatError | None:
        return up_to_fault(quick.read(start, stop), quick).fault

    find = partial(bad_lines, text, rows.table.start, first_fault, workers)
    lines = kept(rows.file, "bad rows", find)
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
        self.records, self.items = _open_records(filename), read_info(filename).tree()
        if options.salvage and isinstance(self.records, TextRows):
            self.records = _without_bad_lines(self.records, options.workers)
        self.metadata = metadata_of(PLUGIN, self.items, filename, "Counts", None)
        self.sidecar = read_sidecar(filename)
        self.device = get_item(
            self.sidecar.metadata if self.sidecar else self.metadata, DETECTOR, {}
        )
        self.calibration, self.layout = None, None
        if options.calibration is not None:
            self.calibration = Calibration.open(
                options.calibration, get_item(self.device, "serial_number")
            )
            self.layout = self.calibration.layout
        if options.layout is not None:
            self.layout = read_layout(options.layout)
        self.guessed_chips = len(self.layout.chips) if self.layout else 1

    def guess(self) -> Recording:
        """Return a recording without hits, of the chips that the layout or the first rows show."""
        if not self.layout:
            rows = self.records.first_rows(_FIRST_BYTES)
            last = int(rows["index"][are_hits(rows)].max(initial=0)) >> CHIP_BITS
            self.guessed_chips = last + 1
        return self._recording(
            self._hits(self.records, np.zeros(0, SEGMENT), self.guessed_chips), {}
        )

    def index(self, reduction: Reduction | None, keep: bool) -> tuple[Recording, bool]:
        """Make the pass that `Unindexed.index` describes, unless an earlier call has made it."""
        options, passenger = self.options, None
        records = self.records.remembering() if keep else self.records
        if reduction and reduction.wanted <= BARE_COLUMNS and records.measured == ("tot",):
            guessed = self._hits(records, np.zeros(0, SEGMENT), self.guessed_chips)
            columns = partial(guessed.bare, wanted=reduction.wanted)
            passenger = Passenger(reduction, columns, self.guessed_chips)
        detail = Detail(
            times=options.use == TABLE or needs_times(options),
            fine=needs_times(options) and passenger is None,
            least_fall=0 if options.salvage else disorder_limit(options.rollover),
        )
        # The index of a plain image does not tell whether the other numbers are sound.
        pixels_only = passenger is not None and passenger.reduction.wanted == {"pixel"}
        model, rollover = str(get_item(self.device, "model")), options.rollover
        purpose = "hits", pixels_only, model, repr(rollover), options.salvage, *self._run_starts()
        passes = []

        def make() -> _Found:
            passes.append(passenger)
            return self._found(records.for_pixels() if pixels_only else records, detail, passenger)

        found = recall(records.file, (purpose, replace(detail, fine=True)))
        found = found or kept(records.file, (purpose, detail), make)
        hits = replace(
            self._hits(records, found.segments, found.chips),
            period=found.period,
            fault=found.fault,
            disorder=TICKS_PER_TOA * max(_LEAST_DISORDER, 2 * int(found.segments["fall"].max())),
        )
        guess_held = any(passes) and found.period is None and hits.detector == guessed.detector
        return self._recording(hits, found.items), guess_held

    def _found(self, records: Records, detail: Detail, passenger: Passenger | None) -> _Found:
        options = self.options
        index = HitIndex.of(records, detail, self._run_starts(), passenger, options.workers)
        if index.fault:
            salvage_or_raise(index.fault, options.salvage, index.rows, "rows")
        segments = index.table()
        items = {"hits": int(segments["events"].sum()), "runs": index.restarts + 1}
        items |= trigger_lines_node(index.triggers) | markers_node(index.markers)
        if not index.rows:
            if isinstance(records, RawWords):
                raise FormatError(self.filename, "the file has no Timepix3 pixel words")
            warn("the file has no hits")
        period = known_period(records, get_item(self.device, "model"), index.chips)
        rollover = options.rollover if detail.times else False
        segments, period = unwrapped(records, segments, rollover, period, options.workers)
        return _Found(segments, period, index.chips, index.fault, items)

    def _run_starts(self) -> list[int]:
        """Return the rows that begin a run, which only the sidecar of a t3p can tell."""
        rows = self.sidecar.extras.get("run_starts") if self.sidecar else None
        return rows if isinstance(rows, list) and all(type(row) is int for row in rows) else []

    def _hits(self, records: Records, segments: Array, chips: int) -> Hits:
        layout = self.layout
        if layout and chips > len(layout.chips):
            cause = f"it has hits on chip {chips - 1}, and the layout has {len(layout.chips)} chips"
            raise FormatError(self.filename, cause)
        shape: tuple[int, ...] = layout.shape if layout else (CHIP_SIDE, CHIP_SIDE)
        if chips > 1 and not layout:
            shape = (chips, *shape)
        measures = {name: {"tot": TOT, "energy": KEV}[name] for name in records.measured}
        if measures:
            measures = {"value": measures[records.measured[0]]} | measures
        if self.calibration:
            if "tot" not in measures:
                raise FormatError(self.filename, "it has no ToT to calibrate; drop calibration=")
            self.calibration.require_shape(shape, layout)
            measures["energy"] = KEV
        return Hits(
            path=self.records.file.path,
            index=segments,
            detector=replace(timepix(shape), tick=NS_PER_TICK),
            measures=measures,
            value_type=np.uint16,
            records=records,
            layout=layout,
            calibration=self.calibration,
            markers=self.options.markers,
        )

    def _recording(self, hits: Hits, found: Tree) -> Recording:
        recording = Recording(
            source=hits,
            axes=hits.detector.axes(),
            metadata=self.metadata,
            original_metadata={PLUGIN: self.items | found},
            length_unit=LENGTH_UNIT,
            mask_values=partial(pixet_mask_values, chip="Timepix3", layout=self.layout),
            sidecar=self.sidecar,
        )
        if self.calibration:
            set_item(recording.new_metadata, f"{DETECTOR}.calibration", self.calibration.summary())
        return recording
