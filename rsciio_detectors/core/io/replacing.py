"""Putting a set of new files in place of old ones, so that a failure leaves the old ones whole."""

import errno
import os
import secrets
import shutil
import stat
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from .errors import warn

_keeps_old: ContextVar[bool] = ContextVar("keeps_old", default=False)
_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_LOCK_WAIT_SECONDS = 0.02
_LOCK_TRIES = 3000
_NAME_LENGTH = 40
"""How much of a file's name goes into a temporary one, which must not become too long."""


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
def lock_for_writing(path: str) -> Iterator[None]:
    """Wait for other threads and processes that are replacing a file. No crash leaves a lock."""
    folder, name = os.path.split(os.path.realpath(path))
    descriptor = None
    if hasattr(os, "O_TEMPORARY"):  # Windows, which deletes such a file when it is closed
        flags = os.O_CREAT | os.O_EXCL | os.O_RDWR | os.O_TEMPORARY
        lock_path = os.path.join(folder, f".{name[:_NAME_LENGTH]}.lock")
        for _ in range(_LOCK_TRIES):
            with suppress(FileExistsError):
                descriptor = os.open(lock_path, flags)
                break
            time.sleep(_LOCK_WAIT_SECONDS)
    else:
        import fcntl

        with suppress(OSError):  # some network file systems have no locks
            descriptor = os.open(folder, os.O_RDONLY)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
    try:
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)


def replace_files(main: str, new: Mapping[str, str], obsolete: Iterable[str] = ()) -> None:
    """Put new files in place and delete the `obsolete` ones: all or nothing.

    `new` maps each final path to its temporary file. `main` is the data file of the set.
    """
    for target, temporary in new.items():
        if os.path.isfile(target) and os.path.isfile(temporary):
            # The new data must be on the disk before the old are given up.
            with open(temporary, "rb+") as handle:
                os.fsync(handle.fileno())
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
        real_main = os.path.realpath(main)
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
