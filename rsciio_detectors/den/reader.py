"""Reading DEN files."""

from dataclasses import replace
from typing import Any, Unpack

from ..core.frames.raw import load_raw
from ..core.io.errors import FormatError, one_warning, warn
from ..core.io.files import DataFile, companion
from ..core.options.given import FrameKeywords, FrameOptions
from ..core.signal.axes import Axis
from ..core.signal.metadata import general, storable
from ..core.signal.sidecar import read_sidecar
from ..core.text.markup import parse_json
from ..core.types import PathLike, Tree
from .header import read_header


@one_warning
def file_reader(
    filename: PathLike, lazy: bool = False, *, dtype: Any = None, **options: Unpack[FrameKeywords]
) -> list[Tree]:
    """Read a DEN file of any form.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file.
    lazy : bool, default False
        Read only the header, and return a dask array.
    dtype : {"uint16", "float32", "float64"}, optional
        The type of a legacy file that is cut short, whose size no longer tells it.
    **options
        The common options of docs/options.md. One ``pixel_size`` covers a volume's z as well.

    Returns
    -------
    list of dict
        One signal dictionary.
    """
    common = FrameOptions.parse(options)
    form, raw = read_header(DataFile.at(filename), dtype)
    if raw.file.size > raw.end:
        if not common.salvage:
            raise raw.size_error()
        warn(f"{raw.size_error().cause}; left out the bytes after the data")
    header = {"format": form, "y_major": raw.transposed, "dimensions": list(raw.shape[::-1])}
    raw = raw.present(common.salvage, min(2, raw.ndim))

    names = ["x", "y", "z", *(f"dim_{number}" for number in range(4, raw.ndim + 1))]
    axes = [Axis(names[k], size, navigate=k >= 2) for k, size in enumerate(raw.shape[::-1])][::-1]
    saved = read_sidecar(filename)
    is_volume = [axis.name for axis in (saved.axes if saved else axes)[-3:]] == ["z", "y", "x"]
    one_size = common.pixel_size is not None and not isinstance(common.pixel_size, tuple | list)
    if is_volume and one_size:
        common = replace(common, pixel_size=(common.pixel_size,) * 3)
    original = {"DEN": header | _parameters(filename)}
    return [load_raw(raw, axes, general(filename), original, saved, common, lazy)]


def _parameters(filename: PathLike) -> Tree:
    path = companion(filename, "params")
    try:
        return {"params": storable(parse_json(DataFile.at(path).read_all(), path))} if path else {}
    except FormatError as error:
        warn(f"ignored {error}")
        return {}
