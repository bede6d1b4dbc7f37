"""Finding the events in another program's NeXus file, and the detector that they belong to."""

from __future__ import annotations

import math
import posixpath
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.io import limits
from ..core.io.errors import FormatError, OptionError
from ..core.io.hdf5 import find_dataset, find_group, read_dataset
from ..core.types import Array

if TYPE_CHECKING:
    import h5py

_MOST_PIXELS = 2**26


@dataclass(frozen=True, eq=False)
class Numbering:
    """The pixels of a detector, and the ``event_id`` of each."""

    shape: tuple[int, ...]
    first: int = 0
    """The number of the first pixel, if they are numbered row by row."""
    numbers: Array | None = None
    """Otherwise the numbers in rising order."""
    places: Array | None = None
    """The flat place of each of `numbers`."""

    def locate(self, ids: Array) -> Array:
        """Return the flat place of each id, or -1 for one that no pixel has."""
        ids = ids.astype(np.int64)
        if self.numbers is None or self.places is None:
            places = ids - self.first
            return np.where((places >= 0) & (places < math.prod(self.shape)), places, -1)
        rows = self.numbers.searchsorted(ids).clip(max=len(self.numbers) - 1)
        return np.where(self.numbers[rows] == ids, self.places[rows], -1)


def read_attribute(node: h5py.HLObject, name: str) -> Any:
    """Return an attribute of one value as text or a number, and None for any other."""
    values = np.ravel(node.attrs.get(name, []))
    if len(values) != 1:
        return None
    (value,) = values.tolist()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str | int | float) else None


def _follow_link(group: h5py.Group, name: str) -> str:
    """Return the path of a member, or the path in this file that its soft link names."""
    import h5py

    link = group.get(name, getlink=True)
    target = link.path if isinstance(link, h5py.SoftLink) else name
    return str(posixpath.join(group.name, target))


def find_field(group: h5py.Group, name: str) -> h5py.Dataset | None:
    """Return a group's dataset, unless it is missing or its values are in another file."""
    return find_dataset(group.file, _follow_link(group, name))


def list_groups(file: h5py.File, nexus_class: str) -> list[h5py.Group]:
    """Return each group of a class once, whatever links lead to it."""
    import h5py

    groups = []

    def visit(name: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Group) and read_attribute(node, "NX_class") == nexus_class:
            groups.append(node)

    file.visititems(visit)
    return groups


def choose_bank(file: h5py.File, wanted: str | None, path: str) -> h5py.Group:
    """Return the group of events that `wanted` names by the end of its path, or the only one."""
    # The events of a monitor have no pixels.
    banks = [group for group in list_groups(file, "NXevent_data") if "event_id" in list(group)]
    if not banks:
        raise FormatError(path, "the file itself has no NXevent_data group with an event_id")
    matches = banks
    if wanted is not None:
        ending = "/" + wanted.strip("/")
        exact = [bank for bank in banks if bank.name == ending]
        matches = exact or [bank for bank in banks if bank.name.endswith(ending)]
    if len(matches) != 1:
        names = ", ".join(bank.name for bank in matches or banks)
        raise OptionError("group", f"pick the events with group=, which can be {names}", path)
    return matches[0]


def _has_events(detector: h5py.Group, ids: h5py.Dataset) -> bool:
    """Tell whether a detector holds some events or links to them."""
    members = [find_group(detector.file, _follow_link(detector, name)) for name in detector]
    groups = [detector, *(member for member in members if member is not None)]
    return any(ids == find_field(group, "event_id") for group in groups)


def find_detector(bank: h5py.Group, ids: h5py.Dataset) -> h5py.Group | None:
    """Return the detector that links to a bank, or the file's only one if it has one bank too."""
    detectors = list_groups(bank.file, "NXdetector")
    owners = [detector for detector in detectors if _has_events(detector, ids)]
    if not owners and len(list_groups(bank.file, "NXevent_data")) == 1:
        owners = detectors
    return owners[0] if len(owners) == 1 else None


def read_numbering(bank: h5py.Group, detector: h5py.Group | None, path: str) -> Numbering:
    """Return the pixels from ``detector_number``, or else from rustpix's attributes."""
    dataset = None if detector is None else find_field(detector, "detector_number")
    if dataset is not None:
        return _read_detector_numbers(dataset, path)
    shape = (read_attribute(bank, "y_size"), read_attribute(bank, "x_size"))
    if not all(isinstance(side, int) for side in shape):
        cause = (
            "the detector's shape is unknown: it has no x_size and y_size, and no detector_number"
        )
        raise FormatError(path, cause, bank.name)
    limits.require_frame_shape(shape, path, bank.name)
    return Numbering(shape)


def _read_detector_numbers(dataset: h5py.Dataset, path: str) -> Numbering:
    if dataset.dtype.kind not in "iu" or not 1 <= dataset.ndim <= 3:
        raise FormatError(path, "these are not integers in one to three dimensions", dataset.name)
    shape = (1, *dataset.shape) if dataset.ndim == 1 else dataset.shape
    limits.require_frame_shape(shape, path, dataset.name)
    limits.require_at_most(math.prod(shape[:-2]), limits.CHIPS, "the number of panels", path)
    limits.require_at_most(dataset.size, _MOST_PIXELS, "the number of pixels", path, dataset.name)
    numbers = read_dataset(dataset).ravel().astype(np.int64)
    if (np.diff(numbers) == 1).all():
        return Numbering(shape, first=int(numbers[0]))
    places = np.argsort(numbers)
    numbers = numbers[places]
    repeated = numbers[1:][numbers[1:] == numbers[:-1]]
    if len(repeated):
        raise FormatError(path, f"several pixels have the number {repeated[0]}", dataset.name)
    return Numbering(shape, numbers=numbers, places=places)
