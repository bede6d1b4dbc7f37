"""The hits or the particles of a Timepix3 file as columns."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.events.columns import EventStream, take
from ...core.events.selection import Sieve
from ...core.io.chunking import split_by_cost
from ...core.io.workers import Workers
from ...core.options.given import FrameOptions
from ...core.types import Columns, PathLike
from .acquisition import Acquisition
from .source import Hits

_TASK_HITS = 2**16


def open_events(
    filename: PathLike,
    *,
    calibration: PathLike | None = None,
    layout: PathLike | None = None,
    mask: Any = None,
    run: int | None = None,
    rollover: bool | int | None = None,
    markers: bool = False,
    salvage: bool = False,
    progress: bool | None = None,
    threads: int | None = None,
    **picking: Any,
) -> EventStream:
    """Open a file for `read_events` or `iter_events`."""
    common = FrameOptions.parse({"salvage": salvage, "progress": progress, "threads": threads})
    sieve = Sieve.parse(calibration is not None, **picking)
    is_plain = sieve.keeps_all and calibration is layout is mask is None
    if markers and not is_plain:
        raise ValueError("markers=True gives the rows as they are, without picking or placing them")
    detector: Any = {"calibration": calibration, "layout": layout, "mask": mask, "run": run}

    def opened(at_once: bool) -> Hits:
        purpose: Any = "times" if sieve.needs_times else "all hits" if at_once else "hits"
        acquisition = Acquisition.open(filename, common, purpose=purpose, **detector)
        if picking.get("time_window") is not None:
            acquisition.require_one_clock(run)
        return replace(acquisition.select(run, rollover, common), markers=bool(markers))

    return EventStream(
        lambda: sieve.pieces(opened(False), common.workers),
        (lambda: _read_in_place(opened(True), common.workers)) if is_plain else None,
    )


def _read_in_place(hits: Hits, workers: Workers) -> Columns:
    """Let each thread write its hits straight into the result."""
    columns, edges = hits.empty(), np.append(0, np.cumsum(hits.counts))
    with workers.bar(hits.records.file.path, int(edges[-1]), "hit") as advance:

        def fill(span: tuple[int, int]) -> None:
            first, last = edges[list(span)].tolist()
            hits.take(slice(*span)).fill(take(columns, slice(first, last)))
            advance(last - first)

        workers.run(fill, split_by_cost(hits.counts, _TASK_HITS))
    return columns
