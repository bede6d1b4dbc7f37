"""``rsciio-detectors preview``."""

import argparse
import os

from ..conversion.inputs import find_data_files
from ..conversion.loading import load_summed
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import get_item
from ..core.signal.tilts import number_tilts
from ..exports import pictures
from ..exports.drawings import Drawing, choose_drawings
from .flags import reader_options
from .reporting import attempt


def run(parsed: argparse.Namespace) -> bool:
    """Save the picture of a file."""
    path, *others = find_data_files([parsed.file])
    if others:
        raise ValueError(
            f"{parsed.file} matches {len(others) + 1} files, but preview takes only one"
        )
    parsed.file = path
    output = parsed.output or f"{os.path.basename(parsed.file)}.png"

    def preview() -> None:
        signals = load_summed(parsed.file, reader_options(parsed))
        found: list[Drawing] = []
        for signal in signals:
            title = get_item(signal, "metadata.General.title") or os.path.basename(parsed.file)
            found += choose_drawings(
                Signal.from_dict(number_tilts(signal), parsed.file), parsed.file, title
            )
        figure, plots = pictures.panels(len(found))
        for draw, plot in zip(found, plots, strict=True):
            draw(plot)
        pictures.save(figure, output)
        print(output)

    return attempt(parsed.file, preview)
