"""Running jobs on another thread. A newer request replaces one that waits, so none queue up."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from typing import Any

from ..core.io.workers import watched_by

Job = Callable[[], Any]


class Background:
    """Runs one job at a time. Its methods are for the thread that draws.

    Of the jobs that are submitted while one runs, only the last is kept.
    """

    def __init__(self) -> None:
        self.progress = 0.0
        """How much of its current pass over the file the job has done, from 0 to 1."""
        self._running: Future[Any] | None = None
        self._waiting: Job | None = None
        self._cancelled = threading.Event()
        self._keeps_result = True

    @property
    def is_busy(self) -> bool:
        """Whether a job has yet to be collected."""
        return self._running is not None

    def submit(self, job: Job) -> None:
        """Run a job now, or after the current one."""
        self._waiting = job
        if self._running is None:
            self._start_waiting_job()

    def cancel(self) -> None:
        """Stop the current job at its next step, and forget its result and any that waits."""
        self.interrupt()
        self._keeps_result = False

    def interrupt(self) -> None:
        """Stop the current job as `cancel` does, but let `collect` tell how it has ended."""
        self._cancelled.set()
        self._waiting = None

    def collect(self, *, block: bool = False) -> Future[Any] | None:
        """Return the current job if it has ended and was not cancelled, and start the next.

        With `block`, wait for it to end. Otherwise a job that still runs gives None.
        """
        current = self._running
        if current is None:
            return None
        timeout = None if block else 0
        if not wait([current], timeout).done:
            return None
        keeps_result = self._keeps_result
        self._running = None
        self._start_waiting_job()
        return current if keeps_result else None

    def _start_waiting_job(self) -> None:
        job = self._waiting
        if job is None:
            return
        self._waiting = None
        self.progress = 0.0
        self._running = Future()
        self._cancelled = threading.Event()
        self._keeps_result = True
        # As a daemon, a long job does not keep the program from ending.
        thread = threading.Thread(target=self._run_job, args=(job, self._running), daemon=True)
        thread.start()

    def _run_job(self, job: Job, future: Future[Any]) -> None:
        try:
            with watched_by(self.report_progress):
                future.set_result(job())
        except BaseException as error:
            future.set_exception(error)

    def report_progress(self, fraction: float) -> None:
        """Note the job's progress, from any thread. Raising here is what stops a cancelled job."""
        if self._cancelled.is_set():
            raise CancelledError
        self.progress = fraction
