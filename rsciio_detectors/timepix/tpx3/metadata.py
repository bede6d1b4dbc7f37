"""The file in which Serval describes a measurement."""

import os
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from ...core.io import limits
from ...core.io.errors import FormatError, warn
from ...core.io.files import DataFile
from ...core.signal.metadata import (
    DETECTOR,
    from_format,
    make_general_metadata,
    make_storable,
    merge_trees,
    set_item,
    table,
)
from ...core.text.markup import parse_json
from ...core.types import PathLike, Tree

_PLUGIN = "TPX3"
_NAME = "measurement_metadata.json"
_START = "StartDateTime"


def read_measurement(stream: PathLike) -> Tree:
    """Return all that Serval has noted of a stream's measurement, which may be nothing."""
    path = _find_measurement(stream)
    if path is None:
        return {}
    try:
        document = parse_json(DataFile.at(path).read_all(limits.HEADER_BYTES), path)
        if not isinstance(document, dict):
            raise FormatError(path, "it is not a JSON object")
    except (FormatError, OSError) as error:
        warn(f"the measurement's metadata are left out: {error}")
        return {}
    measurement: Tree = make_storable(document)
    return measurement


def _find_measurement(stream: PathLike) -> Path | None:
    """Return the file beside a stream, or else the one beside the stream's folder ``raw``."""
    folder = Path(os.path.abspath(stream)).parent
    candidates = [folder / _NAME]
    if folder.name.lower() == "raw":
        candidates.append(folder.parent / _NAME)
    return next(filter(os.path.isfile, candidates), None)


def build_metadata(stream: PathLike, measurement: Tree) -> Tree:
    """Return HyperSpy's metadata for a stream.

    The times and the number of Serval's frames are not mapped. They are those of the shutter,
    whereas the frames of a result are cut from the hits.
    """
    metadata = make_general_metadata(stream, "Counts", _parse_start(measurement))
    set_item(metadata, f"{DETECTOR}.chip", "Timepix3")
    items = {}
    for row in table(_PLUGIN):
        key = row["key"]
        value = _look_up(measurement, key)
        if value is None or value == "":
            continue
        if "unit" in row or isinstance(value, str):
            items[key] = value
        else:
            warn(f"{key} is left out of the metadata: it is not text")
    return merge_trees(metadata, from_format(_PLUGIN, items))


def _look_up(node: object, dotted_key: str) -> object:
    """Return the value of a key, or None. A list on the way must have just one entry."""
    for key in dotted_key.split("."):
        if isinstance(node, list) and len(node) == 1:
            node = node[0]
        if not isinstance(node, dict):
            return None
        node = node.get(key)
    return node


def _parse_start(measurement: Tree) -> datetime | None:
    stated = measurement.get(_START)
    if stated is None:
        return None
    if isinstance(stated, str) and ":" in stated:  # a date alone would be taken as midnight
        with suppress(ValueError):
            return datetime.fromisoformat(stated)
    warn(f"{_START} is left out of the metadata: it is not an ISO 8601 date and time")
    return None
