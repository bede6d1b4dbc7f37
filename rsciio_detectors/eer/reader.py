"""Reading EER movies, their final images and their gain references."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..core.events.source import FramedEvents
from ..core.frames.corrections import Turn
from ..core.frames.source import Pixels, mark_intact
from ..core.io.errors import OptionError
from ..core.io.files import extension_of
from ..core.maps.pixel_map import refine_pixels
from ..core.options.given import Options
from ..core.options.kinds import one_of
from ..core.options.option import TABLE
from ..core.plan.plan import Setup
from ..core.plan.recording import Recording
from ..core.planner.pixels import apply_pixel_size
from ..core.routes.reader import file_reader_for
from ..core.signal.axes import Axis, image_axes
from ..core.signal.metadata import DETECTOR, get_item, get_number, merge_trees, set_item
from ..core.signal.sidecar import read_sidecar
from ..core.types import Array, PathLike, Tree
from .companions.companion import GAIN_REFERENCE, Companion
from .companions.search import find_companion, find_gain
from .container import is_marked_as_derived
from .dose import count_frames_per_group, find_stated_dose, read_total_dose
from .gains.correction import GainSettings, choose_turn, load_gain
from .gains.reference import open_gain, parse_defect_boxes
from .images import FirstImage
from .movie import Movie, build_sensor_axes, map_acquisition_items, parse_header_items
from .options import EEROptions
from .source import EERFrames

_ELECTRONS_PER_COUNT = f"{DETECTOR}.electrons_per_count"
_GAIN_REFERENCE = f"{DETECTOR}.gain_reference"


def _set_up(recording: Recording, options: Options) -> Setup:
    """Return what the options make of a movie: its grid, its gain, its turn and its doses."""
    own = options.own_as(EEROptions)
    if not isinstance(recording.source, FramedEvents):
        return _set_up_image(recording, own)
    node = recording.original_metadata["EER"]
    # The frames may also be those of a store, which have all that is asked of them here.
    movie = Movie(cast(EERFrames, recording.source), node, recording.frame_count)
    source = movie.source.upsample(options.upsampling)
    axes = apply_pixel_size(recording.axes, options.pixel_size, recording.length_unit)

    finds_gain = _is_auto(own.gain)
    own = _resolve_auto(own, recording, movie)
    total_dose = frames_per_group = None
    if own.total_dose is not None:
        total_dose = read_total_dose(own.total_dose, movie, axes)
    if own.group_dose is not None:
        frames_per_group = count_frames_per_group(own.group_dose, own.total_dose, movie, axes)
    turn = Turn()
    metadata: Tree = {}
    if own.orient:
        turn = choose_turn(node["orientation"], source.path)
        set_item(metadata, f"{DETECTOR}.orientation", 1)
    if finds_gain and isinstance(own.gain, Path):
        set_item(metadata, _GAIN_REFERENCE, own.gain.name)
    setup = Setup(
        source=source,
        turn=turn,
        frames_per_group=frames_per_group,
        total_dose=total_dose,
        metadata=metadata,
    )
    if own.gain is None and own.defects is None:
        return setup
    gain = load_gain(GainSettings.of(own, options.upsampling), source.detector.shape)
    defects = refine_pixels(gain.defects, source.shape[0] // len(gain.factors))
    return replace(setup, corrections=(gain,), defects=defects, quantity="Electrons")


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _resolve_auto(own: EEROptions, recording: Recording, movie: Movie) -> EEROptions:
    """Return the options with the dose and the gain that "auto" stands for."""
    if _is_auto(own.total_dose):
        own = replace(own, total_dose=find_stated_dose(recording, movie))
    if _is_auto(own.gain):
        references = [
            get_item(recording.metadata, _GAIN_REFERENCE),
            get_item(recording.original_metadata, GAIN_REFERENCE),
        ]
        own = replace(own, gain=find_gain(movie.source.path, references))
    return own


def _set_up_image(recording: Recording, own: EEROptions) -> Setup:
    if not own.electrons:
        return Setup()
    factor = get_number(recording.metadata, _ELECTRONS_PER_COUNT)
    if factor is None:
        cause = "the final image does not state its conversion to electrons"
        raise OptionError("electrons", cause)
    return Setup(corrections=(_Scaling(factor),), quantity="Electrons")


@file_reader_for("EER", _set_up)
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read an EER movie, or a gain reference (``.gain``)."""
    own = options.own_as(EEROptions)
    _require_consistent(own, options)
    is_gain = extension_of(filename) == "gain" and options.use != TABLE
    if not (own.final_image or is_gain):
        return [_open_movie(filename, options)]
    for_frames = (own.gain, own.group_dose, own.defects, own.total_dose)
    if options.upsampling > 1 or any(value is not None for value in for_frames):
        cause = "upsampling, a gain, defects and doses apply to frames, not to an image"
        raise OptionError("final_image", cause)
    if own.final_image:
        return [_open_final_image(filename)]
    return [_open_gain_image(filename)]


