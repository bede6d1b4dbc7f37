"""Putting a set of new files in place of old ones, so that a failure leaves the old ones whole."""

import errno
import os
import secrets
import shutil
import stat
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar

from ..types import PathLike
from .errors import warn
from .workers import report_completion

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""The errors of a full disk, of a quota, and of a limit on the size of files."""

_keeps_old: ContextVar[bool] = ContextVar("keeps_old", default=False)
_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_LOCK_WAIT_SECONDS = 0.02
_LOCK_PATIENCE_SECONDS = 10.0
"""A lock is held only for a few renames, so a holder that takes longer has been stopped."""
_DENIED_TRIES = 50
_LONG_PREFIX = "\\\\?\\"
_NAME_LENGTH = 40
"""How much of a file's name goes into a temporary one, which must not become too long."""


def resolve_path(path: PathLike) -> str:
    """Return the absolute path behind any links, spelled alike whether the file exists or not.

    On Windows, `realpath` opens the file. If another save renames it just then, the answer has the
    prefix of long paths, or the new name. So it is asked about a file only if that is a link.
    """
    given = os.fspath(path)
    if os.path.islink(given):
        return _match_prefix(os.path.realpath(given), given)
    folder, name = os.path.split(given)
    return os.path.join(resolve_folder(folder), name)


def resolve_folder(folder: str) -> str:
    """Return the absolute path of a folder, spelled as `resolve_path` does."""
    return _match_prefix(os.path.realpath(folder), folder)


def _match_prefix(resolved: str, given: str) -> str:
    """Return a resolved path without Windows' prefix of long paths, unless it was given so."""
    if given.startswith(_LONG_PREFIX) or not resolved.startswith(_LONG_PREFIX):
        return resolved
    resolved = resolved.removeprefix(_LONG_PREFIX)
    if resolved.startswith("UNC\\"):  # a network share
        return "\\" + resolved.removeprefix("UNC")
    return resolved


def name_temporary(path: str) -> str:
    """Return a hidden name that nothing has, in the folder of a file."""
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{name[:_NAME_LENGTH]}.{secrets.token_hex(6)}.tmp")


def require_unprotected(path: str) -> None:
    """Refuse to replace a write-protected file. Renaming over it would succeed, also for root."""
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        return
    is_read_only = not mode & _WRITE_BITS
    # Access also fails if another writer has just renamed the file, which is no protection.
    is_denied = not os.access(path, os.W_OK) and os.path.exists(path)
    if is_read_only or is_denied:
        raise PermissionError(errno.EACCES, "it is write-protected, and is not replaced", path)


@contextmanager
def keeping_old_files(keeps: bool = True) -> Iterator[None]:
    """Within the block, let files that are replaced stay under another name."""
    token = _keeps_old.set(keeps)
    try:
        yield
    finally:
        _keeps_old.reset(token)


@contextmanager
def naming_output(path: str) -> Iterator[None]:
    """Let a full disk be reported for the output, and not for a temporary name or for none."""
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        raise OSError(error.errno, os.strerror(error.errno), path) from error


@contextmanager
def lock_for_writing(path: str) -> Iterator[None]:
    """Wait for other threads and processes that are replacing a file, but not without end.

    The lock is on a file of our own, since other programs may lock the folder or the data.
    """
    folder, name = os.path.split(resolve_path(path))
    lock_path = os.path.join(folder, f".{name[:_NAME_LENGTH]}.lock")
    take_lock = _take_windows_lock if hasattr(os, "O_TEMPORARY") else _take_posix_lock
    deadline = time.monotonic() + _LOCK_PATIENCE_SECONDS
    with ExitStack() as release:
        # Some network file systems have no locks. Any other fault shows when the files are written.
        with suppress(OSError):
            while not take_lock(lock_path, release):
                if time.monotonic() > deadline:
                    warn(f"{lock_path} stays locked, so {name} is saved without the lock")
                    break
                time.sleep(_LOCK_WAIT_SECONDS)
        yield


