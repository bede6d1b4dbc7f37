"""Pixet and Pixelman frames: txt, pbf and pmf, with their dsc and idx."""

from .reader import file_reader
from .writer import file_writer

__all__ = ["file_reader", "file_writer"]
