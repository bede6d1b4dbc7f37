"""The frames of a movie as a source of events."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..core.events.columns import concatenate, find_runs
from ..core.events.source import FramedEvents, Measure, PixelBounds, Wanted
from ..core.frames.source import Pixels
from ..core.io.errors import FormatError, OptionError, TruncatedError
from ..core.io.files import DataFile
from ..core.io.limits import MiB
from ..core.io.scratch import scratch
from ..core.types import Array, Columns

MOST_AGREED_SUBPIXEL_BITS = 2
"""Readers disagree on what more bits than these mean."""
_ESCAPE_PADDING_BITS = 4
_STREAM_FIELDS = 5
"""From `kernels.BIT` to `kernels.BASE`."""
_BAND_BYTES = 128 * 1024
"""How much of an image is added to at a time, so that it stays in the processor's cache."""
_LISTED_EVENTS = 2**17
"""How many events are listed at a time, for the same reason."""


class Coding(NamedTuple):
    """The bits of a run, and of an event's position within its pixel."""

    run: int
    x: int
    y: int


CODING_8_BITS = Coding(run=8, x=2, y=2)
CODING_7_BITS = Coding(run=7, x=2, y=2)


class _Streams(NamedTuple):
    """Frames that have been read, and how far each of their bitstreams is decoded."""

    data: Array
    states: Array
    """As (frame, strip, field), with the fields that `kernels` names. The kernels advance them."""

    @property
    def table(self) -> Array:
        """A view of the states with a row for each stream, as the kernels take them."""
        return self.states.reshape(-1, _STREAM_FIELDS)


class _Events(NamedTuple):
    """Decoded events: how many each frame has, their flat pixels, and their sub-pixel codes."""

    counts: Array
    pixels: Array
    codes: Array


class _Positions(NamedTuple):
    """Decoded events: how many each frame has, and their rows and columns on the grid."""

    counts: Array
    y: Array
    x: Array


