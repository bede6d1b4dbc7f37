"""Reading clog and plog files."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from ...core.io.errors import OptionError
from ...core.io.files import DataFile, find_companion
from ...core.io.index_cache import recall_or_make
from ...core.io.series import find_series
from ...core.options.given import Options
from ...core.options.option import TABLE
from ...core.plan.plan import Setup
from ...core.plan.recording import Recording
from ...core.routes.reader import file_reader_for
from ...core.signal.metadata import make_storable
from ...core.signal.sidecar import read_sidecar
from ...core.types import Array, PathLike, Tree
from ..pixet.configuration import read_pixet_mask
from ..pixet.device import describe_calibration, open_calibration
from ..pixet.dsc import read_info
from ..pixet.metadata import KEV, LENGTH_UNIT, TOT, build_metadata, could_be_tot, frame_durations
from .index import ANY_SHAPE, Contents
from .log import Log
from .meanings import FOURTH_VALUES, name_fourth_value, starts_are_seconds
from .salvage import blank_bad_lines
from .source import LoggedPixels

PLUGIN = "TimepixClusters"


@dataclass(frozen=True)
class _LogOptions:
    """The values of the options that the specification declares."""

    start_unit: str | None
    fourth_value: str | None


def _set_up(recording: Recording, options: Options) -> Setup:
    """Return the pixels of a log with any calibration."""
    setup = Setup(read_mask=partial(read_pixet_mask, chip=None))
    if options.calibration is None:
        return setup
    pixels = cast(LoggedPixels, recording.source)  # those of a store take a calibration alike
    if "tot" not in pixels.measures:
        held = pixels.measures["value"]
        cause = f"its values are {held.name}, and not ToT"
        if held.unit:
            cause = f"its values are {held.unit} already"
        raise OptionError("calibration", f"{cause}; drop calibration=")
    calibration = open_calibration(options.calibration, recording.metadata)
    calibration.require_shape(pixels.detector.shape)
    measures = {**pixels.measures, "energy": KEV}
    calibrated = replace(pixels, measures=measures, calibration=calibration)
    return replace(setup, source=calibrated, metadata=describe_calibration(calibration))


@file_reader_for(PLUGIN, _set_up)
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read a log of clusters (clog) or of pixels (plog)."""
    own = options.own_as(_LogOptions)
    sidecar = None
    if options.series:
        paths = find_series(Path(filename))
        info = read_info(paths[0]).tree()
        log = Log.joined([Log.open(path) for path in paths])
    else:
        info = read_info(filename).tree()
        sidecar = read_sidecar(filename)
        log = Log.open(filename)
    shape = options.frame_shape
    if shape is None and sidecar:
        shape = sidecar.frame_shape

    lost_at = np.zeros(0, np.int64)
    if options.salvage:
        repair = partial(blank_bad_lines, log, shape or ANY_SHAPE, options.workers)
        repaired, lost_at = recall_or_make(log.text.file, ("bad lines", shape), repair)
        log = replace(log, text=replace(log.text, blanks=repaired.text.blanks))
    idx = find_companion(filename, "idx")
    purpose = ("log", shape, options.salvage, idx and DataFile.at(idx))
    contents = recall_or_make(log.text.file, purpose, partial(Contents.of, log, shape, options))

    quantity = sidecar.quantity if sidecar else None
    if quantity and could_be_tot(quantity, info, sidecar):
        quantity = TOT.quantity
    stated = own.fourth_value
    if stated is None and sidecar and sidecar.extras.get("fourth_value") in FOURTH_VALUES:
        stated = sidecar.extras["fourth_value"]
    fourth = name_fourth_value(contents, info, stated, is_listed=options.use == TABLE)
    source = LoggedPixels.of(log, contents, quantity, fourth)
    in_seconds = starts_are_seconds(contents, info, own.start_unit)
    node = info | _list_headers(info, contents.headers, in_seconds)
    if preamble := log.preamble():
        node["preamble"] = make_storable(preamble)
    starts = contents.headers[:, 1].copy()
    if not in_seconds:
        starts /= 1e9
    lost_before = np.searchsorted(source.index["start"], lost_at)
    recording = Recording(
        source=source,
        axes=source.detector.axes(),
        metadata=build_metadata(
            PLUGIN, node, filename, source.measures["value"].quantity, len(source)
        ),
        original_metadata={PLUGIN: node},
        starts=starts,
        durations=frame_durations(node),
        intact=np.insert(np.ones(len(source), bool), lost_before, False),
        length_unit=LENGTH_UNIT,
        sidecar=sidecar,
    )
    return [recording]


def _list_headers(info: Tree, headers: Array, in_seconds: bool) -> Tree:
    """Return the numbers of the frames' headers as items. One that never varies is one value."""
    numbers, starts, durations = headers.T.copy()
    start_name = "Start time" if in_seconds else "Start time (ns)"
    columns = {"Frame number": numbers.astype(np.int64), "Acq time": durations, start_name: starts}
    node: Tree = {}
    varying = []
    for name, values in columns.items():
        node[name] = values[0].item()
        if (values != values[0]).any():
            node[name] = values
            varying.append(name)
    types = dict.fromkeys(columns, "double[1]") | {"Frame number": "u32[1]"}
    return node | {"per_frame": varying, "item_types": info.get("item_types", {}) | types}
