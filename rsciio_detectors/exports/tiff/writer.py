"""Writing TIFF stacks, which are compressed on all threads as their frames are decoded."""

import math
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

import numpy as np

from ...core.io.errors import FormatError, OptionError, one_warning, warn
from ...core.io.export_marks import CRYO_EM_TYPES
from ...core.io.image_stream import map_images
from ...core.io.limits import MiB
from ...core.io.workers import Workers
from ...core.signal.dictionary import Signal
from ...core.signal.output import writing
from ...core.types import Array, Tree
from ..exact import cast_exactly, round_to_float32
from ..gains import is_gain, with_defects_as_zeros
from .tags import describe_for_cryo_em, describe_stored

_TIFFFILE_COMPRESSIONS = {"deflate": "adobe_deflate", "none": None}
"""tifffile's names for compressions, where they differ from ours."""
_STRIP_BYTES = MiB // 4
_LARGEST_CLASSIC = 2600 * MiB
"""LZW can make data half as large again, and a classic TIFF ends at 4 GiB."""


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
    """Write images with their calibration.

    `beside` maps the paths of small files to their contents, which are written together with the
    TIFF file.
    """
    import tifffile

    from .lzw import STRIPS_AT_ONCE

    exported = with_defects_as_zeros(signal) if is_gain(signal) else signal
    checked = Signal.from_dict(exported, path)
    checked.require_images(path)
    given_type = checked.data.dtype
    for_cryo_em = convention == "cryo-em"
    dtype = _choose_dtype(given_type, path, for_cryo_em=for_cryo_em, float32=float32)
    describe = describe_for_cryo_em if for_cryo_em else describe_stored
    tags = describe(checked, is_gain=is_gain(signal))
    may_round = float32 and dtype == np.float32
    refusal = f"RELION reads float32 at most, which rounds these {given_type}; give float32=True"
    height, width = checked.frame_shape
    row_bytes = width * dtype.itemsize
    strip_rows = min(height, max(1, _STRIP_BYTES // row_bytes))
    encode = _choose_encoder(compression)

    def convert_strip(strip: Array) -> Array:
        if may_round:
            strip = round_to_float32(strip, path)
        return cast_exactly(strip, dtype, path, refusal)

    def encode_batch(first_frame: int, images: Array) -> list[bytes]:
        if for_cryo_em:
            images = images[:, ::-1]  # RELION reverses the rows of a TIFF as it reads it
        encoded = []
        for image in images:
            strips = [image[top : top + strip_rows] for top in range(0, height, strip_rows)]
            for first in range(0, len(strips), STRIPS_AT_ONCE):
                some = strips[first : first + STRIPS_AT_ONCE]
                encoded += encode([convert_strip(strip) for strip in some])
        return encoded

    shape = tuple(axis.size for axis in checked.axes)
    is_large = math.prod(shape) * dtype.itemsize > _LARGEST_CLASSIC
    with writing(path, progress=False) as output:
        with tifffile.TiffWriter(output.reserve(), bigtiff=is_large) as tiff:
            batches = map_images(checked.data, encode_batch, Workers(threads, progress), path)
            tiff.write(
                chain.from_iterable(batches),
                shape=shape,
                dtype=dtype,
                photometric="minisblack",
                rowsperstrip=strip_rows,
                compression=_TIFFFILE_COMPRESSIONS.get(compression, compression),
                **tags,
            )
        for name, content in (beside or {}).items():
            output.open(name).write(content)


def _choose_encoder(compression: str) -> Callable[[list[Array]], list[bytes]]:
    """Return the function that turns a few strips into the bytes to store."""
    import imagecodecs

    from .lzw import Encoder

    if compression == "lzw":
        return Encoder()
    if compression == "deflate":
        return lambda strips: [
            bytes(imagecodecs.deflate_encode(strip.tobytes())) for strip in strips
        ]
    return lambda strips: [strip.tobytes() for strip in strips]


def _choose_dtype(
    given: np.dtype[Any], path: str, *, for_cryo_em: bool, float32: bool
) -> np.dtype[Any]:
    """Return the type in which values of the `given` type are stored."""
    if for_cryo_em:
        if given.kind not in "biuf":
            raise FormatError(path, f"RELION reads real numbers, not {given}")
        for candidate in CRYO_EM_TYPES:
            if np.can_cast(given, candidate):
                return np.dtype(candidate)
        return np.dtype(np.float32)
    if given.kind == "b":
        return np.dtype(np.uint8)
    is_short_integer = given.kind in "iu" and given.itemsize <= 2
    if float32 and not is_short_integer:
        if given.kind not in "iuf":
            raise OptionError("float32", f"float32 applies to real numbers, not to {given}")
        return np.dtype(np.float32)
    if given.kind in "iuf" and (given.itemsize > 4 or given.name == "float16"):
        warn(
            f"ImageJ cannot open this TIFF file of {given.name}; float32=True writes one that it "
            "can"
        )
    return given.newbyteorder("=")
