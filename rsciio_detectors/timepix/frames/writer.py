"""Writing txt, pbf and pmf files, with their dsc and idx."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Literal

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
from ..pixet.items import Item, Items, infer_kind
from ..pixet.metadata import ENERGY, build_items, infer_quantity
from .sparse import IDX, make_record_type

_LAYOUTS = {False: MATRIX, True: SPARSE_X, "x": SPARSE_X, "xy": SPARSE_XY}
_FRAME_NAMES = {"ToT": "ToT", "iToT": "iToT", "ToA": "ToA", "ToA (ns)": "ToA", ENERGY: "Energy"}
_LARGEST_EXACT_DOUBLE = 2**53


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
    images = Signal.from_dict(signal, filename)
    images.require_images(filename)
    limits.require_frame_shape(images.frame_shape, filename)
    if binary is None:
        binary = extension_of(filename) == "pbf"
    _require_fitting_extension(filename, images.frames, binary=binary)

    with writing(filename, progress) as output:
        kind = FrameType(_choose_type_name(output, images), _LAYOUTS[sparse], images.frame_shape)
        dsc_path = companion_to_write(filename, "dsc")
        idx_path = companion_to_write(filename, "idx")
        data = output.open()
        dsc = output.open(dsc_path)
        idx = None
        if images.frames > 1:
            idx = output.open(idx_path)
        else:
            output.remove(idx_path)  # that of an older file would be stale
        letter = "B" if binary else "A"
        dsc.write(f"{letter}{images.frames:09}\n".encode())
        encode = _encode_matrices if kind.layout == MATRIX else _encode_lists
        contents = encode(output, images, kind, binary=binary)
        item_texts = render_items(_make_items(images, kind))
        for number, (content, items) in enumerate(zip(contents, item_texts, strict=True)):
            if idx is not None and number > 0:
                entry = np.array((dsc.tell(), data.tell(), 0), IDX)
                idx.write(entry.tobytes())
                dsc.write(b"\n")
                if not binary and kind.layout != MATRIX:
                    data.write(b"#\n")
            dsc.write(f"[F{number}]\n{kind}\n{items}".encode())
            data.write(content)
        if sidecar:
            output.add_sidecar(images, dsc_path)


def _require_fitting_extension(filename: PathLike, frame_count: int, *, binary: bool) -> None:
    """Refuse a file name whose extension promises something other than what is to be written."""
    extension = extension_of(filename)
    if extension == "dsc":
        raise FormatError(filename, "name the txt, pbf or pmf file; the dsc is written beside it")
    is_wrong_txt = extension == "txt" and binary
    is_wrong_pbf = extension == "pbf" and (not binary or frame_count > 1)
    if is_wrong_txt or is_wrong_pbf:
        raise FormatError(filename, "a txt is text, and a pbf is one binary frame; save as pmf")


def _choose_type_name(output: Output, images: Signal) -> str:
    """Return the first of Pixet's four types that holds the data exactly."""
    dtype = images.data.dtype
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        cause = f"Pixet has no type for {dtype}; use change_dtype() first"
        raise FormatError(output.filename, cause)
    if dtype.kind == "f":
        return "double"
    if np.can_cast(dtype, np.int16):
        return "i16"
    if dtype.kind == "i":
        # Pixet's wider integers are unsigned, so it depends on the values.
        lowest = 0
        highest = 0
        for slab in output.slabs(images.data):
            lowest = min(lowest, int(slab.min()))
            highest = max(highest, int(slab.max()))
        if lowest < 0:
            if max(-lowest, highest) > _LARGEST_EXACT_DOUBLE:
                cause = (
                    "negative values must be saved as doubles, which would round these; save as den"
                )
                raise FormatError(output.filename, cause)
            return "double"
    return "u32" if dtype.itemsize <= 4 else "u64"


def _make_items(images: Signal, kind: FrameType) -> Items:
    """Return the dsc's items, with a frame name that tells the quantity where one is needed."""
    items = build_items("TimepixFrames", images, images.frames)
    quantity = str(get_item(images.metadata, "Signal.quantity"))
    first_name = items.texts("Frame name")[0]
    quantity_when_read = infer_quantity(first_name, kind.dtype, items.take([0]).tree())
    if quantity not in _FRAME_NAMES or quantity_when_read == quantity:
        return items
    by_name = {key: item for key, item in items.by_name.items() if key.casefold() != "frame name"}
    name = _FRAME_NAMES[quantity]
    by_name["Frame name"] = Item("Frame name", infer_kind(name), [name] * items.count)
    return Items(items.count, by_name)


def _encode_matrices(
    output: Output, images: Signal, kind: FrameType, *, binary: bool
) -> Iterator[bytes]:
    """Yield the bytes of each frame, with all its pixels."""
    for slab in output.slabs(images.data, 2):
        for frame in slab:
            values = frame.astype(kind.dtype, copy=False)
            if binary:
                yield values.tobytes()
            else:
                yield tables.render([values], separator=b" ")


def _encode_lists(
    output: Output, images: Signal, kind: FrameType, *, binary: bool
) -> Iterator[bytes]:
    """Yield the bytes of each frame, as a list of the pixels that are not zero."""
    _, width = kind.shape
    for batch in frames_of_images(output, images.data):
        x = batch.columns["x"]
        y = batch.columns["y"]
        position = [y * width + x] if kind.layout == SPARSE_X else [x, y]
        columns = [*position, batch.columns["value"].astype(kind.dtype)]
        first_rows = np.searchsorted(batch.columns["frame"], np.arange(batch.count + 1))
        if binary:
            record = make_record_type(kind)
            content = np.rec.fromarrays(columns, record).tobytes()
            edges = first_rows * record.itemsize
        else:
            content = tables.render(columns, separator=b"\t")
            edges = tables.row_starts(content)[first_rows]
        for start, stop in pairwise(edges.tolist()):
            yield content[start:stop]
