"""Making a format's ``file_reader`` from the function that opens its files."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..events.source import Unindexed
from ..frames.recording import Recording
from ..io.archives import ARCHIVES, unpacked
from ..io.errors import FormatError, one_warning
from ..io.files import extension_of
from ..options.given import Options, options_of
from ..options.signatures import show_options
from ..options.table import SIGNAL
from ..registry import plugins
from ..types import PathLike, Tree
from .opening import contents_of
from .signals import load

Opener = Callable[[PathLike, Options], list[Recording] | Unindexed]
Reader = Callable[..., list[Tree]]

_DOCSTRING = """{}

Parameters
----------
filename : str or pathlib.Path
    The file.
lazy : bool, default False
    Return dask arrays, and decode frames when they are needed.

Returns
-------
list of dict
    A RosettaSciIO signal dictionary for each signal in the file.
"""


def reader(name: str, positional: tuple[str, ...] = ()) -> Callable[[Opener], Reader]:
    """Return a decorator that makes the reader of the plugin `name`.

    The reader has every option that the plugin's features allow, those in `positional` also by
    their position. Its attribute ``opened`` gives the content of a file, for `read_events`.
    """
    plugin = plugins()[name]

    def decorate(open_file: Opener) -> Reader:
        def read(filename: PathLike, lazy: bool = False, *more: Any, **keywords: Any) -> list[Tree]:
            if len(more) > len(positional) or keywords.keys() & positional[: len(more)]:
                raise TypeError(
                    "there are too many positional arguments: give the options by their names"
                )
            keywords |= zip(positional, more, strict=False)
            options = Options.checked(keywords, plugin, SIGNAL)
            with opened(filename, options) as contents:
                return [load(each, options, lazy) for each in contents_of(contents)]

        @contextmanager
        def opened(filename: PathLike, options: Options) -> Iterator[list[Recording] | Unindexed]:
            if options.series and extension_of(filename) in ARCHIVES:
                raise FormatError(filename, "series=True needs the files unpacked")
            with unpacked(filename, options.salvage) as path:
                yield open_file(path, options)

        read.__name__ = read.__qualname__ = "file_reader"
        read.__module__ = open_file.__module__
        read.__doc__ = _DOCSTRING.format(open_file.__doc__ or f"Read a {name} file.")
        show_options(read, options_of(plugin, SIGNAL), positional)
        file_reader: Any = one_warning(read)
        file_reader.opened = opened
        return file_reader  # type: ignore[no-any-return]

    return decorate
