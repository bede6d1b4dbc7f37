"""Binary pixel configurations (bpc)."""

from typing import Unpack

import numpy as np

from ..core.frames.source import HeldFrames
from ..core.frames.stack import Stack, load_stack
from ..core.io import limits
from ..core.io.errors import FormatError, one_warning
from ..core.io.files import DataFile
from ..core.options.given import FrameKeywords, FrameOptions, one_of
from ..core.signal.axes import Axis
from ..core.signal.metadata import DETECTOR, general, set_item
from ..core.types import Array, PathLike, Tree
from .pixet.metadata import CHIP_SIDE, LENGTH_UNIT, pixel_axes

__all__ = ["file_reader"]

FIELDS = {
    "Timepix": {"mask": (0, 1), "test": (1, 1), "trim": (2, 4), "mode": (6, 2)},
    "Timepix2": {"mask": (0, 1), "test": (1, 1), "trim": (2, 5)},
    "Timepix3": {"mask": (0, 1), "test": (5, 1), "trim": (1, 4)},
    "Medipix3": {"mask": (0, 1), "test": (1, 1), "trim": (3, 5), "trim_high": (8, 5)},
}
"""By chip: the lowest bit and the number of bits of each matrix."""


@one_warning
def file_reader(
    filename: PathLike,
    lazy: bool = False,
    *,
    chip: str | None = None,
    matrix: str | None = None,
    **options: Unpack[FrameKeywords],
) -> list[Tree]:
    """Read a binary pixel configuration.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file.
    lazy : bool, default False
        Return dask arrays.
    chip : {"Timepix", "Timepix2", "Timepix3", "Medipix3"}, optional
        The chip, which the file does not state. Without it the bytes are returned as they are.
    matrix : {"mask", "test", "trim", "trim_high", "mode"}, optional
        Return this matrix of the chip only. In the mask, 0 is a masked pixel.
    **options
        The common options of docs/options.md.

    Returns
    -------
    list of dict
        A signal dictionary for the bytes, or one for each of the chip's matrices.
    """
    common = FrameOptions.parse(options)
    if chip is None:
        if matrix is not None:
            raise ValueError("matrix needs chip=, since the bits differ between chips")
        matrices = {"Configuration byte": read_words(filename, None)}
    else:
        chip = str(chip).capitalize()
        one_of(chip, tuple(FIELDS), "chip")
        one_of(matrix, (None, *FIELDS[chip]), "matrix")
        matrices = {k: v for k, v in decode(filename, chip).items() if matrix in (None, k)}
    signals = []
    for name, values in matrices.items():
        metadata = general(filename, name.capitalize())
        if chip is not None:
            metadata["General"]["title"] = name
            set_item(metadata, f"{DETECTOR}.chip", chip)
        stack = Stack(
            source=HeldFrames.of(values, filename),
            axes=pixel_axes(values.shape[1:]),
            leading=[Axis("chip", len(values), navigate=True)] * (len(values) > 1),
            metadata=metadata,
            original_metadata={"TimepixConfig": {"chips": len(values)}},
            length_unit=LENGTH_UNIT,
        )
        signals.append(load_stack(stack, common, lazy))
    return signals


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