def _take_windows_lock(path: str, release: ExitStack) -> bool:
    """Try to create a file that Windows deletes when it is closed, even by a crash."""
    flags = os.O_CREAT | os.O_EXCL | os.O_RDWR | getattr(os, "O_TEMPORARY", 0)
    for _ in range(_DENIED_TRIES):
        try:
            release.callback(os.close, os.open(path, flags))
        except FileExistsError:
            return False
        except PermissionError:  # also the answer while the last holder's file is being deleted
            time.sleep(_LOCK_WAIT_SECONDS)
        else:
            return True
    raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)


def _take_posix_lock(path: str, release: ExitStack) -> bool:
    """Try to lock a file that its holder deletes. One that a crash has left is not locked."""
    import fcntl

    try:
        descriptor = os.open(path, os.O_CREAT | os.O_NOFOLLOW | os.O_RDWR, 0o666)
    except PermissionError:  # it is another user's, and only NFS needs the right to write
        descriptor = os.open(path, os.O_NOFOLLOW | os.O_RDONLY)
    with ExitStack() as held:
        held.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have deleted the file since it was opened here.
            if not os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return False
        except (BlockingIOError, FileNotFoundError):
            return False
        except OSError:
            _discard_lock(path)
            raise
        held.callback(_discard_lock, path)
        release.push(held.pop_all())
    return True


def _discard_lock(path: str) -> None:
    with suppress(OSError):
        os.remove(path)


def replace_files(main: str, new: Mapping[str, str], obsolete: Iterable[str] = ()) -> None:
    """Put new files in place and delete the `obsolete` ones: all or nothing.

    `new` maps each final path to its temporary file. `main` is the data file of the set.
    """
    for target, temporary in new.items():
        if os.path.isfile(target) and os.path.isfile(temporary):
            # The new data must be on the disk before the old are given up.
            with open(temporary, "rb+") as handle:
                os.fsync(handle.fileno())
    report_completion()
    targets = list(dict.fromkeys([*obsolete, *new]))
    with lock_for_writing(main):
        backups = {path: name_temporary(path) for path in targets if os.path.lexists(path)}
        for target in backups:
            if os.path.isdir(target) and not os.path.isdir(new.get(target, "")):
                raise IsADirectoryError(f"{target} is a folder")
            require_unprotected(target)
            if target in new:
                with suppress(FileNotFoundError):  # a link to nothing
                    shutil.copymode(target, new[target])
        real_main = resolve_path(main)
        keeps_old = _keeps_old.get() and real_main in backups
        if keeps_old:
            backups = _name_old_files(real_main, list(backups))
        _swap_files(targets, backups, new)
    if keeps_old:
        kept = os.path.basename(backups[real_main])
        warn(f"the old {os.path.basename(main)} was not written here, so it is kept as {kept}")
        return
    for backup in backups.values():
        _delete_path(backup)


def _swap_files(targets: list[str], backups: Mapping[str, str], new: Mapping[str, str]) -> None:
    """Rename the old files to their backups and the new ones into place. Undo it on any error."""
    try:
        for target, backup in backups.items():
            os.rename(target, backup)
        for target, temporary in new.items():
            os.replace(temporary, target)
    except BaseException:
        for target in targets:
            if target in backups and not os.path.lexists(backups[target]):
                continue  # the old file was not moved yet
            with suppress(FileNotFoundError):
                _delete_path(target)
            if target in backups:
                shutil.move(backups[target], target)
        raise


def _delete_path(path: str) -> None:
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path)
    else:
        os.remove(path)


def _name_old_files(main: str, paths: list[str]) -> dict[str, str]:
    """Map paths to free names such as ``a.old.t3pa`` and ``a.old.t3pa.info``, loadable as a set."""
    stem, _ = os.path.splitext(os.path.basename(main))
    mark = ".old"
    attempt = 1
    while True:
        names = {path: _insert_mark(path, stem, mark) for path in paths}
        if not any(map(os.path.lexists, names.values())):
            return names
        attempt += 1
        mark = f".old{attempt}"


def _insert_mark(path: str, stem: str, mark: str) -> str:
    """Return a path with `mark` after the `stem` of its name, or else before its first dot."""
    folder, name = os.path.split(path)
    if not name.startswith(stem):
        stem, _, _ = name.partition(".")
    return os.path.join(folder, stem + mark + name[len(stem) :])
