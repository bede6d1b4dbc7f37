"""Finding the files that belong together: the data and its dsc."""

import os
import re
from pathlib import Path

from ...core.io.errors import FormatError
from ...core.io.files import extension_of, find_companion
from ...core.types import PathLike

_DATA_EXTENSIONS = ("txt", "pmf", "pbf", "dat")
_OLD_SUBFRAME = re.compile(
    r"(?P<main>.+\.(?P<extension>pmf|txt|pbf))_[^_.]+\.(?P=extension)", re.IGNORECASE | re.DOTALL
)


def data_file(filename: PathLike) -> Path:
    """Return the path of the data file, given either that or its dsc."""
    path = Path(filename)
    if extension_of(path) != "dsc":
        return path
    os.stat(path)  # a missing dsc is reported as such, and not as missing data
    stem = path.with_suffix("")
    if stem.is_file():
        return stem
    candidates = []
    for extension in _DATA_EXTENSIONS:
        if candidate := find_companion(stem, extension):
            candidates.append(candidate)
    if not candidates:
        raise FormatError(path, f"its data file {stem.name} is missing")
    if len(candidates) > 1:
        names = " or ".join(candidate.name for candidate in candidates)
        raise FormatError(path, f"it could describe {names}; open one of those")
    return candidates[0]


def find_dsc(data: Path) -> Path | None:
    """Return the dsc of a data file: ``X.txt.dsc``, or else ``X.dsc``, or else None."""
    if found := find_companion(data, "dsc"):
        return found
    stem = data.with_suffix("")
    if stem.is_file():
        return None  # X.dsc describes the file X
    return find_companion(stem, "dsc")


def find_main_dsc(data: Path) -> Path | None:
    """Return ``X.pmf.dsc`` for ``X.pmf_ToA.pmf``, where Pixet 1.4.7 keeps a subframe's items."""
    match = _OLD_SUBFRAME.fullmatch(data.name)
    if match is None:
        return None
    return find_companion(data.with_name(match["main"]), "dsc")
