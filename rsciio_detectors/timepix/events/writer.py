"""Writing Timepix3 hits as t3pa or t3p, with an info file."""

from collections.abc import Iterator

import numpy as np

from ...core.events.columns import runs_of, take
from ...core.events.writing import column, template, whole_numbers
from ...core.io import limits
from ...core.io.errors import FormatError, warn
from ...core.io.files import companion_to_write, extension_of
from ...core.signal.dictionary import Signal
from ...core.signal.output import writing
from ...core.text import tables
from ...core.types import Columns, PathLike
from ..pixet.clock import NS_PER_TICK, TICKS_PER_TOA
from ..pixet.dsc import render_items
from ..pixet.metadata import CHIP_SIDE, items_for
from .headings import HEADINGS
from .reader import PLUGIN
from .records import T3P
from .t3pa import FIELDS

_PIECE_ROWS = 2**18
_LARGEST = {
    "run": 2**31 - 1,
    "chip": limits.CHIPS - 1,
    "y": CHIP_SIDE - 1,
    "x": CHIP_SIDE - 1,
    "toa": 2**58 - 1,
    "tot": 2**16 - 1,
    "ftoa": 2**8 - 1,
    "overflow": 2**8 - 1,
}


def write_events(
    filename: PathLike, pieces: Iterator[Columns], like: Signal | None, *, sidecar: bool = True
) -> None:
    """Write hits. ``run``, ``chip`` and ``ftoa`` may be absent; ``time`` can replace ``toa``."""
    if extension_of(filename) == "t3r":
        raise FormatError(filename, "t3r is the device's own traffic, and is only read; write t3p")
    binary = extension_of(filename) == "t3p"
    model = like or template(None, None, filename, (CHIP_SIDE, CHIP_SIDE))
    with writing(filename) as output:
        handle = output.open()
        handle.write(b"" if binary else "\t".join(HEADINGS).encode() + b"\n")
        written, run, run_starts = 0, None, [0]
        for rows in _rows(pieces, filename):
            labels, firsts = runs_of(rows["run"])
            begins = written + firsts
            if run in (None, rows["run"][0]):
                begins[0] = run_starts.pop()
            run_starts += begins.tolist()
            limits.require_at_most(len(run_starts), limits.RUNS, "the number of runs", filename)
            if binary:
                handle.write(
                    np.rec.fromarrays([rows[name] for name in T3P.names or ()], T3P).tobytes()
                )
            else:
                numbers = written + np.arange(len(labels)) - begins[labels]
                cells = [rows[name] for name in FIELDS]
                handle.write(tables.render([numbers, *cells], b"\t"))
            written, run = written + len(labels), rows["run"][-1]
        info = output.open(companion_to_write(filename, "info"))
        info.write(f"[FileInfo]\n{next(render_items(items_for(PLUGIN, model, 1)))}".encode())
        # A t3p has no Index, so only the sidecar can tell where a run begins.
        extras = {"run_starts": run_starts[1:]} if binary and len(run_starts) > 1 else {}
        if sidecar and (like or extras):
            output.add_sidecar(model, extras=extras, typed=False)


def _rows(pieces: Iterator[Columns], filename: PathLike) -> Iterator[Columns]:
    for whole in pieces:
        for start in range(0, len(column(whole, "x", filename)), _PIECE_ROWS):
            piece = take(whole, slice(start, start + _PIECE_ROWS))
            zeros = np.zeros(len(piece["x"]), np.int64)
            if "toa" not in piece and "time" in piece:
                piece |= _clock_counts(piece, filename)
            piece = {
                "run": zeros,
                "chip": zeros,
                "ftoa": zeros,
                "overflow": piece.get("chip", zeros),
            } | piece
            rows = {
                name: whole_numbers(column(piece, name, filename), 0, largest, name, filename)
                for name, largest in _LARGEST.items()
            }
            yield rows | {"index": (rows["chip"] * CHIP_SIDE + rows["y"]) * CHIP_SIDE + rows["x"]}


def _clock_counts(piece: Columns, filename: PathLike) -> Columns:
    steps = column(piece, "time", filename) / float(NS_PER_TICK)
    with np.errstate(invalid="ignore"):
        if (np.rint(steps) - steps)[np.isfinite(steps)].any():
            warn("times are rounded to the format's tick of 1.5625 ns")
    ticks = whole_numbers(
        np.rint(steps), 1 - TICKS_PER_TOA, 2**62, "times in steps of 25/16 ns", filename
    )
    toa = (ticks + TICKS_PER_TOA - 1) // TICKS_PER_TOA  # the FToA counts back from the next ToA
    return {"toa": toa, "ftoa": toa * TICKS_PER_TOA - ticks}
