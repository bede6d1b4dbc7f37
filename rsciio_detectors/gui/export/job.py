"""One call of `convert` on another thread, with all that a window has to show of it."""

import os
import sys
import threading
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, redirect_stderr, suppress
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.callbacks import Callback

from ...conversion.api import convert
from ...core.io.errors import diverting_warnings
from ...core.io.files import extension_of
from ...core.io.limits import MiB
from ...core.types import Array, Tree

_WRITTEN_BY_DASK = ("hspy", "zspy")
_CHUNK_BYTES = 8 * MiB


class Outcome(NamedTuple):
    """What came of an export."""

    written: list[str]
    """The files that are new, with sidecars and companions."""
    warnings: list[str]
    summary: str
    """What `convert` printed, such as the dose of a fraction."""
    error: Exception | None


class _Version(NamedTuple):
    """What tells a new file from an old one, even from one that has been renamed."""

    inode: int
    modified: int


class Export:
    """The conversion of a signal or of a file."""

    def __init__(self, source: Any, target: str, options: Tree) -> None:
        self.call = format_call(source, target, options)
        self.target = target
        self._options = options
        self._source = source
        if extension_of(target) in _WRITTEN_BY_DASK and _is_in_memory(source):
            self._source = _ChunkedSignal(source)

    def run(self, report: Callable[[float], None]) -> Outcome:
        """Convert. `report` is told the share that is done, and cancels by raising."""
        before = _list_versions(self.target)
        printed = _PrintedByThread()
        paths = []
        error = None
        with diverting_warnings() as warnings, redirect_stderr(printed), self._watch_dask(report):
            try:
                report(0.0)
                paths = convert(self._source, self.target, progress=False, **self._options)
            except Exception as caught:
                error = caught
        old = set(before.values())
        new = [path for path, version in _list_versions(self.target).items() if version not in old]
        written = list(dict.fromkeys([*paths, *sorted(new)]))
        return Outcome(written, warnings, printed.text.strip(), error)

    def _watch_dask(self, report: Callable[[float], None]) -> AbstractContextManager[Any]:
        """Report the tasks by which HyperSpy saves. Our own writers report by themselves."""
        if extension_of(self.target) not in _WRITTEN_BY_DASK:
            return nullcontext()
        thread = threading.current_thread()

        def report_task(key: Any, result: Any, graph: Any, state: Tree, worker: Any) -> None:
            if threading.current_thread() is thread:  # dask's callbacks are global
                tasks = sum(
                    len(state[kind]) for kind in ("waiting", "ready", "running", "finished")
                )
                report(len(state["finished"]) / tasks)

        watcher: AbstractContextManager[Any] = Callback(posttask=report_task)
        return watcher


def format_call(source: Any, target: str, options: Tree) -> str:
    """Return the line of Python that does an export in HyperSpyUI's console."""
    first = repr(source) if isinstance(source, str) else "ui.get_selected_signal()"
    keywords = "".join(f", {name}={value!r}" for name, value in options.items())
    return f"rsciio_detectors.convert({first}, {target!r}{keywords})"


def _is_in_memory(source: Any) -> bool:
    """Tell whether a source is a signal with a plain NumPy array of numbers."""
    if isinstance(source, str):
        return False
    return type(source.data) in (np.ndarray, np.memmap) and source.data.dtype.kind in "biufc"


class _ChunkedSignal:
    """A signal with its data as a dask array, since HyperSpy cannot stop writing one of NumPy.

    The signal's own `as_lazy` would copy the data, and leave out the stored models.
    """

    def __init__(self, signal: Any) -> None:
        self._signal = signal
        data = signal.data

        def take_chunk(block_info: Any) -> Array:
            spans = block_info[None]["array-location"]
            chunk: Array = data[tuple(slice(*span) for span in spans)]
            return chunk

        navigating = signal.axes_manager.navigation_indices_in_array
        sizes = tuple("auto" if axis in navigating else -1 for axis in range(data.ndim))
        chunks = da.core.normalize_chunks(sizes, data.shape, _CHUNK_BYTES, data.dtype)
        name = f"export-{uuid.uuid4().hex}"  # which spares dask a digest of the data
        self.data = da.map_blocks(take_chunk, name=name, chunks=chunks, dtype=data.dtype)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._signal, name)


def _list_versions(target: str) -> dict[str, _Version]:
    """Return the version of each file that is named like a target, as its companions are."""
    folder = os.path.dirname(target)
    stem = Path(target).stem
    try:
        names = os.listdir(folder or ".")
    except (OSError, ValueError):  # which `convert` reports
        return {}
    versions = {}
    for name in names:
        if name.startswith((f"{stem}.", f"{stem}_")):
            path = os.path.join(folder, name)
            with suppress(OSError):  # a link to nothing
                status = os.stat(path)
                versions[path] = _Version(status.st_ino, status.st_mtime_ns)
    return versions


class _PrintedByThread:
    """A stand-in for stderr that keeps what this thread prints, and passes on the rest."""

    def __init__(self) -> None:
        self.text = ""
        self._thread = threading.current_thread()
        self._stream = sys.stderr

    def write(self, text: str) -> int:
        if threading.current_thread() is self._thread:
            self.text += text
        elif self._stream is not None:
            self._stream.write(text)
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
