"""Opening files for the subcommands. Our own formats do not wait for HyperSpy to start."""

import os
from typing import Any

from ..core.io.archives import plugin_reading
from ..core.registry import Plugin
from ..core.signal.dictionary import dictionary_of
from ..core.types import Tree


def plugin_of(path: str, options: Tree) -> Plugin | None:
    """Return our plugin for a file, if there is one."""
    return plugin_reading(path, options.get("file_format"))


def load(path: str, options: Tree, lazy: bool = True) -> list[Tree]:
    """Return the signal dictionaries of a file in one of our formats or of HyperSpy's."""
    os.stat(path)
    if plugin := plugin_of(path, options):
        own = {name: value for name, value in options.items() if name != "file_format"}
        signals: list[Tree] = plugin.module.file_reader(path, lazy=lazy, **own)
        return signals
    import hyperspy.api as hs

    quiet = {name: value for name, value in options.items() if name not in ("progress", "threads")}
    loaded: Any = hs.load(path, lazy=lazy, escape_square_brackets=True, **quiet)
    return list(map(_with_results, loaded if isinstance(loaded, list) else [loaded]))


def _with_results(signal: Any) -> Tree:
    """Return the dictionary of a signal with its decomposition and models, as a writer gets it."""
    saved = signal._to_dictionary(add_models=True, add_original_metadata=False)
    return dictionary_of(signal) | {key: saved[key] for key in ("learning_results", "models")}


def load_summed(path: str, options: Tree) -> list[Tree]:
    """Return the signals of a file, with the frames summed by the reader where it has frames."""
    signals = load(path, options)
    are_stacks = all(
        signal["data"].ndim > 2 and sum(not axis["navigate"] for axis in signal["axes"]) == 2
        for signal in signals
    )
    arranged = options.keys() & {"group_frames", "group_dose", "navigation_shape", "sum_frames"}
    arranged |= {"view"} if options.get("view", "image") != "image" else set()
    if not are_stacks or arranged or plugin_of(path, options) is None:
        return signals
    return load(path, options | {"sum_frames": True}, lazy=False)
