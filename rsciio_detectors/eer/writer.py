"""Writing EER movies."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any, BinaryIO

import numpy as np

from ..core.events.writing import (
    Frames,
    frames_of_events,
    frames_of_images,
    positions,
    template,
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
from .container import BIGTIFF_HEADER, LONG, LONG8, SHORT, UNDEFINED, Tag, directory_bytes
from .items import flattened, render_items

_ROOM_FOR_TOTALS = 512


@writer
def file_writer(
    filename: PathLike, signal: Tree, *, sidecar: bool = True, progress: bool | None = None
) -> None:
    """Write images of zeros and ones as an EER movie."""
    checked = Signal.from_dict(signal, filename)
    checked.require_images(filename)
    with writing(filename, progress) as output:
        movie = _MovieFile(output.open(), filename, checked, 0, 1)
        for frames in frames_of_images(output, checked.data):
            if len(others := frames.columns["value"][frames.columns["value"] != 1]):
                raise FormatError(
                    filename,
                    f"EER holds one event or none in each pixel of a frame, not {others[0]}; "
                    "save sums and counts as deep, den or hspy",
                )
            movie.add(frames)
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
    model = template(like, frame_shape, filename)
    fine = [side * upsampling for side in model.frame_shape]
    with writing(filename) as output:
        movie = _MovieFile(output.open(), filename, model, first_frame, upsampling)
        for frames in frames_of_events(pieces, filename, first_frame, last_frame, like):
            movie.add(Frames(frames.first, frames.count, positions(frames.columns, fine, filename)))
        movie.finish()
        if sidecar and like:
            saved = with_frames(like, first_frame, movie.frames)
            output.add_sidecar(movie.with_own_dose(saved), typed=False)


def finest_upsampling(like: Tree, filename: PathLike) -> int:
    """Return the grid on which the events of a movie are read and written without loss."""
    bits = get_item(like, "original_metadata.EER.bits")
    if bits["x"] != bits["y"] or bits["x"] > 2:
        cause = f"sub-pixel depths of {bits['x']} and {bits['y']} bits cannot be written"
        raise FormatError(filename, cause)
    return int(2 ** bits["x"])


def _warn_if_relion_misreads(shape: tuple[int, int], bits: int) -> None:
    code = 65002 if bits == 1 else 65001
    reasons = {
        (4096, 65002): "it takes 65002 for frames of 2048 x 2048; write with upsampling=1 or 4",
        (2048, 65001): "it takes 65001 for frames of 4096 x 4096; write events with upsampling=2",
        (8192, code): "it knows no frames of that size; write fractions as MRC or TIFF",
    }
    if shape[0] == shape[1] and (reason := reasons.get((shape[0], code))):
        warn(f"RELION would misread compression {code} at {shape[0]} x {shape[1]}: {reason}")


class _MovieFile:
    """A BigTIFF file that grows by a directory, its XML and its strip for each frame."""

    def __init__(
        self, handle: BinaryIO, filename: PathLike, signal: Signal, first: int, upsampling: int
    ) -> None:
        if extension_of(filename) == "gain":
            raise FormatError(filename, "gain references are only read; save the image as tif")
        limits.require_frame_shape(signal.frame_shape, filename)
        self.frames = self._events = 0
        self._handle, self._filename, self._signal = handle, filename, signal
        self._first, self._upsampling = first, upsampling
        self._bits = 1 if upsampling == 2 else 2
        _warn_if_relion_misreads(signal.frame_shape, self._bits)
        self._period = signal.period() or signal.exposure()
        self._start = start_of(signal.metadata)
        self._delay = float(signal.starts()[0]) if signal.period() else 0.0
        orientation = get_item(signal.metadata, f"{DETECTOR}.orientation")
        self._orientation = int(orientation) if orientation in range(1, 9) else 1
        columns = flattened(get_item(signal.original_metadata, "EER.frames"))
        self._carried = {
            name: (np.asarray(values) if hasattr(values, "dask") else values, unit)
            for name, (values, unit) in columns.items()
            if np.shape(values) == (signal.frames,)
        }
        # The totals are known last, but belong at the start, where a cut file still has them.
        self._room = (len(self._acquisition()) + _ROOM_FOR_TOTALS) // 8 * 8
        first_directory = BIGTIFF_HEADER.size + self._room
        handle.write(BIGTIFF_HEADER.pack(b"II", 43, 8, 0, first_directory) + bytes(self._room))
        self._first_entries: list[tuple[int, int, int, int]] = []
        self._last_link = 0

    def add(self, frames: Frames) -> None:
        """Append frames."""
        size = math.prod(self._signal.frame_shape)
        y, x = (np.divmod(frames.columns[name], self._upsampling) for name in "yx")
        places = frames.columns["frame"] * size + y[0] * self._signal.frame_shape[1] + x[0]
        codes = np.zeros(len(places), np.int64)  # just past the centre of the pixel
        if self._upsampling > 1:
            top = self._upsampling // 2  # inverting this bit counts from the pixel's centre
            codes = (x[1] ^ top) | (y[1] ^ top) << self._bits
        if (places[1:] <= places[:-1]).any():
            order = np.argsort(places, kind="stable")
            places, codes = places[order], codes[order]
            if len(twice := places[1:][places[1:] == places[:-1]]):
                cause = "two events lie in one pixel, and EER holds only one"
                raise FormatError(self._filename, cause, f"frame {frames.first + twice[0] // size}")
        edges = np.searchsorted(places, np.arange(frames.count + 1) * size)
        for k, rows in enumerate(map(slice, edges, edges[1:])):
            self._add_frame(places[rows] - k * size, codes[rows])

    def _add_frame(self, pixels: Array, codes: Array) -> None:
        from . import kernels

        height, width = self._signal.frame_shape
        words = np.zeros((11 * len(pixels) + 7 * (height * width // 127)) // 32 + 8, "<u4")
        used = kernels.encode(pixels, codes, height * width, 2 * self._bits, words)
        # imagecodecs refuses odd lengths, and the vendor's reader looks 8 bytes ahead.
        strip = words[: used + used % 2 + 2]
        xml = self._frame_items(len(pixels) / (height * width))
        shorts = {Tag.COMPRESSION: 65001, Tag.PHOTOMETRIC: 1, Tag.ORIENTATION: self._orientation}
        if self._bits == 1:
            shorts |= {Tag.COMPRESSION: 65002, Tag.RUN_BITS: 7, Tag.X_BITS: 1, Tag.Y_BITS: 1}
        longs = {Tag.WIDTH: width, Tag.HEIGHT: height, Tag.ROWS_PER_STRIP: height}
        entries = [(int(tag), SHORT, 1, value) for tag, value in shorts.items()]
        entries += [(tag, LONG, 1, value) for tag, value in longs.items()]
        entries += [(Tag.STRIP_BYTES, LONG8, 1, strip.nbytes)]
        here = self._handle.tell()
        self._last_link = here + 8 + 20 * (len(entries) + 2 + (not self.frames))
        xml_at = self._last_link + 8
        strip_at = (xml_at + len(xml) + 7) // 8 * 8
        entries += [
            (Tag.FRAME, UNDEFINED, len(xml), xml_at),
            (Tag.STRIP_OFFSETS, LONG8, 1, strip_at),
        ]
        if not self.frames:
            self._first_entries = list(entries)
            entries += [(Tag.ACQUISITION, UNDEFINED, 0, 0)]
        head = directory_bytes(entries, strip_at + strip.nbytes) + xml
        self._handle.write(head.ljust(strip_at - here, b"\0"))
        self._handle.write(strip.data)
        self.frames += 1
        self._events += len(pixels)

    def finish(self) -> None:
        """Write the acquisition's metadata, and end the chain of directories."""
        xml = self._acquisition()
        entries = [
            *self._first_entries,
            (Tag.ACQUISITION, UNDEFINED, len(xml), BIGTIFF_HEADER.size),
        ]
        self._handle.seek(BIGTIFF_HEADER.size)
        self._handle.write(xml.ljust(self._room, b"\0") + directory_bytes(entries, 0)[:-8])
        self._handle.seek(self._last_link)
        self._handle.write(bytes(8))

    def with_own_dose(self, signal: Signal) -> Signal:
        """Return a signal with the dose of the events that were written, which may be a part."""
        metadata, dose = copy_of(signal.metadata), self._events / math.prod(signal.frame_shape)
        stated = get_number(metadata, f"{DETECTOR}.total_dose")
        if stated and get_item(metadata, f"{DETECTOR}.total_dose_units") == "e/pixel":
            set_item(metadata, f"{DETECTOR}.total_dose", dose)
            if rate := get_number(metadata, f"{DETECTOR}.dose_rate"):
                set_item(metadata, f"{DETECTOR}.dose_rate", rate * dose / stated)
        return replace(signal, metadata=metadata)

    def _stamp(self, frame: int) -> dict[str, tuple[Any, None]]:
        if self._start is not None and (self._period or not frame):
            with suppress(OverflowError, ValueError):
                moment = self._start + timedelta(seconds=self._delay + frame * (self._period or 0))
                return {"timestamp": (moment.isoformat(), None)}
        return {}

    def _frame_items(self, dose: float) -> bytes:
        number = self._first + self.frames
        items: dict[str, tuple[Any, str | None]] = {"frameID": (self.frames, None)}
        items |= self._stamp(number) if self._period else {}
        if 0 <= number < self._signal.frames:
            items |= {
                name: (values[number], unit) for name, (values, unit) in self._carried.items()
            }
        own = {
            "orientation": self._orientation,
            "rleCodeLength": 7,
            "nrOfSubPixelPerDirection": 2**self._bits,
        }
        items |= {name: (value, None) for name, value in own.items()}
        return render_items(items | {"dose": (dose, "e/pixel")})

    def _acquisition(self) -> bytes:
        signal = self._signal
        height, width = signal.frame_shape
        items = flattened(get_item(signal.original_metadata, "EER.acquisition"))
        stated = {row["key"]: row.get("file_unit") for row in table("EER")}
        items |= {
            key: (value, stated[key]) for key, value in to_format("EER", signal.metadata).items()
        }
        # These describe the frames of another file, unless they are worked out below.
        if items.get("numberOfFrames", (None,))[0] != self.frames and self.frames:
            for name in ("exposureTime", "meanDoseRate", "coincidenceCompensatedDose"):
                items.pop(name, None)
        for axis, side in zip(signal.axes[-2:], ("height", "width"), strict=True):
            items.pop(f"sensorPixelSize.{side}", None)
            if units.converts(axis.units, "m"):
                pitch = units.convert(axis.scale, str(axis.units), "m")
                items[f"sensorPixelSize.{side}"] = pitch, "m"
        dose = self._events / (height * width)
        stated_dose: Any = items.get("totalDose", (None,))[0]
        if self.frames and not (is_number(stated_dose) and abs(stated_dose - dose) <= dose / 100):
            for name in ("meanDoseRate", "coincidenceCompensatedDose"):
                items.pop(name, None)
        if items.get("sensorImageWidth", (width,))[0] != width or (
            items.get("sensorImageHeight", (height,))[0] != height
        ):
            items.pop("eerGainReference", None)
        coding = {"nrOfSubPixelPerDirection": 2**self._bits, "rleCodeLength": 7}
        items |= {name: (value, None) for name, value in coding.items() if name in items}
        items |= self._stamp(self._first) | {
            "numberOfFrames": (self.frames, None),
            "sensorImageHeight": (height, "pixels"),
            "sensorImageWidth": (width, "pixels"),
            "totalDose": (dose, "e/pixel"),
        }
        if self._period:
            exposure = units.tidy(self._period * max(1, self.frames), 12)
            items |= {
                "exposureTime": (exposure, "s"),
                "meanDoseRate": (dose / exposure, "e/pixel/s"),
            }
        return render_items(items)
