"""Realistic input files, made on first use."""

import struct
from itertools import pairwise

import dask.array as da
import numpy as np

from rsciio_detectors import den, read_events, ripple, write_events
from rsciio_detectors.timepix import frames as timepix_frames
from tests.support import tpx4_files

SIDE = 4096
PULSE = 666_667
"""From one trigger to the next, in the 25 ns of a ToA."""


class Inputs:
    """Each method returns the path of a file of the size asked for."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder

    def _made(self, name, make):
        path = self.folder / name
        if not path.exists():
            make(path, np.random.default_rng(0))
        return path

    def eer(self, frames):
        """Return a movie with 0.017 events per pixel and frame."""

        def pieces(random):
            for frame in range(frames):
                pixels = np.cumsum(random.geometric(0.017, int(0.018 * SIDE**2))) - 1
                y, x = np.divmod(pixels[pixels < SIDE**2], SIDE)
                fine = random.integers(0, 4, (2, len(y)))
                yield {"frame": np.full(len(y), frame), "y": 4 * y + fine[0], "x": 4 * x + fine[1]}

        def make(path, random):
            write_events(path, pieces(random), frame_shape=(SIDE, SIDE), upsampling=4)

        return self._made(f"{frames}.eer", make)

    def tilt_series(self, tilts):
        """Return an mdoc whose movies, of 120 frames, are all links to one."""

        def make(path, random):
            sections = []
            for number in range(tilts):
                movie = path.with_name(f"{path.stem}-{number}.eer")
                movie.hardlink_to(self.eer(120))
                items = f"TiltAngle = {2 * number - tilts}\nSubFramePath = {movie.name}"
                sections.append(f"[ZValue = {number}]\n{items}\n")
            path.write_text("\n".join(sections))

        return self._made(f"{tilts}-tilts.mdoc", make)

    def deep(self, frames):
        """Return frames with 100,000 puddles of 3 x 3 pixels each, in no order."""

        def pieces(random):
            down, across = np.divmod(np.arange(9), 3)
            shares = np.exp(-((down - 1) ** 2) - (across - 1) ** 2)
            for frame in range(frames):
                y, x = random.integers(0, SIDE - 2, (2, 100_000, 1))
                values = (
                    random.gamma(3, 200, (100_000, 1))
                    * shares
                    * random.uniform(0.6, 1.4, (100_000, 9))
                )
                yield {
                    "frame": np.full(values.size, frame),
                    "cluster": np.arange(values.size) // 9,
                    "y": (y + down).ravel(),
                    "x": (x + across).ravel(),
                    "value": values.clip(1, 4095).astype(int).ravel(),
                }

        def make(path, random):
            write_events(path, pieces(random), frame_shape=(SIDE, SIDE), bit_depth=12)

        return self._made(f"{frames}.deep", make)

    def hits(self, millions, extension, ticks_per_million=400_000_000):
        """Return particles of 4 hits each, out of order by up to 409.6 µs."""

        def pieces(random):
            for start in range(0, millions * ticks_per_million, ticks_per_million):
                y, x = random.integers(0, 255, (2, 250_000, 1))
                toa = (
                    start
                    + random.integers(2, ticks_per_million - 3, (250_000, 1))
                    + random.integers(0, 3, (250_000, 4))
                )
                order = np.argsort(toa.ravel() + random.integers(0, 16384, toa.size))
                columns = {
                    "y": y + np.array([0, 0, 1, 1]),
                    "x": x + np.array([0, 1, 0, 1]),
                    "toa": toa,
                }
                yield {name: values.ravel()[order] for name, values in columns.items()} | {
                    "ftoa": random.integers(0, 32, toa.size),
                    "tot": random.gamma(2, 20, toa.size).astype(int) + 1,
                }

        name = f"{millions}M-{ticks_per_million}.{extension}"
        return self._made(name, lambda path, random: write_events(path, pieces(random)))

    def scan(self, millions=21):
        """Return hits over 512 x 512 positions of 10 µs."""
        return self.hits(millions, "t3p", 512 * 512 * 400 // millions)

    def tpx4(self, millions):
        """Return a Timepix4 stream of random hits, in chunks as short as those of a real file."""

        def make(path, random):
            with open(path, "wb") as handle:
                for part in range(10 * millions):
                    duration = 100 * tpx4_files.HEARTBEAT_PERIOD
                    hits = tpx4_files.random_hits(random, 100_000, duration, part * duration)
                    handle.writelines(tpx4_files.chunks_of(hits, longest=15))

        return self._made(f"{millions}.tpx4", make)

    def tpx3(self, millions):
        """Return the hits of `hits` as a stream of one chip, with triggers at 60 Hz."""

        def words_of(hits):
            y, x, toa, tot = (hits[name].astype(np.uint64) for name in ("y", "x", "toa", "tot"))
            address = x // 2 << 9 | y // 4 << 3 | x % 2 << 2 | y % 4
            ftoa = hits["ftoa"].astype(np.uint64) % 16
            return (
                0xB << 60
                | address << 44
                | toa % 2**14 << 30
                | tot << 20
                | ftoa << 16
                | toa >> 14 & 0xFFFF
            )

        def make(path, random):
            hits = read_events(self.hits(millions, "t3p", 4_000_000))
            pulse = hits["toa"] // PULSE
            order = np.argsort(pulse, kind="stable")
            words, edges = (
                words_of(hits)[order],
                np.searchsorted(pulse[order], range(pulse.max() + 2)),
            )
            with open(path, "wb") as handle:
                for number, (first, stop) in enumerate(pairwise(edges)):
                    trigger = 0x6F << 56 | number % 4096 << 44 | 8 * PULSE * number << 9 | 1 << 5
                    own = np.append(np.uint64(trigger), words[first:stop])
                    for chunk in np.split(own, range(2000, len(own), 2000)):
                        handle.write(
                            struct.pack("<4sHH", b"TPX3", 0, chunk.nbytes) + chunk.tobytes()
                        )

        return self._made(f"{millions}M.tpx3", make)

    def patterns(self):
        """Return a DEN stack of 3,000 frames of 256 x 256 counts."""

        def make(path, random):
            data = da.random.default_rng(0).integers(
                0, 99, (3000, 256, 256), np.uint16, chunks=(200, -1, -1)
            )
            den.file_writer(path, {"data": data}, sidecar=False)

        return self._made("patterns.den", make)

    def clog(self, millions):
        def make(path, random):
            from rsciio_detectors import iter_events

            def pieces():
                for hits in iter_events(self.hits(millions, "t3p"), clusters=True):
                    yield hits | {"frame": hits["cluster"] // 100, "value": hits["tot"]}

            kept = ("frame", "cluster", "y", "x", "value")
            write_events(path, ({name: piece[name] for name in kept} for piece in pieces()))

        return self._made(f"{millions}M.clog", make)

    def pmf(self, frames, sparse=False):
        """Return text frames: counts of up to three digits, or if sparse a few hits each."""

        def make(path, random):
            shape, source = (frames, 256, 256), da.random.default_rng(0)
            if sparse:
                data = da.tile(
                    da.from_array(random.random((500, 256, 256)) < 3e-4), (frames // 500, 1, 1)
                )
            else:
                data = source.poisson(random.gamma(1, 30, shape[1:]), shape, chunks=(200, -1, -1))
            axes = [{"navigate": True, "units": "s", "scale": 0.1}, {}, {}]
            detector = {
                "model": "MiniPIX",
                "serial_number": "I08-W0060",
                "exposure_per_frame": 0.09,
            }
            metadata = {
                "General": {"date": "2024-01-09", "time": "15:12:18", "time_zone": "+01:00"},
                "Acquisition_instrument": {
                    "Detector": detector | {"bias_voltage": 80, "threshold": 5}
                },
            }
            signal = {"data": data.astype(np.int16), "axes": axes, "metadata": metadata}
            timepix_frames.file_writer(path, signal, sparse=sparse, sidecar=False)

        return self._made(f"{frames}{'-sparse' * sparse}.pmf", make)

    def map_by_image(self, megabytes):
        """Return an X-ray map of 2,048 channels as Oxford's programs store it, image by image."""

        def make(path, random):
            shape = (2048, megabytes * 10**6 // (2 * 512 * 2048), 512)
            data = da.random.default_rng(0).integers(0, 99, shape, np.uint16, chunks=(16, -1, -1))
            ripple.file_writer(path, {"data": data}, sidecar=False)

        return self._made(f"{megabytes}MB-by-image.rpl", make)

    def raw(self, megabytes, extension):
        """Return a spectrum image as Ripple, or the same bytes as a DEN volume."""

        def make(path, random):
            shape = (megabytes * 10**6 // (2 * 300 * 2048), 300, 2048)
            data = da.random.default_rng(0).integers(0, 99, shape, np.uint16, chunks=(20, -1, -1))
            axes = [{"navigate": True}, {"navigate": extension == "rpl"}, {}]
            (ripple if extension == "rpl" else den).file_writer(
                path, {"data": data, "axes": axes}, sidecar=False
            )

        return self._made(f"{megabytes}MB.{extension}", make)
