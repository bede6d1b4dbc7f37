"""NeXus events: a store that keeps all that any format of events has."""

from .reader import file_reader

__all__ = ["file_reader"]
