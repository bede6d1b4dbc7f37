"""Reading the plain NXevent_data of another program, as events with times."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.events.decoded_index import EventPieces, index_timed_pieces
from ..core.events.decoder import Decoder
from ..core.events.detector import Detector
from ..core.events.times.triggers import Triggers
from ..core.frames.pieces import PieceFunction
from ..core.io import limits
from ..core.io.errors import FormatError
from ..core.io.files import DataFile
from ..core.io.hdf5 import read_dataset, require_readable
from ..core.options.given import Options
from ..core.plan.recording import Contents, FusedJob, Indexed, Recording, Unindexed
from ..core.signal import units
from ..core.signal.metadata import make_general_metadata
from ..core.types import Array, Columns, PathLike, Tree
from . import banks
from .banks import Numbering, find_field, read_attribute

if TYPE_CHECKING:
    import h5py

EVENTS_PER_PIECE = 2**18
_PICOSECOND = Fraction(1, 1000)
"""In ns."""
_FIELDS = ("event_id", "event_time_offset", "event_time_zero", "event_index")
_NO_COLUMNS = (*_FIELDS, "cue_index", "cue_timestamp_zero")
_TAKEN_NAMES = {"x", "y", "chip", "time", "tick", "pixel", "frame", "run", "cluster", "size"}
_TAKEN_NAMES |= {"value", "tot", "energy", "trigger", "delay", "time_in_pulse"}
"""The columns that have a meaning here, which another program's need not share."""


class _Span(NamedTuple):
    """The events of one piece, and the pulses that they belong to."""

    start: int
    stop: int
    pulse_firsts: Array
    """The first event of each pulse."""
    pulse_ticks: Array


@dataclass(frozen=True)
class _BankReader:
    """Turns a span of a bank's events into columns."""

    path: str
    ids: str
    offsets: str
    further: Mapping[str, str]
    """The dataset of each further column."""
    numbering: Numbering
    offset_unit: Fraction
    tick: Fraction
    salvage: bool

    def __call__(self, content: bytes, span: _Span) -> Columns:
        import h5py

        rows = slice(span.start, span.stop)
        with h5py.File(self.path, "r", locking=False) as file:
            ids = file[self.ids][rows]
            offsets = file[self.offsets][rows]
            events = {name: file[dataset][rows] for name, dataset in self.further.items()}
        places = self.numbering.locate(ids)
        self._require_all(places >= 0, ids, span, self.ids, "is not a pixel of the detector")
        is_time = _are_times(offsets, self.offset_unit / self.tick)
        self._require_all(is_time, offsets, span, self.offsets, "is not a possible time")

        ticks = _count_ticks(np.where(is_time, offsets, 0), self.offset_unit / self.tick)
        firsts = span.pulse_firsts.clip(min=span.start)
        pulse_ticks = np.repeat(span.pulse_ticks, np.diff(firsts, append=span.stop))
        # The decoder leaves out the events that lie outside the time axis or the detector.
        events["time"] = np.where(is_time, pulse_ticks + ticks, limits.TICKS)
        events["time_in_pulse"] = ticks * float(self.tick.numerator) / self.tick.denominator
        height, width = self.numbering.shape[-2:]
        rows_of_all_panels, x = np.divmod(places, width)
        events["chip"], events["y"] = np.divmod(rows_of_all_panels, height)
        events["x"] = np.where(places < 0, -1, x)
        return events

    def _require_all(
        self, is_sound: Array, values: Array, span: _Span, dataset: str, cause: str
    ) -> None:
        if not (self.salvage or is_sound.all()):
            row = int(is_sound.argmin())
            raise FormatError(self.path, f"{values[row]} {cause}", f"{dataset}[{span.start + row}]")


class _Bank(NamedTuple):
    """What is known of a bank before its events are read."""

    pieces: EventPieces
    triggers: Triggers
    header: Tree


def open_foreign(filename: PathLike, options: Options) -> Contents:
    """Return one bank of events. Its pulses are triggers, and the earliest is at time 0."""
    import h5py

    file = DataFile.at(filename)
    wanted = options.own.get("group")
    assert wanted is None or isinstance(wanted, str)
    try:
        with h5py.File(file.path, "r", locking=False) as opened:
            group = banks.choose_bank(opened, wanted, file.path)
            bank = _describe_bank(group, file, options.salvage)
    except FormatError:
        raise
    except (KeyError, OSError, OverflowError, RuntimeError, TypeError, ValueError) as error:
        raise FormatError(file.path, f"HDF5 cannot read it: {error}") from None

    def index(job: FusedJob | None, *, keep_events: bool) -> Indexed:
        source, _ = bank.pieces.index_timed_source(options.salvage, options.workers)
        unit = bank.header["units"].get("tot")
        measures = {name: replace(each, unit=unit) for name, each in source.measures.items()}
        recording = Recording(
            source=replace(source, triggers=bank.triggers, measures=measures),
            axes=source.detector.axes(),
            metadata=make_general_metadata(file.path, "Counts"),
            original_metadata={options.plugin.name: bank.header},
        )
        return Indexed(recording, job_ran=False)

    return Unindexed(guess=None, index=index)


