"""The frames of a movie as a source of events."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..core.events.columns import concatenate, runs_of
from ..core.events.source import FramedEvents, Measure, Wanted
from ..core.io.errors import FormatError, warn
from ..core.io.files import DataFile
from ..core.io.limits import MiB
from ..core.types import Array, Columns

_BAND_BYTES = 128 * 1024
_TRIAL_BYTES = 8 * MiB
_TRIAL_FRAMES = 256


class Coding(NamedTuple):
    """The bits of a run, and of an event's position within its pixel."""

    run: int
    x: int
    y: int


def movie_index(frames: int, strips: int) -> Array:
    """Return an empty table of frames. A frame with fewer strips has empty ones."""
    scalars = [(name, np.int64) for name in ("number", "rows_per_strip")]
    lists = [
        ("coding", np.uint8, 3),
        ("starts", np.int64, (strips,)),
        ("sizes", np.int64, (strips,)),
    ]
    return np.zeros(frames, [*scalars, *lists])


@dataclass(frozen=True, kw_only=True, eq=False)
class EERFrames(FramedEvents):
    """Run-length coded frames, whose events are given on a grid of the detector's fineness."""

    file: DataFile
    padded_escapes: bool = False
    """Whether four unused bits follow an escape, as in one dialect of compression 65000."""
    separate_strips: bool = False
    """Whether each strip is a stream of its own."""

    batch_bytes: ClassVar[int] = 14 * MiB
    counted: ClassVar[str] = "Electrons"

    @property
    def shape(self) -> tuple[int, ...]:
        """The height and width of the grid."""
        return self.detector.grid(self.detector.fineness)

    def pixel_bounds(self, weight: Measure | None, counting: bool) -> tuple[Any, int]:
        return np.uint8, 1

    def stored_bytes(self) -> Array:
        sizes: Array = self.index["sizes"].sum(1)
        return sizes

    def upsampled(self, factor: int) -> Self:
        """Return the frames on a finer grid."""
        depths = self.index["coding"][:, 1:]
        if factor > 1 and depths.max() > 2:
            cause = "readers disagree on sub-pixel depths of 3 or more bits: use upsampling=1"
            raise FormatError(self.path, cause)
        if factor > 2 ** int(depths.min()):
            cause = (
                f"its sub-pixel bits allow upsampling up to {2 ** int(depths.min())}, not {factor}"
            )
            raise FormatError(self.path, cause)
        return replace(self, detector=replace(self.detector, fineness=factor))

    def add_to(self, out: Array, slots: Array) -> None:
        """Add whole frames, without listing most of their events."""
        for rows, part in self._by_coding():
            data, streams = part._streams()
            part._add_bulk(data, streams, out, slots[rows])
            counts, y, x = part._finish(data, streams)
            places = np.repeat(slots[rows] * self.shape[0], counts) + y
            np.add.at(out.reshape(-1), places * self.shape[1] + x, out.dtype.type(1))

    def _add_bulk(self, data: Array, streams: Array, out: Array, slots: Array) -> None:
        """Add most events the quick way, if the frames are many and large enough for it."""
        from ..core.jit import reciprocal
        from . import kernels

        table, pixels = streams.reshape(-1, streams.shape[2]), math.prod(self.detector.shape)
        lengths = tuple(map(int, self._lengths))
        if len(table) < kernels.LANES or pixels < 2 * kernels.bulk_margin(*lengths[:2]):
            return
        streams[..., kernels.BASE] = slots[:, None] * pixels
        factor, width, grid = self.detector.fineness, self.detector.shape[1], None
        if factor > 1:
            y, x = self._within_pixel()
            offsets, row_step = y * self.shape[1] + x, (factor - 1) * factor * width
            grid = (
                np.uint64(factor),
                reciprocal(width),
                np.uint64(row_step),
                offsets.astype(np.uint64),
            )
        band, ready = _BAND_BYTES // (out.itemsize * factor**2), np.empty(len(table), np.uint64)
        kernels.bulk_adder(*lengths)(data, table, pixels, band, grid, ready, out.reshape(-1))

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        if wanted <= {"frame", "pixel"}:
            return concatenate([part._pixels() for _, part in self._by_coding()])
        found = [part._finish(*part._streams()) for _, part in self._by_coding()]
        counts, y, x = (np.concatenate(column) for column in zip(*found, strict=True))
        return {"frame": np.repeat(self.index["number"], counts), "y": y, "x": x}

    def _pixels(self) -> Columns:
        data, streams = self._streams()
        counts, pixels, _ = self._list(data, streams)
        self._require_intact(streams)
        return {"frame": np.repeat(self.index["number"], counts), "pixel": pixels}

    def check(self) -> None:
        for _, part in self._by_coding():
            data, streams = part._streams()
            part._list(data, streams)
            part._require_intact(streams)

    def in_its_dialect(self) -> Self:
        """Return the source with the dialect in which frames end where their data end."""
        escapes = (False, True) if (self.index["coding"] == (8, 2, 2)).all() else (False,)
        layouts = (False, True) if self.index["sizes"].shape[1] > 1 else (False,)
        candidates = [
            replace(self, padded_escapes=padded, separate_strips=separate)
            for separate in layouts
            for padded in escapes
        ]
        trials = min(_TRIAL_FRAMES, 1 + int((np.cumsum(self.stored_bytes()) < _TRIAL_BYTES).sum()))
        disputed = False
        for k in range(min(len(self), trials)):
            if len(candidates) == 1:
                break
            results = [source.take(slice(k, k + 1))._trial() for source in candidates]
            if best := max(score for score, _ in results):
                candidates = [c for c, r in zip(candidates, results, strict=True) if r[0] == best]
                disputed |= len({events for score, events in results if score == best}) > 1
        if disputed and len(candidates) > 1:
            warn("the frames are valid in two dialects, and are read in the vendor's")
        return candidates[0]

    def _trial(self) -> tuple[int, bytes]:
        """Score one frame: 0 if damaged, 2 if only zeros follow its end. Give its pixels too."""
        from .kernels import BIT, LAST_BIT, LAST_PIXEL, PIXEL

        data, streams = self._streams()
        pixels = self._list(data, streams)[1]
        if (streams[..., PIXEL] != streams[..., LAST_PIXEL]).any():
            return 0, b""
        tails = (data[int(s[BIT] + 7) // 8 : int(s[LAST_BIT]) // 8] for s in streams[0])
        return 1 if any(tail.any() for tail in tails) else 2, pixels.tobytes()

    def _by_coding(self) -> list[tuple[slice, Self]]:
        edges = [*runs_of(*self.index["coding"].T)[1].tolist(), len(self)]
        return [(rows, self.take(rows)) for rows in map(slice, edges, edges[1:])]

    @property
    def _coding(self) -> Coding:
        return Coding(*self.index["coding"][0].tolist())

    @property
    def _lengths(self) -> tuple[np.uint64, ...]:
        """The bits of a run, of an event and of an escape."""
        run = self._coding.run
        return tuple(
            map(np.uint64, (run, sum(self._coding), run + 4 if self.padded_escapes else run))
        )

    def _within_pixel(self) -> tuple[Array, Array]:
        """Return the sub-pixel row and column by code."""
        _, x_bits, y_bits = self._coding
        codes = np.arange(2 ** (x_bits + y_bits), dtype=np.int32)
        # A field is signed, from the pixel's centre: inverting its top bit counts from the edge.
        y, x = (
            ((field ^ (2**bits >> 1)) * self.detector.fineness) >> bits
            for field, bits in ((codes >> x_bits, y_bits), (codes % 2**x_bits, x_bits))
        )
        return y, x

    def _streams(self) -> tuple[Array, Array]:
        """Read the frames. Return their bytes, and their streams as (frame, strip, field)."""
        from .kernels import BIT, LAST_BIT, LAST_PIXEL, PIXEL

        starts, sizes = self.index["starts"].ravel(), self.index["sizes"]
        data = self.file.joined(starts, starts + sizes.ravel(), reuse=True)
        if not self.separate_strips:
            sizes = sizes.sum(1, keepdims=True)
        streams = np.zeros((*sizes.shape, 5), np.uint64)
        ends = np.cumsum(sizes).reshape(sizes.shape)
        streams[..., BIT], streams[..., LAST_BIT] = 8 * (ends - sizes), 8 * ends
        height, width = self.detector.shape
        rows = np.minimum(height, self.index["rows_per_strip"][:, None] * np.arange(sizes.shape[1]))
        streams[..., PIXEL] = rows * width
        streams[:, :-1, LAST_PIXEL] = streams[:, 1:, PIXEL]
        streams[:, -1, LAST_PIXEL] = height * width
        return data, streams

    def _list(self, data: Array, streams: Array) -> tuple[Array, Array, Array]:
        """Run the streams to their ends. Return the events per frame, their pixels and codes."""
        from . import kernels

        table = streams.reshape(-1, streams.shape[2])
        bit, last_bit, pixel, last_pixel, _ = table.astype(np.int64).T
        room = int(np.minimum((last_bit - bit) // sum(self._coding), last_pixel - pixel).sum()) + 1
        pixels, codes = np.empty(room, np.int32), np.empty(room, np.uint16)
        counts = np.empty(len(table), np.int64)
        total = kernels.list_events(data, table, self._lengths, pixels, codes, counts)
        return counts.reshape(len(self), -1).sum(1), pixels[:total], codes[:total]

    def _finish(self, data: Array, streams: Array) -> tuple[Array, Array, Array]:
        """Return the number of events left in each frame, with their rows and columns."""
        counts, pixels, codes = self._list(data, streams)
        self._require_intact(streams)
        y = pixels // self.detector.shape[1]
        x = pixels - y * self.detector.shape[1]
        if self.detector.fineness > 1:
            for column, within in zip((y, x), self._within_pixel(), strict=True):
                column *= self.detector.fineness
                column += within.take(codes)
        return counts, y, x

    def _require_intact(self, streams: Array) -> None:
        from .kernels import LAST_PIXEL, PIXEL

        if len(damaged := np.argwhere(streams[..., PIXEL] != streams[..., LAST_PIXEL])):
            frame, strip = damaged[0]
            pixel, last = streams[frame, strip, [PIXEL, LAST_PIXEL]]
            cause = (
                f"the frame is cut short: the data end at pixel {pixel} of {last}"
                if pixel < last
                else f"the frame is corrupt: a run leads to pixel {pixel} of {last}"
            )
            row = self.index[frame]
            raise FormatError(self.path, cause, f"frame {row['number']} (byte {row['starts'][0]})")