def _require_consistent(own: EEROptions, options: Options) -> None:
    one_of(options.upsampling, (1, 2, 4), "upsampling")
    if own.gain is None and (own.gain_flip or own.gain_mode or own.gain_rotate):
        raise OptionError("gain", "gain_flip, gain_rotate and gain_mode need gain=")
    if own.electrons and not own.final_image:
        cause = "electrons=True converts the final image; frames are in electrons already"
        raise OptionError("electrons", cause)
    if own.group_dose is not None and (options.group_frames or options.sum_frames):
        raise OptionError("group_dose", "give only one of group_dose, group_frames and sum_frames")


def _open_movie(filename: PathLike, options: Options) -> Recording:
    movie = Movie.open(filename, options.salvage, options.workers)
    recording = Recording(
        source=movie.source,
        axes=build_sensor_axes(movie.node, movie.source.detector.shape),
        metadata=movie.metadata(),
        original_metadata={"EER": movie.node},
        starts=movie.starts(),
        doses=movie.frame_doses,
        intact=mark_intact(movie.source.index["number"], movie.frames_found),
        length_unit="nm",
        sidecar=read_sidecar(filename),
    )
    # A movie that was made from one with a companion may hold only some of that one's frames.
    if is_marked_as_derived(movie.source.file):
        return recording
    companion = find_companion(filename)
    if companion is None:
        return recording
    share: float | None = len(movie.source) / movie.recorded_frames
    if options.salvage and not get_number(movie.node, "acquisition.numberOfFrames"):
        share = None  # any number of frames may be missing at the end
    if saved := recording.sidecar:  # whose axes and metadata replace the file's
        axes = [*saved.axes[:-2], *companion.calibrate(saved.axes[-2:])]
        metadata = merge_trees(companion.metadata(share), saved.metadata)
        sidecar = replace(saved, axes=axes, metadata=metadata)
        return _add_companion(replace(recording, sidecar=sidecar), companion, share)
    recording = replace(recording, axes=companion.calibrate(recording.axes))
    return _add_companion(recording, companion, share)


def _add_companion(recording: Recording, companion: Companion, share: float | None) -> Recording:
    """Return a recording with a companion's items, given its share of the movie's frames."""
    return replace(
        recording,
        metadata=merge_trees(companion.metadata(share), recording.metadata),
        original_metadata=recording.original_metadata | companion.original_metadata(),
    )


def _open_gain_image(filename: PathLike) -> Recording:
    image, directory = open_gain(filename)
    node = parse_header_items(directory, filename)
    node["defects"] = parse_defect_boxes(directory, image)
    node["shape"] = list(image.shape)
    return Recording(
        source=image,
        axes=image_axes(image.shape),
        metadata=map_acquisition_items(node["acquisition"], filename, "Gain"),
        original_metadata={"EER": node},
    )


@dataclass(frozen=True)
class _Scaling:
    """The correction that multiplies every pixel by one factor."""

    factor: float

    def __call__(self, frames: Array) -> Array:
        return frames * np.float64(self.factor)

    def on_pixels(self, pixels: Pixels, shape: tuple[int, ...]) -> Pixels:
        assert pixels.values is not None
        return pixels._replace(values=self(pixels.values))

    def result(self, shape: tuple[int, ...], dtype: Any) -> tuple[tuple[int, ...], Any]:
        return shape, np.float64


def _open_final_image(filename: PathLike) -> Recording:
    image, directory = FirstImage.open(filename)
    if image is None:
        cause = "the file has no final image; give sum_frames=True instead"
        raise OptionError("final_image", cause)
    node = parse_header_items(directory, filename)
    items = node.get("final_image", {})
    metadata = map_acquisition_items(node["acquisition"] | items, filename, "Counts")
    to_counts = get_number(items, "pixelValueToCameraCounts")
    to_electrons = get_number(items, "countsToElectrons")
    if to_counts and to_electrons:
        set_item(metadata, _ELECTRONS_PER_COUNT, to_counts * to_electrons)
    sensor_axes = build_sensor_axes(node, image.shape)
    companion = find_companion(filename)
    if companion:
        sensor_axes = companion.calibrate(sensor_axes)
    recording = Recording(
        source=image,
        axes=_final_image_axes(node, sensor_axes),
        metadata=metadata,
        original_metadata={"EER": node},
        length_unit="nm",
    )
    if companion is None:
        return recording
    return _add_companion(recording, companion, share=1.0)


def _final_image_axes(node: Tree, sensor_axes: list[Axis]) -> list[Axis]:
    """Return axes in the coordinates of the frames: the image may be a binned region."""
    binning = max(1.0, get_number(node, "final_image.binning") or 1)
    axes = []
    for axis, edge in zip(sensor_axes, ("top", "left"), strict=True):
        first = int(get_number(node, f"final_image.roi.{edge}") or 0)
        axes.append(axis.sample(first, 1, axis.size).rescale(binning, axis.size))
    return axes
