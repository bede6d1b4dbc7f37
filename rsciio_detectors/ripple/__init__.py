"""NIST Ripple (Lispix): a text header beside a raw array."""

from .reader import file_reader
from .writer import file_writer

__all__ = ["file_reader", "file_writer"]
