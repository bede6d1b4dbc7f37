"""What the directories of an EER file say: its frames, its metadata and its calibration."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..core.events.detector import Detector
from ..core.io import limits
from ..core.io.errors import FormatError, TruncatedError, salvage_or_raise, warn
from ..core.io.files import DataFile
from ..core.io.workers import Workers
from ..core.signal import units
from ..core.signal.axes import Axis
from ..core.signal.exposures import remove_placeholders, renew_dose_rate
from ..core.signal.metadata import (
    DETECTOR,
    from_format,
    get_item,
    get_number,
    make_general_metadata,
    merge_trees,
    set_item,
    set_quantity,
)
from ..core.types import Array, PathLike, Tree
from .container import (
    EER_7_BITS,
    EER_8_BITS,
    EER_STATED_BITS,
    Directory,
    Tag,
    check_image,
    read_directories,
)
from .dialects import detect_dialect
from .dose_check import count_intact_events, warn_of_wrong_doses
from .items import (
    build_columns,
    build_tree,
    flatten_tree,
    parse_frame_times,
    parse_items,
    parse_timestamp,
)
from .source import CODING_7_BITS, CODING_8_BITS, Coding, EERFrames, allocate_index

_FIXED_CODINGS = {EER_8_BITS: CODING_8_BITS, EER_7_BITS: CODING_7_BITS}
_FRAME_COMPRESSIONS = (EER_8_BITS, EER_7_BITS, EER_STATED_BITS)
_MOST_RUN_BITS = 16
_MOST_SUBPIXEL_BITS = 8
_TIMESTAMP_ACCURACY = 1e-3  # seconds
# Quantities outside this range are damage, and could overflow in what is computed from them.
_SMALLEST_QUANTITY = 1e-30
_LARGEST_QUANTITY = 1e30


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
        listing = _list_frames(file)
        frames = listing.frames
        if listing.faults:
            salvage_or_raise(listing.faults, salvage, len(frames))
        if not frames:
            raise FormatError(file.path, "the file holds no EER frames")

        source = detect_dialect(_build_source(file, frames, listing.numbers))
        events = None
        if salvage:
            intact, events = count_intact_events(source, workers)
            source = source.take(intact)
            frames = [frames[row] for row in intact]
        node = parse_header_items(listing.tags, file.path) | _describe_frames(frames, file.path)
        stated = get_number(node, "acquisition.numberOfFrames")
        if stated and stated != listing.count and not listing.faults:
            warn(f"the metadata state {stated:.0f} frames, but the file has {listing.count}")
        if events is not None:
            is_whole = not listing.faults and len(source) == listing.count
            warn_of_wrong_doses(source, events, node, is_whole)
        frames_found = listing.count
        if listing.is_truncated:
            # The movie just ends sooner: the truncated frames leave no gap to be filled.
            frames_found = listing.numbers[-1] + 1
        return cls(source, node, frames_found)

    @property
    def frame_doses(self) -> Array | None:
        """The electrons per pixel of each frame, if every frame states them."""
        doses = get_item(self.node, "frames.dose")
        if not isinstance(doses, np.ndarray) or doses.shape != (len(self.source),):
            return None
        if doses.dtype.kind not in "iuf" or not ((doses >= 0) & (doses < _LARGEST_QUANTITY)).all():
            return None
        return doses.astype(np.float64) if doses.any() else None

    @property
    def period(self) -> float | None:
        """The seconds from one frame to the next, by the length of the acquisition."""
        exposure = _get_quantity(self.node, "acquisition.exposureTime", default_unit="s", unit="s")
        if exposure is None:
            return None
        return units.tidy(exposure / self.recorded_frames)

    @property
    def recorded_frames(self) -> float:
        """The number of frames that the acquisition's totals cover."""
        stated = get_number(self.node, "acquisition.numberOfFrames")
        if stated is not None and stated >= 1:
            return stated
        last_number = self.source.index["number"][-1]
        return int(last_number) + 1

    def starts(self) -> Array | None:
        """Return the seconds at which the frames began, from the first, or None if unknown.

        They are multiples of the period, unless the frames' timestamps contradict that.
        """
        stamped = parse_frame_times(get_item(self.node, "frames.timestamp"))
        period = self.period
        if not period:
            return stamped
        numbers = self.source.index["number"]
        nominal: Array = (numbers - numbers[0]) * period
        if stamped is None or not stamped.any():
            return nominal
        drift = np.ptp(stamped - nominal)
        if drift <= period + _TIMESTAMP_ACCURACY:
            return nominal
        return stamped

    def metadata(self) -> Tree:
        """Return the HyperSpy metadata, with the dose and time of the frames that are there."""
        metadata = map_acquisition_items(self.node["acquisition"], self.source.path, "Electrons")
        frames = len(self.source)
        totals_hold = frames == self.recorded_frames
        dose = get_number(metadata, f"{DETECTOR}.total_dose")
        if dose is not None and not totals_hold:
            if self.frame_doses is None:  # so each frame counts alike
                dose *= frames / self.recorded_frames
            else:
                dose = float(self.frame_doses.sum())
            set_item(metadata, f"{DETECTOR}.total_dose", units.tidy(dose))
        set_item(metadata, f"{DETECTOR}.frames", frames)
        set_item(metadata, f"{DETECTOR}.orientation", self.node["orientation"])
        if period := self.period:
            set_quantity(metadata, f"{DETECTOR}.exposure_per_frame", period, "s")
            if not totals_hold:
                total = units.tidy(period * frames)
                set_quantity(metadata, f"{DETECTOR}.integration_time", total, "s")
        if not totals_hold and self.frame_doses is not None:
            renew_dose_rate(metadata)
        return metadata


