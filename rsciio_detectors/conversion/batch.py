"""Running the jobs of a conversion, and going on after one that fails."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

from ..core.io.errors import FormatError, FormatWarning
from ..core.io.files import make_absolute
from ..core.io.limits import MiB
from ..core.io.workers import Advance, Workers
from ..core.types import Tree
from ..exports.cryo_em.fractions import Fractions
from ..exports.cryo_em.summary import summarise_fractions, warn_of_unequal_fractions
from ..tilt_series.export import write_mdoc_of_fractions
from ..tilt_series.series import Series
from .jobs import Job, Owners, Request, list_jobs
from .one_file import convert_file

_SMALL_FILE = 32 * MiB
"""A smaller file cannot keep all threads busy, so several are converted at once."""


class Reporter(NamedTuple):
    """How the caller hears of a batch. The first two are called from any thread."""

    attempt: Callable[[str, Callable[[], None]], bool]
    """Does the work on a source, deals with its error, and returns whether it succeeded."""
    show_path: Callable[[str], None]
    show_summary: Callable[[str], None]


class Batch:
    """The conversion of one file, or of thousands into a folder."""

    def __init__(self, words: list[str], request: Request, reporter: Reporter) -> None:
        self._request = request
        self._reporter = reporter
        self.jobs, self._all_series = list_jobs(words, request)
        self._owners = Owners(self.jobs)
        self._workers = Workers(request.reading.get("threads"), request.reading.get("progress"))
        self._movies: list[Fractions] = []
        self._failed: set[str] = set()
        self._written: dict[str, list[str]] = {job.source: [] for job in self.jobs}

    @property
    def written(self) -> list[str]:
        """The paths that were written, in the order of their sources."""
        return [path for paths in self._written.values() for path in paths]

    def run(self, executor: Any = None) -> bool:
        """Convert each file, here or on an executor's workers. Return whether all succeeded."""
        if executor is None and len(self.jobs) == 1:
            self._run_job(self.jobs[0], self._request.reading)
        else:
            name = self._request.output.rstrip("/\\")
            with self._workers.bar(name, len(self.jobs), "file") as advance:
                if executor is None:
                    self._run_on_threads(advance)
                else:
                    self._run_on_executor(executor, advance)
        for series in self._all_series:
            self._attempt(series.path, partial(self._write_mdoc, series))
        warn_of_unequal_fractions(self._movies, self._request.reading)
        if self._request.is_for_cryo_em and self._movies:
            self._reporter.show_summary(summarise_fractions(self._movies))
        return not self._failed

    def _attempt(self, source: str, work: Callable[[], None]) -> None:
        if not self._reporter.attempt(source, work):
            self._failed.add(source)

    def _claim(self, source: str, target: str) -> bool:
        """Return whether to write a target or to skip it. Raise if it must not be written."""
        self._owners.claim(source, target)
        return self._request.should_write(source, target)

    def _note_written(self, source: str, paths: list[str]) -> None:
        self._written[source] = paths
        for path in paths:
            self._reporter.show_path(path)

    def _run_job(self, job: Job, reading: Tree) -> None:
        claim = partial(self._claim, job.source)
        note = partial(self._request.note_fractions, self._movies)

        def write_targets() -> None:
            if claim(job.target):
                paths = convert_file(*job, reading, self._request.writing, claim, note)
                self._note_written(job.source, paths)

        self._attempt(job.source, write_targets)

    def _run_on_threads(self, advance: Advance) -> None:
        # The first file runs alone, so that it imports and compiles what all of them need.
        small_jobs = {job for job in self.jobs[1:] if _is_small(job.source)}
        for are_small, group in groupby(self.jobs, key=lambda job: job in small_jobs):
            # The threads share either the files or the frames of one file, and never both.
            file_workers = self._workers if are_small else Workers(threads=1)
            reading = self._request.reading | {"progress": False}
            if are_small and self._workers.count > 1:
                reading["threads"] = 1
            for _ in file_workers.map(partial(self._run_job, reading=reading), group):
                advance(1)

    def _run_on_executor(self, executor: Any, advance: Advance) -> None:
        from .remote import Outcome, submitting_jobs

        waiting = []

        def enlist(job: Job) -> None:
            if self._claim(*job):
                waiting.append(job)

        def receive(job: Job, fetch: Callable[[], Outcome]) -> None:
            outcome = fetch()
            folder = os.path.dirname(job.target)
            paths = [os.path.join(folder, name) for name in outcome.names]
            for path in paths:  # workers do not know of each other's further outputs
                self._owners.claim(job.source, path)
            self._movies += outcome.movies
            self._note_written(job.source, paths)
            for message in outcome.warnings:
                warnings.warn(message, FormatWarning, stacklevel=1)
            if outcome.error:
                raise outcome.error

        for job in self.jobs:
            self._attempt(job.source, partial(enlist, job))
        advance(len(self.jobs) - len(waiting))
        if not waiting:
            return
        with submitting_jobs(executor, waiting, self.jobs, self._request) as finished:
            for job, fetch in finished:
                self._attempt(job.source, partial(receive, job, fetch))
                advance(1)

    def _write_mdoc(self, series: Series) -> None:
        """Write the mdoc that names a series' fractions, once all of them are there."""
        succeeded = [job for job in self.jobs if job.source not in self._failed]
        converted = {make_absolute(job.source): job.target for job in succeeded}
        target = os.path.join(self._request.output, os.path.basename(series.path))
        if not converted.keys() >= set(series.movies):
            raise FormatError(target, "it was not written, since some movies failed to convert")
        if self._claim(series.path, target):
            write_mdoc_of_fractions(series, target, converted)
            self._note_written(series.path, [target])


def _is_small(path: str) -> bool:
    return not os.path.isfile(path) or os.path.getsize(path) < _SMALL_FILE
