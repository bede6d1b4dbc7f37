"""Opening a store: its header and its index, and none of its events."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.events.source import PixelBounds
from ..core.events.times.triggers import Triggers
from ..core.frames.source import frame_index, mark_intact
from ..core.io import limits
from ..core.io.errors import FormatError
from ..core.io.files import DataFile
from ..core.io.hdf5 import find_group
from ..core.plan.recording import Recording
from ..core.signal.axes import Axis, Role
from ..core.signal.json_values import parse_dtype
from ..core.signal.metadata import copy_of, get_item, make_storable, set_item
from ..core.signal.sidecar import Sidecar
from ..core.types import Array, Columns, Tree
from .chunks import Column
from .header import (
    EVENTS,
    OWN,
    PLUGIN,
    SUBPIXEL_COLUMNS,
    TRIGGER_COLUMNS,
    VERSION,
    VERSION_ATTRIBUTE,
    Header,
)
from .source import StoredFrameEvents, StoredHits, name_bounds

if TYPE_CHECKING:
    import h5py

_FILE_NAME = "General.original_filename"
_FAULTS = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)
"""What h5py raises for damage beside OSError, and what an unsound header leads to."""


@contextmanager
def open_store(file: DataFile) -> Iterator[Store | None]:
    """Give the store, or None for an HDF5 file of another program."""
    import h5py

    with file.open() as handle:
        try:
            with h5py.File(handle, "r") as root:
                yield Store(file, root, _read_header(root, file)) if _is_store(root, file) else None
        except FormatError:
            raise
        except OSError as error:
            cause = f"it is truncated, damaged or not an HDF5 file: {error}"
            place = f"byte {file.size}" if "truncated" in str(error) else None
            raise FormatError(file.path, cause, place) from None
        except _FAULTS as error:
            raise FormatError(file.path, f"the store is damaged: {error!r}", OWN) from None


def _is_store(root: h5py.File, file: DataFile) -> bool:
    if VERSION_ATTRIBUTE not in root.attrs:
        if find_group(root, OWN) is not None:
            raise FormatError(file.path, "the store's version is missing", VERSION_ATTRIBUTE)
        return False
    attribute = root.attrs.get_id(VERSION_ATTRIBUTE)
    if attribute.dtype.kind not in "iu" or attribute.shape != ():
        raise FormatError(file.path, "the version is not a whole number", VERSION_ATTRIBUTE)
    if (version := root.attrs[VERSION_ATTRIBUTE]) != VERSION:
        cause = f"the store has version {version}, which needs a later rsciio-detectors"
        raise FormatError(file.path, cause)
    return True


def _read_header(root: h5py.File, file: DataFile) -> Header:
    text = Column.find(find_group(root, OWN), f"{OWN}/header", file)
    limits.require_at_most(text.size, limits.TABLE_BYTES, "the header's size", file.path)
    return Header.decode(text.read_all().tobytes(), file.path)


@dataclass(frozen=True, eq=False)
class Store:
    """A store that is open."""

    file: DataFile
    root: h5py.File
    header: Header
    _groups: dict[str, h5py.Group | None] = field(default_factory=dict)
    """Walking each path anew would take a tenth of the time of loading one frame."""

    def find(self, name: str, kinds: str = "iuf", size: int | None = None) -> Column:
        """Return a dataset, whose type is of one of NumPy's `kinds`."""
        folder, _, _ = name.rpartition("/")
        if folder not in self._groups:
            self._groups[folder] = find_group(self.root, folder)
        column = Column.find(self._groups[folder], name, self.file)
        if column.dtype.kind not in kinds:
            raise FormatError(self.file.path, f"its type cannot be {column.dtype}", name)
        if size not in (None, column.size):
            raise FormatError(self.file.path, f"it has {column.size} values, not {size}", name)
        return column

    def read_recording(self) -> Recording:
        """Return all that the store holds, with its events unread."""
        header = self.header
        node = {"version": VERSION, "source": header.source or "", "subpixels": header.subpixels}
        metadata = copy_of(header.metadata)
        node["source_file"] = get_item(metadata, _FILE_NAME, "")
        set_item(metadata, _FILE_NAME, make_storable(os.path.basename(self.file.path)))
        navigation_axes = None
        if header.navigation_axes is not None:
            navigation_axes = _make_axes(header.navigation_axes)
        facts: Tree = {
            "axes": _make_axes(header.axes),
            "navigation_axes": navigation_axes,
            "metadata": metadata,
            "original_metadata": header.original_metadata | {PLUGIN: node},
            "length_unit": header.length_unit,
        }
        if header.timed is not None:
            return Recording(source=self._make_hits(header.timed), **facts)
        assert header.framed is not None
        return self._record_frames(header.framed, facts)

    def _require(self, is_sound: Array, name: str, cause: str, row: str = "pulse") -> None:
        if not is_sound.all():
            raise FormatError(self.file.path, cause, f"{name}, {row} {is_sound.argmin()}")

    def _read_pulses(self, name: str, count: int, kinds: str = "i") -> Array:
        return self.find(f"{OWN}/pulses/{name}", kinds, count).read_all()

    def _describe_source(self) -> Tree:
        """Return the fields that both kinds of source have."""
        header = self.header
        datasets = {"event_id": self.find(f"{EVENTS}/event_id", "u")}
        total = datasets["event_id"].size
        for name in header.stored_columns:
            kinds = "u" if name in SUBPIXEL_COLUMNS.values() else "iuf"
            datasets[name] = self.find(f"{EVENTS}/{name}", kinds, total)
        if header.timed is not None:
            datasets["event_time_offset"] = self.find(f"{EVENTS}/event_time_offset", "f", total)

        name = f"{EVENTS}/event_index"
        firsts = self.find(name, "i")
        limits.require_at_most(firsts.size, limits.FRAMES, "the number of pulses", self.file.path)
        edges = np.append(firsts.read_all(), total)
        self._require(edges[:1] == 0, name, "the index does not begin at 0")
        self._require(edges <= total, name, f"the index exceeds the {total} events")
        self._require(np.append(True, edges[1:] >= edges[:-1]), name, "the index decreases")
        counts = self._read_pulses("events", firsts.size)
        self._require(np.diff(edges) == counts, name, "the index contradicts the pulse's size")
        return {
            "path": self.file.path,
            "index": frame_index(edges[:-1], edges[1:]),
            "detector": header.detector,
            "measures": header.make_measures(),
            "datasets": datasets,
            "types": header.columns,
            "stored_shape": tuple(header.shape),
            "steps": header.subpixels,
        }

    def _make_hits(self, timed: Tree) -> StoredHits:
        fields = self._describe_source()
        starts = fields["index"]["start"]
        stops = fields["index"]["stop"]
        run, low, high = (self._read_pulses(name, len(starts)) for name in ("run", "low", "high"))
        self._require((run >= 0) & (run <= limits.RUNS), f"{OWN}/pulses", "the run is impossible")
        is_sound = (low > -limits.TICKS) & (low <= high) & (high < limits.TICKS)
        self._require(is_sound, f"{OWN}/pulses", "the range of times is impossible")
        fields["index"] = frame_index(
            starts, stops, run=run, events=stops - starts, low=low, high=high, earliest=0, latest=0
        )
        fault = None
        if timed["fault"]:
            fault = FormatError(self.file.path, *timed["fault"])
        return StoredHits(
            value_type=parse_dtype(timed["value_type"]),
            disorder=int(timed["disorder"]),
            fault=fault,
            triggers=timed["triggers"] and self._read_triggers(timed["triggers"]),
            is_index_stated=True,
            **fields,
        )

    def _read_triggers(self, items: Tree) -> Triggers:
        edges = tuple(map(str, items["edges"]))
        steps = int(items["steps_per_tick"])
        period = items["counter_period"]
        if steps < 1 or (period is not None and period < 1):
            raise ValueError("the triggers' steps and period must be positive")
        failed = None
        if items["has_failed"]:
            failed = self._read_trigger_table(f"{OWN}/failed_triggers", len(edges))
        columns = self._read_trigger_table(f"{OWN}/triggers", len(edges))
        run = columns["run"]
        time = columns["time"]
        rises = (run[1:] > run[:-1]) | ((run[1:] == run[:-1]) & (time[1:] >= time[:-1]))
        self._require(np.append(True, rises), f"{OWN}/triggers", "the times decrease", "trigger")
        return Triggers(columns, edges, steps, period, failed)

    def _read_trigger_table(self, group: str, edges: int) -> Columns:
        count = self.find(f"{group}/time").size
        table = {
            key: self.find(f"{group}/{key}", "iu", count).read_all() for key in TRIGGER_COLUMNS
        }
        is_sound = (table["edge"] >= 0) & (table["edge"] < edges)
        is_sound &= (table["run"] >= 0) & (table["run"] <= limits.RUNS)
        self._require(is_sound, group, "the edge or the run is impossible", "trigger")
        return table

    def _record_frames(self, framed: Tree, facts: Tree) -> Recording:
        fields = self._describe_source()
        index = fields["index"]
        count = int(framed["frames"])
        limits.require_at_most(count, limits.FRAMES, "the number of frames", self.file.path)
        if not len(index):
            raise FormatError(self.file.path, "the file holds no frames")
        numbers = self._read_pulses("frame", len(index))
        is_sound = (np.diff(numbers, prepend=-1) > 0) & (numbers < count)
        self._require(is_sound, f"{OWN}/pulses/frame", "the frame's number is impossible")
        figures = self._read_pulses("figure", len(index)) if framed["figure"] else 0
        fields["index"] = frame_index(index["start"], index["stop"], number=numbers, figure=figures)
        bounds = {}
        for name in (name_bounds(a, b) for a in (False, True) for b in (False, True)):
            least_type, peak = framed["bounds"][name]
            bounds[name] = PixelBounds(parse_dtype(least_type), int(peak))
        source = StoredFrameEvents(
            bounds=bounds,
            figure=framed["figure"],
            counted=str(self.header.counted),
            least_columns=tuple(self.header.least_columns),
            **fields,
        )
        per_frame: dict[str, Any] = {}
        for name in {"starts", "durations", "doses"}.intersection(framed["per_frame"]):
            per_frame[name] = self._read_pulses(name, len(index), "iuf")
        recording = Recording(
            source=source, intact=mark_intact(numbers, count), **facts, **per_frame
        )
        scan = recording.navigation_axes
        if scan is not None and math.prod(axis.size for axis in scan) != count:
            raise ValueError("the axes do not fit the number of frames")
        if not framed["was_saved"]:
            return recording
        # The source's sidecar also stated the type of the frames.
        dtype = parse_dtype(framed["saved_type"]) if framed["saved_type"] else None
        axes = [*(scan or []), *recording.axes]
        return replace(
            recording, sidecar=Sidecar(self.file.path, dtype, axes, facts["metadata"], {}, {})
        )


def _make_axes(items: list[Tree]) -> list[Axis]:
    if not all(type(axis["size"]) is int and axis["size"] > 0 for axis in items):
        raise ValueError("the axes have no valid sizes")
    axes = []
    for item in items:
        role = Role[item["role"].upper()] if item["role"] else None
        axes.append(replace(Axis.from_dict(item, item["size"]), role=role))
    return axes
