"""The raw Timepix3 stream of Amsterdam Scientific Instruments (ASI)."""

from .reader import file_reader

__all__ = ["file_reader"]
