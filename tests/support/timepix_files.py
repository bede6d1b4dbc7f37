import base64
import struct
from datetime import UTC, datetime, timedelta
from pathlib import Path

import h5py
import numpy as np

TYPES = {"int16": "i16", "uint32": "u32", "uint64": "u64", "float64": "double"}
EPOCH = 1639059042.25
T3P = np.dtype(
    [("index", "<u4"), ("toa", "<u8"), ("overflow", "u1"), ("ftoa", "u1"), ("tot", "<u2")]
)


def item(name, kind, value, description=None):
    return f'"{name}" ("{description or name}"):\n{kind}\n{value}\n\n'


def items(number=0, name=None, interface="MiniPIX"):
    start = EPOCH + 0.5 * number
    local = datetime.fromtimestamp(start, UTC) + timedelta(hours=1)
    return "".join(
        [
            item("Acq time", "double[1]", "0.400000 ", "Acquisition time [s]"),
            item("ChipboardID", "char[9]", "I08-W0060"),
            item("DACs", "u16[3]", "16 8 128 "),
            item("Frame name", f"char[{len(name)}]", name) if name else "",
            item("HV", "double[1]", "-500 ", "High voltage [V]"),
            item("Interface", "char[7]", interface),
            item("Pixet version", "char[5]", "1.7.8"),
            item("Start time", "double[1]", f"{start:.6f} "),
            item("Start time (string)", "char[64]", f"{local:%a %b %d %H:%M:%S.%f %Y}"),
            item("Threshold", "double[1]", "5.026744 ", "Threshold [keV]"),
        ]
    )


def _frame(frame, layout, binary):
    def text(value):
        return f"{value:.6f}" if frame.dtype.kind == "f" else str(value)

    if layout == "matrix":
        lines = "".join(" ".join(map(text, row)) + "\n" for row in frame)
        return frame.tobytes() if binary else lines.encode()
    content = b""
    for y, x in np.argwhere(frame):
        place = [y * frame.shape[1] + x] if layout == "[X,C]" else [x, y]
        if binary:
            content += struct.pack(f"<{len(place)}I", *place) + frame[y, x].tobytes()
        else:
            content += "\t".join([*map(str, place), text(frame[y, x])]).encode() + b"\n"
    return content


