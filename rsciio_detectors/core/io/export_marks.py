"""What an exported MRC or TIFF file says of itself, so that it is understood when it comes back."""

import os
from typing import NamedTuple

from .files import extension_of

MRC_EXTENSIONS = ("mrc", "mrcs", "map")
TIFF_EXTENSIONS = ("tif", "tiff")
CRYO_EM_TYPES = ("uint8", "uint16", "int16", "float32")
"""The types that programs for cryo-EM read from a TIFF file, from the smallest up."""

SOFTWARE = "rsciio-detectors"
"""A label of every exported MRC file, and the tag Software of every exported TIFF file."""
MULTIPLIERS = "Gain: multiply by it; 0 marks a defect"
"""The label of an exported gain, since other MRC gains divide."""
REVERSED_ROWS = "rows=reversed"
"""A line in the description of a TIFF file for cryo-EM."""
QUANTITY_TAG = 65022
"""DigitalMicrograph's TIFF tag for what the values are."""

_MRC_LABELS_OFFSET = 224
_MRC_LABELS_BYTES = 800
_EARLY_TIFF_SOFTWARE = "tifffile.py"
_EARLY_TIFF_TAGS = (65006, 65007, 65009, 65010)
"""Earlier versions did not name themselves, but wrote DigitalMicrograph's offsets and scales."""


class ExportMarks(NamedTuple):
    """The marks of one file. A file from another program has none."""

    is_exported: bool = False
    is_gain: bool = False
    has_reversed_rows: bool = False
    may_have_reversed_rows: bool = False
    """Earlier versions wrote the same tags for either order of the rows."""


def read_export_marks(path: str | os.PathLike[str]) -> ExportMarks:
    """Return the marks of a file. An unreadable one has none, and is left to its reader."""
    extension = extension_of(path)
    try:
        if extension in MRC_EXTENSIONS:
            return parse_export_marks(_read_mrc_labels(path))
        if extension in TIFF_EXTENSIONS:
            return _read_tiff_marks(path)
    except Exception:  # tifffile raises many kinds
        return ExportMarks()
    return ExportMarks()


def parse_export_marks(text: str) -> ExportMarks:
    """Return the marks among the labels of an MRC file, or the texts of a TIFF file."""
    is_gain = MULTIPLIERS in text
    # The gains of earlier versions do not name the software.
    is_exported = is_gain or SOFTWARE in text
    return ExportMarks(is_exported, is_gain, is_exported and REVERSED_ROWS in text)


def _read_mrc_labels(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as handle:
        handle.seek(_MRC_LABELS_OFFSET)
        return handle.read(_MRC_LABELS_BYTES).decode("latin-1")


def _read_tiff_marks(path: str | os.PathLike[str]) -> ExportMarks:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        has_early_tags = all(code in page.tags for code in _EARLY_TIFF_TAGS)
        if page.software == _EARLY_TIFF_SOFTWARE and has_early_tags:
            return ExportMarks(
                is_exported=True,
                is_gain=page.tags.valueof(QUANTITY_TAG) == "Gain" and len(tiff.pages) == 1,
                may_have_reversed_rows=str(page.dtype) in CRYO_EM_TYPES,
            )
        return parse_export_marks(f"{page.software}\n{page.description}")
