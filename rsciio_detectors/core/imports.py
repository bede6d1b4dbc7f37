"""Making a large import quicker, with Python's own means alone."""

import gc
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any


@contextmanager
def pausing_collection() -> Iterator[None]:
    """Keep the garbage collector from going through all objects again and again as they grow."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def deferring_import(name: str) -> Iterator[None]:
    """Let ``import name`` succeed at no cost in the block. The module is imported if it is used."""
    if name in sys.modules:
        yield
        return
    stand_in = ModuleType(name)

    def withdraw() -> None:
        if sys.modules.get(name) is stand_in:
            sys.modules.pop(name, None)

    def get_attribute(attribute: str) -> Any:
        if attribute in ("__file__", "__path__"):  # which tools ask of every module
            raise AttributeError(attribute)
        withdraw()
        return getattr(importlib.import_module(name), attribute)

    stand_in.__dict__["__getattr__"] = get_attribute
    sys.modules[name] = stand_in
    try:
        yield
    finally:
        withdraw()
