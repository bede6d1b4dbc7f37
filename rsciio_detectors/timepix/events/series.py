"""Numbered files of hits as one acquisition."""

from dataclasses import replace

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


def joined_records(members: list[Records], options: Options) -> tuple[Records, dict[int, bool]]:
    """Return the rows of all files, and for the first row of each whether its clock starts anew.

    Each file is checked by itself, so that a cut one cannot spoil the next.
    """
    first, begins_run, rows = members[0], {}, 0
    began = ended = None
    for number, member in enumerate(members, start=1):
        if _form(member) != _form(first):
            cause = f"its rows have another form than those of {first.file.path}"
            raise FormatError(member.file.path, cause)
        index = HitIndex.of(member, Detail(True, False, 2**62), {}, None, options.workers)
        if index.fault and not (options.salvage and number == len(members)):
            raise index.fault
        if timed := [segment for segment in index.segments if segment["events"]]:
            start = int(timed[0]["first_toa"])
            if began is not None and ended is not None:
                # Within one clock, only a few hits come late. A short file shows it by its half.
                begins_run[rows] = ended - start > min(
                    disorder_limit(None), max(_LATEST_HIT, (ended - began) // 2)
                )
            began, ended = start, int(timed[-1]["last_toa"])
        elif rows:
            begins_run[rows] = False
        rows += index.rows
    if isinstance(first, TextRows):
        tables = [each.table for each in members if isinstance(each, TextRows)]
        text = TextFile.joined([(table.text, table.start) for table in tables])
        return replace(
            first, file=text.file, table=replace(first.table, text=text, start=0)
        ), begins_run
    file = JoinedFiles.of([(each.file, 0, each.file.size) for each in members])
    return replace(first, file=file), begins_run


def _form(records: Records) -> object:
    if isinstance(records, TextRows):
        return records.columns
    return type(records), records.toa_bits
