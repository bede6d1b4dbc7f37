"""The plugins, built in or from other packages, and what each can do.

A plugin is known from its YAML specification alone. HyperSpy reads the registry at every start,
so no plugin's code is imported until one of its files is opened.
"""

import logging
import os
from functools import cache, cached_property
from importlib import import_module, metadata, util
from pathlib import Path
from typing import Any, cast

import yaml

ENTRY_POINT_GROUP = "rsciio_detectors.plugins"

_REQUIRED = {"name": str, "description": str, "file_extensions": list, "api": str}
_ROSETTASCIIO_DEFAULTS = {
    "name_aliases": [],
    "full_support": True,
    "default_extension": 0,
    "writes": False,
    "non_uniform_axis": False,
}
_OUR_DEFAULTS: dict[str, Any] = {
    "columns": [],
    "features": [],
    "metadata": [],
    "options": {},
    "writer_options": {},
    "reader_example": "",
    "writer_example": "",
}
ROSETTASCIIO_KEYS = (*_REQUIRED, *_ROSETTASCIIO_DEFAULTS)

_logger = logging.getLogger("rsciio_detectors")


class Plugin:
    """A format, as its specification describes it."""

    def __init__(self, specification: dict[str, Any]) -> None:
        self.specification: dict[str, Any] = _ROSETTASCIIO_DEFAULTS | _OUR_DEFAULTS | specification
        _require_valid(self.specification)
        self.name: str = specification["name"]
        self.extensions: list[str] = [each.lower() for each in specification["file_extensions"]]
        # The engine works out columns of these two names itself.
        listed = cast(list[str], self.specification["columns"])
        self.columns: list[str] = [name for name in listed if name not in ("tick", "pixel")]
        """Those of its events. A format of whole frames has none."""

    @cached_property
    def features(self) -> frozenset[str]:
        """What the format has. The table of options says what each option needs of these."""
        found = {*self.specification["features"], *self.columns}
        if self.columns:
            found.add("events")
        if "tot" in found:
            found.add("value")
        if found & {"value", "maps"}:
            found.add("spectrum")
        if found & {"time", "value", "cluster"}:
            found.add("countable")
            if "cluster" not in found:
                found.add("unclustered")
        return frozenset(found)

    @property
    def varies_by_file(self) -> bool:
        """Whether each file says which features it has, and may have defaults for the options."""
        return "narrowed_by" in self.specification

    def narrow(self, filename: str | os.PathLike[str]) -> "Plugin":
        """Return the plugin with only what one file has, if that can be told."""
        if not self.varies_by_file:
            return self
        try:
            narrowed: Plugin = import_module(self.specification["narrowed_by"]).narrow_plugin(
                filename
            )
        except (OSError, ValueError):  # reading the file reports it
            return self
        return narrowed

    @property
    def module(self) -> Any:
        """The module with ``file_reader``, and with ``file_writer`` if the format is written."""
        return import_module(self.specification["api"])

    @property
    def event_writer(self) -> Any:
        """The module with ``write_events``, or None."""
        if name := self.specification.get("event_writer"):
            return import_module(name)
        return None


def _require_valid(specification: dict[str, Any]) -> None:
    types: dict[str, type] = dict(_REQUIRED)
    types |= dict.fromkeys(("name_aliases", "columns", "features"), list)
    types |= dict.fromkeys(("options", "writer_options"), dict)
    types |= dict.fromkeys(("reader_example", "writer_example"), str)
    for key, kind in types.items():
        value = specification.get(key)
        if not isinstance(value, kind) or (key in _REQUIRED and not value):
            raise ValueError(f"its specification needs {key!r}, as a {kind.__name__}")
        if isinstance(value, list) and not all(isinstance(item, str) for item in value):
            raise ValueError(f"{key!r} in its specification must be a list of strings")
    columns = set(specification["columns"])
    has_one_order = len(columns & {"frame", "time"}) == 1 or "narrowed_by" in specification
    if columns and not (columns >= {"y", "x"} and has_one_order):
        raise ValueError("its columns must include y, x, and either frame or time")
    if columns >= {"time", "cluster"}:
        raise ValueError("the column cluster needs the column frame instead of time")
    for name, option in (specification["options"] | specification["writer_options"]).items():
        if not (str(name).isidentifier() and isinstance(option, dict) and "help" in option):
            raise ValueError(
                f"its option {name!r} must be a Python identifier, and have the key 'help'"
            )


def _read_yaml(path: Path) -> Any:
    return yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def _built_in() -> list[Plugin]:
    package = Path(__file__).parent.parent
    folder = package / "specifications"
    if not folder.is_dir():  # an editable install runs from the checkout
        folder = package.parent / "specifications"
    paths = sorted(folder.glob("*.yaml"))
    if not paths:
        raise FileNotFoundError(f"there are no specifications in {folder}")
    return [Plugin(_read_yaml(path)) for path in paths]


def _from_package(name: str) -> Plugin:
    found = util.find_spec(name)
    if found is None or found.origin is None:
        raise ModuleNotFoundError(f"there is no package {name!r}")
    specification = _read_yaml(Path(found.origin).with_name("specifications.yaml"))
    if not isinstance(specification, dict):
        raise ValueError("its specification must be a YAML mapping")
    return Plugin({"api": name} | specification)


@cache
def plugins() -> dict[str, Plugin]:
    """Return every plugin by its name. One that is broken is left out, with a warning."""
    found = {plugin.name: plugin for plugin in _built_in()}
    for entry_point in metadata.entry_points(group=ENTRY_POINT_GROUP):
        try:
            plugin = _from_package(entry_point.module)
            if plugin.name.lower() in map(str.lower, found):
                raise ValueError(f"another plugin has the name {plugin.name}")
            found[plugin.name] = plugin
        except Exception as error:
            _logger.warning("rsciio-detectors skipped the plugin %r: %s", entry_point.name, error)
    return found


def find_plugin(filename: str | os.PathLike[str], file_format: str | None = None) -> Plugin | None:
    """Return the plugin that `file_format` names, or else the one for the extension."""
    named = "" if file_format is None else str(file_format)
    wanted = (named or Path(filename).suffix[1:]).lower()
    for plugin in plugins().values():
        names = [plugin.name, f"{plugin.name}-detectors", *plugin.specification["name_aliases"]]
        if wanted in (*map(str.lower, names), *plugin.extensions):
            return plugin
    return None


def find_rosettasciio_plugins(extension: str) -> list[dict[str, Any]]:
    """Return the entries of RosettaSciIO's list, ours included, that claim an extension."""
    from rsciio import IO_PLUGINS

    return [each for each in IO_PLUGINS if extension in map(str.lower, each["file_extensions"])]
