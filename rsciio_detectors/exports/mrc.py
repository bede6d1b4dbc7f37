"""Writing MRC files."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.io.errors import FormatError, one_warning
from ..core.io.unread import map_images
from ..core.io.workers import Workers
from ..core.signal import units
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import MULTIPLIERS
from ..core.signal.output import writing
from ..core.types import Array, Tree
from .exact import exactly
from .gains import is_gain, with_defects_as_zeros

_MODES = {0: "int8", 6: "uint16", 1: "int16", 2: "float32", 12: "float16"}
"""In the order in which they are tried."""
_HEADER_BYTES = 1024
_BLOCK_VALUES = 2**19
"""So many values stay in the cache while they are converted, measured and written."""


@one_warning
def write_mrc(
    path: str,
    signal: Tree,
    *,
    float32: bool = False,
    mrc_mode: int | None = None,
    convention: str | None = None,
    progress: bool | None = None,
    threads: int | None = None,
    beside: Mapping[str, bytes] | None = None,
) -> None:
    """Write an image, a stack or a volume, with its voxel size, and any small files `beside` it.

    The rows are in stored order in either `convention`.
    """
    import mrcfile

    checked = Signal.from_dict(with_defects_as_zeros(signal) if is_gain(signal) else signal, path)
    checked.require_images(path)
    source = checked.data.dtype
    if source.kind not in "biuf":
        raise FormatError(path, f"only real numbers are converted to MRC, not {source}")
    fitting = (mode for mode, kind in _MODES.items() if np.can_cast(source, kind))
    mode = next(fitting, 2) if mrc_mode is None else mrc_mode
    dtype, pixels = np.dtype(_MODES[mode]), math.prod(checked.frame_shape)
    refusal = f"MRC cannot hold these {source} exactly; --float32 rounds them"
    if mrc_mode is not None:
        refusal = f"mode {mode} holds {dtype}, which would change some of these {source}"
    shape = (checked.frames, *checked.frame_shape) if len(checked.axes) > 2 else checked.frame_shape

    def write(first: int, images: Array) -> Array:
        values, figures = images.reshape(-1), []
        # Writing through a map would keep the whole file in this process's memory.
        with open(temporary, "rb+") as handle:
            handle.seek(_HEADER_BYTES + first * pixels * dtype.itemsize)
            for start in range(0, len(values), _BLOCK_VALUES):
                block = values[start : start + _BLOCK_VALUES]
                rounds = float32 and mode == 2
                stored = block.astype(dtype) if rounds else exactly(block, dtype, path, refusal)
                handle.write(stored.data)
                figures.append(_figures(stored if rounds else block))
        return _combined(np.array(figures))

    with writing(path, False) as output:
        temporary = output.reserve()
        with mrcfile.new_mmap(temporary, shape, mode) as mrc:
            _describe(mrc, checked)
            if is_gain(signal):
                mrc.add_label(MULTIPLIERS)
            header = mrc.header.copy()
        pieces = map_images(checked.data, write, Workers(threads, progress), path)
        lowest, highest, total, squares = _combined(np.array(list(pieces))).tolist()
        mean = total / math.prod(shape)
        header["dmin"], header["dmax"], header["dmean"] = lowest, highest, mean
        header["rms"] = math.sqrt(max(0.0, squares / math.prod(shape) - mean * mean))
        with open(temporary, "rb+") as handle:  # closing a map would wait for the whole file
            handle.write(header.tobytes())
        for name, content in (beside or {}).items():
            output.open(name).write(content)


def _figures(values: Array) -> tuple[float, ...]:
    """Return the least and the largest value, the sum, and the sum of squares."""
    # Single bytes need no more precision than the header has.
    real: Any = values.astype(np.float32 if values.itemsize == 1 else np.float64)
    return values.min(), values.max(), np.einsum("i->", real), np.einsum("i,i", real, real)


def _combined(figures: Array) -> Array:
    lowest, highest, *sums = figures.astype(np.float64).T
    return np.array([np.fmin.reduce(lowest), np.fmax.reduce(highest), *np.sum(sums, 1)])


def _describe(mrc: Any, signal: Signal) -> None:
    sizes = [
        units.convert(abs(axis.scale), str(axis.units), "Å")
        if units.converts(axis.units, "nm")
        else 0
        for axis in signal.axes[::-1]
    ]
    is_volume = len(sizes) == 3 and (sizes[2] > 0 or signal.axes[0].name == "z")
    if len(sizes) > 2:
        mrc.set_volume() if is_volume else mrc.set_image_stack()
    mrc.voxel_size = sizes[0], sizes[1], sizes[2] if is_volume else sizes[0]
