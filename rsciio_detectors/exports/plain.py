"""Writing arrays for NumPy, and tables for spreadsheets."""

import csv
import io
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from ..core.events.columns import row_count, take
from ..core.io.errors import FormatError, one_warning
from ..core.signal.axes import Axis
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import VIEW, get_item
from ..core.signal.output import writing
from ..core.text import tables
from ..core.types import Array, Columns, Tree

_SLAB_ROWS = 2**16
_MOST_CURVES = 16_383
"""A spreadsheet has 16,384 columns, and the axis takes one."""
_FORMULA_STARTS = ("=", "+", "-", "@")


@one_warning
def write_npy(path: str, signal: Tree, *, progress: bool | None = None) -> None:
    """Write a signal's values, without axes or metadata, in bounded memory."""
    data = Signal.from_dict(signal, path).data
    header = {
        "descr": np.lib.format.dtype_to_descr(data.dtype),
        "fortran_order": False,
        "shape": tuple(int(size) for size in data.shape),
    }
    with writing(path, progress) as output:
        handle = output.open()
        np.lib.format.write_array_header_1_0(handle, header)
        output.write_raw(handle, data, data.dtype)


def write_table(path: str, pieces: Iterator[Columns]) -> None:
    """Write columns as comma-separated values, with their names in the first line."""
    first = next(pieces)
    _write_rows(path, first.keys(), chain([first], pieces))


def _write_rows(path: str, names: Iterable[str], pieces: Iterable[Columns]) -> None:
    """Write a header of `names`, and then the rows of each piece."""
    header = _encode_header(names)
    with writing(path) as output:
        handle = output.open()
        handle.write(header)
        for piece in pieces:
            for start in range(0, row_count(piece), _SLAB_ROWS):
                slab = take(piece, slice(start, start + _SLAB_ROWS))
                handle.write(tables.render(list(slab.values()), b","))


def _encode_header(names: Iterable[str]) -> bytes:
    """Return the first line of a csv file."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(_escape_name(name) for name in names)
    line = buffer.getvalue()
    # A spreadsheet needs the byte order mark to read anything but ASCII.
    encoding = "utf-8" if line.isascii() else "utf-8-sig"
    return line.encode(encoding)


def _escape_name(name: str) -> str:
    """Return a column's name on one line, so that a spreadsheet does not run it as a formula."""
    name = " ".join(name.split())
    if name.startswith(_FORMULA_STARTS):
        return f"'{name}"
    return name.replace(";", ",")  # in some locales a semicolon starts a new cell


@one_warning
def write_curves(path: str, signal: Tree, *, progress: bool | None = None) -> None:
    """Write a spectrum or a curve, or several, as csv: a column for the axis, and one for each."""
    checked = Signal.from_dict(signal, path)
    if not _fits_a_spreadsheet(checked):
        cause = "csv holds events, spectra and curves; pick one with view=, or write npy or tif"
        raise FormatError(path, cause)
    names = _name_curves(checked)
    axis = checked.axes[-1]
    curves = np.asarray(checked.data).reshape(len(names), -1)
    columns = {"axis": _list_positions(axis), "values": curves.T}
    _write_rows(path, [_label_axis(axis), *names], [columns])


def _fits_a_spreadsheet(signal: Signal) -> bool:
    """Tell whether a signal is one curve of real numbers, or few enough for a column each."""
    if signal.data.dtype.kind not in "biuf":
        return False
    if len(signal.axes) == 2:
        return signal.signal_dimension == 1 and signal.axes[0].size <= _MOST_CURVES
    return len(signal.axes) == 1


def _name_curves(signal: Signal) -> list[str]:
    """Return the name of each curve's column."""
    if len(signal.axes) == 1:
        quantity = get_item(signal.metadata, "Signal.quantity") or "Value"
        return [str(quantity)]
    across = signal.axes[0]
    if across.name == "component":
        return ["x", "y"]
    if across.name == "detector":
        detector_names = get_item(signal.metadata, f"{VIEW}.detector_names")
        if detector_names:
            return list(detector_names)
    return [f"{_label_axis(across)} = {position:.9g}" for position in _list_positions(across)]


def _label_axis(axis: Axis) -> str:
    """Return an axis's name, with any unit in brackets."""
    name = axis.name or "axis"
    if axis.units:
        return f"{name} ({axis.units})"
    return name


def _list_positions(axis: Axis) -> Array:
    """Return the positions on an axis, to 15 digits, so that 3 × 0.1 is written as 0.3."""
    positions = axis.offset + axis.scale * np.arange(axis.size)
    return np.array([float(f"{position:.15g}") for position in positions.tolist()])
