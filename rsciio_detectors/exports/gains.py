"""Gain references in formats that keep no metadata."""

import numpy as np

from ..core.io.errors import warn
from ..core.io.image_stream import ImageStream
from ..core.io.workers import ONE_THREAD
from ..core.signal.hyperspy_private import lazy_attributes
from ..core.signal.metadata import get_item
from ..core.types import Tree


def is_gain(signal: Tree) -> bool:
    """Tell whether a signal is a gain reference of multipliers, as a ``.gain`` file holds."""
    return get_item(signal, "metadata.Signal.quantity") == "Gain" and signal["data"].ndim == 2  # type: ignore[no-any-return]


def with_defects_as_zeros(signal: Tree) -> Tree:
    """Return a gain with 0 at its listed defects, which is how an image alone marks them."""
    boxes = np.asarray(get_item(signal, "original_metadata.EER.defects", ()), int).reshape(-1, 4)
    if not len(boxes):
        return signal
    data = signal["data"]
    if isinstance(data, ImageStream):
        (data,) = data.read(0, 1, ONE_THREAD)
    values = np.array(data)
    if list(values.shape) != list(get_item(signal, "original_metadata.EER.shape", values.shape)):
        warn("the gain has been cropped or binned, so its list of defects is left out")
        return signal
    for x0, y0, x1, y1 in boxes:
        values[y0 : y1 + 1, x0 : x1 + 1] = 0
    return signal | {"data": values, "attributes": lazy_attributes(False)}
