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
from itertools import count

from .errors import warn

_keeps_old: ContextVar[bool] = ContextVar("keeps_old", default=False)
_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_LOCK_WAIT_SECONDS, _LOCK_TRIES = 0.02, 3000


def name_beside(path: str) -> str:
    """Return a hidden name that nothing has, in the folder of a file."""
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{name[:40]}.{secrets.token_hex(6)}.tmp")


def require_unprotected(path: str) -> None:
    """Refuse to give up a write-protected file. Renaming over it would succeed, also for root."""
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        return
    if not mode & _WRITE_BITS or (not os.access(path, os.W_OK) and os.path.exists(path)):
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
def one_writer(path: str) -> Iterator[None]:
    """Wait for other threads and processes that are replacing a file. No crash leaves a lock."""
    folder, name = os.path.split(os.path.realpath(path))
    descriptor = None
    if hasattr(os, "O_TEMPORARY"):  # Windows, which deletes such a file when it is closed
        flags = os.O_CREAT | os.O_EXCL | os.O_RDWR | os.O_TEMPORARY
        for _ in range(_LOCK_TRIES):
            with suppress(FileExistsError):
                descriptor = os.open(os.path.join(folder, f".{name[:40]}.lock"), flags)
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
    """Give each path in `new` its temporary file, and delete the obsolete ones: all or nothing."""
    for target, temporary in new.items():
        if os.path.isfile(target) and os.path.isfile(temporary):
            # The new data must be on the disk before the old are given up.
            with open(temporary, "rb+") as handle:
                os.fsync(handle.fileno())
    targets = list(dict.fromkeys([*obsolete, *new]))
    with one_writer(main):
        backups = {path: name_beside(path) for path in targets if os.path.lexists(path)}
        for target in backups:
            if os.path.isdir(target) and not os.path.isdir(new.get(target, "")):
                raise IsADirectoryError(f"{target} is a folder")
            require_unprotected(target)
            if target in new:
                with suppress(FileNotFoundError):  # a link to nothing
                    shutil.copymode(target, new[target])
        keeps = _keeps_old.get() and os.path.realpath(main) in backups
        if keeps:
            backups = _kept_names(os.path.realpath(main), list(backups))
        _swap(targets, backups, new)
    if keeps:
        kept = os.path.basename(backups[os.path.realpath(main)])
        warn(f"the old {os.path.basename(main)} was not written here, so it is kept as {kept}")
        return
    for backup in backups.values():
        _delete(backup)


def _swap(targets: list[str], backups: Mapping[str, str], new: Mapping[str, str]) -> None:
    try:
        for target, backup in backups.items():
            os.rename(target, backup)
        for target, temporary in new.items():
            os.replace(temporary, target)
    except BaseException:
        for target in targets:
            if target not in backups or os.path.lexists(backups[target]):
                with suppress(FileNotFoundError):
                    _delete(target)
                if target in backups:
                    shutil.move(backups[target], target)
        raise


def _delete(path: str) -> None:
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path)
    else:
        os.remove(path)


def _kept_names(main: str, paths: list[str]) -> dict[str, str]:
    """Return free names such as ``a.old.t3pa`` and ``a.old.t3pa.info``, which load as a set."""
    stem = os.path.splitext(os.path.basename(main))[0]
    for number in count(1):
        mark, names = ".old" if number == 1 else f".old{number}", {}
        for path in paths:
            folder, name = os.path.split(path)
            head = stem if name.startswith(stem) else name.partition(".")[0]
            names[path] = os.path.join(folder, head + mark + name[len(head) :])
        if not any(map(os.path.lexists, names.values())):
            break
    return names
