"""MRC and TIFF files as they were exported, from what RosettaSciIO reads of them."""

from ..core.io.export_marks import MRC_EXTENSIONS, read_export_marks
from ..core.io.files import DataFile, extension_of
from ..core.signal import units
from ..core.signal.metadata import get_item, set_item
from ..core.types import Tree

_UNCALIBRATED = {"scale": 1.0, "offset": 0.0, "units": None}
_STACK_SPACE_GROUP = 0
_MRC_VERSION_OFFSET = 108
_MRC2014_VERSIONS = (20140, 20141)
_TAG_DIGITS = 10
"""The fraction of a TIFF resolution is good to about this many digits."""


def restore_export(signal: Tree, path: str) -> None:
    """Give a signal dictionary the rows, the axes and the quantity that its file stands for."""
    marks = read_export_marks(path)
    if marks.is_gain:
        set_item(signal, "metadata.Signal.quantity", "Gain")
    if marks.has_reversed_rows:
        _restore_tiff_for_cryo_em(signal)
    elif extension_of(path) in MRC_EXTENSIONS:
        _restore_mrc_axes(signal, path)


def _restore_tiff_for_cryo_em(signal: Tree) -> None:
    signal["data"] = signal["data"][..., ::-1, :]
    # The description says that the rows are reversed, which is no longer so.
    lines = signal["original_metadata"].pop("ImageDescription").splitlines()
    calibrated = []
    if "unit=cm" in lines:
        calibrated += signal["axes"][-2:]
    if any(line.startswith("spacing=") for line in lines):
        calibrated.append(signal["axes"][0])
    # RosettaSciIO reads the steps, but knows no unit of ImageJ's except the micron.
    for axis in calibrated:
        axis["scale"] = units.tidy(units.convert(float(axis["scale"]), "cm", "nm"), _TAG_DIGITS)
        axis["units"] = "nm"


def _restore_mrc_axes(signal: Tree, path: str) -> None:
    for axis in signal["axes"]:
        if axis.get("scale") == 0:  # which is MRC's "unknown"
            axis.update(_UNCALIBRATED)
    header = get_item(signal, "original_metadata.std_header")
    if header is None or [axis["name"] for axis in signal["axes"]] != ["z", "y", "x"]:
        return
    # Before MRC2014, the space group did not tell a stack from a volume.
    if _read_mrc_version(path) not in _MRC2014_VERSIONS:
        return
    # RosettaSciIO calls the first axis z even in a stack, and leaves out its unit.
    leading = signal["axes"][0]
    if header["ISPG"] == _STACK_SPACE_GROUP:
        leading.update(_UNCALIBRATED, name="frame")
    elif header["Zlen"] > 0 and "fei_header" not in signal["original_metadata"]:
        leading["units"] = "nm"


def _read_mrc_version(path: str) -> int:
    return int.from_bytes(DataFile.at(path).read(_MRC_VERSION_OFFSET, 4), "little")
