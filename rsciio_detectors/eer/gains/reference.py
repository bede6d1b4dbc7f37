"""Gain references: reading them, and the defects that they list."""

import os
import re
import warnings
from importlib import import_module
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ...core.frames.images import image_values
from ...core.io import limits
from ...core.io.errors import FormatError, OptionError, excerpt, one_warning, warn
from ...core.io.export_marks import (
    MRC_EXTENSIONS,
    ExportMarks,
    parse_export_marks,
    read_export_marks,
)
from ...core.io.files import DataFile, extension_of
from ...core.text.markup import parse_xml
from ...core.types import Array, PathLike
from ..container import Directory, Tag
from ..images import FirstImage

_TIFF_EXTENSIONS = ("gain", "eer", "tif", "tiff")
_COORDINATE_COUNTS = {
    "point": (2,),
    "nonmaskingpoint": (2, 4),
    "area": (4,),
    "row": (1, 2),
    "col": (1, 2),
}
"""For each kind of defect in the XML, how many numbers it may have."""
_LONGEST_COORDINATES = 100
_MOST_COVERINGS = 16
"""How many times over the listed defects may cover the image. It bounds the time to mark them."""


class GainReference(NamedTuple):
    """The float32 values of a gain, and an image that is True at its defects."""

    values: Array
    defects: Array


class GainFile(NamedTuple):
    """The unread image of a ``.gain`` file, and its tags."""

    image: FirstImage
    directory: Directory


class _Box(NamedTuple):
    """A rectangle of pixels that includes both of its corners."""

    x0: int
    y0: int
    x1: int
    y1: int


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

    Examples
    --------
    >>> from rsciio_detectors.eer import defect_mask
    >>> defects = defect_mask("simulated_camera.gain")
    >>> defects.shape, defects.dtype.name
    ((256, 256), 'bool')
    """
    return read_gain(filename).defects


def _is_mrc(gain: object) -> bool:
    """Tell whether the option ``gain`` names an MRC file."""
    return isinstance(gain, str | os.PathLike) and extension_of(gain) in MRC_EXTENSIONS


def read_gain(gain: Any) -> GainReference:
    """Return the values and the defects of a file, a signal or an array."""
    boxes = _tabulate_boxes([])
    if _is_mrc(gain):
        values = _read_mrc(gain)
    elif isinstance(gain, str | os.PathLike):
        other = read_other_format(gain)
        if other is not None:
            values = other
        else:
            image, directory = open_gain(gain)
            (values,) = image.read()
            boxes = parse_defect_boxes(directory, image)
            if read_export_marks(gain).has_reversed_rows:
                values = values[::-1]
    elif hasattr(gain, "axes_manager"):
        values = _require_image(gain.data)
        boxes = _get_signal_defects(gain)
        if _get_signal_marks(gain).has_reversed_rows:
            warn("the gain is from a TIFF file written for cryo-EM, so its rows were flipped back")
            values = values[::-1]
    else:
        values = _require_image(gain)
    with np.errstate(all="ignore"):  # a value that overflows becomes a defect
        values = values.astype(np.float32, order="C")
    is_usable = np.isfinite(values) & (values > 0)
    defects = ~is_usable
    _mark_boxes(defects, boxes)
    return GainReference(values, defects)


def _mark_boxes(defects: Array, boxes: Array) -> None:
    for x0, y0, x1, y1 in boxes:
        defects[y0 : y1 + 1, x0 : x1 + 1] = True


def read_defect_xml(path: PathLike, sensor: tuple[int, ...]) -> Array:
    """Return True at each defect of a file like ``SensorDefects.xml``, which is as tag 65100."""
    root = parse_xml(DataFile.at(path).read_all(limits.XML_BYTES), path)
    elements = list(root.iter())
    if {"defects", *_COORDINATE_COUNTS}.isdisjoint(map(_get_kind, elements)):
        cause = f"this is not a list of defects: its XML has the root {excerpt(_get_kind(root))}"
        raise FormatError(path, cause)
    defects = np.zeros(sensor, bool)
    _mark_boxes(defects, _list_boxes(elements, sensor, "sensor", path, place=None))
    return defects


def _require_image(gain: object) -> Array:
    """Return the option ``gain`` as an array, if it is one image of real numbers."""
    values = np.asarray(gain)
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        cause = f"gain must be a file or an image, not an array of {values.shape}"
        raise OptionError("gain", cause)
    return values


def read_other_format(path: PathLike) -> Array | None:
    """Return the one image of a file, or None for MRC, TIFF and unknown or ambiguous formats."""
    extension = extension_of(path)
    if extension in MRC_EXTENSIONS or extension in _TIFF_EXTENSIONS:
        return None
    arrays = [image_values(path)] if extension == "npy" else _read_with_plugin(path)
    if arrays is None:
        return None
    squeezed = [array.squeeze() for array in arrays if array.dtype.kind in "biuf"]
    images = [array for array in squeezed if array.ndim == 2]
    if len(images) != 1:
        raise FormatError(
            path, f"it holds {len(images)} images of real numbers, but must hold exactly one"
        )
    return images[0]


def _read_with_plugin(path: PathLike) -> list[Array] | None:
    """Return the data of a file's signals, or None unless just one plugin has its extension."""
    from rsciio import IO_PLUGINS

    extension = extension_of(path)
    plugins = [each for each in IO_PLUGINS if extension in map(str.lower, each["file_extensions"])]
    if len(plugins) != 1:
        return None
    (plugin,) = plugins
    DataFile.at(path)  # a missing file is no format error
    try:
        signals = import_module(plugin["api"]).file_reader(os.fspath(path))
    except FormatError:
        raise
    except Exception as error:  # other packages raise many kinds
        raise FormatError(path, f"it is not readable as {plugin['name']}: {error}") from None
    return [np.asarray(signal["data"]) for signal in signals]


