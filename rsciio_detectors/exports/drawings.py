"""Which pictures show a signal."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..core.io.errors import FormatError
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import VIEW, get_item
from . import pictures

Drawing = Callable[[Any], None]


def drawings(signal: Signal, path: str, title: str) -> Iterator[Drawing]:
    """Yield the summed image, or the summed spectrum and the map of its counts.

    A view has these for each of its detectors and components.
    """
    data, axes = signal.data, signal.axes
    if not axes:
        raise FormatError(path, f"it holds one value, {np.asarray(data)}, and has no picture")
    view = get_item(signal.metadata, VIEW, {})
    parts = {"detector": view.get("detector_names"), "component": "xy"}.get(axes[0].name or "")
    if view and parts and len(axes) > 1:
        for name, part in zip(parts, np.asarray(data), strict=False):
            yield from drawings(replace(signal, data=part, axes=axes[1:]), path, f"{title}: {name}")
        return

    def summed(*kept: int) -> Any:
        others = tuple(k for k in range(data.ndim) if k - data.ndim not in kept)
        return np.asarray(data.sum(others, dtype=np.float64))

    labels: Any = {
        "title": title,
        "quantity": get_item(signal.metadata, "Signal.quantity") or "Sum",
    }
    if signal.signal_dimension != 1 and len(axes) > 1:
        signed = view.get("name") == "center_of_mass"
        yield partial(
            pictures.draw_image, image=summed(-2, -1), axes=axes[-2:], signed=signed, **labels
        )
        return
    if len(axes) > 2:
        yield partial(pictures.draw_image, image=summed(-3, -2), axes=axes[-3:-1], **labels)
    yield partial(pictures.draw_spectrum, values=summed(-1), axis=axes[-1], **labels)
