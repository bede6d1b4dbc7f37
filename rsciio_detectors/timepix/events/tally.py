"""The quick way to the image of a t3p file, for as long as it has only hits of one chip."""

import numpy as np

from ...core.io.limits import MiB
from ...core.io.scratch import scratch
from ...core.io.workers import Workers
from ...core.types import Array
from ..pixet.metadata import CHIP_SIDE
from .records import T3P, BinaryRecords, Records, as_words

_TASK_ROWS = 2**20
_READ_ROWS = MiB // T3P.itemsize


def tally(records: Records, by_tot: bool, workers: Workers) -> tuple[int, Array]:
    """Return a number of rows from the start that are plain hits, and the image of those."""
    from . import kernels

    file, rows, image = records.file, 0, np.zeros(CHIP_SIDE**2, np.int64)
    if not isinstance(records, BinaryRecords) or records.record != T3P:
        return rows, image

    def add(task: int) -> Array | None:
        part = np.zeros(len(image), np.int64 if by_tot else np.uint32)
        block, others = scratch("records", _READ_ROWS, T3P), scratch("others", _READ_ROWS, np.int64)
        with file.open() as handle:
            for row in range(task * _TASK_ROWS, (task + 1) * _TASK_ROWS, _READ_ROWS):
                file.fill(handle, row * T3P.itemsize, block)
                # A trigger line looks like an index beyond the chip, so it is among the others.
                if kernels.survey(as_words(block), by_tot, part, others):
                    return None
        return part

    with workers.bar(file.path, file.size) as advance:
        for part in workers.map(add, range(file.size // T3P.itemsize // _TASK_ROWS)):
            if part is None:
                break
            image += part
            rows += _TASK_ROWS
            advance(_TASK_ROWS * T3P.itemsize)
    return rows, image
