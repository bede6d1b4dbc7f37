"""Tilt series: an mdoc of SerialEM or Tomo5, with a movie for each tilt."""

from .reader import file_reader

__all__ = ["file_reader"]
