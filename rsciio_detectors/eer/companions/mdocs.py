"""What an mdoc says of a movie: the movie's own, or that of a tilt series."""

import os
import pickle
from contextlib import suppress
from typing import NamedTuple

from ...core.io.errors import FormatError, warn
from ...core.io.files import DataFile
from ...core.signal.metadata import get_number, table
from ...core.text import characters
from ...core.text.mdoc import MONTAGE, MOVIE, TILT, Mdoc, base_name, read_mdoc, split_stage_position
from ...core.types import Tree
from .companion import Companion, unbin_pixel_size


class Series(NamedTuple):
    """The mdoc of a tilt series, in a form that is small enough to be cached."""

    filename: str
    labels: dict[str, list[str]]
    """For the name of each movie, the labels of the sections that have it."""
    content: bytes = b""
    """A pickle of the whole file, so that no two signals share a node."""
    fault: Exception | None = None
    last_line: str = ""
    """It is empty if the file ends in a line end."""

    def describe(self, movie_name: str) -> list[Companion]:
        """Return what each section that names a movie says of it."""
        companions = []
        for label in self.labels.get(movie_name, []):
            content = pickle.loads(self.content)
            if label == next(reversed(content[TILT])):
                _warn_if_truncated(self.filename, self.last_line)
            companions.append(_describe(self.filename, content, TILT, label))
        return companions


def read_series(path: str) -> Series:
    """Parse what may be the mdoc of a series. Of a damaged one, only note the movies' names."""
    filename = os.path.basename(path)
    try:
        mdoc = read_mdoc(path)
    except (FormatError, OSError) as error:
        labels: dict[str, list[str]] = {name: [] for name in _list_named_movies(path)}
        return Series(filename, labels, fault=error.with_traceback(None))
    if mdoc.sections_of(MONTAGE):
        return Series(filename, {})
    labels = {}
    for section in mdoc.sections_of(TILT):
        if section.movie_name:
            labels.setdefault(section.movie_name, []).append(section.label)
    last_line = characters.lines(mdoc.text)[-1]
    return Series(filename, labels, pickle.dumps(mdoc.as_tree()), last_line=last_line)


def _warn_if_truncated(filename: str, last_line: str) -> None:
    """Warn if a number that is used may have lost digits, since no line end follows it."""
    key = last_line.partition("=")[0].strip()
    mapped = [row["key"].split(".")[1] for row in table("EER") if row["key"].startswith("mdoc.")]
    if key in (*mapped, "PixelSpacing", "Binning"):
        warn(
            f"{filename} may be truncated: check its last value, {key}, and end that line with a "
            "newline"
        )


def _list_named_movies(path: str) -> list[str]:
    """Return the movies that can still be made out in a damaged mdoc."""
    names = []
    with suppress(FormatError, OSError):
        for line in characters.lines(characters.decode(DataFile.at(path).read_all())):
            key, _, value = line.partition("=")
            if key.strip() == "SubFramePath" and (name := base_name(value)):
                names.append(name)
    return names


def read_own_mdoc(path: str) -> Companion:
    """Parse the mdoc that is named after a movie, or raise `FormatError`."""
    mdoc = read_mdoc(path)
    kind, label = _find_own_section(mdoc, path)
    filename = os.path.basename(path)
    _warn_if_truncated(filename, characters.lines(mdoc.text)[-1])
    return _describe(filename, mdoc.as_tree(), kind, label)


def _find_own_section(mdoc: Mdoc, path: str) -> tuple[str, str]:
    sections = mdoc.sections_of(MOVIE)
    if len(sections) != 1:  # a single one holds even if the movie and its mdoc were renamed
        movie_name = os.path.basename(path).removesuffix(".mdoc")
        sections = [section for section in mdoc.sections if section.movie_name == movie_name]
    if len(sections) != 1:
        raise FormatError(path, f"it has no single [{MOVIE}] section for the movie")
    return sections[0].kind, sections[0].label


def _describe(filename: str, content: Tree, kind: str, label: str) -> Companion:
    """Return what one section says, and what the file's header adds to that."""
    items = {key: value for key, value in content.items() if not isinstance(value, dict)}
    items = split_stage_position(items | content[kind][label])
    return Companion(
        filename=filename,
        kind="mdoc",
        content=content,
        items=items,
        section=f"{kind} = {label}",
        pixel_size=_find_pixel_size(items, kind),
        gain_reference=items.get("GainReference"),
    )


def _find_pixel_size(items: Tree, kind: str) -> float | None:
    """Return the Å of a sensor pixel. A series states those of its stack, which may be binned."""
    binning = get_number(items, "Binning")
    if kind == MOVIE and "Binning" not in items:
        binning = 1
    if binning is None or (kind != MOVIE and binning > 1):
        return None
    return unbin_pixel_size(items.get("PixelSpacing"), binning)
