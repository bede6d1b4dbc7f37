"""Writing Ripple files."""

import re
import sys
from typing import Any

import numpy as np

from ..core.io.errors import FormatError, warn
from ..core.io.files import extension_of, find_sibling
from ..core.options.signatures import writer
from ..core.signal import units
from ..core.signal.axes import Axis
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import get_item, to_format
from ..core.signal.output import writing
from ..core.text import characters
from ..core.types import PathLike, Tree
from .layout import KINDS

_DATA_TYPES = {kind: name for name, kind in KINDS.items()}
"""The ``data-type``, by NumPy's kind of number."""


class UnsupportedError(FormatError, OSError):
    """Data that Ripple cannot hold. RosettaSciIO's writer raises `OSError` for those."""


@writer
def file_writer(
    filename: PathLike,
    signal: Tree,
    encoding: str | None = None,
    *,
    sidecar: bool = True,
    progress: bool | None = None,
) -> None:
    """Write spectra or images of up to three dimensions as a Ripple header and its raw file."""
    if extension_of(filename) == "raw":
        raise FormatError(filename, "name the .rpl file; the .raw file is written beside it")
    checked = Signal.from_dict(signal, filename)
    header = _describe_array(checked, filename) | _describe_metadata(checked.metadata)
    raw_path = find_sibling(filename, "raw")
    with writing(filename, progress) as output:
        output.open().write(_encode_header(header, encoding))
        output.write_raw(output.open(raw_path), checked.data, checked.data.dtype)
        if sidecar:
            output.add_sidecar(checked, raw_path)


def _describe_array(signal: Signal, filename: PathLike) -> Tree:
    """Return the header's keys for the shape, the type and the axes."""
    dtype = signal.data.dtype
    if dtype.kind not in _DATA_TYPES or (dtype.kind == "f" and dtype.itemsize not in (4, 8)):
        cause = f"Ripple holds integers, float32 and float64, not {dtype}; use change_dtype() first"
        raise UnsupportedError(filename, cause)
    if len(signal.axes) > 3 or signal.signal_dimension not in (1, 2):
        cause = "Ripple holds spectra or images in up to 3 dimensions; save as den or hspy"
        raise UnsupportedError(filename, cause)

    if signal.signal_dimension == 1:
        record_by = "vector"
        fastest_first = ("depth", "width", "height")
    else:
        record_by = "image"
        fastest_first = ("width", "height", "depth")
    axes = dict(zip(fastest_first, reversed(signal.axes), strict=False))
    keys: Tree = {"width": 1, "height": 1, "depth": 1}
    keys |= {name: axis.size for name, axis in axes.items()}
    if keys["depth"] == 1:
        record_by = "dont-care"
    keys |= {
        "offset": 0,
        "data-length": dtype.itemsize,
        "data-type": _DATA_TYPES[dtype.kind],
        "byte-order": _describe_byte_order(dtype),
        "record-by": record_by,
    }
    for name, axis in axes.items():
        keys |= _describe_axis(name, axis)
    return keys


def _describe_byte_order(dtype: np.dtype[Any]) -> str:
    if dtype.itemsize == 1:
        return "dont-care"
    if dtype.isnative:
        return f"{sys.byteorder}-endian"
    return "little-endian" if dtype.byteorder == "<" else "big-endian"


def _describe_axis(name: str, axis: Axis) -> Tree:
    """Return the header's keys for the axis that is stored as the dimension `name`."""
    keys: Tree = {
        f"{name}-scale": axis.scale,
        f"{name}-origin": axis.offset,
        f"{name}-units": axis.units or "",
        f"{name}-name": axis.name or name,
    }
    if name == "depth" and units.converts(axis.units, "eV"):
        step = units.convert(axis.scale, str(axis.units), "eV")
        keys["ev-per-chan"] = int(step) if step.is_integer() else step
    return keys


def _describe_metadata(metadata: Tree) -> Tree:
    """Return the header's keys for HyperSpy metadata."""
    instrument = get_item(metadata, "Acquisition_instrument", {})
    is_sem_signal = get_item(metadata, "Signal.signal_type") == "EDS_SEM"
    # The header has one set of keys for the microscope, which are mapped from the TEM's node.
    if get_item(instrument, "SEM") and (is_sem_signal or not get_item(instrument, "TEM")):
        metadata = metadata | {"Acquisition_instrument": {"TEM": instrument["SEM"]}}
    return to_format("Ripple", metadata)


def _encode_header(header: Tree, encoding: str | None) -> bytes:
    """Return the rpl file in `encoding`. Without one it is Latin-1 if possible, or else UTF-8."""
    lines = ["key\tvalue\n"]
    for key, value in header.items():
        # A semicolon after a space would begin a comment.
        text = re.sub(" +;", ";", characters.one_line(value))
        if text:  # some readers refuse an empty value
            lines.append(f"{key}\t{text}\n")
    content = "".join(lines)
    # Latin-1 has the micro sign, but not the Greek letter that looks the same.
    with_micro_sign = content.replace("\N{GREEK SMALL LETTER MU}", "\N{MICRO SIGN}")
    for spelling in (content, with_micro_sign):
        try:
            encoded = spelling.encode(encoding or "latin-1")
        except UnicodeEncodeError:
            continue
        # A reader that is told no encoding must guess the right one.
        if encoding or characters.decode(encoded) == spelling:
            return encoded
    if encoding:
        warn(f"{encoding} cannot hold all of the header's text, so some is replaced by '?'")
    return content.encode(encoding or "utf-8", "replace")
