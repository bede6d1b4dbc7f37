"""``rsciio-detectors demo``."""

import argparse
from pathlib import Path
from typing import Any

import hyperspy.api as hs
import numpy as np

from ..core.signal.dictionary import Signal, dictionary_of
from ..demo import simulations
from ..exports import pictures
from .info import axis_line


def run(parsed: argparse.Namespace) -> None:
    """Simulate the files, open them with HyperSpy, and draw them."""
    folder = Path(parsed.folder)
    folder.mkdir(parents=True, exist_ok=True)
    print("Simulating a file of each family. The first run also compiles the decoders.")
    random = np.random.default_rng(2)
    figure, plots = pictures.panels(len(simulations.FILES) + 1)
    for plot, (name, (simulate, options)) in zip(plots, simulations.FILES.items(), strict=False):
        path = folder / f"simulated_{name}"
        simulate(path, random)
        signal: Any = hs.load(path, **options)
        arguments = "".join(f", {key}={value!r}" for key, value in options.items())
        print(f"\n>>> hs.load({str(path)!r}{arguments})\n{signal}")
        for axis in dictionary_of(signal)["axes"]:
            print(f"    {axis_line(axis)}")
        title, quantity = (
            f"{signal.metadata.General.title} ({path.suffix})",
            signal.metadata.Signal.quantity,
        )
        if signal.axes_manager.signal_dimension == 1:
            spectrum = _parts(signal.sum())
            pictures.draw_spectrum(plots[-1], spectrum.data, spectrum.axes[0], title, quantity)
            signal, quantity = signal.isig[7.8:8.3].sum(-1).T, "Cu Kα counts"
        elif signal.axes_manager.navigation_dimension:
            signal = signal.inav[signal.axes_manager.navigation_size // 2]
        image = _parts(signal)
        pictures.draw_image(plot, image.data, image.axes, title, quantity)
    pictures.save(figure, folder / "demo.png")
    print(f"\nThe picture of them all is {folder / 'demo.png'}")


def _parts(signal: Any) -> Signal:
    return Signal.from_dict(dictionary_of(signal), "the demo")
