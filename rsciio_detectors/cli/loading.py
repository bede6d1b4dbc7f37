"""Opening files for the subcommands. Our own formats do not wait for HyperSpy to start."""

import logging
import os
from typing import Any

from ..core.io.archives import ARCHIVES, plugin_reading
from ..core.io.errors import FormatError, OptionError
from ..core.io.files import extension_of
from ..core.registry import Plugin, plugins
from ..core.signal.dictionary import dictionary_of
from ..core.types import Tree
from ..exports.through_hyperspy import plugins_for


def plugin_of(path: str, options: Tree) -> Plugin | None:
    """Return our plugin for a file, if there is one."""
    return plugin_reading(path, options.get("file_format"))


def require_file(path: str) -> None:
    """Refuse a file that is missing, and a folder. A zspy is the one format that is a folder."""
    os.stat(path)
    if os.path.isdir(path) and extension_of(path) != "zspy":
        pattern = os.path.join(path, "*.eer")
        raise FormatError(path, f"this is a folder; name the files in it, as in {pattern}")


def load(path: str, options: Tree, lazy: bool = True) -> list[Tree]:
    """Return the signal dictionaries of a file in one of our formats or of HyperSpy's."""
    require_file(path)
    if plugin := plugin_of(path, options):
        own = {name: value for name, value in options.items() if name != "file_format"}
        signals: list[Tree] = plugin.module.file_reader(path, lazy=lazy, **own)
        return signals
    extension = extension_of(path)
    if extension in (*ARCHIVES, "tar", "tgz", "bz2", "xz", "zst", "7z", "rar"):
        cause = (
            "only a gzip or a zip of one detector file is read; unpack it, or give --file-format"
        )
        raise FormatError(path, cause)
    advice = f"if it is a detector file, give --file-format with one of {', '.join(plugins())}"
    if "file_format" not in options and not plugins_for(extension):
        raise FormatError(path, f"no format has the extension {extension!r}; {advice}")
    import hyperspy.api as hs

    quiet = {name: value for name, value in options.items() if name not in ("progress", "threads")}
    other = next((name for name in quiet if name != "file_format"), None)
    # RosettaSciIO cannot read pictures lazily.
    is_lazy = bool(lazy) and all(each["name"] != "Image" for each in plugins_for(extension))
    try:
        logging.disable()  # HyperSpy logs a failure at length before it raises
        loaded: Any = hs.load(path, lazy=is_lazy, escape_square_brackets=True, **quiet)
    except Exception as error:
        if other and isinstance(error, TypeError):
            raise OptionError(other, f"{other} applies only to the detector formats") from None
        raise FormatError(path, f"HyperSpy cannot read it as {extension}; {advice}") from error
    finally:
        logging.disable(logging.NOTSET)
    return list(map(_with_results, loaded if isinstance(loaded, list) else [loaded]))


def _with_results(signal: Any) -> Tree:
    """Return the dictionary of a signal with its decomposition and models, as a writer gets it."""
    saved = signal._to_dictionary(add_models=True, add_original_metadata=False)
    return dictionary_of(signal) | {key: saved[key] for key in ("learning_results", "models")}


def require_numbers(signals: list[Tree], path: str) -> None:
    """Refuse a colour picture."""
    if any(signal["data"].dtype.names for signal in signals):
        raise FormatError(path, "this is a colour picture; give the detector's own file instead")


def load_summed(path: str, options: Tree) -> list[Tree]:
    """Return the signals of a file, with the frames summed by the reader where it has frames."""
    require_numbers(signals := load(path, options), path)
    are_stacks = all(
        signal["data"].ndim > 2 and sum(not axis["navigate"] for axis in signal["axes"]) == 2
        for signal in signals
    )
    arranged = options.keys() & {
        "group_frames",
        "group_dose",
        "navigation_shape",
        "sum_frames",
        "fractions",
    }
    arranged |= {"view"} if options.get("view", "image") != "image" else set()
    if not are_stacks or arranged or plugin_of(path, options) is None:
        return signals
    return load(path, options | {"sum_frames": True}, lazy=False)
