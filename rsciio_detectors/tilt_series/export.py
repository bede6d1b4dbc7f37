"""The small files that programs for tomography expect beside a stack or beside fractions."""

import os
from collections.abc import Mapping

from ..core.io.errors import FormatError, one_warning, salvage_or_raise
from ..core.io.export_marks import TIFF_EXTENSIONS
from ..core.io.files import DataFile, extension_of
from ..core.signal.output import writing
from ..core.types import Array
from .series import Series


def render_angles(angles: Array) -> bytes:
    """Return a .tlt file, which has the degrees of each image on a line."""
    return "".join(f"{angle:.12g}\n" for angle in angles).encode()


@one_warning
def open_for_fractions(path: str, folder: str, salvage: bool) -> Series:
    """Return a series whose movies are to be converted into a folder, which also gets its mdoc."""
    series = Series.open(path)
    if faults := series.list_missing():
        salvage_or_raise(faults, salvage, len(series.movies), "tilts")
    target = os.path.join(folder, os.path.basename(path))
    if os.path.exists(target) and os.path.samefile(target, path):
        raise FormatError(
            path, "the mdoc written for the fractions would overwrite this one; name another folder"
        )
    return series


def write_mdoc_of_fractions(series: Series, target: str, fractions: Mapping[str, str]) -> None:
    """Write a series' mdoc with the names and the numbers of its fractions.

    `fractions` has the path of the converted file for that of each movie.
    """
    values = {}
    for tilt in series.tilts:
        if tilt.path is None:
            continue
        converted = fractions[tilt.path]
        lines = tilt.section.lines
        values[lines["SubFramePath"]] = os.path.basename(converted)
        if "NumSubFrames" in lines:  # which RELION copies without looking at the file
            values[lines["NumSubFrames"]] = str(_count_images(converted))
    with writing(target) as output:
        output.open().write(_encode_like(series.content.replace_values(values), series.path))


def _count_images(path: str) -> int:
    if extension_of(path) in TIFF_EXTENSIONS:
        import tifffile

        with tifffile.TiffFile(path) as tiff:
            return len(tiff.pages)
    import mrcfile

    with mrcfile.open(path, header_only=True) as mrc:
        return int(mrc.header.nz)


def _encode_like(text: str, original: str) -> bytes:
    """Return the text in Windows-1252 if the original file is, and otherwise in UTF-8."""
    content = DataFile.at(original).read_all()
    if text.isascii() or b"\0" in content or content.decode(errors="ignore").encode() == content:
        return text.encode()
    return text.encode("cp1252", "replace")
