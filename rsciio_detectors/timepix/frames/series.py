"""The frames of a numbered series of files as one source."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...core.events.columns import runs_of
from ...core.frames.source import FrameSource, Pixels, frame_index
from ...core.io.errors import FormatError
from ...core.types import Array
from ..pixet.items import Items
from ..pixet.subframes import Subframe


@dataclass(frozen=True, kw_only=True, eq=False)
class _Series(FrameSource):
    """Each row of the index names a part, and a frame of it."""

    parts: dict[int, FrameSource]

    def take(self, rows: Any) -> Self:
        index = self.index[rows].copy()
        parts = {}
        for number, span in _spans(index):
            parts[number] = self.parts[number].take(index["row"][span])
            index["row"][span] = np.arange(len(parts[number]))
        return replace(self, index=index, parts=parts)

    def costs(self) -> Array:
        return np.concatenate([part.costs() for part in self.parts.values()])

    def navigator_values(self) -> tuple[str, Array] | None:
        found = [figure for part in self.parts.values() if (figure := part.navigator_values())]
        if len(found) < len(self.parts):
            return None
        return found[0][0], np.concatenate([values for _, values in found])

    @property
    def is_sparse(self) -> bool:  # type: ignore[override]
        return all(part.is_sparse for part in self.parts.values())

    def listed(self, slots: Array) -> Iterator[Pixels]:
        for number, span in _spans(self.index):
            yield from self.parts[number].listed(slots[span])

    def put(self, out: Array) -> None:
        for number, span in _spans(self.index):
            self.parts[number].put(out[span])

    def add_to(self, out: Array, slots: Array) -> None:
        for number, span in _spans(self.index):
            self.parts[number].add_to(out, slots[span])


def _spans(index: Array) -> list[tuple[int, slice]]:
    edges = [*runs_of(index["part"])[1].tolist(), len(index)]
    return [(int(index["part"][span.start]), span) for span in map(slice, edges, edges[1:])]


def gathered(files: list[list[Subframe]]) -> list[Subframe]:
    """Join the subframes of several files, name by name."""

    def outline(subframes: list[Subframe]) -> list[Any]:
        return [(subframe.name, subframe.source.shape) for subframe in subframes]

    for subframes in files:
        if outline(subframes) != outline(files[0]):
            cause = f"it holds {outline(subframes)}, and the series began with {outline(files[0])}"
            raise FormatError(subframes[0].source.path, cause)
    return [_joined(list(parts)) for parts in zip(*files, strict=True)]


def _joined(parts: list[Subframe]) -> Subframe:
    sources = [part.source for part in parts]
    stored = np.concatenate([source.stored_bytes() for source in sources])
    index = frame_index(
        np.zeros_like(stored),
        stored,
        part=np.repeat(np.arange(len(parts)), list(map(len, sources))),
        row=np.concatenate([np.arange(len(source)) for source in sources]),
    )
    source = _Series(
        path=sources[0].path,
        index=index,
        shape=sources[0].shape,
        dtype=np.result_type(*{source.dtype for source in sources}),
        parts=dict(enumerate(sources)),
    )
    items = Items.joined([part.items for part in parts], source.path)
    known = [part.intact for part in parts if part.intact is not None]
    intact = np.concatenate(known) if known else None
    return replace(parts[0], source=source, items=items, intact=intact)
