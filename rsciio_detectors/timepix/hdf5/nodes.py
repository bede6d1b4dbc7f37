"""The members of one frame's group in an HDF5 file: its pixels' shape and type, and its items."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.io import limits
from ...core.io.errors import FormatError
from ...core.io.hdf5 import find_dataset, find_group, read_dataset
from ...core.text import characters
from ..pixet.items import TYPES, Item, as_text, infer_kind

if TYPE_CHECKING:
    import h5py

_BASIC_ITEMS = {"AcqTime": "Acq time", "StartTime": "Start time"}
"""The datasets beside ``MetaData``, with the names that they have in a dsc."""
_TYPE_NAMES = {code: name for name, code in TYPES.items()}
_LARGEST_ITEM_BYTES = limits.MiB


class FrameForm(NamedTuple):
    """What the frames of one signal must have in common."""

    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]


def _read_item(dataset: h5py.Dataset | None, name: str) -> Item | None:
    """Return a dataset as an item, or None if it is missing, empty, huge, or of another type."""
    if dataset is None or not dataset.size:
        return None
    if not 0 < dataset.size * dataset.dtype.itemsize <= _LARGEST_ITEM_BYTES:
        return None
    values = np.ravel(read_dataset(dataset))
    first = values[0]
    if isinstance(first, bytes):
        before_nul, _, _ = first.partition(b"\0")
        text = characters.decode(before_nul)
        return Item(name, infer_kind(text), [text])
    if values.dtype.kind not in "biuf":
        return None
    code = values.dtype.str[1:]  # without the byte order
    type_name = _TYPE_NAMES.get(code)
    kind = f"{type_name}[{values.size}]" if type_name else infer_kind(values)
    return Item(name, kind, [as_text(values).strip()])


def read_items(frame: h5py.Group | None) -> dict[str, Item]:
    """Return the items of a frame or subframe by name, as a dsc would have them."""
    metadata = find_group(frame, "MetaData")
    items = {name: _read_item(find_dataset(metadata, name), name) for name in metadata or ()}
    for dataset_name, name in _BASIC_ITEMS.items():
        if items.get(name) is None:
            items[name] = _read_item(find_dataset(frame, dataset_name), name)
    return {name: item for name, item in items.items() if item is not None}


def read_form(frame: h5py.Group | None, filename: str, place: str) -> FrameForm:
    """Return the shape and type of a frame's pixels. `filename` and `place` are for errors."""
    data = find_dataset(frame, "Data")
    sides = [find_dataset(frame, name) for name in ("Height", "Width")]
    if data is None or any(side is None or side.size != 1 for side in sides):
        raise FormatError(filename, "Data, Height or Width is missing, or in another file", place)
    shape = tuple(_read_integer(side) for side in sides)
    limits.require_frame_shape(shape, filename, place)
    if data.size != math.prod(shape) or data.dtype.kind not in "iuf":
        raise FormatError(filename, f"Data has {data.size} {data.dtype} for {shape} pixels", place)
    if not data.id.get_storage_size():
        raise FormatError(filename, "Data was never written", place)
    return FrameForm(shape, data.dtype.newbyteorder("="))


def _read_integer(dataset: h5py.Dataset) -> int:
    """Return the value of a dataset that has only one."""
    values = np.ravel(read_dataset(dataset))
    return int(values[0])


def begins_acquisition(frame: h5py.Group | None) -> bool:
    """Tell whether a frame is the first of an acquisition. Pixet can append several to a group."""
    name = "Acq Serie Index"
    number = _read_item(find_dataset(frame, f"MetaData/{name}"), name)
    return number is not None and number.texts == ["0"]
