"""Plain encoders and decoders, written from the formats' descriptions and sharing no code with
the package."""

from importlib import import_module
from pathlib import Path

import numpy as np

from rsciio_detectors import FormatWarning
from rsciio_detectors.core.registry import plugins

ROOT = Path(__file__).parents[2]


def built_in():
    """Return the plugins of this package, whatever others are installed."""
    return {
        name: plugin
        for name, plugin in plugins().items()
        if plugin.specification["api"].startswith("rsciio_detectors.")
    }


def read(plugin, path, **options):
    """Return the one signal dictionary of a file."""
    (signal,) = import_module(f"rsciio_detectors.{plugin}").file_reader(path, **options)
    return signal


def calibration_of(signal):
    return [(axis["name"], axis["scale"], axis["offset"], axis["units"]) for axis in signal["axes"]]


def detector(signal):
    return signal["metadata"]["Acquisition_instrument"]["Detector"]


def assert_one_warning(caught):
    """Count only our own warnings, since the garbage collector may give others at any time."""
    messages = [str(each.message) for each in caught if issubclass(each.category, FormatWarning)]
    assert len(messages) == 1, messages


def assert_same(first, second, path="value"):
    """Compare nested metadata, with the types of arrays."""
    if isinstance(first, dict):
        assert isinstance(second, dict), path
        assert first.keys() == second.keys(), path
        for key in first:
            assert_same(first[key], second[key], f"{path}.{key}")
    elif isinstance(first, list | tuple):
        assert (type(first), len(first)) == (type(second), len(second)), path
        for k, pair in enumerate(zip(first, second, strict=True)):
            assert_same(*pair, f"{path}[{k}]")
    elif isinstance(first, np.ndarray):
        np.testing.assert_array_equal(first, second, path, strict=True)
    else:
        assert first == second or (first != first and second != second), (path, first, second)
