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

_ROWS_AT_ONCE, _MOST_CURVES = 2**16, 16_383


@one_warning
def write_npy(path: str, signal: Tree, *, progress: bool | None = None) -> None:
    """Write the values alone, in bounded memory."""
    data = Signal.from_dict(signal, path).data
    header = {"descr": np.lib.format.dtype_to_descr(data.dtype), "fortran_order": False}
    with writing(path, progress) as output:
        handle = output.open()
        np.lib.format.write_array_header_1_0(
            handle, header | {"shape": tuple(map(int, data.shape))}
        )
        output.write_raw(handle, data, data.dtype)


def write_table(path: str, pieces: Iterator[Columns]) -> None:
    """Write columns as comma-separated values, with their names in the first line."""
    first = next(pieces)
    _write_rows(path, first, chain([first], pieces))


def _write_rows(path: str, names: Iterable[str], pieces: Iterable[Columns]) -> None:
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(map(_as_text, names))
    with writing(path) as output:
        handle = output.open()
        # A spreadsheet needs the mark to read anything but ASCII.
        handle.write(
            header.getvalue().encode("utf-8" if header.getvalue().isascii() else "utf-8-sig")
        )
        for piece in pieces:
            for start in range(0, row_count(piece), _ROWS_AT_ONCE):
                part = take(piece, slice(start, start + _ROWS_AT_ONCE))
                handle.write(tables.render(list(part.values()), b","))


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    cell = " ".join(cell.split())
    return f"'{cell}" if cell[:1] in tuple("=+-@") else cell.replace(";", ",")


@one_warning
def write_curves(path: str, signal: Tree, *, progress: bool | None = None) -> None:
    """Write a spectrum or a curve, or several of them side by side, beside their axis."""
    checked = Signal.from_dict(signal, path)
    axes, dtype = checked.axes, checked.data.dtype
    are_curves = len(axes) == 1 or (len(axes) == 2 and checked.signal_dimension == 1)
    if (
        not are_curves
        or dtype.kind not in "biuf"
        or (len(axes) == 2 and axes[0].size > _MOST_CURVES)
    ):
        cause = "csv holds events, spectra and curves; pick one with --view, or write npy or tif"
        raise FormatError(path, cause)
    quantity = str(get_item(checked.metadata, "Signal.quantity") or "Value")
    names = [quantity]
    if len(axes) == 2:
        labels = (
            get_item(checked.metadata, f"{VIEW}.detector_names")
            if axes[0].name == "detector"
            else None
        )
        labels = ["x", "y"] if axes[0].name == "component" else labels
        names = list(labels or (f"{_label(axes[0])} = {at:.9g}" for at in _points(axes[0])))
    values = np.asarray(checked.data).reshape(len(names), -1).T
    _write_rows(path, [_label(axes[-1]), *names], [{"axis": _points(axes[-1]), "values": values}])


def _label(axis: Axis) -> str:
    return f"{axis.name or 'axis'} ({axis.units})" if axis.units else axis.name or "axis"


def _points(axis: Axis) -> Array:
    points = axis.offset + axis.scale * np.arange(axis.size)
    return np.array([float(f"{point:.15g}") for point in points.tolist()])
