"""``rsciio-detectors convert``: one file, or thousands into a folder."""

import argparse
import os
import sys
from collections.abc import Callable
from functools import partial
from itertools import compress, groupby
from pathlib import Path
from typing import NamedTuple

from ..conversion.inputs import find_data_files
from ..conversion.one_file import convert_file, may_be_raw_data, require_output_format
from ..core.io.errors import FormatError, OptionError
from ..core.io.export_marks import MRC_EXTENSIONS, TIFF_EXTENSIONS
from ..core.io.files import extension_of, make_absolute
from ..core.io.limits import MiB
from ..core.io.workers import Workers
from ..core.types import Tree
from ..exports.cryo_em.fractions import Fractions, measure_fractions
from ..exports.cryo_em.summary import summarise_fractions, warn_of_unequal_fractions
from ..tilt_series.export import open_for_fractions, write_mdoc_of_fractions
from ..tilt_series.series import Series
from .flags import reader_options, writer_options
from .reporting import run_and_report, say

_USE_A_FOLDER = "to convert files into a folder, name it last, and give the format as in --to mrc"
_SMALL_FILE = 32 * MiB
"""A smaller file cannot keep all threads busy, so several are converted at once."""


class Job(NamedTuple):
    """The path of a file to convert, and that of its result."""

    source: str
    target: str


def run(parsed: argparse.Namespace) -> bool:
    """Convert each file, and go on after one that fails. Return whether all succeeded."""
    reading = reader_options(parsed)
    writing = writer_options(parsed)
    jobs, all_series = _list_jobs(parsed, reading)
    # Where sources share a target, the first one gets it, whichever thread is faster.
    source_of_target: dict[str, str] = {}
    for job in jobs:
        source_of_target.setdefault(job.target, job.source)

    def claim_target(source: str, target: str) -> bool:
        """Return whether to write a target or to skip it. Raise if it must not be written."""
        owner = source_of_target.setdefault(target, source)
        if owner != source:
            raise FileExistsError(f"{target} is written from another file of the same name")
        return _should_write(source, target, parsed)

    for_cryo_em = writing.get("convention") == "cryo-em"
    # The electrons detected in a movie, by which group_dose goes, vary with the ice.
    groups_by_count = "group_dose" in reading and "total_dose" not in reading
    movies: list[Fractions] = []

    def note_fractions(signal: Tree) -> None:
        if (for_cryo_em or groups_by_count) and (fractions := measure_fractions(signal)):
            movies.append(fractions)

    def report_fractions() -> None:
        warn_of_unequal_fractions(movies, reading)
        if for_cryo_em and movies:
            say(summarise_fractions(movies), sys.stderr)

    def write_targets(job: Job, options: Tree) -> None:
        if not claim_target(job.source, job.target):
            return
        claim = partial(claim_target, job.source)
        for path in convert_file(job.source, job.target, options, writing, claim, note_fractions):
            say(path, sys.stdout)

    def run_job(job: Job, options: Tree) -> bool:
        return run_and_report(job.source, partial(write_targets, job, options))

    succeeded = _run_jobs(jobs, run_job, reading, parsed.output)
    converted = {make_absolute(job.source): job.target for job in compress(jobs, succeeded)}
    for series in all_series:
        write = partial(_write_mdoc, series, converted, parsed, claim_target)
        succeeded.append(run_and_report(series.path, write))
    report_fractions()
    return all(succeeded)


def _run_jobs(
    jobs: list[Job], run_job: Callable[..., bool], reading: Tree, output: str
) -> list[bool]:
    """Run the jobs on the user's threads, and return whether each has succeeded."""
    if len(jobs) == 1:
        return [run_job(jobs[0], reading)]
    workers = Workers(reading.get("threads"), reading.get("progress"))
    # The first file runs alone, so that it imports and compiles what all of them need.
    small_jobs = {job for job in jobs[1:] if _is_small(job.source)}
    succeeded = []
    with workers.bar(output.rstrip("/\\"), len(jobs), "file") as advance:
        for are_small, group in groupby(jobs, key=lambda job: job in small_jobs):
            # The threads share either the files or the frames of one file, and never both.
            file_workers = workers if are_small else Workers(threads=1)
            options = reading | {"progress": False}
            if are_small and workers.count > 1:
                options["threads"] = 1
            for success in file_workers.map(partial(run_job, options=options), group):
                succeeded.append(success)
                advance(1)
    return succeeded


