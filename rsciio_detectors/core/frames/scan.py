"""Frames laid over each other: repeated scans, positions left out, and a long last fraction."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..types import Array
from .ranges import Groups
from .source import FrameSource, Pixels, frame_index


def arranged(source: FrameSource, groups: Groups) -> FrameSource:
    """Return the frames of one scan, with any repeats laid over them."""
    length = groups.scan_frames
    starts = range(groups.start, groups.stop, length)
    scans = [source.take(slice(start, start + length)) for start in starts]
    if groups.extra:
        whole = length - groups.extra
        index = frame_index(np.zeros(whole), 0, frames=1)
        index["frames"][-1] += groups.extra
        fields: Any = {"path": source.path, "shape": source.shape, "shared": source.shared}
        frames = replace(scans[0], shared=None)
        dtype, most = source.sum_type(1 + groups.extra), 2 + groups.extra // groups.size
        return _Merged(index=index, dtype=dtype, frames=frames, most=most, **fields)
    if groups.repeats == 1 and groups.left_out is None:
        return scans[0]
    return _Overlaid(
        path=source.path,
        index=frame_index(np.zeros(length), 0, used=groups.used()),
        shape=source.shape,
        dtype=source.sum_type(groups.repeats),
        shared=source.shared,
        scans=tuple(replace(scan, shared=None) for scan in scans),
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class _Overlaid(FrameSource):
    """Sources of equal length, summed frame by frame. A frame that is not ``used`` stays empty."""

    scans: tuple[FrameSource, ...]

    def _scans(self, rows: Any) -> Iterator[FrameSource]:
        return (replace(scan, shared=self.shared).take(rows) for scan in self.scans)

    def _parts(self, slots: Array) -> Iterator[tuple[FrameSource, Array]]:
        """Yield the frames that are used, a few at a time, with their slots."""
        rows = np.flatnonzero(self.index["used"])
        for scan in self._scans(rows) if len(rows) else ():
            for first, batch in scan.batches():
                yield batch, slots[rows[first : first + len(batch)]]

    def take(self, rows: Any) -> Self:
        scans = tuple(replace(scan, shared=None) for scan in self._scans(rows))
        return replace(self, index=self.index[rows].copy(), scans=scans)

    def stored_bytes(self) -> Array:
        return np.where(self.index["used"], sum(scan.stored_bytes() for scan in self.scans), 0)

    def costs(self) -> Array:
        return np.where(self.index["used"], sum(scan.costs() for scan in self.scans), 1)

    def navigator_values(self) -> tuple[str, Array] | None:
        figures = [figure for scan in self.scans if (figure := scan.navigator_values())]
        if not figures:
            return None
        return figures[0][0], np.where(self.index["used"], sum(values for _, values in figures), 0)

    def sum_type(self, terms: int) -> np.dtype[Any]:
        return self.scans[0].sum_type(terms * len(self.scans))

    def add_to(self, out: Array, slots: Array) -> None:
        for part, own in self._parts(slots):
            part.add_to(out, own)

    def listed(self, slots: Array) -> Iterator[Pixels]:
        for part, own in self._parts(slots):
            yield from part.listed(own)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Merged(FrameSource):
    """Each row of the index is the sum of so many ``frames`` of a source, which is mostly one."""

    frames: FrameSource
    most: int
    """How many times as many frames the last group has as the others, rounded up."""

    @property
    def _frames(self) -> FrameSource:
        return replace(self.frames, shared=self.shared)

    def _summed(self, values: Array) -> Array:
        counts = self.index["frames"]
        return np.add.reduceat(values, np.cumsum(counts) - counts)

    def take(self, rows: Any) -> Self:
        chosen = np.zeros(len(self), bool)
        chosen[rows] = True
        frames = self._frames.take(np.flatnonzero(chosen.repeat(self.index["frames"])))
        return replace(self, index=self.index[rows].copy(), frames=replace(frames, shared=None))

    def stored_bytes(self) -> Array:
        return self._summed(self.frames.stored_bytes())

    def costs(self) -> Array:
        return self._summed(self.frames.costs())

    def navigator_values(self) -> tuple[str, Array] | None:
        figure = self.frames.navigator_values()
        return figure and (figure[0], self._summed(figure[1]))

    def sum_type(self, terms: int) -> np.dtype[Any]:
        return self.frames.sum_type(terms * self.most)

    def add_to(self, out: Array, slots: Array) -> None:
        self._frames.add_to(out, slots.repeat(self.index["frames"]))

    def listed(self, slots: Array) -> Iterator[Pixels]:
        return self._frames.listed(slots.repeat(self.index["frames"]))
