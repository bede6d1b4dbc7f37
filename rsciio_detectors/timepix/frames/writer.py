"""Writing txt, pbf and pmf files, with their dsc and idx."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from ...core.events.writing import frames_of_images
from ...core.io import limits
from ...core.io.errors import FormatError
from ...core.io.files import companion_to_write, extension_of
from ...core.options.kinds import one_of
from ...core.options.signatures import writer
from ...core.signal.dictionary import Signal
from ...core.signal.metadata import get_item
from ...core.signal.output import Output, writing
from ...core.text import tables
from ...core.types import PathLike, Tree
from ..pixet.dsc import MATRIX, SPARSE_X, SPARSE_XY, FrameType, render_items
from ..pixet.items import Item, Items, kind_of
from ..pixet.metadata import ENERGY, items_for, quantity_of
from .sparse import IDX, record_type

_LAYOUTS = {False: MATRIX, True: SPARSE_X, "x": SPARSE_X, "xy": SPARSE_XY}
_FRAME_NAMES = {"ToT": "ToT", "iToT": "iToT", "ToA": "ToA", "ToA (ns)": "ToA", ENERGY: "Energy"}


@writer
def file_writer(
    filename: PathLike,
    signal: Tree,
    *,
    binary: bool | None = None,
    sparse: bool | Literal["x", "xy"] = False,
    sidecar: bool = True,
    progress: bool | None = None,
) -> None:
    """Write images as Pixet does, with a dsc and for several frames an idx."""
    one_of(sparse, tuple(_LAYOUTS), "sparse")
    checked = Signal.from_dict(signal, filename)
    checked.require_images(filename)
    limits.require_frame_shape(checked.frame_shape, filename)
    extension = extension_of(filename)
    binary = extension == "pbf" if binary is None else bool(binary)
    if extension == "dsc":
        raise FormatError(filename, "name the txt, pbf or pmf file; the dsc is written beside it")
    if extension == ("txt" if binary else "pbf") or (extension == "pbf" and checked.frames > 1):
        raise FormatError(filename, "a txt is text, and a pbf is one binary frame; save as pmf")

    with writing(filename, progress) as output:
        kind = FrameType(_type_name(output, checked.data), _LAYOUTS[sparse], checked.frame_shape)
        dsc_path, idx_path = (companion_to_write(filename, each) for each in ("dsc", "idx"))
        data, dsc = output.open(), output.open(dsc_path)
        idx = output.open(idx_path) if checked.frames > 1 else None
        if idx is None:
            output.remove(idx_path)
        dsc.write(f"{'B' if binary else 'A'}{checked.frames:09}\n".encode())
        encode = _matrices if kind.layout == MATRIX else _lists
        frames = zip(
            encode(output, checked.data, kind, binary),
            render_items(_items(checked, kind)),
            strict=True,
        )
        for number, (content, items) in enumerate(frames):
            if idx is not None and number:
                idx.write(np.array((dsc.tell(), data.tell(), 0), IDX).tobytes())
                dsc.write(b"\n")
                data.write(b"" if binary or kind.layout == MATRIX else b"#\n")
            dsc.write(f"[F{number}]\n{kind}\n{items}".encode())
            data.write(content)
        if sidecar:
            output.add_sidecar(checked, dsc_path)


def _type_name(output: Output, data: Any) -> str:
    """Return the first of Pixet's four types that holds the data exactly."""
    dtype = data.dtype
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        raise FormatError(
            output.filename, f"Pixet has no type for {dtype}; use change_dtype() first"
        )
    if dtype.kind == "f":
        return "double"
    if np.can_cast(dtype, np.int16):
        return "i16"
    if dtype.kind == "i":
        extremes = [(int(slab.min()), int(slab.max())) for slab in output.slabs(data)]
        if (lowest := min(low for low, _ in extremes)) < 0:
            if max(-lowest, *(high for _, high in extremes)) > 2**53:
                cause = "negative values need doubles, which would round these; save as den"
                raise FormatError(output.filename, cause)
            return "double"
    return "u32" if dtype.itemsize <= 4 else "u64"


def _items(signal: Signal, kind: FrameType) -> Items:
    """Return the dsc's items, with a frame name that tells the quantity where one is needed."""
    items = items_for("TimepixFrames", signal, signal.frames)
    quantity = str(get_item(signal.metadata, "Signal.quantity"))
    name = items.texts("Frame name")[0]
    implied = quantity_of(name, kind.dtype, items.take([0]).tree())
    if quantity in _FRAME_NAMES and implied != quantity:
        kept = {k: item for k, item in items.by_name.items() if k.casefold() != "frame name"}
        name = _FRAME_NAMES[quantity]
        named = Item("Frame name", kind_of(name), [name] * items.count)
        return Items(items.count, kept | {"Frame name": named})
    return items


def _matrices(output: Output, data: Any, kind: FrameType, binary: bool) -> Iterator[bytes]:
    for slab in output.slabs(data, 2):
        for frame in slab:
            values = frame.astype(kind.dtype, copy=False)
            yield values.tobytes() if binary else tables.render([values], b" ")


def _lists(output: Output, data: Any, kind: FrameType, binary: bool) -> Iterator[bytes]:
    for frames in frames_of_images(output, data):
        y, x, values = (frames.columns[name] for name in ("y", "x", "value"))
        position = [y * kind.shape[1] + x] if kind.layout == SPARSE_X else [x, y]
        columns = [*position, values.astype(kind.dtype)]
        edges = np.searchsorted(frames.columns["frame"], np.arange(frames.count + 1))
        if binary:
            content = np.rec.fromarrays(columns, record_type(kind)).tobytes()
            edges *= record_type(kind).itemsize
        else:
            content = tables.render(columns, b"\t")
            edges = tables.row_starts(content)[edges]
        yield from (content[rows] for rows in map(slice, edges.tolist(), edges[1:].tolist()))