def _get_signal_defects(gain: Any) -> Array:
    """Return the boxes that a HyperSpy signal has kept from its ``.gain`` file."""
    boxes = gain.original_metadata.get_item("EER.defects", ())
    stored_shape = gain.original_metadata.get_item("EER.shape", gain.data.shape)
    if len(boxes) and tuple(stored_shape) != gain.data.shape:
        warn("the gain has been cropped or binned, so its list of defects is left out")
        boxes = ()
    return _tabulate_boxes(boxes)


def warn_of_unknown_rows(gain: Any) -> None:
    """Warn of a TIFF file of an earlier version, which may have been exported for cryo-EM."""
    if isinstance(gain, str | os.PathLike) and read_export_marks(gain).may_have_reversed_rows:
        warn(
            f"the gain {os.path.basename(gain)} is from an earlier version, and does not state the "
            'order of its rows; if it was written with --convention cryo-em, give gain_flip="y"'
        )


def _get_signal_marks(gain: Any) -> ExportMarks:
    """Return the marks that a HyperSpy signal has kept from an exported file."""
    kept = gain.original_metadata
    texts = [str(kept.get_item(tag, "")) for tag in ("Software", "ImageDescription")]
    labels = kept.get_item("std_header.LABELS", "")
    # RosettaSciIO gives the labels as hexadecimal digits, or in earlier versions as bytes or text.
    if isinstance(labels, str) and re.fullmatch("([0-9a-f]{2})+", labels):
        labels = bytes.fromhex(labels)
    elif isinstance(labels, np.void):
        labels = labels.tobytes()
    if isinstance(labels, bytes):
        labels = labels.decode("latin-1")
    texts.append(str(labels))
    return parse_export_marks("\n".join(texts))


def _tabulate_boxes(boxes: object) -> Array:
    """Return boxes as an array with the columns of `_Box`, also if there are none."""
    return np.asarray(boxes, np.int64).reshape(-1, len(_Box._fields))


