"""RosettaSciIO plugins for DEEP, EER, Timepix, DEN and Ripple detector files.

HyperSpy imports this package at every start, so it imports nothing heavy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .core.io.errors import BatchError, FormatError, FormatWarning, OptionError
from .hyperspy_extension import register

if TYPE_CHECKING:
    from .conversion.api import convert
    from .events import iter_events, read_events, read_triggers, write_events
    from .gui.explorer import explore
    from .sparse import read_sparse

__all__ = [
    "BatchError",
    "FormatError",
    "FormatWarning",
    "OptionError",
    "convert",
    "explore",
    "iter_events",
    "read_events",
    "read_sparse",
    "read_triggers",
    "register",
    "write_events",
]

_MODULES = {
    "convert": "conversion.api",
    "explore": "gui.explorer",
    "iter_events": "events",
    "read_events": "events",
    "read_sparse": "sparse",
    "read_triggers": "events",
    "write_events": "events",
}
"""Where each function is. It is imported when it is first asked for."""


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("rsciio-detectors")
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


register()
