"""Writing TIFF stacks, which are compressed on all threads as their frames are decoded."""

import math
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..core.io.errors import FormatError, one_warning
from ..core.io.image_stream import map_images
from ..core.io.limits import MiB
from ..core.io.workers import Workers
from ..core.signal import units
from ..core.signal.axes import Axis
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import get_item
from ..core.signal.output import writing
from ..core.types import Array, Tree
from .exact import cast_exactly
from .gains import is_gain, with_defects_as_zeros

_CRYO_EM_TYPES = ("uint8", "uint16", "int16", "float32")
"""The types that programs for cryo-EM read, in the order in which they are tried."""
_TIFFFILE_COMPRESSIONS = {"deflate": "adobe_deflate", "none": None}
"""tifffile's names for compressions, where they differ from ours."""
_STRIP_BYTES = MiB // 4
_LARGEST_CLASSIC = 2600 * MiB
"""LZW can make data half as large again, and a classic TIFF ends at 4 GiB."""

_NM_PER_CM = 1e7
# A resolution is a fraction of two 32-bit integers.
_LARGEST_NUMERATOR = 2**32 - 1
_LARGEST_DENOMINATOR = 10**9
_FEWEST_PIXELS_PER_CM = 1e-4

# DigitalMicrograph's tags, from which HyperSpy takes a calibration. The first three are for x,
# and each is followed by those for y and z.
_UNITS_TAG = 65003
_OFFSET_TAG = 65006
_SCALE_TAG = 65009
_QUANTITY_TAG = 65022


class _ExtraTag(NamedTuple):
    """A tag as tifffile's ``extratags`` takes it."""

    code: int
    dtype: str
    length: int
    value: float | bytes
    first_page_only: bool = True


class _Rational(NamedTuple):
    numerator: int
    denominator: int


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

    encode = _choose_encoder(compression)
    exported = with_defects_as_zeros(signal) if is_gain(signal) else signal
    checked = Signal.from_dict(exported, path)
    checked.require_images(path)
    given_type = checked.data.dtype
    for_cryo_em = convention == "cryo-em"
    dtype = _choose_dtype(given_type, for_cryo_em, path)
    may_round = float32 and dtype == np.float32
    refusal = (
        f"those programs read float32 at most, which would round these {given_type}; give --float32"
    )
    height, width = checked.frame_shape
    row_bytes = width * dtype.itemsize
    strip_rows = min(height, max(1, _STRIP_BYTES // row_bytes))

    def encode_batch(first_frame: int, images: Array) -> list[bytes]:
        if for_cryo_em:
            images = images[:, ::-1]  # those programs reverse the rows of a TIFF as they read it
        strips = []
        for image in images:
            for top in range(0, height, strip_rows):
                strip = image[top : top + strip_rows]
                if may_round:
                    strip = strip.astype(dtype)
                strips.append(encode(cast_exactly(strip, dtype, path, refusal)))
        return strips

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
                metadata={"axes": "ZYX"} if len(shape) == 3 else {},
                extratags=_make_calibration_tags(checked),
                **_describe_resolution(checked),
            )
        for name, content in (beside or {}).items():
            output.open(name).write(content)


def _choose_encoder(compression: str) -> Callable[..., Any]:
    """Return the function that turns a strip into the bytes to store."""
    import imagecodecs

    if compression == "lzw":
        return imagecodecs.lzw_encode
    if compression == "deflate":
        return imagecodecs.deflate_encode
    return np.ndarray.tobytes


def _choose_dtype(given: np.dtype[Any], for_cryo_em: bool, path: str) -> np.dtype[Any]:
    """Return the type in which values of the `given` type are stored."""
    if for_cryo_em:
        if given.kind not in "biuf":
            raise FormatError(path, f"programs for cryo-EM read real numbers, not {given}")
        for candidate in _CRYO_EM_TYPES:
            if np.can_cast(given, candidate):
                return np.dtype(candidate)
        return np.dtype(np.float32)
    if given.kind == "b":
        return np.dtype(np.uint8)
    return given.newbyteorder("=")


def _describe_resolution(signal: Signal) -> Tree:
    """Return tifffile's keywords for the pixels per centimetre, or for no unit if unknown."""
    y, x = signal.axes[-2:]
    resolution = (_find_pixels_per_cm(x), _find_pixels_per_cm(y))
    if None in resolution:
        return {"resolution": (1, 1), "resolutionunit": "NONE"}
    return {"resolution": resolution, "resolutionunit": "CENTIMETER"}


def _find_pixels_per_cm(axis: Axis) -> _Rational | None:
    """Return the resolution of an axis, or None if it is no length or TIFF cannot state it."""
    if not units.converts(axis.units, "nm") or not axis.scale:
        return None
    pixels_per_cm = _NM_PER_CM / units.convert(abs(axis.scale), str(axis.units), "nm")
    if not _FEWEST_PIXELS_PER_CM < pixels_per_cm < _LARGEST_NUMERATOR + 1:
        return None
    # The largest denominator that fits keeps the most digits.
    denominator = min(int(_LARGEST_NUMERATOR / pixels_per_cm), _LARGEST_DENOMINATOR)
    denominator = max(1, denominator)
    numerator = int(pixels_per_cm * denominator + 0.5)
    return _Rational(numerator, denominator)


def _make_calibration_tags(signal: Signal) -> list[_ExtraTag]:
    """Return the tags for the quantity, and for the scale, offset and unit of x, y and any z."""
    calibrated = signal.axes if len(signal.axes) == 3 else signal.axes[-2:]
    tags = []
    for number, axis in enumerate(reversed(calibrated)):
        tags.append(_ExtraTag(_SCALE_TAG + number, dtype="d", length=1, value=axis.scale))
        tags.append(_ExtraTag(_OFFSET_TAG + number, dtype="d", length=1, value=axis.offset))
        if axis.units:
            tags.append(_make_text_tag(_UNITS_TAG + number, axis.units))
    quantity = get_item(signal.metadata, "Signal.quantity")
    if quantity:
        tags.append(_make_text_tag(_QUANTITY_TAG, str(quantity)))
    return tags


def _make_text_tag(code: int, text: str) -> _ExtraTag:
    # tifffile works out the length of a text.
    return _ExtraTag(code, dtype="s", length=0, value=text.encode())
