"""Writing LiberTEM's raw_csr data set: a TOML file, and the three arrays of a sparse matrix."""

import json
import math
import os

import numpy as np

from ..core.describe.signal import describe
from ..core.execute.images import Images, prepare_images
from ..core.execute.sparse import make_sparse_rows
from ..core.frames.sums import widen_half_floats
from ..core.plan.plan import Plan
from ..core.signal.arrays import open_arrays
from ..core.signal.dictionary import Signal
from ..core.signal.output import writing
from ..core.types import DType


def write_csr(path: str, plan: Plan, *, sidecar: bool = True) -> None:
    """Write frames as they are decoded, so that the memory does not grow with the file."""
    images = prepare_images(plan)
    pixel_count = math.prod(images.finishing.shape)
    index_type = "<i4" if pixel_count < 2**31 else "<i8"
    types = {
        "indptr": np.dtype("<i8"),
        "indices": np.dtype(index_type),
        "data": widen_half_floats(images.dtype).newbyteorder("<"),
    }
    stem, _ = os.path.splitext(path)
    paths = {name: f"{stem}.{name}.bin" for name in types}
    with writing(path, progress=False) as output:
        output.open().write(_render_toml(images, types, paths).encode())
        files = {name: output.open(paths[name]) for name in types}
        files["indptr"].write(bytes(types["indptr"].itemsize))  # the first row begins at 0
        entries = 0
        for rows in make_sparse_rows(images, plan.workers):
            row_ends = rows.indptr[1:].astype(np.int64) + entries
            arrays = {"indptr": row_ends, "indices": rows.indices, "data": rows.data}
            for name, values in arrays.items():
                files[name].write(values.astype(types[name]).data)
            entries += rows.nnz
        if sidecar:
            nothing = np.broadcast_to(types["data"].type(0), images.shape)
            axes, metadata, original_metadata = describe(plan)
            trees = (open_arrays(tree, lazy=True) for tree in (metadata, original_metadata))
            output.add_sidecar(Signal(nothing, axes, *trees), *paths.values())


def _render_toml(images: Images, types: dict[str, DType], paths: dict[str, str]) -> str:
    lines = [
        "[params]",
        'filetype = "raw_csr"',
        f"nav_shape = {list(images.frames.shape) or [1]}",
        f"sig_shape = {list(images.finishing.shape)}",
        "",
        "[raw_csr]",
    ]
    for name, dtype in types.items():
        quoted = json.dumps(os.path.basename(paths[name]), ensure_ascii=False)
        lines += [f"{name}_file = {quoted}", f'{name}_dtype = "{dtype.str}"']
    return "\n".join([*lines, ""])