def pmf(path, frames, layout="matrix", binary=False, names=(None,)):
    """Write frames with their dsc and idx. Frames take their names in turn."""
    data, dsc, idx = b"", f"{'AB'[binary]}{len(frames):09}\n", b""
    for k, frame in enumerate(frames):
        if k:
            idx += struct.pack("<3q", len(dsc), len(data), 0)
            dsc += "\n"
            data += b"#\n" * (layout != "matrix" and not binary)
        height, width = frame.shape
        dsc += f"[F{k}]\nType={TYPES[frame.dtype.name]} {layout} width={width} height={height}\n"
        dsc += items(k // len(names), names[k % len(names)])
        data += _frame(frame, layout, binary)
    path.write_bytes(data)
    Path(f"{path}.dsc").write_bytes(dsc.encode())
    if idx:
        Path(f"{path}.idx").write_bytes(idx)
    return path


def random_frames(random, shape, dtype="int16", density=0.2):
    values = random.integers(1, 900, shape) * (random.random(shape) < density)
    return (values / 8 if dtype == "float64" else values).astype(dtype)


def frames_with_empty_ends(random):
    stack = random_frames(random, (5, 6, 8))
    stack[[0, -1]] = 0
    return stack


def random_hits(random, count, duration, chips=1, side=256):
    """Return hits over `duration` ToA ticks, out of order by up to 16384 as a chip sends them."""
    hits = np.zeros(count, T3P)
    toa = random.integers(2, duration, count)
    hits["toa"] = toa[np.argsort(toa + random.integers(0, 16384, count))]
    hits["overflow"] = random.integers(0, chips, count)
    y, x = random.integers(0, side, (2, count))
    hits["index"] = hits["overflow"].astype(int) * 65536 + y * 256 + x
    hits["ftoa"], hits["tot"] = random.integers(0, 32, count), random.integers(1, 200, count)
    return hits


def times(hits):
    return 25 * hits["toa"].astype(float) - 25 / 16 * hits["ftoa"]


def histogram(hits, *more, weights=None, chips=1):
    """Return the histogram over further columns, each with its edges, and then over pixels."""
    columns = [values for values, _ in more] + [hits["index"]]
    edges = [np.nextafter(np.array(e, float), -np.inf) for _, e in more] + [
        np.arange(chips * 65536 + 1)
    ]
    counts = np.histogramdd(np.array(columns, float).T, edges, weights=weights)[0]
    return counts.reshape(*counts.shape[:-1], *[chips] * (chips > 1), 256, 256)


def marker(index, overflow, toa=0):
    return np.array([(index, toa, overflow, 0, 0)], T3P)


def hit_file(path, *runs, interface="MiniPIX"):
    """Write t3pa or t3p, by the extension, and an info file."""
    if path.suffix == ".t3p":
        path.write_bytes(b"".join(run.tobytes() for run in runs))
    else:
        lines = ["Index\tMatrix Index\tToA\tToT\tFToA\tOverflow\n"]
        for run in runs:
            for k, (index, toa, overflow, ftoa, tot) in enumerate(run.tolist()):
                lines.append(f"{k}\t{index}\t{toa}\t{tot}\t{ftoa}\t{overflow}\n")
        path.write_bytes("".join(lines).encode())
    Path(f"{path}.info").write_bytes(("[FileInfo]\n" + items(interface=interface)).encode())
    return path


def t3r(path, hits, other_every=7):
    states = [0x3FF]
    for _ in range(1022):
        states.append((states[-1] << 1) & 0x3FF | ((states[-1] >> 9) ^ (states[-1] >> 6)) & 1)
    assert [states[k] for k in (1, 10, 100, 1022)] == [0x3FE, 0x007, 0x20C, 0x1FF]
    content = bytearray()
    for k, (index, toa, _, ftoa, tot) in enumerate(hits.tolist()):
        (y, x), coarse = divmod(index, 256), toa % 16384
        fields = (
            *((0xB, 4), (x // 2, 7), (y // 4, 6), (x % 2 * 4 + y % 4, 3)),
            *(
                (coarse ^ coarse >> 1, 14),
                (states[tot], 10),
                (ftoa - -(x // 2) % 16, 4),
                (toa >> 14, 16),
            ),
        )
        content += int("".join(f"{value:0{bits}b}" for value, bits in fields), 2).to_bytes(8, "big")
        content += b"\x71\xb0\0\0" * (k % other_every == 0)
    path.write_bytes(content)
    return path


def fit_t3r(hits):
    """Give hits an FToA that the four bits of a t3r can hold."""
    hits["ftoa"] = hits["ftoa"] % 16 + -(hits["index"].astype(int) % 256 // 2) % 16
    return hits


def clog(path, frames):
    """Write frames, which are lists of clusters, which are lists of (x, y, value[, toa])."""
    text, idx = "", b""
    for k, clusters in enumerate(frames):
        idx += struct.pack("<q", len(text))
        text += "\n" * (k > 0) + f"Frame {k + 1} ({EPOCH + 0.5 * k:.6f}, 0.400000 s)\n"
        text += "".join(
            "".join(f"{list(pixel)} " for pixel in cluster) + "\n" for cluster in clusters
        )
    path.write_bytes(text.encode())
    Path(f"{path}.idx").write_bytes(idx)
    return path


def bmf(path, frames, offset=6):
    code = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"].index(frames.dtype.str[1:])
    header = struct.pack("<IIIB", frames.shape[2], frames.shape[1], offset, code)
    path.write_bytes(header + b"".join(b"\xee" * offset + frame.tobytes() for frame in frames))
    Path(f"{path}.info").write_text(
        "[File Meta Data]\nAcq time:0.001\nChipboardID:G03-W0259\nDACs:10 100 255\nHV:-450\n"
        "Interface:AdvaPIX\nMpx type:2\nPixet version:1.8\nStart time:1704813831.633\n"
        "Start time (string):Tue Jan  9 16:23:51.633000 2024\nTimepix clock:50\n"
    )
    return path


def amf(path, tiles, grid, chips, angles, version=2):
    """Write tiles, as (frame, chip, y, x), on a grid of (rows, columns)."""
    before, after = 16, 4 * (version - 1)
    header = b"AMF" + struct.pack("<BII", version, tiles.shape[1], before)
    header += struct.pack("<I", after) * (version - 1) + struct.pack("<II", grid[1], grid[0])
    header += bytes(chips).ljust(256, b"\0") + bytes(angles).ljust(256, b"\0")
    data = b"".join(
        b"\xee" * before + tile.tobytes() + b"\xdd" * after for f in tiles for tile in f
    )
    path.write_bytes(header.ljust(1000, b"\0") + data[8 * (version == 1) :])
    return path


def hdf5(path, main, subframes=None, group=""):
    def fill(node, frame, number):
        node.create_dataset("Data", data=frame.ravel(), compression="gzip")
        node["Height"], node["Width"] = ([np.uint32(side)] for side in frame.shape)
        node["AcqTime"], node["StartTime"] = [0.4], [EPOCH + 0.5 * number]
        node["MetaData/ChipboardID"] = np.array(b"I08-W0060", "S10")
        node["MetaData/DACs"] = np.array([16, 8, 128], np.uint16)

    with h5py.File(path, "a") as root:
        for number, frame in enumerate(main):
            node = root.create_group(f"{group}/Frame_{number}")
            fill(node, frame, number)
            for name, frames in (subframes or {}).items():
                fill(node.create_group(f"SubFrames/{name}"), frames[number], number)
    return path


def random_calibration(random, chips=1):
    """Return a, b, c and t, as (4, chip, y, x)."""
    spread = np.round(random.random((4, chips, 256, 256)), 3)
    return np.round(np.array([1.5, 25, 200, 2]).reshape(4, 1, 1, 1) * (1 + spread / 4), 5)


def device_xml(path, calibration, grid=(1, 1), chips=(0,), angles=(0,)):
    text = (
        f"<Layout><Angles>{' '.join(map(str, angles))}</Angles><Chips>{' '.join(map(str, chips))}"
    )
    text += f"</Chips><Width>{grid[1]}</Width><Height>{grid[0]}</Height></Layout>"
    for k in range(calibration.shape[1]):
        encoded = (base64.b64encode(matrix.tobytes()).decode() for matrix in calibration[:, k])
        body = "".join(
            f"<calib{c}>{data}</calib{c}>" for c, data in zip("abct", encoded, strict=True)
        )
        text += f"<I{8 + k:02}-W0060>{body}</I{8 + k:02}-W0060>"
    path.write_text(f'<?xml version="1.0" encoding="UTF-8"?>\n<xml>{text}</xml>')
    return path


def energy(tot, a, b, c, t):
    """Solve ToT = aE + b - c / (E - t) for its larger root, as a general quadratic."""
    linear, constant = b - a * t - tot, (tot - b) * t - c
    return (-linear + np.sqrt(linear**2 - 4 * a * constant)) / (2 * a)
