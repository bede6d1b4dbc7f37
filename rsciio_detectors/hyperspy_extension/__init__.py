"""Registration of the plugins in ``rsciio.IO_PLUGINS``, the list that HyperSpy reads."""

import logging
import os
import sys
from importlib import import_module
from typing import Any

from ..core.io.errors import FormatError

_logger = logging.getLogger("rsciio_detectors")

Entry = dict[str, Any]
"""A plugin's specification, as RosettaSciIO lists it."""


def register() -> None:
    """Add the plugins to RosettaSciIO's list, so that HyperSpy finds them.

    Importing HyperSpy or this package already calls this, and calling it again is harmless. A
    failure is logged and never raised, since it would stop HyperSpy from starting.

    It also stops HyperSpy from logging "please report this error" for a `FormatError` or an
    `OptionError`, which point to a problem in the file or the call, and not to a bug.

    Examples
    --------
    >>> import rsciio
    >>> import rsciio_detectors
    >>> rsciio_detectors.register()
    >>> "DEEP" in [plugin["name"] for plugin in rsciio.IO_PLUGINS]
    True
    """
    try:
        import rsciio

        from ..core import registry

        registered = list(rsciio.IO_PLUGINS)
        for plugin in registry.plugins().values():
            entry = {key: plugin.specification[key] for key in registry.ROSETTASCIIO_KEYS}
            registered = _add_entry(registered, entry, plugin.specification.get("replaces"))
        rsciio.IO_PLUGINS[:] = registered  # in place, since HyperSpy holds the same list
        logging.getLogger("hyperspy.io").addFilter(_is_worth_logging)
        if "hyperspyui" in sys.modules:  # which adopts every plugin class that has been imported
            import_module("rsciio_detectors.gui.hyperspyui_plugin")
    except Exception as error:
        _logger.warning("rsciio-detectors could not register its file formats: %r", error)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Tell whether a record is anything but HyperSpy's request to report one of our own errors."""
    # HyperSpy logs the request inside its except block, so the reader's error is the current one.
    is_our_error = isinstance(sys.exception(), FormatError)
    return not (is_our_error and "report this error" in str(record.msg))


def _add_entry(
    registered: list[Entry], entry: Entry, replaces: dict[str, str] | None
) -> list[Entry]:
    """Return the list with the entry added, unless it is there already or is turned off.

    `replaces` has the ``api`` of a plugin to remove, and as ``unless_zero`` the environment
    variable with which the user keeps that plugin instead.
    """
    if any(other.get("api") == entry["api"] for other in registered):
        return registered
    if replaces:
        if os.environ.get(replaces["unless_zero"]) == "0":
            return registered
        # Two readers for one extension would make hs.load raise.
        registered = [other for other in registered if other.get("api") != replaces["api"]]
    return [*registered, _remove_conflicts(entry, registered)]


def _remove_conflicts(entry: Entry, others: list[Entry]) -> Entry:
    """Return the entry without any extension or name that would change how other files load."""
    taken_extensions: list[str] = []  # each is listed once for every plugin that reads it
    taken_names: list[str] = []
    for other in others:
        taken_extensions.extend({extension.lower() for extension in other["file_extensions"]})
        taken_names.append(other["name"].lower())
        taken_names.extend(alias.lower() for alias in _list_aliases(other))

    def is_free(extension: str) -> bool:
        readers = taken_extensions.count(extension.lower())
        # An extension with several readers needs file_format= anyway.
        return readers == 0 or (readers > 1 and not entry["writes"])

    name = entry["name"]
    spare_name = f"{name}-detectors"
    # HyperSpy tries an extension as a name first, so the name "EER" alone would take ".eer".
    if name.lower() in taken_names + taken_extensions:
        name = spare_name
    aliases = [alias for alias in entry["name_aliases"] if is_free(alias)]
    extensions = [extension for extension in entry["file_extensions"] if is_free(extension)]
    if not extensions:
        extensions = [spare_name.lower()]  # HyperSpy indexes this list, so it cannot be empty
    return entry | {
        "name": name,
        "name_aliases": [*aliases, spare_name],
        "file_extensions": extensions,
    }


def _list_aliases(entry: Entry) -> list[str]:
    """Return an entry's other names, which it may give as a list, as one text, or not at all."""
    aliases = entry.get("name_aliases") or []
    if isinstance(aliases, str):
        return [aliases]
    return aliases
