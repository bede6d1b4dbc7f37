"""``rsciio-detectors explore``."""

import argparse

import matplotlib.pyplot as plt

from ..conversion.inputs import find_data_files
from ..conversion.loading import require_file
from ..core.routes.proposals import load_call
from ..gui.explorer import explore
from .flags import reader_options
from .reporting import attempt


def run(parsed: argparse.Namespace) -> bool:
    """Show the explorer until its window is closed, and print the call for its last image."""
    path, *others = find_data_files([parsed.file])
    if others:
        raise ValueError(f"{parsed.file} matches {len(others) + 1} files, and explore shows one")

    def show() -> None:
        require_file(path)
        if plt.get_backend().lower() == "agg":
            raise RuntimeError(
                'explore needs a screen and Qt (run pip install ".[gui]" in the clone); '
                "preview saves a picture instead"
            )
        explorer = explore(path, **reader_options(parsed))
        plt.show()
        print(load_call(path, None, explorer.options))

    return attempt(path, show)
