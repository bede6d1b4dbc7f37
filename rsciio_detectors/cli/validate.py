"""``rsciio-detectors validate``."""

import argparse
from collections import deque

from ..core.io.chunking import slabs
from ..core.io.errors import SALVAGED, FormatError, collecting_warnings
from ..core.types import Tree
from .flags import reader_options
from .loading import load, plugin_name
from .reporting import describe


def run(parsed: argparse.Namespace) -> bool:
    """Check each file."""
    valid = True
    for path in parsed.files:
        problems = _problems(path, reader_options(parsed))
        print("\n".join(problems) or f"{path}: valid")
        valid &= not problems
    return valid


def _problems(path: str, options: Tree) -> list[str]:
    """Decode a file. Salvage does that for frames, and goes on after a damaged one."""
    plugin, fatal = plugin_name(path, options), []
    if plugin == "TimepixEvents" and "view" not in options:
        options = {"weight": "tot"} | options  # counting hits would skip their other numbers
    with collecting_warnings() as messages:
        try:
            try:
                signals = load(path, options | ({"salvage": True} if plugin else {}))
            except FormatError:
                # What salvage cannot get past, the plain reader may explain better.
                load(path, options)
                raise
            if plugin in (None, "Ripple", "DEN", "AdvaPIX") or path.lower().endswith(".gain"):
                for signal in signals:
                    deque(slabs(signal["data"]), maxlen=0)
        except Exception as error:
            fatal.append(describe(error, path))
    return [
        f"{path}: {message}" for message in messages if not message.startswith(SALVAGED)
    ] + fatal
