"""Reading EER movies, their final images and their gain references."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Unpack

import numpy as np

from ..core.frames.stack import Stack, load_stack
from ..core.io.errors import FormatError, one_warning
from ..core.io.files import extension_of
from ..core.options.given import FrameKeywords, FrameOptions, one_of
from ..core.signal.axes import Axis, image_axes, with_pixel_size
from ..core.signal.metadata import DETECTOR, get_number, set_item
from ..core.signal.sidecar import read_sidecar
from ..core.types import Array, PathLike, Quantity, Tree
from .correction import Adjustment, Gain, Turn
from .dose import frames_per_group
from .gain import listed_defects, open_gain
from .images import FirstImage
from .movie import Movie, acquisition_metadata, header_node, sensor_axes


@one_warning
def file_reader(
    filename: PathLike,
    lazy: bool = False,
    *,
    upsampling: int = 1,
    group_dose: Quantity = None,
    orient: bool = False,
    gain: Any = None,
    gain_flip: Literal["x", "y", "xy"] | None = None,
    gain_mode: Literal["multiply", "divide", "mean-divide"] | None = None,
    correct_defects: bool = True,
    final_image: bool = False,
    electrons: bool = False,
    **options: Unpack[FrameKeywords],
) -> list[Tree]:
    """Read an EER movie, or a ``.gain`` file.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file.
    lazy : bool, default False
        Return a dask array, and decode frames when they are needed.
    upsampling : {1, 2, 4}, default 1
        Place the events on a grid so many times as fine.
    group_dose : str or pint.Quantity, optional
        Sum as many frames as come nearest to this dose, such as ``"1 e/Å^2"`` or ``"0.5 e/pixel"``.
    orient : bool, default False
        Apply the orientation tag, instead of returning the stored order.
    gain : str, pathlib.Path, signal or array, optional
        A gain reference in stored order. The result is then float32.
    gain_flip : {"x", "y", "xy"}, optional
        Reverse the gain's columns, its rows, or both.
    gain_mode : {"multiply", "divide", "mean-divide"}, optional
        How the gain applies. "mean-divide" multiplies by mean / gain, and is the default for an
        MRC file; otherwise the default is "multiply".
    correct_defects : bool, default True
        Replace each of the gain's defects by the mean of its nearest good neighbours.
    final_image : bool, default False
        Return the camera's own summed image instead of the frames.
    electrons : bool, default False
        Convert the final image to electrons.
    **options
        The common options of docs/options.md.

    Returns
    -------
    list of dict
        One signal dictionary.
    """
    common = FrameOptions.parse(options)
    one_of(upsampling, (1, 2, 4), "upsampling")
    if gain is None and (gain_flip or gain_mode):
        raise ValueError("gain_flip and gain_mode need gain=")
    if electrons and not final_image:
        raise ValueError("electrons=True converts the final image; frames are in electrons already")
    if final_image or extension_of(filename) == "gain":
        if upsampling > 1 or gain is not None or group_dose is not None:
            raise ValueError("upsampling, gain and group_dose apply to frames, not to an image")
        stack = _final_image(filename, electrons) if final_image else _gain_image(filename)
        return [load_stack(stack, common, lazy)]

    movie = Movie.open(filename, common.salvage, common.workers).upsampled(int(upsampling))
    source = movie.source
    axes = sensor_axes(movie.node, source.sensor)
    if group_dose is not None:
        if common.group_frames or common.sum_frames:
            raise ValueError("give only one of group_dose, group_frames and sum_frames")
        calibrated = with_pixel_size(axes, common.pixel_size, "nm")
        common = replace(common, group_frames=frames_per_group(movie, group_dose, calibrated))
    turn = Turn.of(movie.node["orientation"], filename) if orient else Turn()
    factors = None
    if gain is not None:
        factors = Gain.make(
            gain, gain_flip, gain_mode, correct_defects, source.sensor, source.upsampling
        )
    stack = Stack(
        source=source,
        axes=axes,
        metadata=movie.metadata(),
        original_metadata={"EER": movie.node},
        starts=movie.starts(),
        length_unit="nm",
        upsampling=source.upsampling,
        transposed=turn.transposed,
        correction=Adjustment(factors, turn) if factors or turn != Turn() else None,
        new_quantity="Electrons" if factors else None,
        saved=read_sidecar(filename),
    )
    signal = load_stack(stack, common, lazy)
    if orient:
        set_item(signal["metadata"], f"{DETECTOR}.orientation", 1)
    if factors:
        set_item(signal["metadata"], f"{DETECTOR}.defects", factors.defects)
    return [signal]


def _gain_image(filename: PathLike) -> Stack:
    image, directory = open_gain(filename)
    node: Tree = header_node(directory, filename) | {"defects": listed_defects(directory, image)}
    return Stack(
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

    def result(self, shape: tuple[int, ...], dtype: Any) -> tuple[tuple[int, ...], Any]:
        return shape, np.float64


def _final_image(filename: PathLike, electrons: bool) -> Stack:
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
    return Stack(
        source=image,
        axes=_final_axes(node, image.shape),
        metadata=metadata,
        original_metadata={"EER": node},
        length_unit="nm",
        correction=scaling if electrons else None,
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
