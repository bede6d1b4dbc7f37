import struct

import numpy as np

BITS = {65000: (8, 2, 2), 65001: (7, 2, 2)}
ACQUISITION = (
    '<metadata><item name="commercialName">Falcon 4i</item><item name="serialNumber">0123</item>'
    '<item name="sensorPixelSize.height" unit="m">8e-11</item>'
    '<item name="sensorPixelSize.width" unit="m">8e-11</item>'
    '<item name="timestamp">2024-03-05T14:02:11.250+01:00</item>'
    '<item name="numberOfFrames">{frames}</item>'
    '<item name="exposureTime" unit="s">{exposure}</item>{more}</metadata>'
)


def random_events(random, pixels, density, bits=(7, 2, 2)):
    """Return (pixel, sub-pixel x, sub-pixel y) of a frame."""
    places = np.flatnonzero(random.random(pixels) < density)
    x, y = (random.integers(0, 2**depth, len(places)) for depth in bits[1:])
    return list(zip(places.tolist(), x.tolist(), y.tolist(), strict=True))


def encode(events, pixels, bits=(7, 2, 2), padded=False, closing=True, spare=8):
    run_bits, x_bits, y_bits = bits
    escape, fields, position = 2**run_bits - 1, [], 0
    for pixel, x, y in [*events, *[(pixels, None, None)] * closing]:
        while pixel - position >= escape:
            fields.append((escape, run_bits + 4 * padded))
            position += escape
        fields.append((pixel - position, run_bits))
        if x is not None:
            fields += [(x ^ (2**x_bits >> 1), x_bits), (y ^ (2**y_bits >> 1), y_bits)]
        position = pixel + 1
    stream = "".join(f"{value:0{length}b}"[::-1] for value, length in fields if length)
    size = -(-len(stream) // 16) * 2 + spare if spare else -(-len(stream) // 8)
    return int(stream[::-1] or "0", 2).to_bytes(size, "little")


def image(events, shape, factor=1, bits=(7, 2, 2)):
    out = np.zeros((shape[0] * factor, shape[1] * factor), np.uint8)
    for pixel, x, y in events:
        row, column = divmod(pixel, shape[1])
        out[row * factor + (y * factor >> bits[2]), column * factor + (x * factor >> bits[1])] += 1
    return out


def tiff(path, pages, order="<"):
    """Write BigTIFF. A page is its strips and its tags: numbers, bytes, or (type, bytes)."""
    content = bytearray(
        struct.pack(f"{order}2sHHHQ", b"II" if order == "<" else b"MM", 43, 8, 0, 0)
    )
    link = 8

    def place(data):
        content.extend(bytes(len(content) % 2))
        content.extend(data)
        return len(content) - len(data)

    for strips, tags in pages:
        tags = tags | {273: [place(strip) for strip in strips], 279: list(map(len, strips))}
        entries = b""
        for tag, value in sorted(tags.items()):
            if isinstance(value, int):
                kind, count, data = 3, 1, struct.pack(f"{order}H", value)
            elif isinstance(value, list):
                kind, count, data = 16, len(value), struct.pack(f"{order}{len(value)}Q", *value)
            else:
                kind, data = value if isinstance(value, tuple) else (7, value)
                count = len(data)
            data = data if len(data) <= 8 else struct.pack(f"{order}Q", place(data))
            entries += struct.pack(f"{order}HHQ8s", tag, kind, count, data)
        start = place(struct.pack(f"{order}Q", len(tags)) + entries + bytes(8))
        struct.pack_into(f"{order}Q", content, link, start)
        link = len(content) - 8
    path.write_bytes(content)
    return path


def page(strips, shape, compression=65001, bits=None, tags=None):
    depths = dict(zip((65007, 65008, 65009), bits, strict=True)) if compression == 65002 else {}
    rows = -(-shape[0] // len(strips))
    return strips, {256: shape[1], 257: shape[0], 259: compression, 278: rows} | depths | (
        tags or {}
    )


def movie(path, frames, shape, compression=65001, bits=None, tags=None, more="", **coding):
    bits = bits or BITS[compression]
    pages = []
    for number, events in enumerate(frames):
        own = {65002: f'<metadata><item name="frameID">{number}</item></metadata>'.encode()}
        if not number:
            text = ACQUISITION.format(frames=len(frames), exposure=len(frames) / 250, more=more)
            own[65001] = text.encode()
        strip = encode(events, shape[0] * shape[1], bits, **coding)
        pages.append(page([strip], shape, compression, bits, own | (tags or {})))
    return tiff(path, pages)
