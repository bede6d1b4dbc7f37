"""Writing EER movies."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise
from typing import BinaryIO

import numpy as np

from ..core.events.writing import (
    Frames,
    StoredTemplate,
    check_positions,
    frames_of_events,
    frames_of_images,
    keep_columns,
    make_template,
    with_frames,
)
from ..core.io import limits
from ..core.io.errors import FormatError, warn
from ..core.io.files import extension_of
from ..core.options.kinds import one_of
from ..core.options.signatures import writer
from ..core.signal import units
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import (
    DETECTOR,
    copy_of,
    get_item,
    get_number,
    is_number,
    set_item,
    start_of,
    table,
    to_format,
)
from ..core.signal.output import writing
from ..core.types import Array, Columns, PathLike, Tree
from .container import (
    ASCII,
    BIGTIFF_HEADER_BYTES,
    BIGTIFF_OFFSET_BYTES,
    DERIVED_MARK,
    EER_7_BITS,
    EER_STATED_BITS,
    LONG,
    LONG8,
    SHORT,
    UNDEFINED,
    Entry,
    Tag,
    locate_link,
    pack_directory,
    pack_header,
)
from .items import Item, Items, flatten_tree, render_items
from .source import MOST_AGREED_SUBPIXEL_BITS

_ROOM_FOR_TOTALS = 512
"""The bytes by which the acquisition's XML may grow once all frames are counted."""
_ALIGNMENT = 8
_SOFTWARE = DERIVED_MARK.ljust(4 * _ALIGNMENT, b"\0")
_RUN_BITS = 7
_LONGEST_RUN = 2**_RUN_BITS - 1
_MOST_EVENT_BITS = _RUN_BITS + 2 * MOST_AGREED_SUBPIXEL_BITS
_SPARE_WORDS = 8
_BLACK_IS_ZERO = 1
_ORIENTATIONS = range(1, 9)
_DERIVED_FROM_DOSE = ("meanDoseRate", "coincidenceCompensatedDose")


@writer
def file_writer(
    filename: PathLike, signal: Tree, *, sidecar: bool = True, progress: bool | None = None
) -> None:
    """Write images of zeros and ones as an EER movie."""
    checked = Signal.from_dict(signal, filename)
    checked.require_images(filename)
    with writing(filename, progress) as output:
        movie = _MovieFile(output.open(), filename, checked, first_frame=0, upsampling=1)
        for frames in frames_of_images(output, checked.data):
            values = frames.columns["value"]
            refused = values[values != 1]
            if len(refused):
                raise FormatError(
                    filename,
                    f"EER holds 0 or 1 events in each pixel of a frame, not {refused[0]}; save "
                    "sums and counts as deep, den or hspy",
                )
            movie.add_frames(frames)
        movie.finish()
        if sidecar:
            output.add_sidecar(checked)


def write_events(
    filename: PathLike,
    pieces: Iterator[Columns],
    like: Signal | None,
    *,
    frame_shape: tuple[int, int] | None = None,
    upsampling: int = 1,
    first_frame: int = 0,
    last_frame: int | None = None,
    sidecar: bool = True,
) -> None:
    """Write events whose positions are on the grid of `upsampling`."""
    one_of(upsampling, (1, 2, 4), "upsampling")
    model = make_template(like, frame_shape, filename)
    pieces = keep_columns(map(_drop_values_of_one, pieces), ("frame", "y", "x"))
    grid_shape = [side * upsampling for side in model.frame_shape]
    with writing(filename) as output:
        movie = _MovieFile(output.open(), filename, model, first_frame, upsampling)
        for frames in frames_of_events(pieces, filename, first_frame, last_frame, like):
            checked = check_positions(frames.columns, grid_shape, filename)
            movie.add_frames(Frames(frames.first, frames.count, checked))
        movie.finish()
        if sidecar and like:
            saved = with_frames(like, first_frame, movie.frames)
            output.add_sidecar(movie.correct_dose(saved), typed=isinstance(like, StoredTemplate))


def _drop_values_of_one(events: Columns) -> Columns:
    """Return events without a ``value`` that is always 1, as that of every event in EER is."""
    if "value" in events and (events["value"] == 1).all():
        return {name: values for name, values in events.items() if name != "value"}
    return events