def parse_header_items(directory: Directory, path: PathLike) -> Tree:
    """Return the items of the acquisition and of the final image, as ``original_metadata``."""
    acquisition = parse_items(directory.get(Tag.ACQUISITION), path, "acquisition")
    node = {"acquisition": build_tree(acquisition)}
    final_image = parse_items(directory.get(Tag.FINAL_IMAGE), path, "final image's")
    if final_image:
        node["final_image"] = build_tree(final_image)
    return node


def map_acquisition_items(items: Tree, path: PathLike, what: str) -> Tree:
    """Return a tag's items as HyperSpy metadata, for pixels that hold `what`, such as Counts."""
    flat = flatten_tree(items)
    values = {name: item.value for name, item in flat.items()}
    stated_units = {name: item.unit for name, item in flat.items() if isinstance(item.unit, str)}
    about_file = make_general_metadata(path, what, parse_timestamp(items))
    metadata = merge_trees(about_file, from_format("EER", values, stated_units))
    remove_placeholders(metadata)
    return metadata


def _get_quantity(node: Tree, path: str, *, default_unit: str, unit: str) -> float | None:
    """Return a positive item in `unit`, or None. It is in `default_unit` if it states none."""
    value = get_number(node, path)
    if not value or value < 0:
        return None
    stated_unit = str(get_item(node, f"{path}_units", default_unit))
    try:
        converted = float(units.convert(value, stated_unit, unit))
    except ValueError as error:
        _, _, name = path.partition(".")
        warn(f"{name} is not used: {error}")
        return None
    if _SMALLEST_QUANTITY < converted < _LARGEST_QUANTITY:
        return converted
    return None


def build_sensor_axes(node: Tree, shape: tuple[int, ...]) -> list[Axis]:
    """Return the y and x axes of the sensor's pixels, in nm at the specimen where that is known."""
    axes = []
    for name, side, size in zip("yx", ("height", "width"), shape, strict=True):
        path = f"acquisition.sensorPixelSize.{side}"
        pitch = _get_quantity(node, path, default_unit="m", unit="nm")
        if pitch is None:
            axes.append(Axis(name, size))
        else:
            axes.append(Axis(name, size, scale=pitch, units="nm"))
    return axes


@dataclass
class _Listing:
    """What the chain of directories holds."""

    tags: Directory = field(default_factory=dict)
    """The first value of each tag, in whichever directory."""
    frames: list[Directory] = field(default_factory=list)
    """The directories of the frames that passed their checks."""
    numbers: list[int] = field(default_factory=list)
    """The number of each of those frames."""
    count: int = 0
    """The number of frames, damaged ones included."""
    faults: list[FormatError] = field(default_factory=list)
    is_truncated: bool = False
    """Whether the last fault is that the file, or its chain of directories, ends too soon."""


