"""Reading Ripple files."""

import os
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

from ..core.io.errors import FormatError, warn
from ..core.io.files import DataFile, extension_of, find_sibling
from ..core.io.raw_array import RawArray
from ..core.options.given import Options
from ..core.plan.recording import Recording
from ..core.routes.reader import file_reader_for
from ..core.signal.axes import Role
from ..core.signal.metadata import from_format, get_item, make_storable, merge_trees
from ..core.signal.sidecar import read_sidecar
from ..core.types import PathLike, Tree
from . import header as rpl
from . import layout

_ALWAYS_THERE = dict.fromkeys(("date", "time", "signal", "title"), "")


@dataclass(frozen=True)
class _RippleOptions:
    """The values of the options that the specification declares."""

    rpl_info: Tree | None
    encoding: str | None
    mmap_mode: object
    distributed: object


@file_reader_for("Ripple", positional=("rpl_info", "encoding", "chunks"))
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read a Ripple header and its raw file, given either."""
    _warn_of_deprecated(options)
    own = options.own_as(_RippleOptions)
    rpl_info = own.rpl_info
    is_raw = extension_of(filename) == "raw"
    header_path = Path(filename)
    if rpl_info:
        header = _check_given_header(rpl_info, filename)
    else:
        if is_raw:
            header_path = _require_sibling(filename, "rpl")
        header = rpl.parse(DataFile.at(header_path).read_all(), own.encoding, header_path)
    axes = layout.axes(header, header_path)
    dtype = layout.data_type(header, header_path, allows_half=bool(rpl_info))
    offset = layout.parse_offset(header, header_path)
    raw_path = Path(filename) if is_raw else _require_sibling(filename, "raw")
    raw = RawArray(DataFile.at(raw_path), offset, dtype, tuple(axis.size for axis in axes))
    if raw.file.size > raw.end:
        warn(f"{raw.size_error().cause}; ignored the rest of {raw_path.name}")
    raw = raw.fit_to_file(options.salvage, sum(not axis.navigate for axis in axes))
    axes = [replace(axis, size=size) for axis, size in zip(axes, raw.shape, strict=True)]
    if header.get("record-by") == "vector" and header.get("depth", 1) > 1:
        axes[-1] = replace(axes[-1], role=Role.ENERGY)
    elif len(axes) == 2 and axes[0].navigate:  # images of one row, which are no spectra
        axes = [replace(axes[0], role=Role.OTHER), replace(axes[1], role=Role.IMAGE)]

    header = make_storable(header | (_ALWAYS_THERE | header))
    sidecar = None if rpl_info else read_sidecar(header_path, raw_path)
    if sidecar:
        # RosettaSciIO's reader always gives these.
        general = dict.fromkeys(("date", "time", "title"), "")
        empty = {"General": general, "Signal": {"signal_type": ""}}
        sidecar = replace(sidecar, metadata=merge_trees(empty, sidecar.metadata))
    metadata = _build_metadata(header, filename)
    if sidecar:
        header = _yield_to_saved_items(header, sidecar.original_metadata)
    return [
        Recording(
            source=raw, axes=axes, metadata=metadata, original_metadata=header, sidecar=sidecar
        )
    ]


def _yield_to_saved_items(header: Tree, saved: Tree) -> Tree:
    """Let saved items keep their values, unless they describe the array of an earlier file."""
    outdated = rpl.ARRAY_KEYS if saved.keys() >= {"width", "height", "data-type"} else set()
    return {key: value for key, value in header.items() if key in outdated or key not in saved}


def _warn_of_deprecated(options: Options) -> None:
    from rsciio.exceptions import VisibleDeprecationWarning

    for name in sorted(options.own.keys() & {"mmap_mode", "distributed"}):
        message = f"The '{name}' parameter is deprecated, and has no effect."
        warnings.warn(message, VisibleDeprecationWarning, stacklevel=2)


class MissingFileError(FormatError, FileNotFoundError):
    """One of the two files is missing. RosettaSciIO's reader raises `OSError` for that."""


def _require_sibling(filename: PathLike, extension: str) -> Path:
    if not (path := find_sibling(filename, extension)).is_file():
        raise MissingFileError(filename, f"{path.name} is missing")
    return path


def _check_given_header(rpl_info: Tree, filename: PathLike) -> Tree:
    header = {}
    for key, value in rpl_info.items():
        key = str(key)
        is_known = key in rpl.KNOWN or (key.lower() in rpl.KNOWN and key.lower() not in rpl_info)
        if key == "byte-order" and value in (None, "", "=", "native"):
            value = "dont-care"
        if is_known and value is not None:
            key = key.lower()
            value = rpl.typed(key, str(value), filename, "rpl_info")
        if value is not None:
            header[key] = value
    return header


def _build_metadata(header: Tree, filename: PathLike) -> Tree:
    metadata = from_format("Ripple", header)
    general = metadata["General"]
    general["original_filename"] = make_storable(os.path.basename(filename))
    for key, pattern in (("date", r"\d{4}-\d\d?-\d\d?"), ("time", r"\d\d?:\d\d?:\d\d?")):
        if re.fullmatch(pattern, general[key]):  # NeXLSpectrum does not pad with zeros
            general[key] = re.sub(r"\b(\d)\b", r"0\1", general[key])
    if header["signal"] == "EDS_SEM" and (tem := get_item(metadata, "Acquisition_instrument.TEM")):
        metadata["Acquisition_instrument"] = {"SEM": tem}
    return metadata
