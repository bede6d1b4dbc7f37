"""Numbered files of hits as one acquisition."""

from dataclasses import replace
from typing import NamedTuple

from ...core.io.errors import FormatError
from ...core.io.series import JoinedFiles
from ...core.options.given import Options
from ...core.text.characters import TextFile
from .index import Detail, HitIndex
from .records import Records
from .rollover import disorder_limit
from .t3pa import TextRows

_LATEST_HIT = 2**15
"""In ToA: twice as long as a chip can hold a hit back."""
_TIMES_WITHOUT_FALLS = Detail(times=True, fine=False, least_fall=2**62)


class JoinedRecords(NamedTuple):
    """The rows of all files, and for the first row of each whether its clock starts anew."""

    records: Records
    begins_run: dict[int, bool]


class _Stretch(NamedTuple):
    """The ToA of a file's first hit and of its last."""

    first_toa: int
    last_toa: int


def join_records(members: list[Records], options: Options) -> JoinedRecords:
    """Join the files of a series, and find which of them begin a run.

    Each file is checked by itself, so that a truncated one cannot spoil the next.
    """
    first = members[0]
    begins_run = {}
    rows = 0
    previous = None
    for number, member in enumerate(members, start=1):
        if _describe_form(member) != _describe_form(first):
            cause = f"its rows have a different format from those of {first.file.path}"
            raise FormatError(member.file.path, cause)
        index = HitIndex.of(
            member, _TIMES_WITHOUT_FALLS, restarts={}, fused=None, workers=options.workers
        )
        can_salvage = options.salvage and number == len(members)
        if index.fault and not can_salvage:
            raise index.fault
        with_hits = [piece for piece in index.pieces if piece["events"]]
        if with_hits:
            stretch = _Stretch(int(with_hits[0]["first_toa"]), int(with_hits[-1]["last_toa"]))
            if previous is not None:
                begins_run[rows] = _has_clock_restarted(previous, stretch)
            previous = stretch
        elif rows:
            begins_run[rows] = False
        rows += index.rows
    return JoinedRecords(_join_files(members), begins_run)


def _has_clock_restarted(previous: _Stretch, current: _Stretch) -> bool:
    """Tell whether a file begins too long before the end of the previous one to share its clock."""
    # Within one clock, only a few hits come late. After a short file, a step back by half of its
    # duration is already too much for that.
    half_duration = (previous.last_toa - previous.first_toa) // 2
    tolerance = min(disorder_limit(None), max(_LATEST_HIT, half_duration))
    return previous.last_toa - current.first_toa > tolerance


def _join_files(members: list[Records]) -> Records:
    """Return the rows of files of one form end to end, without the headers between them."""
    first = members[0]
    if isinstance(first, TextRows):
        tables = [member.table for member in members if isinstance(member, TextRows)]
        text = TextFile.joined([(table.text, table.start) for table in tables])
        return replace(first, file=text.file, table=replace(first.table, text=text, start=0))
    file = JoinedFiles.of([(member.file, 0, member.file.size) for member in members])
    return replace(first, file=file)


def _describe_form(records: Records) -> object:
    """Return a value that is equal for files whose rows can be read in the same way."""
    if isinstance(records, TextRows):
        return records.columns
    return type(records), records.toa_bits
