"""Pixet's frames in HDF5."""

from .reader import file_reader

__all__ = ["file_reader"]
