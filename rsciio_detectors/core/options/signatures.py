"""Giving functions the signatures and the docstrings that the table of options implies."""

import functools
import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping
from inspect import Parameter
from typing import Any, cast

from ..io.errors import Function, one_warning
from ..registry import plugins
from .given import options_of, unknown_option
from .table import READING, WRITING, Option

_WIDTH = 88


def _entry(option: Option, default: Any, remark: str = "") -> str:
    stated = "optional" if default is None else f"default {default!r}"
    text = textwrap.fill(f"{option.help} {remark}".strip(), _WIDTH)
    return f"{option.name} : {option.kind.description}, {stated}\n{textwrap.indent(text, '    ')}\n"


def _with_entries(docstring: str | None, entries: Iterable[str]) -> str:
    """Return a docstring with more entries at the end of its section on parameters."""
    before, heading, after = inspect.cleandoc(docstring or "").partition("\n\nReturns\n")
    return f"{before}\n{''.join(entries)}".rstrip() + heading + after + "\n"


def show_options(
    function: Callable[..., Any],
    options: Mapping[str, Option],
    positional: tuple[str, ...] = (),
    remarks: Mapping[str, str] | None = None,
) -> None:
    """Replace ``**options`` by the options themselves, for help() and for completion."""
    signature = inspect.signature(function)
    by_kind: dict[Any, list[Parameter]] = {
        kind: [each for each in signature.parameters.values() if each.kind == kind]
        for kind in (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
    }
    for name in dict.fromkeys((*positional, *options)):
        kind = Parameter.POSITIONAL_OR_KEYWORD if name in positional else Parameter.KEYWORD_ONLY
        by_kind[kind].append(Parameter(name, kind, default=options[name].default))
    parameters = [parameter for group in by_kind.values() for parameter in group]
    cast(Any, function).__signature__ = signature.replace(parameters=parameters)
    entries = (
        _entry(each, each.default, (remarks or {}).get(each.name, "")) for each in options.values()
    )
    function.__doc__ = _with_entries(function.__doc__, entries)


def show_options_of_all(
    function: Callable[..., Any], use: str, without: tuple[str, ...] = ()
) -> None:
    """Give a function the options of every format, each with the formats that take it."""
    by_plugin = {
        name: options for name, each in plugins().items() if (options := options_of(each, use))
    }
    found = {name: option for options in by_plugin.values() for name, option in options.items()}
    names = (name for name in (*READING, *found) if name in found and name not in without)
    options, remarks = {name: READING.get(name, found[name]) for name in names}, {}
    for name in options:
        takers = [plugin for plugin in by_plugin if name in by_plugin[plugin]]
        remarks[name] = f"For {', '.join(takers)}." if len(takers) < len(by_plugin) else ""
    show_options(function, options, remarks=remarks)


def require_keywords(function: Callable[..., Any], keywords: Iterable[str], owner: str) -> None:
    """Refuse a keyword that a writing function does not take."""
    parameters = inspect.signature(function).parameters
    known = [name for name, each in parameters.items() if each.default is not Parameter.empty]
    for name in keywords:
        if name not in parameters:
            raise unknown_option(name, known, owner)


def writer(function: Function) -> Function:
    """Make a ``file_writer`` of a function, whose docstring need only say what it writes."""

    @one_warning
    @functools.wraps(function)
    def file_writer(filename: Any, *arguments: Any, **keywords: Any) -> Any:
        require_keywords(function, keywords, "this writer")
        return function(filename, *arguments, **keywords)

    _, _, *options = inspect.signature(function).parameters.values()
    head = (
        "\n\nParameters\n----------\nfilename : str or pathlib.Path\n    The file.\n"
        "signal : dict\n    A signal dictionary, lazy or not."
    )
    entries = (_entry(WRITING[option.name], option.default) for option in options)
    file_writer.__doc__ = _with_entries(inspect.cleandoc(function.__doc__ or "") + head, entries)
    return cast(Function, file_writer)
