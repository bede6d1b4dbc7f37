"""How long the command takes to describe a file, in a new process."""

import subprocess
import sys
from functools import partial

from .measuring import best_times, header, ms, row

COMMAND = [sys.executable, "-m", "rsciio_detectors.cli"]


def process(words):
    subprocess.run([*map(str, words)], check=True, stdout=subprocess.DEVNULL)


def run(inputs, only):
    header("`info`", "Importing NumPy", "Ours", "Ratio")
    files = {"Ripple": partial(inputs.raw, 370, "rpl"), "DEN": partial(inputs.raw, 370, "den")}
    for name, make in (files | {"EER, 256 frames": partial(inputs.eer, 256)}).items():
        if only in f"info {name}":
            numpy = partial(process, [sys.executable, "-c", "import numpy"])
            base, mine = best_times(numpy, partial(process, [*COMMAND, "info", make()]), rounds=20)
            row(name, ms(base), ms(mine), f"{mine / base:.1f}×")
