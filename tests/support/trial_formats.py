"""Three invented formats with the traits of real ones, whose decoders count their calls.

Each file is a line of JSON and then blocks, each of which is a length and its bytes.
"""

import json
import struct
import zlib
from collections import Counter
from pathlib import Path

import numpy as np

from rsciio_detectors.plugin import Detector, Events, Frames, Scan

CALLS = []
"""The number of each piece that was decoded."""


def count_calls():
    """Return how often each piece was decoded since this was last called."""
    counts = Counter(CALLS)
    CALLS.clear()
    return counts


def specification(name, **more):
    keys = {"name": name, "description": "For a test", "file_extensions": [name.lower()]} | more
    return "".join(f"{key}: {value}\n" for key, value in keys.items())


def write_blocks(path, header, blocks):
    """Write a file, and return it."""
    header = header | {"sizes": [len(block) for block in blocks]}
    body = b"".join(struct.pack("<I", len(block)) + block for block in blocks)
    path.write_bytes(json.dumps(header).encode() + b"\n" + body)
    return path


def read_blocks(filename):
    """Return the header and the range of each block."""
    line = Path(filename).read_bytes().partition(b"\n")[0]
    header = json.loads(line)
    sizes = np.array(header["sizes"])
    stops = len(line) + 1 + np.cumsum(sizes + 4)
    return header, list(zip(stops - sizes, stops, strict=True))


def damage_block(path, number):
    """Spoil the first bytes of a block."""
    start, _ = read_blocks(path)[1][number]
    content = bytearray(path.read_bytes())
    content[start : start + 2] = b"\xff\xff"
    path.write_bytes(content)


def read_scan(header):
    if "scan" not in header:
        return None
    return Scan(shape=tuple(header["scan"]), step=("2 nm", "3 nm"))


def write_packed(path, frames, per_block, **header):
    """Write a camera's frames of 4 bits a pixel, several to a compressed block."""
    blocks = []
    for part in np.split(frames, np.cumsum(per_block)[:-1]):
        pixels = part.reshape(-1).astype("u1")
        blocks.append(zlib.compress((pixels[::2] * 16 + pixels[1::2]).tobytes(), 1))
    return write_blocks(path, header | {"shape": frames.shape[1:], "frames": per_block}, blocks)


def decode_packed(content, number):
    CALLS.append(number)
    pairs = np.frombuffer(zlib.decompress(content), "u1")
    return np.column_stack([pairs >> 4, pairs & 15]).reshape(-1)


def describe_packed(filename):
    header, pieces = read_blocks(filename)
    height, width = header["shape"]
    return Frames(
        detector=Detector(width=width, height=height),
        dtype="u1",
        pieces=pieces,
        decode=decode_packed,
        contexts=range(len(pieces)),
        frames_per_piece=header["frames"],
        frame_times=header.get("times"),
        scan=read_scan(header),
    )


COUNTED = np.dtype([("frame", "u1"), ("y", ">u2"), ("x", ">u2"), ("value", ">u2"), ("id", ">u8")])


def write_counted(path, events, **header):
    """Write 12 frames of 8 x 6 pixels, four to a block, with positions in quarters of a pixel."""
    rows = np.zeros(len(events["x"]), COUNTED)
    for name in COUNTED.names:
        rows[name] = events[name]
    block, rows["frame"] = np.divmod(events["frame"], 4)
    return write_blocks(path, header, [zlib.compress(rows[block == k].tobytes()) for k in range(3)])


def decode_counted(content, number):
    CALLS.append(number)
    return np.frombuffer(zlib.decompress(content), COUNTED)


def describe_counted(filename):
    header, pieces = read_blocks(filename)
    return Events(
        detector=Detector(width=8, height=6, subpixels=4, frame_time="1 ms"),
        pieces=pieces,
        decode=decode_counted,
        contexts=range(len(pieces)),
        frames_per_piece=4,
        scan=read_scan(header),
        value_type=header.get("value_type"),
        most_per_pixel=header.get("most_per_pixel"),
    )


def write_stamped(path, events, stated, **header):
    """Write hits of 8 x 6 pixels in blocks of 100. A time is the step from the hit before."""
    times = events["time"]
    rows = np.column_stack([np.diff(times, prepend=0), events["y"], events["x"], events["tot"]])
    firsts = range(0, len(times), 100)
    header["clocks"] = [int(times[first] - rows[first, 0]) for first in firsts]
    if stated:
        parts = [times[first : first + 100].tolist() for first in firsts]
        header = {"ranges": [(min(part), max(part)) for part in parts]} | header
        header = {"counts": [len(part) for part in parts]} | header
    blocks = [zlib.compress(rows[first : first + 100].astype("<i2").tobytes()) for first in firsts]
    return write_blocks(path, header, blocks)


def decode_stamped(content, context):
    number, clock = context
    CALLS.append(number)
    step, y, x, tot = np.frombuffer(zlib.decompress(content), "<i2").reshape(-1, 4).T
    return {"time": clock + np.cumsum(step, dtype=np.int64), "y": y, "x": x, "tot": tot}


def describe_stamped(filename):
    header, pieces = read_blocks(filename)
    return Events(
        detector=Detector(width=8, height=6, frame_time="1 us"),
        pieces=pieces,
        decode=decode_stamped,
        contexts=list(enumerate(header["clocks"])),
        scan=read_scan(header),
        value_type="i2" if "ranges" in header else None,
        time_ranges=header.get("ranges"),
        counts=header.get("counts"),
    )
