"""What a log leaves unsaid: the unit of its starts, and the meaning of a pixel's fourth value."""

import re

import numpy as np

from ...core.io.errors import warn
from ...core.signal.metadata import is_number
from ...core.types import Tree
from ..pixet.items import lookup
from .index import Contents

EPOCHS = (9e8, 4.2e9)
"""The dates, in seconds since 1970, at which a log can have begun."""
FOURTH_VALUES = ("toa", "count")

_DAY = 86400
_TICK_NS = 1.5625
_MODE_ITEMS = ("Operation mode", "Op mode", "Mode", "Frame name")


def starts_are_seconds(contents: Contents, info: Tree, given: str | None) -> bool:
    """Tell seconds from nanoseconds by the strongest sign that the log and its info file give."""
    if given is not None:
        return given == "s"
    _, starts, durations = contents.headers.T
    could_be_date = EPOCHS[0] <= starts[0] < EPOCHS[1]
    with np.errstate(all="ignore"):
        step = 0.0
        if len(starts) > 1:
            step = float(np.median(np.diff(starts)))
        are_ticks = not (starts % _TICK_NS).any()
        are_whole = not (starts % 1).any()
        would_overlap = 0 < step / 1e9 < np.median(durations) / 1e6
    if is_number(began := lookup(info, "Start time")) and began > EPOCHS[0] and could_be_date:
        return bool(abs(starts[0] - began) < 7 * _DAY)
    if would_overlap:  # as nanoseconds, a million frames would begin within one exposure
        return True
    if not could_be_date or step > _DAY or starts.max() >= EPOCHS[1]:
        return False
    if durations.any():  # only frames have durations, and they have dates
        return True
    if are_ticks or (are_whole and contents.has_fourth):  # as the times of hits are
        return False
    if not are_whole:  # a date has its microseconds
        return True
    warn('the frame start times are read as dates; if they count nanoseconds, give start_unit="ns"')
    return True


def name_fourth_value(
    contents: Contents, info: Tree, given: str | None, *, is_listed: bool
) -> str | None:
    """Return the column that a fourth value goes to: a time of arrival, or a count of hits.

    A guess gets a warning only if the column `is_listed` in a table.
    """
    if not contents.has_fourth:
        return None
    if given is not None:
        return given
    if contents.fourth_is_no_count:
        return "toa"
    mode = " ".join(str(lookup(info, name) or "") for name in _MODE_ITEMS).lower()
    if re.search("itot|count|event", mode):
        return "count"
    if "toa" not in mode and is_listed:
        warn('the fourth values are read as times; if they are counts, give fourth_value="count"')
    return "toa"
