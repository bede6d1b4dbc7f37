"""How the words after a flag, or in the boxes of a form, spell a value."""

import argparse
import os
import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

from ..io.errors import OptionError
from ..signal import units

_CONSTANTS = {"none": None, "true": True, "false": False}
_QUANTITY = re.compile(r"[-+]?\d*\.?\d[^._]*")
"""Such as -20us or 0.5 1/nm. A file such as 2024.den has a dot after its number."""


def parse_number_or_text(word: str) -> object:
    """Read a number, a quantity, a truth value, or "none" for the open end of a window."""
    for convert in (int, float):
        try:
            return convert(word)
        except ValueError:
            pass
    text = word.strip()
    return _CONSTANTS.get(text.lower(), text)


def parse_one_or_several(word: str) -> str | tuple[str, ...]:
    """Read one word, or several that have commas between them."""
    if "," in word:
        return tuple(word.split(","))
    return word


def parse_path_or_numbers(word: str) -> object:
    """Read numbers that have commas between them. Anything else is a path."""
    values = tuple(map(parse_number_or_text, word.split(",")))
    if len(values) > 1 and all(isinstance(value, Real) for value in values):
        return values
    return word


def parse_chunks(word: str) -> object:
    """Read sizes that have commas between them, or one value as dask takes it."""
    if "," not in word:
        return parse_number_or_text(word)
    return tuple(map(int, word.replace("x", ",").split(",")))


def _parse_values(words: Sequence[str]) -> object:
    """Read one value or a pair, which may be two words or have a comma."""
    values = [parse_number_or_text(part) for word in words for part in word.split(",")]
    if len(values) == 1:
        return values[0]
    return tuple(values)


def parse_values_or_named(words: Sequence[str]) -> object:
    """Read one value or a pair. Words such as NAME=1,2 give a dictionary of those."""
    if len(words) == 1 and os.path.isfile(words[0]):  # whose name may have a comma
        return words[0]
    if not all("=" in word for word in words):
        return _parse_values(words)
    named = {}
    for word in words:
        name, _, text = word.partition("=")
        named[name] = _parse_values([text])
    return named


def is_value(word: str) -> bool:
    """Tell whether a word is a number, a quantity, a truth value or "none", or several of those."""
    values = map(parse_number_or_text, word.split(","))
    return all(not isinstance(value, str) or _QUANTITY.fullmatch(value) for value in values)


def continues_sizes(first: str, word: str) -> bool:
    """Tell whether a word is one more size of a pixel."""
    try:
        units.spatial(word, "size")
    except OptionError:
        return False
    return True


def continues_numbers(first: str, word: str) -> bool:
    """Tell whether a word is one more plain number after the `first`, and no file or folder."""
    are_numbers = all(isinstance(parse_number_or_text(each), Real) for each in (first, word))
    return are_numbers and not os.path.lexists(word)


class OneOrTwo(argparse.Action):
    """A flag with one value or a pair, or with named ones that add to those given before."""

    def __call__(self, parser: Any, namespace: Any, words: Any, flag: Any = None) -> None:
        value = parse_values_or_named(words)
        earlier = getattr(namespace, self.dest, None)
        if isinstance(value, dict) and isinstance(earlier, dict):
            value = earlier | value
        setattr(namespace, self.dest, value)
