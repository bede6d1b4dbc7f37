"""Writing DEN files."""

import json
from typing import Any

import numpy as np

from ..core.io.errors import FormatError, OptionError
from ..core.io.files import companion_to_write
from ..core.options.signatures import writer
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import get_item
from ..core.signal.output import writing
from ..core.types import PathLike, Tree
from .header import EXTENDED, EXTENDED_BYTES, LEGACY, LEGACY_TYPES, MAX_DIMENSIONS, TYPES

_LEGACY_DIMENSIONS = 3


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
    shape = checked.data.shape
    dtype = checked.data.dtype.newbyteorder("<")
    if legacy:
        _require_type(filename, dtype, LEGACY_TYPES, "legacy DEN")
        header = _pack_legacy_header(filename, shape, y_major)
    else:
        _require_type(filename, dtype, TYPES, "DEN")
        header = _pack_extended_header(filename, shape, dtype, y_major)
    transposed = y_major and len(shape) > 1
    with writing(filename, progress) as output:
        handle = output.open()
        handle.write(header)
        output.write_raw(handle, checked.data, dtype, transposed)
        parameters_path = companion_to_write(filename, "params")
        if parameters := _encode_parameters(checked.original_metadata):
            output.open(parameters_path).write(parameters)
        else:
            output.remove(parameters_path)  # those of an earlier file would be read with this one
        if sidecar:
            output.add_sidecar(checked)


def _require_type(
    filename: PathLike, dtype: np.dtype[Any], types: tuple[np.dtype[Any], ...], form: str
) -> None:
    if dtype not in types:
        names = ", ".join(each.name for each in types)
        cause = f"{form} holds {names}, not {dtype.name}; use change_dtype() first"
        raise FormatError(filename, cause)


def _pack_extended_header(
    filename: PathLike, shape: tuple[int, ...], dtype: np.dtype[Any], y_major: bool
) -> bytes:
    if len(shape) > MAX_DIMENSIONS or max(shape, default=0) >= 2**32:
        cause = f"DEN holds {MAX_DIMENSIONS} dimensions of under 2**32 values each, not {shape}"
        raise FormatError(filename, cause)
    header = np.zeros((), EXTENDED)
    header["dimensions"] = len(shape)
    header["element_size"] = dtype.itemsize
    header["y_major"] = y_major
    header["type"] = TYPES.index(dtype)
    header["sizes"][: len(shape)] = shape[::-1]  # x comes first
    return header.tobytes().ljust(EXTENDED_BYTES, b"\0")


def _pack_legacy_header(filename: PathLike, shape: tuple[int, ...], y_major: bool) -> bytes:
    if y_major:
        cause = "legacy DEN cannot be y-major; drop one of the two options"
        raise OptionError("y_major", cause, filename)
    if len(shape) > _LEGACY_DIMENSIONS or max(shape, default=0) >= 2**16:
        cause = f"legacy DEN holds 3 dimensions of up to 65535 values, not {shape}; drop legacy="
        raise OptionError("legacy", cause, filename)
    missing_dimensions = _LEGACY_DIMENSIONS - len(shape)
    z, y, x = (1,) * missing_dimensions + shape
    return np.array((y, x, z), LEGACY).tobytes()


def _encode_parameters(original_metadata: Tree) -> bytes:
    """Return the JSON of the ``.params`` file, which is empty if there is to be no such file."""
    parameters = get_item(original_metadata, "DEN.params")
    if parameters is None:
        return b""
    try:
        text = json.dumps(parameters, indent=2, default=lambda array: array.tolist())
    except (AttributeError, TypeError):  # the sidecar keeps what plain JSON cannot
        return b""
    return text.encode()
