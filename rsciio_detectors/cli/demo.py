"""``rsciio-detectors demo``."""

import argparse
from pathlib import Path

import hyperspy.api as hs
import numpy as np

from ..core.signal.dictionary import Signal, dictionary_of
from ..core.types import Tree
from ..demo import simulations
from ..exports import pictures
from ..exports.drawings import Drawing, choose_drawings
from .info import axis_line

_SEED = 2
_VIEW_TITLES = {"virtual": "Dark field", "center_of_mass": "Centre of mass"}
_COPPER_K_ALPHA_KEV = slice(7.8, 8.3)


def run(parsed: argparse.Namespace) -> None:
    """Simulate the files, open them with HyperSpy, and draw them."""
    folder = Path(parsed.folder)
    folder.mkdir(parents=True, exist_ok=True)
    print("Simulating the example files. The first run also compiles the decoders.")
    random = np.random.default_rng(_SEED)
    all_drawings: list[Drawing] = []
    for name, demo_file in simulations.FILES.items():
        path = folder / f"simulated_{name}"
        demo_file.simulate(path, random)
        for options in demo_file.loads:
            signal = hs.load(path, **options)
            _print_load(signal, path, options)
            all_drawings += _choose_drawings(signal, path, options)
    figure, plots = pictures.panels(len(all_drawings))
    for draw, plot in zip(all_drawings, plots, strict=True):
        draw(plot)
    picture = folder / "demo.png"
    pictures.save(figure, picture)
    print(f"\nA plot of these signals is saved as {picture}")


def _print_load(signal: hs.signals.BaseSignal, path: Path, options: Tree) -> None:
    """Print the call that loaded a signal, the signal, and its axes."""
    arguments = "".join(f", {key}={value!r}" for key, value in options.items())
    print(f"\n>>> hs.load({str(path)!r}{arguments})\n{signal}")
    for axis in dictionary_of(signal)["axes"]:
        print(f"    {axis_line(axis)}")


def _choose_drawings(signal: hs.signals.BaseSignal, path: Path, options: Tree) -> list[Drawing]:
    """Return the drawings that show a signal, which was loaded from `path` with `options`."""
    title = f"{signal.metadata.General.title} ({path.suffix})"
    shown = [signal]
    if "view" in options:
        title = f"{_VIEW_TITLES[options['view']]} of a simulated scan ({path.suffix})"
    elif signal.axes_manager.signal_dimension == 1:
        copper_map = signal.isig[_COPPER_K_ALPHA_KEV].sum(-1).T
        summed_spectrum = signal.sum()
        copper_map.metadata.Signal.quantity = "Cu Kα counts"
        shown = [copper_map, summed_spectrum]
    elif signal.axes_manager.navigation_dimension:
        middle = signal.axes_manager.navigation_size // 2
        shown = [signal.inav[middle]]
    chosen: list[Drawing] = []
    for each in shown:
        checked = Signal.from_dict(dictionary_of(each), path)
        chosen += choose_drawings(checked, str(path), title)
    return chosen