def _describe_bank(group: h5py.Group, file: DataFile, salvage: bool) -> _Bank:
    path = file.path
    ids, offsets, zeros, index = (_require_field(group, name, path) for name in _FIELDS)
    if len(offsets) != len(ids):
        raise FormatError(path, f"it has {len(offsets)} times for {len(ids)} events", offsets.name)
    limits.require_at_most(len(zeros), limits.FRAMES, "the number of pulses", path, zeros.name)
    tick = _choose_tick(offsets, zeros, path)
    firsts = _read_index(index, len(zeros), len(ids), path)
    pulse_ticks, first_pulse = _read_pulses(zeros, tick, path)

    detector_group = banks.find_detector(group, ids)
    numbering = banks.read_numbering(group, detector_group, path)
    pitch = _read_pitch(detector_group)
    unit = "µm" if pitch else None
    detector = Detector(numbering.shape, pitch, unit, tick)
    further = _find_further_columns(group, len(ids), path)
    reader = _BankReader(
        path=path,
        ids=ids.name,
        offsets=offsets.name,
        further={name: dataset.name for name, dataset in further.items()},
        numbering=numbering,
        offset_unit=_read_time_unit(offsets, path),
        tick=tick,
        salvage=salvage,
    )
    spans = _divide(len(ids), firsts, pulse_ticks)
    position = ("chip", "y", "x") if detector.has_chip_axis else ("y", "x")
    columns = (*position, "time", "time_in_pulse", *further)
    decoder = Decoder(PieceFunction(file, reader, spans), columns, detector)
    no_bytes = np.zeros(len(spans), np.int64)
    header = {
        "group": group.name,
        "events": len(ids),
        "pulses": len(zeros),
        "first_pulse": first_pulse,
        "attributes": {name: read_attribute(group, name) for name in group.attrs},
        "units": {name: read_attribute(dataset, "units") for name, dataset in further.items()},
    }
    pieces = EventPieces(decoder, index_timed_pieces(no_bytes, no_bytes))
    return _Bank(pieces, _make_triggers(pulse_ticks), header)


def _require_field(group: h5py.Group, name: str, path: str) -> h5py.Dataset:
    dataset = find_field(group, name)
    if dataset is None:
        raise FormatError(path, f"{name} is missing, or in another file", group.name)
    is_time = "time" in name
    if dataset.ndim != 1 or dataset.dtype.kind not in ("iuf" if is_time else "iu"):
        wanted = "numbers" if is_time else "integers"
        raise FormatError(path, f"this is not a list of {wanted}", dataset.name)
    _require_stored(dataset, path)
    return dataset


def _require_stored(dataset: h5py.Dataset, path: str) -> None:
    """Refuse a dataset for which HDF5 would make up zeros."""
    try:
        require_readable(dataset)
    except OSError as error:
        raise FormatError(path, str(error), dataset.name) from None
    if dataset.size and not dataset.id.get_storage_size():
        raise FormatError(path, "its values were never written", dataset.name)


def _find_further_columns(group: h5py.Group, count: int, path: str) -> dict[str, h5py.Dataset]:
    """Return the other datasets that have a number for each event, by their columns' names."""
    columns = {}
    for name in group:
        dataset = None if name in _NO_COLUMNS else find_field(group, name)
        if dataset is None or dataset.shape != (count,) or dataset.dtype.kind not in "biuf":
            continue
        _require_stored(dataset, path)
        if name == "time_over_threshold" and dataset.dtype.kind != "b":
            columns["tot"] = dataset
        elif name in _TAKEN_NAMES:
            columns[f"stored_{name}"] = dataset
        else:
            columns[name] = dataset
    return columns


def _read_time_unit(dataset: h5py.Dataset, path: str) -> Fraction:
    """Return the unit of some times, in ns."""
    unit = read_attribute(dataset, "units")
    if not (isinstance(unit, str) and units.converts(unit, "ns")):
        raise FormatError(
            path, f"its attribute units is {unit!r}, which is not a unit of time", dataset.name
        )
    return Fraction(repr(units.convert(1.0, unit, "ns")))


def _choose_tick(offsets: h5py.Dataset, zeros: h5py.Dataset, path: str) -> Fraction:
    """Return 1 ns if all times are whole numbers of that, and otherwise 1 ps."""
    for dataset in (offsets, zeros):
        if dataset.dtype.kind == "f" or _read_time_unit(dataset, path).denominator > 1:
            return _PICOSECOND
    return Fraction(1)


