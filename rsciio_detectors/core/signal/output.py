"""Writing a file and its companions so that a failure leaves the old ones whole."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, BinaryIO

import numpy as np

from ..io.chunking import slabs
from ..io.replacing import (
    lock_for_writing,
    name_temporary,
    naming_output,
    replace_files,
    require_unprotected,
    resolve_path,
)
from ..io.workers import Workers
from ..types import Array, PathLike, Tree
from . import sidecar
from .arrays import ArrayWriter
from .dictionary import Signal


class Output:
    """A main file and its companions, under temporary names until all are complete."""

    def __init__(self, filename: PathLike, workers: Workers) -> None:
        self.filename = os.fspath(filename)
        self._workers = workers
        self._handles = ExitStack()
        self._temporary: dict[str, str] = {}
        """The temporary name for each final path."""
        self._obsolete = sidecar.all_paths(filename)
        for path in self._obsolete:
            require_unprotected(path)

    def reserve(self, path: PathLike | None = None) -> str:
        """Return the temporary name for the main file or for a companion."""
        if path is None:
            return self._name_temporary(self.filename)
        require_own_companion(path, self.filename)
        return self._name_temporary(path)

    def _name_temporary(self, path: PathLike) -> str:
        target = resolve_path(path)
        require_unprotected(target)
        self._temporary[target] = name_temporary(target)
        return self._temporary[target]

    def open(self, path: PathLike | None = None) -> BinaryIO:
        """Create the main file or a companion."""
        return self._handles.enter_context(open(self.reserve(path), "xb+"))

    def remove(self, path: PathLike) -> None:
        """Delete any old companion of this name, which the new file does not have."""
        require_own_companion(path, self.filename)
        self._obsolete.append(os.fspath(path))

    def slabs(self, data: Any, whole: int = 0) -> Iterator[Array]:
        """Yield the data in slabs of bounded size, as `chunking.slabs` does, showing progress."""
        with self._workers.bar(self.filename, int(data.nbytes)) as advance:
            for slab in slabs(data, whole):
                yield slab
                advance(slab.nbytes)

    def write_raw(self, handle: BinaryIO, data: Any, dtype: Any, transposed: bool = False) -> None:
        """Write an array's values, or with `transposed` each of its images column by column."""
        whole_axes = 2 if transposed else 0
        for slab in self.slabs(data, whole_axes):
            if transposed:
                slab = slab.swapaxes(1, 2)
            stored = np.ascontiguousarray(slab, dtype)
            handle.write(stored.reshape(-1).view(np.uint8).data)

    def add_sidecar(
        self, signal: Signal, *companions: PathLike, extras: Tree | None = None, typed: bool = True
    ) -> None:
        """Close the files, and write the sidecar that identifies the main one and `companions`.

        `typed` is false where the file holds events, and not the signal's own values.
        """
        self._handles.close()
        files = [self._temporary[resolve_path(path)] for path in (self.filename, *companions)]
        path = sidecar.sidecar_path(resolve_path(self.filename))
        arrays = ArrayWriter(lambda: self._name_temporary(sidecar.arrays_path(path)))
        content = sidecar.encode(signal, list(files), extras or {}, typed, arrays)
        with open(self._name_temporary(path), "xb") as handle:
            handle.write(content)

    def commit(self) -> None:
        """Put the new files in place of the old, or leave all the old ones."""
        self._handles.close()
        obsolete = [path for path in self._obsolete if resolve_path(path) not in self._temporary]
        replace_files(self.filename, self._temporary, obsolete)

    def clean_up(self) -> None:
        """Delete whatever still has a temporary name."""
        with suppress(OSError):  # closing flushes, which fails again on a full disk
            self._handles.close()
        for temporary in self._temporary.values():
            with suppress(FileNotFoundError):
                os.remove(temporary)


def require_own_companion(path: PathLike, filename: str) -> None:
    """Refuse a companion that is write-protected, or that exists without the main file."""
    require_unprotected(os.fspath(path))
    with lock_for_writing(filename):
        is_orphan = os.path.lexists(path) and not os.path.exists(filename)
    if is_orphan:
        raise FileExistsError(
            f"{path} exists without {os.path.basename(filename)}, so it may hold other "
            "data; move it away or choose another name"
        )


@contextmanager
def writing(filename: PathLike, progress: bool | None = None) -> Iterator[Output]:
    """Give an `Output`, and commit it if the block ends without an error."""
    output = Output(filename, Workers(progress=progress))
    try:
        with naming_output(output.filename):
            yield output
            output.commit()
    finally:
        output.clean_up()
