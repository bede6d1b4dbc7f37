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
from .errors import FormatError, warn
from .files import DataFile

_ENDING = r"([^0-9]*(?:\.[a-z]\w*)?)"
"""What follows the last number. An extension such as t3pa has a digit of its own."""
_NUMBERED = re.compile(rf"(.*?)([0-9]+){_ENDING}", re.DOTALL)
_DATE, _HOUR, _SIXTY = r"20\d\d[-_.]?[01]\d[-_.]?[0-3]\d", r"(?:[01]\d|2[0-3])", r"[0-5]\d"
_TIME = rf"{_DATE}[-_ t]{_HOUR}[-_.:h]?{_SIXTY}[-_.:m]?{_SIXTY}|{_HOUR}[-.:h]{_SIXTY}[-.:m]{_SIXTY}"
_TIMED = re.compile(
    rf"(.*?)(?<!\d)((?:{_TIME})(?:\.\d{{3}})?){_ENDING}", re.DOTALL | re.IGNORECASE | re.ASCII
)
_COMPACT_TIME = re.compile(rf"(?:{_DATE})?{_HOUR}{_SIXTY}{_SIXTY}(?:\d{{3}})?")


def series_of(data: Path) -> list[Path]:
    """Return the files whose names differ from this one's in its last number, in its order.

    That number may be a time of day, with a date before it. The case of the letters is ignored.
    """
    pattern = _TIMED if _TIMED.fullmatch(data.name) else _NUMBERED
    match = pattern.fullmatch(data.name.casefold())
    if match is None or not re.search("[0-9]", re.sub(r"\.[A-Za-z]\w*$", "", data.name)):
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


@dataclass(frozen=True)
class JoinedFiles(DataFile):
    """Files end to end. It has the path of the first, and opens each only to read from it."""

    parts: tuple[tuple[DataFile, int, int], ...] = ()
    """Each file, with the range of it that is used."""
    starts: tuple[int, ...] = ()
    separator: bytes = b""
    """What comes between two files, such as a line end."""

    @classmethod
    def of(cls, parts: list[tuple[DataFile, int, int]], separator: bytes = b"") -> Self:
        """Join ranges of files."""
        lengths = (stop - start + len(separator) for _, start, stop in parts)
        *starts, end = accumulate(lengths, initial=0)
        first, size = parts[0][0], end - len(separator)
        return cls(first.path, size, first.modified, None, tuple(parts), tuple(starts), separator)

    def __reduce__(self) -> tuple[Any, ...]:
        return _join_again, (list(self.parts), self.separator)

    @contextmanager
    def open(self) -> Iterator[io.FileIO]:
        """Give a handle that `fill` has no use for."""
        with io.FileIO(os.devnull) as handle:
            yield handle

    def fill(self, handle: io.FileIO, offset: int, target: Array) -> None:
        rest = target.reshape(-1).view(np.uint8)
        if offset < 0 or offset + len(rest) > self.size:
            raise self._truncated(offset, len(rest))
        while len(rest):
            number = bisect_right(self.starts, offset) - 1
            file, start, stop = self.parts[number]
            position = start + offset - self.starts[number]
            if position < stop:
                count = min(stop - position, len(rest))
                with file.open() as own:
                    file.fill(own, position, rest[:count])
            else:
                count, rest[0] = 1, self.separator[position - stop]
            offset, rest = offset + count, rest[count:]

    def whose(self, offset: int) -> tuple[DataFile, int]:
        number = bisect_right(self.starts, offset) - 1
        file, start, stop = self.parts[number]
        return file, min(stop, start + offset - self.starts[number])


def _join_again(parts: list[tuple[DataFile, int, int]], separator: bytes) -> JoinedFiles:
    """Unpickle joined files. See `DataFile.__reduce__` for why this is no method."""
    return JoinedFiles.of(parts, separator)
