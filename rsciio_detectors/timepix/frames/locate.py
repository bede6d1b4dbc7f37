"""Finding the files that belong together: the data, its dsc, and a numbered series."""

import os
import re
from pathlib import Path

from ...core.io.errors import FormatError
from ...core.io.files import companion, extension_of
from ...core.types import PathLike

_DATA_EXTENSIONS = ("txt", "pmf", "pbf", "dat")
_OLD_SUBFRAME = re.compile(r"(.+\.(pmf|txt|pbf))_[^_.]+\.\2", re.IGNORECASE | re.DOTALL)


def data_file(filename: PathLike) -> Path:
    """Return the data file, also when given its dsc."""
    path = Path(filename)
    if extension_of(path) != "dsc":
        return path
    os.stat(path)
    stem = path.with_suffix("")
    if stem.is_file():
        return stem
    candidates = [found for each in _DATA_EXTENSIONS if (found := companion(stem, each))]
    if len(candidates) == 1:
        return candidates[0]
    several = (
        f"it could describe {' or '.join(found.name for found in candidates)}; open one of those"
    )
    raise FormatError(path, several if candidates else f"its data file {stem.name} is missing")


def dsc_file(data: Path) -> Path | None:
    """Return the dsc of a data file: ``X.txt.dsc``, or else ``X.dsc``."""
    if found := companion(data, "dsc"):
        return found
    stem = data.with_suffix("")
    return None if stem.is_file() else companion(stem, "dsc")


def main_dsc_file(data: Path) -> Path | None:
    """Return ``X.pmf.dsc`` for ``X.pmf_ToA.pmf``, where Pixet 1.4.7 keeps a subframe's items."""
    match = _OLD_SUBFRAME.fullmatch(data.name)
    return companion(data.with_name(match[1]), "dsc") if match else None
