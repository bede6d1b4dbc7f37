"""A reader for XYT, an invented event format.

All numbers are little-endian. The header is the letters ``XYT1``, then the width and the height.
Each event after it has a time in ps, a column, a row and a value. The events are roughly
sorted by time.
"""

import os
import struct

import numpy as np

from rsciio_detectors.plugin import Detector, Events, FormatError, reader

HEADER = struct.Struct("<4sHH")
EVENT = np.dtype([("time", "<u8"), ("x", "<u2"), ("y", "<u2"), ("value", "<u2")])

# A piece should be small enough to stay in the processor's cache while it is worked on.
EVENTS_PER_PIECE = 50_000


def decode(content: bytes) -> dict[str, np.ndarray]:
    """Return the columns of the events in one piece of the file."""
    events = np.frombuffer(content, EVENT)
    return {name: events[name] for name in ("y", "x", "time", "value")}


@reader("XYT")
def file_reader(filename: str | os.PathLike[str]) -> Events:
    """Read an XYT file."""
    size = os.path.getsize(filename)
    with open(filename, "rb") as file:
        header = file.read(HEADER.size)
    if len(header) < HEADER.size:
        raise FormatError(filename, "the file is truncated within the header", f"byte {size}")
    magic, width, height = HEADER.unpack(header)
    if magic != b"XYT1":
        raise FormatError(
            filename, "this is not an XYT file: it does not begin with XYT1", "byte 0"
        )

    # The whole events before a fault are still described, so that salvage=True can keep them.
    spare_bytes = (size - HEADER.size) % EVENT.itemsize
    end = size - spare_bytes
    fault = None
    if spare_bytes:
        fault = FormatError(filename, "the file is truncated within an event", f"byte {end}")

    step = EVENTS_PER_PIECE * EVENT.itemsize
    pieces = [(start, min(start + step, end)) for start in range(HEADER.size, end, step)]
    return Events(
        detector=Detector(width=width, height=height, tick="1 ps"),
        pieces=pieces,
        decode=decode,
        header={"width": width, "height": height},
        fault=fault,
    )
