"""Writing MRC files."""

import math

import numpy as np

from ..core.io.errors import FormatError, one_warning
from ..core.signal import units
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import MULTIPLIERS
from ..core.signal.output import writing
from ..core.types import Tree
from .gains import is_gain, with_defects_as_zeros

_MRC_TYPES = tuple(map(np.dtype, ("int8", "uint16", "int16", "float32")))
_MRC_HEADER_BYTES = 1024


@one_warning
def write_mrc(
    path: str, signal: Tree, *, float32: bool = False, progress: bool | None = None
) -> None:
    """Write an image, a stack or a volume, with its voxel size."""
    import mrcfile

    checked = Signal.from_dict(with_defects_as_zeros(signal) if is_gain(signal) else signal, path)
    checked.require_images(path)
    source = checked.data.dtype
    if source.kind not in "biuf":
        raise FormatError(path, f"only real numbers are converted to MRC, not {source}")
    dtype = next((kind for kind in _MRC_TYPES if np.can_cast(source, kind)), _MRC_TYPES[-1])
    shape = (checked.frames, *checked.frame_shape) if len(checked.axes) > 2 else checked.frame_shape
    sizes = [
        10 * units.convert(abs(axis.scale), str(axis.units), "nm")
        if units.converts(axis.units, "nm")
        else 0.0
        for axis in checked.axes[::-1]
    ]
    is_volume = len(sizes) == 3 and (sizes[2] > 0 or checked.axes[0].name == "z")
    with writing(path, progress) as output:
        temporary = output.reserve()
        mrcfile.new_mmap(temporary, shape, mrcfile.utils.mode_from_dtype(dtype)).close()
        lowest, highest, total, squares = math.inf, -math.inf, 0.0, 0.0
        # Writing through the map would keep the whole file in this process's memory.
        with open(temporary, "rb+") as handle:
            handle.seek(_MRC_HEADER_BYTES)
            for frame in (frame for slab in output.slabs(checked.data, 2) for frame in slab):
                values = np.ascontiguousarray(frame, dtype)
                exact = float32 or np.can_cast(source, dtype)
                if not exact and not np.array_equal(
                    values.astype(source), frame, source.kind == "f"
                ):
                    raise FormatError(
                        path, f"MRC cannot hold these {source} exactly; --float32 rounds them"
                    )
                handle.write(values.data)
                lowest, highest = (
                    min(lowest, float(values.min())),
                    max(highest, float(values.max())),
                )
                total += float(values.sum(dtype=np.float64))
                squares += float(np.einsum("ij,ij", values, values, dtype=np.float64))
        with mrcfile.mmap(temporary, "r+") as mrc:
            if len(shape) == 3:
                mrc.set_volume() if is_volume else mrc.set_image_stack()
            mrc.voxel_size = sizes[0], sizes[1], sizes[2] if is_volume else sizes[0]
            if is_gain(signal):
                mrc.add_label(MULTIPLIERS)
            mean, header = total / math.prod(shape), mrc.header
            header.dmin, header.dmax, header.dmean = lowest, highest, mean
            header.rms = math.sqrt(max(0.0, squares / math.prod(shape) - mean**2))
