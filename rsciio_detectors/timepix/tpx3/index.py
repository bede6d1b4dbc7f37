"""One pass over a tpx3 file: its pieces, its chips, its runs and its triggers.

Threads read windows of the file and summarise their hits. The scan then goes through each window
in order, and threads run a job on it while it is still in memory.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.events.times.triggers import Triggers
from ...core.io import limits
from ...core.io.errors import FormatError, salvage_or_raise
from ...core.io.files import DataFile
from ...core.io.workers import Advance, Workers
from ...core.options.given import Options
from ...core.plan.recording import FusedJob
from ...core.types import Array
from ..pixet.clock import TICKS_PER_TOA
from . import kernels
from .clock import Passage, place_passages
from .fusing import FusedScan
from .scan import LONGEST_BLOCK, Scan, tabulate_pieces
from .triggers import COLUMNS, EDGE, EDGES, RUN, TIME, tabulate_triggers
from .windows import Window

_WINDOW_BYTES = 4 * limits.MiB


@dataclass(frozen=True)
class Contents:
    """What a file holds."""

    pieces: Array
    chips: int
    triggers: Triggers
    fault: FormatError | None
    """The fault that ends the file, after salvage."""


class Outcome(NamedTuple):
    """What the pass gives."""

    contents: Contents
    clock_shift: int | None
    """The ticks that the times of its job lacked, or None if no job got every hit."""


def index_file(file: DataFile, options: Options, job: FusedJob | None) -> Outcome:
    """Scan a whole file and run a job on it. Raise its faults unless the options salvage."""
    scan = Scan(file, salvage=options.salvage, unwraps=options.rollover is not False)
    fused = None
    with options.workers.share_threads() as workers, workers.bar(file.path, file.size) as advance:
        windows = _scan_windows(scan, workers, advance)
        if job:
            fused = FusedScan(job, scan)
            for partial in workers.map(fused.sum_window, fused.iter_scanned(windows)):
                job.reduction.merge(partial)
        else:
            for _ in windows:
                pass
        # After a fault, words may lie anywhere.
        while scan.position < file.size:
            start = scan.position
            scan.scan_block()
            advance(scan.position - start)
    contents = _gather_contents(scan)
    clock_shift = fused.find_clock_shift() if fused else None
    return Outcome(contents, clock_shift)


def _scan_windows(scan: Scan, workers: Workers, advance: Advance) -> Iterator[Window]:
    """Scan a file up to its first fault, and yield each window that the scan has been through."""
    file = scan.file

    def read_window(start: int) -> Window:
        stop = min(start + _WINDOW_BYTES, file.size)
        return Window.read(file, start, stop, room_before=LONGEST_BLOCK if start else 0)

    before = None
    for window in workers.map(read_window, range(0, file.size, _WINDOW_BYTES)):
        start = scan.position
        if before:
            window = window.join(before, start)
        while scan.position < file.size and scan.block_stop <= window.stop and not scan.faults:
            scan.scan_block(window)
        advance(scan.position - start)
        yield window
        if scan.faults:
            return
        before = window


def _gather_contents(scan: Scan) -> Contents:
    """Return what a finished scan has found, or raise its faults."""
    path = scan.file.path
    pieces = tabulate_pieces(scan.pieces)
    hits = int(pieces["events"].sum())
    if counting := int(scan.state[kernels.COUNTING]):
        cause = (
            f"it has {counting} pixels of count-mode frames (packet type 0xA), which are not read"
        )
        salvage_or_raise(FormatError(path, cause), scan.salvage, hits, "hits")
    if scan.faults:
        salvage_or_raise(scan.faults, scan.salvage, hits, "hits")
    if not scan.chips:
        raise FormatError(path, "the file is empty", "byte 0")

    scan.end_passage()
    triggers = np.concatenate([np.zeros((0, len(COLUMNS)), np.int64), *scan.triggers])
    _place_in_time(pieces, triggers, scan.passages)
    runs = max(pieces["run"].max(initial=0), triggers[:, RUN].max(initial=0)) + 1
    limits.require_at_most(int(runs), limits.RUNS, "the number of runs", path)
    pieces = pieces[pieces["run"].argsort(kind="stable")]  # chips are reset one by one
    return Contents(pieces, scan.chips, tabulate_triggers(triggers), scan.final_fault)


def guess_contents(file: DataFile) -> Contents:
    """Return contents without hits: the chips of the first block, and two pulses of each input."""
    scan = Scan(file, salvage=True, unwraps=False)
    scan.scan_block()
    words = np.zeros((2 * len(EDGES), len(COLUMNS)), np.int64)
    words[:, TIME] = np.arange(len(words))
    words[:, EDGE] = np.arange(len(words)) % len(EDGES)
    return Contents(tabulate_pieces([]), max(1, scan.chips), tabulate_triggers(words), None)


def _place_in_time(pieces: Array, triggers: Array, passages: list[Passage]) -> None:
    """Give pieces and triggers their rollovers, and their run in place of their passage."""
    place_passages([passage for passage in passages if passage.words])
    shifts = np.array([passage.shift for passage in passages])
    runs = np.array([passage.run for passage in passages])
    pieces["low"] += TICKS_PER_TOA * shifts[pieces["run"]]
    pieces["high"] += TICKS_PER_TOA * shifts[pieces["run"]]
    is_measured = triggers[:, TIME] != kernels.FAILED
    triggers[:, TIME] += is_measured * (kernels.STEPS_PER_TOA * shifts)[triggers[:, RUN]]

    # Words that were left from an earlier acquisition may make a run with no hit and no
    # trigger, so the others are numbered anew.
    is_used = np.zeros(len(passages), bool)
    is_used[pieces["run"]] = True
    is_used[triggers[is_measured, RUN]] = True
    runs = np.unique(runs[is_used]).searchsorted(runs)
    pieces["run"] = runs[pieces["run"]]
    triggers[:, RUN] = is_measured * runs[triggers[:, RUN]]
