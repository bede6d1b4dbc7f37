"""Options that are images, such as a mask: given as an array, a signal or a file."""

import os

import numpy as np

from ..io.errors import FormatError
from ..io.files import DataFile, extension_of
from ..text.characters import TextFile
from ..text.tables import Table
from ..types import Array, HyperSpySignal, ImageLike


def image_values(given: ImageLike) -> Array:
    """Return the values of an array, a signal, a NumPy file or a text matrix."""
    if isinstance(given, HyperSpySignal):
        return np.asarray(given.data)
    if not isinstance(given, str | os.PathLike):
        return np.asarray(given)
    if extension_of(given) != "npy":
        return Table.sniff(TextFile.at(given)).matrix()
    DataFile.at(given)  # a missing file is no format error
    try:
        return np.array(np.load(given, mmap_mode="r", allow_pickle=False))
    except (EOFError, OSError, ValueError) as error:
        raise FormatError(given, f"this is not a readable NumPy array: {error}") from None
