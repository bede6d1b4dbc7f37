"""Finding the files that belong together: the data, its dsc, and a numbered series."""

import os
import re
from pathlib import Path

from ...core.io.errors import FormatError, warn
from ...core.io.files import companion, extension_of
from ...core.types import PathLike

_DATA_EXTENSIONS = ("txt", "pmf", "pbf", "dat")
_NUMBERED = re.compile(r"(.*?)([0-9]+)([^0-9]*)", re.DOTALL)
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


def series_of(data: Path) -> list[Path]:
    """Return the files whose names differ from this one's in its last number, in its order."""
    match = _NUMBERED.fullmatch(data.name)
    if match is None:
        raise FormatError(data, "series=True needs a number in the name, as in name_0_ToT.txt")
    os.stat(data)
    others = (_NUMBERED.fullmatch(name) for name in os.listdir(data.parent))
    members = sorted((int(m[2]), m[0]) for m in others if m and m.group(1, 3) == match.group(1, 3))
    numbers = [number for number, _ in members]
    if len(set(numbers)) < len(numbers):
        raise FormatError(data, "two files of the series have the same number")
    if missing := numbers[-1] - numbers[0] + 1 - len(numbers):
        warn(f"{missing} files are missing between numbers {numbers[0]} and {numbers[-1]}")
    return [data.with_name(name) for _, name in members]
