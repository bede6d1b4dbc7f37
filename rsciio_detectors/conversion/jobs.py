"""Which files a conversion reads and writes, and what becomes of outputs that exist."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..core.io.errors import OptionError
from ..core.io.export_marks import MRC_EXTENSIONS, TIFF_EXTENSIONS
from ..core.io.files import extension_of
from ..core.types import Tree
from ..exports.cryo_em.fractions import Fractions, measure_fractions
from ..tilt_series.export import open_for_fractions
from ..tilt_series.series import Series
from .inputs import find_data_files
from .one_file import may_be_raw_data, require_output_format

_USE_A_FOLDER = 'to convert files into a folder, name it last, and give the format as in to="mrc"'


class Job(NamedTuple):
    """The path of a file to convert, and that of its result."""

    source: str
    target: str


@dataclass(frozen=True)
class Request:
    """What the user asks for, apart from the sources."""

    output: str
    """A file, or with `to` a folder."""
    to: str | None
    overwrite: bool
    skip_existing: bool
    reading: Tree
    writing: Tree

    def __post_init__(self) -> None:
        if self.overwrite and self.skip_existing:
            cause = "give only one of overwrite=True and skip_existing=True"
            raise OptionError("skip_existing", cause)

    @property
    def is_for_cryo_em(self) -> bool:
        """Whether the outputs are for programs such as RELION."""
        return bool(self.writing.get("convention") == "cryo-em")

    def should_write(self, source: str, target: str) -> bool:
        """Tell whether to write a target. Raise if it exists and no option says what to do then."""
        if not os.path.lexists(target) or self.overwrite:
            return True
        if self.skip_existing:
            return False
        if not self.to and may_be_raw_data(target, source):
            raise FileExistsError(f"{target} exists, and may be meant as input; {_USE_A_FOLDER}")
        advice = "overwrite=True replaces it"
        if self.to:
            advice += ", and skip_existing=True skips it"
        raise FileExistsError(f"{target} exists; {advice}")

    def note_fractions(self, movies: list[Fractions], signal: Tree) -> None:
        """Add the numbers of a written movie to `movies`, if there is anything to report of it."""
        # The electrons detected in a movie, by which group_dose goes, vary with the ice.
        groups_by_count = "group_dose" in self.reading and "total_dose" not in self.reading
        if (self.is_for_cryo_em or groups_by_count) and (fractions := measure_fractions(signal)):
            movies.append(fractions)


class Owners:
    """The source of each target. The first to name a target gets it, whichever is faster."""

    def __init__(self, jobs: list[Job]) -> None:
        self._source_of_target: dict[str, str] = {}
        for job in jobs:
            self._source_of_target.setdefault(job.target, job.source)

    def claim(self, source: str, target: str) -> None:
        """Give a target to a source. Raise if another source has it."""
        if self._source_of_target.setdefault(target, source) != source:
            raise FileExistsError(f"{target} is already the output of another file of that name")


def list_jobs(words: list[str], request: Request) -> tuple[list[Job], list[Series]]:
    """Return a job for each data file, and the tilt series whose movies are among those."""
    sources = find_data_files(words)
    if request.to:
        extension = request.to.lstrip(".")
        all_series = []
        if extension.lower() in (*MRC_EXTENSIONS, *TIFF_EXTENSIONS):
            mdocs = [source for source in sources if extension_of(source) == "mdoc"]
            salvage = bool(request.reading.get("salvage"))
            all_series = [open_for_fractions(path, request.output, salvage) for path in mdocs]
            movies = [movie for series in all_series for movie in series.movies]
            sources = find_data_files([*(each for each in sources if each not in mdocs), *movies])
        return _prepare_folder(sources, request.output, extension), all_series

    if len(sources) > 1 or not extension_of(request.output):
        # If the error were about `to`, its first word would be printed as the flag --to.
        raise OptionError("target", _USE_A_FOLDER)
    require_output(request.output)
    return [Job(sources[0], request.output)], []


def require_output(target: str) -> None:
    """Refuse a file that cannot be written, for its format or its folder."""
    require_output_format(extension_of(target), target)
    folder = os.path.dirname(target) or "."
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"there is no folder {folder}; make it first")


def _prepare_folder(sources: list[str], folder: str, extension: str) -> list[Job]:
    """Make the folder, and return the jobs that convert the sources into it."""
    if os.path.isfile(folder):
        raise OptionError("to", f"with to= the last path names a folder, but {folder} is a file")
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
