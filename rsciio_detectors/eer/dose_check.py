"""Comparing the doses that a movie states with the events that were decoded from it."""

import math
from typing import NamedTuple

import numpy as np

from ..core.frames.source import find_intact_frames
from ..core.io.errors import warn
from ..core.io.workers import Workers
from ..core.signal.metadata import get_item, get_number
from ..core.types import Array, Tree
from .source import EERFrames

_UNIT = "e/pixel"
_ROUNDING = 0.5e-6
"""Files state doses to six decimals."""
_RELATIVE_ERROR = 2.0**-23
"""A camera may have worked them out as float32."""
_LISTED_RANGES = 20


class IntactFrames(NamedTuple):
    """The rows of the frames that are not damaged, and the number of events in each."""

    rows: Array
    events: Array


def count_intact_events(source: EERFrames, workers: Workers) -> IntactFrames:
    """Decode each frame, both to find the damaged ones and to count the events of the others."""
    numbers = source.index["number"]
    events_by_number = np.zeros(numbers[-1] + 1, np.int64)

    def count(frames: EERFrames) -> None:
        events_by_number[frames.index["number"]] = frames.count_events()

    rows = find_intact_frames(source, workers, check=count)
    return IntactFrames(rows, events_by_number[numbers[rows]])


def warn_of_wrong_doses(source: EERFrames, events: Array, node: Tree, is_whole: bool) -> None:
    """Warn if the `events` of each frame are not the doses that ``original_metadata`` states.

    `is_whole` says that no frame of the file was left out. Only then can the total be compared.
    """
    decoded = events / math.prod(source.detector.shape)
    stated = _get_frame_doses(node, len(source))
    wrong = np.flatnonzero(_differ(stated, decoded))
    if len(wrong):
        numbers = source.index["number"][wrong]
        warn(
            f"the stated dose differs from the decoded events in {len(wrong)} of {len(source)} "
            f"frames ({_list_ranges(numbers)}): frame {numbers[0]} states "
            f"{stated[wrong[0]]:.6f} {_UNIT}, and has {decoded[wrong[0]]:.6f}"
        )

    total = get_number(node, "acquisition.totalDose")
    if total is None or total <= 0 or get_item(node, "acquisition.totalDose_units", _UNIT) != _UNIT:
        return
    recorded = get_number(node, "acquisition.numberOfFrames") or len(source)
    if not is_whole or recorded != len(source):
        return
    # A camera may also add up the rounded doses of its frames.
    is_their_sum = not len(wrong) and math.isclose(total, stated.sum(), rel_tol=_RELATIVE_ERROR)
    if _differ(total, decoded.sum()) and not is_their_sum:
        warn(f"totalDose states {total:.6f} {_UNIT}, and the frames have {decoded.sum():.6f}")


def _get_frame_doses(node: Tree, count: int) -> Array:
    """Return the dose that each of `count` frames states, or NaN where it states none."""
    doses = get_item(node, "frames.dose")
    are_numbers = isinstance(doses, np.ndarray) and doses.dtype.kind in "iuf"
    is_per_pixel = get_item(node, "frames.dose_units", _UNIT) == _UNIT
    # A file that does not know its doses gives 0 for all of them.
    if are_numbers and is_per_pixel and (doses > 0).any():
        return np.asarray(doses, np.float64)
    return np.full(count, np.nan)


def _differ(stated: Array | float, decoded: Array) -> Array:
    """Return True where rounding does not explain a stated dose. NaN differs from nothing."""
    differ: Array = np.abs(stated - decoded) > _ROUNDING + _RELATIVE_ERROR * decoded
    return differ


def _list_ranges(numbers: Array) -> str:
    """Return rising numbers as text such as "3, 7 to 9", which ends early if it is long."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    texts = []
    for run in runs[:_LISTED_RANGES]:
        if len(run) == 1:
            texts.append(str(run[0]))
        else:
            texts.append(f"{run[0]} to {run[-1]}")
    if len(runs) > _LISTED_RANGES:
        texts.append("and more")
    return ", ".join(texts)
