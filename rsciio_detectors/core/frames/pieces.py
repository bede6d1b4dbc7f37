"""Pieces of a file that a plain function decodes, and keeping those that a job needs again."""

import io
import math
import threading
import weakref
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn, Protocol, Self, TypeVar

import numpy as np

from ..io.errors import FormatError
from ..io.files import PADDING, DataFile
from ..io.limits import MiB
from ..types import Array
from .source import frame_index

KEPT_BYTES = 128 * MiB
"""The decoded pieces of one opened file that stay in memory."""
_FILES_WITH_CACHES = 4
_BYTES_PER_ENTRY = 1024
"""What the objects of a decoded piece take beside its values."""


class Piece(NamedTuple):
    """A range of bytes that decodes by itself."""

    number: int
    start: int
    stop: int
    frames: int = 1

    @property
    def place(self) -> str:
        """Where it is, for a message. One without bytes is known by its context alone."""
        if self.start == self.stop:
            return f"piece {self.number}"
        return f"bytes {self.start} to {self.stop}"


class _HasSize(Protocol):
    @property
    def nbytes(self) -> int: ...


Decoded = TypeVar("Decoded", bound=_HasSize)


class PieceCache:
    """The latest decoded pieces of one opened file. A pickled copy is empty.

    Threads and chunks divide a job by frames, so several of them may need one piece.
    """

    def __init__(self) -> None:
        self._most_bytes: float = KEPT_BYTES
        self._entries: OrderedDict[int, Any] = OrderedDict()
        self._bytes = 0
        self._decoding: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def lift_limit(self) -> None:
        """Keep every piece, for a job whose result holds them all anyway."""
        self._most_bytes = math.inf

    def recall_or_decode(self, number: int, decode: Callable[[], Decoded], keep: bool) -> Decoded:
        """Return a piece, which the caller must not alter. With `keep` it stays for later calls."""
        if not keep:
            return self._recall(number, decode, keep)
        with _lock:
            turn = self._decoding.setdefault(number, threading.RLock())
        with turn:  # a second thread waits for the first one's result
            return self._recall(number, decode, keep)

    def _recall(self, number: int, decode: Callable[[], Decoded], keep: bool) -> Decoded:
        with _lock:
            if number in self._entries:
                self._entries.move_to_end(number)
                kept: Decoded = self._entries[number]
                return kept
        decoded = decode()
        if keep:
            with _lock:
                self._store(number, decoded)
        return decoded

    def _store(self, number: int, decoded: _HasSize) -> None:
        self._entries[number] = decoded
        self._bytes += decoded.nbytes + _BYTES_PER_ENTRY
        while self._bytes > self._most_bytes and len(self._entries) > 1:
            _, oldest = self._entries.popitem(last=False)
            self._bytes -= oldest.nbytes + _BYTES_PER_ENTRY

        # Any number of lazy signals may be alive, so only the latest files keep their pieces.
        own = weakref.ref(self)
        if own in _filled:
            _filled.remove(own)
        _filled.append(own)
        if len(_filled) > _FILES_WITH_CACHES and (stale := _filled.popleft()()):
            stale._entries.clear()
            stale._bytes = 0


_filled: deque[weakref.ref[PieceCache]] = deque()
_lock = threading.Lock()


@dataclass(frozen=True)
class PieceFunction:
    """A format's function of the bytes of a piece, and of its context if there are any."""

    file: DataFile
    function: Callable[..., Any]
    contexts: Sequence[Any] | Mapping[int, Any] | None = None
    cache: PieceCache = field(default_factory=PieceCache)

    def call(self, piece: Piece, handle: io.FileIO | None = None) -> Any:
        """Return what the function makes of a piece, or the `FormatError` for its exception.

        That a file has changed or vanished is no damage of a piece, and is raised.
        """
        arguments = [self.file.padded(piece.start, piece.stop, handle=handle)[:-PADDING].tobytes()]
        if self.contexts is not None:
            arguments.append(self.contexts[piece.number])
        try:
            return self.function(*arguments)
        except MemoryError:
            raise
        except Exception as error:
            return self._explain(error, piece)

    def visit(self, index: Array) -> Iterator[tuple[Piece, slice, io.FileIO]]:
        """Yield each piece of an index with its rows, and the file, which is opened only once."""
        with self.file.open() as handle:
            for piece, rows in group_by_piece(index):
                yield piece, rows, handle

    def _explain(self, error: Exception, piece: Piece) -> FormatError:
        if isinstance(error, FormatError):
            cause = ": ".join(filter(None, (error.place, error.cause)))
        elif isinstance(error, ValueError) and str(error):
            cause = str(error)
        else:
            cause = ": ".join(filter(None, (type(error).__name__, str(error))))
        fault = FormatError(self.file.path, cause, piece.place)
        fault.__cause__ = error
        return fault

    def narrow(self, numbers: Array) -> Self:
        """Return the function with the contexts of some pieces only, which is less to pickle."""
        if self.contexts is None:
            return self
        contexts = {number: self.contexts[number] for number in np.unique(numbers).tolist()}
        return replace(self, contexts=contexts)


def raise_fault(fault: FormatError, kept: str) -> NoReturn:
    """Raise the fault of a piece that a job has come upon, with the decoder's own traceback."""
    cause = f"{fault.cause}; salvage=True keeps the intact {kept}"
    raise FormatError(fault.filename, cause, fault.place) from fault.__cause__


def index_frames(starts: Array, stops: Array, counts: Array) -> Array:
    """Return a row for each frame of some pieces, which hold `counts` frames.

    Beside the range of its piece, a row has that one's number as ``piece`` and its count as
    ``frames``, and the frame's position in it as ``within``.
    """
    piece = np.repeat(np.arange(len(counts)), counts)
    firsts = np.cumsum(counts) - counts
    within = np.arange(len(piece)) - firsts[piece]
    return frame_index(
        starts[piece], stops[piece], piece=piece, frames=counts[piece], within=within
    )


def group_by_piece(index: Array) -> Iterator[tuple[Piece, slice]]:
    """Yield each piece of an index, with its rows."""
    firsts = np.flatnonzero(np.diff(index["piece"], prepend=-1))
    pieces = index[["piece", "start", "stop", "frames"]][firsts].tolist()
    spans = pairwise([*firsts.tolist(), len(index)])
    for piece, span in zip(pieces, spans, strict=True):
        yield Piece(*piece), slice(*span)


def share_bytes(index: Array) -> Array:
    """Return each frame's share of the bytes of its piece."""
    shares: Array = (index["stop"] - index["start"]) // index["frames"]
    return shares
