"""A gain reference as other programs need it beside fractions."""

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from ...core.io.errors import OptionError
from ...core.options import kinds
from ...core.options.given import Options
from ...core.options.option import SIGNAL, Trait
from ...core.registry import plugins
from ...core.signal.axes import image_axes
from ...core.signal.dictionary import signal_dict
from ...core.signal.metadata import make_general_metadata
from ...core.types import Array, PathLike, Tree
from ..options import EEROptions
from .correction import GainSettings, make_gain
from .defects import render_defect_list
from .reference import read_gain


class ExportedGain(NamedTuple):
    """A gain as multipliers on the grid of fractions."""

    signal: Tree
    defect_list: bytes
    """The text file of its defects on that grid."""


def export_gain(filename: PathLike, given: Tree) -> ExportedGain:
    """Return a gain for the fractions that the same options make.

    The sensor has the gain's own shape, unless ``frame_shape`` gives another.
    """
    keywords = dict(given)
    keywords.pop("file_format", None)
    sensor = keywords.pop("frame_shape", None)
    options = Options.check(keywords, plugins()["EER"], SIGNAL)
    _refuse_options_of_frames(options)
    kinds.one_of(options.upsampling, (1, 2, 4), "upsampling")
    settings = GainSettings.of(options.own_as(EEROptions), options.upsampling)
    settings = replace(settings, gain=filename, correct_defects=False)
    if sensor is None:
        sensor = np.rot90(read_gain(filename).values, settings.gain_rotate).shape
    sensor = kinds.frame_shape(sensor)

    gain = make_gain(settings, sensor)
    is_defect = np.zeros(gain.factors.shape, bool)
    is_defect[tuple(gain.defects.T)] = True
    fineness = sensor[0] * options.upsampling // len(is_defect)
    factors = gain.factors.repeat(fineness, 0).repeat(fineness, 1)
    is_defect = is_defect.repeat(fineness, 0).repeat(fineness, 1)
    if options.binning > 1:
        factors = _as_blocks(factors, options.binning).mean((1, 3))
        is_defect = _as_blocks(is_defect, options.binning).max((1, 3))
    factors[is_defect] = 0
    signal = signal_dict(
        factors, image_axes(factors.shape), make_general_metadata(filename, "Gain"), {}
    )
    return ExportedGain(signal, render_defect_list(is_defect))


def _refuse_options_of_frames(options: Options) -> None:
    applying = {field.name for field in fields(GainSettings)} - {"gain", "correct_defects"}
    for option, _ in options.chosen():
        if option.name not in {*applying, "binning"} and Trait.NO_EFFECT not in option.traits:
            raise OptionError(option.name, f"{option.name} does not apply to a gain reference")


def _as_blocks(image: Array, binning: int) -> Array:
    """Return the whole blocks of an image, as ``(row, row in block, column, column in block)``."""
    if binning > min(image.shape):
        cause = f"binning={binning} does not fit a gain of {image.shape} pixels"
        raise OptionError("binning", cause)
    height, width = (side // binning for side in image.shape)
    return image[: height * binning, : width * binning].reshape(height, binning, width, binning)
