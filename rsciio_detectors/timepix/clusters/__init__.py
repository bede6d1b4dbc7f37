"""Pixet's logs of clusters and of pixels: clog and plog."""

from .reader import file_reader
from .writer import file_writer

__all__ = ["file_reader", "file_writer"]