def allocate_index(frames: int, strips: int) -> Array:
    """Return a zeroed table of frames. A frame with fewer strips has empty ones."""
    fields = [
        ("number", np.int64),
        ("rows_per_strip", np.int64),
        ("coding", np.uint8, len(Coding._fields)),
        ("starts", np.int64, (strips,)),
        ("sizes", np.int64, (strips,)),
    ]
    return np.zeros(frames, fields)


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

    def pixel_bounds(self, weight: Measure | None, counting: bool) -> PixelBounds:
        return PixelBounds(np.uint8, peak=1)

    def stored_bytes(self) -> Array:
        sizes: Array = self.index["sizes"].sum(axis=1)
        return sizes

    @property
    def subpixels(self) -> int:
        subpixel_bits = self.index["coding"][:, 1:]
        if subpixel_bits.max() > MOST_AGREED_SUBPIXEL_BITS:
            return 1
        return 1 << int(subpixel_bits.min())

    @property
    def has_finer_positions(self) -> bool:
        return 1 << int(self.index["coding"][:, 1:].max()) > self.subpixels

    def upsample(self, factor: int) -> Self:
        """Return the frames on a grid that is `factor` times finer than the sensor's."""
        subpixel_bits = self.index["coding"][:, 1:]
        if factor > 1 and subpixel_bits.max() > MOST_AGREED_SUBPIXEL_BITS:
            cause = "readers disagree on sub-pixel depths of 3 or more bits: use upsampling=1"
            raise OptionError("upsampling", cause, self.path)
        finest = 2 ** int(subpixel_bits.min())
        if factor > finest:
            cause = f"its sub-pixel bits allow upsampling up to {finest}, not {factor}"
            raise OptionError("upsampling", cause, self.path)
        return replace(self, detector=replace(self.detector, fineness=factor))

    def add_to(self, out: Array, slots: Array) -> None:
        """Add frame k to the image ``out[slots[k]]``, without listing most of its events."""
        height, width = self.shape
        for span in self._find_coding_spans():
            batch = self.take(span)
            streams = batch.read_streams()
            batch._add_bulk(streams, out, slots[span])
            rest = batch._decode_positions(streams)
            rows = np.repeat(slots[span] * height, rest.counts) + rest.y
            np.add.at(out.reshape(-1), rows * width + rest.x, out.dtype.type(1))

    def _add_bulk(self, streams: _Streams, out: Array, slots: Array) -> None:
        """Add most events the quick way, if the frames are many and large enough for it."""
        from . import kernels

        if not self._suits_bulk(streams):
            return
        table = streams.table
        pixels = math.prod(self.detector.shape)
        streams.states[..., kernels.BASE] = slots[:, np.newaxis] * pixels
        band_pixels = _BAND_BYTES // (out.itemsize * self.detector.fineness**2)
        ready = np.empty(len(table), np.uint64)
        add_bulk = kernels.bulk_adder(*map(int, self._code_lengths))
        grid = self._describe_grid()
        add_bulk(streams.data, table, pixels, band_pixels, grid, ready, out.reshape(-1))

    def _suits_bulk(self, streams: _Streams) -> bool:
        from . import kernels

        run_bits, event_bits, _ = map(int, self._code_lengths)
        is_large = math.prod(self.detector.shape) >= 2 * kernels.bulk_margin(run_bits, event_bits)
        return is_large and len(streams.table) >= kernels.LANES

    def list_pixels(self, slots: Array) -> Iterator[Pixels]:
        for span in self._find_coding_spans():
            batch = self.take(span)
            streams = batch.read_streams()
            yield from batch._list_bulk(streams, slots[span])
            rest = batch.decode_events(streams)
            batch._require_intact(streams)
            yield Pixels(np.repeat(slots[span].astype(np.int32), rest.counts), rest.pixels, None)

    def _list_bulk(self, streams: _Streams, slots: Array) -> Iterator[Pixels]:
        """Yield most events the quick way. Several frames go through the same pixels together."""
        from . import kernels

        if not self._suits_bulk(streams):
            return
        streams.states[..., kernels.BASE] = slots[:, np.newaxis]
        table = streams.table
        ready = np.empty(len(table), np.uint64)
        event_slots, pixels = scratch("listed", 2 * _LISTED_EVENTS, np.int32).reshape(2, -1)
        list_bulk = kernels.bulk_lister(*map(int, self._code_lengths))
        while (count := list_bulk(streams.data, table, ready, event_slots, pixels)) >= 0:
            yield Pixels(event_slots[:count], pixels[:count], None)

    def _describe_grid(self) -> tuple[np.uint64, np.uint64, np.uint64, Array] | None:
        """Return what the bulk kernel needs to place events on a finer grid, if there is one."""
        from ..core.jit import reciprocal

        factor = self.detector.fineness
        if factor == 1:
            return None
        _, sensor_width = self.detector.shape
        _, grid_width = self.shape
        y, x = self._tabulate_subpixels()
        offsets = y * grid_width + x
        # Each row of the sensor is followed by this many more pixels of the grid.
        row_step = (factor - 1) * factor * sensor_width
        inverse = reciprocal(sensor_width)
        return np.uint64(factor), inverse, np.uint64(row_step), offsets.astype(np.uint64)

    def read(self, wanted: Wanted, borrow: bool = False) -> Columns:
        batches = [self.take(span) for span in self._find_coding_spans()]
        if wanted <= {"frame", "pixel"}:
            return concatenate([batch._read_pixels() for batch in batches])
        found = [batch._decode_positions(batch.read_streams()) for batch in batches]
        counts = np.concatenate([each.counts for each in found])
        return {
            "frame": np.repeat(self.index["number"], counts),
            "y": np.concatenate([each.y for each in found]),
            "x": np.concatenate([each.x for each in found]),
        }

    def _read_pixels(self) -> Columns:
        """Return the frame of each event, and its flat pixel on the sensor."""
        streams = self.read_streams()
        events = self.decode_events(streams)
        self._require_intact(streams)
        return {"frame": np.repeat(self.index["number"], events.counts), "pixel": events.pixels}

    def check(self) -> None:
        self.count_events()

    def count_events(self) -> Array:
        """Decode the frames, and return the number of events in each. Damage raises."""
        counts = np.zeros(len(self), np.int64)
        for span in self._find_coding_spans():
            batch = self.take(span)
            streams = batch.read_streams()
            counts[span] = batch.decode_events(streams).counts
            batch._require_intact(streams)
        return counts

    def _find_coding_spans(self) -> list[slice]:
        """Return the spans of frames with one coding. The methods below take one such span."""
        _, firsts = find_runs(*self.index["coding"].T)
        edges = [*firsts.tolist(), len(self)]
        return [slice(start, stop) for start, stop in pairwise(edges)]

    @property
    def _coding(self) -> Coding:
        return Coding(*self.index["coding"][0].tolist())

    @property
    def _code_lengths(self) -> tuple[np.uint64, np.uint64, np.uint64]:
        """The bits of a run, of an event and of an escape, as the kernels take them."""
        coding = self._coding
        event_bits = coding.run + coding.x + coding.y
        escape_bits = coding.run
        if self.padded_escapes:
            escape_bits += _ESCAPE_PADDING_BITS
        return np.uint64(coding.run), np.uint64(event_bits), np.uint64(escape_bits)

    def _tabulate_subpixels(self) -> tuple[Array, Array]:
        """Return, for each sub-pixel code, its row and its column of the grid within a pixel."""
        coding = self._coding
        codes = np.arange(2 ** (coding.x + coding.y), dtype=np.int32)
        y = _scale_subpixels(codes >> coding.x, coding.y, self.detector.fineness)
        x = _scale_subpixels(codes % 2**coding.x, coding.x, self.detector.fineness)
        return y, x

    def read_streams(self) -> _Streams:
        """Read the bytes of the frames, and set each stream to its first bit and pixel."""
        from .kernels import BIT, LAST_BIT, LAST_PIXEL, PIXEL

        starts = self.index["starts"].ravel()
        sizes = self.index["sizes"]
        data = self.file.joined(starts, starts + sizes.ravel(), reuse=True)
        if not self.separate_strips:
            sizes = sizes.sum(axis=1, keepdims=True)
        frames, strips = sizes.shape
        states = np.zeros((frames, strips, _STREAM_FIELDS), np.uint64)
        ends = np.cumsum(sizes).reshape(frames, strips)
        states[..., BIT] = 8 * (ends - sizes)
        states[..., LAST_BIT] = 8 * ends
        height, width = self.detector.shape
        first_rows = self.index["rows_per_strip"][:, np.newaxis] * np.arange(strips)
        states[..., PIXEL] = np.minimum(first_rows, height) * width
        # A strip ends where the next begins.
        states[:, :-1, LAST_PIXEL] = states[:, 1:, PIXEL]
        states[:, -1, LAST_PIXEL] = height * width
        return _Streams(data, states)

    def decode_events(self, streams: _Streams) -> _Events:
        """Return the events that are left in the streams, each up to its end or its damage."""
        from . import kernels

        table = streams.table
        bit, last_bit, pixel, last_pixel, _ = table.astype(np.int64).T
        event_bits = sum(self._coding)
        most_events = np.minimum((last_bit - bit) // event_bits, last_pixel - pixel)
        # The kernel writes an escape too, where the next event will go.
        room = int(most_events.sum()) + 1
        pixels = np.empty(room, np.int32)
        codes = np.empty(room, np.uint16)
        counts = np.empty(len(table), np.int64)
        total = kernels.list_events(streams.data, table, self._code_lengths, pixels, codes, counts)
        counts_by_frame = counts.reshape(len(self), -1).sum(axis=1)
        return _Events(counts_by_frame, pixels[:total], codes[:total])

    def _decode_positions(self, streams: _Streams) -> _Positions:
        """Return the events that are left in the streams, on the grid. Damage raises."""
        events = self.decode_events(streams)
        self._require_intact(streams)
        _, width = self.detector.shape
        y = events.pixels // width
        x = events.pixels - y * width
        factor = self.detector.fineness
        if factor > 1:
            subpixel_y, subpixel_x = self._tabulate_subpixels()
            y *= factor
            y += subpixel_y.take(events.codes)
            x *= factor
            x += subpixel_x.take(events.codes)
        return _Positions(events.counts, y, x)

    def _require_intact(self, streams: _Streams) -> None:
        """Raise unless each decoded stream has ended exactly at its last pixel."""
        from .kernels import LAST_PIXEL, PIXEL

        states = streams.states
        damaged = np.argwhere(states[..., PIXEL] != states[..., LAST_PIXEL])
        if not len(damaged):
            return
        frame, strip = damaged[0]
        pixel = states[frame, strip, PIXEL]
        last = states[frame, strip, LAST_PIXEL]
        row = self.index[frame]
        place = f"frame {row['number']} (byte {row['starts'][0]})"
        if pixel < last:
            cause = f"the frame is truncated: the data end at pixel {pixel} of {last}"
            raise TruncatedError(self.path, cause, place)
        cause = f"the frame is corrupt: a run length leads to pixel {pixel} of {last}"
        raise FormatError(self.path, cause, place)


def _scale_subpixels(fields: Array, bits: int, factor: int) -> Array:
    """Return stored sub-pixel positions of `bits` bits as steps of 1 / `factor` pixel."""
    # A field is signed, from the pixel's centre: inverting its top bit counts from the edge.
    top_bit = 2**bits >> 1
    from_edge = fields ^ top_bit
    steps: Array = (from_edge * factor) >> bits
    return steps
