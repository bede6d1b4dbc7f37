"""Writing MRC files."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..core.io.errors import FormatError, one_warning
from ..core.io.export_marks import MULTIPLIERS, SOFTWARE
from ..core.io.image_stream import map_images
from ..core.io.workers import Workers
from ..core.signal import units
from ..core.signal.axes import Axis
from ..core.signal.dictionary import Signal
from ..core.signal.output import writing
from ..core.types import Array, Tree
from .exact import cast_exactly, round_to_float32
from .gains import is_gain, with_defects_as_zeros
from .lengths import is_length, warn_of_dropped_calibration

_MODES = {0: "int8", 6: "uint16", 1: "int16", 2: "float32", 12: "float16"}
"""The type of each of MRC's modes, in the order in which they are tried."""
_FLOAT32_MODE = 2
_HEADER_BYTES = 1024
_SLAB_VALUES = 2**19
"""This many values stay in the CPU's cache while they are converted, measured and written."""


class _Statistics(NamedTuple):
    """What the header's minimum, maximum, mean and standard deviation are computed from."""

    minimum: float
    maximum: float
    total: float
    sum_of_squares: float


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
    """Write an image, a stack or a volume, with its voxel size.

    The rows are in stored order in either `convention`. `beside` maps the paths of small files to
    their contents, which are written together with the MRC file.
    """
    import mrcfile

    exported = with_defects_as_zeros(signal) if is_gain(signal) else signal
    checked = Signal.from_dict(exported, path)
    checked.require_images(path)
    given_type = checked.data.dtype
    if given_type.kind not in "biuf":
        raise FormatError(path, f"only real numbers are converted to MRC, not {given_type}")
    warn_of_dropped_calibration(checked.axes, "an MRC file")

    mode = _choose_mode(given_type) if mrc_mode is None else mrc_mode
    dtype = np.dtype(_MODES[mode])
    may_round = float32 and mode == _FLOAT32_MODE
    if mrc_mode is None:
        refusal = f"MRC cannot hold these {given_type} exactly; float32=True rounds them"
    else:
        refusal = f"mode {mode} holds {dtype}, which would change some of these {given_type}"

    frame_bytes = math.prod(checked.frame_shape) * dtype.itemsize
    shape: tuple[int, ...] = checked.frame_shape
    if len(checked.axes) > 2:
        shape = (checked.frames, *shape)

    def write_batch(first_frame: int, images: Array) -> _Statistics:
        values = images.reshape(-1)
        measured = []
        # Writing through a memory map would keep the whole file in this process's memory.
        with open(temporary, "rb+") as handle:
            handle.seek(_HEADER_BYTES + first_frame * frame_bytes)
            for start in range(0, len(values), _SLAB_VALUES):
                slab = values[start : start + _SLAB_VALUES]
                if may_round:
                    slab = round_to_float32(slab, path)  # the header describes the rounded values
                handle.write(cast_exactly(slab, dtype, path, refusal).data)
                measured.append(_measure_values(slab))
        return _combine_statistics(measured)

    with writing(path, progress=False) as output:
        temporary = output.reserve()
        with mrcfile.new_mmap(temporary, shape, mode) as mrc:
            _set_geometry(mrc, checked)
            if is_gain(signal):
                mrc.add_label(MULTIPLIERS)
            mrc.add_label(f"Written by {SOFTWARE}")
            header = mrc.header.copy()
        of_batches = map_images(checked.data, write_batch, Workers(threads, progress), path)
        _set_statistics(header, _combine_statistics(of_batches), math.prod(shape))
        with open(temporary, "rb+") as handle:  # closing a memory map would wait for the whole file
            handle.write(header.tobytes())
        for name, content in (beside or {}).items():
            output.open(name).write(content)


def _choose_mode(dtype: np.dtype[Any]) -> int:
    """Return the first mode that holds every value of a type, or else that of float32."""
    for mode, mode_type in _MODES.items():
        if np.can_cast(dtype, mode_type):
            return mode
    return _FLOAT32_MODE


def _measure_values(values: Array) -> _Statistics:
    """Return the statistics of a flat array."""
    # Single bytes need no more precision than the header has.
    precision = np.float32 if values.itemsize == 1 else np.float64
    real: Array = values.astype(precision)
    return _Statistics(
        minimum=values.min(),
        maximum=values.max(),
        total=np.einsum("i->", real),
        sum_of_squares=np.einsum("i,i", real, real),
    )


def _combine_statistics(measured: Iterable[_Statistics]) -> _Statistics:
    """Return the statistics of several arrays taken together."""
    minima, maxima, totals, sums_of_squares = np.array(list(measured)).astype(np.float64).T
    return _Statistics(
        minimum=float(np.fmin.reduce(minima)),
        maximum=float(np.fmax.reduce(maxima)),
        total=float(totals.sum()),
        sum_of_squares=float(sums_of_squares.sum()),
    )


def _set_statistics(header: Array, statistics: _Statistics, count: int) -> None:
    """Put the statistics of all `count` values into the header."""
    mean = statistics.total / count
    variance = statistics.sum_of_squares / count - mean * mean
    header["dmin"] = statistics.minimum
    header["dmax"] = statistics.maximum
    header["dmean"] = mean
    header["rms"] = math.sqrt(max(0.0, variance))  # rounding can make the variance negative


def _set_geometry(mrc: Any, signal: Signal) -> None:
    """Mark an open `mrcfile` object as a volume or a stack, and set its voxel size."""
    x, y, *others = [_convert_scale_to_angstroms(axis) for axis in reversed(signal.axes)]
    z = x
    is_volume = len(others) == 1 and (others[0] > 0 or signal.axes[0].name == "z")
    if is_volume:
        mrc.set_volume()
        z = others[0]
    elif others:
        mrc.set_image_stack()
    mrc.voxel_size = (x, y, z)


def _convert_scale_to_angstroms(axis: Axis) -> float:
    """Return the step of an axis in Å, or 0, which is MRC's "unknown", if it is no length."""
    if not is_length(axis):
        return 0
    return float(units.convert(abs(axis.scale), str(axis.units), "Å"))
