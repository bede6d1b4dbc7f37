"""Finding the files that belong together: the data, its dsc, and a numbered series."""

import os
import re
from itertools import pairwise
from pathlib import Path

from ...core.io.errors import FormatError, warn
from ...core.io.files import companion, extension_of
from ...core.types import PathLike

_DATA_EXTENSIONS = ("txt", "pmf", "pbf", "dat")
_NUMBERED = re.compile(r"(.*?)([0-9]+)([^0-9]*)", re.DOTALL)
_DATE, _HOUR, _SIXTY = r"20\d\d[-_.]?[01]\d[-_.]?[0-3]\d", r"(?:[01]\d|2[0-3])", r"[0-5]\d"
_TIME = rf"{_DATE}[-_ t]{_HOUR}[-_.:h]?{_SIXTY}[-_.:m]?{_SIXTY}|{_HOUR}[-.:h]{_SIXTY}[-.:m]{_SIXTY}"
_TIMED = re.compile(
    rf"(.*?)(?<!\d)((?:{_TIME})(?:\.\d{{3}})?)(\D*)", re.DOTALL | re.IGNORECASE | re.ASCII
)
_COMPACT_TIME = re.compile(rf"(?:{_DATE})?{_HOUR}{_SIXTY}{_SIXTY}(?:\d{{3}})?")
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
    """Return the files whose names differ from this one's in its last number, in its order.

    That number may be a time of day, with a date before it. The case of the letters is ignored.
    """
    pattern = _TIMED if _TIMED.fullmatch(data.name) else _NUMBERED
    match = pattern.fullmatch(data.name.casefold())
    if match is None:
        raise FormatError(data, "series=True needs a number in the name, as in name_0_ToT.txt")
    os.stat(data)
    others = ((pattern.fullmatch(name.casefold()), name) for name in os.listdir(data.parent))
    members = sorted(
        (int(re.sub(r"\D", "", other[2])), name)
        for other, name in others
        if other and other.group(1, 3) == match.group(1, 3)
    )
    numbers = [number for number, _ in members]
    if len(set(numbers)) < len(numbers):
        raise FormatError(data, "two files of the series have the same number")
    are_times = pattern is _TIMED or (
        numbers[0] >= 10_000
        and all(_COMPACT_TIME.fullmatch(f"{n:0{len(match[2])}}") for n in numbers)
    )
    # Without a date, the order of times is that of a single day.
    digits = len(re.sub(r"\D", "", match[2]))
    half_a_day = 12 * 10 ** (digits - 2)
    if are_times and digits < 14 and any(b - a > half_a_day for a, b in pairwise(numbers)):
        warn("the files are in the order of the time of day, which is wrong if midnight passed")
    if not are_times and (missing := numbers[-1] - numbers[0] + 1 - len(numbers)):
        warn(f"{missing} files are missing between numbers {numbers[0]} and {numbers[-1]}")
    return [data.with_name(name) for _, name in members]
