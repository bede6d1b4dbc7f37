"""Registration of the plugins in ``rsciio.IO_PLUGINS``, the list that HyperSpy reads."""

import logging
import os
import sys
from importlib import import_module
from typing import Any

_logger = logging.getLogger("rsciio_detectors")

Entry = dict[str, Any]


def register() -> None:
    """Add the plugins to RosettaSciIO's list, so that HyperSpy finds them.

    Importing HyperSpy or this package does so already. Calling it again is harmless. A failure
    is logged and never raised, since it would stop HyperSpy from starting.
    """
    try:
        import rsciio

        from ..core import registry

        registered = list(rsciio.IO_PLUGINS)
        for plugin in registry.plugins().values():
            entry = {key: plugin.specification[key] for key in registry.ROSETTASCIIO_KEYS}
            registered = _with_entry(registered, entry, plugin.specification.get("replaces"))
        rsciio.IO_PLUGINS[:] = registered
        if "hyperspyui" in sys.modules:  # which adopts every plugin class that has been imported
            import_module("rsciio_detectors.gui.hyperspyui_plugin")
    except Exception as error:
        _logger.warning("rsciio-detectors could not register its file formats: %r", error)


def _with_entry(registered: list[Entry], entry: Entry, replaces: Any) -> list[Entry]:
    if any(other.get("api") == entry["api"] for other in registered):
        return registered
    if replaces:
        if os.environ.get(replaces["unless_zero"]) == "0":
            return registered
        # Two readers for one extension would make hs.load raise.
        registered = [other for other in registered if other.get("api") != replaces["api"]]
    return [*registered, _giving_way(entry, registered)]


def _giving_way(plugin: Entry, others: list[Entry]) -> Entry:
    """Return the entry without any extension or name that would change what loads today."""
    claimed = [each for other in others for each in set(map(str.lower, other["file_extensions"]))]
    names = [name.lower() for other in others for name in (other["name"], *_aliases(other))]

    def is_free(extension: str) -> bool:
        owners = claimed.count(extension.lower())
        # An extension with several readers needs file_format= anyway.
        return owners == 0 or (owners > 1 and not plugin["writes"])

    spare_name = f"{plugin['name']}-detectors"
    # HyperSpy tries an extension as a name first, so the name "EER" alone would take ".eer".
    name_is_taken = plugin["name"].lower() in names + claimed
    return plugin | {
        "name": spare_name if name_is_taken else plugin["name"],
        "name_aliases": [*filter(is_free, plugin["name_aliases"]), spare_name],
        # HyperSpy indexes this list, so it cannot be empty.
        "file_extensions": [*filter(is_free, plugin["file_extensions"])] or [spare_name.lower()],
    }


def _aliases(entry: Entry) -> list[str]:
    aliases = entry.get("name_aliases") or []
    return [aliases] if isinstance(aliases, str) else aliases
