"""RosettaSciIO plugins for DEEP, EER, Timepix, DEN and Ripple detector files.

HyperSpy imports this package at every start, so it imports nothing heavy.
"""

from typing import TYPE_CHECKING, Any

from .core.io.errors import FormatError, FormatWarning
from .hyperspy_extension import register

if TYPE_CHECKING:
    from .events import iter_events, read_events, write_events

__all__ = ["FormatError", "FormatWarning", "iter_events", "read_events", "register", "write_events"]


def __getattr__(name: str) -> Any:
    if name in ("iter_events", "read_events", "write_events"):
        from . import events

        return getattr(events, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


register()
