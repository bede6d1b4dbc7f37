"""A puddle is (y, x, rows), and a row is (offset, values)."""

import struct

import numpy as np

START, PADDING = "1" * 40, "1" * 39 + "0"


def random_puddles(random, shape, depth, count):
    puddles = []
    for _ in range(count):
        y, x = (int(random.integers(side)) for side in shape)
        room, rows = min(16, shape[1] - x), []
        for _ in range(random.integers(1, min(16, shape[0] - y) + 1)):
            offset = int(random.integers(room))
            length = random.integers(0, min(15, room - offset) + 1)
            saturated = random.random() < 0.3
            rows.append(
                (offset, random.integers(saturated * (2**depth - 1), 2**depth, length).tolist())
            )
        puddles.append((y, x, rows))
    return puddles


def encode(frames, shape, depth, count=None, always_pad=False):
    index_bits = int(np.ceil(np.log2(shape[0] * shape[1])))
    bits = ""
    for puddles in frames:
        bits += START
        for y, x, rows in puddles:
            bits += f"{y * shape[1] + x:0{index_bits}b}" * (index_bits > 0) + f"{len(rows) - 1:04b}"
            for offset, values in rows:
                bits += f"{offset:04b}{len(values):04b}" + "".join(f"{v:0{depth}b}" for v in values)
        if len(bits) % 32 or always_pad:
            bits += PADDING
            bits += "0" * (-len(bits) % 32)
    count = len(frames) if count is None else count
    header = struct.pack("<IHIIHI", 13240, 1, shape[1], shape[0], depth, count).ljust(128, b"\0")
    return header + int(bits or "0", 2).to_bytes(len(bits) // 8, "big")


def decode(content):
    """Return the shape, the bit depth and the frames, reading bit by bit."""
    _, _, width, height, depth, count = struct.unpack_from("<IHIIHI", content)
    bits, position = "".join(f"{byte:08b}" for byte in content[128:]), 0

    def take(length):
        nonlocal position
        position += length
        return int(bits[position - length : position] or "0", 2)

    frames = []
    while position < len(bits):
        if bits.startswith(START, position):
            assert position % 32 == 0
            frames.append([])
            position += 40
        elif bits.startswith(PADDING, position):
            position += 40
            assert take(-position % 32) == 0
        else:
            y, x = divmod(take(int(np.ceil(np.log2(width * height)))), width)
            rows = []
            for _ in range(take(4) + 1):
                offset, length = take(4), take(4)
                assert offset + length <= 16
                rows.append((offset, [take(depth) for _ in range(length)]))
            frames[-1].append((y, x, rows))
    assert count == len(frames)
    return (height, width), depth, frames


def pixels(puddle):
    y, x, rows = puddle
    return [
        (y + row, x + offset + k, value)
        for row, (offset, values) in enumerate(rows)
        for k, value in enumerate(values)
        if value
    ]


def images(frames, shape):
    out = np.zeros((len(frames), *shape), np.uint64)
    for number, puddles in enumerate(frames):
        for puddle in puddles:
            for y, x, value in pixels(puddle):
                out[number, y, x] += np.uint64(value)
    return out
