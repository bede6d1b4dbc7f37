"""Keeping the index of a file for the next call, while the file stays as it is."""

import os
import pickle
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from .errors import collecting_warnings, warn
from .files import DataFile
from .limits import MiB

Value = TypeVar("Value")

MOST_BYTES = 128 * MiB
_MOST_ENTRIES = 256
_SMALLEST_FILE = MiB // 4
"""A smaller file is indexed again sooner than its time stamp could be trusted."""
# A file system stamps a change with a clock that lags by up to 20 ms, or by two seconds if it has
# no finer unit than 10 ms. A second change within that time would not show.
_FINE_LAG_NS = 20_000_000
_COARSE_LAG_NS = 2_000_000_000
_COARSE_UNIT_NS = 10_000_000

_entries: OrderedDict[Hashable, bytes] = OrderedDict()
"""Pickles, whose size is known, and which no caller can alter. The latest to be used is last."""
_lock = threading.Lock()


def find_stamp_lag(status: os.stat_result) -> int:
    """Return the ns after a change during which another one may leave the time stamps alone."""
    stamps = (status.st_mtime_ns, status.st_ctime_ns)
    if all(stamp % _COARSE_UNIT_NS == 0 for stamp in stamps):
        return _COARSE_LAG_NS
    return _FINE_LAG_NS


def _fingerprint_file(file: DataFile) -> Hashable | None:
    """Return a key that any later change to a file would alter, or None if it is not to be cached.

    This waits until the file's time stamps can be trusted, if that is soon.
    """
    if file.size < _SMALLEST_FILE or file.keeper:  # an unpacked file is not opened again
        return None
    status = os.stat(file.path)
    age = time.time_ns() - max(status.st_mtime_ns, status.st_ctime_ns)
    is_coarse = find_stamp_lag(status) == _COARSE_LAG_NS
    if age < 0 or (is_coarse and age < _COARSE_LAG_NS):
        return None
    time.sleep(max(0, _FINE_LAG_NS - age) / 1e9)
    return file, status.st_ino, status.st_mtime_ns, status.st_ctime_ns


def recall(file: DataFile, purpose: Hashable) -> Any:
    """Return what is cached for a file and a purpose, or None. Its warnings are repeated."""
    key = (_fingerprint_file(file), purpose)
    with _lock:
        if key not in _entries:
            return None
        _entries.move_to_end(key)
        content = _entries[key]
    value, messages = pickle.loads(content)
    for message in messages:
        warn(message)
    return value


def recall_or_make(file: DataFile, purpose: Hashable, make: Callable[[], Value]) -> Value:
    """Return what is cached for a file and a purpose, or else call `make` and cache that."""
    value: Value = recall(file, purpose)
    if value is not None:
        return value
    fingerprint = _fingerprint_file(file)  # taken first, so that a change during `make` shows
    with collecting_warnings() as messages:
        value = make()
    for message in messages:
        warn(message)
    if fingerprint is not None:
        _store_entry((fingerprint, purpose), pickle.dumps((value, messages)))
    return value


def _store_entry(key: Hashable, content: bytes) -> None:
    """Cache a pickle unless it is too large, and drop the least recently used to make room."""
    if len(content) > MOST_BYTES:
        return
    with _lock:
        _entries[key] = content
        while len(_entries) > _MOST_ENTRIES or sum(map(len, _entries.values())) > MOST_BYTES:
            _entries.popitem(last=False)


def forget() -> None:
    """Empty the cache."""
    with _lock:
        _entries.clear()
