"""The tilts that an mdoc lists, and where their movies are."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..core.io.errors import FormatError
from ..core.io.files import make_absolute
from ..core.signal.metadata import get_number
from ..core.text import mdoc
from ..core.text.mdoc import Mdoc, Section
from ..core.types import Array, PathLike

_MOVIE_FOLDERS = ("", "frames", "Frames")


@dataclass(frozen=True)
class Tilt:
    """One exposure of a series."""

    section: Section
    angle: float
    """In degrees."""
    name: str
    """That of its movie."""
    path: str | None
    """Where the movie is, or None if it is missing."""

    @property
    def place(self) -> str:
        """Its section, as an error names it."""
        return f"line {self.section.line}"

    @property
    def dose(self) -> float:
        """The e/Å² of the whole exposure. It is NaN where the microscope was not calibrated."""
        dose = get_number(self.section.items, "ExposureDose")
        if dose is None or dose <= 0:
            return math.nan
        return dose


@dataclass(frozen=True)
class Series:
    """An mdoc with its tilts, by rising angle."""

    path: str
    content: Mdoc
    tilts: list[Tilt]

    @classmethod
    def open(cls, filename: PathLike) -> Self:
        """Read an mdoc and look for its movies, or raise `FormatError` if it is of no series."""
        path = os.fspath(filename)
        content = mdoc.read_mdoc(path)
        _require_series(content, path)
        movies = _list_movie_folders(path)
        tilts = [_read_tilt(section, movies, path) for section in content.sections_of(mdoc.TILT)]
        tilts.sort(key=lambda tilt: tilt.angle)
        return cls(path, content, tilts)

    @property
    def movies(self) -> list[str]:
        """The absolute paths of the movies that were found."""
        return [tilt.path for tilt in self.tilts if tilt.path]

    def list_missing(self) -> list[FormatError]:
        """Return an error for each tilt whose movie was not found."""
        where = "is neither beside the mdoc nor in a subfolder named frames or Frames"
        missing = [tilt for tilt in self.tilts if tilt.path is None]
        return [FormatError(self.path, f"the movie {t.name} {where}", t.place) for t in missing]

    def list_prior_doses(self) -> Array | None:
        """Return the e/Å² that the specimen had before each tilt, or None if that is not known."""
        doses = np.array([tilt.dose for tilt in self.tilts])
        stated = [get_number(tilt.section.items, "PriorRecordDose") for tilt in self.tilts]
        # An uncalibrated microscope writes 0 for every prior dose.
        if None not in stated and (any(stated) or not np.isnan(doses).all()):
            return np.array(stated, np.float64)
        starts = [tilt.section.start for tilt in self.tilts]
        if None in starts or np.isnan(doses).any():
            return None
        # The sections may have been sorted by angle, so only the times tell the order.
        order = sorted(range(len(doses)), key=lambda k: (starts[k], self.tilts[k].section.line))
        prior = np.zeros(len(doses))
        with np.errstate(over="ignore"):
            prior[order[1:]] = np.cumsum(doses[order[:-1]])
        return prior


def _require_series(content: Mdoc, path: str) -> None:
    if montage := content.sections_of(mdoc.MONTAGE):
        raise FormatError(path, "this is a montage, not a tilt series", f"line {montage[0].line}")
    if content.sections_of(mdoc.TILT):
        return
    if content.sections_of(mdoc.MOVIE):
        cause = "this describes one movie, not a tilt series; load the movie, which finds its mdoc"
        raise FormatError(path, cause)
    raise FormatError(path, "it lists no tilts: there is no section such as [ZValue = 0]")


def _list_movie_folders(path: str) -> dict[str, str]:
    """Return the path of each file that may be a movie, by its name and by that in lower case."""
    exact: dict[str, str] = {}
    for folder in _MOVIE_FOLDERS:
        folder = os.path.join(os.path.dirname(make_absolute(path)), folder)
        with suppress(FileNotFoundError, NotADirectoryError):
            for name in sorted(os.listdir(folder)):
                exact.setdefault(name, os.path.join(folder, name))
    # The microscope's computer ignores the case of names, and copying may have changed it.
    in_lower_case = {name.lower(): found for name, found in reversed(exact.items())}
    return in_lower_case | exact


def _read_tilt(section: Section, movies: dict[str, str], path: str) -> Tilt:
    place = f"line {section.line}"
    angle = get_number(section.items, "TiltAngle")
    if angle is None or abs(angle) > 360:
        raise FormatError(path, "this section has no TiltAngle between -360 and 360", place)
    name = section.movie_name
    if name is None:
        raise FormatError(path, "this section names no movie in SubFramePath", place)
    return Tilt(section, angle, name, movies.get(name) or movies.get(name.lower()))
