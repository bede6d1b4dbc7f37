"""Whole commands, each in a new process, beside the scripts that people use."""

import os
import subprocess
import sys
from functools import partial

from .measuring import best_times, header, ms, row

SCRIPT = """
import sys, imagecodecs, numpy as np, tifffile
with tifffile.TiffFile(sys.argv[1]) as tiff:
    pages = list(tiff.pages)
    out = np.zeros((len(pages) // 32, *pages[0].shape), np.uint8)
    for number, page in enumerate(pages):
        tiff.filehandle.seek(page.dataoffsets[0])
        strip = tiff.filehandle.read(page.databytecounts[0])
        imagecodecs.eer_decode(strip, page.shape, 7, 2, 2, out=out[number // 32])
if sys.argv[2].endswith("mrc"):
    import mrcfile
    mrcfile.write(sys.argv[2], out)
else:
    tifffile.imwrite(sys.argv[2], out, compression="lzw")
"""
COMMAND = [sys.executable, "-m", "rsciio_detectors.cli"]


def process(words, output=None):
    if output and output.exists():
        output.unlink()
    subprocess.run([*map(str, words)], check=True, stdout=subprocess.DEVNULL)


def run(inputs, only):
    header("960 frames of 4096² to 30 fractions", "The script", "Ours", "Ratio", "Target", "Sizes")
    for extension, target in (("mrc", 3), ("tif", 2)):
        if only not in extension:
            continue
        movie = inputs.eer(960)
        theirs, mine = (inputs.folder / f"written-{k}.{extension}" for k in (0, 1))
        script = partial(process, [sys.executable, "-c", SCRIPT, movie, theirs], theirs)
        ours = partial(process, [*COMMAND, "convert", movie, mine, "--fractions", 30], mine)
        times = best_times(script, ours, rounds=2)
        sizes = " and ".join(f"{os.path.getsize(path) / 1e6:.0f} MB" for path in (theirs, mine))
        row(extension, *map(ms, times), f"{times[0] / times[1]:.1f}×", f"{target}×", sizes)
        theirs.unlink()
        mine.unlink()
    print()
    header("`info`", "Importing NumPy", "Ours", "Ratio", "Target")
    files = {"Ripple": partial(inputs.raw, 370, "rpl"), "DEN": partial(inputs.raw, 370, "den")}
    for name, make in (files | {"EER, 256 frames": partial(inputs.eer, 256)}).items():
        if only in f"info {name}":
            numpy = partial(process, [sys.executable, "-c", "import numpy"])
            base, mine = best_times(numpy, partial(process, [*COMMAND, "info", make()]), rounds=20)
            row(name, ms(base), ms(mine), f"{mine / base:.1f}×", "2.5×")
