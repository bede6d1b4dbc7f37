"""What the directories of an EER file say: its frames, its metadata and its calibration."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..core.events.detector import Detector
from ..core.frames.source import intact_frames
from ..core.io import limits
from ..core.io.errors import FormatError, salvage_or_raise, warn
from ..core.io.files import DataFile
from ..core.io.workers import Workers
from ..core.signal import units
from ..core.signal.axes import Axis
from ..core.signal.metadata import (
    DETECTOR,
    from_format,
    general,
    get_item,
    get_number,
    merged,
    set_item,
    set_quantity,
)
from ..core.types import Array, PathLike, Tree
from .container import Directory, Tag, directories, image_shape
from .items import as_columns, as_tree, flattened, parse_items, seconds_from_first, timestamp
from .source import Coding, EERFrames, movie_index

CODINGS = {65000: Coding(8, 2, 2), 65001: Coding(7, 2, 2), 65002: None}
_STAMP_ACCURACY = 1e-3


@dataclass(frozen=True)
class Movie:
    """The frames of a file, and its ``original_metadata`` node."""

    source: EERFrames
    node: Tree
    frames_found: int
    """The number of frames in the file, damaged ones included."""

    @classmethod
    def open(cls, filename: PathLike, salvage: bool, workers: Workers) -> Self:
        """Read the directories. Only `salvage` and the rarer codings make this read frames."""
        file = DataFile.at(filename)
        first: Directory = {}
        frames: list[Directory] = []
        numbers: list[int] = []
        faults, number, found_all = [], 0, True
        try:
            for directory in directories(file):
                first = directory | first
                if directory.get(Tag.COMPRESSION) not in CODINGS:
                    continue
                try:
                    _check_frame(directory, frames[0] if frames else directory, file, number)
                    frames.append(directory)
                    numbers.append(number)
                except FormatError as error:
                    faults.append(error)
                    found_all = not error.cause.startswith("the file is cut short")
                number += 1
        except FormatError as error:
            place = f"frame {number} ({error.place})" if first else error.place
            faults.append(FormatError(file.path, error.cause, place))
            found_all = False
        if faults:
            salvage_or_raise(faults, salvage, len(frames))
        if not frames:
            raise FormatError(file.path, "the file holds no EER frames")

        source = _source(file, frames, numbers).in_its_dialect()
        if salvage:
            intact = intact_frames(source, workers)
            source, frames = source.take(intact), [frames[k] for k in intact]
        node = header_node(first, file.path) | {
            "compression": frames[0][Tag.COMPRESSION],
            "orientation": frames[0].get(Tag.ORIENTATION, 1),
            "bits": _coding(frames[0])._asdict(),
        }
        items = [parse_items(frame.get(Tag.FRAME), file.path, "frame") for frame in frames]
        if columns := as_columns(items, file.path):
            node["frames"] = columns
        stated = get_number(node, "acquisition.numberOfFrames")
        if stated and stated != number and not faults:
            warn(f"the metadata count {stated:.0f} frames, but the file has {number}")
        # Frames that a cut has taken are not lost from among others.
        return cls(source, node, number if found_all else numbers[-1] + 1)

    def upsampled(self, factor: int) -> Self:
        """Return the movie on a finer grid."""
        return replace(self, source=self.source.upsampled(factor))

    @property
    def period(self) -> float | None:
        """The seconds from one frame to the next, by the length of the acquisition."""
        exposure = quantity(self.node, "acquisition.exposureTime", "s", "s")
        return exposure and units.tidy(exposure / self.recorded_frames)

    @property
    def recorded_frames(self) -> float:
        """The number of frames that the acquisition's totals cover."""
        stated = get_number(self.node, "acquisition.numberOfFrames") or 0
        return stated if stated >= 1 else int(self.source.index["number"][-1]) + 1

    def starts(self) -> Array | None:
        """Return when the frames began, by the period unless their timestamps deny it."""
        stamped = seconds_from_first(get_item(self.node, "frames.timestamp"))
        if not (period := self.period):
            return stamped
        numbers = self.source.index["number"]
        nominal: Array = (numbers - numbers[0]) * period
        if stamped is None or not stamped.any():
            return nominal
        return nominal if np.ptp(stamped - nominal) <= period + _STAMP_ACCURACY else stamped

    def metadata(self) -> Tree:
        """Return the HyperSpy metadata of the frames."""
        metadata = acquisition_metadata(self.node["acquisition"], self.source.path, "Electrons")
        dose = get_number(metadata, f"{DETECTOR}.total_dose")
        if dose is not None and len(self.source) != self.recorded_frames:
            dose *= len(self.source) / self.recorded_frames
            set_item(metadata, f"{DETECTOR}.total_dose", units.tidy(dose))
        detector = {"frames": len(self.source), "orientation": self.node["orientation"]}
        for key, value in detector.items():
            set_item(metadata, f"{DETECTOR}.{key}", value)
        if period := self.period:
            set_quantity(metadata, f"{DETECTOR}.exposure_per_frame", period, "s")
            if len(self.source) != self.recorded_frames:
                total = units.tidy(period * len(self.source))
                set_quantity(metadata, f"{DETECTOR}.integration_time", total, "s")
        return metadata


