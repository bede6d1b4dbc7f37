"""Reading clog and plog files."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...core.frames.recording import Recording
from ...core.io.errors import FormatError
from ...core.io.files import DataFile, companion
from ...core.io.index_cache import recall_or_make
from ...core.io.series import series_of
from ...core.options.given import Options
from ...core.reading.reader import reader
from ...core.signal.metadata import DETECTOR, set_item, storable
from ...core.signal.sidecar import read_sidecar
from ...core.types import Array, PathLike, Tree
from ..pixet.calibration import Calibration
from ..pixet.configuration import pixet_mask_values
from ..pixet.dsc import read_info
from ..pixet.items import lookup
from ..pixet.metadata import LENGTH_UNIT, metadata_of
from .index import ANY_SHAPE, Contents
from .log import Log
from .meanings import fourth_value, starts_are_seconds
from .salvage import without_bad_lines
from .source import LoggedPixels

PLUGIN = "TimepixClusters"


@reader(PLUGIN)
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read a log of clusters (clog) or of pixels (plog)."""
    if options.series:
        paths = series_of(Path(filename))
        info, sidecar, log = read_info(paths[0]).tree(), None, Log.joined([*map(Log.open, paths)])
    else:
        info, sidecar, log = read_info(filename).tree(), read_sidecar(filename), Log.open(filename)
    shape: Any = options.frame_shape or (sidecar.frame_shape if sidecar else None)
    idx = companion(filename, "idx")
    purpose = "log", shape, options.salvage, idx and DataFile.at(idx)
    lost = np.zeros(0, np.int64)
    if options.salvage:
        repair = partial(without_bad_lines, log, shape or ANY_SHAPE, options.workers)
        repaired, lost = recall_or_make(log.text.file, ("bad lines", shape), repair)
        log = replace(log, text=replace(log.text, blanks=repaired.text.blanks))
    contents = recall_or_make(log.text.file, purpose, partial(Contents.of, log, shape, options))
    calibration = None
    if options.calibration is not None:
        if contents.has_fractions:
            raise FormatError(filename, "its values are keV already; drop calibration=")
        calibration = Calibration.open(options.calibration, lookup(info, "ChipboardID"))
        calibration.require_shape(contents.shape)
    source = LoggedPixels.of(log, contents, calibration, fourth_value(contents, info, options))
    in_seconds = starts_are_seconds(contents, info, options)
    node, starts = _node(info, contents.headings, in_seconds, log.preamble())
    quantity = source.measures["value"].quantity
    recording = Recording(
        source=source,
        axes=source.detector.axes(),
        metadata=metadata_of(PLUGIN, node, filename, quantity, len(source)),
        original_metadata={PLUGIN: node},
        starts=starts,
        intact=np.insert(
            np.ones(len(source), bool), np.searchsorted(source.index["start"], lost), False
        ),
        length_unit=LENGTH_UNIT,
        mask_values=partial(pixet_mask_values, chip=None),
        sidecar=sidecar,
    )
    if calibration:
        set_item(recording.new_metadata, f"{DETECTOR}.calibration", calibration.summary())
    return [recording]


def _node(info: Tree, headings: Array, in_seconds: bool, preamble: list[str]) -> tuple[Tree, Array]:
    """Return the headings as items, and the frames' starts in seconds."""
    numbers, starts, durations = headings.T.copy()
    columns = {"Frame number": numbers.astype(np.int64), "Acq time": durations}
    columns["Start time" if in_seconds else "Start time (ns)"] = starts
    varying = [name for name, values in columns.items() if (values != values[0]).any()]
    node = {
        name: values if name in varying else values[0].item() for name, values in columns.items()
    }
    kinds = {name: "u32[1]" if name == "Frame number" else "double[1]" for name in columns}
    node |= {"per_frame": varying, "item_types": info.get("item_types", {}) | kinds}
    if preamble:
        node["preamble"] = storable(preamble)
    return info | node, starts if in_seconds else starts / 1e9