def _list_frames(file: DataFile) -> _Listing:
    """Check the directory of each frame. Faults are collected, and not raised."""
    listing = _Listing()
    try:
        for directory in read_directories(file):
            listing.tags = directory | listing.tags
            if directory.get(Tag.COMPRESSION) not in _FRAME_COMPRESSIONS:
                continue
            first_frame = listing.frames[0] if listing.frames else directory
            try:
                _check_frame(directory, first_frame, file, listing.count)
            except FormatError as error:
                listing.faults.append(error)
                listing.is_truncated = isinstance(error, TruncatedError)
            else:
                listing.frames.append(directory)
                listing.numbers.append(listing.count)
            listing.count += 1
    except FormatError as error:
        if listing.tags:
            error = type(error)(file.path, error.cause, f"frame {listing.count} ({error.place})")
        listing.faults.append(error)
        listing.is_truncated = True
    return listing


def _describe_frames(frames: list[Directory], path: PathLike) -> Tree:
    """Return the frames' coding and their items, as ``original_metadata``."""
    first = frames[0]
    node = {
        "compression": first[Tag.COMPRESSION],
        "orientation": first.get(Tag.ORIENTATION, 1),
        "bits": _get_coding(first)._asdict(),
    }
    items = [parse_items(frame.get(Tag.FRAME), path, "frame") for frame in frames]
    if columns := build_columns(items, path):
        node["frames"] = columns
    return node


def _get_coding(frame: Directory) -> Coding:
    """Return the bit depths that a frame's compression implies, or that its tags state."""
    compression = frame[Tag.COMPRESSION]
    if compression in _FIXED_CODINGS:
        return _FIXED_CODINGS[compression]
    run_bits = frame.get(Tag.RUN_BITS, CODING_7_BITS.run)
    x_bits: int = frame.get(Tag.X_BITS, CODING_7_BITS.x)
    y_bits = frame.get(Tag.Y_BITS, x_bits)
    return Coding(run_bits, x_bits, y_bits)


def _check_frame(frame: Directory, first: Directory, file: DataFile, number: int) -> None:
    """Raise unless a frame is shaped like the `first`, and the kernels can safely decode it."""
    place = f"frame {number}"
    shape = check_image(frame, file, place)
    if shape != (first[Tag.HEIGHT], first[Tag.WIDTH]):
        raise FormatError(file.path, f"its shape {shape} differs from the first frame's", place)
    coding = _get_coding(frame)
    if frame[Tag.COMPRESSION] == EER_STATED_BITS:
        if Tag.RUN_BITS not in frame or Tag.X_BITS not in frame:
            warn(
                "compression 65002 lacks a bit-depth tag, so its default is assumed (7 "
                "run-length bits, 2 sub-pixel bits)"
            )
        if not 1 <= coding.run <= _MOST_RUN_BITS or max(coding.x, coding.y) > _MOST_SUBPIXEL_BITS:
            cause = f"the frame has the impossible bit depths {tuple(coding)}"
            raise FormatError(file.path, cause, place)
    # Even an empty frame needs its escapes, which bounds what a small file can make us allocate.
    fewest_escapes = math.prod(shape) // 2**coding.run
    stored_bits = 8 * sum(frame[Tag.STRIP_BYTES])
    if stored_bits < fewest_escapes * coding.run:
        cause = "the file is truncated: it has too few bytes for the frame's pixels"
        raise TruncatedError(file.path, cause, place)


def _build_source(file: DataFile, frames: list[Directory], numbers: list[int]) -> EERFrames:
    """Return the source for checked directories, whose frames have the given `numbers`."""
    strips = max(len(frame[Tag.STRIP_BYTES]) for frame in frames)
    limits.require_at_most(strips * len(frames), limits.FRAMES, "the number of strips", file.path)
    height: int = frames[0][Tag.HEIGHT]
    width: int = frames[0][Tag.WIDTH]

    def pad_strips(values: tuple[int, ...]) -> tuple[int, ...]:
        return values + (0,) * (strips - len(values))

    index = allocate_index(len(frames), strips)
    index["number"] = numbers
    index["coding"] = [_get_coding(frame) for frame in frames]
    stated_rows = [frame.get(Tag.ROWS_PER_STRIP, height) for frame in frames]
    index["rows_per_strip"] = [min(rows, height) for rows in stated_rows]
    index["starts"] = [pad_strips(frame[Tag.STRIP_OFFSETS]) for frame in frames]
    index["sizes"] = [pad_strips(frame[Tag.STRIP_BYTES]) for frame in frames]
    return EERFrames(path=file.path, index=index, detector=Detector((height, width)), file=file)
