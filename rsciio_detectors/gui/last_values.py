"""The values with which a format was last opened. They are entered only when the user asks."""

import json
from contextlib import suppress
from typing import Any

from .fitting import Fit
from .form import Words
from .labels import make_label


def keep_last_values(settings: Any, format_name: str, words: Words) -> None:
    """Store what a form holds. An empty one leaves the earlier values in place."""
    # Salvage is a decision about one file.
    kept = {name: each for name, each in words.items() if name != "salvage"}
    if kept:
        settings[format_name] = json.dumps(kept)


def read_last_values(settings: Any, format_name: str, fit: Fit | None) -> Words:
    """Return those of a format's last values that fit a file."""
    fitting = {}
    with suppress(TypeError, ValueError, AttributeError):  # no values are kept yet
        for name, words in json.loads(settings[format_name]).items():
            if fit and fit.offers(name, words[0]):
                fitting[name] = words
    return fitting


def list_values(words: Words) -> str:
    """Return the label and the value of each field, as one line."""
    entries = []
    for name, each in words.items():
        value = ", ".join(word or "(empty)" for word in each)
        entries.append(f"{make_label(name)} = {value.removesuffix(', (empty)')}")
    return "; ".join(entries)
