"""Lending a plugin the threads of the call that opens its file."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..core.io.workers import Item, Result, Workers

_lent: ContextVar[Workers | None] = ContextVar("lent", default=None)


@contextmanager
def lending_threads(workers: Workers) -> Iterator[None]:
    """Have `map_on_threads` use these workers in the block."""
    token = _lent.set(workers)
    try:
        yield
    finally:
        _lent.reset(token)


def map_on_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Call a function on each item, with as many threads as the user allows.

    Use this in the function that `reader` decorates, if that has to search a large file for its
    pieces. It follows the option ``threads`` of the call that opens the file.

    Parameters
    ----------
    function : callable
        Takes one item. Threads gain only while it releases Python's global interpreter lock, as
        reading a file and most of NumPy do. An exception is passed on to the caller.
    items : iterable
        The items, such as the byte offsets of blocks.

    Returns
    -------
    list
        The result for each item, in the order of the items.

    Examples
    --------
    This finds the largest value of each of the 32 frames in the demo's volume.

    >>> import numpy as np
    >>> from rsciio_detectors.plugin import map_on_threads
    >>> def find_largest(start):
    ...     return np.fromfile("simulated_phantom.den", "<f4", 160 * 160, offset=start).max()
    >>> starts = 4096 + 160 * 160 * 4 * np.arange(32)
    >>> len(map_on_threads(find_largest, starts))
    32
    """
    workers = _lent.get() or Workers()
    return list(workers.map(function, items))