def choose_gain_mode(gain: Any) -> str:
    """Return the ``gain_mode`` of a file, signal or array, by its format or by its MRC labels."""
    if _is_mrc(gain):
        return "multiply" if read_export_marks(gain).is_gain else "mean-divide"
    if hasattr(gain, "metadata"):
        name = gain.metadata.get_item("General.original_filename")
        if _is_mrc(name) and not _get_signal_marks(gain).is_gain:
            warn(
                f"the gain, a signal from {name}, is applied by multiplying; if it is for RELION, "
                'give gain_mode="mean-divide"'
            )
    return "multiply"


def open_gain(filename: PathLike) -> GainFile:
    """Return the image of a ``.gain`` file, and its tags."""
    image, directory = FirstImage.open(filename)
    if image is None:
        raise FormatError(filename, "this is a movie of events, not a gain reference")
    return GainFile(image, directory)


def parse_defect_boxes(directory: Directory, image: FirstImage) -> Array:
    """Return the defects of tag 65100, with an inclusive box in each row: x0, y0, x1, y1."""
    place = f"tag {Tag.DEFECTS.value}"
    elements = _parse_defect_xml(directory.get(Tag.DEFECTS), image.path, place)
    return _list_boxes(elements, image.shape, "gain", image.path, place)


def _get_kind(element: Element) -> str:
    """Return an element's name in lower case, without any namespace."""
    return element.tag.rpartition("}")[2].lower()


def _list_boxes(
    elements: list[Element], shape: tuple[int, ...], what: str, path: PathLike, place: str | None
) -> Array:
    """Return the boxes of the elements that are defects of `what`, an image of some shape."""
    height, width = shape
    boxes = []
    malformed = []
    for element in elements:
        kind = _get_kind(element)
        if kind not in _COORDINATE_COUNTS:
            continue
        text = (element.text or "").strip()
        box = _parse_box(kind, text, height, width)
        if box is None:
            malformed.append(f"{kind} {excerpt(text)}")
            continue
        if box.x1 >= width or box.y1 >= height:
            warn(f"a listed defect reaches outside the {what}")
        boxes.append(box)
    if malformed:
        warn(f"the reader left out {len(malformed)} malformed defects, such as {malformed[0]}")

    table = _tabulate_boxes(boxes)
    starts = table[:, :2]
    stops = np.minimum(table[:, 2:] + 1, (width, height))
    sides = (stops - starts).clip(min=0)
    area = int(sides.prod(axis=1).sum())
    most = _MOST_COVERINGS * height * width
    limits.require_at_most(area, most, "the area of the defects", path, place)
    return table


def _parse_defect_xml(content: bytes | None, path: PathLike, place: str) -> list[Element]:
    """Return all elements of the XML. If it is damaged, warn and return none."""
    if not content:
        return []
    try:
        return list(parse_xml(content, path, place).iter())
    except FormatError as error:
        warn(f"the list of defects in {place} is left out: {error.cause}")
        return []


def _parse_box(kind: str, text: str, height: int, width: int) -> _Box | None:
    """Return the pixels that one defect of the XML covers, or None if its text is malformed."""
    cells = re.split(r"\s*[-,]\s*", text[:_LONGEST_COORDINATES])
    if len(cells) not in _COORDINATE_COUNTS[kind]:
        return None
    if not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
        return None
    numbers = [int(cell) for cell in cells]
    if kind == "row":
        return _Box(x0=0, y0=min(numbers), x1=width - 1, y1=max(numbers))
    if kind == "col":
        return _Box(x0=min(numbers), y0=0, x1=max(numbers), y1=height - 1)
    # A point is one pair of x and y, and an area is two opposite corners.
    x = numbers[0::2]
    y = numbers[1::2]
    return _Box(x0=min(x), y0=min(y), x1=max(x), y1=max(y))


def _read_mrc(filename: PathLike) -> Array:
    """Return the one image of an MRC file."""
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
