"""Reading the groups of frames in an HDF5 file."""

import functools
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.frames.source import DenseSource, find_intact_frames, frame_index, mark_intact
from ...core.io import limits
from ...core.io.errors import FormatError, OptionError, salvage_or_raise
from ...core.io.files import DataFile, extension_of
from ...core.io.hdf5 import find_dataset, find_group, read_dataset
from ...core.options.given import Options
from ...core.plan.recording import Recording
from ...core.routes.reader import Reader, file_reader_for
from ...core.types import Array, PathLike
from ..pixet.items import Items
from ..pixet.subframes import MAIN, Subframe, choose_subframes, make_recordings, set_up_frames
from .nodes import FrameForm, begins_acquisition, read_form, read_items

if TYPE_CHECKING:
    import h5py

_FRAME_PREFIX = "Frame_"
_FRAME = re.compile(r"Frame_(?P<number>[0-9]{1,18})")
_MOST_GROUPS = 10_000
_DAMAGE_ERRORS = (ArithmeticError, LookupError, OSError, RuntimeError, TypeError, ValueError)
"""What h5py may raise for a damaged file."""

_ItemsByFrame = dict[str, Items | None]
"""The items of frames, by the name of the frame. A damaged frame has None."""


@dataclass(frozen=True)
class _HDF5Options:
    """The values of the options that the specification declares."""

    group: str | None


def _name_other_readers(filename: PathLike, cause: str) -> None:
    """Raise an error that names the other readers, if a file is an .h5 that is not Pixet's.

    HyperSpy sends every .h5 here.
    """
    if extension_of(filename) != "h5" or _has_frames(filename):
        return
    from rsciio import IO_PLUGINS

    names = [each["name"] for each in IO_PLUGINS if "h5" in each["file_extensions"]]
    others = ", ".join(name for name in names if name != "TimepixHDF5")
    advice = f"for another kind of file, give file_format= with one of {others}"
    raise FormatError(filename, f"{cause}; {advice}") from None


def _explain_foreign_options(read: Reader) -> Reader:
    """Let the refusal of another reader's option say that the file is not Pixet's."""

    @functools.wraps(read)
    def file_reader(filename: PathLike, *arguments: Any, **keywords: Any) -> Any:
        try:
            return read(filename, *arguments, **keywords)
        except OptionError:
            _name_other_readers(filename, "this is not a Pixet file")
            raise

    return file_reader


def _has_frames(filename: PathLike) -> bool:
    """Tell whether a file is readable HDF5 with any group of Pixet's frames."""
    with suppress(FormatError), _open_hdf5(DataFile.at(filename)) as root:
        return any(_find_frame_groups(root, str(filename)))
    return False


@_explain_foreign_options
@file_reader_for("TimepixHDF5", set_up_frames)
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read Pixet's frames from an HDF5 file: a signal for each subframe of each group."""
    file = DataFile.at(filename)
    subframes = []
    try:
        with _open_hdf5(file) as root:
            groups = _choose_groups(root, file, options.own_as(_HDF5Options).group)
            for place, frames in groups.items():
                subframes += _open_group(root, file, place, frames, options)
    except FormatError as error:
        _name_other_readers(filename, error.cause)
        raise
    return make_recordings("TimepixHDF5", filename, subframes, options)


def _choose_groups(root: "h5py.File", file: DataFile, wanted: str | None) -> dict[str, list[str]]:
    """Return the names of the frames in each group, or in the one that is wanted."""
    groups = dict(_find_frame_groups(root, file.path))
    if not groups:
        cause = "this is not a Pixet file: it has no Frame_0, Frame_1, ... groups"
        raise FormatError(file.path, cause)
    if wanted is None:
        return groups
    place = wanted.strip("/")
    if place not in groups:
        raise OptionError("group", f"there is no group {wanted!r} of frames, only {list(groups)}")
    return {place: groups[place]}


def _open_group(
    root: "h5py.File", file: DataFile, place: str, frames: list[str], options: Options
) -> list[Subframe]:
    """Return the subframes of one group, each with a title that tells it from the others."""
    by_subframe = _list_frames_by_subframe(root, place, frames, options.subframe, file.path)
    subframes = []
    for name, holding in by_subframe.items():
        label = name
        if by_subframe.keys() == {MAIN}:
            has_others = _list_subframes(root, _make_path(place, holding[0], MAIN))
            label = MAIN if has_others else ""
        for subframe in _open_subframes(root, file, place, holding, name, options):
            words = (Path(file.path).stem, place, label, subframe.title)
            subframes.append(replace(subframe, title=" ".join(filter(None, words))))
    return subframes


@contextmanager
def _open_hdf5(file: DataFile) -> Iterator["h5py.File"]:
    """Open a file as HDF5. Within the block, whatever h5py raises becomes a `FormatError`."""
    import h5py

    with file.open() as handle:
        try:
            # Through a handle HDF5 takes no lock, and can open no other file.
            with h5py.File(handle, "r") as root:
                yield root
        except FormatError:
            raise
        except _DAMAGE_ERRORS as error:
            raise FormatError(file.path, f"this is not a readable HDF5 file: {error}") from None


