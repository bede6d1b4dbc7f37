"""Work on another thread that always heads for the latest request, so that none queue up."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from typing import Any

from ..core.io.workers import watched_by

Job = Callable[[], Any]


class Background:
    """Runs one job at a time. Its methods are for the thread that draws.

    Of the jobs that are asked for while one runs, only the last is kept.
    """

    def __init__(self) -> None:
        self.progress = 0.0
        """The share of its current pass that the job has done."""
        self._running: Future[Any] | None = None
        self._waiting: Job | None = None
        self._cancelled = threading.Event()

    @property
    def is_busy(self) -> bool:
        """Whether a job has yet to be collected."""
        return self._running is not None

    def ask(self, job: Job) -> None:
        """Run a job now, or after the current one."""
        self._waiting = job
        if self._running is None:
            self._start()

    def cancel(self) -> None:
        """Stop the current job at its next step, and forget its result and any that waits."""
        self._cancelled.set()
        self._waiting = None

    def collect(self, block: bool = False) -> Future[Any] | None:
        """Return the current job if it has ended and was not cancelled, and start the next."""
        if self._running is None or not wait([self._running], None if block else 0).done:
            return None
        ended = None if self._cancelled.is_set() else self._running
        self._running = None
        self._start()
        return ended

    def _start(self) -> None:
        job, self._waiting = self._waiting, None
        if job is not None:
            self.progress, self._running, self._cancelled = 0.0, Future(), threading.Event()
            threading.Thread(target=self._run, args=(job, self._running), daemon=True).start()

    def _run(self, job: Job, future: Future[Any]) -> None:
        try:
            with watched_by(self._report):
                future.set_result(job())
        except BaseException as error:
            future.set_exception(error)

    def _report(self, share: float) -> None:
        if self._cancelled.is_set():
            raise CancelledError
        self.progress = share