def find_lossless_upsampling(like: Tree, filename: PathLike) -> int:
    """Return the upsampling at which the events of the movie `like` are copied without loss."""
    bits = get_item(like, "original_metadata.EER.bits")
    if bits["x"] != bits["y"] or bits["x"] > MOST_AGREED_SUBPIXEL_BITS:
        cause = f"sub-pixel depths of {bits['x']} and {bits['y']} bits cannot be written"
        raise FormatError(filename, cause)
    return int(2 ** bits["x"])


def _warn_if_relion_misreads(shape: tuple[int, int], compression: int) -> None:
    height, width = shape
    if height != width:
        return
    if width == 4096 and compression == EER_STATED_BITS:
        reason = "it assumes 2048 x 2048 frames for 65002; write with upsampling=1 or 4"
    elif width == 2048 and compression == EER_7_BITS:
        reason = "it assumes 4096 x 4096 frames for 65001; write events with upsampling=2"
    elif width == 8192:
        reason = "it does not support frames of that size; write fractions as MRC or TIFF"
    else:
        return
    warn(f"RELION would misread compression {compression} at {height} x {width}: {reason}")


def _collect_frame_items(signal: Signal) -> Items:
    """Return the items of the movie that a signal came from, if they have a value per frame."""
    columns = flatten_tree(get_item(signal.original_metadata, "EER.frames"))
    items = {}
    for name, (values, unit) in columns.items():
        if np.shape(values) != (signal.frames,):
            continue
        if hasattr(values, "dask"):  # computed once, and not for each frame
            values = np.asarray(values)
        items[name] = Item(values, unit)
    return items


