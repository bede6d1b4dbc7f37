"""From the words of a command to the data files that they mean."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

from ..core.io.archives import COMPANIONS
from ..core.io.files import find_companion, make_absolute
from ..core.registry import find_plugin

_DATA_EXTENSIONS = {"raw": ("rpl",), "dsc": ("txt", "pmf", "pbf", "dat")}
"""For a companion that replaces the extension of its data file, what that extension may be."""


def find_data_files(words: Iterable[str]) -> list[str]:
    """Return the path of each data file that the words mean, once and in their order."""
    by_absolute_path: dict[str, str] = {}
    for word in words:
        for path in _expand_wildcards(word):
            data_file = _find_data_file(path)
            absolute = os.path.normcase(make_absolute(data_file))
            by_absolute_path.setdefault(absolute, data_file)
    return list(by_absolute_path.values())


def _expand_wildcards(word: str) -> list[str]:
    """Return the paths that match a pattern, which a Windows shell leaves to the program.

    The name of an existing file, and a pattern that matches nothing, are returned as they are.
    """
    is_pattern = not os.path.lexists(word) and any(mark in word for mark in "*?[")
    if is_pattern:
        matches = glob.glob(word)
        if matches:
            return sorted(matches)
    return [word]


def _find_data_file(path: str) -> str:
    """Return the data file of a companion or a sidecar. Any other path is returned as it is."""
    if movie := _find_described_movie(path):
        return movie
    name = path.removesuffix(".gz")
    ending = _find_companion_ending(name)
    if ending is None or not os.path.isfile(path):
        return path
    stem = name[: -len(f".{ending}")]

    # Most companions add their ending to the data file's whole name, as in a.pmf.dsc.
    if ending != "raw":
        for candidate in (stem, f"{stem}.gz"):
            if os.path.isfile(candidate):
                return candidate

    # Others replace its extension, as a.raw does for a.rpl.
    candidates = [find_companion(stem, extension) for extension in _DATA_EXTENSIONS.get(ending, ())]
    existing = [candidate for candidate in candidates if candidate]
    if len(existing) != 1:
        return path
    return os.fspath(Path(path).with_name(existing[0].name))


def _find_described_movie(path: str) -> str | None:
    """Return the movie that an mdoc of SerialEM or an XML file of EPU is named after."""
    stem, extension = os.path.splitext(path)
    movie = {".mdoc": stem, ".xml": f"{stem}_EER.eer"}.get(extension.lower())
    # The mdoc of a tilt series is often named after its stack, which is in no format of ours.
    if movie and find_plugin(movie) and os.path.isfile(movie):
        return movie
    return None


def _find_companion_ending(name: str) -> str | None:
    """Return the ending, such as ``dsc``, that makes a file a companion, or None."""
    for ending in COMPANIONS:
        if name.lower().endswith(f".{ending}"):
            return ending
    return None
