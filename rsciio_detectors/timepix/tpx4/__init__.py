"""The raw Timepix4 stream of Amsterdam Scientific Instruments (ASI).

It uses only `rsciio_detectors.plugin`, as the plugin of another package would.
"""

from .reader import file_reader

__all__ = ["file_reader"]
