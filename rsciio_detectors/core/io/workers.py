"""Running work on threads, in order and with a progress bar."""

import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Advance = Callable[[int], None]

_PROGRESS_DELAY_SECONDS = 1.5
_TASKS_AHEAD_PER_THREAD = 2
_LARGEST_TEMPORARY_BYTES = 2**24
_CGROUPS = "/sys/fs/cgroup"
_CGROUP_V1_FOLDERS = ("cpu", "cpu,cpuacct", "cpuacct,cpu")
_QUOTA_FAULTS = (OSError, ValueError, ZeroDivisionError)
"""A control group's file is missing, or sets no quota and so says "max"."""

_watcher: ContextVar[Callable[[float], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def watched_by(report: Callable[[float], None]) -> Iterator[None]:
    """Give this thread's work all cores, and have each of its passes report the share it has done.

    `report` is called from any thread, and cancels the work by raising.
    """
    token = _watcher.set(report)
    try:
        yield
    finally:
        _watcher.reset(token)


def report_completion() -> None:
    """Tell a watcher that the work is done, which is its last chance to cancel."""
    if report := _watcher.get():
        report(1.0)


@dataclass(frozen=True)
class Workers:
    """The user's choice of threads and of a progress bar."""

    threads: int | None = None
    progress: bool | None = None
    pool: ThreadPoolExecutor | None = None
    """The threads of `share_threads`. Otherwise each `map` has its own."""

    @property
    def count(self) -> int:
        """The number of threads to use."""
        if self.threads is not None:
            return self.threads
        setting = os.environ.get("RSCIIO_DETECTORS_THREADS")
        if setting:
            if not setting.isdecimal() or int(setting) < 1:
                raise ValueError(f"RSCIIO_DETECTORS_THREADS must be 1 or more, not {setting!r}")
            return int(setting)
        if _is_pool_worker():  # which has its share of the cores already
            return 1
        if hasattr(os, "sched_getaffinity"):
            return min(len(os.sched_getaffinity(0)), _read_cpu_quota())
        return os.cpu_count() or 1

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Yield `function` of each item in order, working only a little ahead of the caller."""
        _keep_freed_memory()
        items = iter(items)
        first_two = list(islice(items, 2))  # a single item needs no threads
        threads = self.count if len(first_two) > 1 else 1
        items = chain(first_two, items)
        if threads == 1:
            yield from map(function, items)
            return
        pending: deque[Future[Result]] = deque()
        with self.share_threads() as shared:
            assert shared.pool is not None
            for item in items:
                pending.append(shared.pool.submit(function, item))
                if len(pending) > _TASKS_AHEAD_PER_THREAD * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    @contextmanager
    def share_threads(self) -> Iterator["Workers"]:
        """Give workers whose maps share one set of threads, as the stages of one job should."""
        if self.pool is not None:
            yield self
            return
        pool = ThreadPoolExecutor(self.count, thread_name_prefix="rsciio-detectors")
        try:
            yield replace(self, pool=pool)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def run(self, function: Callable[[Item], object], items: Iterable[Item]) -> None:
        """Call `function` on every item."""
        for _ in self.map(function, items):
            pass

    @contextmanager
    def bar(self, path: str, total: int, unit: str = "B") -> Iterator[Advance]:
        """Give a function that reports progress from any thread.

        Once the block is left it raises instead, which stops threads after an error or Ctrl-C.
        """
        bar: Any = None
        if self.progress or (self.progress is None and _is_interactive()):
            from tqdm.auto import tqdm

            name = os.path.basename(path)
            delay = 0 if self.progress else _PROGRESS_DELAY_SECONDS
            bar = tqdm(desc=name, total=total, unit=unit, unit_scale=True, delay=delay, leave=False)
        lock = threading.Lock()
        ended = threading.Event()
        report = _watcher.get()
        done = 0

        def advance(amount: int) -> None:
            nonlocal done
            if ended.is_set():
                raise CancelledError
            with lock:
                done += amount
                if bar is not None:
                    bar.update(amount)
            if report:
                report(min(1.0, done / max(1, total)))

        try:
            yield advance
        finally:
            ended.set()
            if bar is not None:
                bar.close()


ONE_THREAD = Workers(threads=1, progress=False)


@cache
def _keep_freed_memory() -> None:
    """Have Linux's allocator reuse a task's temporary arrays, and not return them to the system.

    glibc keeps freed blocks up to the size of the largest that the process has freed so far. This
    one is never touched, so it takes no memory.
    """
    bytes(_LARGEST_TEMPORARY_BYTES)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _is_pool_worker() -> bool:
    """Tell whether this is a worker thread or process, of dask or of any other pool."""
    if not _is_main_thread() and not _watcher.get():
        return True
    multiprocessing = sys.modules.get("multiprocessing")  # any worker process has imported it
    return multiprocessing is not None and multiprocessing.parent_process() is not None


def _is_interactive() -> bool:
    """Tell whether a person would see a progress bar, in a notebook or on a terminal."""
    if not _is_main_thread():
        return False
    if "ipykernel" in sys.modules:
        return True
    # A GUI may have replaced stderr with None, or with an object of its own.
    return hasattr(sys.stderr, "isatty") and bool(sys.stderr.isatty())


@cache
def _read_cpu_quota() -> int:
    """Return the number of cores that a container or a batch system allows."""
    with suppress(*_QUOTA_FAULTS):
        cores = _read_cgroup_v2_cores(_CGROUPS)
        if cores > 0:
            return math.ceil(cores)
    for folder in _CGROUP_V1_FOLDERS:
        with suppress(*_QUOTA_FAULTS):
            quota = int(Path(_CGROUPS, folder, "cpu.cfs_quota_us").read_text())
            period = int(Path(_CGROUPS, folder, "cpu.cfs_period_us").read_text())
            if quota > 0:  # -1 stands for no quota
                return math.ceil(quota / period)
    # Outside a container the quota is on this process's own group, and not on the root.
    with suppress(*_QUOTA_FAULTS):
        _, _, group = Path("/proc/self/cgroup").read_text().strip().rpartition(":")
        return math.ceil(_read_cgroup_v2_cores(_CGROUPS + group))
    return sys.maxsize


def _read_cgroup_v2_cores(folder: str) -> float:
    """Return the CPU time that a control group may use per unit of time."""
    quota, period = Path(folder, "cpu.max").read_text().split()
    return int(quota) / int(period)
