"""Gain references: reading them, and the defects that they list."""

import os
import re
import warnings
from importlib import import_module
from typing import Any

import numpy as np

from ..core.frames.images import image_values
from ..core.io import limits
from ..core.io.errors import FormatError, excerpt, is_path, one_warning, warn
from ..core.io.files import DataFile, extension_of
from ..core.signal.metadata import MULTIPLIERS
from ..core.text.markup import parse_xml
from ..core.types import Array, PathLike
from .container import Directory, Tag
from .images import FirstImage

_MRC = ("mrc", "mrcs", "map")
_NUMBERS = {"point": (2,), "nonmaskingpoint": (2,), "area": (4,), "row": (1, 2), "col": (1, 2)}
_MOST_COVERINGS = 16
_MRC_LABELS, _MRC_LABELS_BYTES = 224, 800


@one_warning
def defect_mask(filename: PathLike) -> Array:
    """Return the defects of a gain reference.

    Parameters
    ----------
    filename : str or pathlib.Path
        A ``.gain`` or ``.mrc`` file.

    Returns
    -------
    numpy.ndarray of bool
        True where the file lists a defect, or the gain is no positive number.
    """
    return read_gain(filename)[1]


def is_mrc(gain: Any) -> bool:
    """Tell whether the option ``gain`` names an MRC file."""
    return is_path(gain) and extension_of(gain) in _MRC


def read_gain(gain: Any) -> tuple[Array, Array]:
    """Return the values and the defects of a file, a signal or an array."""
    boxes: Any = ()
    if is_mrc(gain):
        values = _read_mrc(gain)
    elif is_path(gain) and (other := other_image(gain)) is not None:
        values = other
    elif is_path(gain):
        image, directory = open_gain(gain)
        values, boxes = image.read()[0], listed_defects(directory, image)
    else:
        values = np.asarray(gain.data if hasattr(gain, "axes_manager") else gain)
        if values.ndim != 2 or values.dtype.kind not in "biuf":
            raise ValueError(f"gain must be a file or an image, not an array of {values.shape}")
        if hasattr(gain, "axes_manager"):
            boxes = _defects_of_signal(gain)
    with np.errstate(all="ignore"):
        values = values.astype(np.float32)
    defects = ~(np.isfinite(values) & (values > 0))
    for x0, y0, x1, y1 in boxes:
        defects[y0 : y1 + 1, x0 : x1 + 1] = True
    return values, defects


def other_image(path: PathLike) -> Array | None:
    """Return the one image of a file that is neither MRC nor TIFF, if a plugin reads its format."""
    from rsciio import IO_PLUGINS

    if (extension := extension_of(path)) in (*_MRC, "gain", "eer", "tif", "tiff"):
        return None
    if extension == "npy":
        images = [image_values(path)]
    else:
        own = [each for each in IO_PLUGINS if extension in map(str.lower, each["file_extensions"])]
        if len(own) != 1:
            return None
        DataFile.at(path)  # a missing file is no format error
        try:
            signals = import_module(own[0]["api"]).file_reader(os.fspath(path))
        except FormatError:
            raise
        except Exception as error:  # other packages raise many kinds
            raise FormatError(path, f"it is not readable as {own[0]['name']}: {error}") from None
        images = [np.asarray(signal["data"]) for signal in signals]
    images = [image.squeeze() for image in images if image.dtype.kind in "biuf"]
    if len(images := [image for image in images if image.ndim == 2]) != 1:
        raise FormatError(path, f"it holds {len(images)} images of real numbers, and not one")
    return images[0]


def _defects_of_signal(gain: Any) -> Any:
    boxes = gain.original_metadata.get_item("EER.defects", ())
    shape = gain.original_metadata.get_item("EER.shape", gain.data.shape)
    if len(boxes) and tuple(shape) != gain.data.shape:
        warn("the gain has been cropped or binned, so its list of defects is left out")
        return ()
    return np.asarray(boxes, np.int64).reshape(-1, 4)


def default_mode(gain: Any) -> str:
    """Return how a gain applies, by the convention of its format or by what it says."""
    if is_mrc(gain):
        labels = DataFile.at(gain).read(_MRC_LABELS, _MRC_LABELS_BYTES)
        return "multiply" if MULTIPLIERS.encode() in labels else "mean-divide"
    name = gain.metadata.get_item("General.original_filename") if hasattr(gain, "metadata") else ""
    if is_mrc(name):
        warn(
            f'the signal from {name} multiplies; if it is for RELION, give gain_mode="mean-divide"'
        )
    return "multiply"


def open_gain(filename: PathLike) -> tuple[FirstImage, Directory]:
    """Return the image of a ``.gain`` file, and its tags."""
    image, directory = FirstImage.open(filename)
    if image is None:
        raise FormatError(filename, "this is a movie of events, not a gain reference")
    return image, directory


def listed_defects(directory: Directory, image: FirstImage) -> Array:
    """Return the defects of tag 65100 as inclusive boxes: x0, y0, x1, y1."""
    height, width = image.shape
    content, place = directory.get(Tag.DEFECTS), f"tag {Tag.DEFECTS.value}"
    boxes, malformed = [], []
    try:
        elements = list(parse_xml(content, image.path, place).iter()) if content else []
    except FormatError as error:
        warn(f"the list of defects in {place} is left out: {error.cause}")
        elements = []
    for element in elements:
        if (kind := element.tag.lower()) not in _NUMBERS:
            continue
        text = (element.text or "").strip()
        parts = re.split(r"\s*[-,]\s*", text[:100])
        if len(parts) not in _NUMBERS[kind] or not all(
            re.fullmatch("[0-9]{1,9}", p) for p in parts
        ):
            malformed.append(f"{kind} {excerpt(text)}")
            continue
        numbers = list(map(int, parts))
        lines = {
            "row": [0, numbers[0], width - 1, numbers[-1]],
            "col": [numbers[0], 0, numbers[-1], height - 1],
        }
        x0, y0, x1, y1 = lines.get(kind, (numbers * 2)[:4])
        if max(x0, x1) >= width or max(y0, y1) >= height:
            warn("a listed defect reaches outside the gain")
        boxes.append([min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)])
    if malformed:
        warn(f"the reader left out {len(malformed)} malformed defects, such as {malformed[0]}")
    table = np.array(boxes, np.int64).reshape(-1, 4)
    area = (np.minimum(table[:, 2:] + 1, (width, height)) - table[:, :2]).clip(0).prod(1).sum()
    most = _MOST_COVERINGS * height * width
    limits.require_at_most(int(area), most, "the area of the defects", image.path, place)
    return table


def _read_mrc(filename: PathLike) -> Array:
    import mrcfile

    DataFile.at(filename)  # a missing file is no format error
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # many programs write headers that bend the standard
            with mrcfile.mmap(filename, permissive=True) as mrc:
                data = mrc.data
                if data is None or data.dtype.kind not in "iuf":
                    raise ValueError("its header does not describe its data")
                if data.ndim < 2 or data.size != data.shape[-2] * data.shape[-1]:
                    raise ValueError(f"it holds {data.shape} values, not one image")
                limits.require_frame_shape(data.shape[-2:], filename)
                return np.array(data).reshape(data.shape[-2:])
    except FormatError:
        raise
    except (ArithmeticError, MemoryError, OSError, ValueError) as error:
        raise FormatError(filename, f"this is not a readable MRC gain: {error}") from None
