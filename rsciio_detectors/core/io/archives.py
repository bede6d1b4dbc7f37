"""gzip and zip files, which are unpacked to a temporary folder for as long as anything reads it."""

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
from .files import TEMPORARY_FOLDERS, DataFile, extension_of
from .replacing import NO_ROOM, naming_output

ARCHIVES = ("gz", "zip")
COMPANIONS = ("hsmeta.json", "hsmeta.bin", "dsc", "idx", "info", "params", "raw")
"""The endings of the files that belong to a data file."""

_DAMAGE = (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, NotImplementedError)
_DAMAGE_OF_ZIP = (*_DAMAGE, OSError, OverflowError, RuntimeError, ValueError)
_BLOCK_BYTES = limits.MiB // 16
_IGNORED_MEMBER = re.compile(r"(^|/)(\.|__MACOSX/)|/$|[\\:]")
"""Hidden files, macOS's own, folders, and names that Windows would read as paths."""
_LISTED_MEMBERS = 5


def data_name(filename: PathLike) -> str:
    """Return the name of a file, or of the data file that an archive holds."""
    name = os.path.basename(filename)
    if extension_of(name) == "zip":
        with _open_zip(filename) as archive:
            return PurePosixPath(_find_data_member(archive, filename)).name
    return _strip_gz(name)


def _strip_gz(name: str) -> str:
    if extension_of(name) == "gz":
        return name[: -len(".gz")]
    return name


def find_reading_plugin(filename: PathLike, file_format: str | None = None) -> Plugin | None:
    """Return the plugin that `file_format` names, or else the one for a file or an archive."""
    if file_format is not None and str(file_format):
        plugin = find_plugin(filename, file_format)
    else:
        plugin = find_plugin(data_name(filename), file_format)
    return plugin and plugin.narrow(filename)


class _Folder:
    """A temporary folder, which is deleted with the last `DataFile` in it."""

    def __init__(self) -> None:
        self.path = tempfile.mkdtemp(prefix="rsciio-detectors-")
        weakref.finalize(self, _delete_folder, self.path, os.getpid())
        TEMPORARY_FOLDERS[self.path] = self
        self._bytes_left = limits.UNPACKED_BYTES

    def require_within_limit(self, size: int, archive: PathLike) -> None:
        """Refuse an archive if `size` further bytes are more than may be unpacked."""
        if size > self._bytes_left:
            cause = f"its unpacked size exceeds the limit of {limits.UNPACKED_BYTES} bytes"
            raise FormatError(archive, f"{cause}; unpack it with another program")

    def unpack(
        self, source: IO[bytes] | gzip.GzipFile, name: str, archive: PathLike, salvage: bool
    ) -> None:
        """Copy `source`, a stream from `archive`, to the new file `name` in this folder."""
        path = os.path.join(self.path, name)
        with naming_output(path), open(path, "xb") as target:
            try:
                while block := source.read1(_BLOCK_BYTES):  # type: ignore[union-attr]
                    self.require_within_limit(len(block), archive)
                    self._bytes_left -= len(block)
                    target.write(block)
            except _DAMAGE as error:
                place = f"byte {target.tell()} of {name}"
                fault = FormatError(archive, f"the archive is damaged or truncated: {error}", place)
                salvage_or_raise(fault, salvage, target.tell(), "bytes")


def _delete_folder(folder: str, owner_pid: int) -> None:
    if os.getpid() == owner_pid:  # a forked worker has a copy of the finalizer
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def unpack_archive(filename: PathLike, salvage: bool) -> Iterator[PathLike]:
    """Give the path of a file, or of an archive's data file with its companions beside it."""
    if extension_of(filename) not in ARCHIVES:
        yield filename
        return
    DataFile.at(filename)  # a missing file is no format error
    folder = _Folder()
    name = data_name(filename)
    if extension_of(filename) == "zip":
        _unpack_zip(filename, name, folder, salvage)
    else:
        _unpack_gzip(filename, name, folder, salvage)
    try:
        yield os.path.join(folder.path, name)
    except FormatError as error:
        if os.path.dirname(error.filename) != folder.path:
            raise
        # The user knows the archive, and not the temporary file.
        place = ", ".join(filter(None, (os.path.basename(error.filename), error.place)))
        error.filename = os.fspath(filename)
        error.place = place
        raise


def _is_companion(candidate: str, name: str) -> bool:
    """Tell whether a file is a companion of the data file `name`."""
    stems = "|".join(map(re.escape, (name, Path(name).stem)))
    endings = "|".join(map(re.escape, COMPANIONS))
    return bool(re.fullmatch(rf"({stems})\.({endings})", candidate, re.IGNORECASE))


def _unpack_gzip(filename: PathLike, name: str, folder: _Folder, salvage: bool) -> None:
    """Unpack the data file `name`, and copy the companions beside it, gzipped or not."""
    with gzip.open(filename) as source:
        folder.unpack(source, name, filename, salvage)
    parent = Path(filename).parent
    for stored_name in sorted(os.listdir(parent)):
        plain_name = _strip_gz(stored_name)
        if not _is_companion(plain_name, name):
            continue
        if os.path.exists(os.path.join(folder.path, plain_name)):
            continue
        path = parent / stored_name
        open_companion = open if plain_name == stored_name else gzip.open
        with open_companion(path, "rb") as companion:
            folder.unpack(companion, plain_name, path, salvage)


@contextmanager
def _open_zip(filename: PathLike) -> Iterator[zipfile.ZipFile]:
    """Give the open archive, and turn any sign of damage in the block into a `FormatError`."""
    with DataFile.at(filename).open() as handle:
        try:
            with zipfile.ZipFile(handle) as archive:
                yield archive
        except FormatError:
            raise
        except _DAMAGE_OF_ZIP as error:
            if getattr(error, "errno", None) in NO_ROOM:  # a full disk is no damage
                raise
            raise FormatError(filename, f"this is not a readable zip file: {error}") from None


def _find_data_member(archive: zipfile.ZipFile, filename: PathLike) -> str:
    """Return the name of the one data file in a zip. Refuse a zip with none, or with several."""
    companion_endings = tuple(f".{ending}" for ending in COMPANIONS)
    files = [name for name in archive.namelist() if not _IGNORED_MEMBER.search(name)]
    candidates = [name for name in files if not name.lower().endswith(companion_endings)]
    readable = [name for name in candidates if find_plugin(name)]
    if readable:
        candidates = readable
    # A text file beside other data is a note, and no frame.
    not_text = [name for name in candidates if extension_of(name) != "txt"]
    if not_text:
        candidates = not_text
    if len(candidates) != 1:
        found = ", ".join(candidates[:_LISTED_MEMBERS]) or "none"
        raise FormatError(filename, f"a zip needs one data file, and this has {found}; unpack it")
    return candidates[0]


def _unpack_zip(filename: PathLike, name: str, folder: _Folder, salvage: bool) -> None:
    """Unpack the data file `name`, and the companions in its folder of the archive."""
    with _open_zip(filename) as archive:
        data = PurePosixPath(_find_data_member(archive, filename))
        for member in archive.infolist():
            path = PurePosixPath(member.filename)
            is_companion = path.parent == data.parent and _is_companion(path.name, name)
            if path != data and not is_companion:
                continue
            # The other methods cannot be unpacked a bounded block at a time.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise FormatError(
                    filename, "only Deflate compression is supported in a zip; unpack it"
                )
            folder.require_within_limit(member.file_size, filename)
            with archive.open(member) as source:
                folder.unpack(source, path.name, filename, salvage)
