"""Reading the groups of frames in an HDF5 file."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...core.frames.recording import Recording
from ...core.frames.source import DenseSource, frame_index, intact_frames
from ...core.io import limits
from ...core.io.errors import FormatError, salvage_or_raise
from ...core.io.files import DataFile
from ...core.options.given import Options
from ...core.reading.reader import reader
from ...core.text import characters
from ...core.types import Array, PathLike
from ..pixet.items import TYPES, Item, Items, as_text, kind_of
from ..pixet.subframes import MAIN, Subframe, chosen, recordings_of
from .chunks import checked_values

_FRAME = re.compile(r"Frame_([0-9]{1,18})")
_BASIC_ITEMS = {"AcqTime": "Acq time", "StartTime": "Start time"}
_TYPE_NAMES = {code: name for name, code in TYPES.items()}
_MOST_GROUPS = 10_000
_LARGEST_ITEM = limits.MiB


@reader("TimepixHDF5")
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read Pixet's frames from an HDF5 file: a signal for each subframe of each group."""
    group, subframe = options.group, options.subframe
    file = DataFile.at(filename)
    subframes = []
    with _opened(file) as root:
        found = dict(_acquisitions(root, file.path))
        if not found:
            raise FormatError(filename, "not a Pixet file: it has no Frame_0, Frame_1, ... groups")
        if group is not None and group.strip("/") not in found:
            raise FormatError(
                filename, f"there is no group {group!r} of frames, only {list(found)}"
            )
        for place in found if group is None else [group.strip("/")]:
            names = _subframe_names(root, _path(place, found[place][0], MAIN))
            for name in chosen([*names, MAIN], subframe, filename) if subframe else names or [MAIN]:
                label = [Path(filename).stem, place, name if names else ""]
                source, items = _frames(root, file, place, found[place], str(name), options)
                subframes.append(Subframe(name, source, items, " ".join(filter(None, label))))
    return recordings_of("TimepixHDF5", filename, subframes, options)


