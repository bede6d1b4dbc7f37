"""What the indexing of binary frames and of text frames has in common."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from ...core.frames.source import FrameSource
from ...core.io.errors import FormatError, OptionError, salvage_or_raise
from ...core.io.files import DataFile
from ...core.types import Array
from ..pixet.dsc import Description, FrameType
from ..pixet.items import TYPES


@dataclass(frozen=True)
class FoundFrames:
    """The whole frames of a data file, before they are sorted into subframes."""

    index: Array
    types: list[FrameType]
    """The type of each frame. After salvage there may be more types than frames."""
    make_source: Callable[[FrameType, Array], FrameSource]
    """Returns the source of some rows of the index, whose frames all have the given type."""


def count_usable_frames(
    file: DataFile, dsc: Description | None, *, whole: int, has_rest: bool, end: str, salvage: bool
) -> int:
    """Return the number of frames to use. Only salvage accepts too few or too many.

    The file has `whole` complete frames, and if `has_rest` more data after them. `end` is the place
    at which it ends, for a message.
    """
    if dsc is not None:
        expected = len(dsc.types)
        expectation = f"its dsc describes {expected}"
    else:
        expected = whole + int(has_rest)
        expectation = "part of another"
    if whole < expected or not whole:
        cause = f"the file is truncated: it has {whole} whole frames, and {expectation}"
        salvage_or_raise(FormatError(file.path, cause, f"frame {whole}, {end}"), salvage, whole)
    elif whole > expected or has_rest:
        cause = f"it has more data than the {expected} frames that its dsc describes"
        salvage_or_raise(FormatError(file.path, cause, f"frame {expected}"), salvage, expected)
    return min(whole, expected)


def require_one_layout(dsc: Description) -> None:
    """Refuse a dsc whose frames differ in more than the type of their pixels."""
    forms = {(kind.layout, kind.shape) for kind in set(dsc.types)}
    if len(forms) > 1:
        raise FormatError(dsc.path, "the frames differ in their size or their layout")


def make_missing_dsc_error(path: str, doubt: str, needed_options: str) -> FormatError:
    """Return the error for a file that cannot be understood without its dsc or some options."""
    cause = f"{Path(path).name}.dsc is missing, and {doubt}; without it, give {needed_options}"
    return FormatError(path, cause)


def find_type_name(dtype: DTypeLike) -> str:
    """Return Pixet's name for the option ``dtype``, such as ``i16``."""
    for name, code in TYPES.items():
        if np.dtype(code) == np.dtype(dtype):
            return name
    cause = f"dtype must be a type that Pixet saves, such as int16, not {dtype!r}"
    raise OptionError("dtype", cause)
