"""Direct Electron detected electron event puddles (DEEP)."""

from .reader import file_reader
from .writer import file_writer

__all__ = ["file_reader", "file_writer"]
