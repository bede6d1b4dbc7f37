"""``rsciio-detectors validate``."""

import argparse
from collections import deque

from ..conversion.inputs import find_data_files
from ..conversion.loading import load, plugin_of
from ..core.io.chunking import slabs
from ..core.io.errors import SALVAGED, FormatError, collecting_warnings
from ..core.types import Tree
from .flags import reader_options, spell_as_flags
from .reporting import describe


def run(parsed: argparse.Namespace) -> bool:
    """Check each file."""
    valid = True
    for path in find_data_files(parsed.files):
        problems = _problems(path, reader_options(parsed))
        print("\n".join(problems) or f"{path}: valid")
        valid &= not problems
    return valid


def _problems(path: str, options: Tree) -> list[str]:
    """Decode a file. Salvage does that for frames, and goes on after a damaged one."""
    fatal = []
    try:
        plugin = plugin_of(path, options)
    except (FormatError, OSError) as error:  # an archive that cannot be opened
        return [describe(error, path)]
    features = plugin.features if plugin else frozenset()
    if {"time", "value"} <= features and "view" not in options:
        options = {"weight": "value"} | options  # counting events would skip their other numbers
    salvaging = {"salvage": True} if plugin else {}
    with collecting_warnings() as messages:
        try:
            try:
                signals = load(path, options | salvaging)
            except FormatError:
                # What salvage cannot get past, the plain reader may explain better.
                load(path, options)
                raise
            for signal in signals:
                if "salvage_decodes" not in features or signal["data"].ndim <= 2:
                    deque(slabs(signal["data"]), maxlen=0)
        except Exception as error:
            fatal.append(describe(error, path))
    warned = [message for message in messages if not message.startswith(SALVAGED)]
    return [f"{path}: {spell_as_flags(message)}" for message in warned] + fatal
