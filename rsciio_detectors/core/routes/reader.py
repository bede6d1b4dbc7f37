"""Making a format's ``file_reader`` from the function that opens its files."""

from collections.abc import Callable, Mapping
from typing import Any

from ..execute.signals import Delivery
from ..io.errors import one_warning
from ..options.checks import check_truth
from ..options.given import Options, options_of
from ..options.option import SIGNAL
from ..options.signatures import show_example, show_options
from ..plan.plan import SetUp, Setup
from ..plan.recording import Recording
from ..registry import Plugin, plugins
from ..types import PathLike, Tree
from .opening import Format, OpenFile, SettleOptions, format_of
from .signals import make_signal

Reader = Callable[..., list[Tree]]

_DOCSTRING = """{}

Parameters
----------
filename : str or pathlib.Path
    The file to read.
lazy : bool, default False
    Return dask arrays, so that frames are decoded only when they are needed.

Returns
-------
list of dict
    A RosettaSciIO signal dictionary for each signal in the file.
"""


def _set_up_nothing(recording: Recording, options: Options) -> Setup:
    return Setup()


def file_reader_for(
    name: str,
    set_up: SetUp = _set_up_nothing,
    positional: tuple[str, ...] = (),
    settle_options: SettleOptions | None = None,
) -> Callable[[OpenFile], Reader]:
    """Return a decorator that makes the reader of the plugin `name`.

    The reader has every option that the plugin's specification allows, those in `positional` also
    by their position. Its attribute ``format`` serves the other routes, such as `read_events`.
    """
    plugin = plugins()[name]

    def decorate(open_file: OpenFile) -> Reader:
        file_format = Format(open_file, set_up, settle_options)

        def read(filename: PathLike, lazy: bool = False, *more: Any, **keywords: Any) -> list[Tree]:
            if len(more) > len(positional) or keywords.keys() & positional[: len(more)]:
                cause = "there are too many positional arguments: give the options as keywords"
                raise TypeError(cause)
            keywords |= zip(positional, more, strict=False)
            is_lazy = lazy is not None and check_truth(lazy, "lazy")
            delivery = Delivery.LAZY if is_lazy else Delivery.EAGER
            return _read(file_format, filename, Options.check(keywords, plugin, SIGNAL), delivery)

        read.__name__ = read.__qualname__ = "file_reader"
        read.__module__ = open_file.__module__
        read.__doc__ = _DOCSTRING.format(open_file.__doc__ or f"Read a {name} file.")
        show_options(read, options_of(plugin, SIGNAL), positional)
        show_example(read, plugin.specification["reader_example"])
        file_reader = one_warning(read)
        vars(file_reader)["format"] = file_format
        return file_reader

    return decorate


def _read(
    file_format: Format, filename: PathLike, options: Options, delivery: Delivery
) -> list[Tree]:
    with file_format.plan(filename, options, delivery=delivery) as plans:
        return [make_signal(plan, delivery) for plan in plans]


@one_warning
def read_signals(
    filename: PathLike, plugin: Plugin, keywords: Mapping[str, object], delivery: Delivery
) -> list[Tree]:
    """Return what a plugin's ``file_reader`` does, with the data in any form."""
    file_format = format_of(plugin)
    if file_format is None:
        lazy = delivery is not Delivery.EAGER
        signals: list[Tree] = plugin.module.file_reader(filename, lazy=lazy, **keywords)
        return signals
    return _read(file_format, filename, Options.check(keywords, plugin, SIGNAL), delivery)
