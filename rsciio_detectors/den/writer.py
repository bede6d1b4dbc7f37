"""Writing DEN files."""

import json
from typing import Any

import numpy as np

from ..core.io.errors import FormatError
from ..core.io.files import companion_to_write
from ..core.options.signatures import writer
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import get_item
from ..core.signal.output import writing
from ..core.types import PathLike, Tree
from .header import EXTENDED, EXTENDED_BYTES, LEGACY, LEGACY_TYPES, MAX_DIMENSIONS, TYPES


@writer
def file_writer(
    filename: PathLike,
    signal: Tree,
    *,
    legacy: bool = False,
    y_major: bool = False,
    sidecar: bool = True,
    progress: bool | None = None,
) -> None:
    """Write a DEN file."""
    checked = Signal.from_dict(signal, filename)
    shape, dtype = checked.data.shape, checked.data.dtype.newbyteorder("<")
    types = LEGACY_TYPES if legacy else TYPES
    if dtype not in types:
        names = ", ".join(kind.name for kind in types)
        form = "legacy DEN" if legacy else "DEN"
        cause = f"{form} holds {names}, not {dtype.name}; use change_dtype() first"
        raise FormatError(filename, cause)
    header = (_legacy if legacy else _extended)(filename, shape, dtype, y_major)
    with writing(filename, progress) as output:
        handle = output.open()
        handle.write(header)
        output.write_raw(handle, checked.data, dtype, y_major and len(shape) > 1)
        path = companion_to_write(filename, "params")
        if parameters := _parameters(checked.original_metadata):
            output.open(path).write(parameters)
        else:
            output.remove(path)
        if sidecar:
            output.add_sidecar(checked)


def _extended(filename: PathLike, shape: tuple[int, ...], dtype: Any, y_major: bool) -> bytes:
    if len(shape) > MAX_DIMENSIONS or max(shape, default=0) >= 2**32:
        cause = f"DEN holds {MAX_DIMENSIONS} dimensions of under 2**32 values each, not {shape}"
        raise FormatError(filename, cause)
    sizes = [*shape[::-1], *[0] * (MAX_DIMENSIONS - len(shape))]
    fields = (0, len(shape), dtype.itemsize, y_major, TYPES.index(dtype), sizes)
    return np.array(fields, EXTENDED).tobytes().ljust(EXTENDED_BYTES, b"\0")


def _legacy(filename: PathLike, shape: tuple[int, ...], dtype: Any, y_major: bool) -> bytes:
    if y_major:
        raise FormatError(filename, "legacy DEN cannot be y-major; drop one of the two options")
    if len(shape) > 3 or max(shape, default=0) >= 2**16:
        cause = f"legacy DEN holds 3 dimensions of up to 65535 values, not {shape}; drop legacy="
        raise FormatError(filename, cause)
    z, y, x = (1, 1, 1, *shape)[-3:]
    return np.array((y, x, z), LEGACY).tobytes()


def _parameters(original_metadata: Tree) -> bytes:
    parameters = get_item(original_metadata, "DEN.params")
    try:
        text = json.dumps(parameters, indent=2, default=lambda value: value.tolist())
    except (AttributeError, TypeError):  # the sidecar keeps what plain JSON cannot
        return b""
    return b"" if parameters is None else text.encode()
