"""gzip and zip files, which are unpacked to a temporary folder for as long as anything reads it."""

import errno
import gzip
import os
import re
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from ..registry import Plugin, find_plugin
from ..types import PathLike
from . import limits
from .errors import FormatError, salvage_or_raise
from .files import KEEPERS, DataFile, extension_of

ARCHIVES = ("gz", "zip")
COMPANIONS = ("hsmeta.json", "hsmeta.bin", "dsc", "idx", "info", "params", "raw")
"""The endings of the files that belong to a data file."""

_DAMAGE = (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, NotImplementedError)
_DAMAGE_OF_ZIP = (*_DAMAGE, OSError, OverflowError, RuntimeError, ValueError)
_STEP = limits.MiB // 16


def data_name(filename: PathLike) -> str:
    """Return the name of a file, or of the data file that an archive holds."""
    name = os.path.basename(filename)
    if extension_of(name) == "zip":
        with _opened_zip(filename) as archive:
            return PurePosixPath(_data_member(archive, filename)).name
    return name[: -len(".gz")] if extension_of(name) == "gz" else name


def plugin_reading(filename: PathLike, file_format: str | None = None) -> Plugin | None:
    """Return the plugin that `file_format` names, or else the one for a file or an archive."""
    return find_plugin(filename if file_format else data_name(filename), file_format)


class _Folder:
    """A temporary folder, which is deleted with the last `DataFile` in it."""

    def __init__(self) -> None:
        self.path = tempfile.mkdtemp(prefix="rsciio-detectors-")
        weakref.finalize(self, _delete, self.path, os.getpid())
        KEEPERS[self.path] = self
        self._room = limits.UNPACKED_BYTES

    def unpack(
        self, source: IO[bytes] | gzip.GzipFile, name: str, archive: PathLike, salvage: bool
    ) -> None:
        with open(os.path.join(self.path, name), "xb") as target:
            try:
                while piece := source.read1(_STEP):  # type: ignore[union-attr]
                    self._room -= len(piece)
                    if self._room < 0:
                        cause = f"it unpacks to over the limit of {limits.UNPACKED_BYTES} bytes"
                        raise FormatError(archive, f"{cause}; unpack it with another program")
                    target.write(piece)
            except _DAMAGE as error:
                place = f"byte {target.tell()} of {name}"
                fault = FormatError(archive, f"the archive is damaged or cut short: {error}", place)
                salvage_or_raise(fault, salvage, target.tell(), "bytes")


def _delete(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker has a copy of the finalizer
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def unpacked(filename: PathLike, salvage: bool) -> Iterator[PathLike]:
    """Give the path of a file, or of an archive's data file with its companions beside it."""
    if extension_of(filename) not in ARCHIVES:
        yield filename
        return
    DataFile.at(filename)  # a missing file is no format error
    folder, name = _Folder(), data_name(filename)
    (_unzip if extension_of(filename) == "zip" else _gunzip)(filename, name, folder, salvage)
    try:
        yield os.path.join(folder.path, name)
    except FormatError as error:
        if os.path.dirname(error.filename) != folder.path:
            raise
        place = ", ".join(filter(None, (os.path.basename(error.filename), error.place)))
        raise FormatError(filename, error.cause, place) from None


def _belongs(candidate: str, name: str) -> bool:
    """Tell whether a file is a companion of the data file `name`."""
    stems = "|".join(map(re.escape, (name, Path(name).stem)))
    endings = "|".join(map(re.escape, COMPANIONS))
    return bool(re.fullmatch(rf"({stems})\.({endings})", candidate, re.IGNORECASE))


def _gunzip(filename: PathLike, name: str, folder: _Folder, salvage: bool) -> None:
    with gzip.open(filename) as source:
        folder.unpack(source, name, filename, salvage)
    beside = Path(filename).parent
    for other in sorted(os.listdir(beside)):
        own = other[: -len(".gz")] if extension_of(other) == "gz" else other
        if _belongs(own, name) and not os.path.exists(os.path.join(folder.path, own)):
            with open(beside / other, "rb") if own == other else gzip.open(beside / other) as each:
                folder.unpack(each, own, beside / other, salvage)


@contextmanager
def _opened_zip(filename: PathLike) -> Iterator[zipfile.ZipFile]:
    with DataFile.at(filename).open() as handle:
        try:
            with zipfile.ZipFile(handle) as archive:
                yield archive
        except FormatError:
            raise
        except _DAMAGE_OF_ZIP as error:
            if getattr(error, "errno", None) == errno.ENOSPC:
                raise
            raise FormatError(filename, f"this is not a readable zip file: {error}") from None


def _data_member(archive: zipfile.ZipFile, filename: PathLike) -> str:
    files = [
        name for name in archive.namelist() if not re.search(r"(^|/)(\.|__MACOSX/)|/$|[\\:]", name)
    ]
    others = [
        name
        for name in files
        if not name.lower().endswith(tuple(f".{each}" for each in COMPANIONS))
    ]
    known = [name for name in others if find_plugin(name)] or others
    # A note beside the data is no frame.
    known = [name for name in known if extension_of(name) != "txt"] or known
    if len(known) != 1:
        found = ", ".join(known[:5]) or "none"
        raise FormatError(filename, f"a zip needs one data file, and this has {found}; unpack it")
    return known[0]


def _unzip(filename: PathLike, name: str, folder: _Folder, salvage: bool) -> None:
    with _opened_zip(filename) as archive:
        data = PurePosixPath(_data_member(archive, filename))
        for member in archive.infolist():
            path = PurePosixPath(member.filename)
            if path == data or (path.parent == data.parent and _belongs(path.name, name)):
                # The other methods cannot be unpacked a bounded piece at a time.
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise FormatError(filename, "only Deflate is read from a zip; unpack it")
                with archive.open(member) as source:
                    folder.unpack(source, path.name, filename, salvage)
