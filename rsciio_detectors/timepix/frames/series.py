"""The frames of a numbered series of files as one source."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from ...core.events.columns import find_runs
from ...core.frames.source import FrameSource, Pixels, frame_index
from ...core.io.errors import FormatError
from ...core.types import Array
from ..pixet.items import Items
from ..pixet.subframes import Subframe


@dataclass(frozen=True, kw_only=True, eq=False)
class _Series(FrameSource):
    """The index has the number of each frame's ``file``, and its ``row`` in that file's source."""

    sources: dict[int, FrameSource]
    """By the number of the file. Together they hold exactly the frames of the index."""

    def take(self, rows: Array | slice | list[int]) -> Self:
        index = self.index[rows].copy()
        sources = {}
        for number, span in _split_by_file(index):
            sources[number] = self.sources[number].take(index["row"][span])
            index["row"][span] = np.arange(len(sources[number]))
        return replace(self, index=index, sources=sources)

    def costs(self) -> Array:
        return np.concatenate([source.costs() for source in self.sources.values()])

    def navigator_values(self) -> tuple[str, Array] | None:
        names = []
        values = []
        for source in self.sources.values():
            figure = source.navigator_values()
            if figure is None:
                return None
            name, values_of_file = figure
            names.append(name)
            values.append(values_of_file)
        return names[0], np.concatenate(values)

    @property
    def is_sparse(self) -> bool:  # type: ignore[override]
        return all(source.is_sparse for source in self.sources.values())

    def listed(self, slots: Array) -> Iterator[Pixels]:
        for number, span in _split_by_file(self.index):
            yield from self.sources[number].listed(slots[span])

    def put(self, out: Array) -> None:
        for number, span in _split_by_file(self.index):
            self.sources[number].put(out[span])

    def add_to(self, out: Array, slots: Array) -> None:
        for number, span in _split_by_file(self.index):
            self.sources[number].add_to(out, slots[span])


def _split_by_file(index: Array) -> Iterator[tuple[int, slice]]:
    """Yield the number of each file in the index of a series, with the span of its rows."""
    firsts = find_runs(index["file"]).firsts.tolist()
    for start, stop in pairwise([*firsts, len(index)]):
        yield int(index["file"][start]), slice(start, stop)


def join_series(files: list[list[Subframe]]) -> list[Subframe]:
    """Join the subframes of several files, name by name. Names and shapes must agree."""
    expected = _list_names_and_shapes(files[0])
    for subframes in files:
        found = _list_names_and_shapes(subframes)
        if found != expected:
            cause = f"it holds {found}, and the series began with {expected}"
            raise FormatError(subframes[0].source.path, cause)
    return [_join_subframes(namesakes) for namesakes in zip(*files, strict=True)]


def _list_names_and_shapes(subframes: list[Subframe]) -> list[tuple[str | None, tuple[int, ...]]]:
    return [(subframe.name, subframe.source.shape) for subframe in subframes]


def _join_subframes(subframes: tuple[Subframe, ...]) -> Subframe:
    """Return one subframe with all the frames, given the same subframe of each file."""
    sources = [subframe.source for subframe in subframes]
    counts = [len(source) for source in sources]
    stored_bytes = np.concatenate([source.stored_bytes() for source in sources])
    # Each file's source has the offsets, so the starts and stops here only give the sizes.
    index = frame_index(
        starts=np.zeros_like(stored_bytes),
        stops=stored_bytes,
        file=np.repeat(np.arange(len(sources)), counts),
        row=np.concatenate([np.arange(count) for count in counts]),
    )
    series = _Series(
        path=sources[0].path,
        index=index,
        shape=sources[0].shape,
        dtype=np.result_type(*{source.dtype for source in sources}),
        sources=dict(enumerate(sources)),
    )
    items = Items.joined([subframe.items for subframe in subframes], series.path)
    salvaged = [subframe.intact for subframe in subframes if subframe.intact is not None]
    intact = np.concatenate(salvaged) if salvaged else None
    return replace(subframes[0], source=series, items=items, intact=intact)
