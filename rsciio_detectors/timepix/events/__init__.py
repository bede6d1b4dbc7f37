"""Timepix3 hits: t3pa, t3p and t3r, with their info file."""

from .reader import file_reader

__all__ = ["file_reader"]
