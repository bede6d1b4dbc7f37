"""Opening a tpx3 file, or a series of them."""

from pathlib import Path

import numpy as np

from ...core.io.errors import OptionError
from ...core.io.files import DataFile
from ...core.io.index_cache import recall_or_make
from ...core.io.series import JoinedFiles, find_series
from ...core.options.given import Options
from ...core.plan.recording import FusedJob, Indexed, Recording, Unindexed
from ...core.routes.reader import file_reader_for
from ...core.types import PathLike
from ..pixet.device import Device, record_hits, set_up_hits
from .index import Contents, guess_contents, index_file
from .kernels import TOA_PERIOD
from .metadata import build_metadata, read_measurement
from .source import Stream
from .triggers import EDGES


@file_reader_for("TPX3", set_up_hits)
def file_reader(filename: PathLike, options: Options) -> Unindexed:
    """Read the hits of a tpx3 file: as an image, as frames or as spectra."""
    if options.rollover not in (None, True, False, TOA_PERIOD):
        cause = f"the ToA of a tpx3 rolls over at {TOA_PERIOD}, not at {options.rollover}"
        raise OptionError("rollover", cause)
    file = DataFile.at(filename)
    if options.series:
        members = map(DataFile.at, find_series(Path(filename)))
        file = JoinedFiles.of([(member, 0, member.size) for member in members])

    def guess() -> Recording:
        return _make_recording(filename, file, guess_contents(file))

    def index(job: FusedJob | None, *, keep_events: bool) -> Indexed:
        clock_shift = None

        def make_pass() -> Contents:
            nonlocal clock_shift
            contents, clock_shift = index_file(file, options, job)
            return contents

        purpose = ("tpx3", options.salvage, options.rollover is False)
        recording = _make_recording(filename, file, recall_or_make(file, purpose, make_pass))
        return Indexed(recording, job_ran=clock_shift is not None, clock_shift=clock_shift or 0)

    return Unindexed(guess, index, feeds_triggers=True)


def _make_recording(filename: PathLike, file: DataFile, contents: Contents) -> Recording:
    stream = Stream(
        path=file.path,
        index=contents.pieces,
        file=file,
        chips=contents.chips,
        triggers=contents.triggers,
        fault=contents.fault,
        disorder=2 * int(contents.pieces["fall"].max(initial=0)),
        **Device().source_fields(contents.chips, measured=("tot",)),
    )
    edge_counts = np.bincount(contents.triggers.columns["edge"], minlength=len(EDGES))
    node = {
        "hits": int(stream.index["events"].sum()),
        "runs": stream.runs,
        "chips": contents.chips,
        "triggers": dict(zip(EDGES, edge_counts.tolist(), strict=True)),
    }
    original_metadata = {"TPX3": node}
    if measurement := read_measurement(filename):
        original_metadata["Serval"] = measurement
    return record_hits(stream, build_metadata(filename, measurement), original_metadata)
