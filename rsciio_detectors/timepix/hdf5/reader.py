"""Reading the groups of frames in an HDF5 file."""

import functools
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.frames.recording import Recording
from ...core.frames.source import DenseSource, frame_index, intact_among, intact_frames
from ...core.io import limits
from ...core.io.errors import FormatError, OptionError, salvage_or_raise
from ...core.io.files import DataFile, extension_of
from ...core.options.given import Options
from ...core.reading.reader import Reader, reader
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


def _naming_other_readers(read: Reader) -> Reader:
    """Say which readers there are for an .h5 that is not Pixet's, since HyperSpy sends all here."""

    @functools.wraps(read)
    def file_reader(filename: PathLike, *arguments: Any, **keywords: Any) -> Any:
        try:
            return read(filename, *arguments, **keywords)
        except FormatError as error:
            if extension_of(filename) != "h5" or _has_frames(filename):
                raise
            from rsciio import IO_PLUGINS

            names = [each["name"] for each in IO_PLUGINS if "h5" in each["file_extensions"]]
            cause = "this is not a Pixet file" if isinstance(error, OptionError) else error.cause
            advice = f"for another kind of file, give file_format= with one of {names}"
            raise FormatError(filename, f"{cause}; {advice}") from None

    return file_reader


def _has_frames(filename: PathLike) -> bool:
    with suppress(FormatError), _opened(DataFile.at(filename)) as root:
        return any(_acquisitions(root, str(filename)))
    return False


@_naming_other_readers
@reader("TimepixHDF5")
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read Pixet's frames from an HDF5 file: a signal for each subframe of each group."""
    group, subframe = options.group, options.subframe
    file = DataFile.at(filename)
    subframes = []
    with _opened(file) as root:
        found = dict(_acquisitions(root, file.path))
        if not found:
            raise FormatError(
                filename, "this is not a Pixet file: it has no Frame_0, Frame_1, ... groups"
            )
        if group is not None and group.strip("/") not in found:
            raise FormatError(
                filename, f"there is no group {group!r} of frames, only {list(found)}"
            )
        for place in found if group is None else [group.strip("/")]:
            holders = _holders(root, place, found[place], subframe, file.path)
            for name, frames in holders.items():
                label = [Path(filename).stem, place, "" if holders.keys() == {MAIN} else name]
                if holders.keys() == {MAIN} and _subframe_names(
                    root, _path(place, frames[0], MAIN)
                ):
                    label[2] = MAIN
                for part in _frames(root, file, place, frames, name, options):
                    title = " ".join(filter(None, [*label, part.title]))
                    subframes.append(replace(part, title=title))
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
            raise FormatError(file.path, f"this is not a readable HDF5 file: {error}") from None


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


def _begins_acquisition(node: Any) -> bool:
    index = _value(_member(node, "MetaData/Acq Serie Index", "Dataset"))
    return index is not None and index.texts == ["0"]


def _holders(
    root: Any, place: str, frames: list[str], wanted: str | None, path: str
) -> dict[str, list[str]]:
    """Return for each subframe the frames that should have it. Appending may change the mode."""
    holders: dict[str, list[str]] = {}
    mode: list[str] = []
    for frame in frames:
        own = _path(place, frame, MAIN)
        names, node = _subframe_names(root, own), _member(root, own, "Group")
        is_whole = bool(names) or _member(node, "Data", "Dataset") is not None
        lacks_some = not is_whole or (bool(names) and set(names) < set(mode))
        if not lacks_some or (is_whole and _begins_acquisition(node)):
            mode = names
        for name in [*mode, MAIN] if wanted else mode or [MAIN]:
            holders.setdefault(name, []).append(frame)
    return {str(name): holders[str(name)] for name in chosen(holders, wanted, path)}


def _frames(
    root: Any, file: DataFile, place: str, frames: list[str], name: str, options: Options
) -> Iterator[Subframe]:
    """Yield the frames of a subframe, apart for each type that acquisitions have given it."""
    by_form: dict[Any, dict[str, Items | None]] = {}
    faults, form, waiting = [], None, []
    with options.workers.bar(file.path, len(frames), "frame") as advance:
        for frame in frames:
            path, main = (
                _path(place, frame, name),
                _member(root, _path(place, frame, MAIN), "Group"),
            )
            try:
                node = _member(root, path, "Group")
                found = _form(node, file.path, path)
                if form and found[0] != form[0] and not _begins_acquisition(main):
                    raise FormatError(file.path, f"{found} differs from the first frame's", path)
            except FormatError as error:
                faults.append(error)
                waiting.append(frame)
                continue
            own = _items(node)
            if "ChipboardID" not in own and name != MAIN:
                own = _items(main) | own
            by_form.setdefault(form or found, {}).update(dict.fromkeys(waiting))
            form, waiting = found, []
            by_form.setdefault(form, {})[frame] = Items(1, own)
            advance(1)
    if faults:
        salvage_or_raise(faults, options.salvage, len(frames) - len(faults))
    by_form[form].update(dict.fromkeys(waiting))
    for (shape, dtype), members in by_form.items():
        kept = {frame: items for frame, items in members.items() if items is not None}
        nothing, digits = np.zeros(len(kept), np.int64), [frame[len("Frame_") :] for frame in kept]
        index = frame_index(
            nothing, nothing, label=list(map(int, digits)), width=list(map(len, digits))
        )
        source = _Frames(
            path=file.path, index=index, shape=shape, dtype=dtype, file=file, place=place, name=name
        )
        items, intact = Items.joined(list(kept.values()), file.path), None
        if options.salvage:
            rows = intact_frames(source, options.workers)
            places = np.flatnonzero([frame in kept for frame in members])
            intact = intact_among(places[rows], len(members))
            source, items = source.take(rows), items.take(rows)
        title = f"from {next(iter(kept))}" if len(by_form) > 1 else None
        yield Subframe(name, source, items, title, intact)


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
                    raise FormatError(self.path, f"the file is damaged: {error}", path) from None
        return frames
