"""``rsciio-detectors preview``."""

import argparse
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..core.io.errors import FormatError
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import get_item
from ..exports import pictures
from .flags import reader_options
from .loading import load_summed
from .reporting import attempt


def run(parsed: argparse.Namespace) -> bool:
    """Save the picture of a file."""
    output = parsed.output or f"{os.path.basename(parsed.file)}.png"

    def preview() -> None:
        signals = load_summed(parsed.file, reader_options(parsed))
        drawings = [
            draw
            for each in signals
            for draw in _drawings(Signal.from_dict(each, parsed.file), parsed.file)
        ]
        figure, plots = pictures.panels(len(drawings))
        for draw, plot in zip(drawings, plots, strict=True):
            draw(plot)
        pictures.save(figure, output)
        print(output)

    return attempt(parsed.file, preview)


def _drawings(signal: Signal, path: str) -> Iterator[Callable[[Any], None]]:
    """Yield the summed image, or the summed spectrum and the map of its counts."""
    data, axes = signal.data, signal.axes
    labels = {
        "title": get_item(signal.metadata, "General.title") or os.path.basename(path),
        "quantity": get_item(signal.metadata, "Signal.quantity") or "Sum",
    }

    def summed(*kept: int) -> Any:
        others = tuple(k for k in range(data.ndim) if k - data.ndim not in kept)
        return np.asarray(data.sum(others, dtype=np.float64))

    if not axes:
        raise FormatError(path, f"it holds one value, {np.asarray(data)}, and has no picture")
    if signal.signal_dimension != 1 and len(axes) > 1:
        yield partial(pictures.draw_image, image=summed(-2, -1), axes=axes[-2:], **labels)
        return
    if len(axes) > 2:
        yield partial(pictures.draw_image, image=summed(-3, -2), axes=axes[-3:-1], **labels)
    yield partial(pictures.draw_spectrum, values=summed(-1), axis=axes[-1], **labels)
