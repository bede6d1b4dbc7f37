"""Writing the HDF5 file of a store, in bounded memory."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import h5py
import numpy as np

from ..core.events.columns import concatenate, find_runs, row_count, take
from ..core.events.times.triggers import Triggers
from ..core.io import limits
from ..core.io.errors import FormatError
from ..core.io.files import DataFile
from ..core.io.workers import Workers
from ..core.signal.output import writing
from ..core.types import Array, Columns, PathLike
from ..exports.hdf5_guard import guarding_hdf5
from .chunks import CHUNK, append_chunk, create_column, pack_chunk, write_column
from .header import (
    EVENTS,
    FTOA_HIGH,
    OWN,
    SUBPIXEL_COLUMNS,
    TICKS_PER_TOA,
    TRIGGER_COLUMNS,
    VERSION,
    VERSION_ATTRIBUTE,
    Header,
)

_LONGEST_PULSE = 2**48
"""In ticks. Within it, a time in ns as a float64 tells its tick exactly."""
_UNITS = {"event_time_offset": "ns", "time": "ns", "energy": "keV"}
_NUMBERS_AT_ONCE = 2**20


@dataclass(frozen=True, kw_only=True, eq=False)
class Content:
    """All that goes into a store."""

    header: Header
    pieces: Iterable[Columns]
    """The events, on the grid of the subpixels. Those with times also have ``tick``."""
    list_frames: Callable[[], Columns] | None = None
    """For events in frames: returns the table of pulses, once all pieces have been taken."""
    triggers: Triggers | None = None
    files: dict[str, DataFile] = field(default_factory=dict)


class _Packed(NamedTuple):
    """One chunk of each dataset, and any pulses that it is cut into."""

    size: int
    chunks: dict[str, bytes]
    pulses: list[tuple[int, int, int, int]]
    """The events, the run, and the lowest and the highest tick of each."""


def save(filename: PathLike, content: Content, workers: Workers) -> None:
    """Write a store. If that fails, any old file stays as it was."""
    with writing(filename) as output:
        path = output.reserve()
        with guarding_hdf5(path) as guard, h5py.File(path, "w") as root:

            def stop_on_failure() -> Iterator[Columns]:
                for piece in content.pieces:
                    if guard.failure:
                        raise guard.failure
                    yield piece

            _write_groups(root, content.header)
            pulses = _write_events(root[EVENTS], content.header, stop_on_failure(), workers)
            if content.list_frames:
                pulses = content.list_frames()
            _write_pulses(root, content.header, pulses, filename)
            _write_rest(root[OWN], content, filename)


def _add_group(parent: h5py.Group, name: str, nexus_class: str = "NXcollection") -> h5py.Group:
    group = parent.create_group(name)
    group.attrs["NX_class"] = nexus_class
    return group


def _write_groups(root: h5py.File, header: Header) -> None:
    root.attrs[VERSION_ATTRIBUTE] = VERSION
    _add_group(root, "entry", "NXentry")
    instrument = _add_group(root, "entry/instrument", "NXinstrument")
    events = _add_group(root, EVENTS, "NXevent_data")
    _add_group(root, OWN)
    detector = _add_group(instrument, "detector", "NXdetector")
    detector["events"] = events  # without this link, scippnexus does not bin by pixel
    shape = tuple(header.shape)
    row_size = math.prod(shape[1:])
    step = min(shape[0], max(1, _NUMBERS_AT_ONCE // row_size))
    numbers = detector.create_dataset(
        "detector_number",
        shape,
        _choose_id_type(header),
        chunks=(step, *shape[1:]),
        shuffle=True,
        compression="gzip",
        compression_opts=1,
    )
    for start in range(0, shape[0], step):
        stop = min(start + step, shape[0])
        numbers[start:stop] = np.arange(start * row_size, stop * row_size).reshape(-1, *shape[1:])


def _choose_id_type(header: Header) -> type[np.unsignedinteger]:
    return np.uint32 if math.prod(header.shape) <= 2**32 else np.uint64


def _list_stored_types(header: Header) -> dict[str, np.dtype[np.generic]]:
    types: dict[str, np.dtype[np.generic]] = {"event_id": np.dtype(_choose_id_type(header))}
    types["event_time_offset"] = np.dtype(np.float64) if header.timed else np.dtype(np.float32)
    for name in header.stored_columns:
        dtype = np.dtype(header.columns.get(name, np.min_scalar_type(header.subpixels)))
        types[name] = np.dtype(np.uint8) if dtype.kind == "b" else dtype
    if "ftoa" in header.derived:
        types[FTOA_HIGH] = np.dtype(header.columns["ftoa"])
    return types


def _write_events(
    group: h5py.Group, header: Header, pieces: Iterator[Columns], workers: Workers
) -> Columns:
    """Write the datasets of events, and return the pulses of those that have times."""
    types = _list_stored_types(header)
    datasets = {name: create_column(group, name, dtype) for name, dtype in types.items()}
    for name in _UNITS.keys() & datasets.keys():
        datasets[name].attrs["units"] = _UNITS[name]
    pulses = []
    for packed in workers.map(partial(_pack, header), _cut_into_chunks(pieces)):
        for name, chunk in packed.chunks.items():
            append_chunk(datasets[name], chunk, packed.size)
        pulses += packed.pulses
    table = np.array(pulses, np.int64).reshape(-1, 4)
    return dict(zip(("events", "run", "low", "high"), table.T, strict=True))


def _cut_into_chunks(pieces: Iterator[Columns]) -> Iterator[list[Columns]]:
    """Yield the parts that make up each chunk."""
    parts = []
    room = CHUNK
    for piece in pieces:
        start = 0
        while start < row_count(piece):
            parts.append(take(piece, slice(start, start + room)))
            start += room
            room -= row_count(parts[-1])
            if not room:
                yield parts
                parts = []
                room = CHUNK
    if parts:
        yield parts


def _pack(header: Header, parts: list[Columns]) -> _Packed:
    events = dict(concatenate(parts))
    count = row_count(events)
    if header.subpixels > 1:
        for axis, name in SUBPIXEL_COLUMNS.items():
            events[axis], events[name] = np.divmod(events[axis].astype(np.int64), header.subpixels)
    positions: Columns = {
        name: events[name] for name in ("chip", "y", "x") if name in header.derived
    }
    events["event_id"] = header.detector.places(positions)
    if "ftoa" in header.derived:
        events[FTOA_HIGH] = events["ftoa"] // TICKS_PER_TOA
    offsets = np.zeros(count)
    pulses = []
    if header.timed:
        runs = events.get("run", np.zeros(count, np.int64))
        for first, last in pairwise([*find_runs(runs).firsts.tolist(), count]):
            for start, stop in _cut_pulse(events["tick"], first, last):
                ticks = events["tick"][start:stop]
                low = int(ticks.min())
                offsets[start:stop] = (ticks - low) * float(header.detector.tick)
                pulses.append((stop - start, int(runs[start]), low, int(ticks.max())))
    events["event_time_offset"] = offsets
    chunks = {}
    for name, dtype in _list_stored_types(header).items():
        chunks[name] = pack_chunk(events[name].astype(dtype, copy=False))
    return _Packed(count, chunks, pulses)


def _cut_pulse(ticks: Array, start: int, stop: int) -> list[tuple[int, int]]:
    """Return spans of rows, none of which lasts too long."""
    if int(ticks[start:stop].max()) - int(ticks[start:stop].min()) < _LONGEST_PULSE:
        return [(start, stop)]
    middle = (start + stop) // 2
    return _cut_pulse(ticks, start, middle) + _cut_pulse(ticks, middle, stop)


def _write_pulses(root: h5py.File, header: Header, pulses: Columns, filename: PathLike) -> None:
    counts = pulses["events"]
    if header.timed:
        if (pulses["low"] <= -limits.TICKS).any() or (pulses["high"] >= limits.TICKS).any():
            raise FormatError(filename, f"a time is over the limit of {limits.TICKS} ticks")
        starts = pulses["low"] * float(header.detector.tick)
    else:
        starts = pulses.get("starts", np.zeros(len(counts))) * 1e9
    write_column(root[EVENTS], "event_index", np.cumsum(counts) - counts)
    write_column(root[EVENTS], "event_time_zero", starts).attrs["units"] = "ns"
    group = _add_group(root[OWN], "pulses")
    for name, values in pulses.items():
        write_column(group, name, values)


def _write_rest(own: h5py.Group, content: Content, filename: PathLike) -> None:
    if triggers := content.triggers:
        for name, table in (("triggers", triggers.columns), ("failed_triggers", triggers.failed)):
            if table:
                group = _add_group(own, name)
                for column in TRIGGER_COLUMNS:
                    write_column(group, column, table[column])
    if content.files:
        group = _add_group(own, "files")
        for name, file in content.files.items():
            write_column(group, name, np.frombuffer(file.read_all(limits.TABLE_BYTES), np.uint8))
    text = content.header.encode()
    limits.require_at_most(len(text), limits.TABLE_BYTES, "the header's size", filename)
    write_column(own, "header", np.frombuffer(text, np.uint8))
