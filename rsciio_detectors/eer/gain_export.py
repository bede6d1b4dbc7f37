"""A gain reference as other programs need it beside fractions."""

import numpy as np

from ..core.io.errors import OptionError
from ..core.options.given import Options
from ..core.options.kinds import one_of
from ..core.signal.axes import image_axes
from ..core.signal.dictionary import signal_dict
from ..core.signal.metadata import general
from ..core.types import Array, PathLike, Tree
from .correction import Gain
from .defects import as_list
from .gain import read_gain

_OPTIONS = {"gain_mode", "gain_flip", "gain_rotate", "defects", "upsampling", "binning"}
_OPTIONS |= {"frame_shape", "threads", "progress", "file_format"}


def for_fractions(filename: PathLike, given: Tree) -> tuple[Tree, bytes]:
    """Return a gain as multipliers on the grid of fractions, and the list of its defects there.

    The sensor has the gain's own shape, unless ``frame_shape`` gives another.
    """
    if other := next(iter(given.keys() - _OPTIONS), None):
        raise OptionError(other, f"{other} does not apply to a gain reference")
    options = Options(given | {"gain": filename, "correct_defects": False})
    one_of(options.upsampling, (1, 2, 4), "upsampling")
    sensor = options.frame_shape or np.rot90(read_gain(filename)[0], options.gain_rotate).shape
    gain = Gain.make(options, tuple(sensor))
    bad: Array = np.zeros(gain.factors.shape, bool)
    bad[tuple(gain.defects.T)] = True
    fine, binning = sensor[0] * options.upsampling // len(bad), options.binning
    factors, bad = (each.repeat(fine, 0).repeat(fine, 1) for each in (gain.factors, bad))
    if binning != 1:
        if not 1 < binning <= min(bad.shape):
            raise ValueError(f"binning={binning} does not fit a gain of {bad.shape} pixels")
        height, width = (side // binning for side in bad.shape)
        factors, bad = (
            each[: height * binning, : width * binning].reshape(height, binning, width, binning)
            for each in (factors, bad)
        )
        factors, bad = factors.mean((1, 3)), bad.max((1, 3))
    factors[bad] = 0
    return signal_dict(factors, image_axes(bad.shape), general(filename, "Gain"), {}), as_list(bad)
