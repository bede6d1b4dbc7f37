"""Numbered files: finding them, and reading them end to end as one."""

import io
import os
import re
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..types import Array
from .errors import FormatError, OptionError, warn
from .files import DataFile, FilePosition

_ENDING = r"(?P<ending>[^0-9]*(?:\.[a-z]\w*)?)"
"""What follows the last number. An extension such as t3pa has a digit of its own."""
_NUMBERED = re.compile(rf"(?P<prefix>.*?)(?P<number>[0-9]+){_ENDING}", re.DOTALL)
_EXTENSION = re.compile(r"\.[A-Za-z]\w*$")

_DATE = r"20\d\d[-_.]?[01]\d[-_.]?[0-3]\d"
_HOUR = r"(?:[01]\d|2[0-3])"
_SIXTY = r"[0-5]\d"
_DATE_AND_TIME = rf"{_DATE}[-_ t]{_HOUR}[-_.:h]?{_SIXTY}[-_.:m]?{_SIXTY}"
_TIME_ALONE = rf"{_HOUR}[-.:h]{_SIXTY}[-.:m]{_SIXTY}"
_TIME = rf"(?:{_DATE_AND_TIME}|{_TIME_ALONE})(?:\.\d{{3}})?"
_TIMED = re.compile(
    rf"(?P<prefix>.*?)(?<!\d)(?P<number>{_TIME}){_ENDING}", re.DOTALL | re.IGNORECASE | re.ASCII
)
_COMPACT_TIME = re.compile(rf"(?:{_DATE})?{_HOUR}{_SIXTY}{_SIXTY}(?:\d{{3}})?")
"""A time without separators, which looks like any other number."""
_EARLIEST_COMPACT_TIME = 1_00_00
"""01:00:00. A smaller number is more likely a counter with leading zeros."""
_DATE_AND_TIME_DIGITS = len("YYYYMMDDhhmmss")


def find_series(data: Path) -> list[Path]:
    """Return the files whose names differ from this one's in its last number, in its order.

    That number may be a time of day, with a date before it. The case of the letters is ignored.
    """
    pattern = _TIMED if _TIMED.fullmatch(data.name) else _NUMBERED
    match = pattern.fullmatch(data.name.casefold())
    stem = _EXTENSION.sub("", data.name)
    if match is None or not re.search("[0-9]", stem):
        cause = "series=True needs a number in the name, as in name_0_ToT.txt"
        raise OptionError("series", cause, data)
    os.stat(data)  # raises if the file itself is missing

    members = []
    for name in os.listdir(data.parent):
        other = pattern.fullmatch(name.casefold())
        if other and other.group("prefix", "ending") == match.group("prefix", "ending"):
            number = int(_keep_digits(other["number"]))
            members.append((number, name))
    members.sort()
    numbers = [number for number, _ in members]
    if len(set(numbers)) < len(numbers):
        raise FormatError(data, "two files of the series have the same number")

    digits = len(_keep_digits(match["number"]))
    if pattern is _TIMED or _are_compact_times(numbers, digits):
        _warn_of_midnight(numbers, digits)
    else:
        _warn_of_missing_files(numbers)
    return [data.with_name(name) for _, name in members]


def _keep_digits(text: str) -> str:
    return re.sub(r"\D", "", text)


def _are_compact_times(numbers: list[int], digits: int) -> bool:
    """Tell whether sorted numbers, written with `digits` digits, all read as times of day."""
    if numbers[0] < _EARLIEST_COMPACT_TIME:
        return False
    return all(_COMPACT_TIME.fullmatch(str(number).zfill(digits)) for number in numbers)


def _warn_of_midnight(times: list[int], digits: int) -> None:
    """Warn if sorted times without a date have a gap of over 12 hours."""
    if digits >= _DATE_AND_TIME_DIGITS:
        return
    half_a_day = 12 * 10 ** (digits - 2)  # the first two digits are the hour
    if any(later - earlier > half_a_day for earlier, later in pairwise(times)):
        warn("the files are sorted by time of day, which is the wrong order if they span midnight")


def _warn_of_missing_files(numbers: list[int]) -> None:
    missing = numbers[-1] - numbers[0] + 1 - len(numbers)
    if missing:
        warn(f"{missing} files are missing between numbers {numbers[0]} and {numbers[-1]}")


@dataclass(frozen=True)
class JoinedFiles(DataFile):
    """Files end to end. It has the path of the first, and opens each only to read from it."""

    parts: tuple[tuple[DataFile, int, int], ...] = ()
    """Each file, with the start and the stop of the span of it that is used."""
    starts: tuple[int, ...] = ()
    """The offset at which each file begins among the joined bytes."""
    separator: bytes = b""
    """What comes between two files, such as a line end."""

    @classmethod
    def of(cls, parts: list[tuple[DataFile, int, int]], separator: bytes = b"") -> Self:
        """Join spans of files, each given as the file, its first byte and that after its last."""
        lengths = (stop - start + len(separator) for _, start, stop in parts)
        *starts, end = accumulate(lengths, initial=0)
        first_file, _, _ = parts[0]
        return cls(
            path=first_file.path,
            size=end - len(separator),  # none follows the last file
            modified=first_file.modified,
            parts=tuple(parts),
            starts=tuple(starts),
            separator=separator,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _join_again, (list(self.parts), self.separator)

    @contextmanager
    def open(self) -> Iterator[io.FileIO]:
        """Give a handle that `fill` has no use for."""
        with io.FileIO(os.devnull) as handle:
            yield handle

    def fill(self, handle: io.FileIO, offset: int, target: Array) -> None:
        unfilled = target.reshape(-1).view(np.uint8)
        if offset < 0 or offset + len(unfilled) > self.size:
            raise self._truncation_error(offset, len(unfilled))
        while len(unfilled):
            number = bisect_right(self.starts, offset) - 1
            file, start, stop = self.parts[number]
            position = start + offset - self.starts[number]
            if position < stop:
                count = min(stop - position, len(unfilled))
                with file.open() as own_handle:
                    file.fill(own_handle, position, unfilled[:count])
            else:
                count = 1
                unfilled[0] = self.separator[position - stop]
            offset += count
            unfilled = unfilled[count:]

    def whose(self, offset: int) -> FilePosition:
        number = bisect_right(self.starts, offset) - 1
        file, start, stop = self.parts[number]
        position = start + offset - self.starts[number]
        return FilePosition(file, min(stop, position))  # a separator counts as the file's end


def _join_again(parts: list[tuple[DataFile, int, int]], separator: bytes) -> JoinedFiles:
    """Unpickle joined files. See `DataFile.__reduce__` for why this is no method."""
    return JoinedFiles.of(parts, separator)
