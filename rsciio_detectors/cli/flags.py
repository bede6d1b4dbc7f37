"""The options of the readers and the writers as flags, all made from the table of options."""

import argparse
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

from ..core.options import kinds
from ..core.options.given import all_reading_options, all_writing_options, options_of, own_options
from ..core.options.option import SIGNAL, TABLE, Option
from ..core.registry import Plugin, find_plugin, plugins

_FILE_FORMAT = Option(
    "file_format", kinds.TEXT, "", "The format's name, if the extension does not identify it."
)


_KEYWORD = re.compile(
    r"""(?<!\S)(?P<name>[a-z][a-z0-9_]*)
    (?P<assigned>=(?P<value>True|-?\d+|"[\w-]+"|'[\w-]+'|\(\d+,\ \d+\))?)?
    (?=[,;:]?(?:\s|$))""",
    re.VERBOSE,
)
"""A word of a message, with any value that Python would give it."""


def flag_of(option: str) -> str:
    """Return an option's name as a flag."""
    return f"--{option.replace('_', '-')}"


def spell_as_flags(message: str) -> str:
    """Return a message with its keywords as flags, such as ``--salvage`` for ``salvage=True``."""
    options = {*reader_flags(), *writer_flags(), "to", "overwrite", "skip_existing"}

    def spell(match: re.Match[str]) -> str:
        name = match["name"]
        is_plain_word = not match["assigned"] and "_" not in name  # such as "mask" or "run"
        if name not in options or is_plain_word:
            return match.group()
        if match["value"] in (None, "True"):
            return flag_of(name)
        return " ".join([flag_of(name), *re.findall(r"[\w-]+", match["value"])])

    return _KEYWORD.sub(spell, message)


@cache
def _flags_of(plugin: Plugin, uses: tuple[str, ...]) -> dict[str, Option[object]]:
    options = [_FILE_FORMAT, *(each for use in uses for each in options_of(plugin, use).values())]
    return {option.name: option for option in options if option.kind.flag is not None}


def reader_flags(uses: tuple[str, ...] = (SIGNAL, TABLE)) -> dict[str, Option[object]]:
    """Return the options that a command line can give to the reader of any format."""
    applying = {name for plugin in plugins().values() for name in _flags_of(plugin, uses)}
    every = {_FILE_FORMAT.name: _FILE_FORMAT, **all_reading_options()}
    return {name: option for name, option in every.items() if name in applying}


def writer_flags() -> dict[str, Option[object]]:
    """Return the options that only writers take."""
    reading = all_reading_options()
    return {name: option for name, option in all_writing_options().items() if name not in reading}


def _add(group: Any, option: Option[object], shown: bool = True) -> None:
    first_sentence = re.split(r"(?<=\.) (?=[A-Z\"])", option.help)[0].replace("%", "%%")
    text = first_sentence if shown else argparse.SUPPRESS
    group.add_argument(
        flag_of(option.name), default=argparse.SUPPRESS, help=text, **option.kind.flag or {}
    )


def _find_named_plugin(words: Sequence[str]) -> Plugin | None:
    return next(filter(None, (find_plugin(word) for word in words if word[:1] != "-")), None)


def kinds_of_flags(words: Sequence[str]) -> dict[str, kinds.Kind[object]]:
    """Return the kind of value of each reader's and writer's flag, for a command line."""
    options = reader_flags() | writer_flags()
    if named := _find_named_plugin(words):
        options |= own_options(named)
    return {flag_of(name): option.kind for name, option in options.items()}


def add_reader_flags(
    parser: argparse.ArgumentParser, uses: tuple[str, ...], words: Sequence[str]
) -> None:
    """Add the readers' flags. If `words` name a file, the help shows those for its format only."""
    named = _find_named_plugin(words)
    shown = [named] if named else list(plugins().values())
    applying = {plugin.name: _flags_of(plugin, uses) for plugin in shown}
    by_formats: dict[tuple[str, ...], list[Option[object]]] = defaultdict(list)
    for name, option in reader_flags(uses).items():
        if named:  # whose own option may have a name that another format uses
            option = own_options(named).get(name, option)
        if option.kind.flag is not None:
            takers = tuple(plugin for plugin in applying if name in applying[plugin])
            by_formats[takers].append(option)
    for formats, options in by_formats.items():
        title = "any format" if len(formats) == len(plugins()) else ", ".join(formats)
        group = parser.add_argument_group(f"reading {title}") if formats else parser
        for option in options:
            _add(group, option, shown=bool(formats))


def add_writer_flags(parser: argparse.ArgumentParser) -> None:
    """Add the writers' flags."""
    group = parser.add_argument_group("writing")
    for option in writer_flags().values():
        _add(group, option)


def reader_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """Return the reader's options that were given."""
    return {name: getattr(parsed, name) for name in reader_flags() if hasattr(parsed, name)}


def writer_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """Return the writer's options that were given."""
    return {name: getattr(parsed, name) for name in writer_flags() if hasattr(parsed, name)}
