"""Deciding which words are the values of a flag, where argparse would decide wrongly.

It takes ``-20us`` for a flag, and gives the files that follow to any flag with a varying number of
values. So the values are attached to their flag beforehand, as in ``--time-offset=-20us``.
"""

import re
from collections import deque
from collections.abc import Mapping, Sequence

from ..core.options.kinds import Kind
from ..core.options.words import OneOrTwo, is_value
from .flags import kinds_of_flags

_NEGATIVE = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)


def attach_values(words: Sequence[str]) -> list[str]:
    """Return a command line in which argparse finds the values of each flag, and no more."""
    kinds = kinds_of_flags(words)
    waiting = deque(words)
    attached = []
    while waiting and waiting[0] != "--":
        word = waiting.popleft()
        kind = _find_kind(word, kinds)
        if kind is None:
            attached.append(word)
        else:
            attached += _take_values(word, kind, waiting)
    return [*attached, *waiting]


def _find_kind(word: str, kinds: Mapping[str, Kind[object]]) -> Kind[object] | None:
    """Return the kind of the flag that a word names, in full or by its beginning."""
    if word in kinds:
        return kinds[word]
    matching = [kind for flag, kind in kinds.items() if flag.startswith(word)]
    if word.startswith("--") and len(matching) == 1:
        return matching[0]
    return None


def _take_values(flag: str, kind: Kind[object], waiting: deque[str]) -> list[str]:
    """Take a flag's values from the `waiting` words, and return the flag with them."""
    settings = kind.flag or {}
    is_switch = "metavar" not in settings
    if is_switch or not _starts_with_value(waiting):
        return [flag]
    if settings.get("action") is OneOrTwo:
        return [f"{flag}={value}" for value in _take_one_or_two(waiting)]
    if settings.get("nargs") == 2:
        return [flag, *_take_pair(waiting)]
    if settings.get("nargs") == "?" and not is_value(waiting[0]):
        return [f"{flag}={settings['const']}"]
    values = [waiting.popleft()]
    while waiting and kind.continues and kind.continues(values[0], waiting[0]):
        values.append(waiting.popleft())
    return [f"{flag}={','.join(values)}"]


def _starts_with_value(waiting: deque[str]) -> bool:
    """Tell whether there is a next word, and it is no flag."""
    if not waiting:
        return False
    return not waiting[0].startswith("-") or bool(_NEGATIVE.match(waiting[0]))


def _take_one_or_two(waiting: deque[str]) -> list[str]:
    """Take one value or a pair, joined into a word, or else words such as NAME=1,2."""
    values = [waiting.popleft()]
    if "=" in values[0]:
        while _starts_with_value(waiting) and "=" in waiting[0]:
            values.append(waiting.popleft())
        return values
    if waiting and "," not in values[0] and is_value(waiting[0]):
        values.append(waiting.popleft())
    return [",".join(values)]


def _take_pair(waiting: deque[str]) -> list[str]:
    """Take two values, which may be one word with a comma."""
    values = waiting.popleft().split(",")
    if len(values) == 1 and _starts_with_value(waiting):
        values.append(waiting.popleft())
    # Two values cannot be attached, but after a space argparse takes none for a flag.
    return [re.sub("^-", " -", value) for value in values]