def _write_mdoc(
    series: Series,
    converted: dict[str, str],
    parsed: argparse.Namespace,
    claim: Callable[[str, str], bool],
) -> None:
    """Write the mdoc that names a series' fractions, once all of them are there."""
    target = os.path.join(parsed.output, os.path.basename(series.path))
    if not converted.keys() >= set(series.movies):
        raise FormatError(target, "it is not written, since some movies could not be converted")
    if claim(series.path, target):
        write_mdoc_of_fractions(series, target, converted)
        say(target, sys.stdout)


def _should_write(source: str, target: str, parsed: argparse.Namespace) -> bool:
    """Tell whether to write a target. Raise if it exists and no flag says what to do then."""
    if not os.path.lexists(target) or parsed.overwrite:
        return True
    if parsed.skip_existing:
        return False
    if not parsed.to and may_be_raw_data(target, source):
        raise FileExistsError(f"{target} exists, and may be meant as input; {_USE_A_FOLDER}")
    advice = "--overwrite replaces it"
    if parsed.to:
        advice += ", and --skip-existing leaves it"
    raise FileExistsError(f"{target} exists; {advice}")


def _list_jobs(parsed: argparse.Namespace, reading: Tree) -> tuple[list[Job], list[Series]]:
    """Return a job for each data file, and the tilt series whose movies are among those."""
    sources = find_data_files(parsed.files)
    if parsed.overwrite and parsed.skip_existing:
        raise OptionError("skip_existing", "give only one of --overwrite and --skip-existing")
    if parsed.to:
        extension = parsed.to.lstrip(".")
        all_series = []
        if extension.lower() in (*MRC_EXTENSIONS, *TIFF_EXTENSIONS):
            mdocs = [source for source in sources if extension_of(source) == "mdoc"]
            salvage = bool(reading.get("salvage"))
            all_series = [open_for_fractions(path, parsed.output, salvage) for path in mdocs]
            movies = [movie for series in all_series for movie in series.movies]
            sources = find_data_files([*(each for each in sources if each not in mdocs), *movies])
        return _prepare_folder(sources, parsed.output, extension), all_series

    target = parsed.output
    if len(sources) > 1 or not extension_of(target):
        # As an OptionError about `to`, the first word would be printed as the flag --to.
        raise ValueError(_USE_A_FOLDER)
    require_output_format(extension_of(target), target)
    folder = os.path.dirname(target) or "."
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"there is no folder {folder}; make it first")
    return [Job(sources[0], target)], []


def _prepare_folder(sources: list[str], folder: str, extension: str) -> list[Job]:
    """Make the folder, and return the jobs that convert the sources into it."""
    if os.path.isfile(folder):
        raise OptionError("to", f"with --to the last word names a folder, but {folder} is a file")
    require_output_format(extension.lower(), folder)
    os.makedirs(folder, exist_ok=True)
    jobs = []
    for source in sources:
        name = f"{_strip_folder_and_extension(source)}.{extension}"
        jobs.append(Job(source, os.path.join(folder, name)))
    return jobs


def _strip_folder_and_extension(path: str) -> str:
    """Return ``a`` for ``data/a.t3pa``, and also for ``data/a.t3pa.gz``."""
    stem = Path(path).stem
    if extension_of(path) == "gz":
        return Path(stem).stem
    return stem


def _is_small(path: str) -> bool:
    return not os.path.isfile(path) or os.path.getsize(path) < _SMALL_FILE
