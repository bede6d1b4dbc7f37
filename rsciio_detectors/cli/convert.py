"""``rsciio-detectors convert``: one file, or a batch of thousands."""

import argparse
import os
import sys
from functools import partial
from itertools import groupby
from pathlib import Path

from ..core.io.files import extension_of
from ..core.io.limits import MiB
from ..core.io.workers import Workers
from ..core.types import Tree
from .flags import reader_options, writer_options
from .inputs import data_files
from .one_file import convert_file, may_be_raw_data, require_output_format
from .reporting import reported, say

_USE_A_FOLDER = "to convert files into a folder, name it last, and give the format as in --to mrc"
_SMALL_FILE = 32 * MiB
"""Such files take longer to open than their frames keep all threads busy."""

Job = tuple[str, str]


def run(parsed: argparse.Namespace) -> bool:
    """Convert each file, and go on after one that fails."""
    jobs, reading = _jobs(parsed), reader_options(parsed)
    workers = Workers(reading.get("threads"), reading.get("progress"))
    first_source = {target: source for source, target in reversed(jobs)}

    def claim(source: str, target: str) -> bool:
        if first_source.setdefault(target, source) != source:
            raise FileExistsError(f"{target} is written from another file of the same name")
        if not os.path.lexists(target) or parsed.overwrite:
            return True
        if parsed.skip_existing:
            return False
        if not parsed.to and may_be_raw_data(target, source):
            raise FileExistsError(f"{target} exists, and may be meant as input; {_USE_A_FOLDER}")
        more = ", and --skip-existing leaves it" if parsed.to else ""
        raise FileExistsError(f"{target} exists; --overwrite replaces it{more}")

    def convert(job: Job, options: Tree) -> bool:
        def work() -> None:
            if claim(*job):
                for path in convert_file(
                    *job, options, writer_options(parsed), partial(claim, job[0])
                ):
                    say(path, sys.stdout)

        return reported(job[0], work)

    if len(jobs) == 1:
        return convert(jobs[0], reading)
    succeeded, quiet = [], reading | {"progress": False}
    # The first file is alone, so that it imports and compiles what all of them need.
    sides = [(job, bool(number) and _size(job) < _SMALL_FILE) for number, job in enumerate(jobs)]
    with workers.bar(parsed.output.rstrip("/\\"), len(jobs), "file") as advance:
        for are_small, group in groupby(sides, key=lambda pair: pair[1]):
            together = workers if are_small else Workers(threads=1)
            options = quiet | ({"threads": 1} if are_small and workers.count > 1 else {})
            for result in together.map(
                partial(convert, options=options), (job for job, _ in group)
            ):
                succeeded.append(result)
                advance(1)
    return all(succeeded)


def _jobs(parsed: argparse.Namespace) -> list[Job]:
    sources, output = data_files(parsed.files), parsed.output
    if parsed.overwrite and parsed.skip_existing:
        raise ValueError("give only one of --overwrite and --skip-existing")
    if not parsed.to:
        if len(sources) > 1 or not extension_of(output):
            raise ValueError(_USE_A_FOLDER)
        require_output_format(extension_of(output), output)
        if not os.path.isdir(folder := os.path.dirname(output) or "."):
            raise FileNotFoundError(f"there is no folder {folder}; make it first")
        return [(sources[0], output)]
    if os.path.isfile(output):
        raise ValueError(f"with --to the last word names a folder, but {output} is a file")
    extension = parsed.to.lstrip(".")
    require_output_format(extension.lower(), output)
    os.makedirs(output, exist_ok=True)
    return [(path, os.path.join(output, f"{_stem(path)}.{extension}")) for path in sources]


def _stem(path: str) -> str:
    return Path(Path(path).stem if extension_of(path) == "gz" else path).stem


def _size(job: Job) -> int:
    return os.path.getsize(job[0]) if os.path.isfile(job[0]) else 0
