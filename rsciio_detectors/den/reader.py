"""Reading DEN files."""

from ..core.frames.recording import Recording
from ..core.io.errors import FormatError, warn
from ..core.io.files import DataFile, companion
from ..core.options.given import Options
from ..core.reading.reader import reader
from ..core.signal import units
from ..core.signal.axes import Axis
from ..core.signal.metadata import general, storable
from ..core.signal.sidecar import read_sidecar
from ..core.text.markup import parse_json
from ..core.types import PathLike, Tree
from .header import read_header


@reader("DEN")
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read a DEN file of any form. One ``pixel_size`` covers a volume's z as well."""
    form, raw = read_header(DataFile.at(filename), options.dtype)
    if raw.file.size > raw.end:
        if not options.salvage:
            raise raw.size_error()
        warn(f"{raw.size_error().cause}; left out the bytes after the data")
    header = {"format": form, "y_major": raw.transposed, "dimensions": list(raw.shape[::-1])}
    raw = raw.present(options.salvage, min(2, raw.ndim))

    names = ["x", "y", "z", *(f"dim_{number}" for number in range(4, raw.ndim + 1))]
    axes = [Axis(names[k], size, navigate=k >= 2) for k, size in enumerate(raw.shape[::-1])][::-1]
    sidecar = read_sidecar(filename)
    recording = Recording(
        source=raw,
        axes=axes,
        metadata=general(filename),
        original_metadata={"DEN": header | _parameters(filename)},
        sidecar=sidecar,
    )
    is_volume = [axis.name for axis in (sidecar.axes if sidecar else axes)[-3:]] == ["z", "y", "x"]
    size = options.pixel_size
    if is_volume and size is not None and not isinstance(size, tuple | list):
        if not units.is_of_diffraction(units.spatial(size, "pixel_size")[1]):
            recording.implied_options["pixel_size"] = (size, size, size)
    return [recording]


def _parameters(filename: PathLike) -> Tree:
    path = companion(filename, "params")
    try:
        return {"params": storable(parse_json(DataFile.at(path).read_all(), path))} if path else {}
    except FormatError as error:
        warn(f"the reader ignored {error}")
        return {}
