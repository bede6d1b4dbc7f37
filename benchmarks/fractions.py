"""From an EER movie to fractions, as whole processes, beside RELION and a plain script."""

import os
import shutil
import subprocess
import sys
import time

import numpy as np
import tifffile

from .commands import COMMAND
from .measuring import header, ms, row

SCRIPT = """
import sys, imagecodecs, mrcfile, numpy as np, tifffile
with tifffile.TiffFile(sys.argv[1]) as tiff:
    pages = list(tiff.pages)
    out = np.zeros((len(pages) // 32, *pages[0].shape), np.uint8)
    for number, page in enumerate(pages):
        tiff.filehandle.seek(page.dataoffsets[0])
        strip = tiff.filehandle.read(page.databytecounts[0])
        imagecodecs.eer_decode(strip, page.shape, 7, 2, 2, out=out[number // 32])
mrcfile.write(sys.argv[2], out)
"""
MERELY_WRITE = """
import sys
with open(sys.argv[1], "wb") as handle:
    for _ in range(960):
        handle.write(bytes(2**20))
"""
ROUNDS = 3


def time_commands(commands):
    """Return each command's least time, and the least time to flush what it wrote to the disk.

    `commands` maps each output to the words that write it. They take turns.
    """
    times = {output: [] for output in commands}
    for _ in range(ROUNDS):
        for output, words in commands.items():
            output.unlink(missing_ok=True)
            os.sync()  # or a command would wait for the disk to take another's output
            began = time.perf_counter()
            subprocess.run([*map(str, words)], check=True, capture_output=True)
            written = time.perf_counter()
            os.sync()
            times[output].append((written - began, time.perf_counter() - written))
    return np.min(list(times.values()), axis=1).T


def convert_on_threads(movie, folder, extension, *flags):
    """Return our command for one thread and for two."""
    commands = {}
    for threads in (1, 2):
        output = folder / f"ours-{threads}.{extension}"
        words = ["convert", movie, output, "--group-frames", 32, "--threads", threads, *flags]
        commands[output] = [*COMMAND, *words]
    return commands


def compare_tiff(movie, folder, upsampling):
    relion = ["relion_convert_to_tiff", "--i", movie, "--o", f"{folder}/", "--eer_grouping", 32]
    theirs = folder / movie.with_suffix(".tif").relative_to(movie.anchor)
    flags = ("--convention", "cryo-em", "--upsampling", upsampling)
    ours = convert_on_threads(movie, folder, "tif", *flags)
    commands = {theirs: [*relion, "--eer_upsampling", upsampling]} | ours
    (peer, one, two), _ = time_commands(commands)
    for output in ours:
        if not np.array_equal(tifffile.imread(output, key=29), tifffile.imread(theirs, key=29)):
            raise SystemExit("the fractions differ")
    size = output.stat().st_size / theirs.stat().st_size
    ratios = f"{peer / one:.1f}×", f"{peer / two:.1f}×", f"{size:.3f}"
    row(f"{4 * upsampling}K", ms(peer), ms(one), ms(two), *ratios)


def compare_mrc(movie, folder):
    script = folder / "script.mrc"
    plain = folder / "zeros"
    commands = {script: [sys.executable, "-c", SCRIPT, movie, script]}
    commands |= convert_on_threads(movie, folder, "mrc")
    commands[plain] = [sys.executable, "-c", MERELY_WRITE, plain]
    names = ("The script", "Ours on one thread", "Ours on two", "Merely writing as many bytes")
    times, flushes = time_commands(commands)
    header("To MRC", "Time", "Ratio", "Flushing", "Ratio with flushing")
    for name, taken, flush in zip(names, times, flushes, strict=True):
        with_flushing = (times[0] + flushes[0]) / (taken + flush)
        row(name, ms(taken), f"{times[0] / taken:.1f}×", ms(flush), f"{with_flushing:.1f}×")


def run(inputs, only):
    movie = inputs.eer(960).resolve()
    folder = inputs.folder.resolve() / "fractions"
    folder.mkdir(exist_ok=True)
    if not shutil.which("relion_convert_to_tiff"):
        print("RELION is not installed, so TIFF is left out.")
    else:
        names = (
            "RELION",
            "One thread",
            "Two threads",
            "Ratio on one",
            "On two",
            "Size to RELION's",
        )
        header("To LZW TIFF", *names)
        for upsampling in (1, 2):
            if only in f"tif {4 * upsampling}K":
                compare_tiff(movie, folder, upsampling)
    print()
    if only in "mrc":
        compare_mrc(movie, folder)
    shutil.rmtree(folder)
