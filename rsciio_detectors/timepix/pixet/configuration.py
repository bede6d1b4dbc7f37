"""The bits of a binary pixel configuration (bpc), and the masks that Pixet keeps."""

from typing import Any

import numpy as np

from ...core.frames.images import image_values
from ...core.io import limits
from ...core.io.errors import FormatError, is_path, warn
from ...core.io.files import DataFile, extension_of
from ...core.types import Array, PathLike
from .layout import Layout
from .metadata import CHIP_SIDE

FIELDS = {
    "Timepix": {"mask": (0, 1), "test": (1, 1), "trim": (2, 4), "mode": (6, 2)},
    "Timepix2": {"mask": (0, 1), "test": (1, 1), "trim": (2, 5)},
    "Timepix3": {"mask": (0, 1), "test": (5, 1), "trim": (1, 4)},
    "Medipix3": {"mask": (0, 1), "test": (1, 1), "trim": (3, 5), "trim_high": (8, 5)},
}
"""By chip: the lowest bit and the number of bits of each matrix."""

_NEARLY_ALL = 0.99


def read_words(filename: PathLike, chip: str | None) -> Array:
    """Return the configuration of each pixel, as (chip, y, x)."""
    word = np.dtype("<u2" if chip == "Medipix3" else "u1")
    per_chip = CHIP_SIDE**2 * word.itemsize
    content = DataFile.at(filename).read_all(limits.CHIPS * per_chip)
    if not content or len(content) % per_chip:
        cause = f"a chip takes {per_chip} bytes, but the file has {len(content)}"
        raise FormatError(filename, cause, f"byte {len(content)}")
    return np.frombuffer(content, word).reshape(-1, CHIP_SIDE, CHIP_SIDE)


def decode(filename: PathLike, chip: str) -> dict[str, Array]:
    """Return the matrices of a chip."""
    words = read_words(filename, chip)
    matrices = {
        name: (words >> lowest & 2**bits - 1).astype(np.uint8)
        for name, (lowest, bits) in FIELDS[chip].items()
    }
    if chip == "Timepix3":  # which sets the bit of a masked pixel
        matrices["mask"] ^= 1
    return matrices


def pixet_mask_values(given: Any, chip: str | None, layout: Layout | None = None) -> Array:
    """Read the option ``mask``, which may also be a bpc, or have a matrix for each chip."""
    if is_path(given) and extension_of(given) == "bpc":
        values = decode(given, chip if chip in FIELDS else "Timepix")["mask"]
        if (values == 0).mean() > _NEARLY_ALL:
            warn("the bpc would mask nearly every pixel, so its mask bit is taken inverted")
            values = 1 - values
    else:
        values = image_values(given)
    if layout is not None and values.shape == (len(layout.chips), CHIP_SIDE, CHIP_SIDE):
        return layout.assemble(values)
    return values
