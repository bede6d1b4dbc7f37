"""Writing TIFF stacks, which are compressed on all threads as their frames are decoded."""

import math
from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from ..core.io.errors import FormatError, one_warning
from ..core.io.limits import MiB
from ..core.io.unread import map_images
from ..core.io.workers import Workers
from ..core.signal import units
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import get_item
from ..core.signal.output import writing
from ..core.types import Array, Tree
from .exact import exactly
from .gains import is_gain, with_defects_as_zeros

_CRYO_EM_TYPES = ("uint8", "uint16", "int16", "float32")
_STRIP_BYTES = MiB // 4
_LARGEST_CLASSIC = 2600 * MiB
"""LZW can make data half as large again, and a classic TIFF ends at 4 GiB."""
# DigitalMicrograph's tags for x, y and z, from which HyperSpy takes a calibration.
_UNITS, _OFFSETS, _SCALES, _QUANTITY = 65003, 65006, 65009, 65022


@one_warning
def write_tiff(
    path: str,
    signal: Tree,
    *,
    compression: str = "lzw",
    convention: str | None = None,
    float32: bool = False,
    progress: bool | None = None,
    threads: int | None = None,
    beside: Mapping[str, bytes] | None = None,
) -> None:
    """Write images with their calibration, and any small files `beside` them."""
    import imagecodecs
    import tifffile

    checked = Signal.from_dict(with_defects_as_zeros(signal) if is_gain(signal) else signal, path)
    checked.require_images(path)
    source = checked.data.dtype
    dtype = np.dtype(np.uint8) if source.kind == "b" else source.newbyteorder("=")
    if convention == "cryo-em":
        if source.kind not in "biuf":
            raise FormatError(path, f"programs for cryo-EM read real numbers, not {source}")
        dtype = np.dtype(next((t for t in _CRYO_EM_TYPES if np.can_cast(source, t)), "float32"))
    refusal = (
        f"those programs read float32 at most, which would round these {source}; give --float32"
    )
    encoders: Any = {"lzw": imagecodecs.lzw_encode, "deflate": imagecodecs.deflate_encode}
    encode = encoders.get(compression, np.ndarray.tobytes)
    height, width = checked.frame_shape
    rows = min(height, max(1, _STRIP_BYTES // (width * dtype.itemsize)))

    def strips(first: int, images: Array) -> list[bytes]:
        # Those programs reverse the rows of a TIFF as they read it.
        images = images[:, ::-1] if convention == "cryo-em" else images
        parts = (image[top : top + rows] for image in images for top in range(0, height, rows))
        if float32 and dtype == np.float32:
            parts = (part.astype(dtype) for part in parts)
        return [encode(exactly(part, dtype, path, refusal)) for part in parts]

    shape = tuple(axis.size for axis in checked.axes)
    is_large = math.prod(shape) * dtype.itemsize > _LARGEST_CLASSIC
    with writing(path, False) as output:
        with tifffile.TiffWriter(output.reserve(), bigtiff=is_large) as tiff:
            tiff.write(
                chain.from_iterable(
                    map_images(checked.data, strips, Workers(threads, progress), path)
                ),
                shape=shape,
                dtype=dtype,
                photometric="minisblack",
                rowsperstrip=rows,
                compression={"deflate": "adobe_deflate", "none": None}.get(
                    compression, compression
                ),
                metadata={"axes": "ZYX"} if len(shape) == 3 else {},
                extratags=_calibration_tags(checked),
                **_resolution(checked),
            )
        for name, content in (beside or {}).items():
            output.open(name).write(content)


def _resolution(signal: Signal) -> Tree:
    """Return the pixels per centimetre, or no unit at all where those are not known."""
    sides = signal.axes[:-3:-1]
    if all(units.converts(axis.units, "nm") and axis.scale for axis in sides):
        counts = [1e7 / units.convert(abs(axis.scale), str(axis.units), "nm") for axis in sides]
        if all(1e-4 < count < 2**32 for count in counts):
            denominators = [min(int((2**32 - 1) / count), 10**9) or 1 for count in counts]
            fractions = [(int(c * d + 0.5), d) for c, d in zip(counts, denominators, strict=True)]
            return {"resolution": tuple(fractions), "resolutionunit": "CENTIMETER"}
    return {"resolution": (1, 1), "resolutionunit": "NONE"}


def _calibration_tags(signal: Signal) -> list[tuple[Any, ...]]:
    tags: list[tuple[Any, ...]] = []
    for number, axis in enumerate(signal.axes[::-1][: 3 if len(signal.axes) == 3 else 2]):
        tags += [(_SCALES + number, "d", 1, axis.scale, True)]
        tags += [(_OFFSETS + number, "d", 1, axis.offset, True)]
        if axis.units:
            tags += [(_UNITS + number, "s", 0, axis.units.encode(), True)]
    if quantity := get_item(signal.metadata, "Signal.quantity"):
        tags += [(_QUANTITY, "s", 0, str(quantity).encode(), True)]
    return tags
