"""KCT DEN arrays: legacy, deprecated and extended."""

from .reader import file_reader
from .writer import file_writer

__all__ = ["file_reader", "file_writer"]
