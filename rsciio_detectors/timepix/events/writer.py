"""Writing Timepix3 hits as t3pa or t3p, with an info file."""

from collections.abc import Iterator

import numpy as np

from ...core.events.columns import find_runs, take
from ...core.events.writing import make_template, require_column, require_whole_numbers
from ...core.io import limits
from ...core.io.errors import FormatError, warn
from ...core.io.files import companion_to_write, extension_of
from ...core.signal.dictionary import Signal
from ...core.signal.output import writing
from ...core.text import tables
from ...core.types import Array, Columns, PathLike
from ..pixet.clock import NS_PER_TICK, TICKS_PER_TOA
from ..pixet.dsc import render_items
from ..pixet.metadata import CHIP_SIDE, build_items
from .header import PIXET_COLUMNS
from .reader import PLUGIN
from .records import T3P, TOA_LIMIT
from .t3pa import FIELDS

_SLAB_ROWS = 2**18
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


def write_events(
    filename: PathLike, pieces: Iterator[Columns], like: Signal | None, *, sidecar: bool = True
) -> None:
    """Write hits, with the metadata of the signal `like`.

    The columns ``run``, ``chip`` and ``ftoa`` may be absent, and ``time`` can replace ``toa``.
    """
    extension = extension_of(filename)
    if extension == "t3r":
        raise FormatError(filename, "t3r is the device's own traffic, and is only read; write t3p")
    is_binary = extension == "t3p"
    signal = like or make_template(None, None, filename, (CHIP_SIDE, CHIP_SIDE))
    with writing(filename) as output:
        handle = output.open()
        if not is_binary:
            handle.write("\t".join(PIXET_COLUMNS).encode() + b"\n")
        written = 0
        previous_run = None
        run_starts = [0]
        for rows in _split_into_slabs(pieces, filename):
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
                cells = [rows[name] for name in FIELDS]
                handle.write(tables.render([index_in_run, *cells], b"\t"))
            written += len(run_of_row)
            previous_run = rows["run"][-1]

        info = output.open(companion_to_write(filename, "info"))
        (item_text,) = render_items(build_items(PLUGIN, signal, count=1))
        info.write(f"[FileInfo]\n{item_text}".encode())
        extras = {}
        # A t3p has no Index, so only the sidecar can tell where a run begins.
        if is_binary and len(run_starts) > 1:
            extras["run_starts"] = run_starts[1:]
        if sidecar and (like or extras):
            output.add_sidecar(signal, extras=extras, typed=False)


def _pack_records(rows: Columns) -> Array:
    """Return columns as `T3P` records."""
    assert T3P.names is not None
    return np.rec.fromarrays([rows[name] for name in T3P.names], T3P)


def _split_into_slabs(pieces: Iterator[Columns], filename: PathLike) -> Iterator[Columns]:
    """Yield the hits in slabs of bounded size, checked and with every field of a record."""
    for piece in pieces:
        row_count = len(require_column(piece, "x", filename))
        for start in range(0, row_count, _SLAB_ROWS):
            slab = take(piece, slice(start, start + _SLAB_ROWS))
            yield _complete_columns(slab, filename)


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
