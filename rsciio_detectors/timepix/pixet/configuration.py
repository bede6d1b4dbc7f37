"""The bits of a binary pixel configuration (bpc), and the masks that Pixet keeps."""

from typing import Any, NamedTuple

import numpy as np

from ...core.frames.images import image_values
from ...core.io import limits
from ...core.io.errors import FormatError, is_path, warn
from ...core.io.files import DataFile, extension_of
from ...core.types import Array, PathLike
from .layout import Layout
from .metadata import CHIP_SIDE


class _Bits(NamedTuple):
    """Where a setting lies in the word of a pixel."""

    lowest: int
    width: int = 1


FIELDS = {
    "Timepix": {
        "mask": _Bits(0),
        "test": _Bits(1),
        "trim": _Bits(2, width=4),
        "mode": _Bits(6, width=2),
    },
    "Timepix2": {"mask": _Bits(0), "test": _Bits(1), "trim": _Bits(2, width=5)},
    "Timepix3": {"mask": _Bits(0), "test": _Bits(5), "trim": _Bits(1, width=4)},
    "Medipix3": {
        "mask": _Bits(0),
        "test": _Bits(1),
        "trim": _Bits(3, width=5),
        "trim_high": _Bits(8, width=5),
    },
}
"""By chip: the bits of each matrix."""

_NEARLY_ALL = 0.99


def read_words(filename: PathLike, chip: str | None) -> Array:
    """Return the configuration of each pixel, as (chip, y, x)."""
    word = np.dtype("<u2") if chip == "Medipix3" else np.dtype("u1")
    chip_bytes = CHIP_SIDE**2 * word.itemsize
    content = DataFile.at(filename).read_all(limits.CHIPS * chip_bytes)
    if not content or len(content) % chip_bytes:
        cause = f"a chip takes {chip_bytes} bytes, but the file has {len(content)}"
        raise FormatError(filename, cause, f"byte {len(content)}")
    return np.frombuffer(content, word).reshape(-1, CHIP_SIDE, CHIP_SIDE)


def decode(filename: PathLike, chip: str) -> dict[str, Array]:
    """Return the matrices of a bpc by their names, each as (chip, y, x). A masked pixel is 0."""
    words = read_words(filename, chip)
    matrices = {}
    for name, bits in FIELDS[chip].items():
        values = (words >> bits.lowest) & (2**bits.width - 1)
        matrices[name] = values.astype(np.uint8)
    if chip == "Timepix3":  # which sets the bit of a masked pixel
        matrices["mask"] ^= 1
    return matrices


def read_pixet_mask(given: Any, chip: str | None, layout: Layout | None = None) -> Array:
    """Return the option ``mask`` as an array. It may also be a bpc, or a matrix for each chip."""
    if is_path(given) and extension_of(given) == "bpc":
        values = _read_bpc_mask(given, chip)
    else:
        values = image_values(given)
    if layout is None:
        return values
    unmasked = 0 if values.dtype == bool else 1
    if values.shape == (len(layout.chips), CHIP_SIDE, CHIP_SIDE):
        return layout.assemble(values, fill=unmasked)
    return layout.insert_gaps(values, fill=unmasked)


def _read_bpc_mask(filename: PathLike, chip: str | None) -> Array:
    """Return the mask of a bpc. A chip of unknown kind is taken for a Timepix."""
    if chip not in FIELDS:
        chip = "Timepix"
    mask = decode(filename, chip)["mask"]
    if (mask == 0).mean() > _NEARLY_ALL:
        warn("the bpc would mask nearly every pixel, so its mask bit is assumed to be inverted")
        return 1 - mask
    return mask
