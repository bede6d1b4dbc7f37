"""Reading DEN files."""

from ..core.io.errors import FormatError, warn
from ..core.io.files import DataFile, find_companion
from ..core.options.given import Options
from ..core.plan.recording import Recording
from ..core.routes.reader import file_reader_for
from ..core.signal.axes import Axis
from ..core.signal.metadata import make_general_metadata, make_storable
from ..core.signal.sidecar import read_sidecar
from ..core.text.markup import parse_json
from ..core.types import PathLike, Tree
from .header import read_header


@file_reader_for("DEN")
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read a DEN file of any form. One ``pixel_size`` covers a volume's z as well."""
    form, raw = read_header(DataFile.at(filename), options.dtype)
    if raw.file.size > raw.end:
        if not options.salvage:
            raise raw.size_error()
        warn(f"{raw.size_error().cause}; ignored the bytes after the data")
    header = {"format": form, "y_major": raw.transposed, "dimensions": list(raw.shape[::-1])}
    raw = raw.fit_to_file(options.salvage, min(2, raw.ndim))

    names = ["x", "y", "z", *(f"dim_{number}" for number in range(4, raw.ndim + 1))]
    axes: list[Axis] = []
    for number, size in enumerate(reversed(raw.shape)):
        axes.insert(0, Axis(names[number], size, navigate=number >= 2))
    sidecar = read_sidecar(filename)
    recording = Recording(
        source=raw,
        axes=axes,
        metadata=make_general_metadata(filename),
        original_metadata={"DEN": header | _read_parameters(filename)},
        sidecar=sidecar,
    )
    return [recording]


def _read_parameters(filename: PathLike) -> Tree:
    """Return the items of the file's ``.params``, if it has one that can be read."""
    path = find_companion(filename, "params")
    if path is None:
        return {}
    try:
        return {"params": make_storable(parse_json(DataFile.at(path).read_all(), path))}
    except FormatError as error:
        warn(f"the reader ignored {error}")
        return {}
