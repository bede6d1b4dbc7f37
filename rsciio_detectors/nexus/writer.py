"""Writing tables of events to a store."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import numpy as np

from ..core.events.columns import find_runs, take
from ..core.events.decoder import MEASURES
from ..core.events.source import Measure, TimedEvents
from ..core.events.writing import make_template, require_column, require_whole_numbers
from ..core.io import limits
from ..core.io.archives import find_reading_plugin
from ..core.io.errors import FormatError, OptionError, collecting_warnings
from ..core.io.workers import Workers
from ..core.signal.attached import remove_navigator
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import copy_of, get_item, make_general_metadata
from ..core.types import Array, Columns, PathLike, Tree
from .copying import (
    copy_file,
    describe_frames,
    describe_recording,
    list_axes,
    list_defaults,
    list_derived,
    list_frames,
    list_types,
    open_recording,
)
from .header import PLUGIN, Header
from .saving import Content, save
from .source import name_bounds

__all__ = ["copy_file", "find_lossless_upsampling", "list_defaults", "write_events"]

_FINEST_MOVIE = 4
_TICKS_PER_NS = 8000
"""For times of an unknown clock. Whole ps and the ticks of Timepix chips are whole ticks of it."""


def find_lossless_upsampling(facts: Tree, filename: PathLike) -> int:
    """Return the finest grid of a store that a movie can have."""
    steps = get_item(facts, f"original_metadata.{PLUGIN}.subpixels", 1)
    return math.gcd(steps, _FINEST_MOVIE)


def write_events(
    filename: PathLike,
    pieces: Iterator[Columns],
    like: Signal | PathLike | None,
    frame_shape: Any = None,
    upsampling: int = 1,
) -> None:
    """Write events that have frames or times. `upsampling` is the steps of y and x in a pixel."""
    first = next(pieces, None)
    if first is None:
        raise FormatError(filename, "there are no events and no columns to write")
    order = "time" if "time" in first else "frame"
    for name in ("y", "x", order):
        require_column(first, name, filename)
    limits.require_at_most(upsampling, limits.SUBPIXELS, "upsampling", filename)
    frames: Columns = {}
    if like is None or isinstance(like, Signal):
        template = make_template(like, frame_shape, filename)
        content = Content(header=_describe_table(first, template, upsampling, filename), pieces=())
    else:
        content, frames = _describe_like_file(first, like, upsampling, filename)
        if frame_shape is not None and list(frame_shape) != content.header.shape[-2:]:
            raise OptionError(
                "frame_shape", f"frame_shape={frame_shape} differs from that of like="
            )
    header = content.header
    checked = (_check_piece(piece, header, filename) for piece in chain([first], pieces))
    if header.timed:
        content = replace(content, pieces=checked)
    else:
        tally = _FrameTally(header, frames, filename)
        content = replace(content, pieces=map(tally.add, checked), list_frames=tally.finish)
    save(filename, content, Workers())


def _describe_table(first: Columns, like: Signal, subpixels: int, filename: PathLike) -> Header:
    """Return the header for events of which only an image is known."""
    has_chip_axis = "chip" in first and len(like.axes) > 2 and like.axes[-3].name == "chip"
    depth = 3 if has_chip_axis else 2
    measures = {}
    value_type = np.dtype(np.uint8)
    if name := next((name for name in MEASURES if name in first), None):
        value_type = np.promote_types(first[name].dtype, np.uint8)
        measure = asdict(Measure(name, MEASURES[name], is_whole=value_type.kind != "f"))
        measures = {"value": measure, name: measure}
    features = {"subpixel": subpixels > 1, "runs": "run" in first and "time" in first}
    metadata = copy_of(like.metadata) or make_general_metadata(filename, "Counts")
    remove_navigator(metadata)
    header = Header(
        source=None,
        features=[name for name, is_present in features.items() if is_present],
        columns=list_types(first, filename),
        derived=[name for name in list_derived(first, has_chip_axis) if name != "time"],
        shape=[axis.size for axis in like.axes[-depth:]],
        tick=[1, _TICKS_PER_NS],
        subpixels=subpixels,
        measures=measures,
        axes=list_axes(like.axes[-depth:]),
        metadata=metadata,
        original_metadata=like.original_metadata,
    )
    if "time" in first:
        timed = {"value_type": value_type.str, "disorder": 0, "fault": None, "triggers": None}
        return replace(header, timed=timed)
    scan = like.axes[:-depth]
    count = int(np.prod([axis.size for axis in scan]))
    framed: Tree = {"frames": count, "per_frame": [], "figure": None, "bounds": {}}
    framed |= {"was_saved": False, "saved_type": None}
    return replace(header, framed=framed, navigation_axes=list_axes(scan) or None)


def _describe_like_file(
    first: Columns, like: PathLike, subpixels: int, filename: PathLike
) -> tuple[Content, Columns]:
    """Return all but the events for a store like a file of events, and its table of frames."""
    plugin = find_reading_plugin(like)
    assert plugin is not None
    with collecting_warnings(), open_recording(like, plugin, {}) as recording:
        header = describe_recording(recording, plugin, first, subpixels, filename)
    needed = {"time" if header.timed else "frame"}
    needed |= {measure["column"] for measure in header.measures.values()}
    if len(header.shape) == 3:
        needed.add("chip")
    if needed - first.keys() or ("time" in first and not header.timed):
        cause = f"these are not the columns of {like}; give like= its loaded signal instead"
        raise OptionError("like", cause)
    if isinstance(recording.source, TimedEvents):
        if "energy" in first and "calibration" in header.features:
            header.measures["energy"] = asdict(Measure("energy", "Energy", "keV", is_whole=False))
        return Content(header=header, pieces=(), triggers=recording.source.triggers), {}
    header = replace(header, framed=describe_frames(recording))
    return Content(header=header, pieces=()), list_frames(recording)


def _check_piece(piece: Columns, header: Header, filename: PathLike) -> Columns:
    """Return the events in the types of the first piece, and with the ticks of any times."""
    if piece.keys() != header.columns.keys():
        raise FormatError(filename, "all pieces of events must have the same columns")
    checked = {}
    for name, dtype in header.columns.items():
        values = require_column(piece, name, filename)
        with np.errstate(all="ignore"):
            checked[name] = values.astype(dtype, copy=False)
        if values.dtype != dtype and not np.array_equal(checked[name], values, equal_nan=True):
            raise FormatError(filename, f"{name} must fit {dtype}, its type in the first piece")
    *chips, height, width = header.detector.grid(header.subpixels)
    sizes = {"y": height, "x": width, "run": limits.RUNS, "frame": limits.FRAMES}
    if chips:
        sizes["chip"] = chips[0]
    for name in sizes.keys() & set(header.derived):
        checked[name] = require_whole_numbers(checked[name], 0, sizes[name] - 1, name, filename)
    if header.timed:
        checked["tick"] = _find_ticks(checked["time"], header, filename)
    return checked


def _find_ticks(times: Array, header: Header, filename: PathLike) -> Array:
    numerator, denominator = header.tick
    ticks = np.rint(times.astype(np.float64) * denominator / numerator)
    if not (np.abs(ticks) < limits.TICKS).all():
        longest = limits.TICKS * numerator // denominator
        raise FormatError(filename, f"times must be finite, and less than {longest} ns")
    if "time" in header.derived and (ticks * numerator / denominator != times).any():
        cause = (
            "the times are not whole ticks of the clock of like=; give its loaded signal instead"
        )
        raise FormatError(filename, cause)
    return ticks.astype(np.int64)


class _FrameTally:
    """Counts the events of each frame while they are written, and bounds what a pixel can hold."""

    def __init__(self, header: Header, known: Columns, filename: PathLike) -> None:
        self._header = header
        self._known = known
        self._filename = filename
        self._frames = [np.zeros(0, np.int64)]
        self._counts = [np.zeros(0, np.int64)]
        self._sums: list[Array] = [np.zeros(0)]
        self._latest = 0
        self._has_negatives = False

    def add(self, piece: Columns) -> Columns:
        """Count a piece, and return it in the order of its frames and clusters."""
        if not len(piece["frame"]):
            return piece
        keys = [piece[name] for name in ("cluster", "frame") if name in piece]
        piece = take(piece, np.lexsort(keys))
        frames = piece["frame"]
        if frames[0] < self._latest:
            cause = "pieces of events must come in the order of their frames"
            raise FormatError(self._filename, cause)
        self._latest = int(frames[-1])
        labels, firsts = find_runs(frames)
        values = np.zeros(len(frames))
        if measure := self._header.measures.get("value"):
            values = np.nan_to_num(piece[measure["column"]].astype(np.float64), posinf=0, neginf=0)
            if measure["is_whole"] and (values != np.floor(values)).any():
                cause = (
                    "the values are not whole numbers, unlike those of like=; give its loaded "
                    "signal"
                )
                raise FormatError(self._filename, cause)
        self._has_negatives |= bool((values < 0).any())
        self._frames.append(frames[firsts])
        self._counts.append(np.bincount(labels))
        self._sums.append(np.bincount(labels, np.abs(values)))
        return piece

    def finish(self) -> Columns:
        """Complete the header in place, and return the table of pulses."""
        framed = self._header.framed
        assert framed is not None
        count = framed["frames"]
        if self._latest >= count and (self._known or self._header.navigation_axes):
            cause = f"there are events in frame {self._latest}, and like= has {count} frames"
            raise FormatError(self._filename, cause)
        count = framed["frames"] = max(count, self._latest + 1)
        frames = np.concatenate(self._frames)
        counts = np.bincount(frames, np.concatenate(self._counts), count).astype(np.int64)
        sums = np.bincount(frames, np.concatenate(self._sums), count)
        value_type = np.dtype(np.int16) if self._has_negatives else np.dtype(np.uint8)
        for counting in (False, True):
            framed["bounds"][name_bounds(False, counting)] = ["|u1", max(1, int(counts.max()))]
            framed["bounds"][name_bounds(True, counting)] = [
                value_type.str,
                max(1, int(sums.max())),
            ]
        pulses = self._known or {"frame": np.arange(count)}
        if counts[pulses["frame"]].sum() != counts.sum():
            raise FormatError(
                self._filename, "there are events in a frame that is lost in the file of like="
            )
        return pulses | {"events": counts[pulses["frame"]]}
