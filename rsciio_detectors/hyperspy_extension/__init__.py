"""Registration of the plugins in ``rsciio.IO_PLUGINS``, the list that HyperSpy reads."""

import logging
import os
from typing import Any

_logger = logging.getLogger("rsciio_detectors")

Plugin = dict[str, Any]


def register() -> None:
    """Add the plugins to RosettaSciIO's list, so that HyperSpy finds them.

    Importing HyperSpy or this package does so already. Calling it again is harmless. A failure
    is logged and never raised, since it would stop HyperSpy from starting.
    """
    try:
        import rsciio

        from ..core.registry import plugin_entries

        rsciio.IO_PLUGINS[:] = _merged(rsciio.IO_PLUGINS, plugin_entries())
    except Exception as error:
        _logger.warning("rsciio-detectors could not register its file formats: %r", error)


def _merged(registered: list[Plugin], ours: list[Plugin]) -> list[Plugin]:
    present = {plugin.get("api") for plugin in registered}
    missing = [plugin for plugin in ours if plugin["api"] not in present]
    if os.environ.get("RSCIIO_DETECTORS_RIPPLE") == "0":
        missing = [plugin for plugin in missing if plugin["name"] != "Ripple"]
    else:
        # Two readers for one extension would make hs.load raise.
        registered = [plugin for plugin in registered if plugin.get("api") != "rsciio.ripple"]
    return registered + [_giving_way(plugin, registered) for plugin in missing]


def _giving_way(plugin: Plugin, others: list[Plugin]) -> Plugin:
    """Return the entry without any extension or name that would change what loads today."""

    def claims(word: str, keys: tuple[str, ...]) -> int:
        return sum(
            word.lower() in {item.lower() for key in keys for item in _listed(other.get(key))}
            for other in others
        )

    def is_free(extension: str) -> bool:
        owners = claims(extension, ("file_extensions",))
        # An extension with several readers needs file_format= anyway.
        return owners == 0 or (owners > 1 and not plugin["writes"])

    spare_name = f"{plugin['name']}-detectors"
    # HyperSpy tries an extension as a name first, so the name "EER" alone would take ".eer".
    name_is_taken = claims(plugin["name"], ("name", "name_aliases", "file_extensions"))
    return plugin | {
        "name": spare_name if name_is_taken else plugin["name"],
        "name_aliases": [*plugin["name_aliases"], spare_name],
        # HyperSpy indexes this list, so it cannot be empty.
        "file_extensions": [*filter(is_free, plugin["file_extensions"])] or [spare_name.lower()],
    }


def _listed(value: str | list[str] | None) -> list[str]:
    return [value] if isinstance(value, str) else value or []
