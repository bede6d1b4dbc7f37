"""``python -m benchmarks [PART...]``: make the inputs, and print the tables of docs/speed.md."""

import argparse
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

from rsciio_detectors.core.io.workers import Workers

from . import (
    batch,
    commands,
    fast_paths,
    fractions,
    growth,
    gui,
    latency,
    maps,
    memory,
    release,
    scaling,
    speed,
    store,
    tpx3,
    tpx4,
    views,
)
from .inputs import Inputs

PARTS = {
    "peers": speed.peers,
    "views": views.run,
    "maps": maps.run,
    "tpx3": tpx3.run,
    "corrections": tpx3.corrections,
    "passes": tpx3.passes,
    "scaling": scaling.run,
    "tpx4": tpx4.run,
    "store": store.run,
    "fractions": fractions.run,
    "commands": commands.run,
    "batch": batch.run,
    "others": speed.others,
    "fast-paths": fast_paths.run,
    "latency": latency.run,
    "gui": gui.run,
    "memory": memory.run,
    "growth": growth.run,
    "release": lambda inputs, only: release.run(inputs, only, parsed.against),
}
PACKAGES = [
    "numpy",
    "numba",
    "dask",
    "hyperspy",
    "rosettasciio",
    "tifffile",
    "imagecodecs",
    "polars",
    "rustpix",
]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(PARTS)}")
parser.add_argument("--folder", type=Path, help="keep the inputs here, which take about 13 GB")
parser.add_argument("--only", default="", help="a word that the names of jobs must have")
parser.add_argument("--against", default="003f8c4", help="the revision for the part release")
parsed = parser.parse_args()

machine = f"{platform.system()} {platform.machine()}, {Workers().count} cores"
print(f"{machine}, Python {platform.python_version()}")
print(", ".join(f"{name} {version(name)}" for name in PACKAGES))
with tempfile.TemporaryDirectory() as temporary:
    inputs = Inputs(parsed.folder or Path(temporary))
    for part in parsed.parts or PARTS:
        print(f"\n## {part}\n")
        PARTS[part](inputs, parsed.only)
