"""Writing Timepix3 hits as t3pa or t3p, with an info file."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np

from ...core.events.columns import find_runs, row_count, take
from ...core.events.source import TimedEvents
from ...core.events.times.triggers import Triggers
from ...core.events.writing import (
    make_template,
    require_column,
    require_whole_numbers,
    warn_of_other_columns,
    warn_of_triggers,
)
from ...core.io import limits
from ...core.io.errors import FormatError, warn
from ...core.io.files import DataFile, companion_to_write, extension_of
from ...core.signal import units
from ...core.signal.dictionary import Signal
from ...core.signal.metadata import DETECTOR, copy_of, get_item, remove_item
from ...core.signal.output import writing
from ...core.text import tables
from ...core.types import Array, Columns, PathLike
from ..pixet.clock import NS_PER_TICK, TICKS_PER_TOA
from ..pixet.dsc import render_items
from ..pixet.hits import TRIGGER, has_tdc_triggers, list_marker_kinds
from ..pixet.metadata import CHIP_SIDE, LENGTH_UNIT, PITCH, build_items
from .header import ENERGY, PIXET_COLUMNS
from .markers import LOST_DATA
from .reader import PLUGIN
from .records import T3P, TOA_LIMIT
from .rollover import disorder_limit, find_device_period
from .source import Hits
from .t3p import BinaryRecords
from .t3pa import FIELDS

_SLAB_ROWS = 2**18
_PIXET_TITLES = dict(zip(FIELDS, PIXET_COLUMNS[1:], strict=True))
_LARGEST = {
    "run": 2**31 - 1,
    "chip": limits.CHIPS - 1,
    "y": CHIP_SIDE - 1,
    "x": CHIP_SIDE - 1,
    "toa": TOA_LIMIT - 1,
    "tot": 2**16 - 1,
    "ftoa": 2**8 - 1,
    "overflow": 2**8 - 1,
}
_EARLIEST_TICK = 1 - TICKS_PER_TOA
"""The FToA can count back this far from a ToA of 0."""
_LATEST_TICK = TOA_LIMIT * TICKS_PER_TOA
_LARGEST_BESIDE_ENERGY = 10**15
"""A table with energies is read as floats, which are exact and have no exponent up to here."""


class _WrittenRows:
    """What the rows have held so far, to be compared with the file `like` that they came from."""

    def __init__(self, like: Signal) -> None:
        self._like = like
        self._marker_kinds: set[int] = set()
        self._chips = 1
        self._highest_toa = 0
        self._largest_fall = 0
        self._last_hit = (0, 0)
        """Its run and its ToA."""

    def add(self, rows: Columns) -> None:
        """Take note of some rows, which have every field of a record."""
        is_hit = rows["overflow"] == rows["chip"]
        self._marker_kinds.update(np.unique(rows["overflow"][~is_hit]).tolist())
        last_run, last_toa = self._last_hit
        runs = np.append(last_run, rows["run"][is_hit])
        toa = np.append(last_toa, rows["toa"][is_hit])
        steps = np.diff(toa)[np.diff(runs) == 0]
        self._largest_fall = max(self._largest_fall, -int(steps.min(initial=0)))
        self._highest_toa = max(self._highest_toa, int(toa.max()))
        self._chips = max(self._chips, int(rows["chip"].max(where=is_hit, initial=0)) + 1)
        self._last_hit = (int(runs[-1]), int(toa[-1]))

    def warn_of_missing_markers(self) -> None:
        """Warn of each kind of row that `like` has besides hits, and the new file has not."""
        missing = list_marker_kinds(self._like) - self._marker_kinds
        if TRIGGER in missing:
            warn("the triggers of like= are not written; the convert command keeps them")
        if LOST_DATA in missing:
            warn("the markers of lost data are left out")
        if get_item(self._like.original_metadata, f"{PLUGIN}.trigger_lines") is not None:
            warn("the trigger lines are left out; only the metadata in a sidecar keep them")

    def warn_of_rollover(self) -> None:
        """Warn if a reader will take a step back of the ToA for a rollover."""
        model = get_item(self._like.metadata, f"{DETECTOR}.model")
        period = find_device_period(model, self._chips)
        if period and self._highest_toa < period and self._largest_fall > disorder_limit(period):
            cause = "the ToA steps back, which for this device is read as a rollover"
            warn(f"{cause}; if it is not one, sort the hits by time")


def write_events(
    filename: PathLike, pieces: Iterator[Columns], like: Signal | None, *, sidecar: bool = True
) -> None:
    """Write hits, with the metadata of the signal `like`.

    The columns ``run``, ``chip`` and ``ftoa`` may be absent, and ``time`` can replace ``toa``.
    """
    extension = extension_of(filename)
    if extension == "t3r":
        raise FormatError(
            filename, "t3r is the device's raw data stream, and is read-only; write t3p"
        )
    is_binary = extension == "t3p"
    signal = like or make_template(None, None, filename, (CHIP_SIDE, CHIP_SIDE))
    _warn_of_pixel_size(signal)
    if has_tdc_triggers(signal):
        warn_of_triggers(filename)
    first_piece = next(pieces, None)
    titles = dict(_PIXET_TITLES)
    if first_piece is not None:
        pieces = chain([first_piece], pieces)
        if not is_binary:
            titles = _choose_titles(first_piece)
    seen = _WrittenRows(signal)
    with writing(filename) as output:
        handle = output.open()
        if not is_binary:
            handle.write("\t".join([PIXET_COLUMNS[0], *titles.values()]).encode() + b"\n")
        written = 0
        previous_run = None
        run_starts = [0]
        for rows in _split_into_slabs(pieces, titles, filename):
            seen.add(rows)
            run_of_row, first_rows = find_runs(rows["run"])
            starts = written + first_rows
            if previous_run is None or previous_run == rows["run"][0]:
                starts[0] = run_starts.pop()  # the slab goes on with a run that has begun
            run_starts += starts.tolist()
            limits.require_at_most(len(run_starts), limits.RUNS, "the number of runs", filename)
            if is_binary:
                handle.write(_pack_records(rows).tobytes())
            else:
                index_in_run = written + np.arange(len(run_of_row)) - starts[run_of_row]
                cells = [rows[name] for name in titles]
                handle.write(tables.render([index_in_run, *cells], b"\t"))
            written += len(run_of_row)
            previous_run = rows["run"][-1]
        if len(run_starts) > 1 and previous_run != len(run_starts) - 1:
            warn("the column run is renumbered from 0, without gaps")
        seen.warn_of_missing_markers()
        if first_piece and "overflow" not in first_piece:  # rows as they were stored may roll over
            seen.warn_of_rollover()
        if is_binary:
            handle.flush()
            _require_recognizable(handle.name, filename)

        info = output.open(companion_to_write(filename, "info"))
        (item_text,) = render_items(build_items(PLUGIN, signal, count=1))
        info.write(f"[FileInfo]\n{item_text}".encode())
        extras = {}
        # A t3p has no Index, so only the sidecar can tell where a run begins.
        if is_binary and len(run_starts) > 1:
            extras["run_starts"] = run_starts[1:]
            if not sidecar:
                warn("without its sidecar a t3p cannot store the column run")
        if sidecar and (like or extras):
            output.add_sidecar(_remove_markers(signal), extras=extras, typed=False)


def keeps_period(source: TimedEvents) -> bool:
    """Tell whether a copy of a file's rows is unwrapped as the file is.

    A copy has the model of the device, but not the short ToA of a t3r or of an old t3p.
    """
    assert isinstance(source, Hits)
    return source.records.toa_bits is None


def add_trigger_rows(pieces: Iterator[Columns], triggers: Triggers) -> Iterator[Columns]:
    """Yield hits with a marker row for each trigger, before the first hit that is not earlier."""
    markers = {
        "run": triggers.columns["run"],
        "toa": triggers.columns["time"] // TICKS_PER_TOA,
        "time": triggers.columns["time"] * float(NS_PER_TICK),
        "overflow": np.full(row_count(triggers.columns), TRIGGER),
    }
    no_hits: Columns = {}
    for piece in pieces:
        piece = piece | {"overflow": piece["chip"]}
        no_hits = take(piece, slice(0))
        for start, stop in pairwise([*find_runs(piece["run"]).firsts, row_count(piece)]):
            hits = take(piece, slice(start, stop))
            first, last = np.searchsorted(markers["run"], hits["run"][0] + np.arange(2))
            latest_toa = np.maximum.accumulate(hits["toa"])
            due = first + np.searchsorted(markers["toa"][first:last], latest_toa[-1], side="right")
            places = np.searchsorted(latest_toa, markers["toa"][:due])
            places[:first] = 0  # the last triggers of earlier runs
            yield _insert_rows(hits, places, take(markers, slice(due)))
            markers = take(markers, slice(due, None))
    yield _insert_rows(no_hits, np.zeros(row_count(markers), np.int64), markers)


def _insert_rows(hits: Columns, places: Array, rows: Columns) -> Columns:
    """Return hits with other rows before some places. The columns that those lack are 0."""
    return {name: np.insert(values, places, rows.get(name, 0)) for name, values in hits.items()}


def _remove_markers(like: Signal) -> Signal:
    """Return a signal without its table of markers, since a reader lists those of the new file."""
    original_metadata = copy_of(like.original_metadata)
    remove_item(original_metadata, f"{PLUGIN}.markers")
    return replace(like, original_metadata=original_metadata)


def _choose_titles(hits: Columns) -> dict[str, str]:
    """Return the fields to write after the Index, each with its title in a t3pa."""
    titles = dict(_PIXET_TITLES)
    if "energy" in hits:
        titles["energy"] = ENERGY
        if "tot" not in hits:
            del titles["tot"]
    return titles


def _require_recognizable(path: str, filename: PathLike) -> None:
    """Refuse records that would be read back as the older ones: a t3p does not state their size."""
    if BinaryRecords.open(DataFile.at(path)).record is not T3P:
        cause = "these hits would be read back as a t3p with records of 12 bytes; write t3pa"
        raise FormatError(filename, cause)


def _pack_records(rows: Columns) -> Array:
    """Return columns as `T3P` records."""
    assert T3P.names is not None
    return np.rec.fromarrays([rows[name] for name in T3P.names], T3P)


def _split_into_slabs(
    pieces: Iterator[Columns], titles: dict[str, str], filename: PathLike
) -> Iterator[Columns]:
    """Yield the hits in slabs of bounded size, checked and with every field of a record."""
    for piece in pieces:
        warn_of_other_columns(piece, {*_LARGEST, *titles, "time"})
        length = len(require_column(piece, "x", filename))
        for start in range(0, length, _SLAB_ROWS):
            slab = take(piece, slice(start, start + _SLAB_ROWS))
            if "tot" not in titles:
                slab = slab | {"tot": np.zeros(len(slab["x"]), np.int64)}
            rows = _complete_columns(slab, filename)
            if "energy" in titles:
                rows["energy"] = _require_energies(slab, rows["toa"], filename)
            yield rows


def _require_energies(hits: Columns, toa: Array, filename: PathLike) -> Array:
    """Return the column ``energy``, if a t3pa that has it can be read back."""
    energies = require_column(hits, "energy", filename).astype(np.float64)
    if not (np.abs(energies) <= _LARGEST_BESIDE_ENERGY).all() or toa.max() > _LARGEST_BESIDE_ENERGY:
        cause = "with energies, a t3pa holds finite numbers up to 1e15; drop the column energy"
        raise FormatError(filename, cause)
    return energies


def _complete_columns(hits: Columns, filename: PathLike) -> Columns:
    """Return the columns of `_LARGEST` as whole numbers within their limits, and ``index``."""
    if "toa" not in hits and "time" in hits:
        hits = hits | _convert_time_to_toa(hits, filename)
    zeros = np.zeros(len(hits["x"]), np.int64)
    # The Overflow of a hit repeats its chip.
    defaults = {"run": zeros, "chip": zeros, "ftoa": zeros, "overflow": hits.get("chip", zeros)}
    hits = defaults | hits
    rows = {}
    for name, largest in _LARGEST.items():
        rows[name] = require_whole_numbers(
            require_column(hits, name, filename), 0, largest, name, filename
        )
    if "time" in hits:
        _warn_of_other_times(require_column(hits, "time", filename), rows)
    rows["index"] = (rows["chip"] * CHIP_SIDE + rows["y"]) * CHIP_SIDE + rows["x"]
    return rows


def _convert_time_to_toa(hits: Columns, filename: PathLike) -> Columns:
    """Return ``toa`` and ``ftoa`` for the column ``time``, which is in ns."""
    exact_ticks = require_column(hits, "time", filename) / float(NS_PER_TICK)
    rounded_ticks = np.rint(exact_ticks)
    is_rounded = (rounded_ticks != exact_ticks) & np.isfinite(exact_ticks)
    if is_rounded.any():
        warn("times are rounded to the format's tick of 1.5625 ns")
    what = "times in steps of 25/16 ns"
    ticks = require_whole_numbers(rounded_ticks, _EARLIEST_TICK, _LATEST_TICK, what, filename)
    toa = (ticks + TICKS_PER_TOA - 1) // TICKS_PER_TOA  # the FToA counts back from the next ToA
    return {"toa": toa, "ftoa": toa * TICKS_PER_TOA - ticks}


def _warn_of_pixel_size(like: Signal) -> None:
    """Warn if the pixels of `like` are calibrated otherwise than hits will be when read."""
    for axis in like.axes[-2:]:
        if not axis.units:
            continue
        is_length = units.converts(axis.units, LENGTH_UNIT)
        if is_length and np.isclose(units.convert(axis.scale, axis.units, LENGTH_UNIT), PITCH):
            continue
        warn("a file of hits cannot store the pixel size; give pixel_size= when loading it")


def _warn_of_other_times(time: Array, rows: Columns) -> None:
    """Warn if the column ``time`` is not what ``toa`` and ``ftoa`` will give when they are read."""
    stored = (rows["toa"] * TICKS_PER_TOA - rows["ftoa"]) * float(NS_PER_TICK)
    if not np.allclose(time, stored, rtol=1e-15, atol=float(NS_PER_TICK) / 2):
        warn("the column time is not written, and differs from toa and ftoa; drop toa to write it")
