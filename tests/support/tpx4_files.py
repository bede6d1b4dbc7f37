"""A plain encoder and a plain NumPy decoder of tpx4."""

import struct

import numpy as np

HEIGHT, WIDTH = 512, 448
HEARTBEAT_PERIOD = 32_769
ULTRAFINE_CODES = [15, 14, 12, 8, 0, 1, 3, 7]


def random_hits(random, count, duration, start=0):
    """Return the columns of hits in the order of their ToA. Every third touches the one before."""
    ends = {"y": HEIGHT, "x": WIDTH, "tot": 2048, "fine_rise": 17, "fine_fall": 32, "pileup": 2}
    ends |= {"ultrafine_start": 8, "ultrafine_stop": 8}
    hits = {name: random.integers(0, end, count) for name, end in ends.items()}
    hits["toa"] = start + np.sort(random.integers(2, duration, count))
    for name in ("y", "x", "toa"):
        hits[name][1::3] = hits[name][:-1:3]
    hits["x"][1::3] ^= 1
    superpixel = np.where(hits["y"] < 256, hits["y"], 511 - hits["y"]) // 16
    hits["time"] = 25 * hits["toa"] - 1.5625 * hits["fine_rise"] + 0.78125 * (superpixel - 15)
    return hits


def words_of(hits):
    """Return the word of each hit. The top half is the bottom one, turned by 180 degrees."""
    top = hits["y"] // 256
    y = np.where(top, 511 - hits["y"], hits["y"])
    x = np.where(top, 447 - hits["x"], hits["x"])
    toa = hits["toa"] % 2**16
    codes = np.array(ULTRAFINE_CODES)
    fields = {
        63: top,
        55: x // 2,
        51: y // 16,
        46: y % 16 // 4 * 8 + x % 2 * 4 + y % 4,
        30: toa ^ toa >> 1,
        26: codes[hits["ultrafine_start"]],
        22: codes[hits["ultrafine_stop"]],
        17: hits["fine_rise"],
        12: hits["fine_fall"],
        1: hits["tot"],
        0: hits["pileup"],
    }
    words = [values.astype(np.uint64) << np.uint64(lowest) for lowest, values in fields.items()]
    return np.bitwise_or.reduce(words)


def heartbeat(top, time):
    return top << 63 | 0xE0 << 55 | time


def shutter(top, time):
    return top << 63 | 0xE1 << 55 | time


def chunk(words):
    """Return a chunk of words from one half."""
    half = 1 - (int(words[0]) >> 63)
    return struct.pack(f"<4sBBH{len(words)}Q", b"TPX4", half, 0, 8 * len(words), *words)


def chunks_of(hits, longest=4):
    """Return chunks with the hits in their order, and with the heartbeats of both halves."""
    chunks, words = [], []
    due = int(hits["toa"][0]) // HEARTBEAT_PERIOD * HEARTBEAT_PERIOD
    for word, toa in zip(words_of(hits).tolist(), hits["toa"].tolist(), strict=True):
        if words and (toa >= due or len(words) == longest or (word ^ words[0]) >> 63):
            chunks.append(chunk(words))
            words = []
        while toa >= due:
            chunks += [chunk([heartbeat(top, due)]) for top in (0, 1)]
            due += HEARTBEAT_PERIOD
        words.append(word)
    return [*chunks, chunk(words)]


def write(path, hits, longest=4):
    path.write_bytes(b"".join(chunks_of(hits, longest)))
    return path


def image_of(hits):
    pixels = hits["y"] * WIDTH + hits["x"]
    return np.bincount(pixels, minlength=HEIGHT * WIDTH).reshape(HEIGHT, WIDTH)


def _field(words, lowest, bits):
    return words >> lowest & (1 << bits) - 1


def _read_words(path):
    """Return the words without the headers, which are told by their letters alone."""
    words = np.fromfile(path, "<i8")
    return words[_field(words, 0, 32) != int.from_bytes(b"TPX4", "little")]


def _decode_pixels(words):
    top = words < 0
    double_column, superpixel, pixel = (
        np.where(top, last - _field(words, lowest, bits), _field(words, lowest, bits))
        for lowest, bits, last in ((55, 8, 223), (51, 4, 15), (46, 5, 31))
    )
    y = pixel % 4 + 4 * (pixel // 8) + 16 * superpixel + 256 * top
    return {"y": y, "x": 2 * double_column + pixel % 8 // 4}


def decode_pixels(path):
    """Return only y and x of the hits in an intact file."""
    words = _read_words(path)
    return _decode_pixels(words[_field(words, 55, 8) < 0xE0])


def decode(path):
    """Return the columns of an intact file in which each half begins with a heartbeat."""
    words = _read_words(path)
    kind = _field(words, 55, 8)
    latest = np.zeros(len(words), int)
    for half in (words < 0, words >= 0):
        times = np.where(kind[half] == 0xE0, _field(words[half], 0, 48), 0)
        latest[half] = np.maximum.accumulate(times)
    words, earliest = words[kind < 0xE0], latest[kind < 0xE0] - 16_384

    hits = _decode_pixels(words)
    toa = _field(words, 30, 16)
    for shift in (1, 2, 4, 8):
        toa ^= toa >> shift
    hits["toa"] = earliest + (toa - earliest) % 2**16
    hits |= {"tot": _field(words, 1, 11), "pileup": _field(words, 0, 1)}
    hits |= {"fine_rise": _field(words, 17, 5), "fine_fall": _field(words, 12, 5)}
    counts = np.full(16, -1)
    counts[ULTRAFINE_CODES] = range(8)
    hits["ultrafine_start"] = counts[_field(words, 26, 4)]
    hits["ultrafine_stop"] = counts[_field(words, 22, 4)]
    superpixel = _field(words, 51, 4)
    hits["time"] = 25 * hits["toa"] - 1.5625 * hits["fine_rise"] + 0.78125 * (superpixel - 15)
    return hits
