"""Giving functions the signatures and the docstrings that the table of options implies."""

import functools
import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping
from inspect import Parameter
from typing import Any, cast

from ..io.errors import Function, one_warning
from ..registry import plugins
from .given import (
    all_reading_options,
    all_writing_options,
    check_writer_values,
    options_of,
    unknown_option,
)
from .option import Option

_WIDTH = 88
_WRITER_PARAMETERS = """

Parameters
----------
filename : str or pathlib.Path
    The file.
signal : dict
    A signal dictionary, lazy or not."""


def _render_entry(option: Option[object], default: object, remark: str = "") -> str:
    """Return the lines of a docstring that describe an option."""
    stated = "optional"
    if default is not None:
        stated = f"default {default!r}"
    text = textwrap.fill(f"{option.help} {remark}".strip(), _WIDTH)
    return f"{option.name} : {option.kind.description}, {stated}\n{textwrap.indent(text, '    ')}\n"


def _add_entries(docstring: str | None, entries: Iterable[str]) -> str:
    """Return a docstring with more entries at the end of its section on parameters."""
    before, heading, after = inspect.cleandoc(docstring or "").partition("\n\nReturns\n")
    return f"{before}\n{''.join(entries)}".rstrip() + heading + after + "\n"


def show_example(function: Callable[..., Any], example: str) -> None:
    """End a function's docstring with an example from a specification, if there is one."""
    if example:
        docstring = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = f"{docstring}\n\nExamples\n--------\n{example}"


def show_options(
    function: Callable[..., Any],
    options: Mapping[str, Option[object]],
    positional: tuple[str, ...] = (),
    remarks: Mapping[str, str] | None = None,
) -> None:
    """Replace ``**options`` by the options themselves, for help() and for completion."""
    signature = inspect.signature(function)
    declared = signature.parameters.values()
    parameters = [each for each in declared if each.kind == Parameter.POSITIONAL_OR_KEYWORD]
    for name in positional:
        default = options[name].default
        parameters.append(Parameter(name, Parameter.POSITIONAL_OR_KEYWORD, default=default))
    parameters += [each for each in declared if each.kind == Parameter.KEYWORD_ONLY]
    entries = []
    for name, option in options.items():
        if name not in positional:
            parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=option.default))
        entries.append(_render_entry(option, option.default, (remarks or {}).get(name, "")))
    cast(Any, function).__signature__ = signature.replace(parameters=parameters)
    function.__doc__ = _add_entries(function.__doc__, entries)


def show_options_of_all(function: Callable[..., Any], use: str) -> None:
    """Give a function the options of every format, each with the formats that take it."""
    by_plugin = {}
    for name, plugin in plugins().items():
        if applying := options_of(plugin, use):
            by_plugin[name] = applying
    options = {}
    remarks = {}
    for name, option in all_reading_options().items():
        takers = [plugin for plugin, applying in by_plugin.items() if name in applying]
        if takers:
            options[name] = option
        if len(takers) < len(by_plugin):
            remarks[name] = f"For {', '.join(takers)}."
    show_options(function, options, remarks=remarks)


def require_keywords(function: Callable[..., Any], keywords: Iterable[str], owner: str) -> None:
    """Refuse a keyword that a writing function does not take."""
    parameters = inspect.signature(function).parameters
    if any(each.kind == Parameter.VAR_KEYWORD for each in parameters.values()):
        return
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
        given = inspect.signature(function).bind(filename, *arguments, **keywords).arguments
        return function(**check_writer_values(given))

    _filename, _signal, *parameters = inspect.signature(function).parameters.values()
    options = all_writing_options()
    entries = [_render_entry(options[each.name], each.default) for each in parameters]
    summary = inspect.cleandoc(function.__doc__ or "")
    file_writer.__doc__ = _add_entries(summary + _WRITER_PARAMETERS, entries)
    for plugin in plugins().values():
        if function.__module__.startswith(f"{plugin.specification['api']}."):
            show_example(file_writer, plugin.specification["writer_example"])
    return cast(Function, file_writer)