@contextmanager
def _opened(file: DataFile) -> Iterator[Any]:
    import h5py

    with file.open() as handle:
        try:
            # Through a handle HDF5 takes no lock, and can open no other file.
            with h5py.File(handle, "r") as root:
                yield root
        except FormatError:
            raise
        except (
            ArithmeticError,
            LookupError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise FormatError(file.path, f"not a readable HDF5 file: {error}") from None


def _member(parent: Any, path: str, kind: str) -> Any:
    """Return a group or dataset that is stored in the file itself, or None."""
    import h5py

    for name in filter(None, path.split("/")):
        if not isinstance(parent, h5py.Group):
            return None
        if not isinstance(parent.get(name, getlink=True), h5py.HardLink):
            return None
        parent = parent[name]
    if not isinstance(parent, getattr(h5py, kind)):
        return None
    return None if kind == "Dataset" and (parent.external or parent.is_virtual) else parent


def _acquisitions(root: Any, path: str) -> Iterator[tuple[str, list[str]]]:
    """Yield each group that has frames, with their names in numerical order."""
    waiting = [("", root)]
    for place, node in waiting:
        frames = {name: int(match[1]) for name in node if (match := _FRAME.fullmatch(name))}
        if frames:
            yield place, sorted(frames, key=frames.__getitem__)
        others = ((name, _member(node, name, "Group")) for name in node if name not in frames)
        waiting += [(f"{place}/{name}".strip("/"), child) for name, child in others if child]
        limits.require_at_most(len(waiting), _MOST_GROUPS, "the number of groups", path)
        limits.require_at_most(place.count("/"), limits.NESTING, "the depth of groups", path)


def _path(place: str, frame: str, subframe: str) -> str:
    return f"{place}/{frame}" if subframe == MAIN else f"{place}/{frame}/SubFrames/{subframe}"


def _subframe_names(root: Any, frame: str) -> list[str]:
    return list(_member(root, f"{frame}/SubFrames", "Group") or ())


def _value(dataset: Any) -> Item | None:
    if dataset is None or not 0 < (dataset.size or 0) * dataset.dtype.itemsize <= _LARGEST_ITEM:
        return None
    value = np.ravel(checked_values(dataset))
    if isinstance(value[0], bytes):
        content = characters.decode(value[0].partition(b"\0")[0])
        return Item("", kind_of(content), [content])
    if value.dtype.kind not in "biuf":
        return None
    name = _TYPE_NAMES.get(value.dtype.str[1:])
    return Item("", f"{name}[{value.size}]" if name else kind_of(value), [as_text(value).strip()])


def _items(node: Any) -> dict[str, Item]:
    group = _member(node, "MetaData", "Group") or ()
    found = {name: _value(_member(group, name, "Dataset")) for name in group}
    for key, name in _BASIC_ITEMS.items():
        found[name] = found.get(name) or _value(_member(node, key, "Dataset"))
    return {name: Item(name, item.kind, item.texts) for name, item in found.items() if item}


def _form(node: Any, path: str, place: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
    data, *sides = (_member(node, name, "Dataset") for name in ("Data", "Height", "Width"))
    if data is None or any(side is None or side.size != 1 for side in sides):
        raise FormatError(path, "Data, Height or Width is missing, or in another file", place)
    shape = tuple(int(np.ravel(checked_values(side))[0]) for side in sides)
    limits.require_frame_shape(shape, path, place)
    if data.size != math.prod(shape) or data.dtype.kind not in "iuf":
        raise FormatError(path, f"Data has {data.size} {data.dtype} for {shape} pixels", place)
    if not data.id.get_storage_size():
        raise FormatError(path, "Data was never written", place)
    return shape, data.dtype.newbyteorder("=")


def _frames(
    root: Any, file: DataFile, place: str, frames: list[str], name: str, options: Options
) -> tuple["_Frames", Items]:
    forms: list[tuple[tuple[int, ...], np.dtype[Any]]] = []
    items, kept, faults = [], [], []
    with options.workers.bar(file.path, len(frames), "frame") as advance:
        for frame in frames:
            path = _path(place, frame, name)
            try:
                node = _member(root, path, "Group")
                form = _form(node, file.path, path)
                if forms and form != forms[0]:
                    raise FormatError(file.path, f"{form} differs from the first frame's", path)
            except FormatError as error:
                faults.append(error)
                continue
            own = _items(node)
            if "ChipboardID" not in own and name != MAIN:
                own = _items(_member(root, _path(place, frame, MAIN), "Group")) | own
            forms.append(form)
            items.append(Items(1, own))
            kept.append(frame)
            advance(1)
    if faults:
        salvage_or_raise(faults, options.salvage, len(kept))
    shape, dtype = forms[0]
    nothing = np.zeros(len(kept), np.int64)
    digits = [frame.removeprefix("Frame_") for frame in kept]
    index = frame_index(
        nothing, nothing, label=list(map(int, digits)), width=list(map(len, digits))
    )
    source = _Frames(
        path=file.path, index=index, shape=shape, dtype=dtype, file=file, place=place, name=name
    )
    joined = Items.joined(items, file.path)
    if options.salvage:
        intact = intact_frames(source, options.workers)
        return source.take(intact), joined.take(intact)
    return source, joined


@dataclass(frozen=True, kw_only=True, eq=False)
class _Frames(DenseSource):
    file: DataFile
    place: str
    name: str

    def read(self) -> Array:
        frames = np.empty((len(self), *self.shape), self.dtype)
        with _opened(self.file) as root:
            for frame, row in zip(frames, self.index, strict=True):
                path = _path(self.place, f"Frame_{row['label']:0{row['width']}}", self.name)
                try:
                    frame[:] = checked_values(root[f"{path}/Data"]).reshape(self.shape)
                except OSError as error:
                    raise FormatError(self.path, f"damaged: {error}", path) from None
        return frames