def header_node(directory: Directory, path: PathLike) -> Tree:
    """Return the items of the acquisition and of the final image."""
    node = {
        "acquisition": as_tree(parse_items(directory.get(Tag.ACQUISITION), path, "acquisition"))
    }
    if final := parse_items(directory.get(Tag.FINAL_IMAGE), path, "final image's"):
        node["final_image"] = as_tree(final)
    return node


def acquisition_metadata(items: Tree, path: PathLike, what: str) -> Tree:
    """Map a tag's items to HyperSpy metadata."""
    flat = flattened(items)
    values = {name: value for name, (value, _) in flat.items()}
    stated = {name: unit for name, (_, unit) in flat.items() if isinstance(unit, str)}
    return merged(general(path, what, timestamp(items)), from_format("EER", values, stated))


def quantity(node: Tree, path: str, default_unit: str, unit: str) -> float | None:
    """Return a positive item in `unit`, obeying the unit that the file states."""
    value = get_number(node, path)
    if not value or value < 0:
        return None
    try:
        converted = float(
            units.convert(value, str(get_item(node, f"{path}_units", default_unit)), unit)
        )
    except ValueError as error:
        warn(f"{path.partition('.')[2]} is not used: {error}")
        return None
    return converted if 1e-30 < converted < 1e30 else None


def sensor_axes(node: Tree, shape: tuple[int, ...]) -> list[Axis]:
    """Return the y and x axes of the sensor's pixels, in nm at the specimen where that is known."""
    axes = []
    for name, side, size in zip("yx", ("height", "width"), shape, strict=True):
        pitch = quantity(node, f"acquisition.sensorPixelSize.{side}", "m", "nm")
        axes.append(Axis(name, size, pitch or 1.0, units="nm" if pitch else None))
    return axes


def _coding(frame: Directory) -> Coding:
    x_bits: int = frame.get(Tag.X_BITS, 2)
    stated = Coding(frame.get(Tag.RUN_BITS, 7), x_bits, frame.get(Tag.Y_BITS, x_bits))
    return CODINGS[frame[Tag.COMPRESSION]] or stated


def _check_frame(frame: Directory, first: Directory, file: DataFile, number: int) -> None:
    place = f"frame {number}"
    shape = image_shape(frame, file, place)
    if shape != (first[Tag.HEIGHT], first[Tag.WIDTH]):
        raise FormatError(file.path, f"its shape {shape} differs from the first frame's", place)
    if CODINGS[frame[Tag.COMPRESSION]] is None:
        if Tag.RUN_BITS not in frame or Tag.X_BITS not in frame:
            warn("compression 65002 lacks a depth tag, so 7 run bits or 2 sub-pixel bits are taken")
        coding = _coding(frame)
        if not 1 <= coding.run <= 16 or max(coding.x, coding.y) > 8:
            raise FormatError(
                file.path, f"the frame has the impossible bit depths {tuple(coding)}", place
            )
    # Even an empty frame needs its escapes, which bounds what a small file can make us allocate.
    run = _coding(frame).run
    if 8 * sum(frame[Tag.STRIP_BYTES]) < shape[0] * shape[1] // 2**run * run:
        raise FormatError(
            file.path, "the file is cut short: it has too few bytes for the frame's pixels", place
        )


def _source(file: DataFile, frames: list[Directory], numbers: list[int]) -> EERFrames:
    strips = max(len(frame[Tag.STRIP_BYTES]) for frame in frames)
    limits.require_at_most(strips * len(frames), limits.FRAMES, "the number of strips", file.path)
    shape: tuple[int, int] = frames[0][Tag.HEIGHT], frames[0][Tag.WIDTH]
    index = movie_index(len(frames), strips)
    index["number"] = numbers
    index["coding"] = [_coding(frame) for frame in frames]
    index["rows_per_strip"] = [min(shape[0], f.get(Tag.ROWS_PER_STRIP, shape[0])) for f in frames]
    for name, tag in (("starts", Tag.STRIP_OFFSETS), ("sizes", Tag.STRIP_BYTES)):
        index[name] = [frame[tag] + (0,) * (strips - len(frame[tag])) for frame in frames]
    return EERFrames(path=file.path, index=index, detector=Detector(shape), file=file)