class _MovieFile:
    """A BigTIFF file that grows by a directory, its XML and its strip for each frame."""

    def __init__(
        self,
        handle: BinaryIO,
        filename: PathLike,
        signal: Signal,
        first_frame: int,
        upsampling: int,
    ) -> None:
        if extension_of(filename) == "gain":
            raise FormatError(filename, "gain references are read-only; save the image as tif")
        limits.require_frame_shape(signal.frame_shape, filename)
        self.frames = 0
        self._events = 0
        self._handle = handle
        self._filename = filename
        self._signal = signal
        self._first_frame = first_frame
        self._upsampling = upsampling
        if upsampling == 2:
            self._compression = EER_STATED_BITS
            self._subpixel_bits = 1
        else:
            self._compression = EER_7_BITS
            self._subpixel_bits = 2
        _warn_if_relion_misreads(signal.frame_shape, self._compression)
        self._period = signal.period() or signal.exposure()
        self._start = start_of(signal.metadata)
        self._delay = float(signal.starts()[0]) if signal.period() else 0.0
        orientation = get_item(signal.metadata, f"{DETECTOR}.orientation")
        self._orientation = int(orientation) if orientation in _ORIENTATIONS else 1
        self._frame_items = _collect_frame_items(signal)
        self._first_entries: list[Entry] = []
        self._last_link = 0

        # The totals are known last, but belong at the start, where a truncated file still has them.
        room = len(self._render_acquisition()) + _ROOM_FOR_TOTALS
        self._acquisition_room = room // _ALIGNMENT * _ALIGNMENT
        self._software_offset = BIGTIFF_HEADER_BYTES + self._acquisition_room
        header = pack_header(first_directory=self._software_offset + len(_SOFTWARE))
        handle.write(header + bytes(self._acquisition_room) + _SOFTWARE)

    def add_frames(self, frames: Frames) -> None:
        """Append frames, whose events may be in any order within each."""
        height, width = self._signal.frame_shape
        size = height * width
        y, subpixel_y = np.divmod(frames.columns["y"], self._upsampling)
        x, subpixel_x = np.divmod(frames.columns["x"], self._upsampling)
        places = frames.columns["frame"] * size + y * width + x
        codes = np.zeros(len(places), np.int64)  # just past the centre of the pixel
        if self._upsampling > 1:
            top_bit = self._upsampling // 2  # inverting it counts from the pixel's centre
            codes = (subpixel_y ^ top_bit) << self._subpixel_bits
            codes |= subpixel_x ^ top_bit
        if (places[1:] <= places[:-1]).any():
            order = np.argsort(places, kind="stable")
            places = places[order]
            codes = codes[order]
            repeated = places[1:][places[1:] == places[:-1]]
            if len(repeated):
                cause = "two events lie in one pixel, and EER holds only one"
                number = frames.first + repeated[0] // size
                raise FormatError(self._filename, cause, f"frame {number}")
        edges = np.searchsorted(places, np.arange(frames.count + 1) * size)
        for frame, (start, stop) in enumerate(pairwise(edges)):
            self._add_frame(places[start:stop] - frame * size, codes[start:stop])

    def _add_frame(self, pixels: Array, codes: Array) -> None:
        """Append one frame, given its rising flat pixels and their sub-pixel codes."""
        strip = self._encode_strip(pixels, codes)
        xml = self._render_frame(dose=len(pixels) / math.prod(self._signal.frame_shape))
        entries = self._list_image_entries(strip.nbytes)
        is_first = self.frames == 0
        if is_first:
            entries.append(Entry(Tag.ACQUISITION, UNDEFINED, 0, 0))  # `finish` fills it in
        if is_first and "Companion" in self._signal.original_metadata:
            entries.append(Entry(Tag.SOFTWARE, ASCII, len(DERIVED_MARK), self._software_offset))

        # Two more entries will say where the XML and the strip are, which follow the directory.
        directory_offset = self._handle.tell()
        self._last_link = locate_link(directory_offset, entry_count=len(entries) + 2)
        xml_offset = self._last_link + BIGTIFF_OFFSET_BYTES
        xml_end = xml_offset + len(xml)
        strip_offset = (xml_end + _ALIGNMENT - 1) // _ALIGNMENT * _ALIGNMENT
        entries.append(Entry(Tag.FRAME, UNDEFINED, len(xml), xml_offset))
        entries.append(Entry(Tag.STRIP_OFFSETS, LONG8, 1, strip_offset))
        if is_first:
            self._first_entries = entries

        directory = pack_directory(entries, next_directory=strip_offset + strip.nbytes)
        self._handle.write(directory + xml + bytes(strip_offset - xml_end))
        self._handle.write(strip.data)
        self.frames += 1
        self._events += len(pixels)

    def _encode_strip(self, pixels: Array, codes: Array) -> Array:
        """Return the bitstream of a frame, as 32-bit words."""
        from . import kernels

        size = math.prod(self._signal.frame_shape)
        most_escapes = size // _LONGEST_RUN
        most_bits = _MOST_EVENT_BITS * len(pixels) + _RUN_BITS * most_escapes
        words = np.zeros(most_bits // 32 + _SPARE_WORDS, "<u4")
        used = kernels.encode(pixels, codes, size, 2 * self._subpixel_bits, words)
        # imagecodecs refuses odd lengths, and the vendor's reader looks 8 bytes ahead.
        return words[: used + used % 2 + 2]

    def _list_image_entries(self, strip_bytes: int) -> list[Entry]:
        """Return the entries of a frame's directory that hold no offsets."""
        height, width = self._signal.frame_shape
        shorts = {
            Tag.COMPRESSION: self._compression,
            Tag.PHOTOMETRIC: _BLACK_IS_ZERO,
            Tag.ORIENTATION: self._orientation,
        }
        if self._compression == EER_STATED_BITS:
            shorts[Tag.RUN_BITS] = _RUN_BITS
            shorts[Tag.X_BITS] = self._subpixel_bits
            shorts[Tag.Y_BITS] = self._subpixel_bits
        longs = {Tag.WIDTH: width, Tag.HEIGHT: height, Tag.ROWS_PER_STRIP: height}
        entries = [Entry(tag, SHORT, 1, value) for tag, value in shorts.items()]
        entries += [Entry(tag, LONG, 1, value) for tag, value in longs.items()]
        entries.append(Entry(Tag.STRIP_BYTES, LONG8, 1, strip_bytes))
        return entries

    def finish(self) -> None:
        """Write the acquisition's metadata, and end the chain of directories."""
        xml = self._render_acquisition()
        entries = [entry for entry in self._first_entries if entry.tag != Tag.ACQUISITION]
        entries.append(Entry(Tag.ACQUISITION, UNDEFINED, len(xml), BIGTIFF_HEADER_BYTES))
        directory = pack_directory(entries, next_directory=0)
        self._handle.seek(BIGTIFF_HEADER_BYTES)
        self._handle.write(xml.ljust(self._acquisition_room, b"\0") + _SOFTWARE)
        self._handle.write(directory[:-BIGTIFF_OFFSET_BYTES])  # its link stays as it is
        self._handle.seek(self._last_link)
        self._handle.write(bytes(BIGTIFF_OFFSET_BYTES))

    def correct_dose(self, signal: Signal) -> Signal:
        """Return a signal with the dose of the written events, which may be a selection."""
        metadata = copy_of(signal.metadata)
        dose = self._events / math.prod(signal.frame_shape)
        stated = get_number(metadata, f"{DETECTOR}.total_dose")
        if stated and get_item(metadata, f"{DETECTOR}.total_dose_units") == "e/pixel":
            set_item(metadata, f"{DETECTOR}.total_dose", dose)
            if rate := get_number(metadata, f"{DETECTOR}.dose_rate"):
                set_item(metadata, f"{DETECTOR}.dose_rate", rate * dose / stated)
        return replace(signal, metadata=metadata)

    def _make_timestamp(self, frame: int) -> Items:
        """Return the ``timestamp`` item of a frame of the signal, or no item if it is unknown."""
        if self._start is None or (frame and not self._period):
            return {}
        seconds = self._delay + frame * (self._period or 0)
        with suppress(OverflowError, ValueError):
            moment = self._start + timedelta(seconds=seconds)
            return {"timestamp": Item(moment.isoformat())}
        return {}

    def _render_frame(self, dose: float) -> bytes:
        """Return the XML of the next frame, which has `dose` events per pixel."""
        number = self._first_frame + self.frames
        items = {"frameID": Item(self.frames)}
        if self._period:
            items |= self._make_timestamp(number)
        if 0 <= number < self._signal.frames:
            for name, (values, unit) in self._frame_items.items():
                items[name] = Item(values[number], unit)
        items["orientation"] = Item(self._orientation)
        items |= self._describe_coding()
        items["dose"] = Item(dose, "e/pixel")
        return render_items(items)

    def _describe_coding(self) -> Items:
        return {
            "rleCodeLength": Item(_RUN_BITS),
            "nrOfSubPixelPerDirection": Item(2**self._subpixel_bits),
        }

    def _render_acquisition(self) -> bytes:
        """Return the XML of the acquisition, with the totals of the frames written so far."""
        signal = self._signal
        height, width = signal.frame_shape
        dose = self._events / (height * width)
        items = flatten_tree(get_item(signal.original_metadata, "EER.acquisition"))
        file_units = {row["key"]: row.get("file_unit") for row in table("EER")}
        for name, value in to_format("EER", signal.metadata).items():
            items[name] = Item(value, file_units[name])
        for name in self._list_outdated_items(items, dose):
            items.pop(name, None)
        for axis, side in zip(signal.axes[-2:], ("height", "width"), strict=True):
            items.pop(f"sensorPixelSize.{side}", None)
            if units.converts(axis.units, "m"):
                pitch = units.convert(axis.scale, str(axis.units), "m")
                items[f"sensorPixelSize.{side}"] = Item(pitch, "m")
        for name, item in self._describe_coding().items():
            if name in items:
                items[name] = item
        items |= self._make_timestamp(self._first_frame)
        items["numberOfFrames"] = Item(self.frames)
        items["sensorImageHeight"] = Item(height, "pixels")
        items["sensorImageWidth"] = Item(width, "pixels")
        items["totalDose"] = Item(dose, "e/pixel")
        if self._period:
            exposure = units.tidy(self._period * max(1, self.frames), 12)
            items["exposureTime"] = Item(exposure, "s")
            items["meanDoseRate"] = Item(dose / exposure, "e/pixel/s")
        return render_items(items)

    def _list_outdated_items(self, items: Items, dose: float) -> list[str]:
        """Return the names of the items that describe other frames than the written ones."""
        stated = {name: item.value for name, item in items.items()}
        outdated: list[str] = []
        # Before the first frame these are kept, so that room is reserved for them.
        if self.frames:
            if stated.get("numberOfFrames") != self.frames:
                outdated += ["exposureTime", *_DERIVED_FROM_DOSE]
            stated_dose = stated.get("totalDose", math.nan)
            dose_agrees = is_number(stated_dose) and abs(stated_dose - dose) <= dose / 100
            if not dose_agrees:
                outdated += _DERIVED_FROM_DOSE
        height, width = self._signal.frame_shape
        stated_height = stated.get("sensorImageHeight", height)
        stated_width = stated.get("sensorImageWidth", width)
        if stated_width != width or stated_height != height:
            outdated.append("eerGainReference")
        return outdated
