"""Opening a tpx4 file, and decoding its pieces."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...plugin import Detector, Events, reader, warn
from . import kernels
from .index import Context, Index

_DETECTOR = Detector(width=448, height=512, pitch="55 um", tick="0.78125 ns")
_PLAIN_FIELDS = {"fine_rise": (17, 5), "fine_fall": (12, 5), "pileup": (0, 1)}
"""The lowest bit of each, and its number of bits."""
_ULTRAFINE_FIELDS = {"ultrafine_start": 26, "ultrafine_stop": 22}


@reader("TPX4")
def file_reader(filename: str | os.PathLike[str]) -> Events:
    """Read the hits of a tpx4 file: as an image, as frames or as spectra."""
    index = Index(filename)
    if index.fault and not index.pieces:
        raise index.fault
    counts = index.counts.tolist()
    if doubtful := counts[kernels.DOUBTFUL_HITS]:
        warn(f"heartbeats are missing, so {doubtful} hits may be early by multiples of 1.6384 ms")
    if counts[kernels.STEPS_BACK]:
        warn("the heartbeats step back, as after a reset of the clock, so times may repeat")
    return Events(
        detector=_DETECTOR,
        pieces=index.pieces,
        contexts=index.contexts,
        decode=decode,
        header={
            "chip": "Timepix4",
            "chunks": counts[kernels.CHUNKS],
            "heartbeats": counts[kernels.HEARTBEATS],
            "hits": counts[kernels.HITS],
        },
        fault=index.fault,
    )


def decode(content: bytes, context: Context) -> dict[str, NDArray[Any]]:
    """Return the columns of the hits in one piece."""
    if context.damage:
        raise ValueError(context.damage)
    words = np.frombuffer(content, "<u8")
    hits = np.empty(len(words), np.uint64)
    heartbeats = np.empty(len(words), np.int64)
    count = kernels.gather(words, context.bottom, context.top, hits, heartbeats)
    hits = hits[:count]
    heartbeats = heartbeats[:count]
    if kernels.NO_HEARTBEAT in context and kernels.NO_HEARTBEAT in heartbeats:
        raise ValueError("a half of the chip has hits but no heartbeat, so their times are unknown")

    columns: dict[str, NDArray[Any]] = {}
    for name in ("y", "x", "tot"):
        columns[name] = np.empty(count, np.int32)
    kernels.decode_pixels(hits, columns["y"], columns["x"], columns["tot"])
    for name in ("toa", "time"):
        columns[name] = np.empty(count, np.int64)
    kernels.decode_times(hits, heartbeats, columns["toa"], columns["time"])
    for name, (lowest, bits) in _PLAIN_FIELDS.items():
        columns[name] = np.empty(count, np.int8)
        kernels.decode_field(hits, lowest, bits, columns[name])
    for name, lowest in _ULTRAFINE_FIELDS.items():
        columns[name] = np.empty(count, np.int8)
        kernels.decode_ultrafine(hits, lowest, columns[name])
    return columns
