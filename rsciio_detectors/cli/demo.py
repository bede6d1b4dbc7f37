"""``rsciio-detectors demo``."""

import argparse
from pathlib import Path
from typing import Any

import hyperspy.api as hs
import numpy as np

from ..core.signal.dictionary import Signal, dictionary_of
from ..demo import simulations
from ..exports import pictures
from ..exports.drawings import Drawing, drawings
from .info import axis_line

_VIEW_TITLES = {"virtual": "Dark field", "center_of_mass": "Centre of mass"}


def run(parsed: argparse.Namespace) -> None:
    """Simulate the files, open them with HyperSpy, and draw them."""
    folder = Path(parsed.folder)
    folder.mkdir(parents=True, exist_ok=True)
    print("Simulating a file of each family. The first run also compiles the decoders.")
    random = np.random.default_rng(2)
    found: list[Drawing] = []
    for name, (simulate, loads) in simulations.FILES.items():
        path = folder / f"simulated_{name}"
        simulate(path, random)
        for options in loads:
            found += _shown(path, options)
    figure, plots = pictures.panels(len(found))
    for draw, plot in zip(found, plots, strict=True):
        draw(plot)
    pictures.save(figure, folder / "demo.png")
    print(f"\nThe picture of them all is {folder / 'demo.png'}")


def _shown(path: Path, options: dict[str, Any]) -> list[Drawing]:
    """Load a file, say what it is, and return its pictures."""
    signal: Any = hs.load(path, **options)
    arguments = "".join(f", {key}={value!r}" for key, value in options.items())
    print(f"\n>>> hs.load({str(path)!r}{arguments})\n{signal}")
    for axis in dictionary_of(signal)["axes"]:
        print(f"    {axis_line(axis)}")
    title, parts = f"{signal.metadata.General.title} ({path.suffix})", [signal]
    if "view" in options:
        title = f"{_VIEW_TITLES[options['view']]} of a simulated scan ({path.suffix})"
    elif signal.axes_manager.signal_dimension == 1:
        parts = [signal.isig[7.8:8.3].sum(-1).T, signal.sum()]
        parts[0].metadata.Signal.quantity = "Cu Kα counts"
    elif signal.axes_manager.navigation_dimension:
        parts = [signal.inav[signal.axes_manager.navigation_size // 2]]
    checked = (Signal.from_dict(dictionary_of(part), path) for part in parts)
    return [draw for part in checked for draw in drawings(part, str(path), title)]
