"""What the author of a format imports. docs/guides/writing-a-plugin.md is the guide.

A plugin says what its detector is, and where its events or its frames lie. Images, frames, scans,
spectra, laziness, masks, counting, `read_events` and the command line all follow from that.
"""

import functools
from collections.abc import Callable

from ..core.io.errors import FormatError, warn
from ..core.io.files import DataFile
from ..core.options.given import Options
from ..core.plan.recording import Contents
from ..core.registry import ENTRY_POINT_GROUP, plugins
from ..core.routes.reader import Reader, file_reader_for
from ..core.types import PathLike
from .description import Detector, Events, Frames, Scan
from .recordings import OpenedFile
from .sources import find_events, find_frames, set_up_subpixels
from .threads import lending_threads, map_on_threads

__all__ = [
    "Detector",
    "Events",
    "FormatError",
    "Frames",
    "Scan",
    "map_on_threads",
    "reader",
    "warn",
]


def reader(name: str) -> Callable[[Callable[..., Events | Frames]], Reader]:
    """Return a decorator that makes a plugin's ``file_reader``.

    Parameters
    ----------
    name : str
        The plugin's ``name`` in its specification.

    Returns
    -------
    callable
        The decorator. Apply it to a function that takes the file name and the specification's own
        options, and returns `Events` or `Frames`. The result accepts every option that applies.

    Examples
    --------
    This reads the demo's volume as raw frames after a header of 4096 bytes. It borrows the name
    of a built-in plugin, where yours would give its own.

    >>> import os
    >>> from rsciio_detectors.plugin import Detector, Frames, reader
    >>> @reader("AdvaPIX")
    ... def file_reader(filename):
    ...     starts = range(4096, os.path.getsize(filename), 160 * 160 * 4)
    ...     return Frames(detector=Detector(width=160, height=160), dtype="<f4", starts=starts)
    >>> file_reader("simulated_phantom.den", group_frames=4, binning=2)[0]["data"].shape
    (8, 80, 80)
    """
    if name not in plugins():
        raise LookupError(f"no entry point in {ENTRY_POINT_GROUP} has a plugin named {name!r}")
    plugin = plugins()[name]

    def decorate(describe: Callable[..., Events | Frames]) -> Reader:
        @functools.wraps(describe)
        def open_file(filename: PathLike, options: Options) -> Contents:
            file = DataFile.at(filename)
            with lending_threads(options.workers):
                content = describe(filename, **options.own_values())
            if options.salvage:
                # It may have grown while the plugin read it.
                file = DataFile.at(filename)
            opened = OpenedFile.of(plugin, file, content)
            if isinstance(content, Frames):
                return [find_frames(opened, content, options)]
            return find_events(opened, content, options)

        return file_reader_for(name, set_up_subpixels)(open_file)

    return decorate
