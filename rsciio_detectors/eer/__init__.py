"""Thermo Fisher electron event representation (EER), and its gain references."""

from .gains.reference import defect_mask
from .reader import file_reader
from .writer import file_writer

__all__ = ["defect_mask", "file_reader", "file_writer"]
