"""Finding the companion of a movie, and the gain that either names."""

import os
import threading
import time
from collections.abc import Callable, Hashable
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from ...core.io.errors import FormatError, OptionError, collecting_warnings, warn
from ...core.io.index_cache import find_stamp_lag
from ...core.text.mdoc import base_name
from ...core.types import PathLike
from .companion import Companion
from .epu import read_epu
from .mdocs import read_own_mdoc, read_series

Value = TypeVar("Value")

_FRAME_FOLDERS = ("frames", "Frames")
_EPU_ENDING = "_EER"
_ENDINGS_OF_OWN_MDOCS = (".eer.mdoc", ".tif.mdoc", ".tiff.mdoc")
_MOST_CACHED = 4096
"""Folders and series together. A series takes about 20 kB."""

_one_at_a_time = threading.Lock()


def find_companion(filename: PathLike) -> Companion | None:
    """Return a movie's own mdoc, or else its XML, or else the series that names it.

    One that is damaged is passed over with a warning.
    """
    for movie in _list_places(filename):
        if companion := _find_own(movie) or _find_in_series(movie):
            return companion
    return None


def find_gain(filename: PathLike, references: list[object]) -> Path:
    """Return the first of some named gains that is beside a movie or in a folder above it."""
    stated = [base_name(reference) for reference in references if isinstance(reference, str)]
    names = list(dict.fromkeys(filter(None, stated)))
    if not names:
        cause = (
            "neither the movie nor its mdoc or XML names a gain reference; give the file as gain"
        )
        raise OptionError("gain", cause)
    folders = [folder for movie in _list_places(filename) for folder in movie.parents]
    for name in names:
        for folder in folders:
            if os.path.isfile(folder / name):
                return folder / name
    cause = (
        f"the gain {' or '.join(names)} is neither beside the movie nor in a folder above it; "
        "put it there, or give its file as gain"
    )
    raise OptionError("gain", cause)


def _list_places(filename: PathLike) -> list[Path]:
    """Return a movie's path, and that of the file that it leads to if it is a link."""
    given = Path(filename)
    real = Path(os.path.realpath(given))
    as_named = Path(os.path.abspath(given))
    if os.path.realpath(as_named) != str(real):  # as when .. follows a linked folder
        as_named = Path(os.path.realpath(given.parent), given.name)
    return list(dict.fromkeys([as_named, real]))


def _find_own(movie: Path) -> Companion | None:
    readers: dict[str, Callable[[str], Companion]] = {f"{movie}.mdoc": read_own_mdoc}
    if movie.stem.endswith(_EPU_ENDING):
        exposure = movie.stem.removesuffix(_EPU_ENDING)
        readers[str(movie.with_name(f"{exposure}.xml"))] = read_epu
    for path, read in readers.items():
        if os.path.isfile(path):
            try:
                return read(path)
            except (FormatError, OSError) as error:
                _warn_of_damage(os.path.basename(path), error)
    return None


def _find_in_series(movie: Path) -> Companion | None:
    folders = [movie.parent]
    if movie.parent.name in _FRAME_FOLDERS:
        folders.append(movie.parent.parent)
    for folder in folders:
        companions = []
        for path in _recall(_list_series, str(folder)):
            series = _recall(read_series, path)
            if series.fault and movie.name in series.labels:
                _warn_of_damage(series.filename, series.fault)
            companions += series.describe(movie.name)
        if companions:
            return _choose_among(companions)
    return None


def _choose_among(companions: list[Companion]) -> Companion | None:
    """Return the first of the sections that name a movie, unless they contradict each other."""
    first, *others = companions
    with collecting_warnings():  # those of the chosen one come when it is used
        do_agree = all(other.metadata() == first.metadata() for other in others)
    if do_agree:
        return first
    places = " and ".join(f"[{each.section}] of {each.filename}" for each in companions)
    warn(f"no companion file is used, since {places} name the movie but disagree")
    return None


def _warn_of_damage(filename: str, error: Exception) -> None:
    cause = str(error)
    if isinstance(error, FormatError):
        cause = ": ".join(filter(None, (error.place, error.cause)))
    warn(f"the reader ignored the companion {filename}: {cause}")


def _list_series(folder: str) -> list[str]:
    """Return the mdoc files of a folder that are not named after a movie."""
    try:
        names = os.listdir(folder)
    except OSError:  # a folder may let its files be read, and not be listed
        return []
    paths = []
    for name in names:
        lowered = name.lower()
        is_hidden = name.startswith(".")
        if lowered.endswith(".mdoc") and not (is_hidden or lowered.endswith(_ENDINGS_OF_OWN_MDOCS)):
            paths.append(os.path.join(folder, name))
    return sorted(paths)


def _recall(read: Callable[[str], Value], path: str) -> Value:
    """Return what `read` makes of a file or a folder. It is called again only after a change."""
    try:
        status = os.stat(path)
    except OSError:
        return read(path)
    age = time.time_ns() - max(status.st_mtime_ns, status.st_ctime_ns)
    if abs(age) < find_stamp_lag(status):  # a further change might get the same time stamp
        return read(path)
    version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    with _one_at_a_time:
        value: Value = _read_version(read, path, version)
    return value


@lru_cache(_MOST_CACHED)
def _read_version(read: Callable[[str], Any], path: str, version: Hashable) -> Any:
    return read(path)