def _find_frame_groups(root: "h5py.File", filename: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the path of each group that has frames, with their names in numerical order."""
    groups = [("", root)]
    for place, group in groups:  # the list grows as subgroups are found
        numbers = {}
        for name in group:
            if match := _FRAME.fullmatch(name):
                numbers[name] = int(match["number"])
        if numbers:
            yield place, sorted(numbers, key=numbers.__getitem__)
        for name in group:
            if name not in numbers and (subgroup := find_group(group, name)):
                groups.append((f"{place}/{name}".strip("/"), subgroup))
        limits.require_at_most(len(groups), _MOST_GROUPS, "the number of groups", filename)
        limits.require_at_most(place.count("/"), limits.NESTING, "the depth of groups", filename)


def _make_path(place: str, frame: str, subframe: str) -> str:
    """Return the path in the file of a frame's subframe, given that of the group of frames."""
    if subframe == MAIN:
        return f"{place}/{frame}"
    return f"{place}/{frame}/SubFrames/{subframe}"


def _list_subframes(root: "h5py.File", frame_path: str) -> list[str]:
    """Return the names of the subframes that a frame has besides its main one."""
    subframes = find_group(root, f"{frame_path}/SubFrames")
    return list(subframes) if subframes else []


def _list_frames_by_subframe(
    root: "h5py.File", place: str, frames: list[str], wanted: str | None, filename: str
) -> dict[str, list[str]]:
    """Return for each subframe, or for the `wanted` one, the frames that should have it.

    The detector's mode decides the subframes, and an appended acquisition may have another mode. A
    frame that only lacks some of its subframes is listed for all, so that the loss is reported.
    """
    frames_by_subframe: dict[str, list[str]] = {}
    expected: list[str] = []
    for frame in frames:
        path = _make_path(place, frame, MAIN)
        names = _list_subframes(root, path)
        group = find_group(root, path)
        has_pixels = bool(names) or find_dataset(group, "Data") is not None
        lacks_subframes = bool(names) and set(names) < set(expected)
        if has_pixels and (not lacks_subframes or begins_acquisition(group)):
            expected = names
        offered = list(expected)
        if wanted or not expected:  # beside other subframes, the main one is read only on request
            offered.append(MAIN)
        for name in offered:
            frames_by_subframe.setdefault(name, []).append(frame)
    picked = [str(name) for name in choose_subframes(frames_by_subframe, wanted, filename)]
    return {name: frames_by_subframe[name] for name in picked}


def _open_subframes(
    root: "h5py.File", file: DataFile, place: str, frames: list[str], name: str, options: Options
) -> Iterator[Subframe]:
    """Yield the subframe `name` of `frames`: once for each shape and type that it has in them."""
    by_form = _group_by_form(root, file.path, place, frames, name, options)
    for form, members in by_form.items():
        readable = {frame: items for frame, items in members.items() if items is not None}
        source = _Frames(
            path=file.path,
            index=_make_index(list(readable)),
            shape=form.shape,
            dtype=form.dtype,
            file=file,
            place=place,
            name=name,
        )
        items = Items.joined(list(readable.values()), file.path)
        intact = None
        if options.salvage:
            rows = find_intact_frames(source, options.workers)
            positions = np.flatnonzero([frame in readable for frame in members])
            intact = mark_intact(positions[rows], len(members))
            source = source.take(rows)
            items = items.take(rows)
        title = None
        if len(by_form) > 1:
            first_frame = next(iter(readable))
            title = f"from {first_frame}"
        yield Subframe(name, source, items, title, intact)


def _group_by_form(
    root: "h5py.File", filename: str, place: str, frames: list[str], name: str, options: Options
) -> dict[FrameForm, _ItemsByFrame]:
    """Return the frames, with their items, in which the subframe `name` has each shape and type.

    A damaged frame goes with the intact one before it, or at the start with the first intact one.
    """
    by_form: dict[FrameForm, _ItemsByFrame] = {}
    faults = []
    previous: FrameForm | None = None
    damaged: _ItemsByFrame = {}  # since the last intact frame
    with options.workers.bar(filename, len(frames), "frame") as advance:
        for frame in frames:
            path = _make_path(place, frame, name)
            main = find_group(root, _make_path(place, frame, MAIN))
            try:
                group = find_group(root, path)
                form = read_form(group, filename, path)
                if previous and form.shape != previous.shape and not begins_acquisition(main):
                    cause = f"{tuple(form)} differs from the first frame's"
                    raise FormatError(filename, cause, path)
            except FormatError as error:
                faults.append(error)
                damaged[frame] = None
                continue
            items = read_items(group)
            if name != MAIN and "ChipboardID" not in items:
                items = read_items(main) | items  # the detector's items are with the main frame
            by_form.setdefault(previous or form, {}).update(damaged)
            damaged.clear()
            by_form.setdefault(form, {})[frame] = Items(1, items)
            previous = form
            advance(1)
    if faults:
        salvage_or_raise(faults, options.salvage, len(frames) - len(faults))
    if previous:
        by_form[previous].update(damaged)
    return by_form


def _make_index(frames: list[str]) -> Array:
    """Return an index from which the names of `frames` can be rebuilt, with any leading zeros."""
    digits = [frame.removeprefix(_FRAME_PREFIX) for frame in frames]
    no_offsets = np.zeros(len(frames), np.int64)  # only HDF5 knows where the pixels are
    return frame_index(
        starts=no_offsets,
        stops=no_offsets,
        label=[int(number) for number in digits],
        width=[len(number) for number in digits],
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class _Frames(DenseSource):
    """One subframe of the frames in a group. Its index comes from `_make_index`."""

    file: DataFile
    place: str
    """The path of the group in the file."""
    name: str
    """That of the subframe."""

    def read(self) -> Array:
        frames = np.empty((len(self), *self.shape), self.dtype)
        with _open_hdf5(self.file) as root:
            for frame, row in zip(frames, self.index, strict=True):
                digits = str(row["label"]).zfill(row["width"])
                path = _make_path(self.place, _FRAME_PREFIX + digits, self.name)
                try:
                    frame[:] = read_dataset(root[f"{path}/Data"]).reshape(self.shape)
                except OSError as error:
                    raise FormatError(self.path, f"the file is damaged: {error}", path) from None
        return frames
