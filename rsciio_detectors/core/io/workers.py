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
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Advance = Callable[[int], None]

_PROGRESS_DELAY = 1.5
_QUOTA_FILES = [
    ["/sys/fs/cgroup/cpu.max"],
    *(
        [f"/sys/fs/cgroup/{folder}/cpu.cfs_{name}_us" for name in ("quota", "period")]
        for folder in ("cpu", "cpu,cpuacct", "cpuacct,cpu")
    ),
]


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


@dataclass(frozen=True)
class Workers:
    """The user's choice of threads and of a progress bar."""

    threads: int | None = None
    progress: bool | None = None

    @property
    def count(self) -> int:
        """The number of threads to use."""
        if self.threads is not None:
            return self.threads
        if setting := os.environ.get("RSCIIO_DETECTORS_THREADS"):
            if not setting.isdecimal() or int(setting) < 1:
                raise ValueError(f"RSCIIO_DETECTORS_THREADS must be 1 or more, not {setting!r}")
            return int(setting)
        # A worker thread or process, of dask or of any pool, has its share of the cores already.
        in_pool = threading.current_thread() is not threading.main_thread() and not _watcher.get()
        processes = sys.modules.get("multiprocessing")  # which any such process has imported
        if in_pool or (processes and processes.parent_process() is not None):
            return 1
        if hasattr(os, "sched_getaffinity"):
            return min(len(os.sched_getaffinity(0)), _cpu_quota())
        return os.cpu_count() or 1

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Yield the results in order, working only a little ahead of the caller."""
        items = iter(items)
        first = list(islice(items, 2))
        threads = self.count if len(first) > 1 else 1
        if threads == 1:
            yield from map(function, chain(first, items))
            return
        pool = ThreadPoolExecutor(threads, "rsciio-detectors")
        pending: deque[Future[Result]] = deque()
        try:
            for item in chain(first, items):
                pending.append(pool.submit(function, item))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def run(self, function: Callable[[Item], object], items: Iterable[Item]) -> None:
        """Call `function` on every item."""
        deque(self.map(function, items), maxlen=0)

    @contextmanager
    def bar(self, path: str, total: int, unit: str = "B") -> Iterator[Advance]:
        """Give a function that reports progress from any thread.

        Once the block is left it raises instead, which stops threads after an error or Ctrl-C.
        """
        bar: Any = None
        if self.progress or (self.progress is None and _is_watched()):
            from tqdm.auto import tqdm

            name = os.path.basename(path)
            delay = 0 if self.progress else _PROGRESS_DELAY
            bar = tqdm(desc=name, total=total, unit=unit, unit_scale=True, delay=delay, leave=False)
        lock, ended = threading.Lock(), threading.Event()
        report, done = _watcher.get(), 0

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


def _is_watched() -> bool:
    if threading.current_thread() is not threading.main_thread():
        return False
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


@cache
def _cpu_quota() -> int:
    """Return the cores that a container or a batch system allows."""
    for paths in _QUOTA_FILES:
        with suppress(OSError, ValueError, ZeroDivisionError):
            quota, period = map(int, " ".join(Path(path).read_text() for path in paths).split())
            if quota > 0:
                return math.ceil(quota / period)
    with suppress(OSError, ValueError, ZeroDivisionError):
        group = Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2]
        quota, period = map(int, Path(f"/sys/fs/cgroup{group}/cpu.max").read_text().split())
        return math.ceil(quota / period)
    return sys.maxsize
