"""Writing Ripple files."""

import re
import sys

from ..core.io.errors import FormatError, warn
from ..core.io.files import extension_of, sibling
from ..core.options.signatures import writer
from ..core.signal import units
from ..core.signal.axes import Axis
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import get_item, to_format
from ..core.signal.output import writing
from ..core.text import characters
from ..core.types import PathLike, Tree
from .layout import KINDS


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
    header = _array_keys(checked, filename) | _metadata_keys(checked.metadata)
    raw_path = sibling(filename, "raw")
    with writing(filename, progress) as output:
        output.open().write(_encode(header, encoding))
        output.write_raw(output.open(raw_path), checked.data, checked.data.dtype)
        if sidecar:
            output.add_sidecar(checked, raw_path)


def _array_keys(signal: Signal, filename: PathLike) -> Tree:
    dtype = signal.data.dtype
    if dtype.kind not in KINDS.values() or (dtype.kind == "f" and dtype.itemsize not in (4, 8)):
        cause = f"Ripple holds integers, float32 and float64, not {dtype}; use change_dtype() first"
        raise UnsupportedError(filename, cause)
    if len(signal.axes) > 3 or signal.signal_dimension not in (1, 2):
        cause = "Ripple holds spectra or images in up to 3 dimensions; save as den or hspy"
        raise UnsupportedError(filename, cause)
    spectra = signal.signal_dimension == 1
    names = ("depth", "width", "height") if spectra else ("width", "height", "depth")
    axes = dict(zip(names, signal.axes[::-1], strict=False))
    keys: Tree = {name: axes[name].size if name in axes else 1 for name in sorted(names)[::-1]}
    order = sys.byteorder if dtype.isnative else {"<": "little", ">": "big"}[dtype.byteorder]
    keys |= {
        "offset": 0,
        "data-length": dtype.itemsize,
        "data-type": next(name for name, kind in KINDS.items() if kind == dtype.kind),
        "byte-order": "dont-care" if dtype.itemsize == 1 else f"{order}-endian",
        "record-by": "dont-care" if keys["depth"] == 1 else "vector" if spectra else "image",
    }
    for name, axis in axes.items():
        keys |= _axis_keys(name, axis)
    return keys


def _axis_keys(name: str, axis: Axis) -> Tree:
    keys: Tree = {f"{name}-scale": axis.scale, f"{name}-origin": axis.offset}
    keys |= {f"{name}-units": axis.units or "", f"{name}-name": axis.name or name}
    if name == "depth" and units.converts(axis.units, "eV"):
        step = units.convert(axis.scale, str(axis.units), "eV")
        keys["ev-per-chan"] = int(step) if step.is_integer() else step
    return keys


def _metadata_keys(metadata: Tree) -> Tree:
    instrument = get_item(metadata, "Acquisition_instrument", {})
    scanning = get_item(metadata, "Signal.signal_type") == "EDS_SEM"
    if get_item(instrument, "SEM") and (scanning or not get_item(instrument, "TEM")):
        metadata = metadata | {"Acquisition_instrument": {"TEM": instrument["SEM"]}}
    return to_format("Ripple", metadata)


def _encode(header: Tree, encoding: str | None) -> bytes:
    # A semicolon after a space would begin a comment. Some readers refuse an empty value.
    values = {key: re.sub(" +;", ";", characters.one_line(value)) for key, value in header.items()}
    content = "key\tvalue\n" + "".join(f"{k}\t{value}\n" for k, value in values.items() if value)
    for spelling in (content, content.replace("\N{GREEK SMALL LETTER MU}", "\N{MICRO SIGN}")):
        try:
            encoded = spelling.encode(encoding or "latin-1")
        except UnicodeEncodeError:
            continue
        if encoding or characters.decode(encoded) == spelling:
            return encoded
    if encoding:
        warn(f"{encoding} cannot hold all of the header's text, so some is replaced by '?'")
    return content.encode(encoding or "utf-8", "replace")
