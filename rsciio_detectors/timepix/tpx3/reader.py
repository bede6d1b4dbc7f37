"""Opening a tpx3 file, or a series of them."""

from functools import partial
from pathlib import Path

import numpy as np

from ...core.events.source import Reduction, Unindexed
from ...core.frames.recording import Recording
from ...core.io.files import DataFile
from ...core.io.index_cache import recall_or_make
from ...core.io.series import JoinedFiles, series_of
from ...core.options.given import Options
from ...core.reading.reader import reader
from ...core.signal.metadata import DETECTOR, general, set_item
from ...core.types import PathLike
from ..pixet.device import Device
from .index import EDGES, Contents
from .kernels import TOA_PERIOD
from .source import Stream


@reader("TPX3")
def file_reader(filename: PathLike, options: Options) -> Unindexed:
    """Read the hits of a tpx3 file: as an image, as frames or as spectra."""
    if options.rollover not in (None, True, False, TOA_PERIOD):
        raise ValueError(f"the ToA of a tpx3 rolls over at {TOA_PERIOD}, not at {options.rollover}")
    file, device = DataFile.at(filename), Device.of(options)
    if options.series:
        members = map(DataFile.at, series_of(Path(filename)))
        file = JoinedFiles.of([(member, 0, member.size) for member in members])

    def index(reduction: Reduction | None, keep: bool) -> tuple[Recording, bool]:
        purpose = "tpx3", options.salvage, options.rollover is False
        contents = recall_or_make(file, purpose, partial(Contents.of, file, options))
        stream = Stream(
            path=file.path,
            index=contents.pieces,
            file=file,
            chips=contents.chips,
            triggers=contents.triggers,
            fault=contents.cut,
            disorder=2 * int(contents.pieces["fall"].max(initial=0)),
            **device.source_fields(contents.chips, ("tot",), filename),
        )
        edges = np.bincount(contents.triggers.columns["edge"], minlength=len(EDGES)).tolist()
        node = {"hits": int(stream.index["events"].sum()), "runs": stream.runs}
        node |= {"chips": contents.chips}
        triggers = {"triggers": dict(zip(EDGES, edges, strict=True))}
        metadata = general(filename, "Counts")
        set_item(metadata, f"{DETECTOR}.chip", "Timepix3")
        items = {"TPX3": {**node, **triggers}}
        return device.recording(stream, metadata=metadata, original_metadata=items), False

    return Unindexed(None, index)
