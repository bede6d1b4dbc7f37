"""Reading EER movies, their final images and their gain references."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.frames.recording import Recording
from ..core.frames.source import Pixels, intact_among
from ..core.io.errors import FormatError
from ..core.io.files import extension_of
from ..core.options.given import Options
from ..core.options.kinds import one_of
from ..core.options.table import SIGNAL
from ..core.reading.attached import finer_pixels
from ..core.reading.reader import reader
from ..core.signal.axes import Axis, image_axes, with_pixel_size
from ..core.signal.metadata import DETECTOR, get_number, set_item, set_quantity
from ..core.signal.sidecar import read_sidecar
from ..core.types import Array, PathLike, Tree
from .correction import Gain, turn_for
from .dose import frames_per_group, given_dose
from .gain import listed_defects, open_gain
from .images import FirstImage
from .movie import Movie, acquisition_metadata, header_node, sensor_axes


@reader("EER")
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read an EER movie, or a ``.gain`` file."""
    one_of(options.upsampling, (1, 2, 4), "upsampling")
    if options.gain is None and (options.gain_flip or options.gain_mode or options.gain_rotate):
        raise ValueError("gain_flip and gain_mode need gain=, and so does gain_rotate")
    if options.electrons and not options.final_image:
        raise ValueError("electrons=True converts the final image; frames are in electrons already")
    is_gain = extension_of(filename) == "gain" and options.use == SIGNAL
    if not (options.final_image or is_gain):
        return [_movie(filename, options)]
    for_frames = options.gain, options.group_dose, options.defects, options.total_dose
    if options.upsampling > 1 or any(each is not None for each in for_frames):
        raise ValueError("upsampling, a gain, defects and doses apply to frames, not to an image")
    if options.final_image:
        return [_final_image(filename, options.electrons)]
    return [_gain_image(filename)]


def _movie(filename: PathLike, options: Options) -> Recording:
    movie = Movie.open(filename, options.salvage, options.workers).upsampled(options.upsampling)
    sensor = movie.source.detector.shape
    recording = Recording(
        source=movie.source,
        axes=sensor_axes(movie.node, sensor),
        metadata=movie.metadata(),
        original_metadata={"EER": movie.node},
        starts=movie.starts(),
        intact=intact_among(movie.source.index["number"], movie.frames_found),
        length_unit="nm",
        sidecar=read_sidecar(filename),
    )
    axes = with_pixel_size(recording.axes, options.pixel_size, "nm")
    if options.total_dose is not None:
        dose, unit = given_dose(options.total_dose, axes)
        dose *= len(movie.source) / movie.recorded_frames
        set_quantity(recording.new_metadata, f"{DETECTOR}.total_dose", dose, unit)
    if options.group_dose is not None:
        if options.group_frames or options.sum_frames:
            raise ValueError("give only one of group_dose, group_frames and sum_frames")
        recording.implied_options["group_frames"] = frames_per_group(movie, options, axes)
    if options.orient:
        recording.turn = turn_for(movie.node["orientation"], filename)
        set_item(recording.new_metadata, f"{DETECTOR}.orientation", 1)
    if options.gain is not None or options.defects is not None:
        gain = Gain.shared(options, sensor)
        recording.corrections, recording.new_quantity = (gain,), "Electrons"
        defects = finer_pixels(gain.defects, movie.source.shape[0] // len(gain.factors))
        set_item(recording.new_metadata, f"{DETECTOR}.defects", defects)
    return recording


def _gain_image(filename: PathLike) -> Recording:
    image, directory = open_gain(filename)
    node: Tree = header_node(directory, filename) | {"defects": listed_defects(directory, image)}
    node["shape"] = list(image.shape)
    return Recording(
        source=image,
        axes=image_axes(image.shape),
        metadata=acquisition_metadata(node["acquisition"], filename, "Gain"),
        original_metadata={"EER": node},
    )


@dataclass(frozen=True)
class _Scaling:
    factor: float

    def __call__(self, frames: Array) -> Array:
        return frames * np.float64(self.factor)

    def on_pixels(self, pixels: Pixels, shape: tuple[int, ...]) -> Pixels:
        assert pixels.values is not None
        return pixels._replace(values=self(pixels.values))

    def result(self, shape: tuple[int, ...], dtype: Any) -> tuple[tuple[int, ...], Any]:
        return shape, np.float64


def _final_image(filename: PathLike, electrons: bool) -> Recording:
    image, directory = FirstImage.open(filename)
    if image is None:
        raise FormatError(filename, "the file has no final image; sum_frames=True sums its frames")
    node = header_node(directory, filename)
    final = node.get("final_image", {})
    metadata = acquisition_metadata(node["acquisition"] | final, filename, "Counts")
    to_counts = get_number(final, "pixelValueToCameraCounts")
    to_electrons = get_number(final, "countsToElectrons")
    scaling = None
    if to_counts and to_electrons:
        scaling = _Scaling(to_counts * to_electrons)
        set_item(metadata, f"{DETECTOR}.electrons_per_count", scaling.factor)
    elif electrons:
        raise FormatError(filename, "the final image does not state its conversion to electrons")
    return Recording(
        source=image,
        axes=_final_axes(node, image.shape),
        metadata=metadata,
        original_metadata={"EER": node},
        length_unit="nm",
        corrections=(scaling,) if scaling and electrons else (),
        new_quantity="Electrons" if electrons else None,
    )


def _final_axes(node: Tree, shape: tuple[int, ...]) -> list[Axis]:
    """Return axes in the coordinates of the frames: the image may be a binned region."""
    binning = max(1.0, get_number(node, "final_image.binning") or 1)
    corner = [get_number(node, f"final_image.roi.{edge}") or 0 for edge in ("top", "left")]
    return [
        axis.sampled(int(first), 1, axis.size).rescaled(binning, axis.size)
        for axis, first in zip(sensor_axes(node, shape), corner, strict=True)
    ]
