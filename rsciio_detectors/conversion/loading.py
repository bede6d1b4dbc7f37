"""Opening files for the subcommands. Our own formats do not wait for HyperSpy to start."""

import logging
import os
from typing import Any

from ..core.execute.signals import Delivery
from ..core.io.archives import ARCHIVES, find_reading_plugin
from ..core.io.errors import FormatError, OptionError
from ..core.io.files import extension_of
from ..core.options.given import Options
from ..core.options.option import SIGNAL
from ..core.registry import Plugin, find_rosettasciio_plugins, plugins
from ..core.routes.opening import format_of
from ..core.routes.proposals import decides_on_frames, find_channels
from ..core.routes.reader import read_signals
from ..core.signal.dictionary import dictionary_of
from ..core.signal.hyperspy_private import results_of
from ..core.types import Tree
from ..exports.reading_back import restore_export

_GAIN_OPTIONS = (
    "upsampling",
    "binning",
    "frame_shape",
    "defects",
    "gain_mode",
    "gain_flip",
    "gain_rotate",
)


def plugin_of(path: str, options: Tree) -> Plugin | None:
    """Return our plugin for a file, if there is one."""
    return find_reading_plugin(path, options.get("file_format"))


def without_file_format(options: Tree) -> Tree:
    """Return the options that a reader takes."""
    return {name: value for name, value in options.items() if name != "file_format"}


def check_options(path: str, options: Tree) -> Options | None:
    """Return the options for a signal of one of our formats, or None for any other file."""
    plugin = plugin_of(path, options)
    if plugin is None or format_of(plugin) is None:
        return None
    return Options.check(without_file_format(options), plugin, SIGNAL)


def require_file(path: str) -> None:
    """Refuse a file that is missing, and a folder. A zspy is the one format that is a folder."""
    os.stat(path)
    if os.path.isdir(path) and extension_of(path) != "zspy":
        pattern = os.path.join(path, "*.eer")
        raise FormatError(path, f"this is a folder; name the files in it, as in {pattern}")


def load(path: str, options: Tree, delivery: Delivery = Delivery.LAZY) -> list[Tree]:
    """Return the signal dictionaries of a file in one of our formats or of HyperSpy's."""
    require_file(path)
    if plugin := plugin_of(path, options):
        return read_signals(path, plugin, without_file_format(options), delivery)
    return _load_with_hyperspy(path, options, lazy=delivery is not Delivery.EAGER)


def _load_with_hyperspy(path: str, options: Tree, lazy: bool) -> list[Tree]:
    extension = extension_of(path)
    if extension == "mrcs":  # RosettaSciIO reads these stacks, but does not know the extension
        options = {"file_format": "MRC"} | options
    if extension in (*ARCHIVES, "tar", "tgz", "bz2", "xz", "zst", "7z", "rar"):
        cause = (
            "only a gzip or zip with one detector file can be read; unpack it, or give file_format="
        )
        raise FormatError(path, cause)
    advice = f"if it is a detector file, give file_format= with one of {', '.join(plugins())}"
    readers = find_rosettasciio_plugins(extension)
    if "file_format" not in options and not readers:
        raise FormatError(path, f"no format has the extension {extension!r}; {advice}")
    import hyperspy.api as hs

    quiet = {name: value for name, value in options.items() if name not in ("progress", "threads")}
    other = next((name for name in quiet if name != "file_format"), None)
    # RosettaSciIO cannot read pictures lazily.
    is_lazy = lazy and all(each["name"] != "Image" for each in readers)
    try:
        logging.disable()  # HyperSpy logs a failure at length before it raises
        loaded: Any = hs.load(path, lazy=is_lazy, escape_square_brackets=True, **quiet)
    except Exception as error:
        if other and isinstance(error, TypeError):
            raise OptionError(other, _explain_foreign_option(other)) from None
        raise FormatError(path, f"HyperSpy cannot read it as {extension}; {advice}") from error
    finally:
        logging.disable(logging.NOTSET)
    if not isinstance(loaded, list):
        loaded = [loaded]
    signals = [dictionary_of(signal) | results_of(signal) for signal in loaded]
    for signal in signals:
        restore_export(signal, path)
    return signals


def _explain_foreign_option(name: str) -> str:
    """Return why a file of another program's format does not take an option."""
    cause = f"{name} applies only to the detector formats"
    if name in _GAIN_OPTIONS:
        cause += ', and to a gain that is converted with gain_mode= and convention="cryo-em"'
    return cause


def require_numbers(signals: list[Tree], path: str) -> None:
    """Refuse a colour picture."""
    if any(signal["data"].dtype.names for signal in signals):
        raise FormatError(path, "this is an RGB image; give the detector's own file instead")


def load_summed(path: str, options: Tree) -> list[Tree]:
    """Return the signals of a file, with the frames summed by the reader where it has frames.

    The images of a map are no frames, and come as spectra.
    """
    signals = load(path, options)
    require_numbers(signals, path)
    checked = check_options(path, options)
    channels = find_channels(checked, signals[0])
    if channels and channels.navigate:
        return load(path, options | {"spectra": True})
    if checked is None or decides_on_frames(checked) or not all(map(_is_stack, signals)):
        return signals
    return load(path, options | {"sum_frames": True}, Delivery.EAGER)


def _is_stack(signal: Tree) -> bool:
    signal_dimension = sum(not axis["navigate"] for axis in signal["axes"])
    return bool(signal_dimension == 2 and signal["data"].ndim > 2)