def _are_times(values: Array, ticks_per_unit: Fraction) -> Array:
    """Tell which values are so small that the sum of two is a possible number of ticks."""
    most = float(limits.TICKS / ticks_per_unit) / 2
    with np.errstate(invalid="ignore"):  # a signalling NaN
        is_time: Array = np.abs(values.astype(np.float64)) < most
    return is_time


def _count_ticks(values: Array, ticks_per_unit: Fraction) -> Array:
    """Return times as the nearest whole ticks. Integers stay exact."""
    if values.dtype.kind != "f" and ticks_per_unit.denominator == 1:
        return values.astype(np.int64) * min(ticks_per_unit.numerator, limits.TICKS)
    ticks: Array = np.rint(values.astype(np.float64) * float(ticks_per_unit)).astype(np.int64)
    return ticks


def _read_index(dataset: h5py.Dataset, pulses: int, events: int, path: str) -> Array:
    """Return the first event of each pulse."""
    if len(dataset) not in (pulses, pulses + 1):
        raise FormatError(path, f"it has {len(dataset)} entries for {pulses} pulses", dataset.name)
    firsts = read_dataset(dataset).astype(np.int64)
    is_closed = len(firsts) > pulses  # some programs add the end of the last pulse
    rises = np.diff(firsts, prepend=0)
    if len(wrong := np.flatnonzero((firsts < 0) | (firsts > events) | (rises < 0))):
        row = wrong[0]
        cause = f"{firsts[row]} is outside the {events} events"
        if 0 <= firsts[row] <= events:
            cause = f"the index decreases from {firsts[row - 1]} to {firsts[row]}"
        raise FormatError(path, cause, f"{dataset.name}[{row}]")
    if events and (not pulses or firsts[0] > 0 or (is_closed and firsts[-1] < events)):
        raise FormatError(path, "some events belong to no pulse, and have no time", dataset.name)
    return firsts[:pulses]


def _read_pulses(dataset: h5py.Dataset, tick: Fraction, path: str) -> tuple[Array, Tree]:
    """Return the ticks from the earliest pulse to each one, and what the file says of that one."""
    ticks_per_unit = _read_time_unit(dataset, path) / tick
    times = read_dataset(dataset)
    if not len(times):
        return np.zeros(0, np.int64), {}
    with np.errstate(invalid="ignore", over="ignore"):
        rough = times.astype(np.float64)
        is_time = np.isfinite(rough)
        if is_time.all():
            is_time = _are_times(rough - rough.min(), ticks_per_unit)
    if not is_time.all():
        row = is_time.argmin()
        cause = f"{times[row]} is not a valid time, or is too long after the earliest pulse"
        raise FormatError(path, cause, f"{dataset.name}[{row}]")
    # Times since 1970 have too many digits for a float, so integers are subtracted as they are.
    times = rough if times.dtype.kind == "f" else times.astype(f"{times.dtype.kind}8")
    earliest = times.min()
    first_pulse = {name: read_attribute(dataset, name) for name in ("units", "offset")}
    return _count_ticks(times - earliest, ticks_per_unit), first_pulse | {"time": earliest.item()}


def _read_pitch(detector: h5py.Group | None) -> float | None:
    """Return the size of a pixel in µm, if the detector states one for both directions."""
    sizes = set()
    for name in ("x_pixel_size", "y_pixel_size"):
        dataset = None if detector is None else find_field(detector, name)
        if dataset is None or dataset.size != 1 or dataset.dtype.kind not in "iuf":
            return None
        unit = str(read_attribute(dataset, "units"))
        size = float(str(np.ravel(read_dataset(dataset))[0]))  # a float32 keeps its few digits
        if not (units.converts(unit, "um") and 0 < size < np.inf):
            return None
        sizes.add(units.convert(size, unit, "um"))
    return sizes.pop() if len(sizes) == 1 else None


def _divide(events: int, firsts: Array, pulse_ticks: Array) -> list[_Span]:
    spans = []
    for start in range(0, events, EVENTS_PER_PIECE):
        stop = min(start + EVENTS_PER_PIECE, events)
        pulses = slice(firsts.searchsorted(start, "right") - 1, firsts.searchsorted(stop))
        spans.append(_Span(start, stop, firsts[pulses], pulse_ticks[pulses]))
    return spans


def _make_triggers(pulse_ticks: Array) -> Triggers:
    order = np.argsort(pulse_ticks, kind="stable")
    columns = {
        "run": np.zeros(len(order), np.int64),
        "time": pulse_ticks[order],
        "edge": np.zeros(len(order), np.int64),
        "counter": order,
    }
    return Triggers(columns, edges=("pulse",))
