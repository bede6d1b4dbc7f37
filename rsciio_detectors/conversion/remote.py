"""Converting whole files on the workers of an executor, which share our file system.

What all jobs have in common, such as a gain, is put in a hidden file beside the outputs. Each
worker reads it once, whatever the kind of executor, and so does one that replaces a dead worker.
"""

import hashlib
import io
import os
import pickle
import sys
import threading
import unicodedata
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, as_completed
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import dask
import numpy as np
from dask.local import get_sync

from ..core.io.errors import FormatError, diverting_warnings, is_path
from ..core.io.files import make_absolute
from ..core.io.replacing import name_temporary, naming_output
from ..core.options.given import all_reading_options
from ..core.signal.dictionary import dictionary_of
from ..core.types import Tree
from ..exports.cryo_em.fractions import Fractions
from .jobs import Job, Owners, Request
from .one_file import convert_file

_WORDS = ("auto", "quad", "row")
"""What options take instead of a path, even if a file has that name."""


class Outcome(NamedTuple):
    """What comes back from a worker."""

    names: list[str]
    """Those of the files that it wrote, without their folder."""
    movies: list[Fractions]
    warnings: list[str]
    error: Exception | None


class _Shared(NamedTuple):
    """What all jobs of a batch have in common."""

    request: Request
    owners: Owners
    old_names: frozenset[str]
    """What the folder of the outputs held before the batch."""


@contextmanager
def submitting_jobs(
    executor: Any, waiting: list[Job], every_job: list[Job], request: Request
) -> Iterator[Iterator[tuple[Job, Callable[[], Outcome]]]]:
    """Submit the `waiting` jobs, and give each as it ends, with a function for its outcome."""
    if hasattr(executor, "get_executor"):  # a dask client
        executor = executor.get_executor(pure=False)
    folder = os.path.dirname(_make_job_absolute(waiting[0]).target)
    reading = _make_options_absolute(request.reading) | {"progress": False}
    shared = _Shared(
        replace(request, reading=reading),
        Owners([_make_job_absolute(job) for job in every_job]),
        frozenset(map(_fold_name, os.listdir(folder))),
    )
    path = name_temporary(os.path.join(folder, "options"))
    jobs: dict[Future[Outcome], Job] = {}
    try:
        digest = _store_shared(shared, path)
        for job in waiting:
            jobs[_submit_job(executor, job, path, digest)] = job
        yield ((jobs[future], partial(_fetch_outcome, future)) for future in as_completed(jobs))
    finally:
        for future in jobs:
            future.cancel()
        with suppress(FileNotFoundError):
            os.remove(path)


def _submit_job(executor: Any, job: Job, path: str, digest: str) -> Future[Outcome]:
    future: Future[Outcome]
    try:
        future = executor.submit(convert_on_worker, *_make_job_absolute(job), path, digest)
    except BrokenExecutor as error:  # a process of the pool has died already
        future = Future()
        future.set_exception(error)
    return future


def _fetch_outcome(future: Future[Outcome]) -> Outcome:
    if future.cancelled():
        raise RuntimeError("its conversion was cancelled, or the scheduler has gone")
    return future.result()


def _make_job_absolute(job: Job) -> Job:
    return Job(make_absolute(job.source), make_absolute(job.target))


def _make_options_absolute(reading: Tree) -> Tree:
    """Return options whose files are found from any working directory."""
    absolute = dict(reading)
    for name, option in all_reading_options().items():
        if name in reading and "pathlib.Path" in option.kind.description:
            absolute[name] = _make_value_absolute(reading[name])
    return absolute


def _make_value_absolute(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_make_value_absolute, value))
    if is_path(value) and value not in _WORDS and os.path.exists(value):
        return make_absolute(value)
    return value


def _fold_name(name: str) -> str:
    """Return a name without the differences that some file systems ignore."""
    return unicodedata.normalize("NFC", name).casefold()


class _SignalPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Sends a signal, such as a gain, as its dictionary, since HyperSpy's cannot be pickled."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type) or not hasattr(value, "axes_manager"):
            return super().reducer_override(value)
        signal = dictionary_of(value)
        if value.data.ndim <= 2:  # a lazy image may hold an open file
            signal["data"] = np.asarray(value.data)
        return _rebuild_signal, (signal,)


def _rebuild_signal(signal: Tree) -> Any:
    import hyperspy.io

    return hyperspy.io.dict2signal(signal, lazy=hasattr(signal["data"], "dask"))


def _store_shared(shared: _Shared, path: str) -> str:
    """Write what the jobs share, and return the digest by which a worker trusts the file."""
    buffer = io.BytesIO()
    _SignalPickler(buffer).dump(shared)
    content = buffer.getvalue()
    with naming_output(os.path.dirname(path)), open(path, "xb") as handle:
        handle.write(content)
    return hashlib.sha256(content).hexdigest()


@lru_cache(maxsize=1)
def _load_shared(path: str, digest: str) -> _Shared:
    try:
        content = Path(path).read_bytes()
    except FileNotFoundError:
        cause = "a worker cannot see this folder; all workers need it at this same path"
        raise FormatError(os.path.dirname(path), cause) from None
    if hashlib.sha256(content).hexdigest() != digest:
        raise FormatError(path, "the options of the batch have changed since they were written")
    shared: _Shared = pickle.loads(content)
    return shared


class _LocalScheduler:
    """Keeps dask from sending a file's chunks to the cluster, while any thread converts one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._setting = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                _start_client_of_worker()
                # Given by its name, this scheduler makes older versions of dask warn.
                self._setting.enter_context(dask.config.set(scheduler=get_sync))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._setting.close()


def _start_client_of_worker() -> None:
    """Start a dask worker's own client now, since it replaces the scheduler as it starts.

    Otherwise `dask.array.store` would start it, in the middle of a file.
    """
    if "distributed" in sys.modules:
        with suppress(ValueError):  # this is no worker of dask
            sys.modules["distributed"].get_client()


_local_scheduler = _LocalScheduler()
_one_loads = threading.Lock()


def convert_on_worker(source: str, target: str, shared_path: str, digest: str) -> Outcome:
    """Convert a file whose target the client has found free to write."""
    with _one_loads:
        request, owners, old_names = _load_shared(shared_path, digest)

    def claim(path: str) -> bool:
        owners.claim(source, path)
        # A newer file is from a worker that died during this job, which is now run again.
        is_old = _fold_name(os.path.basename(path)) in old_names
        return not is_old or request.should_write(source, path)

    movies: list[Fractions] = []
    note = partial(request.note_fractions, movies)
    with diverting_warnings() as messages, _local_scheduler:
        try:
            paths = convert_file(source, target, request.reading, request.writing, claim, note)
        except Exception as error:
            return Outcome([], movies, messages, _make_portable(error))
    return Outcome([os.path.basename(path) for path in paths], movies, messages, None)


def _make_portable(error: Exception) -> Exception:
    """Return an error that can be sent to the client, which not every library's can."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
