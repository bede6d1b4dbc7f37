"""tpx3 files from their description, and a plain decoder."""

import json
import struct

import numpy as np

EDGES = {"tdc1_rising": 0x6F, "tdc1_falling": 0x6A, "tdc2_rising": 0x6E, "tdc2_falling": 0x6B}


def hit(y, x, toa, ftoa=0, tot=9):
    address = (x // 2) << 9 | (y // 4) << 3 | (x % 2) * 4 + y % 4
    return (
        0xB << 60 | address << 44 | toa % 2**14 << 30 | tot << 20 | ftoa << 16 | toa >> 14 & 0xFFFF
    )


def trigger(steps, counter, edge="tdc1_rising"):
    """Return the word of a trigger whose time is given in 25/96 ns."""
    coarse, fine = divmod(steps, 12)
    return EDGES[edge] << 56 | counter % 4096 << 44 | coarse % 2**35 << 9 | fine + 1 << 5


def with_fine_time(word, fine):
    """Return a trigger's word with another fine time. Only 1 to 12 are valid."""
    return word & ~(15 << 5) | fine << 5


def global_time(toa):
    return [0x44 << 56 | toa % 2**32 << 16, 0x45 << 56 | toa >> 32 << 16]


def chunk(words, chip=0):
    return struct.pack(f"<4sBBH{len(words)}Q", b"TPX3", chip, 0, 8 * len(words), *words)


def write(path, words, length=7):
    """Write the words of one chip in chunks of a length."""
    path.write_bytes(b"".join(chunk(words[k : k + length]) for k in range(0, len(words), length)))
    return path


def words_of(hits):
    """Return the words of t3p records."""
    rows = hits[["index", "toa", "ftoa", "tot"]].tolist()
    return [hit(index >> 8, index & 255, toa, ftoa, tot) for index, toa, ftoa, tot in rows]


def decode(path):
    """Return the chip, y, x, stored ToA, FToA and ToT of each hit."""
    content, at, rows = path.read_bytes(), 0, []
    while at < len(content):
        chip, length = struct.unpack_from("<4xBxH", content, at)
        for word in struct.unpack_from(f"<{length // 8}Q", content, at + 8):
            if word >> 60 == 0xB:
                column, rest = divmod(word >> 44 & 0xFFFF, 512)
                y, x = rest // 8 * 4 + rest % 4, 2 * column + rest % 8 // 4
                toa = word % 2**16 * 2**14 + (word >> 30) % 2**14
                rows.append((chip, y, x, toa, (word >> 16) % 16, (word >> 20) % 1024))
        at += 8 + length
    return np.array(rows, np.int64).reshape(-1, 6)


QUAD = [(0, 256, 0, "LtRBtT"), (1, 256, 256, "RtLTtB"), (2, 0, 256, "RtLTtB"), (3, 0, 0, "LtRBtT")]


def canvas(chips=QUAD):
    """Return Serval's form of a layout, given the number, X, Y and orientation of each chip."""
    entries = [dict(zip(("Chip", "X", "Y", "Orientation"), chip, strict=True)) for chip in chips]
    width, height = (max(entry[key] for entry in entries) + 256 for key in "XY")
    return {"Width": width, "Height": height, "Chips": entries}


def measurement(folder, **changes):
    """Write Serval's description of a measurement, and return its path."""
    config = {"BiasVoltage": 50, "ExposureTime": 0.01, "TriggerPeriod": 0.1, "nTriggers": 100}
    config |= {"TriggerMode": "CONTINUOUS", "Polarity": "Positive", "Tdc": ["P0", ""], "Gain": None}
    board = {"ChipboardId": "2000050", "Chips": [{"Index": 0, "Name": "W0028_H11"}]}
    document = {
        "StartDateTime": "2026-08-07T12:52:45.123+02:00",
        "StopDateTime": "2026-08-07T12:52:55.123+02:00",
        "CommentAtTimeOfMeasurement": "Dark, 20 °C",
        "NumberOfFrames": 100,
        "Detector": {
            "Config": config,
            "Layout": {"Original": canvas(), "Rotated": canvas()},
            "Info": {"Boards": [board]},
            "DACs": [{"Vthreshold_coarse": 6}, {"Vthreshold_coarse": 7}],
        },
    }
    path = folder / "measurement_metadata.json"
    path.write_text(json.dumps(document | changes))
    return path
