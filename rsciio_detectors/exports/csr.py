"""Writing LiberTEM's raw_csr data set: a TOML file, and the three arrays of a sparse matrix."""

import json
import math
import os

import numpy as np

from ..core.frames.stack import Stack
from ..core.io.workers import Workers
from ..core.reading.sparse import sparse_rows
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import without_navigator
from ..core.signal.output import writing


def write_csr(path: str, stack: Stack, workers: Workers, *, sidecar: bool = True) -> None:
    """Write frames as they are decoded, so that the memory does not grow with the file."""
    scan, frame = [axis.size for axis in stack.leading] or [1], list(stack.recipe.shape)
    types = {
        "indptr": np.dtype("<i8"),
        "indices": np.dtype("<i4" if math.prod(frame) < 2**31 else "<i8"),
        "data": stack.recipe.dtype.newbyteorder("<"),
    }
    paths = {name: f"{os.path.splitext(path)[0]}.{name}.bin" for name in types}
    lines = ["[params]", 'filetype = "raw_csr"', f"nav_shape = {scan}", f"sig_shape = {frame}"]
    lines += ["", "[raw_csr]"]
    for name, dtype in types.items():
        quoted = json.dumps(os.path.basename(paths[name]), ensure_ascii=False)
        lines += [f"{name}_file = {quoted}", f'{name}_dtype = "{dtype.str}"']
    with writing(path, progress=False) as output:
        output.open().write("\n".join([*lines, ""]).encode())
        files, entries = {name: output.open(paths[name]) for name in types}, 0
        files["indptr"].write(bytes(types["indptr"].itemsize))
        for rows in sparse_rows(stack, workers):
            ends = rows.indptr[1:].astype(np.int64) + entries
            for name, values in {
                "indptr": ends,
                "indices": rows.indices,
                "data": rows.data,
            }.items():
                files[name].write(values.astype(types[name]).data)
            entries += rows.nnz
        if sidecar:
            axes = stack.leading + stack.axes
            nothing = np.broadcast_to(types["data"].type(0), [axis.size for axis in axes])
            signal = Signal(
                nothing, axes, without_navigator(stack.metadata), stack.original_metadata
            )
            output.add_sidecar(signal, *paths.values())
